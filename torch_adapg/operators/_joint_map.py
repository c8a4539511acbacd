"""A linear operator on all the parameters of a problem together."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..prox._arithmetic import split
from ._base import Function
from ._linear_map import LinearMap
from ._matrix import Matrix
from ._stencils import Convolution, Difference


def is_function(operator: Any) -> bool:
    """Whether it is the user's own, and so may take several tensors."""
    return callable(operator) and not isinstance(operator, (Matrix, Difference, Convolution))


class JointMap:
    """With several tensors, a function gets their tuple, and a matrix their joined entries."""

    def __init__(self, operator: Any, likes: Sequence[Tensor]) -> None:
        self.likes = likes
        like = likes[0]
        if len(likes) > 1:
            if isinstance(operator, (Difference, Convolution)):
                raise TypeError(
                    f"{operator!r} acts on one tensor, but there are {len(likes)}: say which, as "
                    f"in `lambda x: operator(x[0])`"
                )
            like = self._joined(likes)
            operator = self._on_joined(operator) if is_function(operator) else operator
        self.map = LinearMap(operator, like)

    def __call__(self, parts: Sequence[Tensor]) -> Tensor:
        return self.map(self._joined(parts))

    def adjoint(self, y: Tensor) -> Sequence[Tensor]:
        return self._parts(self.map.adjoint(y))

    def zero_image(self) -> Tensor:
        shape = self.map.image_shape
        dtype = self.map.image_dtype
        return torch.zeros(shape, dtype=dtype, device=self.map.device)

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        if len(self.likes) == 1:
            return parts[0]
        return torch.cat([part.reshape(-1).to(self.likes[0].device) for part in parts])

    def _parts(self, joined: Tensor) -> tuple[Tensor, ...]:
        if len(self.likes) == 1:
            return (joined,)
        pieces = zip(split(joined, [like.numel() for like in self.likes]), self.likes)
        return tuple(
            (piece if like.is_complex() else piece.real).reshape(like.shape).to(like)
            for piece, like in pieces
        )

    def _on_joined(self, operator: Any) -> Any:
        def forward(joined: Tensor) -> Tensor:
            return operator(self._parts(joined))

        if not hasattr(operator, "adjoint"):
            return forward
        return Function(forward, lambda y: self._joined(operator.adjoint(y)))
