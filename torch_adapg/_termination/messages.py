"""Why a run ended, in words, with what to try."""

import math
import sys

from .optimality import Fault, Optimality, Tolerance
from .result import Result

GROWTH = {
    "infeasible": "the dual grows while Ax comes no nearer: the constraints look infeasible",
    "unbounded": "the parameters grow while the residual stays: f + g looks unbounded below",
}
CERTIFIED = {
    "infeasible": "the constraints are infeasible: a hyperplane separates them",
    "unbounded": "the objective is unbounded below: it falls without end along a feasible ray",
}
# Faults of the problem, which no option cures.
FAULTS: dict[Fault | None, str] = {
    "wrong gradient": (
        "the gradient is not that of the loss which was returned. Do not clip or rescale it, "
        "detach no part of the loss, and leave the prox's penalty out of the value"
    ),
    "kink": (
        "f is not smooth: it has a kink at this point, as abs, max and relu do. Give that part as "
        "the prox, or to solve as a term (h, A)"
    ),
    "no minimum": (
        "the loss has no minimum, or one that stretches without end: it never rises as x grows, as "
        "when the classes are separable. Add a penalty, such as prox.SquaredL2"
    ),
    "not finite": (
        "f or its gradient is not finite on the way down, as that of 0·log(x) is not at x = 0. "
        "Add a small number inside the log, or move the bound off that edge"
    ),
}


def message(
    result: Result,
    optimality: Optimality | None,
    tolerance: Tolerance,
    *,
    has_metric: bool = True,
    relative_move: float = math.inf,
) -> str:
    """`optimality` is from the last check, if there has been one."""
    after = f"after {result.steps} steps"
    if result.reason == "converged":
        return f"converged {after}{_reservation(optimality) if optimality else ''}"
    if result.reason == "callback":
        return f"stopped by the callback {after}"
    if optimality and optimality.fault in FAULTS:
        return f"did not converge {after}: {FAULTS[optimality.fault]}"
    if optimality and optimality.certificate == result.reason:
        return f"did not converge {after}: {CERTIFIED[result.reason]}"
    if result.reason in GROWTH:
        residual = f"residual {result.history['residual'][-1]:.3g}"
        doubt = "" if has_metric else ". Badly scaled data can look the same: pass accelerate=True"
        return f"did not converge {after}: {GROWTH[result.reason]} ({residual}){doubt}"

    is_single = tolerance.eps > sys.float_info.epsilon
    remedies = [] if has_metric else ["pass accelerate=True"]
    remedies.append("center and scale the data")
    amount = f" by {relative_move:.3g} of its size" if relative_move < math.inf else ""
    symptom = f"a step still moves x{amount}"
    is_moving = result.reason != "stalled" and tolerance.tol < relative_move < math.inf
    if optimality and not is_moving:
        symptom = _shortfall(optimality)
        if optimality.fault == "flat":
            remedies.append("start elsewhere")
    if optimality and optimality.noise:
        symptom = f"{symptom}, and {_noisier(optimality)}"
        # Neither of those touches float64.
        remedies = ["turn off TF32 and autocast" if is_single else "compute all of f in float64"]
    if result.reason == "max_steps":
        remedies.append(f"raise max_steps or tol={tolerance.tol}")
    elif is_single:
        remedies.append("use float64")
    advice = ", ".join([*remedies, "or check that the loss is smooth and has a minimum"])
    if result.reason == "stalled":
        return f"stalled {after}: steps no longer help, but {symptom}; {advice}"
    return f"did not converge {after}: {symptom}; {advice}"


def _reservation(optimality: Optimality) -> str:
    if optimality.noise:
        return f", to within noise: {_noisier(optimality)}"
    if optimality.is_partial:
        return ", unless a direction is far flatter than any that was probed"
    return ", to the precision of the dtype" if optimality.at_precision else ""


def _shortfall(optimality: Optimality) -> str:
    if optimality.violation:
        return f"a constraint is off by {optimality.violation:.3g} of its terms, or infeasible"
    if optimality.fault == "flat":
        return "the point lies in a valley or on a plateau too flat to see whether it is optimal"
    return f"the objective may be {optimality.gap:.3g} or more above its least value"


def _noisier(optimality: Optimality) -> str:
    return f"the gradient is about {optimality.noise:.0f} times noisier than its dtype"
