"""AdaAMA's subproblem, when a closure gives ψ1."""

import math

from .._diagnostics.changing_closure import COLLAPSED
from .._diagnostics.clipping import CLIPPING
from .._diagnostics.misuse import ERASED
from .._distributed import Ranks, local, whole
from .._errors import NonFiniteError
from .._problem import Closure
from .._run import FixedRun
from .._termination.driver import drive
from .._termination.result import Result
from ..prox import PlusLinear
from .adapg import AdaPG
from .base import monitor_of
from .dual import Slopes
from .goals import ToReduction
from .monitor import Monitor

MOST_STEPS = 3000


def solve_subproblem(
    closure: Closure | None, slopes: Slopes, run: FixedRun, ranks: Ranks, *, checked: bool = False
) -> float:
    """Minimize ψ1(x) + ⟨v, x⟩ for these pairs (x, v), from where x is. Returns ψ1.

    An optimality check costs more than most warm solves. So a solve gets one only if it is first,
    if the caller asks, or if an earlier one has failed.
    """
    parameters = [x for x, _ in slopes]
    warm = run.subproblem
    inner = AdaPG(
        [{"params": [x], "prox": PlusLinear(None, slope)} for x, slope in slopes],
        initial_step=warm.step_size or None,
        accelerate=True,
        stochastic=False,
        process_group=ranks,
    )
    monitor = monitor_of(inner, closure)
    monitor.run().silence(CLIPPING, COLLAPSED, ERASED)  # These warnings name AdaPG's options.
    # A warm start is off by about the last move of x. A reduction relative to that keeps the
    # error of x small beside the differences from which the curvature is estimated.
    eps = monitor.tolerance(None).eps
    reduction = eps ** (1 / 3) if warm.step_size else eps**0.75
    goal = ToReduction(monitor, reduction, is_checked=checked or warm.is_hard or not warm.step_size)
    # Beyond this norm, the start has been rounded away.
    largest_norm = (1 + sum(float(whole(local(x), x).abs().sum()) for x in parameters)) / eps

    def refuse_a_bad_closure(_: Result) -> None:
        if not monitor.status.iteration or any(x.grad is None for x in parameters):
            raise ValueError("the closure must give a gradient to each parameter with no argmin")
        if monitor.status.point_norm > largest_norm:
            raise _divergence_error(monitor)

    try:
        result = drive(goal, MOST_STEPS, callback=refuse_a_bad_closure)
    except NonFiniteError:
        if monitor.status.point_norm <= math.sqrt(largest_norm):
            raise
        raise _divergence_error(monitor) from None
    warm.is_hard |= goal.has_failed_a_check
    if result.converged:
        run.evaluations += result.evaluations
        warm.step_size = 1 / max(1 / inner.step_size, monitor.run().progress.local_lipschitz)
        return result.objective
    if monitor.growth.diverges_slowly:
        raise _divergence_error(monitor)
    raise RuntimeError(
        f"AdaAMA's subproblem is too ill-conditioned to solve: after {monitor.status.iteration} "
        f"steps its residual is {inner.residual:.3g}. Give a closed form as argmin=, "
        f"raise the weakest curvature of the closure, or use float64 if you do not yet."
    )


def _divergence_error(monitor: Monitor) -> RuntimeError:
    status = monitor.status
    return RuntimeError(
        f"AdaAMA's subproblem runs away: after {status.iteration} steps, x has norm "
        f"{status.point_norm:.3g} and residual {status.residual:.3g}. The closure must be "
        f"strongly convex: add a ridge term, weight/2 * |x|^2."
    )
