"""Cuts a model into blocks of even size, so that temporaries are small and launches are few."""

from collections.abc import Sequence

import torch
from torch import Tensor

CPU_BLOCK = 2**18  # A block of so many entries stays in cache with its temporaries.
CPU_JOIN = 2**14  # Beyond this, joining tensors costs more than the calls that it saves.
DEVICE_BLOCK = 2**20  # A larger model gets larger blocks, so that there are DEVICE_BLOCKS.
DEVICE_BLOCKS = 16
FEW_BLOCKS = 3  # This is for passes that take dozens of launches for each block.

Block = tuple[tuple[Tensor, ...], ...]
Terms = Sequence[float] | Sequence[Tensor] | Tensor  # Sums come in any of these forms.


def is_cached(tensor: Tensor) -> bool:
    """Whether small blocks pay, as on the CPU. On other devices, launches are what counts."""
    return tensor.is_cpu


def block_length(vector: Tensor, rows: int) -> int:
    """The length of a block in a pass over so many rows, each as long as the vector."""
    if is_cached(vector):
        return CPU_BLOCK // rows
    return max(DEVICE_BLOCK, vector.numel() // DEVICE_BLOCKS + 1)


def blocks(*columns: Sequence[Tensor], most: int = DEVICE_BLOCKS) -> list[tuple[list[int], Block]]:
    """Regroup lists of tensors, alike in their shapes, into blocks of one device and dtype.

    A block has one tuple of views for each list, and comes with the positions of their tensors.
    """
    rows: list[Sequence[Tensor]] = list(zip(*columns))
    if len(rows) == 1 and rows[0][0].numel() <= min(CPU_BLOCK, DEVICE_BLOCK):
        return [([0], tuple(zip(rows[0])))]
    device_block = max(DEVICE_BLOCK, sum(row[0].numel() for row in rows) // most + 1)
    finished: list[dict[int, Sequence[Tensor]]] = []
    filling: dict[tuple[torch.device, torch.dtype], tuple[int, dict[int, Sequence[Tensor]]]] = {}
    for source, row in enumerate(rows):
        first = row[0]
        size, limit = first.numel(), CPU_BLOCK if is_cached(first) else device_block
        if size > (CPU_JOIN if is_cached(first) else limit):
            if all(tensor.is_contiguous() for tensor in row):
                row = [tensor.view(-1) for tensor in row]
            dim = next(d for d, length in enumerate(row[0].shape) if length > 1)
            count = -(-size // limit)
            finished += [{source: pieces} for pieces in zip(*(t.chunk(count, dim) for t in row))]
            continue
        filled, members = filling.get((first.device, first.dtype), (limit + 1, {}))
        # On a device, overfull blocks keep the count down.
        if filled + size * is_cached(first) >= limit:
            filled, members = 0, {}
            finished.append(members)
        members[source] = row
        filling[first.device, first.dtype] = filled + size, members
    return [(list(members), tuple(zip(*members.values()))) for members in finished]


def flat(pieces: Sequence[Tensor]) -> Tensor:
    """One column of a block as a vector; a view if that is possible."""
    if len(pieces) > 1:
        return torch.cat([piece.reshape(-1) for piece in pieces])
    return pieces[0] if pieces[0].ndim == 1 else pieces[0].reshape(-1)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """⟨a, b⟩, of which callers keep the real part."""
    if a.ndim != 1:
        a, b = a.reshape(-1), b.reshape(-1)
    return torch.vdot(a, b) if a.is_complex() else torch.dot(a, b)
