"""The arguments that every form of the mini-batch kernels takes.

In the notation of the method, u is a subgradient of g, h = ∇f + u, and D is the root of h's mean
square v, plus eps, but at least a floor. With no prox, u is `None`.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ...prox import Operator

Write = Callable[[], object]


class Sample(NamedTuple):
    """The start of the entries `first::stride` along one dimension of x."""

    start: Tensor
    dim: int
    first: int
    stride: int

    def of(self, tensor: Tensor) -> Tensor:
        index = (slice(None),) * self.dim + (slice(self.first, None, self.stride),)
        return tensor if self.stride == 1 else tensor[index]


class SumOperands(NamedTuple):
    point: Tensor
    gradient: Tensor
    subgradient: Tensor | None
    mean_square: Tensor
    sample: Sample


class Sums(NamedTuple):
    """‖h‖², ‖h‖₁, ‖x‖², Σv and ‖h∘x‖², and ⟨h, start − x⟩ over the sample."""

    squares: float
    magnitudes: float
    point_squares: float
    mean_squares: float
    weighted_squares: float
    correlation: float


class Coefficients(NamedTuple):
    kept: float  # Weight decay leaves this share of x.
    gradient_weight: float
    square_weight: float
    length: float  # With 0, only the averages change.
    lag: float
    lr: float
    eps: float
    penalty: float  # The step of the prox is multiplied by this.


class Row(NamedTuple):
    """One variable's part of an update."""

    tensors: Sequence[Any]  # These are ∇f, x, m, v and u.
    coefficients: Coefficients
    floor: float
    tensor_root: float | None  # A prox that takes a single step gets it from this D.


class Prox(NamedTuple):
    """`apply(inputs, steps, mean_squares)` gives the prox of g for all the rows together."""

    g: Operator
    apply: Callable[[Sequence[Tensor], Sequence[Tensor | float], Iterable[Tensor]], list[Tensor]]
