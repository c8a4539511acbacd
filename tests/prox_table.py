"""Every prox operator, with an independent definition of its function. Add a row for a new one.

Inputs have the shape (3, 4) unless a row says otherwise.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from torch_adapg import prox

from .optional import cp

rng = np.random.default_rng(0)
W, C = rng.uniform(0, 2, (3, 4)), rng.normal(size=(3, 4))
A, B = rng.normal(size=(2, 4)), rng.normal(size=2)
Q = np.linalg.qr(rng.normal(size=(4, 4)))[0]
SLOPE = np.array([2.0, 1.0, 1.0, 0.2])


class Convex(NamedTuple):
    g: prox.Operator
    model: Callable  # It maps a cvxpy variable to an expression, a list of constraints, or both.
    shape: tuple = (3, 4)


class Nonconvex(NamedTuple):
    g: prox.Operator
    value: Callable | None  # It takes single entries, for a penalty.
    candidates: Callable | None = None  # It maps x to points of the set, among them the nearest.
    shape: tuple = (3, 4)


def rows(function, x):
    return sum(function(x[i]) for i in range(x.shape[0]))


def l1(x):
    return cp.sum(cp.abs(x))


def variation(x):
    return l1(cp.diff(x, axis=1))


def envelope_of_l1(x):
    return cp.sum(cp.huber(x, 0.7)) / (2 * 0.7)


CONVEX = {
    "L1": Convex(prox.L1(0.7), lambda x: 0.7 * l1(x)),
    "L1 weighted": Convex(prox.L1(W), lambda x: l1(cp.multiply(W, x))),
    "L2": Convex(prox.L2(0.7), lambda x: 0.7 * cp.norm(x, "fro")),
    "L2 batched": Convex(prox.L2(W[0], dim=0), lambda x: W[0] @ cp.norm(x, 2, axis=0)),
    "LInf": Convex(prox.LInf(0.7), lambda x: 0.7 * cp.max(cp.abs(x))),
    "LInf batched": Convex(prox.LInf(0.7, dim=1), lambda x: 0.7 * rows(cp.norm_inf, x)),
    "SquaredL2": Convex(prox.SquaredL2(W), lambda x: cp.sum(cp.multiply(W, x**2)) / 2),
    "ElasticNet": Convex(
        prox.ElasticNet(0.7, 0.4), lambda x: 0.7 * l1(x) + 0.2 * cp.sum_squares(x)
    ),
    "GroupLasso rows": Convex(prox.GroupLasso(1.1), lambda x: 1.1 * rows(cp.norm2, x)),
    "GroupLasso columns": Convex(
        prox.GroupLasso(1.1, groups="columns"), lambda x: 1.1 * rows(cp.norm2, x.T)
    ),
    "GroupLasso lists": Convex(
        prox.GroupLasso([1.0, 0.5], groups=[[0, 2], [1]]),
        lambda x: rows(cp.norm2, x[:, [0, 2]]) + 0.5 * l1(x[:, 1]),
    ),
    "GroupLasso labels": Convex(
        prox.GroupLasso(0.9, dim=0, groups=torch.tensor([1, -1, 1])),
        lambda x: 0.9 * rows(cp.norm2, x[[0, 2]].T),
    ),
    "SparseGroupLasso": Convex(
        prox.SparseGroupLasso(0.3, 0.8), lambda x: 0.3 * l1(x) + 0.8 * rows(cp.norm2, x)
    ),
    "Slope": Convex(
        prox.Slope(SLOPE, dim=1), lambda x: rows(lambda r: cp.dotsort(cp.abs(r), SLOPE), x)
    ),
    "ExclusiveLasso": Convex(
        prox.ExclusiveLasso(0.6, dim=1), lambda x: 0.3 * rows(lambda r: cp.norm1(r) ** 2, x)
    ),
    "NuclearNorm": Convex(prox.NuclearNorm(0.9), lambda x: 0.9 * cp.normNuc(x)),
    "Huber": Convex(prox.Huber(0.8, 0.5), lambda x: 0.4 * cp.sum(cp.huber(x, 0.5))),
    "Hinge": Convex(prox.Hinge(0.8), lambda x: 0.8 * cp.sum(cp.pos(1 - x))),
    "Pinball": Convex(prox.Pinball(2.0, 0.2), lambda x: 2 * cp.sum(cp.maximum(0.2 * x, -0.8 * x))),
    "LogBarrier": Convex(prox.LogBarrier(0.5), lambda x: -0.5 * cp.sum(cp.log(x))),
    "NegativeEntropy": Convex(prox.NegativeEntropy(0.5), lambda x: -0.5 * cp.sum(cp.entr(x))),
    "CubedL2": Convex(prox.CubedL2(0.6), lambda x: 0.2 * cp.norm(x, "fro") ** 3),
    "TotalVariation1D": Convex(prox.TotalVariation1D(0.6), lambda x: 0.6 * variation(x), (3, 40)),
    "FusedLasso": Convex(
        prox.FusedLasso(0.2, 0.5, dim=0), lambda x: 0.2 * l1(x) + variation(x.T) / 2
    ),
    "Box": Convex(prox.Box(-0.3, W), lambda x: [x >= -0.3, x <= W]),
    "Box of numbers": Convex(prox.Box(-0.3, 0.1), lambda x: [x >= -0.3, x <= 0.1]),
    "NonNegative": Convex(prox.NonNegative(), lambda x: [x >= 0]),
    "L1Ball": Convex(prox.L1Ball(1.3), lambda x: [l1(x) <= 1.3]),
    "L2Ball": Convex(prox.L2Ball(1.3, dim=1), lambda x: [cp.norm(x, 2, axis=1) <= 1.3]),
    "LInfBall": Convex(prox.LInfBall(0.3), lambda x: [cp.abs(x) <= 0.3]),
    "Simplex": Convex(prox.Simplex(2.0, dim=0), lambda x: [x >= 0, cp.sum(x, axis=0) == 2]),
    "HalfSpace": Convex(prox.HalfSpace(A[0], -0.5), lambda x: [x @ A[0] <= -0.5]),
    "AffineSet": Convex(
        prox.AffineSet(A[[0, 1, 0]], B[[0, 1, 0]]), lambda x: [A @ x[i] == B for i in range(3)]
    ),
    "SecondOrderCone": Convex(
        prox.SecondOrderCone(), lambda x: [cp.norm(x[:, 1:], 2, axis=1) <= x[:, 0]]
    ),
    "PSDCone": Convex(prox.PSDCone(), lambda x: [x == x.T, x >> 0], (4, 4)),
    "SpectralBall": Convex(prox.SpectralBall(1.2), lambda x: [cp.sigma_max(x) <= 1.2]),
    "NuclearBall": Convex(prox.NuclearBall(2.2), lambda x: [cp.normNuc(x) <= 2.2]),
    "Monotone": Convex(prox.Monotone(), lambda x: [cp.diff(x, axis=1) >= 0], (3, 40)),
    "Monotone down": Convex(prox.Monotone(0, decreasing=True), lambda x: [cp.diff(x) <= 0]),
    "Scaled": Convex(prox.Scaled(prox.Hinge(), 0.6, -2), lambda x: 0.6 * cp.sum(cp.pos(1 + 2 * x))),
    "Translated": Convex(
        prox.Translated(prox.Box(0.1, 0.7), C), lambda x: [cp.abs(x - C - 0.4) <= 0.3]
    ),
    "PlusLinear": Convex(
        prox.PlusLinear(prox.L2(4.0), C),
        lambda x: 4 * cp.norm(x, "fro") + cp.sum(cp.multiply(C, x)),
    ),
    "PlusQuadratic": Convex(
        prox.PlusQuadratic(prox.LInf(), 0.5, C),
        lambda x: cp.max(cp.abs(x)) + cp.sum_squares(x - C) / 4,
    ),
    "Conjugate of a norm": Convex(prox.Conjugate(prox.LInf(1.5)), lambda x: [l1(x) <= 1.5]),
    "Conjugate of a set": Convex(prox.Conjugate(prox.Simplex(2.0)), lambda x: 2 * cp.max(x)),
    "Conjugate of a box": Convex(
        prox.Conjugate(prox.Box(-1, 2)), lambda x: cp.sum(cp.maximum(-x, 2 * x))
    ),
    "Conjugate of a net": Convex(
        prox.Conjugate(2 * prox.ElasticNet(0.2, 1)),
        lambda x: cp.sum(cp.pos(cp.abs(x) - 0.4) ** 2) / 4,
    ),
    "MoreauEnvelope": Convex(prox.MoreauEnvelope(prox.L1(), 0.7), envelope_of_l1),
    "SeparableSum": Convex(
        prox.SeparableSum([prox.L1(0.5), None, prox.NonNegative()], [1, 1, 2], dim=1),
        lambda x: (0.5 * l1(x[:, 0]), [x[:, 2:] >= 0]),
    ),
    "OrthogonalComposition": Convex(
        prox.OrthogonalComposition(prox.NonNegative(), Q), lambda x: [x @ Q.T >= 0]
    ),
    "OrthogonalComposition, wide": Convex(
        prox.OrthogonalComposition(prox.L1(0.5), Q[:2]), lambda x: 0.5 * l1(x @ Q[:2].T)
    ),
    "Joint": Convex(prox.Joint(prox.L1Ball(2.0)), lambda x: [l1(x) <= 2]),
    "L1 + Box": Convex(
        prox.Box(0.1, 1) + prox.L1(0.4), lambda x: (0.4 * l1(x), [x >= 0.1, x <= 1])
    ),
    "L1 + L2": Convex(prox.L1(W) + prox.L2(), lambda x: l1(cp.multiply(W, x)) + cp.norm(x, "fro")),
    "ball + ridge": Convex(
        prox.L1Ball() + prox.SquaredL2(2.0), lambda x: (cp.sum_squares(x), [l1(x) <= 1])
    ),
    "L1 + variation": Convex(
        prox.L1(0.3) + prox.TotalVariation1D(), lambda x: 0.3 * l1(x) + variation(x)
    ),
}


def supports(x, allowed):
    masks = (np.reshape(mask, x.shape) for mask in itertools.product([0, 1], repeat=x.size))
    return [x * mask for mask in masks if allowed(mask)]


def circle():
    angles = np.linspace(0, 2 * np.pi, 20_001)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def rotations_and_reflections(x):
    return [np.array([[c, -sign * s], [s, sign * c]]) for c, s in circle() for sign in (1, -1)]


def mcp(t):
    return np.where(abs(t) <= 2.4, 0.8 * abs(t) - t**2 / 6, 3 * 0.64 / 2)


def scad(t):
    middle = (2 * 3.7 * 0.8 * abs(t) - t**2 - 0.64) / (2 * 2.7)
    return np.select([abs(t) <= 0.8, abs(t) <= 3.7 * 0.8], [0.8 * abs(t), middle], 4.7 * 0.64 / 2)


NONCONVEX = {
    "L0": Nonconvex(prox.L0(0.8), lambda t: 0.8 * (t != 0)),
    "MCP": Nonconvex(prox.MCP(0.8, 3.0), mcp),
    "SCAD": Nonconvex(prox.SCAD(0.8, 3.7), scad),
    "LogSum": Nonconvex(prox.LogSum(0.8, 0.3), lambda t: 0.8 * np.log1p(abs(t) / 0.3)),
    "TopK": Nonconvex(prox.TopK(5), None, lambda x: supports(x, lambda mask: mask.sum() <= 5)),
    "NMSparsity": Nonconvex(
        prox.NMSparsity(), None, lambda x: supports(x, lambda mask: mask.sum(1).max() <= 2)
    ),
    "Rank": Nonconvex(prox.Rank(1), None, lambda x: [np.outer(u, u @ x) for u in circle()], (2, 4)),
    "Sphere": Nonconvex(prox.Sphere(1.5), None, lambda x: 1.5 * circle(), (2,)),
    "Orthogonal": Nonconvex(prox.Orthogonal(), None, rotations_and_reflections, (2, 2)),
}

ALL = CONVEX | NONCONVEX
