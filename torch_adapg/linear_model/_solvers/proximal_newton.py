"""Damped proximal Newton steps in tensor operations, on any device, with three reads at most."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._data import EPS, Block, make_block, read, upload
from .._penalties import GroupElasticNet, GroupSubset
from .matrix_free import minimize_by_products
from .problem import DualPoint, InnerTolerance, Outcome, Point, Problem
from .quadratic import Terms, minimize_model
from .quasi_newton import QuasiNewton

FIRST_DAMPING = 1e-2
LEAST_DAMPING = {torch.float32: 1e-7, torch.float64: 1e-14}
LENGTHS = 1.0, 0.3, 0.1, 0.01  # If the first fails, the rest are tried at once, to save reads.
NEAR = 0.8  # The Hessian covers entries within this share of leaving zero.
LARGEST_HESSIAN = 2500  # rows
PRODUCT_COST = 1e7  # The fixed cost of a product, in the units of `Block.gradient_cost`.
TANGENTS = 30  # One model of the loss serves so many tangents of a concave penalty.
MOST_STEPS = 10  # In one round.
ROUGH_GAIN = 0.03  # A rough round ends with a step that adds less than this share to its gain.
# A step without a Hessian takes so many.
PRODUCTS = 20
MOST_PRODUCTS = 400


class ProximalNewton:
    """Steps on a working set. A vector has its rows and then the intercept's, flattened."""

    takes_all_features = False
    block: Block

    def __init__(self, problem: Problem, penalty: GroupElasticNet, point: Point) -> None:
        self.penalty = penalty
        self.problem = problem
        self.point = point
        self.outputs = len(point.intercept)
        self.damping = FIRST_DAMPING
        self.majorization = 1.0
        self.slow_steps = 0
        self.largest = 0.0  # The largest objective so far.
        self.products = PRODUCTS

    def dual_point(self) -> None:
        return None

    def select(self, subset: GroupSubset) -> None:
        design, loss, fit_intercept = self.problem
        outputs = self.outputs
        penalty = self.penalty
        self.quasi_newton: QuasiNewton | None = None
        self.__dict__.pop("block", None)  # Free the old one first.
        # Standardizing under the curvature's weights evens out the Hessian's diagonal.
        curvature = self._derivatives()[1].mean(1, keepdim=True)
        weights = loss.weights * (curvature + loss.mean(curvature) / 100 + 1e-300)
        weights = weights / design.ranks.sum(weights.sum())
        self.block = make_block(design, subset.features, weights, fit_intercept)
        self.product_cost = design.ranks.sum_numbers(self.block.gradient_cost())
        self.subset = subset
        self.kept_hessian: tuple[np.ndarray, torch.dtype] | None = None

        self.weights = np.append(subset.weights.repeat(subset.counts), 0.0).repeat(outputs)
        self.labels = np.arange(len(self.weights))
        self.bounded = (self.labels < len(self.labels) - outputs) & penalty.positive
        if penalty.joins_outputs:
            counts = np.append(subset.counts * outputs, np.ones(outputs, int))
            self.labels = np.arange(len(counts)).repeat(counts)

    def improve(self, alpha: float, dual: DualPoint, tolerance: InnerTolerance) -> Outcome:
        loss = self.problem.loss
        zeros = np.zeros(self.outputs)
        self._linearize_penalty(alpha)
        terms = self.terms
        pulls = terms.norms(np.append(dual.gradient[self.subset.features], zeros))
        near = (terms.norms(self.x) > 0) | (pulls >= NEAR * terms.thresholds) | loss.quadratic

        if tolerance.thorough:
            self.products = min(self.products + self.products // 2, MOST_PRODUCTS)
        by_hessian = self._hessian_is_cheaper(int(near.sum()))
        reads_are_free = self.problem.design.is_local and loss.ranks.size == 1
        is_plain = self.penalty.convex and not self.penalty.joins_outputs
        # Quasi-Newton steps read at every step, so a device takes them only once products creep.
        has_crept = self.products == MOST_PRODUCTS
        if is_plain and not by_hessian and (has_crept or (reads_are_free and not loss.quadratic)):
            self._take_quasi_newton_steps(alpha)
            return "finished"
        self.quasi_newton = None
        self.loss_value = dual.loss
        if not by_hessian:
            self._take_step(None)
            return "finished"
        # On a device, a step on the working set costs far less than a round's pass over all of X.
        total_gain = 0.0
        for _ in range(1 if reads_are_free else MOST_STEPS):
            gain = self._take_step(near.nonzero()[0])
            total_gain += gain
            # Newton's method leaves a gap of about the last step's gain.
            enough = max(tolerance.gap, ROUGH_GAIN * total_gain * tolerance.rough)
            if loss.ranks.from_first_rank(gain <= enough):
                break
            self._linearize_penalty(alpha)
        return "finished"

    def _linearize_penalty(self, alpha: float) -> None:
        """At the point. A concave penalty gives way to its tangent, which lies above it."""
        l1, l2, _, _ = self.penalty.strengths(alpha)
        self.alpha = alpha
        self.x = np.append(self.point.coefficients[self.subset.features], np.zeros(self.outputs))
        whole = Terms(self.labels, l1 * self.weights, self.bounded)
        self.whole_terms = whole
        self.shares = self.penalty.shares(whole.norms(self.x), alpha)
        self.terms = whole._replace(thresholds=whole.thresholds * self.shares)
        self.ridge = l2 * self.weights

    def _take_step(self, entries: np.ndarray | None) -> float:
        """With a Hessian on these entries, or with none. Returns the fall of the objective."""
        loss = self.problem.loss
        slopes, curvature = self._derivatives()
        gradient = self.block.correlate(slopes.mul_(loss.weights))
        if entries is None:
            target, slope = self._by_products(curvature, gradient)
        else:
            target, slope = self._by_hessian(entries, curvature, gradient)
        target, self.damping = loss.ranks.from_first_rank((target, self.damping))
        return self._search(target, slope)

    def _take_quasi_newton_steps(self, alpha: float) -> None:
        """These gain more where samples saturate, or where columns are all but equal."""
        point = self.point
        features = self.subset.features
        if self.quasi_newton is None or self.quasi_newton.operator.alpha != alpha:
            g = self.penalty.operator(self.subset, point.scores.device)
            start = [point.coefficients[features], point.intercept]
            self.quasi_newton = QuasiNewton(self.block, self.problem.loss, g, alpha, start)
        self.quasi_newton.improve()
        point.coefficients[features], point.intercept[:] = self.quasi_newton.solution()
        point.scores.copy_(self.quasi_newton.scores())

    def _derivatives(self) -> tuple[Tensor, Tensor]:
        loss = self.problem.loss
        scores = self.point.scores
        slopes = loss.derivative(scores)
        return slopes, loss.model_curvature(scores, slopes, self.majorization)

    def _hessian_is_cheaper(self, entries: int) -> bool:
        """An ill-conditioned problem shows itself by the products that it has come to need."""
        loss = self.problem.loss
        samples = self.problem.design.all_samples
        columns = entries // self.outputs if loss.quadratic else entries
        forming = 0 if self.kept_hessian else samples * columns**2 * min(self.outputs, 2)
        one_product = PRODUCT_COST + self.product_cost * self.outputs**0.5
        budget = self.products * one_product * (5 if loss.quadratic else 2)
        return entries <= LARGEST_HESSIAN and forming + 3 * entries**3 <= budget

    def _read(self, gradient: Tensor, *more: Tensor) -> list[np.ndarray]:
        """The gradient with respect to the coefficients themselves, and the rest as it is."""
        means, scales, slope, *rest = read(self.block.means, self.block.scales, gradient, *more)
        self.means = means[:, 0]
        self.scales = np.append(scales, 1.0).repeat(self.outputs)
        self.point.sizes[self.subset.features] = (np.abs(means) + scales)[:, 0]
        return [slope.ravel() * self.scales + self.ridge * self.x, *rest]

    def _by_hessian(
        self, entries: np.ndarray, curvature: Tensor, gradient: Tensor
    ) -> tuple[np.ndarray, np.ndarray]:
        loss = self.problem.loss
        block = self.block
        # Single precision is enough for a direction, until progress says otherwise.
        wide = self.slow_steps > 3 or block.design.all_samples * len(entries) ** 2 < 2e6
        dtype = torch.float64 if wide else torch.float32
        if self.kept_hessian and self.kept_hessian[1] is dtype:
            (slope,) = self._read(gradient)
            hessian = self.kept_hessian[0]
        else:
            formed = loss.hessian(block, curvature, upload(entries, gradient.device), dtype)
            slope, hessian = self._read(gradient, formed)
            self.kept_hessian = (hessian, dtype) if loss.quadratic else None
        self.damping = max(self.damping, LEAST_DAMPING[dtype])
        self.slow_steps += not wide and self.damping < 200 * LEAST_DAMPING[dtype]

        scales = self.scales[entries]
        diagonal = hessian.diagonal()
        target = self.x.copy()
        diagonal = np.maximum(diagonal, 1e-12 * diagonal.max() + 1e-200) * scales**2
        for _ in range(20):
            matrix = hessian * scales * scales[:, None]
            matrix.ravel()[:: len(entries) + 1] += self.ridge[entries] + self.damping * diagonal
            terms = self.terms.only(entries)
            found = minimize_model(matrix, slope[entries], self.x[entries], terms)
            if found is not None:
                target[entries] = self._follow_tangents(matrix, slope[entries], entries, found)
                break
            self.damping *= 10  # Rounding has left the Hessian indefinite.
        return target, slope

    def _follow_tangents(
        self, matrix: np.ndarray, slope: np.ndarray, entries: np.ndarray, y: np.ndarray
    ) -> np.ndarray:
        """Renewing a concave penalty's tangent converges slowly, but needs no new model."""
        if self.penalty.convex:
            return y
        x = self.x[entries]
        whole = self.whole_terms.only(entries)
        last = self.shares[entries]
        least = 0.0
        for _ in range(TANGENTS):
            shares = self.penalty.shares(whole.norms(y), self.alpha)
            change = np.abs(shares - last).max()
            if change <= least:
                break
            terms = whole._replace(thresholds=whole.thresholds * shares)
            found = minimize_model(matrix, slope + matrix @ (y - x), y, terms)
            if found is None:
                break
            y = found
            last = shares
            least = least or change / 100
        return y

    def _l1_change(self, move: np.ndarray) -> float:
        change = self.terms.change(self.x, move)
        whole = self.whole_terms
        if self.penalty.convex:
            return float(change)
        norms = whole.norms(self.x), whole.norms(self.x + move)
        below = self.penalty.below_tangent(*norms, self.alpha) / whole.sums(np.ones_like(move))
        return float(change - below @ whole.thresholds)

    def _by_products(self, curvature: Tensor, gradient: Tensor) -> tuple[np.ndarray, np.ndarray]:
        g = self.penalty.operator(self.subset, gradient.device)
        if not self.penalty.convex:
            g.shares = upload(self.shares.reshape(gradient.shape)[:-1].T, gradient.device)
        found = minimize_by_products(
            self.block,
            self.problem.loss,
            g,
            alpha=self.alpha,
            curvature=curvature,
            gradient=gradient,
            start=upload(self.x.reshape(gradient.shape), gradient.device),
            damping=self.damping / 100,  # Here it multiplies the largest curvature.
            steps=self.products,
        )
        slope, target = self._read(gradient, found)
        return target.ravel(), slope

    def _search(self, target: np.ndarray, slope: np.ndarray) -> float:
        """Moves toward the target as far as the objective falls, and returns that fall."""
        loss = self.problem.loss
        point = self.point
        x = self.x
        move = target - self.x
        objective = self.loss_value + self.terms.change(0 * x, x) + self.ridge @ x**2 / 2
        self.largest = max(self.largest, objective)
        rounding = 8 * (EPS * (objective * self.largest) ** 0.5 + loss.rounding)
        predicted = slope @ move + self._l1_change(move)
        theta_move = (move * self.scales).reshape(-1, self.outputs)
        shift = self.block.times(upload(theta_move, point.scores.device))
        gain = 0.0
        for length, value in self._trials(shift):
            step = length * move
            penalty_change = self._l1_change(step) + self.ridge @ (step * (x + step / 2))
            change = value - self.loss_value + penalty_change
            if loss.ranks.from_first_rank(change <= 1e-2 * length * predicted + rounding):
                rows = step.reshape(-1, self.outputs)
                point.coefficients[self.subset.features] += rows[:-1]
                point.intercept += rows[-1] - self.means @ rows[:-1]
                point.scores.add_(shift, alpha=length)
                self.loss_value = value
                gain = -change
                break
        else:
            length = LENGTHS[-1] / 10  # Stands for no step.
        self.damping = self.damping / 10 if length == 1 else min(self.damping * 3 / length, 1e9)
        old = self.majorization
        self.majorization = max(old / 4, 1e-9) if length == 1 else min(old / length, 1)
        return gain

    def _trials(self, shift: Tensor) -> Iterator[tuple[float, float]]:
        """Each length, with the loss there."""
        loss = self.problem.loss
        scores = self.point.scores
        yield LENGTHS[0], loss.value(scores + shift).item()
        values = [loss.value(scores.add(shift, alpha=length)) for length in LENGTHS[1:]]
        yield from zip(LENGTHS[1:], torch.stack(values).tolist())
