"""Accelerated AdaPG on a block, with gradients written by hand. Each step reads from the device."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._errors import muted
from ..._optim.adapg import AdaPG
from ..._optim.base import monitor_of
from ..._optim.goals import ToOptimum, ToReduction
from ..._termination.driver import drive
from ...prox import Operator
from .._data import Block, read, upload
from .._losses import Loss
from .flat_directions import decreases_along_flat_directions

STEPS_PER_ROUND = 200
REDUCTION = 0.1  # A round reduces the residual to this share.


class QuasiNewton:
    """Minimizes loss + alpha·g. Its quasi-Newton history carries over between rounds."""

    def __init__(
        self, block: Block, loss: Loss, g: Operator, alpha: float, start: list[np.ndarray]
    ) -> None:
        self.block = block
        self.loss = loss
        self.operator = _Rescaled(g, alpha, block.scales)
        rows, intercept = (upload(each, block.scales.device) for each in start)
        theta = torch.cat([rows * block.scales, intercept + block.means.T @ rows])
        self.theta = theta.requires_grad_()
        self.optimizer = AdaPG(
            [self.theta],
            self.operator,
            initial_step=1.0,  # The columns are standardized.
            accelerate=True,
            stochastic=False,
            process_group=loss.ranks,  # All ranks must take the same branches.
        )

    def improve(self) -> None:
        goal = ToReduction(monitor_of(self.optimizer, self._closure), REDUCTION)
        with muted():  # The certificate decides.
            drive(goal, STEPS_PER_ROUND)

    def finish(self, tol: float) -> str:
        """A round under the stopping test of `minimize`. Returns why it ended."""
        with muted():
            goal = ToOptimum(monitor_of(self.optimizer, self._closure), tol)
            reason = drive(goal, STEPS_PER_ROUND).reason
        point = self.block, self.loss, self.operator, self.theta.detach(), self.scores()
        is_false = reason == "converged" and decreases_along_flat_directions(*point, tol)
        return "stalled" if is_false else reason

    def residual(self) -> float:
        """The fixed-point residual of a proximal gradient step."""
        self._closure()
        assert self.theta.grad is not None
        theta = self.theta.detach()
        step = min(self.optimizer.step_size, 1.0)
        residual = (theta - self.operator.prox(theta - step * self.theta.grad, step)) / step
        # A column that is tiny beside the others must not hide its gradient.
        residual[:-1] /= self.block.relative_scales
        return residual.norm().item()

    def solution(self) -> list[np.ndarray]:
        """The coefficients of the block's features, and the intercept."""
        theta = self.theta.detach()
        block = self.block
        g = self.operator.g
        rows = theta[:-1] / block.scales
        if g.elementwise:  # Scaling back may have left a constraint by a rounding.
            rows = _apply(g, rows, 1e-200)
        return read(rows, theta[-1] - (block.means.T @ rows)[0])

    def scores(self) -> Tensor:
        scores = self.block.times(self.theta.detach())
        return scores if self.loss.offsets is None else scores.add_(self.loss.offsets)

    def _closure(self) -> Tensor:
        loss = self.loss
        scores = self.scores()
        self.theta.grad = self.block.correlate(loss.derivative(scores).mul_(loss.weights))
        return loss.value(scores)


class _Rescaled(Operator):
    """alpha·g(θ / scales), but for the intercept. The scales differ only if g is elementwise."""

    def __init__(self, g: Operator, alpha: float, scales: Tensor) -> None:
        self.g = g
        self.alpha = alpha
        self.scales = scales
        self.convex = g.convex
        self.metric = scales.square() if g.elementwise else scales[0].item() ** 2

    def compute_value(self, x: Tensor) -> Tensor:
        rows = (x[:-1] / self.scales).T
        rows = rows[0] if len(rows) == 1 else rows
        return self.alpha * self.g(self.g.prox(rows, 1e-200))

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        rows = _apply(self.g, x[:-1] / self.scales, step * self.alpha / self.metric)
        return torch.cat([rows * self.scales, x[-1:]])


def _apply(g: Operator, coefficients: Tensor, step: Any) -> Tensor:
    step = step[:, 0] if isinstance(step, Tensor) else step
    if coefficients.shape[1] == 1:
        return g.prox(coefficients[:, 0], step)[:, None]
    return g.prox(coefficients.T, step).T
