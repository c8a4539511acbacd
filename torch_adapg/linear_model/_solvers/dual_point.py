"""A dual point and its gradient in tensor operations."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._limits import LARGE_TEMPORARY
from .._data import EPS, DenseBlock, read, upload
from .problem import DualPoint, Point, Problem

# How far the dual point must shrink is known only after the read, and ranks could differ in whether
# they ask. The loss's share of the gap is convex in that factor, so these chords lie above it.
KNOTS = 1 - np.array([1, 1e-1, 1e-2, 1e-4, 1e-6, 0])
MOST_FREE_ENTRIES = 2500


class DualPointBuilder:
    def __init__(self, problem: Problem, bounded: np.ndarray | None) -> None:
        self.problem = problem
        self.free: np.ndarray | None = None
        self.basis: Tensor | None = None
        # Unpenalized features with a bound are free only at times, so their factors are kept.
        self.factors = _Factors(problem, bounded) if bounded is not None and len(bounded) else None

    def build(self, point: Point, free: np.ndarray, rough: bool) -> DualPoint:
        """`free` are the features that neither a penalty nor a bound holds."""
        design, loss, fit_intercept = self.problem
        scores = point.scores
        if self.free is None or not np.array_equal(free, self.free):
            self.free = free
            self.basis = torch.ones_like(loss.weights) if fit_intercept else None
            if len(free):
                self.basis = (self.factors or _Factors(self.problem, free)).basis(free)
        at_point = loss.value(scores)
        dual = loss.derivative(scores)
        if self.basis is not None and rough:
            pulls = design.ranks.sum(self.basis.T @ (loss.weights * dual))
            dual.addmm_(self.basis, pulls, alpha=-1)
        elif self.basis is not None:
            dual = loss.project_dual(dual, loss.curvature(scores), self.basis)

        def fenchel_young_gap(shrink: float) -> Tensor:
            # Taking the derivative again spares an array as large as the scores.
            change = loss.derivative(scores).neg_().add_(dual, alpha=shrink)
            return loss.mean(loss.fenchel_young_gap(scores, change)).nan_to_num(math.inf, math.inf)

        parts = [at_point, design.correlate(dual.nan_to_num(0, 0, 0).mul_(loss.weights), rough)]
        # A rough point certifies nothing, so the gap of least squares can stand for the loss's.
        if rough:
            value, gradient = read(*parts)
            return DualPoint(float(value), gradient, lambda t: (1 - t) ** 2 * float(value))
        if design.ranks.size == 1:
            value, gradient = read(*parts)
            return DualPoint(float(value), gradient, lambda t: fenchel_young_gap(t).item())
        gaps = torch.stack([*map(fenchel_young_gap, KNOTS.tolist())])
        value, gradient, at_knots = read(*parts, gaps)
        at_knots = at_knots.clip(max=1e300)
        return DualPoint(float(value), gradient, lambda t: float(np.interp(t, KNOTS, at_knots)))


def can_project_dual(problem: Problem, free: int) -> bool:
    """Whether a dual point can be had with so many unpenalized features."""
    design, loss, _ = problem
    samples = problem.design.all_samples
    entries = free * (1 if loss.quadratic else loss.outputs)
    room = max(LARGE_TEMPORARY, 2 * design.all_stored)
    return entries <= MOST_FREE_ENTRIES and samples * entries <= room


class _Factors:
    """The QR of some columns and the intercept. Unlike a Hessian, it squares no condition."""

    def __init__(self, problem: Problem, features: np.ndarray) -> None:
        self.features = features
        self.ranks = problem.design.ranks
        weights = problem.loss.weights
        block = DenseBlock(problem.design, features, weights, problem.fit_intercept)
        self.roots = weights.sqrt()
        self.factor, triangle = torch.linalg.qr(block.rows.T.mul_(self.roots))
        own, offsets = read(triangle, block.means.abs() / block.scales)
        self.triangles = self.ranks.gather(own)
        self.sizes = np.append(offsets, 0) + 1

    def basis(self, features: np.ndarray) -> Tensor | None:
        """Orthonormal under the weights, for any of the columns. It reads nothing."""
        chosen = np.append(np.isin(self.features, features), True)
        ranks = self.ranks
        stacked = np.vstack(self.triangles)[:, chosen]
        left, values, right = ranks.from_first_rank(np.linalg.svd(stacked, full_matrices=False))
        # What rounding the data could make of dependent columns is no direction.
        kept = values > 32 * EPS * (np.abs(right) @ self.sizes[chosen] + values[0])
        if not kept.any():
            return None
        own = np.split(left[:, kept], np.cumsum([len(each) for each in self.triangles]))[ranks.rank]
        return (self.factor @ upload(own, self.factor.device)).div_(self.roots)
