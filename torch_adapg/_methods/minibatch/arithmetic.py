"""Arithmetic on floats, lists and tensors alike, so that one rule serves the host and the device.

On a device each operation is a launch, so these take as few as they can. Each function takes any
`Number`, and finds out for itself which of the three it is.
"""

import math
import operator
from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from ..._kernels.minibatch.operands import Number

PLAIN = float, int, bool


def _entrywise(operation: Callable[[Any, Any], Any]) -> Any:
    return lambda own, other: Vector(map(operation, own, _entries(other)))


def _reflected(operation: Callable[[Any, Any], Any]) -> Any:
    return lambda own, other: Vector(map(operation, repeat(other), own))


class Vector(list):
    """Numbers on the host, one for each variable. Small tensors would take far longer."""

    __add__ = __radd__ = _entrywise(operator.add)
    __mul__ = __rmul__ = _entrywise(operator.mul)
    __and__ = __rand__ = _entrywise(operator.and_)
    __or__ = __ror__ = _entrywise(operator.or_)
    __sub__ = _entrywise(operator.sub)
    __rsub__ = _reflected(operator.sub)
    __truediv__ = _entrywise(operator.truediv)
    __rtruediv__ = _reflected(operator.truediv)
    __pow__ = _entrywise(operator.pow)
    __rpow__ = _reflected(operator.pow)
    __eq__ = _entrywise(operator.eq)
    __lt__ = _entrywise(operator.lt)
    __le__ = _entrywise(operator.le)
    __gt__ = _entrywise(operator.gt)

    def __abs__(self) -> "Vector":
        return Vector(map(abs, self))


def vector(values: Sequence[Any]) -> Number:
    """A single variable's number stays a plain one."""
    return values[0] if len(values) == 1 else Vector(values)


def read(number: Any) -> float:
    """A number that all variables share, on the host. It waits for the device, if it is there."""
    return float(number)


def _entries(number: Any) -> Any:
    return number if type(number) is Vector else repeat(number)


def where(condition: Any, first: Any, second: Any) -> Any:
    """As `torch.where`. On a device, one of the two must be a tensor, to set the precision."""
    if type(condition) is bool:
        return first if condition else second
    if type(condition) is Vector:
        rows = zip(condition, _entries(first), _entries(second))
        return Vector([a if holds else b for holds, a, b in rows])
    return torch.where(condition, first, second)


def either(first: Number, second: Number) -> Number:
    """`first or second`."""
    if isinstance(first, Tensor) and type(second) is float:
        return first.add(first == 0, alpha=second)
    return where(first != 0, first, second)


def both(first: Any, second: Any) -> Any:
    """`first and second`, for conditions."""
    if type(first) is bool:
        return first and second
    return (second and first) if type(second) is bool else first & second


def added(numbers: Sequence[Number]) -> Number:
    return sum(numbers[1:], numbers[0]) if numbers else 0.0


def ratio(top: Any, bottom: Any) -> Number:
    """top / bottom, or 0 where the bottom is 0."""
    if type(bottom) in PLAIN:
        return top / bottom if bottom else 0.0
    if type(bottom) is Vector:
        return Vector([a / b if b else 0.0 for a, b in zip(_entries(top), bottom)])
    return (top / bottom).nan_to_num(0.0, 0.0, 0.0)


def larger(first: Any, second: Any) -> Number:
    if type(first) in PLAIN and type(second) in PLAIN:
        return second if second > first else first
    if type(first) is Vector or type(second) is Vector:
        return Vector([b if b > a else a for a, b in zip(_entries(first), _entries(second))])
    return second.clamp(min=first) if type(first) in PLAIN else first.clamp(min=second)


def smaller(first: Any, second: Any) -> Number:
    if type(first) in PLAIN and type(second) in PLAIN:
        return second if second < first else first
    if type(first) is Vector or type(second) is Vector:
        return Vector([b if b < a else a for a, b in zip(_entries(first), _entries(second))])
    return second.clamp(max=first) if type(first) in PLAIN else first.clamp(max=second)


def between(value: Number, least: float, most: float) -> Number:
    if isinstance(value, Tensor):
        return value.clamp(least, most)
    return larger(smaller(value, most), least)


def exp(value: Any) -> Number:
    return value.exp() if isinstance(value, Tensor) else math.exp(value)


def log(value: Any) -> Number:
    return value.log() if isinstance(value, Tensor) else math.log(value)


def hypot(first: Any, second: Any) -> Number:
    return torch.hypot(first, second) if isinstance(first, Tensor) else math.hypot(first, second)


def total(number: Any) -> Number:
    """The sum over the variables."""
    if type(number) in PLAIN:
        return number
    return sum(number) if type(number) is Vector else number.sum()


def largest(numbers: Sequence[Any]) -> Number:
    """The largest entry of any of them."""
    if isinstance(numbers[0], Tensor):
        if len(numbers) == 1 and not numbers[0].ndim:
            return numbers[0]
        return torch.cat([number.flatten() for number in numbers]).amax()
    return max(max(number) if type(number) is Vector else number for number in numbers)
