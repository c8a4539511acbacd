"""The passes of a quasi-Newton step on one tensor. A history has a row for each s and each y.

The rows are in scaled coordinates: s over the scale, and y times it.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _compiled as compiled
from .blocks import Terms, block_length, dot
from .proximal_gradient import Operands, Scale, over, plus, times


class Residual(NamedTuple):
    """The fixed-point residual r of one variable, with its free entries and its scale d."""

    value: Tensor
    free: Tensor | int  # 1 at free entries, and 0 where the prox pins them.
    scale: Scale


def free_entries(*, near: Tensor, far: Tensor) -> Tensor:
    """The mask of the entries in which two proximal gradient steps end apart."""
    if compiled.takes(near, far):
        mask = torch.empty_like(near)
        compiled.loops.free_entries(mask, near, far)
        return mask
    return (far - near).abs().sign_()


def trial_sums(own: Operands, step: Scale, slope: Tensor | None, residual: Tensor | None) -> Terms:
    """⟨∇f, s⟩ and ‖s‖² / step for the move s, and given a slope, ⟨slope, s + step·residual⟩."""
    trial, gradient, base, _ = own
    operands = trial, base, gradient, gradient if slope is None else slope
    beyond = 0.0 if residual is None else residual
    if compiled.takes(*operands, beyond, step):
        return compiled.loops.trial_sums(*operands, beyond, step)[: 2 if slope is None else 3]
    s = trial - base
    sums = [dot(gradient, s), dot(s, over(s, step))]
    if slope is not None:
        sums.append(dot(slope, s if residual is None else plus(s, residual, step)))
    return sums


def record_pair_(own: Operands, r: Residual, s: Tensor, y: Tensor, last_residual: Tensor) -> Terms:
    """Record the pair, and store x, ∇f and r. Returns ‖scale·r‖², ‖r‖² and ‖x‖².

    Where an entry was free at both ends, y is the change of the residual, which sees g too.
    """
    x, gradient, base, last_gradient = own
    residual, free, scale = r
    operands = s, y, base, last_gradient, last_residual, x, gradient, residual, free, scale
    if compiled.takes(*operands):
        return compiled.loops.record_pair_(*operands)
    s.copy_(over(x - base, scale))
    change = torch.where(s * free != 0, residual - last_residual, gradient - last_gradient)
    y.copy_(times(change, scale))
    for buffer, value in ((base, x), (last_gradient, gradient), (last_residual, residual)):
        buffer.copy_(value)
    return [dot(each, each) for each in (times(residual, scale), residual, x)]


def rescale_(*, history: Tensor, ratio: Scale) -> None:
    """Adapt the history to scales that were multiplied by this ratio."""
    pairs = len(history) // 2
    history[:pairs].div_(ratio)
    history[pairs:].mul_(ratio)


def history_products(history: Tensor, r: Residual) -> Tensor:
    """Each row's products with the free part of each row and of r, and the pinned of each s."""
    residual, free, scale = r
    count = len(history)
    size = r.value.numel()
    if _can_be_fused(history, r):
        table = history.new_empty((count + count // 2 + 1) * count)
        compiled.loops.history_products(table, history, residual, free, scale)
        return table
    rows = history.reshape(count, size)
    residual = times(residual, scale).reshape(1, size)
    mask = (free * torch.ones_like(history[0].real)).reshape(size)
    total = rows.new_zeros(count + count // 2 + 1, count)
    width = block_length(residual, count)
    with _full_precision(rows):
        for start in range(0, size, width):
            block, part, weights = (t[..., start : start + width] for t in (rows, residual, mask))
            masked = block * weights
            pinned = block[: count // 2] - masked[: count // 2]
            total.addmm_(torch.cat([masked, pinned, part * weights]), block.mH)
    return total.real.flatten()


def write_correction_(
    history: Tensor, row: int, r: Residual, weight: float, row_weights: list[float]
) -> None:
    """Write δ = −d·(weight·d·r + Σ row_weightsᵢ·rowᵢ), on the free entries, into a row."""
    residual, free, scale = r
    if _can_be_fused(history, r):
        compiled.loops.write_correction_(history, row, row_weights, residual, weight, free, scale)
        return
    rows = history.reshape(len(history), residual.numel())
    with _full_precision(rows):
        move = (rows.new_tensor(row_weights) @ rows).view(residual.shape)
    move.add_(times(residual, scale), alpha=weight)
    history[row].copy_(move.mul_(times(free, scale)).neg_())


def _can_be_fused(history: Tensor, r: Residual) -> bool:
    return compiled.takes(history[0], *r) and history.is_contiguous()


def _full_precision(like: Tensor) -> AbstractContextManager[object]:
    """A step may be called under autocast, which would round these products to half precision."""
    kind = like.device.type
    casts = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if casts else nullcontext()
