"""The arguments that every form of the mini-batch kernels takes.

In the notation of the method, u is a subgradient of g, h = ∇f + u, and D is the root of h's mean
square v, but at least a floor.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from torch import Tensor

from ...prox import Operator

Write = Callable[[], object]


class SumOperands(NamedTuple):
    point: Tensor
    gradient: Tensor
    subgradient: Tensor
    start: Tensor
    mean_square: Tensor
    floor: float


class Coefficients(NamedTuple):
    kept: float  # Weight decay leaves this share of x.
    gradient_weight: float
    square_weight: float
    length: float
    lag: float
    lr: float


class Row(NamedTuple):
    """One variable's part of an update."""

    tensors: Sequence[Tensor]  # These are ∇f, x, the last x, m, v and u.
    coefficients: Coefficients
    floor: float
    tensor_root: float | None  # A prox that takes a single step gets it from this D.


class Prox(NamedTuple):
    """`apply(inputs, steps, mean_squares)` gives the prox of g for all the rows together."""

    g: Operator
    apply: Callable[[Sequence[Tensor], Sequence[Tensor | float], Iterable[Tensor]], list[Tensor]]
