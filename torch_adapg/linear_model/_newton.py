"""Damped proximal Newton steps on a working set, for the L1 and elastic-net penalties."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ._block import EPS, Block
from ._losses import Loss
from ._penalties import Elastic
from ._quadratic import minimize_model

FIRST_DAMPING = 1e-2
LEAST_DAMPING = {torch.float32: 1e-7, torch.float64: 1e-14}
SETTLED = 1e-2  # after a relative gain under this, a secant update keeps the Hessian fit for use


class Newton:
    """Works on the flattened θ of a block. Keeps the damping, and the Hessian while it serves."""

    def __init__(self, loss: Loss) -> None:
        self.loss, self.damping, self.slow_steps = loss, FIRST_DAMPING, 0
        self.largest = 0.0  # of the objective
        self.forget()

    def forget(self) -> None:
        """The block has changed."""
        self.hessian, self.entries = np.empty((0, 0)), np.empty(0, dtype=int)
        self.uses = 0
        self.last: tuple[np.ndarray, np.ndarray] | None = None

    def prepare(self, block: Block, penalty: Elastic, theta: Tensor, slopes: Tensor) -> int:
        """Take in the point, and choose the entries to move. Returns how many."""
        self.block, self.theta = block, theta
        inverse_scales = np.append(1 / _host(block.scales), 0.0).repeat(theta.shape[1])
        self.l1, self.l2 = penalty.l1 * inverse_scales, penalty.l2 * inverse_scales**2
        self.x, self.gradient = _host(theta), _host(block.correlate(slopes * self.loss.weights))
        self.needed = (self.x != 0) | (np.abs(self.gradient) > self.l1)
        return int(self.needed.sum())

    def step(self, scores: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
        """The new θ and scores."""
        loss, x, l1, l2 = self.loss, self.x, self.l1, self.l2
        # Single precision is enough for a direction, until progress says otherwise.
        wide = self.slow_steps > 3 or self.block.samples * len(x) ** 2 < 2e6
        dtype = torch.float64 if wide else torch.float32
        self._update_hessian(curvature, dtype)

        def objective(scores: Tensor, x: np.ndarray) -> float:
            return loss.value(scores).item() + l1 @ np.abs(x) + l2 @ x**2 / 2

        before = objective(scores, x)
        self.largest = max(self.largest, before)
        rounding = 8 * EPS * (before * self.largest) ** 0.5
        move, promise = self._direction(LEAST_DAMPING[dtype])
        theta_move = torch.from_numpy(move).view(self.theta.shape).to(scores.device)
        shift, length = self.block.times(theta_move), 1.0
        for _ in range(40):
            moved = scores.add(shift, alpha=length)
            after = objective(moved, x + length * move)
            if after - before <= 1e-4 * length * promise + rounding:
                break
            length /= 3

        self.slow_steps += not wide and self.damping < 200 * LEAST_DAMPING[dtype]
        self.damping = self.damping / 10 if length == 1 else min(self.damping * 10, 1e3)
        self.uses += 1
        settled = length == 1 and before - after < SETTLED * before and self.uses < 3
        self.last = x, self.gradient
        if not (loss.quadratic or settled) or (self.slow_steps > 3 and not wide):
            self.forget()
        return self.theta.add(theta_move, alpha=length), moved

    def _update_hessian(self, curvature: Tensor, dtype: torch.dtype) -> None:
        entries = self.entries
        if self.last is None or self.needed[entries].sum() < self.needed.sum():
            # Entries that are close to entering come along, so that the Hessian lasts.
            near = self.needed | (np.abs(self.gradient) >= 0.8 * self.l1) | self.loss.quadratic
            self.entries = near.nonzero()[0]
            chosen = torch.from_numpy(self.entries).to(curvature.device)
            self.hessian = self.loss.hessian(self.block, curvature, chosen, dtype).cpu().numpy()
        elif not self.loss.quadratic:
            s, y = (self.x - self.last[0])[entries], (self.gradient - self.last[1])[entries]
            image = self.hessian @ s
            if min(s @ y, s @ image) > 0.1 * max(s @ y, s @ image) > 0:
                self.hessian += np.outer(y, y / (s @ y)) - np.outer(image, image / (s @ image))

    def _direction(self, least_damping: float) -> tuple[np.ndarray, float]:
        """A move that lowers the damped model, and what it gains to first order."""
        x, l1, l2, gradient = (a[self.entries] for a in (self.x, self.l1, self.l2, self.gradient))
        gradient += l2 * x
        diagonal = self.hessian.diagonal()
        diagonal = np.maximum(diagonal, 1e-12 * diagonal.max() + 1e-300)
        self.damping = max(self.damping, least_damping)
        full_move = np.zeros_like(self.x)
        for _ in range(20):
            ridge = l2 + self.damping * diagonal
            if (target := minimize_model(self.hessian, ridge, gradient, x, l1)) is not None:
                full_move[self.entries] = move = target - x
                return full_move, gradient @ move + l1 @ (np.abs(target) - np.abs(x))
            self.damping *= 10  # rounding has left the Hessian indefinite
        return full_move, 0.0


def _host(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy().ravel()
