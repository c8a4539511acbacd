"""The one fit routine: working sets, with a certificate that covers all the features."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from .._progress import Progress
from ._block import EPS, Block, make_block
from ._design import Design
from ._first_order import FirstOrder
from ._losses import Loss
from ._newton import Newton
from ._penalties import Custom, Elastic, Penalty

LARGEST_HESSIAN = 2500  # rows
STEP_COST = 5e7  # the fixed cost of a first-order step, in the units of `Block.gram_cost`
STEPS_PER_NEWTON_STEP = 8
STEPS_PER_GRAM = 100  # a quadratic loss needs its Hessian only once


class Fit(NamedTuple):
    coefficients: Tensor
    intercept: Tensor
    certificate: float
    rounds: int


class Solver:
    """Minimizes loss + penalty. Each call of `solve` starts from the last solution."""

    def __init__(self, design: Design, loss: Loss, fit_intercept: bool) -> None:
        self.design, self.loss, self.fit_intercept = design, loss, fit_intercept
        self.intercept = loss.null_intercept() * fit_intercept
        self.coefficients = self.intercept.new_zeros(design.shape[1], len(self.intercept))
        self.scores = self.intercept.repeat(design.shape[0], 1)
        self.null_slopes = loss.derivative(self.scores)
        self.null_objective = loss.value(self.scores).item()
        # A working set grows by this many features at once, or by as many as are in use.
        self.least_newcomers = max(40, min(min(design.shape) // 50, 300))
        self.block: Block | None = None
        self.newton = Newton(loss)
        self.first_order: FirstOrder | None = None
        self.first_order_steps = 0

    def start_from(self, coefficients: Tensor, intercept: Tensor) -> None:
        self.coefficients, self.intercept = coefficients, intercept * self.fit_intercept
        self.scores = self.design.times(coefficients) + self.intercept

    def alpha_max(self, penalty: Penalty) -> float:
        """The smallest alpha for which all coefficients are zero."""
        gradient = self.design.correlate(self.null_slopes * self.loss.weights)
        return penalty.entry_level(gradient).amax().item()

    def solve(self, penalty: Penalty, tol: float, max_rounds: int, bar: Progress) -> Fit:
        with _numpy_blas().limit(limits=1):  # its idle threads would spin against torch's
            spent = 0
            for easier in self._stages(penalty):
                spent += self._solve(easier, 0.1, (max_rounds - spent) // 4, bar).rounds
            fit = self._solve(penalty, tol, max_rounds - spent, bar)
        return fit._replace(rounds=spent + fit.rounds)

    def _stages(self, penalty: Penalty) -> Iterator[Penalty]:
        """Larger alphas to pass through, where a cold start would let in far too many features."""
        rows, columns = self.design.shape
        sparsifies = penalty.has_dual and getattr(penalty, "l1_ratio", 1) > 0.5
        if not sparsifies or 2 * columns < rows or self.block or self.coefficients.any():
            return
        alpha = self.alpha_max(penalty) / 100
        while alpha > 3 * penalty.alpha:
            yield penalty.at(alpha)
            alpha /= 10

    def _solve(self, penalty: Penalty, tol: float, max_rounds: int, bar: Progress) -> Fit:
        self.first_order, self.first_order_steps, self.newton.slow_steps = None, 0, 0
        rounds, loss = 0, self.loss
        while True:
            slopes, curvature = loss.derivative(self.scores), loss.curvature(self.scores)
            if penalty.has_dual:
                dual = loss.balanced(slopes, curvature) if self.fit_intercept else slopes
                gradient = self._gradient(dual)
                levels = penalty.entry_level(gradient)
                certificate = self._gap(penalty, dual, gradient, levels, tol, rounds == max_rounds)
            else:
                certificate = self._residual(penalty, slopes)
            if certificate <= tol or rounds == max_rounds:
                break
            settling = penalty.has_dual and not self._update_working_set(penalty, levels)
            self._improve(penalty, slopes, curvature, settling or not penalty.has_dual)
            rounds += 1
            bar.advance(certificate=certificate)
        coefficients = self.coefficients.clone()
        if isinstance(penalty, Custom):
            coefficients = penalty.project(coefficients)
        return Fit(coefficients, self.intercept, certificate, rounds)

    def _gradient(self, slopes: Tensor) -> Tensor:
        """Over all features. In the working set it is rid of what may be mere rounding."""
        gradient = self.design.correlate(slopes * self.loss.weights)
        if (block := self.block) is not None:
            noise = (block.means.abs() + block.scales) * (8 * EPS * self.null_objective**0.5)
            inside = gradient.index_select(0, block.features)
            gradient.index_add_(0, block.features, inside.clamp(-noise, noise), alpha=-1)
        return gradient

    def _gap(
        self,
        penalty: Penalty,
        slopes: Tensor,
        gradient: Tensor,
        levels: Tensor,
        tol: float,
        exact: bool,
    ) -> float:
        """The duality gap over the objective, which bounds the relative error of the objective."""
        loss, level = self.loss, levels.amax().item()
        shrink = min(1.0, penalty.alpha / level) if level else 1.0
        smooth_conjugate = penalty.conjugate(gradient) if shrink < 1 else math.inf
        if (1 - shrink) ** 2 > 100 * tol and smooth_conjugate == math.inf and not exact:
            return math.inf  # far from done, and not worth the work
        used = self._support()
        primal = loss.value(self.scores) + penalty.value(self.coefficients[used], used)
        dual = -loss.mean(loss.conjugate(shrink * slopes)).nan_to_num(math.inf).item()
        if smooth_conjugate < math.inf:
            unshrunk = -loss.mean(loss.conjugate(slopes)).nan_to_num(math.inf).item()
            dual = max(dual, unshrunk - smooth_conjugate)
        objective = primal.item()
        rounding = 16 * EPS * math.sqrt(objective * self.null_objective)
        return max(objective - dual - rounding, 0.0) / objective if objective else 0.0

    def _residual(self, penalty: Penalty, slopes: Tensor) -> float:
        """The prox-gradient residual on standardized columns, over the size of the null slopes."""
        if self.block is None or len(self.block.features) < self.design.shape[1]:
            self._use(torch.arange(self.design.shape[1], device=self.design.device))
            assert self.block is not None
            if isinstance(penalty, Custom) and not penalty.g.elementwise:
                self.block.share_scale()
        block, loss = self.block, self.loss
        theta = block.to_theta(self.coefficients, self.intercept)
        gradient = block.correlate(slopes * loss.weights)
        if penalty.alpha or isinstance(penalty, Custom):
            step = min(self.first_order.optimizer.step_size, 1.0) if self.first_order else 1.0
            moved = penalty.operator(block).prox(theta[:-1] - step * gradient[:-1], step)
            gradient[:-1] = (theta[:-1] - moved) / step
        # A column that is tiny beside the others must not hide its gradient.
        size = (gradient[:-1] / block.relative_scales).norm().hypot(gradient[-1].norm()).item()
        return size / (loss.mean(self.null_slopes.square()).sqrt().item() or 1.0)

    def _use(self, features: Tensor) -> None:
        self.block = self.first_order = None  # free them first
        self.newton.forget()
        # Standardizing under the curvature's weights evens out the Hessian's diagonal.
        curvature = self.loss.curvature(self.scores).mean(1, keepdim=True)
        weights = self.loss.weights * (curvature + self.loss.mean(curvature) / 100 + 1e-300)
        weights /= weights.sum()
        self.block = make_block(self.design, features, weights, self.fit_intercept)

    def _update_working_set(self, penalty: Penalty, levels: Tensor) -> bool:
        """Take in the features that most want to enter. Says whether there were any."""
        block = self.block
        outside = levels if block is None else levels.index_fill(0, block.features, 0)
        if block is not None and outside.amax() <= penalty.alpha:
            return False
        # Features that are close to entering come along, which saves a round.
        candidates = (outside > 0.9 * penalty.alpha).nonzero()[:, 0]
        used = self._support()
        room = max(self.least_newcomers, len(used))
        if len(candidates) > room:
            candidates = candidates[outside[candidates].topk(room, sorted=False).indices]
        candidates = penalty.closure(candidates)
        if block is not None and len(block.features) <= 2 * room and block.extend(candidates):
            self.first_order = None
            self.newton.forget()
            return True
        if block is not None:
            eager = block.features[levels[block.features] > 0.9 * penalty.alpha]
            used = torch.cat([used, eager])
        del block  # so that its memory is free for the next
        self._use(penalty.closure(torch.cat([used, candidates]).unique()))
        return True

    def _support(self) -> Tensor:
        if self.block is None:
            return self.coefficients.any(1).nonzero()[:, 0]
        features = self.block.features
        return features[self.coefficients.index_select(0, features).any(1)]

    def _improve(self, penalty: Penalty, slopes: Tensor, curvature: Tensor, settling: bool) -> None:
        block = self.block
        assert block is not None
        theta = block.to_theta(self.coefficients, self.intercept)
        if isinstance(penalty, Elastic) and self._newton_pays(
            block, self.newton.prepare(block, penalty, theta, slopes)
        ):
            self.first_order = None
            theta, self.scores = self.newton.step(self.scores, curvature)
        else:
            self.newton.forget()
            if self.first_order is None:
                self.first_order = FirstOrder(block, self.loss, penalty.operator(block), theta)
            theta, self.scores, steps = self.first_order.improve(0.1 if settling else 0.2)
            self.first_order_steps += steps
        used, self.intercept = block.from_theta(theta)
        self.coefficients.index_copy_(0, block.features, used)

    def _newton_pays(self, block: Block, entries: int) -> bool:
        """Whether a Newton step on so many entries costs less than the steps that it replaces."""
        binary = len(self.intercept) == 1
        cost = block.gram_cost(entries) if binary else 2 * block.samples * entries**2
        # An ill-conditioned problem shows itself by the first-order steps that it has eaten.
        steps = STEPS_PER_GRAM if self.loss.quadratic else STEPS_PER_NEWTON_STEP
        steps = max(steps, self.first_order_steps // 10)
        budget = steps * (STEP_COST + block.gradient_cost())
        return entries <= LARGEST_HESSIAN and cost + entries**3 <= budget


@cache
def _numpy_blas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")
