"""Least squares on tall data, as the same problem on the Cholesky factor of its Gram matrix.

A path then never reads the samples again.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy.linalg import lapack, solve_triangular

from ..._progress import Progress
from .._data import EPS, DenseDesign
from .._losses import Squared
from .coordinate_descent import CoordinateDescent
from .problem import Fit, Problem
from .working_sets import WorkingSets

ROUNDING_SHARE = 0.1  # The Gram matrix's rounding may take this share of `tol`.


class GramSolver:
    def __init__(
        self, problem: Problem, penalty: Any, start: None, working_sets: WorkingSets
    ) -> None:
        steps = CoordinateDescent(problem, penalty, problem.null_point())  # y is centred.
        null_loss, gradient, _ = steps.dual_point()
        gram, self.means = steps.hessian()
        scales = np.sqrt(gram.diagonal())
        self.scales = scales
        factor, order, rank, _ = lapack.dpstrf(gram / scales / scales[:, None], tol=4 * EPS)
        factor = np.triu(factor[:rank])
        order = order - 1
        pulls = (-gradient[:, 0] / scales)[order[:rank]]
        fitted = solve_triangular(factor[:, :rank], pulls, trans="T", check_finite=False)

        # One more row holds what no coefficient can explain.
        rows = np.zeros((len(scales), rank + 1))
        root = math.sqrt(rank + 1)
        rows[order, :rank] = factor.T * (scales[order, None] * root)
        targets = np.append(fitted, math.sqrt(max(2 * null_loss - fitted @ fitted, 0))) * root
        weights = np.full(rank + 1, 1 / (rank + 1))
        loss = Squared(*(torch.from_numpy(column[:, None]) for column in (targets, weights)))
        small = Problem(DenseDesign(torch.from_numpy(rows).T), loss, fit_intercept=False)
        self.solver = working_sets(small, penalty, None)
        self.unit_dual_norm = penalty.dual_norms(-scales[:, None]).max() / penalty.l1_ratio
        self.rounding = 4 * EPS * math.sqrt(len(scales))
        self.target_size = math.sqrt(2 * null_loss)

    def solve(self, alpha: float, tol: float, max_rounds: int, bar: Progress) -> Fit | None:
        """The fit, or `None` if the Gram matrix is too coarse for that accuracy."""
        fit = self.solver.solve(alpha, (1 - ROUNDING_SHARE) * tol, max_rounds, bar)
        features = fit.features
        values = fit.rows[:, 0]
        size = self.scales[features] @ np.abs(values) + self.target_size
        objective = self.solver.objective(alpha)
        if not objective > 0:
            return None
        rounding_error = self.rounding * size * (size / objective + self.unit_dual_norm / alpha)
        if not rounding_error <= ROUNDING_SHARE * tol:
            return None
        intercept = -self.means[features] @ fit.rows
        return fit._replace(intercept=intercept, certificate=fit.certificate + rounding_error)
