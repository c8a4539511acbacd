"""The driver: steps an optimizer until it has converged, and says why it stopped."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import torch

from ._adaama import AdaAMA
from ._adapg import AdaPG
from ._core.run import Run
from ._errors import AdaPGWarning
from ._plotting import axes
from ._progress import Progress
from ._validation import count, single

Reason = Literal["running", "converged", "max_steps", "callback", "infeasible", "unbounded"]
RUNAWAYS = {
    "infeasible": "the dual grows while Ax comes no nearer: the constraints look infeasible",
    "unbounded": "the parameters grow while the residual stays: f + g looks unbounded below",
}


@dataclass
class Result:
    """What `minimize` found. The solution itself is in the parameters.

    Attributes:
        converged: Whether the stopping test was met.
        reason: "converged", "max_steps", "callback", "infeasible" or "unbounded";
            "running" in a callback.
        message: The reason in words, with what to try.
        steps: The number of steps taken.
        evaluations: Calls of the closure, or of AdaAMA's `argmin` if it has no closure.
        objective: f + g at the parameters. NaN if a term has no known value, as when the prox is a
            bare function. AdaAMA counts a constraint as met: see its `primal_residual`.
        history: Lists with an entry for each step, under "objective", "residual", "step_size" and
            "evaluations". The objective is that of the last point which the step evaluated.
    """

    converged: bool = False
    reason: Reason = "running"
    message: str = ""
    steps: int = 0
    evaluations: int = 0
    objective: float = math.nan
    history: dict[str, list[float]] = field(default_factory=dict, repr=False)

    def plot(self, ax: Any = None) -> Any:
        """Draw the residual and the objective's excess over its best value. Returns the axes."""
        ax = axes(ax)
        calls, objective = self.history["evaluations"], self.history["objective"]
        ax.semilogy(calls, [r or math.nan for r in self.history["residual"]], label="residual")
        if known := [value for value in objective if math.isfinite(value)]:
            best = min(known)
            ax.semilogy(calls, [v - best or math.nan for v in objective], label="objective − best")
        ax.set_xlabel("evaluations")
        ax.legend()
        return ax


def minimize(
    optimizer: AdaPG | AdaAMA,
    closure: Callable[[], Any] | None = None,
    *,
    tol: float | None = None,
    max_steps: int = 20_000,
    progress: bool | None = None,
    callback: Callable[[Result], bool | None] | None = None,
) -> Result:
    """Step an optimizer to convergence. Warns with `AdaPGWarning` if it stops short.

    It has converged when the residual is under `tol` times the optimizer's first residual and the
    step is under `tol` times the size of the iterates, or when the residual is mere rounding.
    Neither test depends on the scale of the objective.

    Args:
        optimizer: An `AdaPG` or an `AdaAMA`. It goes on from its present state.
        closure: As for `step`. Only an `AdaAMA` with an `argmin` needs none.
        tol: By default 1e-8, or 1e-5 if any parameter has single precision.
        max_steps: The most steps to take.
        progress: Whether to show a progress bar. By default it appears on a terminal after 2 s.
        callback: Called with the result so far after each step. Returning `True` stops the run;
            in a distributed run, all ranks must agree.
    """
    if not isinstance(optimizer, (AdaPG, AdaAMA)):
        raise TypeError(f"minimize needs an AdaPG or an AdaAMA, got {type(optimizer).__name__}")
    if closure is None and isinstance(optimizer, AdaPG):
        raise ValueError("minimize needs a closure for AdaPG, got None")
    tol = None if tol is None else single("tol", tol)
    max_steps = count("max_steps", max_steps, 1)

    columns = "objective", "residual", "step_size", "evaluations"
    result = Result(history={name: [] for name in columns})
    spent, drift = optimizer._run.evaluations, _Drift()
    runaway: Reason = "infeasible" if isinstance(optimizer, AdaAMA) else "unbounded"
    with Progress("minimize", None, progress) as bar:
        while result.reason == "running":
            optimizer.step(closure)
            run = optimizer._run
            if not run.iteration:
                raise ValueError("nothing can move: no parameter got a gradient, or every lr is 0")
            if tol is None:  # only now is it known which tensors get a gradient
                tol = _default_tolerance(optimizer)
            result.steps += 1
            result.evaluations = run.evaluations - spent
            result.objective = optimizer._objective(closure, final=False)
            row = result.objective, run.residual, run.step_size, result.evaluations
            for name, value in zip(columns, row):
                result.history[name].append(value)
            bar.advance(objective=result.objective, error=run.error)
            drift.update(run)
            stop = callback is not None and callback(result)
            if run.error <= tol:
                result.reason = "converged"
            elif stop:
                result.reason = "callback"
            elif drift.explodes:
                result.reason = runaway
            elif result.steps == max_steps:
                result.reason = runaway if drift.creeps and not run.stochastic else "max_steps"

    result.objective = optimizer._objective(closure, final=True)
    result.evaluations = optimizer._run.evaluations - spent
    result.converged = result.reason == "converged"
    result.message = _message(result, optimizer, tol)
    if result.reason not in ("converged", "callback"):
        warnings.warn(result.message, AdaPGWarning, stacklevel=2)
    return result


class _Drift:
    """Notices iterates that grow while the residual has stopped falling."""

    def __init__(self) -> None:
        self.residual, self.steps = math.inf, 0
        self.first_norm = self.norm = 0.0

    def update(self, run: Run) -> None:
        self.steps, self.norm = self.steps + 1, run.norm
        if run.residual < 0.99 * self.residual or not self.first_norm:
            self.residual, self.steps, self.first_norm = run.residual, 0, run.norm

    @property
    def explodes(self) -> bool:
        return self.norm > max(1e4 * self.first_norm, 1e12)

    @property
    def creeps(self) -> bool:
        return self.steps >= 200 and self.norm > 3 * self.first_norm


def _default_tolerance(optimizer: AdaPG | AdaAMA) -> float:
    parameters = (p for group in optimizer.param_groups for p in group["params"])
    dtypes = {p.dtype for p in parameters if optimizer._optimizes(p)}
    return 1e-8 if dtypes <= {torch.float64, torch.complex128} else 1e-5


def _message(result: Result, optimizer: AdaPG | AdaAMA, tol: float | None) -> str:
    run, after = optimizer._run, f"after {result.steps} steps"
    if result.converged:
        return f"converged {after}" + ("" if run.error else ", to the precision of the dtype")
    if result.reason == "callback":
        return f"stopped by the callback {after}"
    if result.reason in RUNAWAYS:
        return f"did not converge {after}: {RUNAWAYS[result.reason]} (residual {run.residual:.3g})"
    if run.stochastic:
        return (
            f"did not converge {after}: the closure changes between steps, so there is no stopping "
            f"test. Call model.eval() and use all the data, or write your own loop."
        )
    cures = "raise max_steps or tol, scale the features"
    if not optimizer.param_groups[0]["accelerate"]:
        cures += ", or pass accelerate=True"
    return (
        f"did not converge {after}: the relative error {run.error:.3g} exceeds tol={tol}; {cures}"
    )
