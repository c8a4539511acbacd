"""Recovery from a move that ended outside the domain of f."""

import math

from ..._errors import NonFiniteError
from ..._problem import Evaluation, Problem, Secant, measure
from .moves import is_at_last_move, retake
from .step_sizes import StepSizes

BACK_OFFS = 24  # Attempt k divides the step by 2^k, so together they span 90 decades.
ATTEMPT_THAT_CHECKS_THE_START = 4  # If the stored point is bad too, no shorter step can help.


def back_off(
    problem: Problem, sizes: StepSizes, here: Evaluation, fault: Secant, *, known_move: bool = False
) -> tuple[Evaluation, Secant]:
    """Shorten the last move until the evaluation after it is finite.

    `known_move` says that the caller has recognized that move as its own.
    """
    entry = here.copy_points()
    try:
        if here.error and not (known_move or is_at_last_move(problem, here, sizes)):
            raise here.error
        for attempt in range(1, BACK_OFFS + 1):
            if attempt == ATTEMPT_THAT_CHECKS_THE_START:
                here.restore_last_point()
                stored = problem.probe()
                if not measure(problem, stored).finite:
                    if stored.error:
                        raise stored.error
                    break
            sizes.restart_at(sizes.current / 2**attempt)
            retake(here, sizes)
            nearer = problem.probe()
            secant = measure(problem, nearer)
            if secant.finite:
                return nearer, secant
        raise NonFiniteError(
            f"{fault.describe_fault()}, and a shorter step does not cure it. "
            f"Check the closure and its data."
        )
    except BaseException:
        if math.isfinite(fault.point_norm):
            here.assign(entry)
        else:
            here.restore_last_point()
        raise
