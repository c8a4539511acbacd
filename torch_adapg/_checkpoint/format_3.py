"""The migration from format 3, in which AdaPG guessed its steps, and methods shared buffers."""

from typing import Any

import torch

# Format 3 put these in every group, so they do not show that the user asked for the paper's steps.
DEFAULTS = {"q": 3 / 2, "r": 3 / 4, "accelerate": False}
SHARED_BUFFERS = "past_gradient", "last_point_or_mean_square"
GUESSING_KEYS = "closure_check.needs_check", "closure_check.steps_to_check", "closure_check.sketch."
MINI_BATCH_KEYS = "method", "lr_check.", "evaluations", "is_pruned", "warned"


RENAMED = {
    "lr_check.given": "lr_check.highest_given_lr",
    "stopping.doubts": "stopping.confirmations_left",
}


def migrated_group(group: dict[str, Any]) -> dict[str, Any]:
    if group["optimizer"] != "AdaPG":
        return group
    return group | {key: None for key, default in DEFAULTS.items() if group[key] == default}


def migrated_run(old: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """The run with the same kind of step. One that was still guessing its kind starts afresh."""
    old = {RENAMED.get(key, key): value for key, value in old.items()}
    if _was_guessing(old, options):
        kept = {key: value for key, value in old.items() if key.startswith("lr_check.")}
        return kept | {"method": "mini-batch"}
    if old["method"] == "mini-batch":
        return {key: value for key, value in old.items() if key.startswith(MINI_BATCH_KEYS)}
    return {key: value for key, value in old.items() if not key.startswith(GUESSING_KEYS)}


def migrated_state(state: dict[str, Any], old_method: str, method: str) -> dict[str, Any]:
    """A state that has today's keys stays as it is."""
    if SHARED_BUFFERS[0] not in state:
        return state
    state = {key: value for key, value in state.items() if _is_kept(key, value)}
    first, second = map(state.pop, SHARED_BUFFERS)
    if method != "mini-batch":
        return state | {"last_gradient": first, "last_point": second}
    if old_method != method:
        first = torch.zeros_like(first)
        second = torch.zeros_like(second)
        state["was_stepped"] = 0
    return state | {"gradient_average": first, "mean_square": second}


def _is_kept(key: str, value: Any) -> bool:
    """A live run that could yet switch had `None` for the buffers that it would then need."""
    return not key.startswith("format 3") and (value is not None or key == "pruned")


def _was_guessing(old: dict[str, Any], options: dict[str, Any]) -> bool:
    given = (options.get(key, False) for key in (*DEFAULTS, "initial_step", "stochastic"))
    if old["method"] != "plain" or any(value is not None for value in given):
        return False
    steps = old["method.sizes.iteration"]
    return not steps or (steps == 1 and old["closure_check.needs_check"])
