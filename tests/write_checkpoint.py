"""Writes the checkpoint file of a new format version: `python -m tests.write_checkpoint`."""

import copy
from pathlib import Path

import torch

from torch_adapg._core.checkpoints.keys import FORMAT

from .models import MODES, pruning_run, trained

if __name__ == "__main__":
    saved = {}
    for mode in MODES:
        model, optimizer = trained(mode, 4)
        saved[mode] = copy.deepcopy(
            {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
        )
    saved["pruning"] = [each.state_dict() for each in pruning_run(range(12))]
    # A released file is never rewritten.
    with (Path(__file__).parent / "checkpoints" / f"format_{FORMAT}.pt").open("xb") as file:
        torch.save(saved, file)
