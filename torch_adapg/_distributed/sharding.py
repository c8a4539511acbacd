"""Tensors that may be spread over ranks."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._compat import fsdp1_whole_size, is_fsdp1_flat, is_fsdp1_original, shard_offsets


def is_sharded(tensor: Any) -> bool:
    return hasattr(tensor, "device_mesh")  # Importing DTensor takes a second.


def is_under_fsdp1(tensor: Tensor) -> bool:
    return is_fsdp1_original(tensor) or is_fsdp1_flat(tensor)


def is_flat_shard(tensor: Tensor) -> bool:
    """Whether FSDP1 has made it this rank's stretch of a flattened parameter."""
    return is_under_fsdp1(tensor) and tensor.ndim == 1


def flat_shards(tensors: list[Tensor]) -> list[Tensor]:
    """FSDP1's shards among these. None if it does not shard, which their shapes show."""
    if any(is_fsdp1_original(tensor) and tensor.ndim != 1 for tensor in tensors):
        return []
    return list(filter(is_flat_shard, tensors))


def shard_count(shard: Tensor, ranks: int) -> int:
    """The number of ranks that it is spread over. Only a flat parameter shows if that is fewer."""
    is_flat = is_fsdp1_flat(shard)
    return min(-(-fsdp1_whole_size(shard) // shard.numel()), ranks) if is_flat else ranks


def local(tensor: Any) -> Tensor:
    """This rank's part, which shares memory with the tensor."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def whole(part: Tensor, like: Any) -> Tensor:
    """The full tensor of which `part` is this rank's part, laid out as `like` is."""
    if not is_sharded(like):
        return part
    # Under CPU offload, the mesh is on another device than the part.
    return _wrap(part, like, like.placements, like.shape).full_tensor().to(part.device)


def part_of(full: Tensor, like: Any) -> Tensor:
    if not is_sharded(like):
        return full
    from torch.distributed.tensor import Replicate

    everywhere = [Replicate()] * like.device_mesh.ndim
    spread = _wrap(full, like, everywhere, like.shape).redistribute(None, like.placements)
    return spread.to_local().to(full.device)


def stacked_zeros(like: Any, count: int) -> Tensor:
    """Room for `count` tensors such as `like`, along a new first dimension."""
    zeros = local(like).new_zeros(count, *local(like).shape)
    if not is_sharded(like):
        return zeros
    from torch.distributed.tensor import Shard

    placements = [Shard(p.dim + 1) if hasattr(p, "dim") else p for p in like.placements]
    return _wrap(zeros, like, placements, torch.Size((count, *like.shape))).to(zeros.device)


def shortened_zeros(like: Any, dim: int, length: int, dtype: torch.dtype) -> Tensor:
    """Zeros such as `like`, but with that length along `dim`, all of which each rank holds."""
    part = local(like).detach()
    shape = (*part.shape[:dim], length, *part.shape[dim + 1 :])
    if not is_sharded(like):
        return torch.zeros_like(part.narrow(dim, 0, length), dtype=dtype)  # Keeps the layout.
    from torch.distributed.tensor import Replicate

    placements = [Replicate() if getattr(p, "dim", None) == dim else p for p in like.placements]
    size = torch.Size((*like.shape[:dim], length, *like.shape[dim + 1 :]))
    return _wrap(part.new_zeros(shape, dtype=dtype), like, placements, size).to(part.device)


def offset(tensor: Tensor, dim: int) -> int:
    """Where this rank's part begins along a dimension."""
    placements = tensor.placements if is_sharded(tensor) else ()  # type: ignore[attr-defined]
    is_cut = any(getattr(each, "dim", None) == dim for each in placements)
    return shard_offsets(tensor)[dim] if is_cut else 0


def _wrap(part: Tensor, like: Any, placements: Sequence[Any], shape: torch.Size) -> Any:
    from torch.distributed.tensor import DTensor

    stride = torch.empty(shape, device="meta").stride()
    return DTensor.from_local(
        part.contiguous(), like.device_mesh, placements, shape=shape, stride=stride
    )
