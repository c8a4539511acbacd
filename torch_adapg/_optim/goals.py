"""An optimizer as an iteration for the driver: to a confirmed optimum, or as an inner solve."""

import math

from .._termination.driver import Iteration, Standing
from .._termination.messages import message
from .._termination.optimality import Optimality
from .._termination.result import Reason, Result
from .._termination.stopping import StoppingTest
from .monitor import Monitor

NO_STOPPING_TEST = (
    "the closure changes between steps, so there is no stopping test. Call model.eval() and use "
    "all the data, or write your own loop."
)


class ToOptimum(Iteration):
    """Steps an optimizer from its present state, until a check confirms the point."""

    def __init__(self, monitor: Monitor, tol: float | None) -> None:
        self.monitor = monitor
        self.tol = tol
        self.has_stepped = False
        monitor.resume()

    def advance(self, steps_left: int) -> Standing:
        monitor = self.monitor
        monitor.step()
        status = monitor.status
        if not status.iteration:
            raise ValueError(
                "nothing can move: no parameter got a gradient, or every lr is 0. "
                "Call backward() in the closure, on parameters with requires_grad=True."
            )
        if not self.has_stepped:  # Only now is it known which tensors get a gradient.
            self.tolerance = monitor.tolerance(self.tol)
            self.has_stepped = True
        objective = monitor.objective(False)
        is_last = steps_left == 1
        reason: Reason = monitor.after_step(objective, self.tolerance, last=is_last)
        if reason != "converged":
            is_ending = is_last or reason == "stalled"
            reason = monitor.divergence(objective, self.tolerance.eps, ending=is_ending) or reason
        return Standing(reason, objective, status.residual, status.step_size, monitor.evaluations)

    def conclude(self, result: Result) -> None:
        monitor = self.monitor
        optimality = self.monitor.optimality
        result.objective = monitor.objective(True)
        is_stochastic = monitor.run().method.stochastic
        has_failed = result.reason in ("stalled", "max_steps", "unbounded")
        if result.reason == "max_steps" and is_stochastic:
            result.message = f"did not converge after {result.steps} steps: {NO_STOPPING_TEST}"
        else:
            fault = monitor.diagnose() if has_failed and not is_stochastic else None
            result.message = message(
                result,
                Optimality(False, math.inf, fault=fault) if fault else optimality,
                self.tolerance,
                has_metric=monitor.has_metric,
                relative_move=monitor.relative_move,
            )
        result.evaluations = monitor.evaluations


class ToReduction(Iteration):
    """Steps an optimizer until the residual has fallen by a factor, or can fall no further.

    Attributes:
        is_checked: Whether an optimality check has to confirm that.
        has_failed_a_check: Whether the run has looked done before it was.
    """

    def __init__(self, monitor: Monitor, reduction: float, *, is_checked: bool = False) -> None:
        self.monitor = monitor
        self.reduction = reduction
        self.is_checked = is_checked
        self.has_failed_a_check = False
        self.tolerance = monitor.tolerance(None)
        self.first_residual = monitor.status.residual if monitor.status.at_stored_point else 0.0
        monitor.run().stopping = StoppingTest()

    def advance(self, steps_left: int) -> Standing:
        monitor = self.monitor
        monitor.step()
        status = monitor.status
        monitor.growth.observe(status, self.tolerance.eps, status.loss)
        monitor.run().stopping.observe(status, status.loss, self.tolerance.eps)
        reason = self._verdict() if status.at_stored_point else "running"
        return Standing(reason, status.loss, status.residual, status.step_size, monitor.evaluations)

    def _verdict(self) -> Reason:
        status = self.monitor.status
        run = self.monitor.run()
        self.first_residual = self.first_residual or status.residual
        has_fallen = status.residual <= self.reduction * self.first_residual
        is_small = has_fallen and run.progress.relative_move <= self.reduction
        if not run.stopping.is_ready(is_small or run.progress.at_rounding):
            return "running"
        if not self.is_checked:
            return "converged"
        verdict = self.monitor.verdict(status.loss, self.tolerance)
        self.has_failed_a_check |= verdict != "converged"
        return verdict
