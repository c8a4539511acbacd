"""The arguments and the results of every form of the mini-batch kernels.

In the notation of the method, u is a subgradient of g, h = ∇f + u, and D is the root of h's mean
square v, plus eps, but at least a floor. Under a mask, ∇f counts as zero, and x ends at zero.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ...prox import Operator
from ..blocks import Terms

# This is a float. In a capturable step it is a tensor, which may have an entry for each row.
Number = Any
Write = Callable[[], Sequence[Terms]]  # It finishes a step, and gives the `Sums` of each row.


class Row(NamedTuple):
    """The tensors of one variable. The last three may be `None`."""

    point: Any
    gradient: Any
    gradient_average: Any
    mean_square: Any
    negative_subgradient: Any
    remainder: Any
    mask: Any


class Sample(NamedTuple):
    """The start of the entries `first::stride` along one dimension of x."""

    start: Tensor
    dim: int
    first: int
    stride: int

    def of(self, tensor: Tensor) -> Tensor:
        index = (slice(None),) * self.dim + (slice(self.first, None, self.stride),)
        return tensor if self.stride == 1 else tensor[index]


class Check(NamedTuple):
    """‖∇f‖₁ and the number of masked entries; on request also ‖∇f‖², ‖x‖² and ‖∇f∘x‖²."""

    magnitudes: Number
    pruned: Number
    squares: Number
    point_squares: Number
    weighted_squares: Number


class Sums(NamedTuple):
    """‖h‖² and the new ‖x‖². Over the sample, and before the step, ⟨h, start − x⟩ and ‖u‖₁."""

    squares: Number
    point_squares: Number
    correlation: Number
    subgradient_magnitudes: Number


class Coefficients(NamedTuple):
    """The numbers of one row. In a capturable step, they come as one vector on the device."""

    kept: Number  # Weight decay leaves this share of x.
    gradient_weight: Number
    square_weight: Number
    move: Number  # This is lr·η.
    reach: Number  # This is τ·D, or τ itself for a prox that takes a single step.
    eps: Number
    floor: Number
    penalty: Number  # The step of the prox is multiplied by this.
    gradient_scale: Number  # With 0, ∇f counts as zero even if it is not finite.
    moves: Number  # With 0, only the averages change.
    has_history: Number  # With 0, u ends at zero.
    restarts: Number  # With 1, the start is taken from x before the step.


class Rule(NamedTuple):
    """What is the same for all the rows of a group. The callbacks get the rows' positions first."""

    g: Operator
    takes_one_step: bool
    communicates: bool  # It says that the callbacks take collectives.
    # From the inputs, the steps and the mean squares, this gives the prox.
    prox: Callable[[Sequence[int], Sequence[Tensor], Sequence[Any], Iterable[Tensor]], list[Tensor]]
    # If it is given, it takes the place of dividing a direction by D, unless it returns `None`.
    precondition: Callable[[int, Tensor], Tensor | None] | None
