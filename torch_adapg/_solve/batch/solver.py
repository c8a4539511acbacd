"""A batch as an iteration for the driver: when it is checked, and each problem's verdict."""

import math
from collections import Counter

import torch
from torch import Tensor

from ..._rounding import CHAIN_ERROR
from ..._termination.divergence import HUGE
from ..._termination.driver import Standing
from ..._termination.messages import FAULTS, message
from ..._termination.optimality import Tolerance
from ..._termination.progress import SIZE_OF_ZERO
from ..._termination.result import Reason, Result
from ..._termination.stopping import PROGRESS
from ..faults import has_wrong_gradient, require_differentiable_proxes, require_independent_problems
from ..objective import Objective
from ..solution import Solver, Steps
from ..vectors import dot
from .check import Decrement, check, ray_through
from .method import BatchMethod
from .metric import entry_steps

READ_PERIOD = 5  # The device is read once in so many steps, to see whether all problems look done.
# Otherwise a check comes at this step, and at multiples of it.
FIRST_CHECK = 40
SPACING = 1.3
SHORT_STEP = 1e-2  # A problem looks done once its plain step is this share of the one allowed.
PATIENCE = 3  # A problem has stalled after so many checks in a row that show no progress.

RUNNING, CONVERGED, STALLED, NOT_FINITE, UNBOUNDED, NO_MINIMUM, WRONG_GRADIENT = range(7)
ENDINGS: dict[int, tuple[Reason, str]] = {
    RUNNING: ("running", "x is still moving. Raise max_steps, or center and scale the data"),
    CONVERGED: ("converged", ""),
    STALLED: (
        "stalled",
        "steps no longer help. Center and scale the data, use float64, or check that f is smooth",
    ),
    NOT_FINITE: ("not_finite", "f or its gradient is not finite at the start"),
    UNBOUNDED: ("unbounded", "the objective looks unbounded below"),
    NO_MINIMUM: ("stalled", FAULTS["no minimum"]),
    WRONG_GRADIENT: ("stalled", FAULTS["wrong gradient"]),
}


