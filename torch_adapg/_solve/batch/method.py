"""Accelerated AdaPG steps for many problems at once. A step reads nothing from the device.

It has the safeguards of `_methods/accelerated`, with a mask in the place of each branch. A step
evaluates one trial for each problem. One whose trial fails tries a shorter one in the next step,
while the others go on.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._methods.accelerated.lbfgs import MEMORY
from ..._methods.accelerated.method import (
    MAX_FAILED_TRIALS,
    MOST_SHRINK,
    SHRINK,
    SHRINK_RANGE,
    SUFFICIENT_DECREASE,
)
from ..._optim.options import DEFAULT_Q, DEFAULT_R
from ..._rule import next_step_size
from ..objective import Objective, Point
from ..vectors import dot, ratio
from .lbfgs import CurvaturePairs

PAIR = DEFAULT_Q, DEFAULT_R
# More pairs and shortenings pay only if columns are correlated, so they wait for a failed check.
FIRST_MEMORY = 3
SHORTENINGS = 6


class Base(NamedTuple):
    """A point, with the proximal gradient step from it."""

    x: Tensor
    loss: Tensor
    gradient: Tensor
    residual: Tensor  # That step over its step size, with the sign of the gradient.
    is_free: Tensor  # The prox pins the other entries, at zero or at a bound.

    @property
    def point(self) -> Point:
        return Point(self.x, self.loss, self.gradient)


class BatchMethod:
    """Steps all problems at once. Each number is a column, with a row for each problem.

    Attributes:
        is_running: The other problems stay where they are.
        trials: How many more accelerated trials may fail before the AdaPG step is taken.
        shortenings: How often a trial that cannot descend is shortened before f is evaluated.
    """

    def __init__(self, objective: Objective, start: Point, metric: Tensor) -> None:
        self.objective = objective
        self.is_running = start.is_finite
        self.metric = metric
        self.step_size = torch.ones_like(start.loss)
        self.last_step_size = self.step_size
        self.base = self._base(start._replace(gradient=start.gradient.where(self.is_running, 0.0)))
        self.pairs = CurvaturePairs(FIRST_MEMORY)
        self.direction = torch.zeros_like(start.x)
        self.trials = torch.zeros_like(start.loss)
        self.shortenings = 0

    @property
    def steps(self) -> Tensor:
        return self.step_size * self.metric

    def step(self) -> None:
        base = self.base
        is_accelerated = self.trials > 0
        x, predicted = self._trial(is_accelerated)
        for _ in range(self.shortenings):
            self.direction = self.direction.where(predicted < 0, SHRINK * self.direction)
            x, predicted = self._trial(is_accelerated)
        trial = self._base(self.objective.try_point(x))
        excess = self.objective.excess(base.point, trial.point)
        is_accepted = (predicted < 0) & (excess <= -(1 - SUFFICIENT_DECREASE) * predicted)

        move = x - base.x
        change = trial.gradient - base.gradient
        self._adapt(move, change, is_accepted, has_failed=~(is_accepted | is_accelerated))
        # Where an entry is free at both ends, the residual has the curvature of g too.
        change = (trial.residual - base.residual).where(trial.is_free & base.is_free, change)
        self.pairs.record(move.where(is_accepted, 0.0), change.where(is_accepted, 0.0))
        self.base = Base(*(new.where(is_accepted, old) for new, old in zip(trial, base)))

        to_least_point = (-predicted / excess / 2).nan_to_num(SHRINK).clamp(*SHRINK_RANGE)
        shorter = to_least_point.where(predicted < 0, SHRINK) * self.direction
        self.direction = self._quasi_newton_direction().where(is_accepted, shorter)
        self.trials = (self.trials - 1).masked_fill(is_accepted, MAX_FAILED_TRIALS)

    def redirect(self, metric: Tensor, direction: Tensor) -> None:
        """After a check, go on in another metric, and try this direction first."""
        self.metric = metric
        self.step_size = torch.ones_like(self.step_size)
        self.last_step_size = self.step_size
        self.base = self._base(self.base.point)
        self.direction = direction
        self.trials = torch.full_like(self.trials, MAX_FAILED_TRIALS)
        self.shortenings = SHORTENINGS
        self.pairs.keep(MEMORY)

    def _trial(self, is_accelerated: Tensor) -> tuple[Tensor, Tensor]:
        """A point, and a bound on ⟨∇f, s⟩ + g(x + s) − g(x) for the move s to it."""
        base = self.base
        steps = self.steps
        g = self.objective.g
        correction = (self.direction + steps * base.residual).where(is_accelerated, 0.0)
        forward = _finite(base.x - steps * base.gradient + correction)
        x = g.prox(forward, steps).where(self.is_running, base.x)
        # A prox gives a subgradient at its result, so a convex g needs no value.
        predicted = dot(base.gradient + (forward - x) / steps, x - base.x)
        if g.convex:
            return x, predicted
        by_values = dot(base.gradient, x - base.x) + g.value(x) - g.value(base.x)
        without_values = (predicted / 2).masked_fill(is_accelerated, 0)
        return x, by_values.where(by_values.isfinite(), without_values)

    def _quasi_newton_direction(self) -> Tensor:
        steps = self.steps
        residual = self.base.residual
        is_free = self.base.is_free
        scaled = self.pairs.inverse_hessian_times(residual, steps * is_free)
        return -scaled.where(is_free, steps * residual)

    def _adapt(self, move: Tensor, change: Tensor, is_accepted: Tensor, has_failed: Tensor) -> None:
        """The paper's rule after a step, and a cut after an AdaPG step that has failed."""
        size = self.step_size
        last_size = self.last_step_size
        squared_length = dot(move, move / self.metric)
        curvature = ratio(dot(move, change), squared_length)
        lipschitz = ratio(dot(change, change * self.metric), squared_length).sqrt()
        adapted = next_step_size(size, last_size, curvature, lipschitz, PAIR, PAIR)
        cut = (1 / lipschitz).clamp(size / MOST_SHRINK, size / 2)
        has_failed = has_failed & (squared_length > 0)
        self.step_size = adapted.where(is_accepted, cut.where(has_failed, size))
        self.last_step_size = size.where(is_accepted, cut.where(has_failed, last_size))

    def _base(self, point: Point) -> Base:
        steps = self.steps
        near, far = (
            self.objective.g.prox(_finite(point.x - each * point.gradient), each)
            for each in (steps, 2 * steps)
        )
        return Base(*point, (point.x - near) / steps, near != far)


def _finite(vector: Tensor) -> Tensor:
    """A decomposition inside a prox would raise for the whole batch."""
    return vector.nan_to_num(0.0, 0.0, 0.0)
