"""Notices iterates that grow while the residual has stopped falling."""

from __future__ import annotations

import math

PROGRESS = 0.99  # a residual under this share of the best one counts as a fall
EXPLOSION = 1e4  # growth of ‖x‖ since the last fall
HUGE = 1e12  # an explosion counts from here, which no solution of a sane problem reaches
CREEP = 3.0  # growth that counts once the steps have run out
CREEP_STEPS = 200


class RunawayWatch:
    def __init__(self) -> None:
        self.best_residual, self.steps = math.inf, 0
        self.norm_at_best = self.norm = 0.0

    def observe(self, residual: float, norm: float, resolution: float) -> None:
        """A residual under `resolution` is lost in the rounding of x, and so it is no fall."""
        residual = max(residual, resolution)
        self.steps, self.norm = self.steps + 1, norm
        if residual < PROGRESS * self.best_residual or not self.norm_at_best:
            self.best_residual, self.steps, self.norm_at_best = residual, 0, norm

    @property
    def explodes(self) -> bool:
        return self.norm > max(EXPLOSION * self.norm_at_best, HUGE)

    @property
    def creeps(self) -> bool:
        return self.steps >= CREEP_STEPS and self.norm > CREEP * self.norm_at_best
