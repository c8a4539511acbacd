"""Notices iterates that grow while the residual has stopped falling."""

import math

from .._problem import Status

PROGRESS = 0.99  # A residual under this share of the best one counts as a fall.
HUGE = 1e12  # Growth counts at once from this norm, which no solution of a sane problem reaches.
SLOW_GROWTH = 3.0  # Growth by this factor counts once the steps have run out.
SLOW_STEPS = 200


class DivergenceCheck:
    def __init__(self) -> None:
        self.best_residual = math.inf
        self.steps = 0
        self.norm = 0.0
        self.norm_at_best = 0.0
        self.objective_at_best = math.nan
        self.bounded = False

    def observe(self, status: Status, eps: float, objective: float = math.nan) -> None:
        """A residual that is lost in the rounding of x is no fall."""
        norm = status.point_norm
        residual = max(status.residual, eps * norm / (status.step_size or math.inf))
        self.steps = self.steps + 1
        self.norm = norm
        if residual < PROGRESS * self.best_residual or not self.norm_at_best:
            self.best_residual = residual
            self.steps = 0
            self.norm_at_best = norm
            self.objective_at_best = objective
        # Along a valley with a floor, x grows too, but the objective hardly falls.
        self.bounded = objective > self.objective_at_best - abs(self.objective_at_best)

    @property
    def diverges(self) -> bool:
        return self.norm > max(self.norm_at_best, HUGE) and not self.bounded

    @property
    def diverges_slowly(self) -> bool:
        grown = self.steps >= SLOW_STEPS and self.norm > SLOW_GROWTH * self.norm_at_best
        return grown and not self.bounded
