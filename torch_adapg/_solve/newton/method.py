"""Proximal Newton steps: each solves the problem with f replaced by its quadratic model.

f is evaluated only in the domain of g, and in the user's dtype. All else is in float64.
"""

import math

from torch import Tensor

from ..._limits import LOOP_LIMIT
from ..._methods.accelerated.method import SUFFICIENT_DECREASE
from ..._optim.primal_dual import DEFAULT_TOL
from ..._rounding import CHAIN_ERROR
from ..._termination.driver import Standing
from ..._termination.messages import message
from ..._termination.optimality import Optimality, Tolerance
from ..._termination.result import Reason, Result
from ..faults import has_wrong_gradient
from ..objective import Objective, Point
from ..solution import Solver, Steps
from .hessian import hessian_root
from .model import ROUNDING, Model, Terms
from .multipliers import Estimate, solve_model

MODEL_TOL_SHARE = 1e-3  # The last digits are cheap, so a model is solved to this share of `tol`.
HALVINGS = 50
RELAXATION = 10.0  # The damping falls by this after a whole step.


class Newton(Solver):
    """Newton's method as a solver. It sets `has_given_up` if a first-order one may do better."""

    def __init__(self, objective: Objective, tolerance: Tolerance) -> None:
        self.objective = objective
        self.tolerance = tolerance
        self.x = objective.rounded(objective.g.project(objective.start()))
        self.terms = Terms(objective, self.x)
        self.multipliers = self.x.new_zeros(self.terms.h.size)
        self.damping = 0.0
        self.count = 0
        self.has_given_up = False
        self.optimality: Optimality | None = None
        self.value = math.nan

    def advance(self, steps_left: int) -> Standing:
        self.count += 1
        point = self.objective.evaluate(self.x, keeps_graph=True)
        if not point.is_finite or self.count > LOOP_LIMIT:
            return self._give_up()
        root = hessian_root(point, self.objective.eps)
        self.model = Model(self.terms, point.detached(), root, self.objective.eps)
        aim = max(MODEL_TOL_SHARE * min(self.tolerance.tol, DEFAULT_TOL), ROUNDING)
        found = solve_model(self.model, self.multipliers, self.damping, aim)
        if not found.is_infeasible:
            return self._move(point.detached(), found, root)
        violation = found.residuals.amax().item()
        self.optimality = Optimality(False, math.inf, violation=violation, certificate="infeasible")
        return self._standing("infeasible", violation, 0.0)

    def conclude(self, result: Result) -> None:
        result.message = message(result, self.optimality, self.tolerance)

    def tensors(self) -> list[Tensor]:
        return self.objective.tensors(self.x.clone())

    def duals(self) -> list[Tensor]:
        return self.objective.duals(self.multipliers[: self.terms.rows_of_terms].clone())

    def steps(self) -> Steps:
        primal = self.objective.g.admissible(self.model.column_sizes**-2)
        return Steps(primal, self.model.weights[: self.terms.rows_of_terms])

    def _move(self, here: Point, found: Estimate, root: Tensor) -> Standing:
        damping = self.damping
        there, fraction = self._search_line(here, found, root)
        is_solved = found.error <= self.tolerance.usual**0.5
        # If f follows a model that could not be solved, another model would be the same.
        if (fraction == 1 and not is_solved) or (fraction == 0 and self.damping == damping):
            return self._give_up()
        self.x = there.x
        self.value = self._value(there)
        if is_solved:
            self.multipliers = found.duals
        left = self._decrease_left(here, there, found, root)
        self.optimality = Optimality(False, left)
        if fraction < 1:
            return self._standing("running", left / found.scale, fraction)
        is_settled = left <= self._enough(found, there, root)
        self.damping = 0.0 if is_settled else damping / RELAXATION
        if damping or not is_settled:
            return self._standing("running", left / found.scale, fraction)
        if self.objective.f and has_wrong_gradient(self.objective, there, self.steps().primal):
            return self._give_up()
        self.optimality = self._check(found)
        reason: Reason = "converged" if self.optimality.passed else "stalled"
        return self._standing(reason, found.error, fraction)

    def _search_line(self, here: Point, found: Estimate, root: Tensor) -> tuple[Point, float]:
        """The first point at which the model holds well enough, and its share of the step.

        The damping rises to the curvature that the model has lacked.
        """
        move = found.x - here.x
        squared_length = found.theta.square().sum().item()
        predicted = (root @ move).square().sum().item() + self.damping * squared_length
        noise = self.tolerance.tol * MODEL_TOL_SHARE * found.scale
        fraction = 1.0
        least_curvature = math.inf
        for _ in range(HALVINGS):
            x = found.x if fraction == 1 else here.x + fraction * move
            there = self.objective.try_point(self.objective.rounded(x))
            excess = self.objective.excess(here, there).item()
            if excess <= fraction * ((1 - SUFFICIENT_DECREASE) * predicted + noise):
                break
            if excess < math.inf and squared_length:
                least_curvature = min(least_curvature, 2 * excess / fraction**2)
            fraction /= 2
        else:
            there = here
            fraction = 0.0
        if predicted < least_curvature < math.inf and fraction < 1 / 4:
            self.damping += (least_curvature - predicted) / squared_length
        return there, fraction

    def _decrease_left(self, here: Point, there: Point, found: Estimate, root: Tensor) -> float:
        """A bound on what the next step would gain: from the model's error, or from this step."""
        move = there.x - here.x
        error = there.gradient - here.gradient - (root @ move) @ root
        by_error = (error @ self.model.basis).norm().item() * found.size
        by_step = (root @ move).square().sum().item() + (error @ move).abs().item()
        return min(by_error / MODEL_TOL_SHARE, by_step)

    def _enough(self, found: Estimate, there: Point, root: Tensor) -> float:
        rounding = (CHAIN_ERROR * self.objective.eps * root.norm(dim=0) * there.x).square().sum()
        return max(max(self.tolerance.tol, self.objective.eps) * found.scale, rounding.item())

    def _check(self, found: Estimate) -> Optimality:
        """The model's own error, and what it costs to round x to the user's dtype."""
        h = self.terms.h
        images = self.terms.matrix @ self.x
        rise = h.value(h.project(images)) - h.value(found.split_points)
        cost = (rise - found.duals @ (images - found.split_points)).abs().nan_to_num(0.0).item()
        rounding = self.objective.eps * found.duals.abs() @ (self.terms.magnitudes @ self.x.abs())
        is_zero = abs(found.objective) <= max(CHAIN_ERROR * rounding.item(), cost)
        gap = found.error * found.scale + (0.0 if is_zero else cost)
        passed = gap <= self.tolerance.thresholds(is_stuck=True).objective * found.scale
        return Optimality(passed, gap, is_partial=self.model.has_blurred_directions)

    def _value(self, point: Point) -> float:
        """Ax meets a constraint only to within the tolerance, so it counts at the nearest point."""
        h = self.terms.h
        return (point.loss + h.value(h.project(self.terms.matrix @ point.x))).item()

    def _give_up(self) -> Standing:
        self.has_given_up = True
        return self._standing("stalled", math.inf, 0.0)

    def _standing(self, reason: Reason, residual: float, fraction: float) -> Standing:
        return Standing(reason, self.value, residual, fraction, self.objective.evaluations)
