"""The driver: steps an optimizer until it has converged, and says why it stopped."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from ._errors import level_of_user, warn
from ._optim.base import ProximalOptimizer, monitor_of
from ._optim.monitor import Monitor
from ._plotting import axes
from ._progress import Progress
from ._termination.stopping import Tolerance
from ._validation import count, single

Reason = Literal[
    "running", "converged", "stalled", "max_steps", "callback", "infeasible", "unbounded"
]
DIVERGENCE = {
    "infeasible": "the dual grows while Ax comes no nearer: the constraints look infeasible",
    "unbounded": "the parameters grow while the residual stays: f + g looks unbounded below",
}
WRONG_GRADIENT = (
    "the gradient is not that of the loss which was returned. Do not clip or rescale it, detach no "
    "part of the loss, and leave the prox's penalty out of the value"
)
CERTIFIED = {
    "infeasible": "the constraints are infeasible: a hyperplane separates them",
    "unbounded": "the objective is unbounded below: it falls without end along a feasible ray",
}


@dataclass
class Result:
    """What `solve` or `minimize` found.

    Attributes:
        converged: Whether the stopping test was met.
        reason: "converged", "stalled" (steps no longer help, and the point could not be shown to
            be optimal), "max_steps", "callback", "infeasible" or "unbounded"; "running" in a
            callback.
        message: The reason in words, with what to try.
        steps: The number of steps taken.
        evaluations: Calls of the closure, or of AdaAMA's `argmin` if it has no closure.
        objective: f + g at the parameters. NaN if a term has no known value, as when the prox is a
            bare function. A constraint on Ax counts as met: see `primal_residual`.
        history: Lists with an entry for each step, under "objective", "residual", "step_size" and
            "evaluations". The objective is that of the last point which the step evaluated;
            `PrimalDual` renews it at every tenth step.
        x: From `solve`, the last point, in the form of `x0`. Otherwise it is in the parameters.

    Examples:
        >>> import torch
        >>> from torch_adapg import Result, prox, solve
        >>> result: Result = solve(lambda x: (x - 3).square().sum(), torch.zeros(1), prox.L1(2.0))
        >>> result.reason, round(result.x.item(), 3), round(result.objective, 3)
        ('converged', 2.0, 5.0)
    """

    converged: bool = False
    reason: Reason = "running"
    message: str = ""
    steps: int = 0
    evaluations: int = 0
    objective: float = math.nan
    history: dict[str, list[float]] = field(default_factory=dict, repr=False)
    x: Any = field(default=None, repr=False, compare=False)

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
    optimizer: ProximalOptimizer,
    closure: Callable[[], Any] | None = None,
    *,
    tol: float | None = None,
    max_steps: int = 20_000,
    progress: bool | None = None,
    callback: Callable[[Result], bool | None] | None = None,
) -> Result:
    """Step an optimizer to convergence. Warns with `AdaPGWarning` if it stops short.

    When a step moves x by less than `tol` of its size, or no step helps any more, the point is
    checked with a few fresh evaluations. It has converged if they show that the objective is
    within `tol` of its least value, relative to that value, and that each entry is settled at its
    own scale. A run that can go no further may be off by ten times the default `tol`.

    Args:
        optimizer: An `AdaPG`, an `AdaAMA` or a `PrimalDual`. It goes on from its present state.
            An `AdaPG` whose options select no kind of step takes accelerated ones.
        closure: As for `step`. `AdaAMA` with an `argmin` and `PrimalDual` with no f need none.
        tol: By default 1e-8 (1e-6 for `PrimalDual`), or 1e-5 if any parameter has single precision.
        max_steps: The most steps to take.
        progress: Whether to show a progress bar. By default it appears on a terminal after 2 s.
        callback: Called with the result so far after each step. Returning `True` stops the run;
            in a distributed run, all ranks must agree.

    Examples:
        >>> import torch
        >>> from torch_adapg import AdaPG, minimize, prox
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = AdaPG([x], prox.NonNegative())
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (x - torch.tensor([2.0, -1.0])).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> minimize(optimizer, closure).converged, [round(value, 3) for value in x.tolist()]
        (True, [2.0, 0.0])
    """
    if not isinstance(optimizer, ProximalOptimizer):
        found = type(optimizer).__name__
        raise TypeError(f"minimize needs an AdaPG or an AdaAMA, or a PrimalDual, got {found}")
    tol = None if tol is None else single("tol", tol)
    max_steps = count("max_steps", max_steps, 1)

    columns = "objective", "residual", "step_size", "evaluations"
    result = Result(history={name: [] for name in columns})
    monitor = monitor_of(optimizer, closure)
    monitor.resume()
    with Progress("minimize", None, progress) as bar:
        while result.reason == "running":
            if closure is not None:  # It may have no `zero_grad` of its own.
                for group in optimizer.param_groups:
                    for parameter in filter(lambda p: p.requires_grad, group["params"]):
                        parameter.grad = None
            optimizer.step(closure)
            status = monitor.status
            if not status.iteration:
                raise ValueError(
                    "nothing can move: no parameter got a gradient, or every lr is 0. "
                    "Call backward() in the closure, on parameters with requires_grad=True."
                )
            if not result.steps:  # Only now is it known which tensors get a gradient.
                tolerance = monitor.tolerance(tol)
            result.steps += 1
            result.objective = monitor.objective(False)
            last = result.steps == max_steps
            verdict = monitor.after_step(result.objective, tolerance, last=last)
            result.evaluations = monitor.evaluations
            row = result.objective, status.residual, status.step_size, result.evaluations
            for name, value in zip(columns, row):
                result.history[name].append(value)
            bar.advance(objective=result.objective, move=monitor.relative_move)
            ending = verdict == "stalled" or (last and verdict != "converged")
            diverged = monitor.divergence(result.objective, tolerance.eps, ending=ending)
            stop = callback is not None and callback(result)
            if verdict == "converged":
                result.reason = verdict
            elif stop:
                result.reason = "callback"
            elif diverged:
                result.reason = diverged
            elif ending:
                result.reason = "stalled" if verdict == "stalled" else "max_steps"

    result.objective = monitor.objective(True)
    result.evaluations = monitor.evaluations
    result.converged = result.reason == "converged"
    result.message = _message(result, optimizer, monitor, tolerance)
    if result.reason not in ("converged", "callback"):
        warn(result.message, stacklevel=level_of_user())
    return result


def _message(
    result: Result, optimizer: ProximalOptimizer, monitor: Monitor, tolerance: Tolerance
) -> str:
    after, optimality = f"after {result.steps} steps", monitor.optimality
    noise = optimality and optimality.noise
    noisy = f"the gradient is about {noise or 0:.0f} times noisier than its dtype"
    if result.converged:
        if noise:
            return f"converged {after}, to within noise: {noisy}"
        if optimality and optimality.is_partial:
            return f"converged {after}, unless a direction is far flatter than any that was probed"
        exact = optimality and optimality.at_precision
        return f"converged {after}" + (", to the precision of the dtype" if exact else "")
    if result.reason == "callback":
        return f"stopped by the callback {after}"
    if optimality and optimality.wrong_gradient:
        return f"did not converge {after}: {WRONG_GRADIENT}"
    if optimality and optimality.certificate == result.reason:
        return f"did not converge {after}: {CERTIFIED[result.reason]}"
    if result.reason in DIVERGENCE:
        residual = f"residual {optimizer.residual:.3g}"
        doubt = ". Badly scaled data can look the same: pass accelerate=True"
        doubt *= not monitor.has_metric
        return f"did not converge {after}: {DIVERGENCE[result.reason]} ({residual}){doubt}"
    if monitor.run().method.stochastic:
        return (
            f"did not converge {after}: the closure changes between steps, so there is no stopping "
            f"test. Call model.eval() and use all the data, or write your own loop."
        )
    remedies = [] if monitor.has_metric else ["pass accelerate=True"]
    remedies.append("center and scale the data")
    move = monitor.relative_move
    fault = f"a step still moves x by {move:.3g} of its size"
    if optimality and (result.reason == "stalled" or not tolerance.tol < move < math.inf):
        fault = f"the objective may be {optimality.gap:.3g} or more above its least value"
        if optimality.is_flat:
            fault = (
                "the point lies in a valley or on a plateau too flat to see whether it is optimal"
            )
            remedies.append("start elsewhere")
        if optimality.violation:
            fault = f"a constraint is off by {optimality.violation:.3g} of its terms, or infeasible"
    if noise:
        fault, remedies = f"{fault}, and {noisy}", ["turn off TF32 and autocast"]
    if result.reason == "max_steps":
        remedies.append(f"raise max_steps or tol={tolerance.tol}")
    elif tolerance.eps > sys.float_info.epsilon:
        remedies.append("use float64")
    advice = ", ".join([*remedies, "or check that the loss is smooth and has a minimum"])
    if result.reason == "stalled":
        return f"stalled {after}: steps no longer help, but {fault}; {advice}"
    return f"did not converge {after}: {fault}; {advice}"
