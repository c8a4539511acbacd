"""The passes of a quasi-Newton step on one tensor. A history has a row for each s and each y.

The rows are in scaled coordinates: s over the scale, and y times it.
"""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from .blocks import CPU_BLOCK, DEVICE_BLOCK, dot
from .proximal_gradient import Scale, over, plus, times

Mask = Tensor | int  # 1 at free entries, and 0 where the prox pins them


def free_entries(*, near: Tensor, far: Tensor) -> Tensor:
    """The mask of the entries in which two proximal gradient steps end apart."""
    return (far - near).abs().sign_()


def trial_sums(*, trial: Tensor, anchor: Tensor, gradient: Tensor, step: Scale) -> list[Tensor]:
    """⟨∇f, s⟩ and ‖s‖² / step, for the move s."""
    s = trial - anchor
    return [dot(gradient, s), dot(s, over(s, step))]


def rise_beyond_adapg_point(
    *, trial: Tensor, anchor: Tensor, slope: Tensor, residual: Tensor, step: Scale
) -> Tensor:
    """⟨slope, trial − p⟩, where p = anchor − step·residual."""
    return dot(slope, plus(trial - anchor, residual, step))


def record_pair_(
    *,
    s: Tensor,
    y: Tensor,
    point: Tensor,
    anchor: Tensor,
    gradient_change: Tensor,
    residual_change: Tensor,
    free: Mask,
    scale: Scale,
) -> None:
    """Where an entry was free at both ends, y is the change of the residual, which sees g too."""
    s.copy_(over(point - anchor, scale))
    y.copy_(times(torch.where(s * free != 0, residual_change, gradient_change), scale))


def rescale_(*, history: Tensor, ratio: Scale) -> None:
    """For scales that were multiplied by this ratio."""
    pairs = len(history) // 2
    history[:pairs].div_(ratio)
    history[pairs:].mul_(ratio)


def history_products(*, history: Tensor, residual: Tensor, free: Mask) -> Tensor:
    """Times each row: each row on the free entries, each s on the others, and the free residual."""
    count, size = len(history), residual.numel()
    rows, residual = history.reshape(count, size), residual.reshape(1, size)
    mask = (free * torch.ones_like(history[0].real)).reshape(size)
    total = rows.new_zeros(count + count // 2 + 1, count)
    width = CPU_BLOCK // count if rows.is_cpu else DEVICE_BLOCK
    with _full_precision(rows):
        for start in range(0, size, width):
            block, part, weights = (t[..., start : start + width] for t in (rows, residual, mask))
            masked = block * weights
            pinned = block[: count // 2] - masked[: count // 2]
            total.addmm_(torch.cat([masked, pinned, part * weights]), block.mH)
    return total.real.flatten()


def write_correction_(
    *,
    history: Tensor,
    row: int,
    row_weights: list[float],
    residual: Tensor,
    residual_weight: float,
    free: Mask,
    scale: Scale,
) -> None:
    """Write δ = −d·(residual_weight·d·r + Σ weightᵢ·rowᵢ), on the free entries, into a row."""
    rows = history.reshape(len(history), residual.numel())
    with _full_precision(rows):
        move = (rows.new_tensor(row_weights) @ rows).view(residual.shape)
    move.add_(times(residual, scale), alpha=residual_weight)
    history[row].copy_(move.mul_(times(free, scale)).neg_())


def _full_precision(like: Tensor) -> AbstractContextManager[object]:
    """A step may be called under autocast, which would round these products to half precision."""
    kind = like.device.type
    casts = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if casts else nullcontext()
