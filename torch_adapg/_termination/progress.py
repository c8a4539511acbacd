"""How far a run on a fixed objective still moves. That may suggest a stop, but proves nothing."""

import math
from dataclasses import dataclass

from .._problem import Report, Status
from .._problem.secant import SHORT_MOVE
from .._rounding import SUM_ERROR

SIZE_OF_ZERO = 1e-7  # For a solution that is zero, this share of the largest iterate stands in.
SHORTEST_USEFUL_STEP = 0.1  # A step shorter than this over L would hide the distance to go.


@dataclass
class StepProgress:
    """Lengths are in the method's metric."""

    relative_move: float = math.inf  # A proximal gradient step's length over ‖x‖.
    decrease: float = math.inf  # Such a step predicts this for the objective.
    energy: float = 0.0  # ‖x‖² over the step size, which has the scale of the objective.
    at_rounding: bool = False  # Whether the residual is as small as rounding x could make it.
    peak_norm: float = 0.0
    local_lipschitz: float = 0.0  # 0 while unknown.

    def observe(self, report: Report, status: Status) -> None:
        self.relative_move = math.inf
        self.decrease = math.inf
        self.at_rounding = False
        if report.probed_lipschitz is not None:
            self.local_lipschitz = report.probed_lipschitz
        secant = report.secant
        if secant is None:
            return
        # A residual from where the move began is off by up to the change of the gradient.
        step = report.secant_step_size
        residual = status.residual
        slack = secant.d_norm
        if report.end is not None:
            step = status.step_size
            residual = report.scaled_residual
            slack = 0.0
        eps = secant.eps
        norm = secant.point_norm
        self.peak_norm = max(self.peak_norm, norm)
        size = max(norm, SIZE_OF_ZERO * self.peak_norm)
        if secant.s_norm > SHORT_MOVE * size:
            self.local_lipschitz = 0.0
        elif secant.s_norm:
            self.local_lipschitz = max(secant.lipschitz, self.local_lipschitz / 2)
        if residual == math.inf or not secant.complete:
            return

        # A step that is too short to change x proves nothing.
        bound = max(residual, eps * norm / (2 * step), slack)
        rounding = SUM_ERROR * eps * (secant.gradient_norm + self.local_lipschitz * norm)
        self.at_rounding = bound <= rounding or residual == secant.gradient_norm == 0
        if self.local_lipschitz and size:
            useful_step = max(step, SHORTEST_USEFUL_STEP / self.local_lipschitz)
            self.relative_move = bound * useful_step / size
            self.decrease = bound * bound * useful_step
            self.energy = size * size / useful_step
