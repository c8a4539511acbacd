"""The `fused=` option: which path an optimizer's work takes."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .. import _compiled as compiled
from .._distributed import local
from .._kernels.half_precision import HALF_DTYPES


def why_not_fused(tensor: Tensor) -> str:
    """Why no kernel steps this tensor; empty if one does."""
    if compiled.LOAD_ERROR:
        return (
            f"they are not installed ({compiled.LOAD_ERROR}): reinstall torch_adapg on a machine "
            f"with a C++17 compiler"
        )
    with torch.no_grad():
        part = local(tensor)
        # The kernels step a float32 copy of a tensor in half precision.
        if compiled.takes(part.float() if part.dtype in HALF_DTYPES else part):
            return ""
    if not part.is_cpu or part.is_complex():
        return f"they take real tensors on the CPU, got {part.dtype} on {part.device}"
    if not part.is_contiguous():
        found = f"shape {tuple(part.shape)} with strides {part.stride()}"
        return f"they take tensors with no gaps in memory, got {found}"
    return f"they take plain tensors and cannot be traced, got a {type(part).__name__}"


def require_fused(tensors: Iterable[Tensor]) -> None:
    with compiled.allowed(True):
        reason = next(filter(None, map(why_not_fused, tensors)), "")
    if reason:
        raise RuntimeError(f"fused=True asks for the compiled kernels, but {reason}")
