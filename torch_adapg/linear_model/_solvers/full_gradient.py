"""The fit for a problem with no known duality gap: accelerated AdaPG on all features."""

import math
from functools import cached_property
from typing import Any

from ..._limits import LOOP_LIMIT
from ..._progress import Progress
from .._data import Block, make_block, read
from .problem import Fit, Point, Problem
from .quasi_newton import QuasiNewton

# For the fit of the unpenalized features alone.
NULL_TOL = 1e-10


class FullGradientSolver:
    def __init__(self, problem: Problem, penalty: Any, start: Point | None = None) -> None:
        self.problem = problem
        self.penalty = penalty
        self.loss = problem.loss
        as_prox = penalty.as_prox(problem.design.device)
        self.g = as_prox.g
        self.features = as_prox.features
        null_point = problem.null_point()
        point = start or null_point
        self.solution = [point.coefficients[self.features], point.intercept]
        null_slopes = self.loss.derivative(null_point.scores)
        self.null_slope = self.loss.mean(null_slopes.square()).sqrt().item() or 1.0

    @cached_property
    def block(self) -> Block:
        design, loss, fit_intercept = self.problem
        block = make_block(design, self.features, loss.weights, fit_intercept)
        if not self.g.elementwise:
            block.share_scale()
        return block

    def largest_dual_norm(self, bar: Progress) -> float:
        problem = self.problem
        design, loss, _ = self.problem
        free = FullGradientSolver(problem, self.penalty.as_prox(design.device, self.penalty.free))
        fit = free.solve(1.0, NULL_TOL, LOOP_LIMIT, bar)
        scores = problem.point(fit.coefficients(design.shape[1]), fit.intercept).scores
        (gradient,) = read(design.correlate(loss.derivative(scores) * loss.weights))
        return float(self.penalty.dual_norms(gradient).max())

    def solve(self, alpha: float, tol: float, max_rounds: int, bar: Progress) -> Fit:
        steps = QuasiNewton(self.block, self.loss, self.g, alpha, self.solution)
        rounds = 0
        residual = math.inf
        verdict = "running"
        while rounds < max_rounds and verdict != "stalled":
            if residual > tol:
                steps.improve()
            elif verdict == "converged":
                break
            else:  # On nearly dependent columns, a small residual proves nothing.
                verdict = steps.finish(tol)
            residual = self.loss.ranks.from_first_rank(steps.residual() / self.null_slope)
            rounds += 1
            bar.advance(certificate=residual)
        self.solution = steps.solution()
        rows, intercept = self.solution
        certificate = math.inf if residual <= tol and verdict != "converged" else residual
        return Fit(self.features, rows, intercept, certificate, rounds)
