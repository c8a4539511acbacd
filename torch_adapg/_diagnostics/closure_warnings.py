"""What the user is told when the test for a changing closure has run."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._problem.report import Status
from .._problem.variables import Problem
from .changing_closure import ClosureCheck, Outcome

KINKS = "kinks"  # This is the topic of the warning that a fixed closure does not look smooth.
EARLY = 10  # A switch to mini-batch steps within so many has cost nothing, and needs no warning.
CHANGING = "the gradient keeps changing however short the steps become"


def check_closure(
    problem: Problem,
    check: ClosureCheck,
    status: Status,
    options: dict[str, Any],
    warn_once: Callable[[str, str], None],
) -> Outcome | None:
    """Find out whether the objective is fixed: after the first step, and on a collapse."""
    collapse = f"{CHANGING}, so the step size has collapsed to {status.step_size:.1e}"
    if options["stochastic"] is False:
        advice = "With mini-batches, dropout or a loss with kinks, pass stochastic=True."
        check.needs_check = check.collapsed = False
        warn_once("collapse", f"{collapse}. {advice}")
        return "same"
    if problem.repeatable:
        problem.expect_probes()
    collapsed = check.collapsed
    outcome = check.check(problem, status.step_size, status.iteration)
    if outcome == "changed" and options["accelerate"]:
        raise ValueError(
            f"accelerate={options['accelerate']!r} needs a fixed objective, but the closure "
            f"changes between steps. With mini-batches or dropout, leave it out; after changing "
            f"the data, call reset()."
        )
    if outcome == "changed" and status.iteration > EARLY:
        warn_once(
            "switch",
            f"after {status.iteration} steps, the objective turns out to change between "
            f"them. Switching to mini-batch steps: pass stochastic=True to use them at once.",
        )
    elif outcome == "noisy" and collapsed:
        cause = "It has no more noise than half precision would give"
        advice = "if that comes from mini-batches, pass stochastic=True"
        warn_once(KINKS, f"{collapse}. {cause}; {advice}.")
    elif outcome == "same" and collapsed and not check.is_slight:
        warn_once(
            KINKS,
            f"{CHANGING}, although the closure is fixed. The loss is probably not smooth "
            f"(ReLU, abs, max): move that term to a prox, or pass stochastic=True.",
        )
    return outcome
