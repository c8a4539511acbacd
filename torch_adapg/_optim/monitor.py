"""The stopping test of one optimizer and one closure, as `minimize` and the estimators drive it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch

from .._diagnostics.changing_closure import KINKS
from .._diagnostics.clipping import CLIPPING
from .._problem import Status
from .._run import FixedRun
from .._termination.divergence import DivergenceCheck
from .._termination.optimality_check import Divergence, Optimality, Thresholds
from .._termination.stopping import StoppingTest, Tolerance, Verdict


@dataclass
class Monitor:
    """The optimizer gives it these functions. `ProximalOptimizer` says what each one does."""

    run: Callable[[], FixedRun]
    reset: Callable[[], None]
    dtypes: Callable[[], set[torch.dtype]]
    objective: Callable[[bool], float]
    check_optimality: Callable[[float, Thresholds], Optimality]
    has_changed: Callable[[], bool]
    # Only a run on the dual has this. It says whether a slow growth of y is there to stay.
    looks_infeasible: Callable[[], bool] | None = None
    growth: DivergenceCheck = field(default_factory=DivergenceCheck)
    optimality: Optimality | None = None  # This is the result of the last check.

    def __post_init__(self) -> None:
        self._evaluations_before = self.run().evaluations

    @property
    def status(self) -> Status:
        return self.run().method.status

    @property
    def evaluations(self) -> int:
        """How many there have been since this monitor was made."""
        return self.run().evaluations - self._evaluations_before

    @property
    def has_metric(self) -> bool:
        return self.run().method.has_metric

    @property
    def relative_move(self) -> float:
        """It is infinite on mini-batches, which have no stopping test."""
        run = self.run()
        return math.inf if run.method.stochastic else run.progress.relative_move

    def tolerance(self, tol: float | None) -> Tolerance:
        """The tolerance for the narrowest dtype among the tensors that move."""
        double = self.dtypes() <= {torch.float64, torch.complex128}
        usual, dtype = (1e-8, torch.float64) if double else (1e-5, torch.float32)
        return Tolerance(usual if tol is None else tol, usual, torch.finfo(dtype).eps)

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
        run, status = self.run(), self.status
        if run.method.stochastic:
            return "running"
        run.stopping.observe(status, objective, tolerance.eps)
        known = [abs(value) for value in (objective, status.loss) if math.isfinite(value)]
        if run.stopping.is_due(run.progress, known[0] if known else math.inf, tolerance.tol):
            return self.verdict(objective, tolerance)
        # This last check leaves no trace, so that a resumed run takes the same steps.
        if last and run.progress.relative_move <= tolerance.tol and not run.stopping.doubts:
            return "converged" if self._check(objective, tolerance).passed else "running"
        return "running"

    def divergence(self, objective: float, eps: float, *, ending: bool) -> Divergence | None:
        """Call this after each step. Slow growth counts only if the run is `ending` anyway."""
        looks_infeasible, growth = self.looks_infeasible, self.growth
        growth.observe(self.status, eps, math.nan if looks_infeasible else objective)
        is_slow = ending and growth.diverges_slowly
        if looks_infeasible:
            return "infeasible" if growth.diverges or (is_slow and looks_infeasible()) else None
        return "unbounded" if growth.diverges or is_slow else None

    def verdict(self, objective: float, tolerance: Tolerance) -> Verdict:
        run, optimality = self.run(), self._check(objective, tolerance)
        verdict = run.stopping.conclude(optimality, max(tolerance.tol, tolerance.usual))
        if verdict != "converged":
            run.method.after_failed_check()
        return verdict

    def _check(self, objective: float, tolerance: Tolerance) -> Optimality:
        thresholds = self.run().stopping.thresholds(tolerance)
        self.optimality = self.check_optimality(objective, thresholds)
        return self.optimality
