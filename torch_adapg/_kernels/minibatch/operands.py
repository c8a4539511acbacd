"""The arguments and the results of every form of the mini-batch kernels.

In the notation of the rule, u is a subgradient of g, h = ∇f + u, and D is the root of h's mean
square v, plus eps, but at least a floor. Under a mask, ∇f counts as zero, and x ends at zero.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import repeat
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ...prox import Operator


class Number(Protocol):
    """A float for a whole group, or a `Vector` with one for each of its variables.

    In a capturable step it is a tensor, with no dimension or with one. All three have only these
    operators in common, so the type checker refuses a `math` function, which would read the device.
    """

    def __add__(self, other: Any, /) -> "Number": ...
    def __radd__(self, other: Any, /) -> "Number": ...
    def __sub__(self, other: Any, /) -> "Number": ...
    def __rsub__(self, other: Any, /) -> "Number": ...
    def __mul__(self, other: Any, /) -> "Number": ...
    def __rmul__(self, other: Any, /) -> "Number": ...
    def __truediv__(self, other: Any, /) -> "Number": ...
    def __rtruediv__(self, other: Any, /) -> "Number": ...
    def __pow__(self, other: Any, /) -> "Number": ...
    def __rpow__(self, other: Any, /) -> "Number": ...
    def __abs__(self) -> "Number": ...
    def __lt__(self, other: Any, /) -> Any: ...
    def __le__(self, other: Any, /) -> Any: ...
    def __gt__(self, other: Any, /) -> Any: ...


Table = Sequence[Sequence[float]] | Tensor  # A row of sums for each variable.
Write = Callable[[], Table]  # Finishes a step, and gives the `Sums`.


class Operands(NamedTuple):
    """The tensors of a group. Each list has an entry for each variable, which may be `None`.

    A variable with no gradient sits the step out, and its sums mean nothing.
    """

    points: Sequence[Any]
    gradients: Sequence[Any]
    gradient_averages: Sequence[Any]
    mean_squares: Sequence[Any]
    negative_subgradients: Sequence[Any]
    remainders: Sequence[Any]
    masks: Sequence[Any]
    starts: Sequence[Any]


class Sample(NamedTuple):
    """The entries `first::stride` along one dimension of x, whose start is kept."""

    dim: int
    first: int
    stride: int
    skipped: int | None = None  # If the start covers other ranks too, so many slices come first.

    def of(self, tensor: Tensor) -> Tensor:
        index = (slice(None),) * self.dim + (slice(self.first, None, self.stride),)
        return tensor if self.stride == 1 else tensor[index]

    def slices(self, length: int) -> int:
        return len(range(self.first, length, self.stride))

    def own(self, start: Tensor, x: Tensor) -> Tensor:
        """The part of the start that belongs to this rank's x."""
        if self.skipped is None:
            return start
        return start.narrow(self.dim, self.skipped, self.slices(x.shape[self.dim]))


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
    """The numbers of a group's update."""

    kept: Number  # Weight decay leaves this share of x.
    gradient_weight: Number
    square_weight: Number
    move: Number  # lr·η
    reach: Number  # τ·D, or τ itself for a prox that takes a single step.
    eps: Number
    floor: Number
    penalty: Number  # The step of the prox is multiplied by this.
    gradient_scale: Number  # With 0, ∇f counts as zero even if it is not finite.
    moves: Number  # If it is false, only the averages change.
    has_history: Number  # If it is false, u ends at zero.
    restarts: Number  # If it is true, the start is taken from x before the step.

    def rows(self, count: int) -> list[tuple[float, ...]]:
        """The coefficients of each variable, from numbers on the host."""
        return list(zip(*[n if isinstance(n, list) else repeat(n, count) for n in self]))


class Callbacks(NamedTuple):
    """What a group does beyond arithmetic. Each gets the positions of the variables first."""

    g: Operator
    takes_one_step: bool
    # The prox, from the inputs, the steps and the mean squares.
    prox: Callable[[Sequence[int], Sequence[Tensor], Sequence[Any], Iterable[Tensor]], list[Tensor]]
    # If it is given, it takes the place of dividing a direction by D, unless it returns `None`.
    precondition: Callable[[int, Tensor], Tensor | None] | None
