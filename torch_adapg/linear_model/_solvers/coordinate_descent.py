"""The compiled inner solver: proximal Newton steps by coordinate and block descent."""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from ... import _compiled as compiled
from .._losses import Huber, Logistic, Poisson, Squared
from .._penalties import GroupElasticNet, GroupSubset, Penalty
from .problem import DualPoint, InnerTolerance, Point, Problem

# These are their names in csrc/linear/losses.h.
COMPILED_LOSSES: dict[type, str] = {
    Squared: "squared",
    Huber: "huber",
    Poisson: "poisson",
    Logistic: "logistic",
}
LARGEST_GROUP = 1000  # Each group gets a block of the Hessian.
ROUND_COST = 1e5  # A round's Python takes about so many nanoseconds, the loops' unit of work.


class CoordinateDescent:
    def __init__(self, problem: Problem, penalty: GroupElasticNet, point: Point) -> None:
        self.penalty = penalty
        design, loss, fit_intercept = problem
        self.width, self.round_cost = design.shape[1], ROUND_COST + design.stored / 2
        self.loops = compiled.loops.LinearFit(
            data=design.arrays(),
            loss=COMPILED_LOSSES[type(loss)],
            parameters=loss.parameters,
            targets=loss.targets.numpy()[:, 0],
            weights=loss.weights.numpy()[:, 0],
            fit_intercept=fit_intercept,
            coefficients=point.coefficients[:, 0],
            intercept=point.intercept,
            scores=point.scores.numpy()[:, 0],
            sizes=point.sizes,
            lapack=_lapack(),
        )

    @staticmethod
    def supports(problem: Problem, penalty: Penalty) -> bool:
        design, loss, _ = problem
        # A subclass may be another function, so the types must be exact.
        if type(loss) not in COMPILED_LOSSES or type(penalty) is not GroupElasticNet:
            return False
        sizes_fit = penalty.largest_group <= LARGEST_GROUP and design.has_short_indices
        is_single = loss.targets.shape[1] == 1 and design.ranks.size == 1
        return bool(sizes_fit and is_single and compiled.reads(loss.weights) and _lapack())

    def dual_point(self) -> DualPoint:
        gradient = np.empty(self.width)
        loss = self.loops.dual_point(gradient)
        return DualPoint(loss, gradient[:, None], self.loops.fenchel_young_gap)

    def select(self, subset: GroupSubset) -> None:
        self.loops.select(subset.features, subset.counts, subset.weights, self.penalty.positive)

    def improve(self, alpha: float, dual: DualPoint, tolerance: InnerTolerance) -> None:
        l1, l2 = alpha * self.penalty.l1_ratio, alpha * (1 - self.penalty.l1_ratio)
        budget = self.round_cost if tolerance.rough else math.inf
        self.loops.improve(l1, l2, tolerance.gap, budget, tolerance.thorough)

    def hessian(self) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian of all features, and their means."""
        matrix, means, ones = np.empty(self.width**2), np.empty(self.width), np.ones(self.width)
        self.loops.select(np.arange(self.width), ones.astype(np.int64), ones, False)
        self.loops.hessian(matrix, means)
        return matrix.reshape(self.width, -1), means


@cache
def _lapack() -> dict[str, Any]:
    """There are no routines if SciPy was built with other integers than the loops pass."""
    capsules = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}
    needed = {name: capsules[name] for name in ("ssyrk", "dsyrk", "dpotrf", "dpotrs", "dsyev")}
    return needed if all(", int *" in repr(capsule) for capsule in needed.values()) else {}
