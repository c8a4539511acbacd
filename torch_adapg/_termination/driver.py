"""The one loop: it advances an iteration until that has a verdict, or is stopped from outside."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from .._errors import warn
from .._progress import Progress
from .._validation import count
from .result import Reason, Result

MAX_STEPS = 20_000
HISTORY = "objective", "residual", "step_size", "evaluations"

Callback = Callable[[Result], bool | None]


class Standing(NamedTuple):
    """Where an iteration is, after it has advanced."""

    reason: Reason
    objective: float
    residual: float
    step_size: float
    evaluations: int
    steps: int = 1  # The steps that it took.


class Iteration(Protocol):
    def advance(self, steps_left: int) -> Standing:
        """Take a step, or several if they read nothing from the device. Check if that is due."""

    def conclude(self, result: Result) -> None:
        """Fill in what is known only at the end, such as the message."""
        return


def drive(
    iteration: Iteration,
    max_steps: int,
    progress: bool | None = False,
    callback: Callback | None = None,
) -> Result:
    """Advance the iteration to its end, and return its result with no warning."""
    max_steps = count("max_steps", max_steps, 1)
    result = Result(history={name: [] for name in HISTORY})
    with Progress("minimize", None, progress) as bar:
        while result.reason == "running":
            standing = iteration.advance(max_steps - result.steps)
            result.steps += standing.steps
            result.objective = standing.objective
            result.evaluations = standing.evaluations
            for name in HISTORY:
                result.history[name].append(getattr(standing, name))
            bar.advance(objective=standing.objective, residual=standing.residual)
            is_stopped = callback is not None and callback(result)
            if is_stopped and standing.reason != "converged":
                result.reason = "callback"
            elif standing.reason != "running":
                result.reason = standing.reason
            elif result.steps >= max_steps:
                result.reason = "max_steps"
    result.converged = result.reason == "converged"
    iteration.conclude(result)
    return result


def warn_unless_done(result: Result) -> None:
    if result.reason not in ("converged", "callback"):
        warn(result.message)
