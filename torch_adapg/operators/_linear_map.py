"""Binds whatever `operator=` accepts to one tensor's shape, and checks what a user wrote."""

from typing import Any

import torch
from torch import Tensor

from ..prox._arithmetic import split
from ._base import Stack
from ._matrix import Matrix
from ._stencils import Convolution, Difference


class LinearMap:
    """A and its adjoint, on tensors such as `like`. A stack's outputs are joined into a vector."""

    def __init__(self, operator: Any, like: Tensor) -> None:
        self.source = operator
        self.shape = like.shape
        self.dtype = like.dtype
        self.device = like.device
        self.parts = [LinearMap(p, like) for p in operator.parts] if type(operator) is Stack else []
        if operator is not None and not self.parts and not callable(operator):
            if not hasattr(operator, "shape"):
                raise TypeError(f"operator must be a matrix or a function, got {operator!r}")
            operator = Matrix(operator)
        self.operator = operator
        # A matrix with a column for every entry acts on x as one vector.
        self.flattens = isinstance(operator, Matrix) and operator.shape[1] == like.numel()
        with torch.no_grad():
            image = self(self._zeros())
        if not isinstance(image, Tensor):
            raise TypeError(f"operator must return a tensor, got {type(image).__name__}")
        self.image_shape = image.shape
        self.image_dtype = image.dtype
        trusted = operator is None or type(operator) in (Stack, Matrix, Difference, Convolution)
        if not trusted and like.numel():
            self._check()

    def __call__(self, x: Tensor) -> Tensor:
        if self.parts:
            return torch.cat([part(x).flatten() for part in self.parts])
        if self.operator is None:
            return x
        return self.operator(x.flatten() if self.flattens else x)

    def split(self, y: Tensor) -> list[Tensor]:
        """The outputs of a stack's parts."""
        pieces = split(y, [part.image_shape.numel() for part in self.parts])
        return [_as(p.reshape(m.image_shape), m.image_dtype) for p, m in zip(pieces, self.parts)]

    def adjoint(self, y: Tensor) -> Tensor:
        if self.parts:
            terms = [part.adjoint(piece) for part, piece in zip(self.parts, self.split(y))]
            return sum(terms[1:], terms[0])
        if self.operator is None:
            return y
        if hasattr(self.operator, "adjoint"):
            result = _as(self.operator.adjoint(y), self.dtype)
            return result.reshape(self.shape) if self.flattens else result
        is_followed = torch.is_grad_enabled()
        with torch.enable_grad():
            x = self._zeros().requires_grad_()
            image = self.operator(x)
            if not image.requires_grad:
                raise ValueError(
                    f"autograd cannot differentiate the operator {self.operator!r}: "
                    f"give its adjoint with operators.Function(forward, adjoint)"
                )
            return torch.autograd.grad(image, x, y, create_graph=is_followed)[0]

    def _zeros(self) -> Tensor:
        return torch.zeros(self.shape, dtype=self.dtype, device=self.device)

    @torch.no_grad()
    def _check(self) -> None:
        generator = torch.Generator().manual_seed(0)  # The user's random stream stays untouched.

        def draw(shape: torch.Size, dtype: torch.dtype) -> Tensor:
            values = torch.randn(shape, dtype=dtype, device="cpu", generator=generator)
            return values.to(self.device)

        tolerance = torch.finfo(self.dtype).eps ** (1 / 3)
        x = draw(self.shape, self.dtype)
        z = draw(self.shape, self.dtype)
        for a, b in ((1.5, -2.5), (-1e3, 3e2)):
            first = a * self(x)
            second = b * self(z)
            miss = _norm(self(a * x + b * z) - first - second)
            size = _norm(first) + _norm(second)
            if not miss <= tolerance * size:
                raise ValueError(
                    f"the operator {self.operator!r} is not linear: A(ax + bz) differs from "
                    f"aA(x) + bA(z) by {miss:.3g}, against a size of {size:.3g}. "
                    f"For an offset, use prox.Translated."
                )
        # With y along Ax, the products cannot cancel and hide a fault.
        image = self(x)
        noise = draw(self.image_shape, self.image_dtype)
        for y in (image, noise):
            back = self.adjoint(y)
            if back.shape != self.shape:
                found = f"{tuple(back.shape)} for a parameter of shape {tuple(self.shape)}"
                raise ValueError(f"the operator's adjoint returned shape {found}")
            left, right = ((a.conj() * b).real.sum().item() for a, b in ((y, image), (back, x)))
            spread = _norm(y) * _norm(image) / max(y.numel(), 1) ** 0.5
            if not abs(left - right) <= tolerance * max(abs(left), spread):
                raise ValueError(
                    f"the operator's adjoint fails the dot-product test: "
                    f"<Ax, y> = {left:.6g}, but <x, adjoint(y)> = {right:.6g}"
                )


def _as(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor.real if tensor.is_complex() and not dtype.is_complex else tensor


def _norm(tensor: Tensor) -> float:
    return torch.linalg.vector_norm(tensor).item()