class BatchSolver(Solver):
    """A problem that has its verdict stays where it is, and f is still evaluated there."""

    def __init__(self, objective: Objective, tol: float | None) -> None:
        self.objective = objective
        self.tolerance = Tolerance.of(tol, {slot.dtype for slot in objective.slots})
        start = objective.g.project(objective.start())
        require_independent_problems(objective, start)
        require_differentiable_proxes(objective, start)
        point = objective.evaluate(start, keeps_graph=True)
        self.fair_steps = entry_steps(objective, point, torch.ones_like(start))
        self.method = BatchMethod(objective, point.detached(), self.fair_steps)
        self.endings = torch.where(point.is_finite, RUNNING, NOT_FINITE)
        self.first_loss = point.loss
        tiny = max(torch.finfo(slot.dtype).tiny for slot in objective.slots)
        self.faint_loss = tiny / self.tolerance.eps
        # A loss that has faded through the least numbers is zero only by underflow.
        self.has_faded = torch.zeros_like(point.is_finite)
        self.peak = start.abs()
        self.count = 0
        self.next_check = FIRST_CHECK
        self.least_gap = torch.full_like(point.loss, math.inf)
        self.last_value = torch.full_like(point.loss, math.inf)
        self.idle_checks = torch.zeros_like(point.loss)

    def advance(self, steps_left: int) -> Standing:
        method = self.method
        steps = min(READ_PERIOD, steps_left)
        for _ in range(steps):
            method.step()
        self.count += steps
        if self.objective.f is not None:
            self.objective.f.starts_to_nudge()
        self.peak = torch.maximum(self.peak, method.base.x.abs())
        loss = method.base.loss.abs()
        self.has_faded |= (loss > 0) & (loss < self.faint_loss)
        if self.count >= self.next_check or steps == steps_left or self._all_look_done():
            self._check()

        base = method.base
        self.values = base.loss + self.objective.g.value(base.x)
        figures = self.values.sum(), base.residual.norm(dim=-1).amax(), method.steps.mean()
        objective, residual, step, running = torch.stack(
            [*figures, method.is_running.sum()]
        ).tolist()
        reason = "running" if running else self._common_reason()
        return Standing(reason, objective, residual, step, self.objective.evaluations, steps)

    def conclude(self, result: Result) -> None:
        endings = self.endings.flatten().tolist()
        result.reasons = [result.reason if e == RUNNING else ENDINGS[e][0] for e in endings]
        result.objectives = self.values.flatten().to(self.objective.slots[0].dtype.to_real())
        failures = Counter(ending for ending in endings if ending != CONVERGED)
        if result.reason in ("converged", "callback"):
            result.message = message(result, None, self.tolerance)
            return
        causes = [
            f"In {count}, such as problem {endings.index(ending)}, {ENDINGS[ending][1]}."
            for ending, count in failures.most_common()
        ]
        result.message = (
            f"{failures.total()} of {len(endings)} problems did not converge after {result.steps} "
            f"steps: see result.reasons. {' '.join(causes)}"
        )

    def tensors(self) -> list[Tensor]:
        return self.objective.tensors(self.method.base.x.clone())

    def duals(self) -> list[Tensor]:
        return []

    def steps(self) -> Steps:
        return Steps(self.fair_steps, self.fair_steps[:, :0])

    @property
    def _allowed_distance(self) -> float:
        """Newton's step may have this squared length, relative to x, unless a problem is stuck."""
        return max(self.tolerance.tol**1.5, (CHAIN_ERROR * self.tolerance.eps) ** 2)

    def _size(self) -> Tensor:
        x = self.method.base.x
        least = SIZE_OF_ZERO**2 * dot(self.peak, self.peak / self.fair_steps)
        return dot(x, x / self.fair_steps).clamp(min=least)

    def _all_look_done(self) -> bool:
        residual = self.method.base.residual
        move = dot(residual, residual * self.fair_steps)
        allowed = max(SHORT_STEP * self._allowed_distance, (CHAIN_ERROR * self.tolerance.eps) ** 2)
        return not ((move > allowed * self._size()) & self.method.is_running).any()

    def _check(self) -> None:
        """Give verdicts. The problems that go on get a new metric, and try Newton's step next."""
        method = self.method
        objective = self.objective
        is_running = self.method.is_running
        point = objective.evaluate(method.base.x, keeps_graph=True)
        measured = entry_steps(objective, point, method.steps.where(is_running, self.fair_steps))
        if not objective.g.convex:  # A longer step than the run's may jump to another basin.
            measured = torch.minimum(measured, method.steps)
        self.fair_steps = measured.where(is_running, self.fair_steps)
        found = check(
            objective, point, self.fair_steps, self._size(), is_running, self.tolerance, self.count
        )
        endings = self._named(self._verdicts(found), found)
        self.endings = endings.where(is_running, self.endings)
        method.is_running = self.endings == RUNNING
        method.redirect(self.fair_steps, found.direction)
        self.next_check = max(self.count + READ_PERIOD, math.ceil(SPACING * self.count))

    def _verdicts(self, found: Decrement) -> Tensor:
        usual, last_resort = (self.tolerance.thresholds(is_stuck=each) for each in (False, True))
        enough = found.enough(usual, self.tolerance.eps)
        has_fallen = found.value < self.last_value - enough
        has_progressed = has_fallen | (found.gap < PROGRESS * self.least_gap)
        self.idle_checks = (self.idle_checks + 1) * ~has_progressed
        self.least_gap = torch.minimum(found.gap, self.least_gap)
        self.last_value = found.value

        is_done = (found.gap <= enough) & (found.distance <= self._allowed_distance * found.size)
        is_near = found.gap <= found.enough(last_resort, self.tolerance.eps)
        is_near &= found.distance <= last_resort.entry**2 * found.size
        endings = torch.where(self.idle_checks >= PATIENCE, STALLED, RUNNING)
        return endings.masked_fill(is_done | (is_near & ~has_progressed), CONVERGED)

    def _named(self, endings: Tensor, found: Decrement) -> Tensor:
        """The endings, with a fault of f in the place of any that it explains or belies."""
        base = self.method.base
        objective = self.objective
        is_ending = (endings != RUNNING) & self.method.is_running
        if is_ending.any():
            is_wrong = has_wrong_gradient(objective, base.point, self.fair_steps) & is_ending
            is_stalled = is_wrong | (endings == STALLED)
            endings = endings.masked_fill(is_wrong, WRONG_GRADIENT)
            # Where the objective has vanished or turned negative, rounding can hide its slope.
            is_low = found.value < self.tolerance.usual * self.first_loss.abs()
            if (is_ending & (is_stalled | is_low)).any():
                ray = ray_through(objective, base.x, found.value)
                has_none = ray.levels_off & (is_stalled | ray.halves | self.has_faded)
                endings = endings.masked_fill(is_ending & has_none, NO_MINIMUM)
                endings = endings.masked_fill(is_ending & ray.falls_in_proportion, UNBOUNDED)
        is_far_down = found.value < self.first_loss - HUGE * self.first_loss.abs()
        is_far_out = base.x.norm(dim=-1, keepdim=True) > HUGE
        return endings.masked_fill(is_far_down & is_far_out & (endings == RUNNING), UNBOUNDED)

    def _common_reason(self) -> Reason:
        reasons = Counter(ENDINGS[ending][0] for ending in self.endings.flatten().tolist())
        del reasons["converged"]
        return reasons.most_common(1)[0][0] if reasons else "converged"
