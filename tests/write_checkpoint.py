"""Writes the checkpoint file of a new format version: `python -m tests.write_checkpoint`."""

import copy

import torch

from torch_adapg import linear_model
from torch_adapg._checkpoint.migration import FORMAT

from . import linear_problems
from .models import MODES, primal_dual_run, pruning_run, trained
from .saving import CHECKPOINTS

if __name__ == "__main__":
    saved = {}
    for mode in MODES:
        model, optimizer = trained(mode, 4)
        saved[mode] = copy.deepcopy(
            {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
        )
    saved["pruning"] = [each.state_dict() for each in pruning_run(range(12))]
    saved["PrimalDual"] = [each.state_dict() for each in primal_dual_run(12)[:2]]
    # A released file is never rewritten.
    with (CHECKPOINTS / f"format_{FORMAT}.pt").open("xb") as file:
        torch.save(saved, file)

    estimators = {}
    for name, (model, y) in linear_problems.MODELS.items():
        folded = getattr(linear_model, f"{type(model).__name__}CV")(alphas=3, eps=0.05, cv=2)
        pair = [each.fit(linear_problems.X, y) for each in (copy.deepcopy(model), folded)]
        estimators[name] = [(each, each.predict(linear_problems.X[:5])) for each in pair]
    with (CHECKPOINTS / f"format_{FORMAT}_estimators.pt").open("xb") as file:
        torch.save(estimators, file)
