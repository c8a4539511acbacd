"""The stopping test of one optimizer and one closure, which says when to check its point."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch

from .._diagnostics.changing_closure import KINKS
from .._diagnostics.clipping import CLIPPING
from .._problem import Status
from .._run import FixedRun
from .._termination.divergence import DivergenceCheck
from .._termination.optimality import Divergence, Fault, Optimality, Thresholds, Tolerance
from .._termination.stopping import PAUSE, StoppingTest, Verdict

# A method that does not descend gives no sign of being done, so it is checked on a schedule.
SCHEDULED_PAUSE = 20


@dataclass
class Monitor:
    """Decides when to check a run's point. `ProximalOptimizer` supplies the functions."""

    run: Callable[[], FixedRun]
    step: Callable[[], None]
    reset: Callable[[], None]
    dtypes: Callable[[], set[torch.dtype]]
    objective: Callable[[bool], float]
    check_optimality: Callable[[float, Thresholds], Optimality]
    diagnose: Callable[[], Fault | None]
    has_changed: Callable[[], bool]
    entry_steps: Callable[[], list[Any]]
    least_default_tol: float = 0.0
    # For a run on the dual: whether a slow growth of y will go on.
    looks_infeasible: Callable[[], bool] | None = None
    growth: DivergenceCheck = field(default_factory=DivergenceCheck)
    optimality: Optimality | None = None  # The result of the last check.

    def __post_init__(self) -> None:
        self._evaluations_before = self.run().evaluations

    @property
    def status(self) -> Status:
        return self.run().method.status

    @property
    def evaluations(self) -> int:
        """The evaluations of f since this monitor was made."""
        return self.run().evaluations - self._evaluations_before

    @property
    def has_metric(self) -> bool:
        return self.run().method.has_metric

    @property
    def relative_move(self) -> float:
        """The last move over the size of x. Infinite on mini-batches, which have no such test."""
        run = self.run()
        return math.inf if run.method.stochastic else run.progress.relative_move

    def tolerance(self, tol: float | None) -> Tolerance:
        """The tolerance for the narrowest dtype among the tensors that move."""
        return Tolerance.of(tol, self.dtypes(), self.least_default_tol)

    def resume(self) -> None:
        """Keep the stopping test's history only if the run and its objective are the same."""
        run = self.run()
        under_way = self.status.iteration and not run.method.stochastic
        if under_way and self.has_changed():
            evaluations = run.evaluations
            self.reset()
            self.run().evaluations = evaluations
        elif under_way and not run.stopping.is_up_to_date(self.status, self.objective(False)):
            run.stopping = StoppingTest()
        # The optimality check says more surely what those warnings guess.
        self.run().silence(KINKS, CLIPPING)

    def after_step(self, objective: float, tolerance: Tolerance, *, last: bool) -> Verdict:
        """Checks optimality if the run looks done or stuck."""
        run = self.run()
        status = self.status
        if run.method.stochastic:
            return "running"
        run.stopping.observe(status, objective, tolerance.eps)
        if self._is_scheduled:
            is_due = run.stopping.steps >= max(run.stopping.next_check, SCHEDULED_PAUSE)
            is_near = run.stopping.steps >= SCHEDULED_PAUSE
        else:
            known = [abs(value) for value in (objective, status.loss) if math.isfinite(value)]
            is_due = run.stopping.is_due(run.progress, (*known, math.inf)[0], tolerance.tol)
            is_near = run.progress.relative_move <= tolerance.tol
        if is_due:
            return self.verdict(objective, tolerance)
        # The final check leaves no trace, so that a resumed run takes the same steps.
        if last and is_near and not run.stopping.confirmations_left:
            return "converged" if self._check(objective, tolerance).passed else "running"
        return "running"

    def divergence(self, objective: float, eps: float, *, ending: bool) -> Divergence | None:
        """Call this after each step. Slow growth counts only if the run is `ending` anyway."""
        if self._is_scheduled:  # Its iterates may grow for a while, so only a certificate counts.
            return self.optimality.certificate if self.optimality else None
        looks_infeasible = self.looks_infeasible
        growth = self.growth
        growth.observe(self.status, eps, math.nan if looks_infeasible else objective)
        is_slow = ending and growth.diverges_slowly
        if looks_infeasible:
            return "infeasible" if growth.diverges or (is_slow and looks_infeasible()) else None
        return "unbounded" if growth.diverges or is_slow else None

    def verdict(self, objective: float, tolerance: Tolerance) -> Verdict:
        run = self.run()
        optimality = self._check(objective, tolerance)
        pause = SCHEDULED_PAUSE if self._is_scheduled else PAUSE
        verdict = run.stopping.conclude(optimality, max(tolerance.tol, tolerance.usual), pause)
        if verdict != "converged":
            run.method.after_failed_check()
        return verdict

    @property
    def _is_scheduled(self) -> bool:
        return self.status.resting_steps is not None

    def _check(self, objective: float, tolerance: Tolerance) -> Optimality:
        thresholds = self.run().stopping.thresholds(tolerance)
        self.optimality = self.check_optimality(objective, thresholds)
        return self.optimality
