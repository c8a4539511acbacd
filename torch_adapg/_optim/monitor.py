"""What `minimize` and the estimators may know of an optimizer, beyond its public attributes."""

from __future__ import annotations

import math

import torch

from .._diagnostics.changing_closure import KINKS
from .._methods.accelerated.method import Accelerated
from .._methods.minibatch.method import MiniBatch
from .._problem.report import Readings
from .._termination.optimality_check import Findings
from .._termination.stopping import StoppingTest, Tolerance, Verdict
from .base import Closure, ProximalOptimizer


class Monitor:
    def __init__(self, optimizer: ProximalOptimizer, closure: Closure | None = None) -> None:
        self._optimizer, self._closure = optimizer, closure
        self._evaluations_before = optimizer._run.evaluations
        self.findings: Findings | None = None  # of the last examination

    @property
    def readings(self) -> Readings:
        return self._optimizer._run.method.readings

    @property
    def evaluations(self) -> int:
        """Since this monitor was made."""
        return self._optimizer._run.evaluations - self._evaluations_before

    @property
    def relative_move(self) -> float:
        return self._optimizer._run.motion.relative_move

    @property
    def at_rounding(self) -> bool:
        return self._optimizer._run.motion.at_rounding

    @property
    def on_mini_batches(self) -> bool:
        return isinstance(self._optimizer._run.method, MiniBatch)

    def tolerance(self, tol: float | None) -> Tolerance:
        """For the narrowest dtype among the tensors that move."""
        parameters = (p for group in self._optimizer.param_groups for p in group["params"])
        dtypes = {p.dtype for p in parameters if self._optimizer._optimizes(p)}
        double = dtypes <= {torch.float64, torch.complex128}
        usual, dtype = (1e-8, torch.float64) if double else (1e-5, torch.float32)
        return Tolerance(usual if tol is None else tol, usual, torch.finfo(dtype).eps)

    def objective(self, *, final: bool) -> float:
        """At the parameters if `final`, which may take an evaluation; else at the stored point."""
        return self._optimizer._objective(self._closure, final=final)

    def take_up(self) -> None:
        """Go on watching a run only if it is still the same one, on the same objective."""
        optimizer, run = self._optimizer, self._optimizer._run
        under_way = self.readings.iteration and not self.on_mini_batches
        if under_way and optimizer._has_changed(self._closure):
            evaluations = run.evaluations
            optimizer.reset()
            optimizer._run.evaluations = evaluations
        elif under_way and not run.stopping.has_watched(self.readings, self.objective(final=False)):
            run.stopping = StoppingTest()
        # That warning is a guess, and an examination can tell noise and stiffness from kinks.
        optimizer._run.warned = tuple(sorted({*optimizer._run.warned, KINKS}))

    def judge(self, objective: float, tolerance: Tolerance, *, last: bool) -> Verdict:
        """Call it after each step. It examines the point if the run looks done or stuck."""
        run, readings = self._optimizer._run, self.readings
        if self.on_mini_batches:
            return "running"
        run.stopping.observe(readings, objective, tolerance.eps)
        known = [abs(value) for value in (objective, readings.loss) if math.isfinite(value)]
        if run.stopping.is_due(run.motion, known[0] if known else math.inf, tolerance.tol):
            return self.examine(objective, tolerance)
        if last and self.relative_move <= tolerance.tol:  # a look that a resumed run must not feel
            return "converged" if self._look(objective, tolerance).passed else "running"
        return "running"

    def examine(self, objective: float, tolerance: Tolerance) -> Verdict:
        run, findings = self._optimizer._run, self._look(objective, tolerance)
        if not findings.passed and isinstance(run.method, Accelerated):
            run.method.metric.ask_for_review()
        return run.stopping.conclude(findings)

    def _look(self, objective: float, tolerance: Tolerance) -> Findings:
        allowance = self._optimizer._run.stopping.allowance(tolerance)
        self.findings = self._optimizer._examine(self._closure, objective, allowance)
        return self.findings
