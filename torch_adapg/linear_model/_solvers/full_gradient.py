"""The fit for a problem with no known duality gap: accelerated AdaPG on all features."""

import math
from functools import cached_property
from typing import Any

from ..._progress import Progress
from .._data import Block, make_block, read
from .problem import Fit, Point, Problem
from .quasi_newton import QuasiNewton

NULL_TOL, NULL_ROUNDS = 1e-10, 100  # These end the fit of the unpenalized features alone.


class FullGradientSolver:
    def __init__(self, problem: Problem, penalty: Any, start: Point | None = None) -> None:
        self.problem, self.penalty, self.loss = problem, penalty, problem.loss
        as_prox = penalty.as_prox(problem.design.device)
        self.g, self.features = as_prox.g, as_prox.features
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
        problem, (design, loss, _) = self.problem, self.problem
        free = FullGradientSolver(problem, self.penalty.as_prox(design.device, self.penalty.free))
        fit = free.solve(1.0, NULL_TOL, NULL_ROUNDS, bar)
        scores = problem.point(fit.coefficients(design.shape[1]), fit.intercept).scores
        (gradient,) = read(design.correlate(loss.derivative(scores) * loss.weights))
        return float(self.penalty.dual_norms(gradient).max())

    def solve(self, alpha: float, tol: float, max_rounds: int, bar: Progress) -> Fit:
        steps = QuasiNewton(self.block, self.loss, self.g, alpha, self.solution)
        rounds, residual, verdict = 0, math.inf, "running"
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
        rows, intercept = self.solution = steps.solution()
        certificate = math.inf if residual <= tol and verdict != "converged" else residual
        return Fit(self.features, rows, intercept, certificate, rounds)
