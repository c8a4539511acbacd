"""A dual point and its gradient in tensor operations, with one read from the device."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from . import _design
from ._block import EPS, DenseBlock
from ._design import read, upload
from ._problem import Check, Point, Problem

# How far the dual point must shrink is known only after the read. Its mismatch is convex in that
# factor, so the chords through these lie above it.
KNOTS = 1 - np.array([1, 1e-1, 1e-2, 1e-4, 1e-6, 0])
MOST_FREE_ENTRIES = 2500
LARGEST_BASIS = 2**24  # entries, unless the data itself is larger


class DualPoints:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.free: np.ndarray | None = None
        self.basis: Tensor | None = None

    def check(self, point: Point, free: np.ndarray) -> Check:
        """`free` are the features that neither a penalty nor a bound holds."""
        (design, loss, fit_intercept), scores = self.problem, point.scores
        if self.free is None or not np.array_equal(free, self.free):
            self.free, self.basis = free, torch.ones_like(loss.weights) if fit_intercept else None
            if len(free):
                self.basis = _orthonormal(self.problem, free)
        dual = slopes = loss.derivative(scores)
        if self.basis is not None:
            dual = loss.balanced(slopes, loss.curvature(scores), self.basis)

        def mismatch(shrink: float) -> Tensor:
            terms = loss.mismatch(scores, dual * shrink - slopes)
            return loss.mean(terms).nan_to_num(math.inf, math.inf)

        parts = [loss.value(scores), design.correlate(dual.nan_to_num(0, 0, 0) * loss.weights)]
        if _design.is_local(scores) and design.team.size == 1:
            value, gradient = read(*parts)
            return Check(float(value), gradient, lambda shrink: mismatch(shrink).item())
        value, gradient, at_knots = read(*parts, torch.stack([*map(mismatch, KNOTS.tolist())]))
        return Check(float(value), gradient, partial(_along_chords, at_knots.clip(max=1e300)))


def can_balance(problem: Problem, free: int) -> bool:
    """Whether a dual point can be had with so many unpenalized features."""
    (design, loss, _), samples = problem, problem.design.all_samples
    entries = free * (1 if loss.quadratic else loss.targets.shape[1])
    return entries <= MOST_FREE_ENTRIES and samples * entries <= max(
        LARGEST_BASIS, 2 * design.all_stored
    )


def _along_chords(at_knots: np.ndarray, shrink: float) -> float:
    return float(np.interp(shrink, KNOTS, at_knots))


def _orthonormal(problem: Problem, free: np.ndarray) -> Tensor | None:
    """A basis for these columns and the intercept. Unlike a Hessian, it squares no condition."""
    weights = problem.loss.weights
    block = DenseBlock(problem.design, free, weights, problem.fit_intercept)
    team, columns = problem.design.team, block.rows.T.mul_(weights.sqrt())
    factor, triangle = torch.linalg.qr(columns)
    triangles = team.gather(read(triangle)[0])
    left, values, right = team.agreed(np.linalg.svd(np.vstack(triangles), full_matrices=False))
    # What rounding the data could make of dependent columns is no direction.
    sizes = np.append(read(block.means.abs() / block.scales)[0], 0) + 1
    if not (kept := values > 32 * EPS * (np.abs(right) @ sizes + values[0])).any():
        return None
    own = np.split(left[:, kept], np.cumsum([len(each) for each in triangles]))[team.rank]
    return (factor @ upload(own, factor.device)).div_(weights.sqrt())
