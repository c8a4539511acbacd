"""The compiled inner solver: proximal Newton steps by coordinate and block descent."""

from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.linalg import cython_blas, cython_lapack

from ... import _compiled as compiled
from .._data import SparseDesign
from .._losses import Huber, Logistic, Multinomial, Poisson, Squared
from .._penalties import GroupElasticNet, GroupSubset
from .problem import DualPoint, InnerTolerance, Outcome, Point, Problem

# `loss_named` and `joint_loss_named` in csrc/linear know them by these names.
COMPILED_LOSSES: dict[type, str] = {
    Squared: "squared",
    Huber: "huber",
    Poisson: "poisson",
    Logistic: "logistic",
    Multinomial: "multinomial",
}
ROUND_COST = 1e5  # A round's Python takes about so many nanoseconds, the loops' unit of work.
MANY_COLUMNS = 500  # Fewer do not repay sorting them.
ENTRY_COST = 5  # And so many more for each coefficient.


class CoordinateDescent:
    takes_all_features = False

    def __init__(self, problem: Problem, penalty: GroupElasticNet, point: Point) -> None:
        self.penalty = penalty
        self.width, self.outputs = point.coefficients.shape
        self.design, loss, fit_intercept = problem
        self.overhead = ROUND_COST + self.design.stored * self.outputs**0.5 / 2
        self.overhead += ENTRY_COST * self.width * self.outputs
        kind = compiled.loops.LinearFit if self.outputs == 1 else compiled.loops.JointFit
        scores = point.scores.T.view(-1).numpy()
        self.loops: Any = kind(
            data=self.design.arrays(),
            loss=COMPILED_LOSSES[type(loss)],
            parameters=loss.parameters,
            samples=(loss.targets.numpy().ravel("F"), loss.weights.numpy()[:, 0]),
            point=(point.coefficients.reshape(-1), point.intercept, scores, point.sizes),
            fit_intercept=fit_intercept,
            lapack=lapack_routines(),
        )

    def dual_point(self) -> DualPoint:
        if self.outputs == 1:
            gradient = np.empty((self.width, 1))
            self.loops.dual_point(gradient[:, 0])
        else:
            dual = torch.from_numpy(self.loops.dual_point())
            gradient = self.design.correlate(dual.T).contiguous().numpy()
        return DualPoint(self.loops.loss(), gradient, self.loops.fenchel_young_gap)

    def select(self, subset: GroupSubset) -> None:
        entries = subset.features
        counts = subset.counts
        weights = subset.weights
        if self.outputs > 1 and not self.penalty.joins_outputs:
            chosen = subset.chosen
            if chosen is None:
                chosen = np.ones((len(entries), self.outputs), bool)
            outputs, rows = chosen.T.nonzero()  # The entries of one output share their memory.
            entries = entries[rows] * self.outputs + outputs
            counts = counts[rows]
            weights = weights[rows]
        elif self.outputs > 1:
            entries = (entries[:, None] * self.outputs + np.arange(self.outputs)).ravel()
            counts = counts * self.outputs
        if isinstance(self.design, SparseDesign) and MANY_COLUMNS < len(entries) == len(counts):
            order = self._by_length(self.design.starts, entries)
            entries = entries[order]
            weights = weights[order]
        self.loops.select(entries, counts, weights, self.penalty.positive)

    def _by_length(self, starts: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """The order that puts short columns of one length together, so their loops predict well."""
        features, outputs = np.divmod(entries, self.outputs)
        lengths = np.minimum(starts[features + 1] - starts[features], 255).astype(np.uint8)
        return np.lexsort((~lengths, outputs.astype(np.min_scalar_type(self.outputs))))

    def improve(self, alpha: float, dual: DualPoint, tolerance: InnerTolerance) -> Outcome:
        gap, rough, thorough = tolerance
        strengths = self.penalty.strengths(alpha)
        is_finished = self.loops.improve(strengths, gap, self.overhead, rough, thorough)
        return "finished" if is_finished else "paused"

    def hessian(self) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian of all features, and their means."""
        matrix = np.empty(self.width**2)
        means = np.empty(self.width)
        ones = np.ones(self.width)
        self.loops.select(np.arange(self.width), ones.astype(np.int64), ones, False)
        self.loops.hessian(matrix, means)
        return matrix.reshape(self.width, -1), means


@cache
def lapack_routines() -> dict[str, Any]:
    """There are no routines if SciPy was built with other integers than the loops pass."""
    capsules = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}
    needed = {name: capsules[name] for name in ("ssyrk", "dsyrk", "dpotrf", "dpotrs", "dsyev")}
    return needed if all(", int *" in repr(capsule) for capsule in needed.values()) else {}
