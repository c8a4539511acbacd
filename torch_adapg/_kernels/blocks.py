"""Cuts a model into blocks of bounded size, so that temporaries are small and launches are few."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .. import _compiled as compiled
from .._compat import foreach

CPU_BLOCK = 2**18  # A block of so many entries stays in cache with its temporaries.
CPU_JOIN = 2**14  # Beyond this, joining tensors costs more than the calls that it saves.
CPU_LIST_BLOCK = 2**20  # For passes that join nothing, and take dozens of calls.
DEVICE_BLOCK = 2**23
DEVICE_LIST_BLOCK = 2**27  # Dozens of launches for each block have to stay few in all.
HAVE_TRUE_VIEWS = ("cpu", "cuda", "mps", "xpu")

Tensors = Sequence[Tensor]
Block = tuple[tuple[Tensor, ...], ...]
Terms = Sequence[float] | Sequence[Tensor] | Tensor  # Sums come in any of these forms.


def is_cached(tensor: Tensor) -> bool:
    """Whether small blocks pay, as on the CPU. On other devices, launches are what counts."""
    return tensor.is_cpu


def block_length(vector: Tensor, rows: int) -> int:
    """The length of a block in a pass over so many rows, each as long as the vector."""
    return (CPU_BLOCK if is_cached(vector) else 4 * DEVICE_BLOCK) // rows


def list_block(tensor: Tensor) -> float:
    """The entries of a block in a pass of dozens of operations."""
    if torch.compiler.is_compiling():  # The compiler fuses the temporaries away.
        return math.inf
    return CPU_LIST_BLOCK if is_cached(tensor) else DEVICE_LIST_BLOCK


def blocks(
    *columns: Tensors, joins: bool = True, cuts: bool = True
) -> list[tuple[list[int], Block]]:
    """Regroup lists of tensors, alike in their shapes, into blocks of one device and dtype.

    A block has one tuple of views for each list, and comes with the positions of their tensors.
    `joins` says that the caller makes one vector of each, and `cuts` that it can take parts.
    """
    rows: list[Tensors] = list(zip(*columns))
    if len(rows) == 1 and rows[0][0].numel() <= min(CPU_BLOCK, DEVICE_BLOCK):
        return [([0], tuple(zip(rows[0])))]
    finished: list[dict[int, Tensors]] = []
    filling: dict[tuple[torch.device, torch.dtype], tuple[int, dict[int, Tensors]]] = {}
    for source, row in enumerate(rows):
        first = row[0]
        size = first.numel()
        limit, largest_joined = _limits(first, joins)
        if size > largest_joined:
            parts = _cut(row, math.ceil(size / limit)) if cuts else [row]
            finished += [{source: pieces} for pieces in parts]
            continue
        filled, members = filling.get((first.device, first.dtype), (0, {}))
        if not members or filled + size > limit:
            filled = 0
            members = {}
            finished.append(members)
        members[source] = row
        filling[first.device, first.dtype] = filled + size, members
    return [(list(members), tuple(zip(*members.values()))) for members in finished]


def _limits(tensor: Tensor, joins: bool) -> tuple[float, float]:
    """The size of a block, and that of the largest tensor that shares one."""
    if not joins or torch.compiler.is_compiling():
        return list_block(tensor), list_block(tensor)
    return (CPU_BLOCK, CPU_JOIN) if is_cached(tensor) else (DEVICE_BLOCK, DEVICE_BLOCK)


def _cut(row: Tensors, count: int) -> list[Tensors]:
    if all(tensor.is_contiguous() for tensor in row):
        row = [tensor.view(-1) for tensor in row]
    dim = next(d for d, length in enumerate(row[0].shape) if length > 1)
    return list(zip(*(tensor.chunk(count, dim) for tensor in row)))


def flat(pieces: Tensors) -> Tensor:
    """One column of a block as a vector; a view if that is possible."""
    if len(pieces) > 1:
        return torch.cat([piece.reshape(-1) for piece in pieces])
    return pieces[0] if pieces[0].ndim == 1 else pieces[0].reshape(-1)


def views(vector: Tensor, likes: Tensors) -> list[Tensor]:
    """Stretches of the last dimension, each with the shape and, if it can be, the layout of one."""
    found = []
    offset = vector.storage_offset()
    rows = vector.shape[:-1]
    steps = vector.stride()[:-1]
    for like in likes:
        is_dense = like.is_contiguous() or compiled.is_dense(like)
        strides = (
            like.stride() if is_dense else [like.shape[d + 1 :].numel() for d in range(like.ndim)]
        )
        found.append(vector.as_strided((*rows, *like.shape), (*steps, *strides), offset))
        offset += like.numel()
    return found


def gathered(pieces: Tensors, likes: Tensors) -> Tensor:
    """A new vector whose `views` are copies of the pieces."""
    vector = pieces[0].new_empty(sum(like.numel() for like in likes))
    foreach.copy_(views(vector, likes), list(pieces))
    return vector


def mapped(function: Callable[..., Tensors], *columns: Tensors) -> list[Tensors]:
    """The results of an elementwise function on a block, as columns. One call serves all pieces."""
    likes = columns[0]
    has_views = likes[0].device.type in HAVE_TRUE_VIEWS and not torch.compiler.is_compiling()
    if len(likes) == 1 or not has_views:
        return list(zip(*[function(*row) for row in zip(*columns)]))
    results = function(*(gathered(column, likes) for column in columns))
    return [views(result.contiguous(), likes) for result in results]


def unbound(table: Tensor, dim: int = 0) -> Tensors:
    """`torch.unbind`, whose views on the lazy device claim to be on the CPU."""
    if table.device.type in HAVE_TRUE_VIEWS:
        return table.unbind(dim)
    return [table.select(dim, index) for index in range(table.shape[dim])]


def dot(a: Tensor, b: Tensor) -> Tensor:
    """⟨a, b⟩, of which callers keep the real part."""
    if a.ndim != 1:
        a = a.reshape(-1)
        b = b.reshape(-1)
    return torch.vdot(a, b) if a.is_complex() else torch.dot(a, b)
