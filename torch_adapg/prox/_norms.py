"""Euclidean norms that neither overflow nor underflow, with a finite derivative at zero."""

import torch
from torch import Tensor

from .. import _compiled as compiled
from .._validation import Scalar
from ._arithmetic import differentiated, readable


def squares(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def root(squared: Tensor) -> Tensor:
    """The square root, with a derivative of 0 at 0."""
    zero = squared == 0
    return squared.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def unit_of(sizes: Tensor) -> Tensor:
    """A constant to divide by, for entries of at most these sizes."""
    return sizes.detach().clamp(min=torch.finfo(sizes.dtype).tiny)


def slice_norms(x: Tensor, dims: tuple[int, ...]) -> Tensor:
    """Euclidean norms over `dims`, which are kept with size 1."""
    if not dims:
        return x.abs()
    norms = quick_norms(x, dims)
    if norms is not None:
        return norms
    if not x.numel():
        return x.abs().sum(dims, keepdim=True)
    unit = unit_of(x.abs().amax(dims, keepdim=True))
    return unit * root((x.abs() / unit).square().sum(dims, keepdim=True))


def quick_norms(x: Tensor, dims: tuple[int, ...]) -> Tensor | None:
    """The norms from plain squares, where it costs nothing to see that those were in range."""
    if not (dims and x.numel() and x.is_cpu and readable(x)) or differentiated(x):
        return None
    if len(dims) == x.ndim and not x.is_complex():
        norms = x.flatten().dot(x.flatten()).sqrt().reshape([1] * x.ndim)
    # An image's gradient.
    elif len(dims) == 1 and x.shape[dims[0]] == 2 and not x.is_complex():
        first = x.narrow(dims[0], 0, 1)
        second = x.narrow(dims[0], 1, 1)
        norms = first.square().addcmul_(second, second).sqrt_()
    elif x.ndim - 1 in dims and x.shape[-1] > 16:
        norms = torch.linalg.vector_norm(x, dim=dims, keepdim=True)
    else:  # `vector_norm` is slow across strides.
        norms = squares(x).sum(dims, keepdim=True).sqrt()
    limits = torch.finfo(x.dtype)
    return norms if limits.tiny**0.5 / limits.eps < norms.amax().item() < torch.inf else None


def compiled_norm(x: Tensor) -> float | None:
    """The norm of all of x, if a loop takes it and its squares are in range."""
    if not compiled.takes(x):
        return None
    norm = compiled.loops.squared_norm(x) ** 0.5
    limits = torch.finfo(x.dtype)
    return norm if limits.tiny**0.5 / limits.eps < norm < torch.inf else None


def shrink_factor(norms: Tensor, limit: Scalar) -> Tensor:
    """min(1, limit / norms), and 1 where both are zero."""
    if isinstance(limit, float) and 1e-30 < limit < 1e30:  # Half the passes.
        return norms.new_full((), limit) / norms.clamp(min=limit)
    outside = norms > limit
    return torch.where(outside, limit / norms.where(outside, 1.0), 1.0)
