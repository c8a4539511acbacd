"""Checks of what a user gives to an optimizer or to one of its groups."""

import difflib
import math
from typing import Any

import torch
from torch import Tensor

from .._checkpoint.state_dict import BOOKKEEPING_KEYS
from .._kernels.half_precision import HALF_DTYPES
from .._methods import METHODS
from .._problem import NO_OPTIONS, BatchOptions
from .._rule import Schedule, checked_pair
from .._validation import positive, single

DEFAULT_Q = 3 / 2
DEFAULT_R = 3 / 4
PAPER_OPTIONS = ("q", "r", "initial_step")
SHARED_OPTIONS = (*PAPER_OPTIONS, "accelerate", "stochastic")
ADAM_LR = 0.01  # An lr of at most this can only have been meant for Adam.
# Keys that torch, its schedulers, Lightning and timm put in groups.
TOLERATED_KEYS = {
    *("params", "param_names", "name", "initial_lr", "max_lr", "min_lr", "swa_lr"),
    *("base_momentum", "max_momentum", "lr_scale", "last_momentum"),
}
# Only AdaPG has these options, but frameworks read them from every group.
NEUTRAL = {"lr": 1.0, "weight_decay": 0.0}
BATCH_ONLY = ("step_size", "orthogonalize")  # Either of these implies mini-batch steps.
DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def checked_defaults(defaults: dict[str, Any], schedule: Schedule | None) -> dict[str, Any]:
    for key, value in zip(("q", "r"), checked_pair(*given_pair(defaults))):
        defaults[key] = None if defaults[key] is None else value
    if defaults["initial_step"] is not None:
        defaults["initial_step"] = single("initial_step", defaults["initial_step"], positive)
    *choices, last = dict.fromkeys(method.accelerate for method in METHODS.values())
    kind = defaults["accelerate"]
    if kind is not None and (not isinstance(kind, (bool, str)) or kind not in (*choices, last)):
        listed = ", ".join(map(repr, choices))
        raise TypeError(f"accelerate must be {listed} or {last!r}, got {kind!r}")
    if schedule is not None and not callable(schedule):
        raise TypeError(f"schedule must be callable, got {schedule!r}")
    return defaults


def given_pair(options: dict[str, Any]) -> tuple[float, float]:
    """q and r, with the default for one that was left out."""
    q = options["q"]
    r = options["r"]
    return DEFAULT_Q if q is None else q, DEFAULT_R if r is None else r


def check_lr(group: dict[str, Any], earlier: list[dict[str, Any]]) -> None:
    """Refuses an lr of Adam's in a group that is being added to these."""
    lr = number(group, "initial_lr" if "initial_lr" in group else "lr")
    # A group that joins in mid-run may take its lr from one that a scheduler has lowered.
    scheduled = [each for each in earlier if each.get("initial_lr")]
    decay = min((number(each, "lr") / number(each, "initial_lr") for each in scheduled), default=1)
    if 0 < lr <= ADAM_LR * min(decay, 1) and group["step_size"] is None:
        raise ValueError(
            f"lr={lr:g} looks like Adam's, and would make each step {1 / lr:.0f} times too short. "
            f"Here lr multiplies a step size that AdaPG finds itself, and its normal value is 1. "
            f"Leave it out, or pass step_size={lr:g} to fix the step size as AdamW's lr does."
        )


def is_penalized(groups: list[dict[str, Any]]) -> bool:
    return any(group["prox"] is not None for group in groups)


def check_keys(group: dict[str, Any], defaults: dict[str, Any], shared: dict[str, Any]) -> None:
    known = [*({**defaults, "betas": None} if "momentum" in defaults else defaults)]
    for key, value in group.items():
        if key not in {*known, *TOLERATED_KEYS, *BOOKKEEPING_KEYS}:
            close = difflib.get_close_matches(str(key), known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Use {known}."
            raise ValueError(f"unknown parameter group key {key!r}. {hint}")
        if key in SHARED_OPTIONS and value != shared[key]:
            raise ValueError(
                f"{key} is shared by all groups, so give it to the constructor: "
                f"a group has {key}={value}, the optimizer has {key}={shared[key]}"
            )


def check_neutral(name: str, group: dict[str, Any], place_for_decay: str) -> None:
    for key, neutral in NEUTRAL.items():
        if group[key] != neutral:
            hint = f". Put that term in {place_for_decay}." if key == "weight_decay" else ""
            raise ValueError(f"{name} has no {key}, but a group has {key}={group[key]}{hint}")


def check_dtype(parameter: Tensor, refusal_of_half: str) -> None:
    """`refusal_of_half` says what cannot take half precision, and is empty if all can."""
    if parameter.dtype in HALF_DTYPES and refusal_of_half:
        raise TypeError(
            f"{refusal_of_half} needs float32 or float64 parameters, got {parameter.dtype}: it "
            f"compares gradients, which rounding would drown. Call model.float() first, or take "
            f"AdaPG's mini-batch steps, which its defaults give in half precision."
        )
    if parameter.dtype not in (*DTYPES, *HALF_DTYPES):
        raise TypeError(
            f"parameters must be float32, float64, bfloat16, float16, complex64 or complex128, got "
            f"{parameter.dtype}"
        )


def number(group: dict[str, Any], key: str) -> float:
    """A non-negative option of the group, which a scheduler may have changed."""
    value = group[key]
    return value if type(value) is float and 0 <= value < math.inf else single(key, value)


def batch_options(group: dict[str, Any]) -> BatchOptions:
    """A group's checked options. Sets `momentum` and `betas[0]` to the one changed last."""
    betas = group["betas"]
    if not isinstance(betas, (tuple, list)) or len(betas) != 2:
        raise TypeError(f"betas must be a pair of numbers, got {betas!r}")
    first = _decay("betas[0]", betas[0])
    second = _decay("betas[1]", betas[1])
    # In a new group, a `momentum` other than the default counts as the later change.
    is_new = "last_momentum" not in group
    if is_new:
        follows_momentum = group["momentum"] != NO_OPTIONS.betas[0]
    else:
        follows_momentum = first == group["last_momentum"]
    first = _decay("momentum", group["momentum"] if follows_momentum else first)
    step_size = group.get("step_size")
    orthogonalize = group.get("orthogonalize")
    if not isinstance(orthogonalize, bool):
        raise TypeError(f"orthogonalize must be True or False, got {orthogonalize!r}")
    if step_size is not None:
        step_size = single("step_size", step_size, positive)
    options = BatchOptions((first, second), number(group, "eps"), step_size, orthogonalize)
    if is_new or betas != options.betas or not first == group["momentum"] == group["last_momentum"]:
        group.update(betas=options.betas, momentum=first, last_momentum=first)
    return options


def _decay(name: str, value: Any) -> float:
    value = value if type(value) is float and value >= 0 else single(name, value)
    if value >= 1:
        raise ValueError(f"{name} must be under 1, got {value}")
    return value
