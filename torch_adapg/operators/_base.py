"""Linear operators made of functions, or of other operators."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor


class Function:
    """A linear function with its adjoint.

    AdaAMA checks the two with a dot-product test. A bare function works there too, with its
    adjoint from autograd.
    """

    def __init__(
        self, forward: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor]
    ) -> None:
        for name, function in (("forward", forward), ("adjoint", adjoint)):
            if not callable(function):
                raise TypeError(f"{name} must be callable, got {function!r}")
        self.forward = forward
        self.adjoint = adjoint

    def __call__(self, x: Tensor) -> Tensor:
        return self.forward(x)


class Stack:
    """Several operators on the same x, for a sum Σⱼ gⱼ(Aⱼx). Give AdaAMA a list of proxes with it.

    Each part is anything that AdaAMA's `operator=` accepts; `None` is the identity.
    """

    def __init__(self, parts: Sequence[Any]) -> None:
        if not isinstance(parts, Sequence) or not parts:
            raise ValueError(f"Stack needs a non-empty list of operators, got {parts!r}")
        self.parts = list(parts)
