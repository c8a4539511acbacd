"""Ridge on wide data, as the same problem on the Cholesky factor of its rows' inner products.

The solution lies in the span of the rows, so it needs a coefficient for each and no more.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..._progress import Progress
from .._data import EPS, DenseDesign, chunk_rows, cut, read, upload
from .dense import MatrixProducts
from .problem import Fit, Point, Problem
from .working_sets import WorkingSetSolver

MOST_SAMPLES = 3000
SAMPLES_PER_OUTPUT = 150  # Beyond this, the inner products cost more than all that they save.


class RowSpaceSolver:
    def __init__(self, problem: Problem, penalty: Any, start: Point | None = None) -> None:
        self.problem, self.penalty, design, weights = (
            problem,
            penalty,
            problem.design,
            problem.loss.weights,
        )
        assert isinstance(design, DenseDesign)
        self.means = design.correlate(weights) * problem.fit_intercept
        samples = design.shape[0]
        products, columns = weights.new_zeros(samples, samples), chunk_rows(samples, design.device)
        for chunk, means in zip(cut(design.matrix, columns, 1), cut(self.means, columns)):
            products.addmm_(centred := chunk - means.T, centred.T)
        products.diagonal().add_(products.trace() * (64 * EPS) + 1e-100)
        self.factor = torch.linalg.cholesky_ex(products)[0]
        small, point = problem._replace(design=DenseDesign(self.factor)), None
        if start is not None:
            rows = upload(start.coefficients, design.device)
            scores = design.product(rows) - (shift := self.means.T @ rows)
            own = torch.linalg.solve_triangular(self.factor, scores, upper=False)
            coefficients, shifts = read(own, shift[0])
            point = small.point(coefficients, start.intercept + shifts)
        uniform = replace(penalty, weights=np.full(samples, penalty.weights[0]), labels=None)
        self.solver = WorkingSetSolver(small, uniform, point)

    @staticmethod
    def supports(problem: Problem, penalty: Any) -> bool:
        design, (samples, width) = problem.design, problem.design.shape
        most = min(MOST_SAMPLES, SAMPLES_PER_OUTPUT * problem.loss.outputs, 2 * width // 3)
        if not (isinstance(design, DenseDesign) and 1 < samples <= most):
            return False
        if not MatrixProducts.supports(problem, penalty) or penalty.l1_ratio:
            return False
        return bool(0 < penalty.weights.min() == penalty.weights.max() < np.inf)

    def largest_dual_norm(self, bar: Progress) -> float:
        return WorkingSetSolver(self.problem, self.penalty).largest_dual_norm(bar)

    def solve(self, alpha: float, tol: float, max_rounds: int, bar: Progress) -> Fit:
        design, fit = self.problem.design, self.solver.solve(alpha, tol, max_rounds // 2, bar)
        rows = upload(fit.coefficients(len(self.factor)), design.device)
        shares = torch.linalg.solve_triangular(self.factor.T, rows, upper=True)
        rows = design.correlate(shares) - self.means * shares.sum(0)
        coefficients, shifts = read(rows, (self.means.T @ rows)[0])
        # Inner products lose the digits of small columns, so the data itself has the last word.
        start = self.problem.point(coefficients, fit.intercept - shifts)
        is_sound = self.problem.loss.value(start.scores).item() <= self.solver.null_loss
        solver = WorkingSetSolver(self.problem, self.penalty, start if is_sound else None)
        last = solver.solve(alpha, tol, max_rounds - fit.rounds, bar)
        return last._replace(rounds=fit.rounds + last.rounds)
