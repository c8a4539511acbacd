"""The `fused=` option: which path an optimizer's work takes."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .. import _compiled as compiled
from .._distributed.sharding import local

Method = TypeVar("Method", bound=Callable[..., Any])


def checked(fused: Any) -> bool | None:
    if fused is not None and not isinstance(fused, bool):
        raise TypeError(f"fused must be True, False or None, got {fused!r}")
    return fused


def obstacle(tensor: Tensor) -> str:
    """Why no kernel steps this tensor; empty if one does."""
    if compiled.LOAD_ERROR:
        return (
            f"they are not installed ({compiled.LOAD_ERROR}): reinstall torch_adapg on a machine "
            f"with a C++17 compiler"
        )
    with torch.no_grad():
        part = local(tensor)
        if compiled.takes(part):
            return ""
    if not part.is_cpu or part.is_complex():
        return f"they take real tensors on the CPU, got {part.dtype} on {part.device}"
    if not part.is_contiguous():
        found = f"shape {tuple(part.shape)} with strides {part.stride()}"
        return f"they take tensors with no gaps in memory, got {found}"
    return f"they take plain tensors and cannot be traced, got a {type(part).__name__}"


def require(tensors: Iterable[Tensor]) -> None:
    with compiled.allowed(True):
        reason = next(filter(None, map(obstacle, tensors)), "")
    if reason:
        raise RuntimeError(f"fused=True asks for the compiled kernels, but {reason}")


def on_chosen_path(method: Method) -> Method:
    """For each method of an optimizer that passes over tensors."""

    @functools.wraps(method)
    def wrapped(optimizer: Any, *args: Any, **kwargs: Any) -> Any:
        if optimizer._fused is None:
            return method(optimizer, *args, **kwargs)
        if optimizer._fused:  # parameters may have been moved since they were given
            require(optimizer._stepped_tensors())
        with compiled.allowed(optimizer._fused):
            return method(optimizer, *args, **kwargs)

    return cast("Method", wrapped)
