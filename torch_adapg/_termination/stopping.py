"""The stopping test: when to check a run for optimality, and what to make of the result."""

import math
from dataclasses import dataclass
from typing import Literal

from .._problem import Status
from .._rounding import SUM_ERROR
from .optimality import ZERO_OBJECTIVE, Optimality, Thresholds, Tolerance
from .progress import StepProgress

PATIENCE = 30  # A run counts as stuck after at least so many steps without progress.
PATIENCE_SHARE = 0.25  # A slow run has long plateaus, so it gets this share of its steps.
PAUSE = 5  # After a failed check, the next waits at least so many steps.
PAUSE_SHARE = 0.1
PROGRESS = 0.9  # A residual or gap under this share of the best one counts as a fall.
CONFIRMATIONS = 3  # In a valley that was once too flat, a check can pass by luck.

Verdict = Literal["converged", "stalled", "running"]


@dataclass
class StoppingTest:
    """Tracks a run's progress. Holds no verdict: each comes from a fresh optimality check."""

    iteration: int = 0  # With `objective`, it tells whether the run is still the same one.
    objective: float = math.nan
    steps: int = 0
    quiet_steps: int = 0  # Since the last progress.
    next_check: int = 0
    confirmations_left: int = 0  # Checks in a row that must pass before the one that counts.
    checked_objective: float = math.nan  # The objective at the last check.
    last_gap: float = math.inf  # The last check of a stuck run found this.
    # The values at the last progress.
    best_objective: float = math.inf
    best_residual: float = math.inf
    longest_step: float = 0.0
    norm: float = 0.0
    peak_norm: float = 0.0

    def observe(self, status: Status, objective: float, eps: float) -> None:
        self.iteration = status.iteration
        self.objective = objective
        self.peak_norm = max(self.peak_norm, status.point_norm)
        if status.resting_steps is not None:  # Its objective and its residual go up and down.
            self.steps = status.iteration
            self.quiet_steps = min(status.resting_steps, self.steps)
            return
        self.steps = self.steps + 1
        self.quiet_steps = self.quiet_steps + 1
        if objective + SUM_ERROR * eps * abs(objective) < self.best_objective:
            self.best_objective = objective
            self.quiet_steps = 0
        if status.residual < PROGRESS * self.best_residual:
            self.best_residual = status.residual
            self.quiet_steps = 0
        if status.step_size > 2 * self.longest_step:  # Still rising from a short start.
            self.longest_step = status.step_size
            self.quiet_steps = 0
        if abs(status.point_norm - self.norm) > eps**0.5 * self.norm:
            self.norm = status.point_norm
            self.quiet_steps = 0

    def is_up_to_date(self, status: Status, objective: float) -> bool:
        same = objective == self.objective or (math.isnan(objective) and math.isnan(self.objective))
        return same and status.iteration == self.iteration

    @property
    def stuck(self) -> bool:
        return self.quiet_steps >= max(PATIENCE, PATIENCE_SHARE * (self.steps - self.quiet_steps))

    def is_due(self, progress: StepProgress, size: float, tol: float) -> bool:
        """Whether the run looks done, for an objective of this size."""
        scale = max(size, ZERO_OBJECTIVE**2 * progress.energy)
        slow = progress.relative_move <= tol and progress.decrease <= tol * tol * scale
        return self.is_ready(slow or progress.at_rounding)

    def is_ready(self, looks_done: bool) -> bool:
        return self.stuck or (looks_done and self.steps >= self.next_check)

    def thresholds(self, tolerance: Tolerance) -> Thresholds:
        return tolerance.thresholds(is_stuck=self.stuck, peak_norm=self.peak_norm)

    def conclude(self, optimality: Optimality, tol: float, pause: int) -> Verdict:
        """A stuck run gets one more chance, and another for as long as the gap falls."""
        has_fallen = self.checked_objective - self.objective > tol * abs(self.objective)
        self.checked_objective = self.objective
        if optimality.passed and not self.confirmations_left:
            return "converged"
        if optimality.passed:  # A pass counts only if the steps in between found nothing either.
            self.confirmations_left = CONFIRMATIONS if has_fallen else self.confirmations_left - 1
            self.next_check = self.steps + PAUSE
            return "running"
        if optimality.fault == "flat" or self.confirmations_left:
            self.confirmations_left = CONFIRMATIONS
        if optimality.fault in ("wrong gradient", "no minimum"):
            return "stalled"
        self.next_check = self.steps + max(pause, math.ceil(PAUSE_SHARE * self.steps))
        if self.stuck:
            if self.last_gap < math.inf and not optimality.gap < PROGRESS * self.last_gap:
                # If it goes on, it starts anew.
                self.last_gap = math.inf
                self.quiet_steps = 0
                return "stalled"
            self.last_gap = min(optimality.gap, 1e300)
            self.quiet_steps = 0
        return "running"
