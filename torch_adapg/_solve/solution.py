"""What each method gives `solve`."""

from typing import NamedTuple, Protocol

from torch import Tensor

from .._termination.driver import Iteration


class Steps(NamedTuple):
    """A fair step for each entry of x and of y: one over its curvature, or about that."""

    primal: Tensor
    dual: Tensor


class Solver(Iteration, Protocol):
    @property
    def is_second_order(self) -> bool:
        """Whether its steps take far longer than its evaluations of f."""
        return False

    def tensors(self) -> list[Tensor]:
        """A copy of the present x."""

    def duals(self) -> list[Tensor]: ...

    def steps(self) -> Steps: ...
