"""The `fused=` option: which path an optimizer's work takes."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .. import _compiled as compiled
from .._distributed import local
from .._kernels import gpu
from .._kernels.gpu import plain
from .._kernels.minibatch import triton_form
from .._methods.protocol import Method
from ..prox import Operator
from ..prox._foreign import Zero


def why_not_fused(tensor: Tensor, has_triton_kernels: bool) -> str:
    """Why no kernel steps this tensor; empty if one does."""
    with torch.no_grad():
        part = local(tensor)
        is_plain = compiled.may_bypass_torch() and compiled.share_a_layout([part, part])
    if is_plain and has_triton_kernels and gpu.is_in_use(part):
        return gpu.why_not(part)
    if compiled.LOAD_ERROR:
        return (
            f"they are not installed ({compiled.LOAD_ERROR}): reinstall torch_adapg on a machine "
            f"with a C++17 compiler"
        )
    if not part.is_cpu or part.is_complex():
        return (
            f"they take real tensors on the CPU, and on CUDA for AdaPG's plain and mini-batch "
            f"steps, got {part.dtype} on {part.device}"
        )
    if is_plain:
        return ""
    if not part.is_contiguous():
        found = f"shape {tuple(part.shape)} with strides {part.stride()}"
        return f"they take tensors with no gaps in memory, got {found}"
    return f"they take plain tensors and cannot be traced, got a {type(part).__name__}"


def has_kernel_for(g: Operator, tensor: Tensor, method: Method) -> bool:
    """The C++ loops call any prox in their midst, but Triton's kernels must apply it themselves."""
    with torch.no_grad():
        part = local(tensor)
    if not gpu.is_in_use(part):
        return True
    if method.accelerate or not gpu.applies(g):
        return False
    if method.stochastic:
        return triton_form.takes_point(part, has_prox=type(g) is not Zero)
    return plain.takes_point(part)


def require_fused(tensors: Iterable[Tensor], has_triton_kernels: bool) -> None:
    with compiled.allowed(True):
        reasons = (why_not_fused(tensor, has_triton_kernels) for tensor in tensors)
        reason = next(filter(None, reasons), "")
    if reason:
        raise RuntimeError(f"fused=True asks for the compiled kernels, but {reason}")
