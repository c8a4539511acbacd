"""AdaPG's checks of how it is being used, with the warnings that they lead to."""

from __future__ import annotations

import warnings

from .._diagnostics.changing_closure import KINKS, Finding
from .._diagnostics.misuse import emptied_weight
from .._errors import AdaPGWarning
from .primal import PrimalProblem

EARLY = 10  # a switch to mini-batch steps within so many has cost nothing, and needs no word
CHANGING = "the gradient keeps changing however short the steps become"


def check_closure(problem: PrimalProblem) -> Finding | None:
    """Settle whether the objective is fixed: after the first step, and on a collapse."""
    run, options = problem.run, problem.optimizer.param_groups[0]
    readings = run.method.readings
    collapse = f"{CHANGING}, so the step size has collapsed to {readings.step_size:.1e}"
    if options["stochastic"] is False:
        advice = "With mini-batches, dropout or a loss with kinks, pass stochastic=True."
        run.closure_watch.needs_check = run.closure_watch.collapsed = False
        run.warn_once("collapse", f"{collapse}. {advice}")
        return "same"
    if problem.repeatable:
        problem.expect_probes()
    collapsed = run.closure_watch.collapsed
    finding = run.closure_watch.check(problem, readings.step_size, readings.iteration)
    if finding == "changed" and options["accelerate"]:
        raise ValueError(
            f"accelerate={options['accelerate']!r} needs a fixed objective, but the closure "
            f"changes between steps. With mini-batches or dropout, leave it out; after changing "
            f"the data, call reset()."
        )
    if finding == "changed" and readings.iteration > EARLY:
        warnings.warn(
            f"after {readings.iteration} steps, the objective turns out to change between "
            f"them. Switching to mini-batch steps: pass stochastic=True to use them at once.",
            AdaPGWarning,
            stacklevel=3,
        )
    elif finding == "noisy" and collapsed:
        cause = "It has no more noise than half precision would give"
        advice = "if that comes from mini-batches, pass stochastic=True"
        run.warn_once(KINKS, f"{collapse}. {cause}; {advice}.")
    elif finding == "same" and collapsed and not run.closure_watch.is_slight:
        run.warn_once(
            KINKS,
            f"{CHANGING}, although the closure is fixed. The loss is probably not smooth "
            f"(ReLU, abs, max): move that term to a prox, or pass stochastic=True.",
        )
    return finding


def check_lr(problem: PrimalProblem) -> None:
    if peak := problem.run.lr_watch.low_peak(problem.optimizer.param_groups):
        warnings.warn(
            f"lr is at most {peak:g}, so every step is {1 / peak:.0f} times too short. Here lr "
            f"is a multiplier on a step size that AdaPG finds itself, and its normal value is "
            f"1. Leave lr out, and give a scheduler max_lr=1.",
            AdaPGWarning,
            stacklevel=3,
        )


def check_for_empty_weights(problem: PrimalProblem) -> None:
    if (weight := emptied_weight(problem)) is not None:
        problem.run.warn_once(
            "emptied",
            f"the prox has left no nonzero entry in a weight of shape {tuple(weight.shape)}, "
            f"which may cut the model in two. To train a sparse network, use "
            f"SparsityScheduler, which prunes gradually.",
        )
