"""Preconditioned L-BFGS, kept within an orthant as in Andrew and Gao's OWL-QN.

An iteration is two products with the data, or one pass of a kernel, and one read from the device.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._kernels.gpu import matrix as gpu
from ..._data import EPS, DenseDesign, read, upload
from ..._losses import Logistic
from ..._penalties import GroupElasticNet, GroupSubset
from ..problem import DualPoint, InnerTolerance, Outcome, Point, Problem
from ..proximal_newton import LARGEST_HESSIAN
from .history import LimitedMemory
from .preconditioner import BUILDING, Preconditioner

ITERATIONS = 150  # A round has at most so many.
# Blocks are rebuilt once the slopes' relative change, times their age, is this times their cost.
STALE = 2
SUPPORT_DRIFT = 5  # A change of the support counts so many times as much.
LARGEST_MEAN = 100  # Single precision takes columns whose mean is at most so many deviations.


class Iterate(NamedTuple):
    """Coefficients are those of centred columns, with the intercepts as a last row."""

    theta: Tensor
    gradient: Tensor  # With the ridge term.
    steepest: Tensor  # The shortest subgradient.
    free: Tensor | None  # Under an L1 term, it marks the entries off zero or about to leave it.
    objective: Tensor
    gap: Tensor  # An estimate of the penalized entries' share of the duality gap.


class MatrixProducts:
    takes_all_features = True
    drift: float  # The slopes' relative change since the blocks were built.
    age: int  # The iterations since then.
    ran_out: bool  # Whether a round has used all its iterations.

    def __init__(self, problem: Problem, penalty: GroupElasticNet, point: Point) -> None:
        self.problem = problem
        self.penalty = penalty
        self.point = point
        design, loss, fit_intercept = problem
        weights = penalty.weights if penalty.labels is None else penalty.weights[penalty.labels]
        allowed = upload(weights[:, None] < math.inf, design.device)
        self.weights = pad(
            upload(weights[:, None], design.device).where(allowed, 0.0), (0, 0, 0, 1)
        )
        self.blocks = Preconditioner(design, loss.weights, allowed, fit_intercept)
        self.means = self.blocks.means
        variances = self.blocks.variances
        self.movable = pad(1.0 * (self.blocks.variances > 0), (0, 0, 0, 1), value=fit_intercept)
        means, deviations = read(self.means.abs(), variances.sqrt())
        point.sizes[:] = (means + deviations)[:, 0]
        self.is_smooth = penalty.is_smooth
        self.alpha = math.nan
        self.largest = 0.0
        self.rough = bool((means <= LARGEST_MEAN * deviations)[deviations > 0].all())
        self._restart(torch.float32)
        has_kernel = isinstance(design, DenseDesign) and gpu.takes_logistic(design.matrix)
        self.is_fused = has_kernel and type(loss) is Logistic

    def dual_point(self) -> None:
        return None

    def select(self, subset: GroupSubset) -> None:
        """Do nothing: this solver works on all the features that the penalty allows."""

    def improve(self, alpha: float, dual: DualPoint, tolerance: InnerTolerance) -> Outcome:
        l1, l2, *_ = self.penalty.strengths(alpha)
        self.thresholds = l1 * self.weights
        self.ridge = l2 * self.weights
        if alpha != self.alpha:
            self.history.clear()
            self.drift += abs(math.log(alpha / self.alpha))
            self.alpha = alpha
        if self.dtype is torch.float32 and (tolerance.thorough or self.ran_out):
            self.rough = False
            self._restart(torch.float64)
        here = self._load()
        length = 1.0
        direction = None
        for _ in range(ITERATIONS):
            if direction is None:
                direction = self._direction(here)
            trial, move, change, figures = self._try(here, direction * length)
            found = read(here.objective, trial.objective, trial.gap, *figures)
            before, after, gap, slope, bend, drift = map(float, found)
            self.largest = max(self.largest, before)
            rounding = 8 * EPS * math.sqrt(before * self.largest)
            if slope < 0 and after <= before + 1e-4 * slope + rounding:
                if bend > 1e-8 * -slope:
                    self.history.add(move, change, bend)
                here = trial
                length = 1.0
                direction = None
                self.drift = self.drift + drift
                self.age = self.age + 1
                # The last step's slope stands for the unpenalized entries' share of the gap.
                if gap - slope <= tolerance.gap or -slope <= EPS**2 * before:
                    break
                continue
            self._evaluate(self._write_scores(here.theta))
            if length < 0.02 and (self.drift or self.history.count):
                self.history.clear()  # Neither it nor the blocks fit this point.
                self.drift = math.inf
                length = 1.0
                direction = None
            elif length > 1e-12:
                # The minimum of a parabola through the two values.
                shorter = slope / (2 * (slope + before - after)) if slope < 0 else 0
                length *= min(shorter, 0.5) if shorter > 0.1 else 0.1
            else:
                break
        else:
            self.ran_out = True
        self._store(here)
        # A small problem that is this hard is better off with its whole Hessian.
        is_hard = self.ran_out and self.dtype is torch.float64
        return "gave up" if is_hard and here.theta.numel() <= LARGEST_HESSIAN else "finished"

    def _restart(self, dtype: torch.dtype) -> None:
        """Single precision serves for all but the iterates, until a problem proves to be hard."""
        size = len(self.weights) * len(self.point.intercept)
        self.history = LimitedMemory(size, dtype, self.weights.device)
        self.dtype = dtype
        self.drift = math.inf
        self.age = 1
        self.ran_out = False

    def _direction(self, here: Iterate) -> Tensor:
        if not self.drift * self.age < STALE * BUILDING[self.dtype]:
            loss = self.problem.loss
            free = None if here.free is None else here.free[:-1]
            curvature = loss.diagonal_curvature(self.point.scores).mul_(loss.weights)
            self.blocks.update(curvature, self.ridge[:-1], free, self.rough, self.dtype)
            self.drift = 0.0
            self.age = 1
        return self.history.direction(here.steepest, partial(self._precondition_, here.free))

    def _precondition_(self, free: Tensor | None, gradients: Tensor) -> Tensor:
        if free is None:
            return self._centre_(self.blocks.apply_(gradients))
        gradients.mul_(free)
        if not self.problem.loss.ignores_shifts:
            return self.blocks.apply_(gradients).mul_(free)
        shifts = gradients[:, :-1].sum(-1, keepdim=True).div_(self._shift_curvature(free[:-1]))
        moves = self.blocks.apply_(gradients)
        moves[:, :-1] += shifts
        return moves.mul_(free)

    def _shift_curvature(self, free: Tensor) -> Tensor:
        """For each feature, the curvature of moving all its free classes by the same amount.

        The loss sees only the classes that stay behind at zero, which the blocks cannot know.
        """
        totals = self.blocks.totals
        behind = (totals * ~free).sum(1, keepdim=True).maximum(totals.mean())
        curvature = behind * self.blocks.variances + self.ridge[:-1] * free.sum(1, keepdim=True)
        return curvature.where(self.blocks.variances > 0, math.inf)

    def _centre_(self, theta: Tensor) -> Tensor:
        """Ridge is least where the classes add up to zero, and the loss is the same there."""
        if self.is_smooth and self.problem.loss.ignores_shifts:
            theta -= theta.mean(-1, keepdim=True)
        return theta

    def _try(self, here: Iterate, move: Tensor) -> tuple[Iterate, Tensor, Tensor, list[Tensor]]:
        """The next iterate, the move, the gradient's change, and their slope, bend and drift.

        It moves the scores in place, since a second copy would cost more than a rare way back.
        """
        loss = self.problem.loss
        if here.free is not None:  # An entry that would pass zero stops there.
            orthant = here.theta.where(here.theta != 0, -here.steepest)
            stays = (orthant * (here.theta + move) > 0) | (self.thresholds == 0)
            move = move.where(stays, -here.theta)
        difference = self.slopes.neg_()
        theta = here.theta + move
        if self.is_fused:
            value, gradient = self._take_fused_pass(move)
            difference += self.slopes
            change = gradient.addcmul_(self.ridge, theta).sub_(here.gradient)
        else:
            value = self._evaluate(self.point.scores.add_(self._times(move, self.rough)))
            difference += self.slopes
            # Its rounding is relative to the change, so single precision is enough.
            change = self._correlate(difference, self.rough).addcmul_(self.ridge, move)
        trial = self._iterate(theta, here.gradient + change, value)
        drift = (
            difference.abs_().sum()
            / difference.copy_(self.slopes).abs_().sum()
            * (not loss.quadratic)
        )
        if here.free is not None and trial.free is not None:
            drift += SUPPORT_DRIFT * (trial.free != here.free).sum() / here.free.sum()
        return trial, move, change, [_dot(here.steepest, move), _dot(move, change), drift]

    def _take_fused_pass(self, move: Tensor) -> tuple[Tensor, Tensor]:
        """Moves the scores and keeps the slopes. Returns the loss and its gradient."""
        design, loss, _ = self.problem
        assert isinstance(design, DenseDesign)
        uncentred = move.clone()
        uncentred[-1:].addmm_(self.means.T, move[:-1], alpha=-1)
        samples = {"scores": self.point.scores, "targets": loss.targets, "weights": loss.weights}
        value, self.slopes, gradient = gpu.logistic_pass_(design.matrix, uncentred, **samples)
        gradient[:-1].addcmul_(self.means, gradient[-1], value=-1)
        return value, gradient

    def _evaluate(self, scores: Tensor) -> Tensor:
        """Returns the loss, and keeps its derivatives times the weights."""
        loss = self.problem.loss
        terms, slopes = loss.terms_and_derivative(scores)
        self.slopes = slopes.mul_(loss.weights)
        return loss.mean(terms)

    def _iterate(self, theta: Tensor, gradient: Tensor, value: Tensor) -> Iterate:
        penalty = _weighted_squares(theta, self.ridge) / 2
        steepest = gradient * self.movable
        free = None
        gaps = []
        if not self.is_smooth:
            outward = self.thresholds * theta.sign()
            shrunk = steepest - steepest.clamp(-self.thresholds, self.thresholds)
            steepest = (steepest + outward).where(theta != 0, shrunk)
            free = (theta != 0) | (steepest != 0)
            penalty = penalty + _dot(outward, theta)
            excess = (steepest.abs() * _inverse(self.thresholds)).amax().clamp_(max=1)
            gaps.append(excess * (penalty + excess * value))
        if self.is_smooth or self.penalty.l1_ratio < 1:
            gaps.append(_weighted_squares(steepest, _inverse(self.ridge)) / 2)
        gap = gaps[0].minimum(gaps[-1])
        return Iterate(theta, gradient, steepest, free, value + penalty, gap)

    def _times(self, theta: Tensor, rough: bool) -> Tensor:
        scores = self.problem.design.product(theta[:-1], rough)
        return scores.add_(theta[-1] - self.means.T @ theta[:-1])

    def _correlate(self, slopes: Tensor, rough: bool) -> Tensor:
        rows = self.problem.design.correlate(slopes, rough)
        sums = slopes.sum(0, keepdim=True)
        return torch.cat([rows.addcmul_(self.means, sums, value=-1).contiguous(), sums])

    def _load(self) -> Iterate:
        point = self.point
        rows, intercept = (
            upload(a, self.means.device) for a in (point.coefficients, point.intercept)
        )
        theta = self._centre_(torch.cat([rows, intercept + self.means.T @ rows]))
        theta *= self.movable  # The intercept has taken over from any constant column.
        value = self._evaluate(point.scores)
        gradient = self._correlate(self.slopes, rough=False).addcmul_(self.ridge, theta)
        return self._iterate(theta, gradient, value)

    def _store(self, here: Iterate) -> None:
        point = self.point
        theta = here.theta
        del self.slopes
        intercept = theta[-1] - (self.means.T @ theta[:-1])[0]
        point.coefficients[:], point.intercept[:] = read(theta[:-1], intercept)
        if not self.is_fused:  # The certificate must not inherit the rounding of rough steps.
            self._write_scores(theta)

    def _write_scores(self, theta: Tensor) -> Tensor:
        scores = self.point.scores
        offsets = self.problem.loss.offsets
        scores.copy_(self._times(theta, rough=False))
        return scores if offsets is None else scores.add_(offsets)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return first.reshape(-1) @ second.reshape(-1)


def _weighted_squares(rows: Tensor, weights: Tensor) -> Tensor:
    return _dot(torch.linalg.vector_norm(rows, dim=1).square_(), weights)


def _inverse(x: Tensor) -> Tensor:
    return x.reciprocal().where(x > 0, 0.0)
