"""Checks of what a user gives to an optimizer or to one of its groups."""

import difflib
import math
from typing import Any

import torch
from torch import Tensor

from .._checkpoint.state_dict import BOOKKEEPING_KEYS
from .._methods import METHODS
from .._rule import Schedule, checked_pair
from .._validation import positive, single

DEFAULT_Q, DEFAULT_R = 3 / 2, 3 / 4
SHARED_OPTIONS = ("q", "r", "initial_step", "accelerate", "stochastic")
# Keys that torch, its schedulers, Lightning and timm put in groups.
TOLERATED_KEYS = {
    *("params", "param_names", "name", "initial_lr", "max_lr", "min_lr", "swa_lr"),
    *("base_momentum", "max_momentum", "lr_scale"),
}
NUMBER_OPTIONS = ("lr", "weight_decay", "momentum")
DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def checked_defaults(defaults: dict[str, Any], schedule: Schedule | None) -> dict[str, Any]:
    defaults["q"], defaults["r"] = checked_pair(defaults["q"], defaults["r"])
    if defaults["initial_step"] is not None:
        defaults["initial_step"] = single("initial_step", defaults["initial_step"], positive)
    *choices, last = dict.fromkeys(method.accelerate for method in METHODS.values())
    if not isinstance(kind := defaults["accelerate"], (bool, str)) or kind not in (*choices, last):
        listed = ", ".join(map(repr, choices))
        raise TypeError(f"accelerate must be {listed} or {last!r}, got {kind!r}")
    if schedule is not None and not callable(schedule):
        raise TypeError(f"schedule must be callable, got {schedule!r}")
    return defaults


def check_keys(group: dict[str, Any], defaults: dict[str, Any], shared: dict[str, Any]) -> None:
    for key, value in group.items():
        if key not in defaults.keys() | TOLERATED_KEYS | BOOKKEEPING_KEYS:
            close = difflib.get_close_matches(str(key), list(defaults), n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Use {list(defaults)}."
            raise ValueError(f"unknown parameter group key {key!r}. {hint}")
        if key in SHARED_OPTIONS and value != shared[key]:
            raise ValueError(
                f"{key} is shared by all groups, so give it to the constructor: "
                f"a group has {key}={value}, the optimizer has {key}={shared[key]}"
            )


def check_dtype(parameter: Tensor) -> None:
    if parameter.dtype not in DTYPES:
        raise TypeError(
            f"parameters must be float32, float64 or complex, got {parameter.dtype}: small steps "
            f"and shrinkage would be lost to rounding. Keep them in float32, and use "
            f"torch.autocast."
        )


def number(group: dict[str, Any], key: str) -> float:
    """The group's `lr`, `weight_decay` or `momentum`, which a scheduler may have changed."""
    value = group[key]
    if type(value) is not float or not 0 <= value < math.inf:
        value = single(key, value)
    if key == "momentum" and value >= 1:
        raise ValueError(f"momentum must be under 1, got {value}")
    return value
