"""The fit for a penalty with no known dual: accelerated AdaPG on all features."""

from __future__ import annotations

import math

from ..._progress import Progress
from .._data.block import make_block
from .._penalties.norms import CustomPenalty
from .problem import Fit, Point, Problem
from .quasi_newton import QuasiNewton


class FullGradientSolver:
    """Each call of `solve` starts from the last solution."""

    def __init__(
        self, problem: Problem, penalty: CustomPenalty, start: Point | None = None
    ) -> None:
        design, self.loss, fit_intercept = problem
        self.g, self.features = penalty
        self.block = make_block(design, self.features, self.loss.weights, fit_intercept)
        if not self.g.elementwise:
            self.block.share_scale()
        null_point = problem.null_point()
        point = start or null_point
        self.solution = [point.coefficients[self.features], point.intercept]
        null_slopes = self.loss.derivative(null_point.scores)
        self.null_slope = self.loss.mean(null_slopes.square()).sqrt().item() or 1.0

    def solve(self, alpha: float, tol: float, max_rounds: int, bar: Progress) -> Fit:
        steps = QuasiNewton(self.block, self.loss, self.g, alpha, self.solution)
        rounds, residual, verdict = 0, math.inf, "running"
        while rounds < max_rounds and verdict != "stalled":
            if residual > tol:
                steps.improve()
            elif verdict == "converged":
                break
            else:  # on nearly dependent columns, a small residual proves nothing
                verdict = steps.finish(tol)
            rounds, residual = (
                rounds + 1,
                self.loss.ranks.from_first_rank(steps.residual() / self.null_slope),
            )
            bar.advance(certificate=residual)
        rows, intercept = self.solution = steps.solution()
        certificate = math.inf if residual <= tol and verdict != "converged" else residual
        return Fit(self.features, rows, intercept, certificate, rounds)
