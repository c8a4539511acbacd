"""The sample of a tensor's entries whose start is kept, after Prodigy's `slice_p`.

It depends on the whole shape alone, so that a checkpoint loads under any sharding or layout.
"""

from typing import Any

import torch
from torch import Tensor

from ..._distributed import is_sharded, local, offset, part_of, shortened_zeros, whole
from ..._kernels.half_precision import wide_dtype
from ..._kernels.minibatch.operands import Sample

STRIDES = 11, 12, 10, 9, 8  # One that divides the rows makes the sample a flat view.
FEWEST_ENTRIES = 64


def sampling(shape: torch.Size) -> tuple[int, int]:
    """A dimension and a stride. It avoids the first dimension, which is the one that is sharded."""
    lengths = [length if length >= min(STRIDES) else 0 for length in shape[1:]]
    dim = 1 + lengths.index(max(lengths)) if any(lengths) else 0
    longest = shape.numel() // FEWEST_ENTRIES
    if longest < max(STRIDES):
        return dim, max(longest, 1)
    return dim, next((each for each in STRIDES if shape[dim] % each == 0), STRIDES[0])


def empty_sample(like: Tensor) -> Tensor:
    dim, stride = sampling(like.shape)
    dtype = wide_dtype(like.dtype)
    if stride == 1:
        return torch.zeros_like(like, dtype=dtype)
    return shortened_zeros(like, dim, -(-like.shape[dim] // stride), dtype)


def fill_sample_(sample: Tensor, part: Tensor, like: Tensor) -> Tensor:
    """Fill the sample from this rank's part of a tensor. A collective if `like` is sharded."""
    dim, stride = sampling(like.shape)
    local(sample).copy_(part_of(Sample(dim, 0, stride).of(whole(part, like)), sample))
    return sample


def own_sample(start: Tensor | None, like: Any) -> Sample:
    """The entries that lie in this rank's part of `like`. With no sample, all of them count."""
    dim, stride = (0, 1) if start is None else sampling(like.shape)
    if stride == 1 or not is_sharded(like) or local(like).shape[dim] == like.shape[dim]:
        return Sample(dim, 0, stride)
    begin = offset(like, dim)
    return Sample(dim, -begin % stride, stride, skipped=-(-begin // stride))
