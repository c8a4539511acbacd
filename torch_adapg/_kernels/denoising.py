"""The dual of denoising by finite differences, in one loop. Its twin is the general evaluation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _compiled as compiled
from .._held_tensors import attribute_like
from .._validation import resolved_dims
from ..argmin import Distance
from ..operators import Difference


class Denoised(NamedTuple):
    point: Tensor  # x = argmin ψ1(x) + ⟨y, Ax⟩.
    psi1: float
    gradient: Tensor  # −Ax


def fused_denoising(*, argmin: Any, operator: Any, dual: Tensor) -> Denoised | None:
    """The dual's evaluation by the compiled loop, or `None` if that does not apply."""
    if type(argmin) is not Distance or type(operator) is not Difference:
        return None
    stacked = operator.order == 1 and isinstance(operator.dim, Sequence)
    if not stacked or argmin.prox is not None or isinstance(argmin.weight, Tensor):
        return None
    center = attribute_like(argmin, "center", dual)
    fits = compiled.reads(dual) and compiled.reads(center) and center.shape == dual.shape[1:]
    if not (fits and center.is_contiguous() and dual.is_contiguous()):
        return None
    x = torch.empty_like(center)
    gradient = torch.empty_like(dual)
    dims = resolved_dims(operator.dim, center.ndim)
    squares = compiled.loops.denoising_dual(x, gradient, dual, center, 1 / argmin.weight, dims)
    return Denoised(x, squares * argmin.weight / 2, gradient)
