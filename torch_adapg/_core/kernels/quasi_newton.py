"""The passes of a quasi-Newton step on one tensor. A history has a row for each s and each y."""

from __future__ import annotations

import torch
from torch import Tensor

from .blocks import dot

Mask = Tensor | int  # 1 at free entries, and 0 where the prox pins them


def free_entries(*, near: Tensor, far: Tensor) -> Tensor:
    """The mask of the entries in which two proximal gradient steps end apart."""
    return (far - near).abs().sign_()


def fixed_point_residual(*, point: Tensor, stepped: Tensor, step: float) -> Tensor:
    return (point - stepped).div_(step)


def trial_input(
    *, anchor: Tensor, gradient: Tensor, correction: Tensor, step: float, fraction: float
) -> Tensor:
    """x − step·∇f + fraction·δ."""
    point = anchor.add(gradient, alpha=-step)
    return point.add_(correction, alpha=fraction) if fraction else point


def trial_sums(
    *,
    trial: Tensor,
    anchor: Tensor,
    gradient: Tensor,
    residual: Tensor,
    correction: Tensor,
    step: float,
    fraction: float,
) -> list[Tensor]:
    """⟨∇f, s⟩, and step times what the prox's subgradient shows ⟨∇f, s⟩ + g to fall at least.

    With a correction, that fall is counted from the AdaPG point, and else from the anchor.
    """
    s = trial - anchor
    slope = dot(gradient, s)
    if not fraction:
        return [slope, dot(s, s)]
    beyond_adapg_point = s.add(residual, alpha=step)
    return [slope, dot(beyond_adapg_point, s.sub_(correction, alpha=fraction))]


def record_pair_(
    *,
    history: Tensor,
    s_row: int,
    y_row: int,
    point: Tensor,
    anchor: Tensor,
    residual: Tensor,
    anchor_residual: Tensor,
    free: Mask,
) -> tuple[Tensor, Tensor]:
    """Write s and y. Returns y times each row followed by ‖s‖², and the residual times each row."""
    s = history[s_row].copy_(point).sub_(anchor).mul_(free)
    y = history[y_row].copy_(residual).sub_(anchor_residual).mul_(free)
    rows = history.reshape(len(history), point.numel())
    with_y = torch.cat([rows @ y.flatten().conj(), dot(s, s)[None]])
    return with_y, rows @ (residual * free).flatten().conj()


def write_correction_(
    *,
    correction: Tensor,
    history: Tensor,
    row_weights: list[float],
    residual: Tensor,
    residual_weight: float,
    free: Mask,
) -> None:
    """δ = −(residual_weight·r + Σ weightᵢ·rowᵢ), on the free entries."""
    rows = history.reshape(len(history), residual.numel())
    move = (rows.new_tensor(row_weights) @ rows).view(residual.shape)
    correction.copy_(move.add_(residual, alpha=residual_weight).mul_(free).neg_())
