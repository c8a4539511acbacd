"""The one fit routine: working sets, with a duality gap that covers all the features."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._progress import Progress
from .._data.block import EPS
from .._penalties.norms import Norms
from . import coordinate_descent as _compiled_steps
from .coordinate_descent import CompiledSteps
from .dual_point import DualPoints
from .problem import Aim, Check, Fit, Point, Problem, Steps
from .proximal_newton import TensorSteps

NEAR = 0.85  # groups so close to the level of entry come along, which saves rounds
SETTLED = 0.1  # the share of newcomers under which a working set is likely to be the last
NARROW = 128  # features: one Hessian of them all costs least squares less than rounds would
NO_ENTRY = 1e100  # an alpha


class Standing(NamedTuple):
    """All that the gap needs of a point, at any alpha."""

    check: Check
    levels: np.ndarray
    top_level: float
    norms: np.ndarray  # of the working set's groups
    penalty: float  # at an alpha of 1
    agreement: float  # ⟨gradient, coefficients⟩
    feasible: bool  # whether the dual point respects the bounds of unpenalized features


class Solver:
    """Minimizes loss + alpha·penalty. Each call of `solve` starts from the last solution."""

    def __init__(self, problem: Problem, penalty: Norms, start: Point | None = None) -> None:
        self.problem, self.penalty = problem, penalty
        self.point = point = start or problem.null_point()
        is_compiled = _compiled_steps.applies(problem, penalty)
        self.steps: Steps = (CompiledSteps if is_compiled else TensorSteps)(problem, point)
        self.free_features = penalty.members(penalty.free).features
        self.dual_points = DualPoints(problem, self.free_features if penalty.positive else None)
        groups = penalty.free
        if point.coefficients.any():
            used = np.flatnonzero(point.coefficients.any(1))
            groups = np.union1d(groups, used if penalty.labels is None else penalty.labels[used])
        self.members, self.is_selected = penalty.members(groups), False
        self.least_newcomers = _least_newcomers(problem, penalty)
        self.last_alpha = math.inf
        self.standing = self._assess(forgiving=False)
        self.null_loss: float = problem.null_loss() if start else self.standing.check.loss
        if not math.isfinite(self.null_loss):
            raise ValueError(f"the loss with no features is {self.null_loss}: scale y down")

    def alpha_max(self, bar: Progress) -> float:
        """The smallest alpha at which all that is penalized is zero. It solves for the rest."""
        self._solve(NO_ENTRY, 1e-14, 100, bar)
        return self.standing.top_level / self.penalty.l1_ratio

    def objective(self, alpha: float) -> float:
        return self.standing.check.loss + alpha * self.standing.penalty

    def solve(self, alpha: float, tol: float, max_rounds: int, bar: Progress) -> Fit:
        spent = 0
        for easier in self._stages(alpha):
            spent += self._solve(easier, 0.1, (max_rounds - spent) // 4, bar)[1]
        certificate, rounds = self._solve(alpha, tol, max_rounds - spent, bar)
        features, point = self.members.features, self.point
        rows = point.coefficients[features]
        if self.problem.loss.ignores_shifts and not self.penalty.positive:
            # Of their equal solutions, the centred one.
            free = np.isin(features, self.free_features)
            rows[free] -= rows[free].mean(1, keepdims=True)
        return Fit(features, rows, point.intercept.copy(), certificate, spent + rounds)

    def _stages(self, alpha: float) -> Iterator[float]:
        """Larger alphas to pass through, where a cold start would let in far too many features."""
        design, l1_ratio = self.problem.design, self.penalty.l1_ratio
        rows, columns = design.all_samples, design.shape[1]
        if l1_ratio > 0.5 and 2 * columns >= rows and not self.standing.penalty:
            easier = self.standing.top_level / l1_ratio / 100
            while easier > 3 * alpha:
                yield easier
                easier /= 10

    def _solve(self, alpha: float, tol: float, max_rounds: int, bar: Progress) -> tuple[float, int]:
        entry_level = alpha * self.penalty.l1_ratio
        # The strong rule of Tibshirani et al.: levels seldom change faster than alpha does.
        expected = entry_level * min(max(2 - self.last_alpha / alpha, NEAR), 1)
        rounds = fruitless = 0
        while True:
            certificate = self._certificate(alpha, math.inf if rounds == max_rounds else tol)
            certificate = self.problem.design.team.agreed(certificate)
            if certificate <= tol or rounds == max_rounds:
                self.last_alpha = alpha
                return certificate, rounds
            grew, settled = self._update_working_set(
                entry_level if rounds else expected, entry_level
            )
            fruitless = 0 if grew or not rounds else fruitless + 1
            gap = tol * self.objective(alpha) * 0.5 * 0.1**fruitless
            aim = Aim(gap, rough=not settled, thorough=fruitless > 1)
            self.steps.improve(alpha, self.standing.check, aim)
            rounds += 1
            self.standing = self._assess(forgiving=fruitless > 0)
            bar.advance(certificate=certificate)

    def _assess(self, *, forgiving: bool) -> Standing:
        """`forgiving` rids the gradient of what may be mere rounding, which takes time."""
        penalty, point, members, free = self.penalty, self.point, self.members, self.free_features
        held = free[:0]
        if penalty.positive and len(free):
            inside = point.coefficients[free, 0] > 0
            free, held = free[inside], free[~inside]
        if isinstance(self.steps, CompiledSteps) and not len(free):
            check = self.steps.check()
        else:
            check = self.dual_points.check(point, free)
        gradient, features = check.gradient, members.features
        if len(free):
            gradient[free] = 0
        rows = point.coefficients[features]
        agreement = float(np.vdot(gradient[features], rows))
        if forgiving:
            noise = point.sizes[features, None] * (8 * EPS * self.null_loss**0.5)
            gradient[features] -= gradient[features].clip(-noise, noise)
        levels, norms = penalty.levels(gradient), penalty.norms(members, rows)
        return Standing(
            check=check,
            levels=levels,
            top_level=float(levels.max()),
            norms=norms,
            penalty=penalty.value(members, norms),
            agreement=agreement,
            feasible=not len(held) or gradient[held].min() >= 0,
        )

    def _certificate(self, alpha: float, tol: float) -> float:
        """The duality gap over the objective. Once that is sure to exceed `tol`, it may be less."""
        standing, objective = self.standing, self.objective(alpha)
        if not (standing.feasible and math.isfinite(objective + standing.top_level)):
            return math.inf
        if objective <= 0:
            return 0.0
        # The dual point is made feasible by shrinking it, or by a ridge term's conjugate.
        entry_level, value = alpha * self.penalty.l1_ratio, alpha * standing.penalty
        shrink = entry_level / standing.top_level if standing.top_level > entry_level else 1.0
        options = [(shrink, value + shrink * standing.agreement)]
        if shrink < 1 and self.penalty.l1_ratio < 1:
            conjugate = self.penalty.conjugate(standing.levels, alpha)
            options.append((1.0, value + standing.agreement + conjugate))
        rounding = 16 * EPS * math.sqrt(objective * self.null_loss)
        scale, least = max(objective, EPS * self.null_loss), objective  # no objective is negative
        for shrink, gap in options:
            if gap - rounding <= tol * scale:
                gap = max(gap, 0.0) + standing.check.mismatch(shrink)
            least = min(least, gap)
        return max(least - rounding, 0.0) / scale

    def _update_working_set(self, level: float, entry_level: float) -> tuple[bool, bool]:
        """Take in the groups above a level, the highest first.

        Says whether there were any, and whether the set is likely to be the last.
        """
        standing, groups = self.standing, self.members.groups
        levels = standing.levels.max(1) if standing.levels.shape[1] > 1 else standing.levels[:, 0]
        inside = levels[groups]
        if self.is_selected and np.count_nonzero(levels > level) == np.count_nonzero(
            inside > level
        ):
            return False, True
        used = groups[standing.norms.any(1) | (self.members.weights == 0)]
        wanted = levels > NEAR * level
        wanted[used] = False
        candidates, room = wanted.nonzero()[0], max(self.least_newcomers, len(used))
        # The strong rule's newcomers were expected, but others tell of more to come.
        newcomers = np.count_nonzero(levels[candidates] > entry_level)
        settled = newcomers <= (room if level < entry_level else SETTLED * len(used))
        settled |= len(used) + min(len(candidates), room) > (1 - SETTLED) * len(levels)
        if len(candidates) > room:
            candidates = candidates[np.argpartition(levels[candidates], -room)[-room:]]
        self.members = self.penalty.members(np.sort(np.concatenate([used, candidates])))
        self.steps.select(self.penalty, self.members)
        self.is_selected = True
        return True, bool(settled)


def _least_newcomers(problem: Problem, penalty: Norms) -> int:
    """A working set grows by this many groups at once, or by as many as are in use."""
    samples, width = problem.design.all_samples, problem.design.shape[1]
    if problem.loss.quadratic and width <= min(NARROW, samples / 4):
        return width
    features = max(40, min(samples // 50, width // 50, 300))
    return max(10, features * len(penalty.weights) // width)
