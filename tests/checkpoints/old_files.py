"""The small checkpoint files that each released format wrote, and their names for a run."""

import json

import torch
from numpy.testing import assert_equal

from torch_adapg._checkpoint.migration import FORMAT

from ..models import MODES
from ..saving import CHECKPOINTS

FIRST_FORMAT = {"momentum": 2, "accelerated, found out": 4}  # Earlier formats lack these modes.
EACH_FILE = [(m, version) for m in MODES for version in range(FIRST_FORMAT.get(m, 1), FORMAT + 1)]

# Format 1 had one flat record for all methods. Each table maps its names to today's.
FORMAT_1_MINI_BATCH = {
    "iteration": "method.iteration",
    "step_size": "method.length.current",
    "residual": "method.subgradient_norm",
    "peak_gradient": "method.peak_gradient",
    "failures": "method.failures",
    "loss": "method.loss",
    "evaluations": "evaluations",
}
FORMAT_1_FIXED_OBJECTIVE = {
    "iteration": "method.sizes.iteration",
    "step_size": "method.sizes.current",
    "previous_step_size": "method.sizes.previous",
    "q": "method.sizes.q",
    "r": "method.sizes.r",
    "curvature": "method.sizes.curvature",
    "lipschitz": "method.sizes.lipschitz",
    "residual": "method.residual",
    "loss": "method.loss",
    "norm": "method.point_norm",
    "evaluations": "evaluations",
    "peak_norm": "progress.peak_norm",
    "stiffness": "progress.local_lipschitz",
    "peak_step_size": "closure_check.peak_step_size",
    "peak_gradient": "closure_check.peak_gradient",
    "watched_step_size": "closure_check.first_step_size",
    "watched_steps": "closure_check.steps",
    "strikes": "closure_check.noisy_steps",
    "change": "closure_check.average_change",
    "peak_change": "closure_check.peak_change",
    "inner_step_size": "subproblem.step_size",
    "inner_loss": "subproblem.loss",
}
FORMAT_1 = {
    "mini-batch": FORMAT_1_MINI_BATCH,
    "plain": FORMAT_1_FIXED_OBJECTIVE | {"failures": "method.failures"},
    "accelerated": FORMAT_1_FIXED_OBJECTIVE
    | {"descent": "method.predicted_decrease", "first_loss": "method.first_loss"},
}
# Later formats have dotted names. These parts of them were renamed.
RENAMED = {
    "motion.": "progress.",
    "closure_watch.": "closure_check.",
    "lr_watch.": "lr_check.",
    ".strikes": ".noisy_steps",
    ".next_examination": ".next_check",
    ".anchored": ".at_last_point",
    ".last_cut": ".last_limit",
    "_review": "_update",
    ".given": ".highest_given_lr",
    ".doubts": ".confirmations_left",
}
# AdaPG no longer guesses its kind of step, and a mini-batch step goes on from its length alone.
RETIRED = (
    *(f"closure_check.{name}" for name in ("needs_check", "steps_to_check", "sketch.")),
    *(f"method.length.{name}" for name in ("correlation", "distance", "travel", "fading")),
    *(f"method.length.{name}" for name in ("sum_of_squared_lr", "peak_mean_squares")),
    "group.",
)
# Mini-batch runs never read these records.
OF_FIXED_OBJECTIVES = "progress.", "stopping.", "closure_", "subproblem."


def load(name):
    return torch.load(CHECKPOINTS / f"format_{name}.pt", weights_only=isinstance(name, int))


def dotted(record, prefix=""):
    for name, value in record.items():
        if isinstance(value, dict):
            yield from dotted(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def numbers_of_the_run(state_dict):
    """By their dotted names, in any format."""
    first = state_dict["param_groups"][0]
    if first["format"] == 1:
        return first["run"]
    if first["format"] == 2:
        return dict(dotted(json.loads(first["run"]["gram"])[1]))
    return json.loads(first["run"]["numbers"])


def todays_names(old_names, version, method):
    if version == 1:
        return FORMAT_1[method]
    dropped = RETIRED + (OF_FIXED_OBJECTIVES if method == "mini-batch" else ())
    names = {}
    for old in old_names:
        new = old
        for part, renamed in RENAMED.items():
            new = new.replace(part, renamed)
        if not new.startswith(dropped):
            names[old] = new
    return names


def assert_same_run(loaded, saved):
    """Each number of the saved run is under the name that means the same today."""
    old = numbers_of_the_run(saved)
    new = numbers_of_the_run(loaded)
    names = todays_names(old, saved["param_groups"][0]["format"], new["method"])
    assert len(names) >= len(FORMAT_1_MINI_BATCH)
    assert_equal({name: new[today] for name, today in names.items()}, {n: old[n] for n in names})
