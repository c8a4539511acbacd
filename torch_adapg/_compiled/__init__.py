"""The compiled loops, and the test of whether they apply. Each has a twin in torch operations."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._compat import is_intercepted, is_zero_tensor

LOAD_ERROR = ""
if TYPE_CHECKING:
    from . import loops as loops
else:
    try:
        loops = import_module(".loops", __name__)
    except ImportError as error:
        LOAD_ERROR = str(error)

_PLAIN_TYPES = (Tensor, torch.nn.Parameter)
_DTYPES = (torch.float32, torch.float64)
_fused: ContextVar[bool | None] = ContextVar("torch_adapg.fused", default=None)


@contextmanager
def allowed(fused: bool | None) -> Iterator[None]:
    """Within this block, the loops are required (`True`), forbidden (`False`) or optional."""
    token = _fused.set(fused)
    try:
        yield
    finally:
        _fused.reset(token)


def takes(first: Tensor, *others: Any, buffers: Sequence[Tensor] = ()) -> bool:
    """Whether a loop can run over these side by side. Plain numbers among them always fit.

    Buffers were made like the first tensor, so only their layout can differ.
    """
    if not reads(first):
        return False
    dtype = first.dtype
    shape = first.shape
    tensors = [*buffers]
    for other in others:
        if type(other) is Tensor or not isinstance(other, (float, int)):
            if not (_is_on_cpu(other) and other.dtype is dtype and other.shape == shape):
                return False
            tensors.append(other)
    if first.is_contiguous():
        return all(map(Tensor.is_contiguous, tensors))
    return is_dense(first) and all(each.stride() == first.stride() for each in tensors)


def share_a_layout(row: Sequence[Any]) -> bool:
    """Whether one index runs through x, ∇f and their buffers, on any device. Some may be `None`."""
    x = row[0]
    tensors = [tensor for tensor in row if tensor is not None]
    if not (_is_memory(x) and _is_memory(row[1])):
        return False
    if all(map(Tensor.is_contiguous, tensors)):
        return True
    return is_dense(x) and all(tensor.stride() == x.stride() for tensor in tensors)


def are_memory(tensors: Sequence[Any]) -> bool:
    """Whether these strided tensors, with autograd off, are all no more than their memory."""
    return set(map(type, tensors)) == {Tensor} and not (
        any(map(Tensor.is_neg, tensors)) or any(map(is_zero_tensor, tensors))
    )


def reads(x: Tensor) -> bool:
    """Whether a loop could take x, or a contiguous copy of it."""
    return not LOAD_ERROR and may_bypass_torch() and _is_on_cpu(x) and x.dtype in _DTYPES


def map_rows(loop: str, rows: Tensor, *arguments: Any) -> Tensor | None:
    """What the direct algorithm of that name gives for each row, or `None` if it does not apply.

    It takes finite rows only, and no number in the form of a tensor.
    """
    tensors = [each for each in arguments if isinstance(each, Tensor)]
    if not (reads(rows) and all(each.ndim and _is_on_cpu(each) for each in tensors)):
        return None
    rows = rows.contiguous()
    result = torch.empty_like(rows)
    return result if getattr(loops, loop)(result, rows, *arguments) else None


def may_bypass_torch() -> bool:
    """Tracers, transforms and dispatch modes would not see what a kernel does."""
    return not (torch.compiler.is_compiling() or _fused.get() is False or is_intercepted())


def is_required() -> bool:
    return _fused.get() is True


def _is_on_cpu(x: Any) -> bool:
    return _is_memory(x) and x.is_cpu


def _is_memory(x: Any) -> bool:
    """Whether x is no more than the numbers in its memory."""
    return (
        type(x) in _PLAIN_TYPES
        and x.layout is torch.strided
        and not (x.is_neg() or is_zero_tensor(x))
        and not (x.requires_grad and torch.is_grad_enabled())
    )


def is_dense(x: Tensor) -> bool:
    """Whether x fills one stretch of memory, as with `channels_last` or a transpose."""
    filled = 1
    for stride, length in sorted(zip(x.stride(), x.shape)):
        if length > 1 and stride != filled:
            return False
        filled *= length
    return True
