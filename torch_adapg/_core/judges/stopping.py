"""The stopping test: how near a run on a fixed objective is to done."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..problem.report import Readings, Report

SIZE_OF_ZERO = 1e-7  # relative to the largest iterate, for a solution that is zero
SHORT_MOVE = 1e-2  # relative to ‖x‖: what a longer move measured says little about where it ended
ROUNDINGS = 4.0  # the error of a gradient, in units of eps times its terms
MOST_GROWTH = 100.0  # iterates that ran off to infinity would make any residual look like rounding
SHORTEST_USEFUL_STEP = 0.1  # in units of 1/L: a shorter one would hide the distance to go


@dataclass
class StoppingTest:
    error: float = math.inf  # what `minimize` compares with `tol`
    first_residual: float = 0.0
    first_norm: float = 0.0
    norm: float = 0.0
    peak_norm: float = 0.0
    local_lipschitz: float = 0.0  # 0 while unknown

    def observe(self, report: Report, readings: Readings) -> None:
        if report.probed_lipschitz is not None:
            self.local_lipschitz = report.probed_lipschitz
        if (secant := report.secant) is None:
            return
        # A residual from where the move began is off by up to the change of the gradient.
        step, slack = report.secant_step_size, secant.d_norm
        if report.end is not None:
            step, slack = readings.step_size, 0.0
        residual, eps, norm = readings.residual, secant.eps, secant.point_norm
        self.norm, self.peak_norm = norm, max(self.peak_norm, norm)
        size = max(norm, SIZE_OF_ZERO * self.peak_norm)
        if secant.s_norm > SHORT_MOVE * size:
            self.local_lipschitz = 0.0
        elif secant.s_norm:
            self.local_lipschitz = max(secant.lipschitz, self.local_lipschitz / 2)
        self.error = math.inf
        if residual == math.inf or not secant.complete:
            return
        if not self.first_residual:
            self.first_residual, self.first_norm = residual, norm

        # A step that is too short to change x proves nothing.
        bound = max(residual, eps * norm / (2 * step), slack)
        progress = bound / self.first_residual if self.first_residual else math.inf
        rounding = ROUNDINGS * eps * (secant.gradient_norm + self.local_lipschitz * norm)
        bounded = progress <= eps**0.5 or self.peak_norm <= MOST_GROWTH * self.first_norm
        if (bound <= rounding and bounded) or (residual == 0 and secant.gradient_norm == 0):
            self.error = 0.0
        elif self.local_lipschitz:
            useful_step = max(step, SHORTEST_USEFUL_STEP / self.local_lipschitz)
            self.error = max(progress, bound * useful_step / size)
