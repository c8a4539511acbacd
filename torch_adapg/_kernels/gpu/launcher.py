"""One launch over many tensors, from a table of their addresses."""

import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import lru_cache
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from ... import _compiled as compiled
from ..constants import constants, is_capturing

DTYPES = torch.float32, torch.bfloat16, torch.float16
BLOCK, THREADS = 2048, 256  # One program takes so many entries, with so many threads.
MOST_ENTRIES = 2**31 - 2 * BLOCK  # Indices have 32 bits, since wider ones divide slowly.
ALIGNMENT = 16  # A vector load needs an address that is a multiple of this.


def is_in_use(x: Tensor) -> bool:
    """Nobody has measured them on a GPU, so they have to be asked for with `fused=True`."""
    if not (compiled.is_required() and compiled.may_bypass_torch()):
        return False
    return x.is_cuda or (x.is_cpu and os.environ.get("TRITON_INTERPRET") == "1")


def why_not(x: Tensor) -> str:
    """Why no Triton kernel takes a tensor with no gaps in its memory; empty if one does."""
    if x.dtype not in DTYPES or x.numel() > MOST_ENTRIES:
        found = f"{x.numel()} of {x.dtype}"
        return f"Triton's take under 2³¹ entries of float32, bfloat16 or float16, got {found}"
    return "" if _is_installed() else "on CUDA they need Triton: pip install triton"


@lru_cache(maxsize=1)
def _is_installed() -> bool:
    return find_spec("triton") is not None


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
    with torch.cuda.device(like.device) if like.is_cuda else nullcontext():
        if count:
            getattr(kernels, name)[(count,)](
                table, len(rows), partial, *arguments, **sizes, **options
            )
        if (
            sums
        ):  # Atomic additions would round differently from run to run, and so from rank to rank.
            kernels.add_up[(len(rows), sums)](table, partial, totals, SUMS=sums, **sizes)
    return totals


def _table(lines: tuple[int, ...], like: Tensor) -> Tensor:
    """A graph has to own its table, which is filled only when the graph is replayed."""
    if is_capturing():
        return constants(lines, like.new_empty(0, dtype=torch.int64))
    return _cached_table(lines, like.device)


@lru_cache(maxsize=64)
def _cached_table(lines: tuple[int, ...], device: torch.device) -> Tensor:
    return constants(lines, torch.empty(0, dtype=torch.int64, device=device))


def require_agreement(trial: Callable[[bool], Sequence[Tensor]], name: str) -> None:
    """`trial(with_triton)` gives the results of one small input, in either form."""
    with compiled.allowed(False):
        pairs = list(zip(trial(True), trial(False)))
    for found, expected in pairs:
        error, size = (found.double() - expected.double()).abs().max(), expected.abs().max()
        if not error <= 1e-4 * size:
            raise RuntimeError(
                f"the Triton kernels of the {name} differ from torch by {error:.2g} on values of "
                f"up to {size:.2g}, on {found.device}. Leave out fused=True, and report this."
            )
