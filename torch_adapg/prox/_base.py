"""What every prox operator shares: its interface, its traits and its input checks."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from .._constants import Dims, HoldsTensors, Scalar, resolved_dims


class Operator(HoldsTensors, ABC):
    """A function g with a known prox.

    `g(x)` is its value, and `g.prox(x, step)` is argmin_p g(p) + ‖p − x‖² / (2·step).
    `2 * g` scales it. `g + h` gives the sum where its prox is known, and raises otherwise.

    Attributes:
        convex: Whether g is convex. The paper's theorem needs that.
        elementwise: Whether g is a sum over single entries.
    """

    convex = True
    elementwise = False
    _takes_complex = True
    _homogeneous = False  # g(cx) = c·g(x) for c > 0, so that its conjugate is an indicator

    def __call__(self, x: Tensor) -> Tensor:
        """g(x) as a real 0-D tensor, summed over any batch dimensions; ∞ off its domain."""
        self._check_input(x)
        return self._value(x) if x.numel() else x.real.new_zeros(())

    def prox(self, x: Tensor, step: Scalar) -> Tensor:
        """The prox of step·g at x, as a new tensor. If g is elementwise, steps may be a tensor."""
        self._check_input(x)
        if isinstance(step, Tensor):
            if step.ndim and not self.elementwise:
                raise ValueError(f"{type(self).__name__} takes one step, got {tuple(step.shape)}")
        elif not 0 <= step < math.inf:
            raise ValueError(f"step must be finite and non-negative, got {step}")
        return self._prox(x, step) if x.numel() else x.clone()

    @abstractmethod
    def _value(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def _prox(self, x: Tensor, step: Any) -> Tensor:
        """`step` is a number, or for an elementwise operator a tensor of steps."""

    def _conjugate_prox(self, y: Tensor, step: Any) -> Tensor:
        return y - step * self.prox(y / step, 1 / step)  # Moreau's identity

    def _conjugate_value(self, y: Tensor) -> Tensor:
        if not self._homogeneous:
            raise NotImplementedError(f"the conjugate of {self!r} has no known value")
        return indicator(negligible(self._prox(y, 1.0), y), y)

    def _acts_on_pieces(self) -> bool:
        """Whether the prox of a tensor is the prox of any flat pieces of it."""
        for part in self.__dict__.values():
            if type(part) is float:
                continue
            if isinstance(part, Tensor) or (
                isinstance(part, Operator) and not part._acts_on_pieces()
            ):
                return False
        return self.elementwise

    def _prox_pieces_(self, pieces: tuple[Tensor, ...], step: float) -> None:
        """The prox in place, for operators that act on pieces."""
        for piece in pieces:
            piece.copy_(self._prox(piece, step))

    def _check_input(self, x: Tensor) -> None:
        if not isinstance(x, Tensor) or not (x.is_floating_point() or x.is_complex()):
            found = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"{type(self).__name__} needs a floating-point tensor, got {found}")
        if x.is_complex() and not self._takes_complex:
            raise TypeError(f"{type(self).__name__} has no meaning for {x.dtype} input")

    def __mul__(self, factor: float) -> Operator:
        from ._calculus import Scaled

        return Scaled(self, factor)

    def __add__(self, other: Operator) -> Operator:
        from ._sums import known_sum

        return known_sum(self, other)

    __rmul__ = __mul__
    __radd__ = __add__


class Constraint(Operator):
    """The indicator of a set: 0 on it, up to rounding, and ∞ off it. Its prox is a projection."""

    @abstractmethod
    def _project(self, x: Tensor) -> Tensor: ...

    def _contains(self, x: Tensor) -> Tensor:
        return negligible(x - self._project(x), x)

    def _value(self, x: Tensor) -> Tensor:
        return indicator(self._contains(x), x)

    def _prox(self, x: Tensor, step: Any) -> Tensor:
        return self._project(x)


def negligible(error: Tensor, scale: Tensor) -> Tensor:
    """Whether `error` is no more than rounding leaves in a computation on `scale`."""
    return error.abs().amax() <= torch.finfo(scale.dtype).eps ** (2 / 3) * scale.abs().amax()


def indicator(holds: Tensor, like: Tensor) -> Tensor:
    return like.real.new_zeros(()).masked_fill(~holds, math.inf)


def clamp(x: Tensor, lower: Scalar, upper: Scalar) -> Tensor:
    """`torch.clamp`, which itself refuses one number beside one tensor."""
    if isinstance(lower, Tensor) or isinstance(upper, Tensor):
        return x.clamp(min=lower).clamp(max=upper)  # type: ignore[arg-type]
    return x.clamp(representable(lower, x), representable(upper, x))


def representable(number: float, x: Tensor) -> float:
    """The nearest number that the dtype of x can hold; kernels refuse others."""
    if -1e4 < number < 1e4:
        return number
    largest = torch.finfo(x.dtype).max
    return max(-largest, min(number, largest))


def limit_magnitude(x: Tensor, limit: Scalar) -> Tensor:
    if x.is_complex():
        return torch.where(x.abs() > limit, x.sgn() * limit, x)
    return clamp(x, -limit, limit)


def soft_threshold(x: Tensor, threshold: Scalar) -> Tensor:
    if isinstance(threshold, Tensor) or x.is_complex():
        return x - limit_magnitude(x, threshold)
    return torch.nn.functional.softshrink(x, representable(threshold, x))


def split(x: Tensor, sizes: Sequence[int], dim: int = 0) -> list[Tensor]:
    """`torch.split`, whose views on the lazy device claim to be on the CPU."""
    return [x.narrow(dim, end - size, size) for size, end in zip(sizes, accumulate(sizes))]


def over_slices(x: Tensor, dim: Dims, transform: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply a map of row vectors to each slice that spans the dimensions `dim`."""
    dims = resolved_dims(dim, x.ndim)
    last = tuple(range(x.ndim - len(dims), x.ndim))
    rows = as_rows(x, dim)
    return transform(rows).reshape(x.movedim(dims, last).shape).movedim(last, dims)


def as_rows(x: Tensor, dim: Dims) -> Tensor:
    """x with the dimensions `dim` moved last and merged into one."""
    dims = resolved_dims(dim, x.ndim)
    batch = x.ndim - len(dims)
    moved = x.movedim(dims, tuple(range(batch, x.ndim)))
    return moved.reshape(*moved.shape[:batch], -1)
