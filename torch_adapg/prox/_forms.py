"""The proxes that a compiled step applies by itself, as plain numbers."""

import math
from typing import NamedTuple

from torch import Tensor

from .._validation import Scalar


class Shrinkage(NamedTuple):
    """l1·|x| + ½·l2·x² between two bounds, entry by entry."""

    l1: float
    l2: float
    lower: float
    upper: float


class Balls(NamedTuple):
    """The set ‖x‖₂ ≤ radius, along dimension 0, with a radius whose square float32 can hold."""

    radius: float


Form = Shrinkage | Balls | None


def shrinkage(
    l1: Scalar = 0.0, l2: Scalar = 0.0, lower: Scalar = -math.inf, upper: Scalar = math.inf
) -> Form:
    if isinstance(l1, Tensor) or isinstance(l2, Tensor):
        return None
    if isinstance(lower, Tensor) or isinstance(upper, Tensor):
        return None
    return Shrinkage(l1, l2, lower, upper) if l1 >= 0 and l2 >= 0 and lower <= upper else None


def balls(radius: Scalar) -> Form:
    return Balls(radius) if not isinstance(radius, Tensor) and 1e-15 < radius < 1e15 else None


def sum_of(first: Form, second: Form) -> Form:
    if not (isinstance(first, Shrinkage) and isinstance(second, Shrinkage)):
        return None
    bounds = max(first.lower, second.lower), min(first.upper, second.upper)
    return shrinkage(first.l1 + second.l1, first.l2 + second.l2, *bounds)
