"""Linear operators made of functions, or of other operators."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor


class Function:
    """A linear function with its adjoint.

    `solve` and `AdaAMA` check the two with a dot-product test. A bare function works there too,
    with its adjoint from autograd.

    Args:
        forward: Maps x to Ax.
        adjoint: Maps y to Aᵀy, or to the conjugate transpose times y.

    Examples:
        >>> import torch
        >>> from torch_adapg import operators
        >>> shift = operators.Function(lambda x: x.roll(1), lambda y: y.roll(-1))
        >>> shift(torch.tensor([1.0, 2.0, 3.0]))
        tensor([3., 1., 2.])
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
    """Several operators on the same x, for a sum Σⱼ gⱼ(Aⱼx). A list of proxes goes with it.

    Args:
        parts: Matrices, linear functions or operators. `None` is the identity.

    Examples:
        >>> import torch
        >>> from torch_adapg import operators, prox, solve
        >>> y = torch.tensor([0.0, 0.2, 3.0, 3.2], dtype=torch.float64)
        >>> term = [prox.L1(0.1), prox.L1(0.4)], operators.Stack([None, operators.Difference()])
        >>> result = solve(lambda x: (x - y).square().sum() / 2, y, terms=[term])
        >>> [round(value, 2) for value in result.x.tolist()]
        [0.2, 0.2, 2.8, 2.8]
    """

    def __init__(self, parts: Sequence[Any]) -> None:
        if not isinstance(parts, Sequence) or not parts:
            raise ValueError(f"Stack needs a non-empty list of operators, got {parts!r}")
        self.parts = list(parts)
