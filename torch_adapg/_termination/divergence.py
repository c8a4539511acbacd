"""Notices iterates that grow while the residual has stopped falling."""

from __future__ import annotations

import math

from .._problem.report import Readings

PROGRESS = 0.99  # a residual under this share of the best one counts as a fall
EXPLOSION = 1e4  # growth of ‖x‖ since the last fall
HUGE = 1e12  # an explosion counts from here, which no solution of a sane problem reaches
CREEP = 3.0  # growth that counts once the steps have run out
CREEP_STEPS = 200


class RunawayWatch:
    def __init__(self) -> None:
        self.best_residual, self.steps = math.inf, 0
        self.norm_at_best = self.norm = 0.0
        self.objective_at_best, self.bounded = math.nan, False

    def observe(self, readings: Readings, eps: float, objective: float = math.nan) -> None:
        """A residual that is lost in the rounding of x is no fall."""
        norm = readings.point_norm
        residual = max(readings.residual, eps * norm / (readings.step_size or math.inf))
        self.steps, self.norm = self.steps + 1, norm
        if residual < PROGRESS * self.best_residual or not self.norm_at_best:
            self.best_residual, self.steps, self.norm_at_best = residual, 0, norm
            self.objective_at_best = objective
        # Along a valley with a floor, x grows too, but the objective hardly falls.
        self.bounded = objective > self.objective_at_best - abs(self.objective_at_best)

    @property
    def explodes(self) -> bool:
        return self.norm > max(EXPLOSION * self.norm_at_best, HUGE)

    @property
    def creeps(self) -> bool:
        grown = self.steps >= CREEP_STEPS and self.norm > CREEP * self.norm_at_best
        return grown and not self.bounded
