"""Several tensors as one real vector, in float64 where there is that. A batch has one in a row.

Arithmetic on such vectors adds no rounding to that of f, which stays in the user's dtype.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..prox._arithmetic import WITHOUT_FLOAT64, split


class Slot(NamedTuple):
    """What one tensor of one problem is like."""

    shape: torch.Size
    dtype: torch.dtype
    device: torch.device

    @classmethod
    def of(cls, tensor: Tensor, batch_dims: int = 0) -> "Slot":
        return cls(tensor.shape[batch_dims:], tensor.dtype, tensor.device)

    @property
    def size(self) -> int:
        return self.shape.numel() * (2 if self.dtype.is_complex else 1)

    def shaped(self, piece: Tensor) -> Tensor:
        """The tensor from its part of a vector, in the vector's precision."""
        if self.dtype.is_complex:
            piece = torch.complex(piece[..., 0::2], piece[..., 1::2])
        return piece.reshape((*piece.shape[:-1], *self.shape))


def packed(tensors: Sequence[Tensor], batch_dims: int = 0) -> Tensor:
    device = tensors[0].device
    wide = torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64
    reals = (torch.stack([t.real, t.imag], -1) if t.is_complex() else t for t in tensors)
    rows = [real.reshape(*real.shape[:batch_dims], -1).to(device, wide) for real in reals]
    return torch.cat(rows, -1) if len(rows) > 1 else rows[0]


def pieces(vector: Tensor, slots: Sequence[Slot]) -> list[Tensor]:
    return split(vector, [slot.size for slot in slots], -1) if len(slots) > 1 else [vector]


def unpacked(vector: Tensor, slots: Sequence[Slot]) -> list[Tensor]:
    pairs = zip(slots, pieces(vector, slots))
    return [slot.shaped(piece).to(slot.device, slot.dtype).contiguous() for slot, piece in pairs]


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Each problem's inner product, in a last dimension of length 1."""
    return (first * second).sum(-1, keepdim=True)


def ratio(top: Tensor | float, bottom: Tensor) -> Tensor:
    """top / bottom, or 0 where that is not finite."""
    return (top / bottom).nan_to_num(0.0, 0.0, 0.0)


def random_signs(like: Tensor, generator: torch.Generator) -> Tensor:
    """Random signs. All problems get the same, so none depends on its place in the batch."""
    bits = torch.randint(2, like.shape[-1:], generator=generator, device="cpu")
    return (2 * bits - 1).to(like).expand(like.shape)
