"""The test for a closure that changes between steps, as with mini-batches or dropout."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from .._problem import Problem, Report, Status
from .same_point import POINT_ROUNDINGS, Sketch, reevaluate

KINKS = "kinks"  # This is the topic of the warning that a fixed closure does not look smooth.
EARLY = 10  # A switch to mini-batch steps within so many has cost nothing, and needs no warning.
CHANGING = "the gradient keeps changing however short the steps become"
CHANGE_WEIGHT = 0.25  # The newest ‖d‖ has this weight in its running average.
GRADIENT_ROUNDINGS = 1e3  # A change of ∇f under this many roundings of its peak is no evidence.
BRAKING = 0.5  # Above this γL, the rule holds the step size back.
FADED = 0.1  # An average ‖d‖ under this share of its peak shows that short steps did help.
QUIET_STEPS = 10  # A window ends when its quiet steps outnumber the noisy ones by this many.
NOISY_STEPS = 15  # A smooth objective never gives so many noisy steps in one descent of γ.
COLLAPSE = 1e-3  # The step size has collapsed at this share of the window's first one.
REAL_CHANGE = 1e-3  # Sums in another order, as on a GPU, change ∇f by less than this share.
# A new batch changes the gradient by more than this share. Half precision and atomics do not.
BATCH_CHANGE = 0.03
BATCH_CHANGE_OF_PEAK = 5e-3  # Near a solution the gradient vanishes, and its noise does not.
SAME = 1e-5  # A change under this share of the gradient is no reason to check again.
NEXT_CHECK = 5  # A later check waits at least so many steps, for a batch's part to stand out.
HALF_PRECISION = 2**-7  # This is the eps of bfloat16.

Warn = Callable[[str, str], None]  # It takes a topic and a message.
Outcome = Literal["changed", "noisy", "same"]


@dataclass
class ClosureCheck:
    """Looks for gradients that keep changing however short the steps become.

    On a fixed smooth objective, shorter steps change the gradient less. With mini-batches they do
    not, so the rule brakes at every step. It counts such noisy steps in a window.
    """

    needs_check: bool = False
    collapsed: bool = False  # It says that a collapse of the step size asks for the check.
    # It says that half precision in the closure would explain that collapse.
    is_slight: bool = False
    steps_to_check: int = 0  # It is 0 if no check is planned.
    sketch: Sketch = field(default_factory=Sketch)
    peak_step_size: float = 0.0
    peak_gradient: float = 0.0
    average_change: float = 0.0
    # These describe the present window of steps.
    first_step_size: float = 0.0
    steps: int = 0
    noisy_steps: int = 0
    peak_change: float = 0.0

    def observe(self, report: Report) -> None:
        if self.steps_to_check:
            self.steps_to_check -= 1
            self.needs_check |= not self.steps_to_check
        if (secant := report.secant) is None:
            return
        step, change = report.secant_step_size, secant.d_norm
        rounding = secant.eps * secant.point_norm
        self.peak_step_size = max(self.peak_step_size, step)
        self.peak_gradient = max(self.peak_gradient, secant.gradient_norm)
        self.average_change += CHANGE_WEIGHT * (change - self.average_change)

        recovered = step >= self.first_step_size and secant.s_norm > rounding
        faded = self.average_change < FADED * self.peak_change
        if recovered or faded or self.steps - self.noisy_steps > self.noisy_steps + QUIET_STEPS:
            self.first_step_size, self.steps, self.noisy_steps, self.peak_change = step, 0, 0, 0.0

        beyond_rounding = change > GRADIENT_ROUNDINGS * secant.eps * self.peak_gradient and (
            secant.s_norm == 0 or change * self.peak_step_size > POINT_ROUNDINGS * rounding
        )
        self.steps += 1
        self.noisy_steps += beyond_rounding and step * change > BRAKING * secant.s_norm
        self.peak_change = max(self.peak_change, self.average_change)
        collapsed = step < COLLAPSE * self.first_step_size or secant.s_norm <= rounding
        if self.noisy_steps >= NOISY_STEPS and collapsed:
            self.needs_check = self.collapsed = True
            self.first_step_size, self.noisy_steps = step, 0
            terms = self.peak_gradient + secant.point_norm / self.peak_step_size
            self.is_slight = self.average_change <= HALF_PRECISION * terms

    def check(
        self, problem: Problem, status: Status, options: dict[str, Any], warn_once: Warn
    ) -> Outcome | None:
        """Find out whether the objective is fixed: after the first step, and on a collapse."""
        collapse = f"{CHANGING}, so the step size has collapsed to {status.step_size:.1e}"
        if options["stochastic"] is False:
            advice = "With mini-batches, dropout or a loss with kinks, pass stochastic=True."
            self.needs_check = self.collapsed = False
            warn_once("collapse", f"{collapse}. {advice}")
            return "same"
        if problem.repeatable:
            problem.expect_probes()
        collapsed = self.collapsed
        outcome = self._compare(problem, status.step_size, status.iteration)
        if outcome == "changed" and options["accelerate"]:
            raise ValueError(
                f"accelerate={options['accelerate']!r} needs a fixed objective, but the closure "
                f"changes between steps. With mini-batches or dropout, leave it out; after "
                f"changing the data, call reset()."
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
        elif outcome == "same" and collapsed and not self.is_slight:
            warn_once(
                KINKS,
                f"{CHANGING}, although the closure is fixed. The loss is probably not smooth "
                f"(ReLU, abs, max): move that term to a prox, or pass stochastic=True.",
            )
        return outcome

    def _compare(self, problem: Problem, step_size: float, iteration: int) -> Outcome | None:
        """Compare two gradients at one point. `None` asks for a step that leaves x where it is."""
        longest = max(self.peak_step_size, step_size)
        difference = (
            reevaluate(problem, longest) if problem.repeatable else self.sketch.compare(problem)
        )
        if difference is None:
            return None
        collapsed, self.needs_check, self.collapsed = self.collapsed, False, False
        change, size, explained = difference
        if math.isnan(change):  # They could not be compared, so a collapse is all the evidence.
            return "changed" if collapsed else "same"
        if change > explained + max(BATCH_CHANGE * size, BATCH_CHANGE_OF_PEAK * self.peak_gradient):
            return "changed"
        if change <= SAME * size:
            return "same"
        self.steps_to_check = max(NEXT_CHECK, iteration)
        return "noisy"

    def closure_changed(self, problem: Problem, step_size: float) -> bool:
        """Whether the closure gives another gradient at the stored point, if only a little."""
        change, size, explained = reevaluate(problem, max(self.peak_step_size, step_size))
        return change > REAL_CHANGE * max(size, self.peak_gradient) + explained
