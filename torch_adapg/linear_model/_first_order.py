"""Accelerated AdaPG on a working set, with gradients written by hand. It suits any penalty."""

from __future__ import annotations

import warnings

import torch
from torch import Tensor

from .._adapg import AdaPG
from .._core.optimizers.monitor import Monitor
from .._errors import AdaPGWarning
from ..prox import Operator
from ._block import Block
from ._losses import Loss

STEPS_PER_ROUND = 200


class FirstOrder:
    """Lives as long as its block, so that the quasi-Newton history carries over between rounds."""

    def __init__(self, block: Block, loss: Loss, g: Operator, theta: Tensor) -> None:
        self.block, self.loss = block, loss
        self.theta = theta.clone().requires_grad_()
        self.optimizer = AdaPG(
            [self.theta],
            _SparesIntercept(g),
            initial_step=1.0,  # the columns are standardized
            accelerate=True,
            stochastic=False,
            process_group=False,
        )

    def improve(self, reduction: float) -> tuple[Tensor, Tensor, int]:
        """Step until the residual has fallen by this factor, if it can. Gives θ, scores, steps."""
        optimizer, monitor, goal, steps = self.optimizer, Monitor(self.optimizer), 0.0, 0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AdaPGWarning)  # the certificate has the last word
            while steps < STEPS_PER_ROUND:
                if not goal and monitor.readings.at_stored_point:
                    goal = reduction * optimizer.residual
                optimizer.step(self._closure)
                steps += 1
                done = optimizer.residual <= goal or monitor.at_rounding
                if monitor.readings.at_stored_point and done:
                    break
        theta = self.theta.detach().clone()
        return theta, self.block.times(theta), steps

    def _closure(self) -> Tensor:
        loss, scores = self.loss, self.block.times(self.theta.detach())
        self.theta.grad = self.block.correlate(loss.derivative(scores).mul_(loss.weights))
        return loss.value(scores)


class _SparesIntercept(Operator):
    def __init__(self, g: Operator) -> None:
        self.g, self.convex = g, g.convex

    def compute_value(self, x: Tensor) -> Tensor:
        return self.g(x[:-1])

    def compute_prox(self, x: Tensor, step: float) -> Tensor:
        return torch.cat([self.g.compute_prox(x[:-1], step), x[-1:]])
