"""The compiled inner solver: proximal Newton steps by coordinate and block descent."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.linalg import cython_blas, cython_lapack

from ... import _compiled as compiled
from .._losses import Huber, Logistic, Multinomial, Poisson, Squared
from .._penalties import FoldedConcave, GroupElasticNet, GroupSubset
from .problem import DualPoint, InnerTolerance, Point, Problem

# `loss_named` and `joint_loss_named` in csrc/linear know them by these names.
COMPILED_LOSSES: dict[type, str] = {
    Squared: "squared",
    Huber: "huber",
    Poisson: "poisson",
    Logistic: "logistic",
    Multinomial: "multinomial",
}
LARGEST_GROUP = 1000  # Each group gets a block of the Hessian.
ROUND_COST = 1e5  # A round's Python takes about so many nanoseconds, the loops' unit of work.


class CoordinateDescent:
    def __init__(self, problem: Problem, penalty: GroupElasticNet, point: Point) -> None:
        self.penalty, (self.width, self.outputs) = penalty, point.coefficients.shape
        self.design, loss, fit_intercept = problem
        self.round_cost = ROUND_COST + self.design.stored * self.outputs**0.5 / 2
        kind = compiled.loops.LinearFit if self.outputs == 1 else compiled.loops.JointFit
        scores = point.scores.T.view(-1).numpy()
        self.loops: Any = kind(
            data=self.design.arrays(),
            loss=COMPILED_LOSSES[type(loss)],
            parameters=loss.parameters,
            samples=(loss.targets.numpy().ravel("F"), loss.weights.numpy()[:, 0]),
            point=(point.coefficients.reshape(-1), point.intercept, scores, point.sizes),
            fit_intercept=fit_intercept,
            lapack=_lapack(),
        )

    @staticmethod
    def supports(problem: Problem, penalty: Any) -> bool:
        design, loss, _ = problem
        # A subclass may be another function, so the types must be exact.
        if type(loss) not in COMPILED_LOSSES or type(penalty) not in (
            GroupElasticNet,
            FoldedConcave,
        ):
            return False
        largest = LARGEST_GROUP if loss.outputs == 1 else 1
        fits = penalty.largest_group <= largest and design.has_short_indices
        return bool(fits and design.ranks.size == 1 and compiled.reads(loss.weights) and _lapack())

    def dual_point(self) -> DualPoint:
        if self.outputs == 1:
            gradient = np.empty((self.width, 1))
            loss = self.loops.dual_point(gradient[:, 0])
        else:
            dual, loss = torch.from_numpy(self.loops.dual_point()), self.loops.loss()
            gradient = self.design.correlate(dual.T).contiguous().numpy()
        return DualPoint(loss, gradient, self.loops.fenchel_young_gap)

    def select(self, subset: GroupSubset) -> None:
        entries, counts, weights = subset.features, subset.counts, subset.weights
        if subset.chosen is not None:  # The entries of one output share their memory.
            outputs, rows = subset.chosen.T.nonzero()
            entries, counts, weights = (
                entries[rows] * self.outputs + outputs,
                counts[rows],
                weights[rows],
            )
        elif self.outputs > 1:
            entries = (entries[:, None] * self.outputs + np.arange(self.outputs)).ravel()
            counts = counts * self.outputs
        self.loops.select(entries, counts, weights, self.penalty.positive)

    def improve(self, alpha: float, dual: DualPoint, tolerance: InnerTolerance) -> bool:
        budget = self.round_cost if tolerance.rough else math.inf
        self.loops.improve(self.penalty.strengths(alpha), tolerance.gap, budget, tolerance.thorough)
        return self.outputs > 1 and self.loops.has_stalled()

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
