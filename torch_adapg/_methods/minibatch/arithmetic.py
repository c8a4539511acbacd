"""Arithmetic on floats and tensors alike, so that one rule serves the host and the device."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._kernels.minibatch.operands import Number

PLAIN = float, int, bool  # These tests run for every variable, and `isinstance` is slow on tensors.


def where(condition: Number, first: Number, second: Number) -> Number:
    """On a device, one of the two has to be a tensor, since it sets the precision."""
    if type(condition) is bool:
        return first if condition else second
    return torch.where(condition, first, second)


def either(first: Number, second: Number) -> Number:
    """`first or second`."""
    return where(first != 0, first, second)


def ratio(top: Number, bottom: Number) -> Number:
    """It is 0 where the bottom is."""
    if type(bottom) in PLAIN:
        return top / bottom if bottom else 0.0
    return torch.where(bottom != 0, top / bottom, 0)


def larger(first: Number, second: Number) -> Number:
    if type(first) not in PLAIN:
        return first.clamp(min=second)
    return (
        (second if second > first else first) if type(second) in PLAIN else second.clamp(min=first)
    )


def smaller(first: Number, second: Number) -> Number:
    if type(first) not in PLAIN:
        return first.clamp(max=second)
    return (
        (second if second < first else first) if type(second) in PLAIN else second.clamp(max=first)
    )


def cut(value: Number, limit: float) -> Number:
    return larger(smaller(value, limit), -limit)


def exp(value: Number) -> Number:
    return value.exp() if isinstance(value, Tensor) else math.exp(value)


def log(value: Number) -> Number:
    return value.log() if isinstance(value, Tensor) else math.log(value)


def hypot(first: Number, second: Number) -> Number:
    return torch.hypot(first, second) if isinstance(first, Tensor) else math.hypot(first, second)


def total(values: Sequence[Number]) -> Number:
    """The sum of floats, or of all the entries of tensors."""
    is_on_device = len(values) and isinstance(values[0], Tensor)
    return (
        torch.cat([value.flatten() for value in values]).sum() if is_on_device else sum(values, 0.0)
    )


def largest(values: Sequence[Number]) -> Number:
    is_on_device = isinstance(values[0], Tensor)
    return torch.cat([value.flatten() for value in values]).amax() if is_on_device else max(values)
