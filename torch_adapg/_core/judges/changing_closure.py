"""The test for a closure that changes between steps, as with mini-batches or dropout."""

from __future__ import annotations

from dataclasses import dataclass

from ..problem.measure import measure
from ..problem.report import Report
from ..problem.variables import Problem

KINKS = "kinks"  # the topic of the warning that a fixed closure does not look smooth
CHANGE_WEIGHT = 0.25  # of the newest ‖d‖ in its running average
GRADIENT_ROUNDINGS = 1e3  # a change of ∇f under this many roundings of its peak is no evidence
POINT_ROUNDINGS = 100.0  # nor is one that this many roundings of x would explain
BRAKING = 0.5  # the γL above which the rule holds the step size back
FADED = 0.1  # an average ‖d‖ under this share of its peak shows that short steps did help
QUIET_STEPS = 10  # a watch ends when its quiet steps outnumber its strikes by this many
STRIKES = 15  # so many noisy steps are more than a smooth objective gives in one descent of γ
COLLAPSE = 1e-3  # of the step size, since the watch began
REAL_CHANGE = 1e-3  # of ‖∇f‖. Sums in another order, as on a GPU, change it less.


@dataclass
class ClosureWatch:
    """Looks for gradients that keep changing however short the steps become.

    On a fixed smooth objective, shorter steps change the gradient less. With mini-batches they do
    not, so the rule brakes at every step. Each such step is a strike.
    """

    needs_check: bool = False
    peak_step_size: float = 0.0
    peak_gradient: float = 0.0
    average_change: float = 0.0  # of the gradient
    # Since the present watch began:
    first_step_size: float = 0.0
    steps: int = 0
    strikes: int = 0
    peak_change: float = 0.0

    def observe(self, report: Report) -> None:
        if (secant := report.secant) is None:
            return
        step, change = report.secant_step_size, secant.d_norm
        rounding = secant.eps * secant.point_norm
        self.peak_step_size = max(self.peak_step_size, step)
        self.peak_gradient = max(self.peak_gradient, secant.gradient_norm)
        self.average_change += CHANGE_WEIGHT * (change - self.average_change)

        recovered = step >= self.first_step_size and secant.s_norm > rounding
        faded = self.average_change < FADED * self.peak_change
        if recovered or faded or self.steps - self.strikes > self.strikes + QUIET_STEPS:
            self.first_step_size, self.steps, self.strikes, self.peak_change = step, 0, 0, 0.0

        beyond_rounding = change > GRADIENT_ROUNDINGS * secant.eps * self.peak_gradient and (
            secant.s_norm == 0 or change * self.peak_step_size > POINT_ROUNDINGS * rounding
        )
        self.steps += 1
        self.strikes += beyond_rounding and step * change > BRAKING * secant.s_norm
        self.peak_change = max(self.peak_change, self.average_change)
        collapsed = step < COLLAPSE * self.first_step_size or secant.s_norm <= rounding
        if self.strikes >= STRIKES and collapsed:
            self.needs_check, self.first_step_size, self.strikes = True, step, 0

    def closure_changed(self, problem: Problem, step_size: float) -> bool:
        """Whether the closure gives another gradient at the stored point than it did before."""
        stored = problem.recall()
        entry = stored.copy_points()
        try:
            stored.go_back()
            again = problem.probe()
            if not again.groups:
                return False
            secant = measure(problem, again)
        finally:
            stored.assign(entry)
        longest_step = max(self.peak_step_size, step_size)
        rounding = POINT_ROUNDINGS * secant.eps * secant.point_norm / longest_step
        # Near a solution the gradient vanishes, but the noise of its sums does not.
        size = max(secant.gradient_norm, self.peak_gradient)
        return secant.finite and secant.d_norm > REAL_CHANGE * size + rounding
