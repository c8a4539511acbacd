"""The compiled inner solver: proximal Newton steps by coordinate and block descent."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from ... import _compiled as compiled
from .._penalties.norms import GroupElasticNet, GroupSubset
from .problem import DualPoint, InnerTolerance, Point, Problem

LARGEST_GROUP = 1000  # each gets a block of the Hessian
ROUND_COST = 1e5  # of its Python, in about nanoseconds, as the loops count their work


class CoordinateDescent:
    def __init__(self, problem: Problem, point: Point) -> None:
        design, loss, fit_intercept = problem
        self.width, self.round_cost = design.shape[1], ROUND_COST + design.stored / 2
        self.loops = compiled.loops.LinearFit(
            data=design.arrays(),
            loss=loss.compiled_name,
            delta=loss.delta,
            targets=loss.targets.numpy()[:, 0],
            weights=loss.weights.numpy()[:, 0],
            fit_intercept=fit_intercept,
            coefficients=point.coefficients[:, 0],
            intercept=point.intercept,
            scores=point.scores.numpy()[:, 0],
            sizes=point.sizes,
            lapack=_lapack(),
        )

    def check(self) -> DualPoint:
        """For when nothing is unpenalized but the intercept."""
        gradient = np.empty(self.width)
        return DualPoint(
            self.loops.check(gradient), gradient[:, None], self.loops.fenchel_young_gap
        )

    def select(self, penalty: GroupElasticNet, subset: GroupSubset) -> None:
        self.l1_ratio = penalty.l1_ratio
        self.loops.select(subset.features, subset.counts, subset.weights, penalty.positive)

    def improve(self, alpha: float, check: DualPoint, tolerance: InnerTolerance) -> None:
        l1, l2 = alpha * self.l1_ratio, alpha * (1 - self.l1_ratio)
        self.loops.improve(
            l1,
            l2,
            tolerance.gap,
            self.round_cost if tolerance.rough else math.inf,
            tolerance.thorough,
        )

    def hessian(self) -> tuple[np.ndarray, np.ndarray]:
        """Of all features, with their means."""
        matrix, means, ones = np.empty(self.width**2), np.empty(self.width), np.ones(self.width)
        self.loops.select(np.arange(self.width), ones.astype(np.int64), ones, False)
        self.loops.hessian(matrix, means)
        return matrix.reshape(self.width, -1), means


def applies(problem: Problem, penalty: GroupElasticNet) -> bool:
    design, loss, _ = problem
    has_twin = loss.compiled_name and loss.targets.shape[1] == 1
    sizes_fit = penalty.largest_group <= LARGEST_GROUP and design.has_short_indices
    alone = design.ranks.size == 1
    return bool(has_twin and sizes_fit and alone and compiled.reads(loss.weights) and _lapack())


@cache
def _lapack() -> dict[str, Any]:
    """Empty if SciPy was built with other integers than the loops pass."""
    capsules = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}
    needed = {name: capsules[name] for name in ("ssyrk", "dsyrk", "dpotrf", "dpotrs", "dsyev")}
    return needed if all(", int *" in repr(capsule) for capsule in needed.values()) else {}
