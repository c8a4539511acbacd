"""The numbers of the paper's step-size rule, and the limits that are put on it."""

import math
from dataclasses import dataclass

from ..._problem import Evaluation, Secant, Settings
from ..._rule import ScheduleInput, next_step_size, scheduled_pair

SMALLEST_STEP = 1e-300  # The rule divides by the last step size.
NONCONVEX_STEP = 0.9  # Steps longer than this over L can hop between basins for ever.


@dataclass
class StepSizes:
    iteration: int = 0
    current: float = 0.0
    previous: float = 0.0
    q: float = 0.0
    r: float = 0.0
    curvature: float = 0.0
    lipschitz: float = 0.0
    multipliers: tuple[float, ...] = ()  # The lr of each group when it last moved.

    def adapt(self, secant: Secant, settings: Settings, ceiling: float) -> None:
        """Move from γ_k to γ_{k+1}."""
        self.curvature = secant.curvature
        self.lipschitz = secant.lipschitz
        estimates = self.curvature, self.lipschitz
        pair = settings.pair
        if settings.schedule is not None:
            now = ScheduleInput(self.iteration - 1, self.q, self.r, self.current, *estimates)
            pair = scheduled_pair(settings.schedule, now)
        proposed = next_step_size(self.current, self.previous, *estimates, (self.q, self.r), pair)
        self.previous = self.current
        self.current = max(min(proposed, ceiling), SMALLEST_STEP)
        self.q, self.r = pair

    def restart_at(self, step_size: float) -> None:
        """Make this step size γ_0 = γ_{−1}."""
        self.current = step_size
        self.previous = step_size

    def last_lr(self, group_index: int) -> float:
        return self.multipliers[group_index] if group_index < len(self.multipliers) else 1.0

    def count_step(self, evaluation: Evaluation) -> None:
        """Note that these groups have moved, and by which multipliers."""
        self.iteration += 1
        multipliers = list(self.multipliers)
        for group in evaluation.groups:
            multipliers += [1.0] * (group.index + 1 - len(multipliers))
            multipliers[group.index] = group.lr
        self.multipliers = tuple(multipliers)

    def residual(self, secant: Secant) -> float:
        """‖s‖ / γ with each group's multiplier divided out; ∞ if nothing could move."""
        moves = [(square, self.last_lr(index)) for index, square in secant.squared_moves]
        squares = [square / lr / lr for square, lr in moves if lr]
        return sum(squares) ** 0.5 / self.current if squares else math.inf


def step_ceiling(secant: Secant, step: float, *, convex: bool = True) -> float:
    """The largest next step size. At a fixed point, the rule would grow it without end."""
    ceiling = min(step if at_rest(secant, step) else math.inf, longest_step(secant))
    if not convex and secant.lipschitz:
        return min(ceiling, NONCONVEX_STEP / secant.lipschitz)
    return ceiling


def at_rest(secant: Secant, step: float) -> bool:
    """Whether a step of this size, long enough not to be lost in rounding, moved nothing."""
    pushed = step * secant.gradient_norm
    size = secant.point_norm
    if pushed == 0:
        return secant.s_norm == 0
    return pushed >= size and secant.s_norm <= 2 * secant.eps * (size + pushed)


def longest_step(secant: Secant) -> float:
    """The largest step size whose move can be squared, and that the dtype can hold with ease."""
    return min(secant.largest**0.5 / (secant.gradient_norm or SMALLEST_STEP), secant.largest**0.9)
