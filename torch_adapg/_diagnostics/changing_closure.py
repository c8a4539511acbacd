"""The tests for a closure that changes between steps, once steps assume that it does not."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import torch

from .._distributed import GlobalSums
from .._kernels.blocks import blocks, dot, flat
from .._problem import Evaluation, Problem, Report, measure
from .._rounding import BEYOND_ROUNDING

KINKS = "kinks"  # Names the warning that a fixed closure does not look smooth.
COLLAPSED = "collapse"  # Names the warning that the step size has collapsed.
CHANGE_WEIGHT = 0.25  # The newest ‖d‖ has this weight in its running average.
GRADIENT_ROUNDINGS = 1e3  # A change of ∇f under this many roundings of its peak is no evidence.
BRAKING = 0.5  # Above this γL, the rule holds the step size back.
FADED = 0.1  # An average ‖d‖ under this share of its peak shows that short steps did help.
QUIET_STEPS = 10  # A window ends when its quiet steps outnumber the noisy ones by this many.
LONGEST_WINDOW = 100  # Over more steps, a network grows sharper and a metric drifts by as much.
NOISY_STEPS = 15  # A smooth objective never gives so many noisy steps in one descent of γ.
COLLAPSE = 1e-3  # The step size has collapsed at this share of the window's first one.
REAL_CHANGE = 1e-3  # Sums in another order, as on a GPU, change f and ∇f by less than this share.
# A new batch changes the gradient by more than this share. Half precision and atomics do not.
BATCH_CHANGE = 0.03
BATCH_CHANGE_OF_PEAK = 5e-3  # Near a solution the gradient vanishes, and its noise does not.
HALF_PRECISION = torch.finfo(torch.bfloat16).eps


class ClosureChanged(Exception):
    """Ends a step on a fixed objective where that step began. The message gives the reason."""


class Difference(NamedTuple):
    """How the stored gradient differs from the one that the closure gives there now."""

    change: float = 0.0
    gradient_norm: float = 0.0
    explained: float = 0.0  # Rounding explains this much of the change.

    @property
    def is_real(self) -> bool:
        return self.change > REAL_CHANGE * self.gradient_norm + self.explained


@dataclass
class ClosureCheck:
    """Looks for gradients that keep changing however short the steps become.

    On a fixed smooth objective, shorter steps change the gradient less. With mini-batches they do
    not, so the rule brakes at every step. It counts such noisy steps in a window.
    """

    collapsed: bool = False  # Whether a collapse of the step size awaits an explanation.
    # Whether half precision in the closure would explain that collapse.
    is_slight: bool = False
    peak_step_size: float = 0.0
    peak_gradient: float = 0.0
    average_change: float = 0.0
    # The present window of steps.
    first_step_size: float = 0.0
    steps: int = 0
    noisy_steps: int = 0
    peak_change: float = 0.0

    def observe(self, report: Report) -> None:
        secant = report.secant
        if secant is None:
            return
        step = report.secant_step_size
        change = secant.d_norm
        rounding = secant.eps * secant.point_norm
        self.peak_step_size = max(self.peak_step_size, step)
        self.peak_gradient = max(self.peak_gradient, secant.gradient_norm)
        self.average_change += CHANGE_WEIGHT * (change - self.average_change)

        recovered = step >= self.first_step_size and secant.s_norm > rounding
        faded = self.average_change < FADED * self.peak_change
        is_quiet = self.steps - self.noisy_steps > self.noisy_steps + QUIET_STEPS
        if recovered or faded or is_quiet or self.steps >= LONGEST_WINDOW:
            self.first_step_size = step
            self.steps = 0
            self.noisy_steps = 0
            self.peak_change = 0.0

        beyond_rounding = change > GRADIENT_ROUNDINGS * secant.eps * self.peak_gradient and (
            secant.s_norm == 0 or change * self.peak_step_size > BEYOND_ROUNDING * rounding
        )
        self.steps += 1
        self.noisy_steps += beyond_rounding and step * change > BRAKING * secant.s_norm
        self.peak_change = max(self.peak_change, self.average_change)
        collapsed = step < COLLAPSE * self.first_step_size or secant.s_norm <= rounding
        if self.noisy_steps >= NOISY_STEPS and collapsed:
            self.collapsed = True
            self.first_step_size = step
            self.noisy_steps = 0
            terms = self.peak_gradient + secant.point_norm / self.peak_step_size
            self.is_slight = self.average_change <= HALF_PRECISION * terms

    def reevaluate(self, problem: Problem, step_size: float) -> Difference:
        """Evaluate at the stored point again, and compare with the stored gradient."""
        with _at_stored_point(problem):
            again = problem.probe()
            secant = measure(problem, again) if again.groups else None
            if secant is None or not secant.finite:
                return Difference()
        longest = max(self.peak_step_size, step_size)
        explained = BEYOND_ROUNDING * secant.eps * secant.point_norm / longest
        return Difference(secant.d_norm, secant.gradient_norm, explained)

    def is_another_batch(self, difference: Difference) -> bool:
        change, size, explained = difference
        noise = max(BATCH_CHANGE * size, BATCH_CHANGE_OF_PEAK * self.peak_gradient)
        return change > explained + noise

    def closure_changed(self, problem: Problem, step_size: float) -> bool:
        """Whether the closure gives another gradient at the stored point, if only a little."""
        difference = self.reevaluate(problem, step_size)
        size = max(difference.gradient_norm, self.peak_gradient)
        return difference._replace(gradient_norm=size).is_real


def loss_has_changed(problem: Problem, here: Evaluation, stored_loss: float, peak: float) -> bool:
    """Whether f is another at the stored point. `peak` is the largest size that f has had.

    Over a move s, a convex or concave f changes by between ⟨∇f, s⟩ at its start and at its end.
    Only a loss outside those bounds is worth another call of the closure.
    """
    totals = GlobalSums(problem.ranks, 2, 2)
    if not (here.groups and here.add_loss(totals, 1)):
        return True
    for share, slopes in _slopes(here):
        totals.add(0, share, slopes)
    slopes, (loss, _) = totals.read()
    margin = REAL_CHANGE * abs(stored_loss) + BEYOND_ROUNDING * here.precision.eps * peak
    rise = loss - stored_loss
    if not math.isfinite(rise) or min(slopes) - margin <= rise <= max(slopes) + margin:
        return False

    for v in here.variables:  # The closure may reuse the memory of the gradients.
        v.grad = v.grad.clone()
    totals = GlobalSums(problem.ranks, 1, 1)
    with _at_stored_point(problem):
        problem.probe().add_loss(totals, 0)
    return not abs(totals.read()[0][0] - stored_loss) <= margin


def _slopes(here: Evaluation) -> Iterator[tuple[float, list]]:
    """⟨∇f, s⟩ at both ends of the move from the stored point, in parts, each with its share."""
    by_share: dict[float, list] = {}
    for v in here.variables:
        if v.buffers.was_stepped:
            row = v.x, v.buffers.last_point, v.buffers.last_gradient, v.grad
            by_share.setdefault(v.share, []).append(row)
    for share, rows in by_share.items():
        for _, block in blocks(*zip(*rows)):
            point, last_point, *gradients = map(flat, block)
            move = point - last_point
            yield share, [dot(gradient, move) for gradient in gradients]


@contextmanager
def _at_stored_point(problem: Problem) -> Iterator[None]:
    stored = problem.stored()
    present = stored.copy_points()
    try:
        stored.restore_last_point()
        yield
    finally:
        stored.assign(present)
