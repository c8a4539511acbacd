"""Tensor arithmetic that several families of operators share."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import accumulate

import torch
from torch import Tensor

from .._compat import is_transformed
from .._validation import Dims, Scalar, resolved_dims

WITHOUT_FLOAT64 = ("mps",)
_may_read = ContextVar("torch_adapg.may_read", default=True)


def by_entry(step: Scalar) -> bool:
    return isinstance(step, Tensor) and step.ndim > 0


def readable(x: Tensor) -> bool:
    """Whether Python may branch on the values of x: it is not traced, fake or under `vmap`."""
    transformed = torch.compiler.is_compiling() or is_transformed() or not _may_read.get()
    return type(x) in (Tensor, torch.nn.Parameter) and not x.is_meta and not transformed


@contextmanager
def without_reads() -> Iterator[None]:
    """Nothing is `readable` in this block, as a capturable step requires."""
    token = _may_read.set(False)
    try:
        yield
    finally:
        _may_read.reset(token)


def where_float64_is(x: Tensor) -> Tensor:
    """x itself, or a copy on the CPU if its device has no float64."""
    return x.cpu() if x.device.type in WITHOUT_FLOAT64 else x


def differentiated(*inputs: Scalar) -> bool:
    """Whether autograd may follow any of these. Under `vmap`, no tensor says so."""
    is_followed = any(getattr(x, "requires_grad", False) for x in inputs)
    return torch.is_grad_enabled() and (is_followed or is_transformed())


def negligible(error: Tensor, scale: Tensor) -> Tensor:
    """Whether `error` is no more than rounding leaves in a computation on `scale`."""
    return error.abs().amax() <= torch.finfo(scale.dtype).eps ** (2 / 3) * scale.abs().amax()


def indicator(holds: Tensor, like: Tensor) -> Tensor:
    return like.real.new_zeros(()).masked_fill(~holds, math.inf)


def clamp(x: Tensor, lower: Scalar, upper: Scalar) -> Tensor:
    """`torch.clamp`, which itself refuses one number beside one tensor."""
    if differentiated(x):  # At a bound torch gives a slope of 1, even if that is the only value.
        x = torch.where(x.new_zeros(()) + upper > lower, x, x.detach())
    if isinstance(lower, Tensor) or isinstance(upper, Tensor):
        return x.clamp(min=lower).clamp(max=upper)  # type: ignore[arg-type]
    low = lower if lower == -math.inf else representable(lower, x)
    return x.clamp(low, upper if upper == math.inf else representable(upper, x))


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
    if isinstance(threshold, Tensor) or x.is_complex() or threshold == 0:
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
