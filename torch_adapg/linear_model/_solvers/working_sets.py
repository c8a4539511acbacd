"""Working sets, with a duality gap that covers all the features."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np

from ..._limits import LOOP_LIMIT
from ..._progress import Progress
from .._data import EPS
from .._penalties import FoldedConcave, GroupSubset, SeparablePenalty
from .dual_point import DualPointBuilder
from .problem import DualPoint, Fit, InnerSolver, InnerTolerance, Outcome, Point, Problem

# Given the point, the inner solver so far and whether that gave up, it returns the next one.
ChooseInner = Callable[[Point, type | None, bool], type]
NEAR = 0.85  # Groups this close to entering come along, which saves rounds.
SETTLED = 0.1  # A working set with under this share of entering groups is likely to be the last.
NARROW = 128  # For least squares, one Hessian of so many features costs less than rounds would.
SATURATED = 0.97  # A working set with this share of its groups in use is far too small.
NO_ENTRY = 1e100  # No group enters at this alpha.


class GapTerms(NamedTuple):
    """All that the gap needs of a point, at any alpha."""

    dual: DualPoint
    dual_norms: np.ndarray
    top_dual_norm: float
    subset: GroupSubset
    norms: np.ndarray  # Of that subset's groups.
    penalty: float  # The penalty's value at an alpha of 1.
    inner_product: float  # ⟨gradient, coefficients⟩
    feasible: bool  # Whether the dual point respects the bounds of unpenalized features.
    is_rough: bool  # A gradient in single precision can choose features, but certifies nothing.


class WorkingSetSolver:
    def __init__(
        self,
        problem: Problem,
        penalty: SeparablePenalty,
        start: Point | None,
        choose_inner: ChooseInner,
    ) -> None:
        self.problem = problem
        self.penalty = penalty
        point = start or problem.null_point()
        self.point = point
        self.choose_inner = choose_inner
        self.inner: InnerSolver = choose_inner(point, None, False)(problem, penalty, point)
        self.free_features = penalty.subset(penalty.free).features
        bounded = self.free_features if penalty.positive else None
        self.dual_points = DualPointBuilder(problem, bounded)
        groups = penalty.free
        if point.coefficients.any():
            used = np.flatnonzero(point.coefficients.any(1))
            groups = np.union1d(groups, used if penalty.labels is None else penalty.labels[used])
        self.subset = penalty.subset(groups)
        self.is_selected = False
        self.least_entering = _least_entering(problem, penalty)
        self.last_alpha = math.inf
        design = problem.design
        self.prefers_rough = any(design.ranks.gather(design.prefers_rough(problem.loss.outputs)))
        self.gap_terms = self._measure_gap_terms(rough=self.prefers_rough)
        self.null_loss: float = problem.null_loss() if start else self.gap_terms.dual.loss
        if not math.isfinite(self.null_loss):
            raise ValueError(f"the loss with no features is {self.null_loss}: scale y down")

    def largest_dual_norm(self, bar: Progress) -> float:
        self._solve(NO_ENTRY, 1e-14, LOOP_LIMIT, bar)
        return self.gap_terms.top_dual_norm

    def objective(self, alpha: float) -> float:
        return self.gap_terms.dual.loss + self._penalty_at(alpha)

    def _penalty_at(self, alpha: float) -> float:
        terms = self.gap_terms
        if self.penalty.convex:
            return alpha * terms.penalty
        return self.penalty.value(terms.subset, terms.norms, alpha)

    def solve(self, alpha: float, tol: float, max_rounds: int, bar: Progress) -> Fit:
        spent = 0
        for easier in self._continuation_alphas(alpha):
            spent += self._solve(easier, 0.1, (max_rounds - spent) // 4, bar)[1]
        certificate, rounds = self._solve(alpha, tol, max_rounds - spent, bar)
        features = self.subset.features
        point = self.point
        rows = point.coefficients[features]
        if self.problem.loss.ignores_shifts and not self.penalty.positive:
            # Among their equal solutions, take the centred one.
            free = np.isin(features, self.free_features)
            rows[free] -= rows[free].mean(1, keepdims=True)
        return Fit(features, rows, point.intercept.copy(), certificate, spent + rounds)

    def _continuation_alphas(self, alpha: float) -> Iterator[float]:
        """Larger alphas to pass through, where a cold start would let in far too many features."""
        design = self.problem.design
        slope = self.penalty.slope_at_zero
        rows = design.all_samples
        columns = design.shape[1]
        if slope > 0.5 and 2 * columns >= rows and not self.gap_terms.penalty:
            easier = self.gap_terms.top_dual_norm / slope / 100
            while easier > 3 * alpha:
                yield easier
                easier /= 10

    def _solve(self, alpha: float, tol: float, max_rounds: int, bar: Progress) -> tuple[float, int]:
        threshold = alpha * self.penalty.slope_at_zero
        # The strong rule of Tibshirani et al.: dual norms seldom change faster than alpha does.
        expected = threshold * min(max(2 - self.last_alpha / alpha, NEAR), 1)
        ranks = self.problem.design.ranks
        rounds = 0
        stalled_rounds = 0
        outcome: Outcome = "paused"
        rough = self.prefers_rough
        last_objective = math.inf
        while True:
            certificate = self._certificate(alpha, math.inf if rounds == max_rounds else tol)
            certificate = ranks.from_first_rank(certificate)
            if certificate <= tol or rounds == max_rounds:
                if self.gap_terms.is_rough:
                    self.gap_terms = self._measure_gap_terms()
                    rough = False
                    continue
                self.last_alpha = alpha
                return certificate, rounds
            grew, settled = self._update_working_set(threshold if rounds else expected, threshold)
            stalled_rounds = 0 if grew else stalled_rounds + (outcome != "paused")
            objective = self.objective(alpha)
            # Features that enter and gain nothing may be the work of a rough gradient's rounding.
            rough = rough and ranks.from_first_rank(grew and objective < (1 - tol) * last_objective)
            last_objective = objective
            gap = tol * objective * 0.5 * 0.1**stalled_rounds
            tolerance = InnerTolerance(gap, rough=not settled, thorough=stalled_rounds > 1)
            if len(self.point.intercept) > 1:  # Free the dual point's large arrays.
                dual = self.gap_terms.dual._replace(fenchel_young_gap=lambda _: math.inf)
                self.gap_terms = self.gap_terms._replace(dual=dual)
            outcome = self.inner.improve(alpha, self.gap_terms.dual, tolerance)
            if outcome == "gave up":
                self._choose_inner_again(gave_up=True)
            rounds += 1
            self.gap_terms = self._measure_gap_terms(
                rough=rough and not self.inner.takes_all_features,
                ignore_rounding=stalled_rounds > 0,
            )
            bar.advance(certificate=certificate)

    def _measure_gap_terms(self, *, rough: bool = False, ignore_rounding: bool = False) -> GapTerms:
        """`ignore_rounding` rids the gradient of what may be mere rounding, which takes time."""
        penalty = self.penalty
        point = self.point
        subset = self.subset
        free = self.free_features
        held = free[:0]
        if penalty.positive and len(free):
            inside = point.coefficients[free, 0] > 0
            free, held = free[inside], free[~inside]
        dual = None if len(free) else self.inner.dual_point()
        dual = dual or self.dual_points.build(point, free, rough)
        gradient = dual.gradient
        features = subset.features
        if len(free):
            gradient[free] = 0
        rows = point.coefficients[features]
        inner_product = float(np.vdot(gradient[features], rows))
        if ignore_rounding:
            noise = point.sizes[features, None] * (8 * EPS * self.null_loss**0.5)
            gradient[features] -= gradient[features].clip(-noise, noise)
        dual_norms = penalty.dual_norms(gradient)
        norms = penalty.norms(subset, rows)
        feasible = not len(held) or gradient[held].min() >= 0
        top = float(dual_norms.max())
        value = penalty.value(subset, norms, 1.0)
        return GapTerms(dual, dual_norms, top, subset, norms, value, inner_product, feasible, rough)

    def _certificate(self, alpha: float, tol: float) -> float:
        """The duality gap over the objective. Once that is sure to exceed `tol`, it may be less."""
        gap_terms = self.gap_terms
        objective = self.objective(alpha)
        if not (gap_terms.feasible and math.isfinite(objective + gap_terms.top_dual_norm)):
            return math.inf
        if objective <= 0:
            return 0.0
        scale = max(objective, EPS * self.null_loss)
        if not self.penalty.convex:  # It has no gap, so its slopes are checked.
            subset = gap_terms.subset
            dual = gap_terms.dual
            rows = self.point.coefficients[subset.features]
            violation = cast(FoldedConcave, self.penalty).violation(
                subset, rows, dual.gradient, alpha
            )
            return violation + (dual.fenchel_young_gap(1.0) / scale if violation <= tol else 0)
        # The dual point is made feasible by shrinking it, or by a ridge term's conjugate.
        threshold = alpha * self.penalty.slope_at_zero
        value = self._penalty_at(alpha)
        shrink = threshold / gap_terms.top_dual_norm if gap_terms.top_dual_norm > threshold else 1.0
        options = [(shrink, value + shrink * gap_terms.inner_product)]
        conjugate = self.penalty.conjugate(gap_terms.dual_norms, alpha) if shrink < 1 else math.inf
        if conjugate < math.inf:
            options.append((1.0, value + gap_terms.inner_product + conjugate))
        rounding = 16 * EPS * math.sqrt(objective * self.null_loss)
        least = objective  # No objective is negative.
        for shrink, gap in options:
            if gap - rounding <= tol * scale:
                gap = max(gap, 0.0) + gap_terms.dual.fenchel_young_gap(shrink)
            least = min(least, gap)
        return max(least - rounding, 0.0) / scale

    def _update_working_set(self, level: float, threshold: float) -> tuple[bool, bool]:
        """Take in the groups above a level, the highest first.

        Says whether there were any, and whether the set is likely to be the last.
        """
        self._choose_inner_again(gave_up=False)
        if self.inner.takes_all_features:
            grows = not self.is_selected
            if grows:
                self._select_all()
            return grows, True
        # Where outputs have their groups apart, each pair of a group and an output counts.
        gap_terms = self.gap_terms
        subset = self.subset
        apart = self.gap_terms.norms.shape[1]
        dual_norms = gap_terms.dual_norms.ravel()
        above = gap_terms.dual_norms > level
        inside = (
            above[subset.groups] if subset.chosen is None else above[subset.groups] & subset.chosen
        )
        if self.is_selected and np.count_nonzero(above) == np.count_nonzero(inside):
            return False, True
        in_use = np.logical_or(gap_terms.norms, subset.weights[:, None] == 0)
        pairs = subset.groups[:, None] * apart + np.arange(apart) if apart > 1 else subset.groups
        used = pairs.ravel()[in_use.ravel()]
        wanted = dual_norms > NEAR * level
        wanted[used] = False
        candidates = wanted.nonzero()[0]
        # If all of the last set is in use, its features did not stand in for each other.
        selected = in_use.size if subset.chosen is None else np.count_nonzero(subset.chosen)
        is_saturated = len(used) >= SATURATED * selected
        room = max(self.least_entering, len(used) * (3 if is_saturated else 1))
        # The groups of the strong rule were expected, but others tell of more to come.
        entering = np.count_nonzero(dual_norms[candidates] > threshold)
        settled = bool(entering <= (room if level < threshold else SETTLED * len(used)))
        if len(used) + min(len(candidates), room) > (1 - SETTLED) * len(dual_norms):
            settled = True
            # The set of all never changes, so its Hessian can stay: for least squares, for good.
            if is_saturated or self.problem.loss.quadratic:
                self._select_all()
                return True, True
        if len(candidates) > room:
            candidates = candidates[np.argpartition(dual_norms[candidates], -room)[-room:]]
        used = np.sort(np.concatenate([used, candidates]))
        self._select(
            self.penalty.subset(used) if apart == 1 else self._subset_of_pairs(used, apart)
        )
        return True, settled

    def _choose_inner_again(self, gave_up: bool) -> None:
        kind = self.choose_inner(self.point, type(self.inner), gave_up)
        if kind is not type(self.inner):
            self.inner = kind(self.problem, self.penalty, self.point)
            self.is_selected = False

    def _subset_of_pairs(self, pairs: np.ndarray, outputs: int) -> GroupSubset:
        groups, rows = np.unique(pairs // outputs, return_inverse=True)
        chosen = np.zeros((len(groups), outputs), bool)
        chosen[rows, pairs % outputs] = True
        return self.penalty.subset(groups)._replace(chosen=chosen)

    def _select_all(self) -> None:
        subset = self.penalty.subset(np.flatnonzero(self.penalty.weights < math.inf))
        self._select(subset)

    def _select(self, subset: GroupSubset) -> None:
        self.subset = subset
        self.is_selected = True
        self.inner.select(subset)


# Builds a solver for a problem, a penalty and a start.
WorkingSets = Callable[[Problem, SeparablePenalty, Point | None], WorkingSetSolver]


def _least_entering(problem: Problem, penalty: SeparablePenalty) -> int:
    """A working set grows by this many groups at once, or by as many as are in use."""
    samples = problem.design.all_samples
    width = problem.design.shape[1]
    if problem.loss.quadratic and width <= min(NARROW, samples / 4):
        return width
    apart = 1 if penalty.joins_outputs else problem.loss.outputs
    # Sweeps over a hundredth of the columns cost less than the check of them all between rounds.
    features = max(20 * (apart + 1), min(samples // 10, width // 100))
    return max(10, features * len(penalty.weights) // width)
