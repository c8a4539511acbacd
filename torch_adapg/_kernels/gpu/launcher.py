"""One launch over many tensors, from a table of their addresses."""

from array import array
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, reduce
from itertools import accumulate
from operator import or_
from typing import Any

import torch
from torch import Tensor

from ..constants import is_capturing, uploaded
from .availability import is_installed

DTYPES = torch.float32, torch.bfloat16, torch.float16
# One program takes so many entries, with so many threads.
BLOCK = 2048
THREADS = 256
MOST_ENTRIES = 2**31 - 2 * BLOCK  # Indices have 32 bits, since wider ones divide slowly.
ALIGNMENT = 16  # A vector load needs an address that is a multiple of this.

Column = tuple[int, ...]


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
    columns: Sequence[Sequence[Any]],
    *arguments: Any,
    sums: int = 0,
    integers: tuple[Column, ...] = (),
    **options: Any,
) -> Tensor:
    """Runs a kernel on variables of one device and dtype, and returns a row of sums for each.

    The first two columns are x and ∇f, and a variable with no gradient is left out. Its line in
    the table has its first block, its size, whether it is aligned, its addresses and its integers.
    """
    from . import kernels

    like = columns[0][0]
    rows = len(columns[0])
    entries = tuple([0 if gradient is None else gradient.numel() for gradient in columns[1]])
    addresses = [tuple([0 if t is None else t.data_ptr() for t in column]) for column in columns]
    # A graph has to own its table, which is filled only when the graph is replayed.
    build = _table.__wrapped__ if is_capturing() else _table
    table, count = build(entries, tuple(addresses), integers, like.device)
    width = table.shape[1]
    partial = like.new_empty(count, sums, dtype=torch.float32)
    totals = like.new_empty(rows, sums, dtype=torch.float32)
    sizes = {
        "WIDTH": width,
        "BLOCK": BLOCK,
        "num_warps": THREADS // (64 if torch.version.hip else 32),
    }
    with on_device_of(like):
        if count:
            kernel = getattr(kernels, name)[(count,)]
            kernel(table, rows, partial, *arguments, **sizes, **options)
        # Atomic additions would round differently from run to run, and so from rank to rank.
        if sums:
            kernels.add_up[(rows, sums)](table, partial, totals, SUMS=sums, **sizes)
    return totals


def matrix_of(columns: Sequence[Any], rows: int, device: torch.device) -> Tensor:
    """A matrix of float32 on the device. A column is a list, or one number for all rows."""
    return _uploaded(_by_rows("f", columns, rows), torch.float32, device).view(rows, -1)


@lru_cache(maxsize=64)
def _table(
    entries: Column,
    addresses: tuple[Column, ...],
    integers: tuple[Column, ...],
    device: torch.device,
) -> tuple[Tensor, int]:
    """The table on the device, and the number of blocks."""
    x, gradients, *others = addresses
    kept, bits, count = _lines_but_for_gradients(entries, x, tuple(others), integers)
    lines = kept[:]
    width = len(kept) // len(x)
    lines[2::width] = array("q", [not each % ALIGNMENT for each in map(or_, bits, gradients)])
    lines[4::width] = array("q", gradients)
    return _uploaded(lines, torch.int64, device).view(-1, width), count


@lru_cache(maxsize=64)
def _lines_but_for_gradients(
    entries: Column, x: Column, others: tuple[Column, ...], integers: tuple[Column, ...]
) -> tuple[Any, list[int], int]:
    """The part of the table that seldom changes, each line's address bits, and the blocks."""
    *firsts, count = accumulate([-(-size // BLOCK) for size in entries], initial=0)
    lines = _by_rows("q", [firsts, entries, 0, x, 0, *others, *integers], len(x))
    return lines, [reduce(or_, own) for own in zip(x, *others)], count


def _by_rows(code: str, columns: Sequence[Any], rows: int) -> Any:
    is_shared = [not isinstance(column, (list, tuple)) for column in columns]
    numbers = array(code, [c if shared else 0 for c, shared in zip(columns, is_shared)]) * rows
    for index, column in enumerate(columns):
        if not is_shared[index]:
            numbers[index :: len(columns)] = array(code, column)
    return numbers


def _uploaded(numbers: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """From an `array`. `torch.tensor` would take longer over it than the rest of the launch."""
    if is_capturing():
        return uploaded(numbers, dtype, device)
    return torch.frombuffer(numbers, dtype=dtype).to(device, non_blocking=True)
