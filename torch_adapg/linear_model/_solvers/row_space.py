"""Ridge on wide data, as the same problem on the Cholesky factor of its rows' inner products.

The solution lies in the span of the rows, so it needs a coefficient for each and no more.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..._progress import Progress
from .._data import EPS, DenseDesign, chunk_rows, cut, read, upload
from .problem import Fit, Point, Problem
from .working_sets import WorkingSets


class RowSpaceSolver:
    def __init__(
        self, problem: Problem, penalty: Any, start: Point | None, working_sets: WorkingSets
    ) -> None:
        self.problem = problem
        self.penalty = penalty
        self.working_sets = working_sets
        design = problem.design
        weights = problem.loss.weights
        assert isinstance(design, DenseDesign)
        self.means = design.correlate(weights) * problem.fit_intercept
        samples = design.shape[0]
        products = weights.new_zeros(samples, samples)
        columns = chunk_rows(samples, design.device)
        for chunk, means in zip(cut(design.matrix, columns, 1), cut(self.means, columns)):
            centred = chunk - means.T
            products.addmm_(centred, centred.T)
        products.diagonal().add_(products.trace() * (64 * EPS) + 1e-100)
        self.factor = torch.linalg.cholesky_ex(products)[0]
        small = problem._replace(design=DenseDesign(self.factor))
        point = None
        if start is not None:
            rows = upload(start.coefficients, design.device)
            shift = self.means.T @ rows
            scores = design.product(rows) - shift
            own = torch.linalg.solve_triangular(self.factor, scores, upper=False)
            coefficients, shifts = read(own, shift[0])
            point = small.point(coefficients, start.intercept + shifts)
        uniform = replace(penalty, weights=np.full(samples, penalty.weights[0]), labels=None)
        self.solver = working_sets(small, uniform, point)

    def largest_dual_norm(self, bar: Progress) -> float:
        return self.working_sets(self.problem, self.penalty, None).largest_dual_norm(bar)

    def solve(self, alpha: float, tol: float, max_rounds: int, bar: Progress) -> Fit:
        design = self.problem.design
        fit = self.solver.solve(alpha, tol, max_rounds // 2, bar)
        rows = upload(fit.coefficients(len(self.factor)), design.device)
        shares = torch.linalg.solve_triangular(self.factor.T, rows, upper=True)
        rows = design.correlate(shares) - self.means * shares.sum(0)
        coefficients, shifts = read(rows, (self.means.T @ rows)[0])
        # Inner products lose the digits of small columns, so the data itself has the last word.
        start = self.problem.point(coefficients, fit.intercept - shifts)
        is_sound = self.problem.loss.value(start.scores).item() <= self.solver.null_loss
        solver = self.working_sets(self.problem, self.penalty, start if is_sound else None)
        last = solver.solve(alpha, tol, max_rounds - fit.rounds, bar)
        return last._replace(rounds=fit.rounds + last.rounds)
