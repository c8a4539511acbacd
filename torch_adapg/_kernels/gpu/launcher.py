"""One launch over many tensors, from a table of their addresses."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..constants import constants, is_capturing
from .availability import is_installed

DTYPES = torch.float32, torch.bfloat16, torch.float16
BLOCK, THREADS = 2048, 256  # One program takes so many entries, with so many threads.
MOST_ENTRIES = 2**31 - 2 * BLOCK  # Indices have 32 bits, since wider ones divide slowly.
ALIGNMENT = 16  # A vector load needs an address that is a multiple of this.


def why_not(x: Tensor) -> str:
    """Why no Triton kernel takes a tensor with no gaps in its memory; empty if one does."""
    if x.dtype not in DTYPES or x.numel() > MOST_ENTRIES:
        found = f"{x.numel()} of {x.dtype}"
        return f"Triton's take under 2³¹ entries of float32, bfloat16 or float16, got {found}"
    return "" if is_installed() else "on CUDA they need Triton: pip install triton"


def on_device_of(x: Tensor) -> AbstractContextManager[Any]:
    """Triton launches on the current device, wherever the tensors are."""
    return torch.cuda.device(x.device) if x.is_cuda else nullcontext()


def launch(
    name: str,
    rows: Sequence[Sequence[Any]],
    *arguments: Any,
    sums: int = 0,
    integers: Sequence[Sequence[int]] | None = None,
    **options: Any,
) -> Tensor:
    """Runs a kernel on the rows, of one device and dtype, and returns each row's sums.

    A row's line in the table has its first block, its size, whether it is aligned, its addresses,
    and its integers.
    """
    from . import kernels

    like, count = rows[0][0], 0
    lines: list[int] = []
    for k, row in enumerate(rows):
        size, addresses = row[0].numel(), [0 if t is None else t.data_ptr() for t in row]
        is_aligned = not any(address % ALIGNMENT for address in addresses)
        lines += count, size, int(is_aligned), *addresses, *(integers[k] if integers else ())
        count += -(-size // BLOCK)
    table, width = _table(tuple(lines), like), len(lines) // len(rows)
    partial = like.new_empty(count, sums, dtype=torch.float32)
    totals = like.new_empty(len(rows), sums, dtype=torch.float32)
    sizes = {
        "WIDTH": width,
        "BLOCK": BLOCK,
        "num_warps": THREADS // (64 if torch.version.hip else 32),
    }
    with on_device_of(like):
        if count:
            kernel = getattr(kernels, name)[(count,)]
            kernel(table, len(rows), partial, *arguments, **sizes, **options)
        # Atomic additions would round differently from run to run, and so from rank to rank.
        if sums:
            kernels.add_up[(len(rows), sums)](table, partial, totals, SUMS=sums, **sizes)
    return totals


def uploaded(numbers: Sequence[float], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A vector of numbers, with no wait for the device."""
    if is_capturing():
        return constants(numbers, torch.empty(0, dtype=dtype, device=device))
    return torch.tensor(numbers, dtype=dtype, device="cpu").to(device, non_blocking=True)


def _table(lines: tuple[int, ...], like: Tensor) -> Tensor:
    """A graph has to own its table, which is filled only when the graph is replayed."""
    return (uploaded if is_capturing() else _kept_table)(lines, torch.int64, like.device)


_kept_table = lru_cache(maxsize=64)(uploaded)
