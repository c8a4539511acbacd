"""Damped proximal Newton steps on a working set, for the L1 and elastic-net penalties."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._block import EPS, Block
from ._losses import Loss
from ._penalties import Elastic

EXCHANGES = 4  # rounds in which entries may both enter and leave the support
LEAST_DAMPING = {torch.float32: 1e-7, torch.float64: 1e-14}


class Newton:
    """Keeps the damping, and the Hessian for as long as it serves."""

    def __init__(self, loss: Loss) -> None:
        self.loss, self.damping = loss, 1e-2
        self.hessian: Tensor | None = None
        self.slow_steps = 0

    def forget(self) -> None:
        """The block has changed."""
        self.hessian = None

    def step(
        self,
        block: Block,
        penalty: Elastic,
        theta: Tensor,
        scores: Tensor,
        slopes: Tensor,
        curvature: Tensor,
        entries: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """New θ and scores, having moved these entries of the flattened θ."""
        loss, outputs = self.loss, theta.shape[1]
        # Single precision is enough for a direction, until progress says otherwise.
        wide = self.slow_steps > 3 or block.samples * len(entries) ** 2 < 2e6
        dtype = torch.float64 if wide else torch.float32
        if self.hessian is None or outputs > 1:
            self.hessian = loss.hessian(block, curvature, entries, dtype)

        def on_entries(rows: Tensor) -> Tensor:
            return rows[:, 0] if outputs == 1 else rows.expand(theta.shape).flatten()[entries]

        inverse_scales = on_entries(pad(block.scales.reciprocal(), (0, 0, 0, 1)))
        l1, l2 = penalty.l1 * inverse_scales, penalty.l2 * inverse_scales.square()
        x = on_entries(theta)
        gradient = on_entries(block.correlate(slopes * loss.weights)).addcmul(l2, x)

        def objective(scores: Tensor, x: Tensor) -> float:
            size = x.abs()
            return (
                loss.mean(loss.terms(scores)) + size.dot(l1.addcmul(l2, size, value=0.5))
            ).item()

        before = objective(scores, x)
        move, promise = self._direction(gradient, x, l1, l2, LEAST_DAMPING[dtype], EPS * before)
        if outputs == 1:
            full_move = move[:, None]
        else:
            full_move = theta.new_zeros(theta.numel()).index_copy_(0, entries, move).view_as(theta)
        shift, length = block.times(full_move), 1.0
        for _ in range(40):
            moved = scores.add(shift, alpha=length)
            after = objective(moved, x.add(move, alpha=length))
            if after - before <= 1e-4 * length * promise + 8 * EPS * before:
                break
            length /= 3

        floored = self.damping <= LEAST_DAMPING[dtype] * 10
        self.slow_steps += floored and not wide
        self.damping = self.damping / 10 if length == 1 else min(self.damping * 10, 1e3)
        settled = length == 1 and before - after < 1e-4 * before and not self.slow_steps
        if not (loss.quadratic or settled) or (self.slow_steps == 4 and not wide):
            self.hessian = None
        return theta.add(full_move, alpha=length), moved

    def _direction(
        self, gradient: Tensor, x: Tensor, l1: Tensor, l2: Tensor, least: float, noise: float
    ) -> tuple[Tensor, float]:
        """A move that lowers the damped model, and what it gains to first order."""
        assert self.hessian is not None
        diagonal = self.hessian.diagonal()
        diagonal = diagonal.clamp(min=1e-12 * diagonal.amax().item() + 1e-300)
        self.damping = max(self.damping, least)
        for _ in range(30):
            model = self.hessian.clone()
            model.diagonal().add_(l2).add_(diagonal, alpha=self.damping)
            if (target := _minimize_model(model, gradient, x, l1)) is not None:
                move = target - x
                promise = (gradient.dot(move) + l1.dot(target.abs() - x.abs())).item()
                if promise + move.dot(model @ move).item() / 2 <= noise:
                    return move, promise
            self.damping *= 10  # in the end the model is diagonal: a proximal gradient step
        return torch.zeros_like(x), 0.0


def _minimize_model(hessian: Tensor, gradient: Tensor, x: Tensor, l1: Tensor) -> Tensor | None:
    """About argmin_y ⟨gradient, y − x⟩ + ½‖y − x‖²_H + Σ l1·|y|, by guessing and mending signs.

    The first guess is that of a short proximal gradient step. Returns `None` if H is not definite.
    """
    signs = torch.where(x == 0, gradient.sign().neg_().mul_(gradient.abs() > l1), x.sign())
    for attempt in range(len(x) + EXCHANGES + 1):
        free = signs.nonzero()[:, 0]
        rows = hessian.index_select(0, free)
        factor, failed = torch.linalg.cholesky_ex(rows.index_select(1, free))
        if failed:
            return None
        # Solving for the change, not for y itself, keeps a small step accurate.
        y = x * signs.abs()
        pull = gradient.addcmul(l1, signs).index_select(0, free).addmv_(rows, y - x)
        y.index_add_(0, free, torch.cholesky_solve(pull[:, None], factor)[:, 0], alpha=-1)
        mended = signs * (y * signs * l1 >= 0)
        if attempt < EXCHANGES:
            slope = gradient.addmv(hessian, y - x)
            mended = torch.where(signs == 0, slope.sign().neg_().mul_(slope.abs() > l1), mended)
        if torch.equal(mended, signs):
            return y
        signs = mended
    return None
