"""The stopping test of a primal-dual run, whose objective and residual do not fall steadily."""

import math
from typing import Any

from .._termination.optimality_check import Divergence
from .._termination.stopping import Tolerance, Verdict
from .monitor import Monitor

TOLERANCE = 1e-6  # On images the error falls only as a power of the steps, so 1e-8 would take ages.
PAUSE = 20  # The next check waits at least so many steps.
PAUSE_SHARE = 0.1


class PrimalDualMonitor(Monitor):
    """It checks at ever longer intervals, and reports divergence only with a certificate."""

    def tolerance(self, tol: float | None) -> Tolerance:
        tolerance = super().tolerance(tol)
        usual = max(tolerance.usual, TOLERANCE)
        return Tolerance(usual if tol is None else tol, usual, tolerance.eps)

    def after_step(self, objective: float, tolerance: Tolerance, *, last: bool) -> Verdict:
        method: Any = self.run().method
        stopping, steps = self.run().stopping, self.status.iteration
        stopping.iteration, stopping.objective = steps, objective
        stopping.peak_norm = max(stopping.peak_norm, self.status.point_norm)
        # The test then sees a run that has been at rest for so long as stuck.
        stopping.steps, stopping.quiet_steps = steps, min(method.resting_steps, steps)
        is_due = steps >= max(stopping.next_check, PAUSE)
        if not (is_due or last) or steps < PAUSE:
            return "running"
        if (optimality := self._check(objective, tolerance)).passed:
            return "converged"
        if is_due:  # A last check leaves no trace, so that a resumed run takes the same steps.
            stopping.next_check = steps + max(PAUSE, math.ceil(PAUSE_SHARE * steps))
        return "stalled" if stopping.stuck or optimality.wrong_gradient else "running"

    def divergence(self, objective: float, eps: float, *, ending: bool) -> Divergence | None:
        return self.optimality.certificate if self.optimality else None
