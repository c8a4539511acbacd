"""Weighted mean losses of the scores, which have a row for each sample, with their derivatives."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..._distributed.ranks import ALONE
from .._data.block import EPS, Block
from .._data.design import cut

LONGEST_MOVE = 1e3  # of a score that is a logarithm, in one Newton step


class Loss(ABC):
    """`weights` is a column that adds up to 1. Derivatives are those of one sample's loss."""

    compiled_name = ""  # of its twin among the compiled losses, if it has one
    ranks = ALONE
    quadratic = False
    ignores_shifts = False  # that all outputs share
    delta = 0.0
    rounding = 0.0  # of the value, where that is a difference of larger terms

    def __init__(self, targets: Tensor, weights: Tensor, offsets: Tensor | None = None) -> None:
        self.targets, self.weights, self.offsets = targets, weights, offsets

    def mean(self, terms: Tensor) -> Tensor:
        return self.ranks.sum((self.weights * terms).sum())

    def value(self, scores: Tensor) -> Tensor:
        return self.mean(self.terms(scores))

    @abstractmethod
    def terms(self, scores: Tensor) -> Tensor:
        """The loss of each sample. It is never negative."""

    @abstractmethod
    def derivative(self, scores: Tensor) -> Tensor: ...

    @abstractmethod
    def curvature(self, scores: Tensor) -> Tensor: ...

    @abstractmethod
    def fenchel_young_gap(self, scores: Tensor, change: Tensor) -> Tensor:
        """The terms f(s) + f*(θ) − θ·s of the duality gap, for θ = the derivative + `change`."""

    def null_intercept(self) -> Tensor:
        """The best intercept when all coefficients are zero, or one near it."""
        return self.weights.new_zeros(self.targets.shape[1])  # for targets that were centred

    def model_curvature(self, scores: Tensor, slopes: Tensor, majorization: float) -> Tensor:
        """What a Newton step assumes: more than the truth where the loss is nearly straight."""
        return self.curvature(scores).maximum(slopes.abs() / LONGEST_MOVE)

    def curve(self, curvature: Tensor, shift: Tensor) -> Tensor:
        """The change of the derivative, to first order, when the scores shift."""
        return curvature * shift

    def project_dual(self, slopes: Tensor, curvature: Tensor, basis: Tensor) -> Tensor:
        """The derivative after a Newton step along these columns. It is orthogonal to them.

        They are orthonormal under the weights.
        """
        curvature, pulls = (
            curvature.clamp(min=1e-300),
            self.ranks.sum(basis.T @ (self.weights * slopes)),
        )
        if not self.quadratic:
            pulls = _solve(self.ranks.sum(basis.T @ (self.weights * curvature * basis)), pulls)
        return slopes - curvature * (basis @ pulls)

    def hessian(
        self, block: Block, curvature: Tensor, entries: Tensor, dtype: torch.dtype
    ) -> Tensor:
        """The Hessian on the given entries of the flattened θ."""
        weights = self.weights * curvature
        largest = weights.amax().clamp_(min=1e-300)  # single precision must not underflow
        gram = block.gram(weights.div_(largest).clamp_(min=EPS), entries, dtype)
        return self.ranks.sum(gram.mul_(largest))


class Squared(Loss):
    """½‖scores − targets‖², for any number of outputs."""

    compiled_name = "squared"
    quadratic = True

    def terms(self, scores: Tensor) -> Tensor:
        return (scores - self.targets).square_().div_(2)

    def derivative(self, scores: Tensor) -> Tensor:
        return scores - self.targets

    def curvature(self, scores: Tensor) -> Tensor:
        return torch.ones_like(self.weights)

    def model_curvature(self, scores: Tensor, slopes: Tensor, majorization: float) -> Tensor:
        return self.curvature(scores)

    def fenchel_young_gap(self, scores: Tensor, change: Tensor) -> Tensor:
        return change.square() / 2

    def hessian(
        self, block: Block, curvature: Tensor, entries: Tensor, dtype: torch.dtype
    ) -> Tensor:
        """The entries must be whole rows of θ."""
        outputs = self.targets.shape[1]
        gram = super().hessian(block, curvature, entries[::outputs] // outputs, dtype)
        return gram.kron(torch.eye(outputs, dtype=gram.dtype, device=gram.device))


class Huber(Loss):
    """½r² for a residual r of at most `delta`, and straight beyond."""

    compiled_name = "huber"

    def __init__(self, targets: Tensor, weights: Tensor, delta: float) -> None:
        super().__init__(targets, weights)
        self.delta = delta

    def terms(self, scores: Tensor) -> Tensor:
        slopes = self.derivative(scores)
        return slopes * (scores - self.targets - slopes / 2)

    def derivative(self, scores: Tensor) -> Tensor:
        return (scores - self.targets).clamp_(-self.delta, self.delta)

    def curvature(self, scores: Tensor) -> Tensor:
        return ((scores - self.targets).abs_() <= self.delta).double()

    def model_curvature(self, scores: Tensor, slopes: Tensor, majorization: float) -> Tensor:
        """At a majorization of 1, the model lies above the loss."""
        sizes = (scores - self.targets).abs_()
        return torch.where(sizes <= self.delta, 1.0, majorization * self.delta / sizes)

    def fenchel_young_gap(self, scores: Tensor, change: Tensor) -> Tensor:
        return change * (change / 2 + (self.derivative(scores) - (scores - self.targets)))

    def project_dual(self, slopes: Tensor, curvature: Tensor, basis: Tensor) -> Tensor:
        dual = super().project_dual(slopes, curvature + 1e-12, basis)
        # Into the conjugate's domain. A sum over the ranks is at least their largest.
        return dual / (1 + self.ranks.sum((dual.abs().amax() / self.delta - 1).relu()))


class Poisson(Loss):
    """Half the deviance of counts with the means exp(score)."""

    compiled_name = "poisson"

    def __init__(
        self, targets: Tensor, weights: Tensor, offsets: Tensor | None, mean_count: float
    ) -> None:
        super().__init__(targets, weights, offsets)
        self.logs, self.rounding = targets.where(targets > 0, 1).log(), EPS * mean_count

    def terms(self, scores: Tensor) -> Tensor:
        return self.derivative(scores) - self.targets * (scores - self.logs)

    def derivative(self, scores: Tensor) -> Tensor:
        return scores.exp() - self.targets

    def curvature(self, scores: Tensor) -> Tensor:
        return scores.exp()

    def fenchel_young_gap(self, scores: Tensor, change: Tensor) -> Tensor:
        return _divergence(scores.exp(), change)

    def null_intercept(self) -> Tensor:
        offsets = torch.zeros_like(self.weights) if self.offsets is None else self.offsets
        top = self.ranks.sum(offsets.amax()) / self.ranks.size  # so that no exposure overflows
        return ((self.mean(self.targets) / self.mean((offsets - top).exp())).log() - top)[None]


class Logistic(Loss):
    """log(1 + exp(−target·score)), with targets of ±1."""

    compiled_name = "logistic"

    def terms(self, scores: Tensor) -> Tensor:
        return torch.nn.functional.logsigmoid(scores * self.targets).neg_()

    def derivative(self, scores: Tensor) -> Tensor:
        return (scores * self.targets).neg_().sigmoid_().mul_(self.targets).neg_()

    def curvature(self, scores: Tensor) -> Tensor:
        smaller = scores.abs().neg_().sigmoid_()
        return smaller.addcmul_(smaller, smaller, value=-1)

    def fenchel_young_gap(self, scores: Tensor, change: Tensor) -> Tensor:
        return _divergence(scores.sigmoid(), change) + _divergence((-scores).sigmoid(), -change)

    def null_intercept(self) -> Tensor:
        return (self.mean(self.targets > 0) / self.mean(self.targets < 0)).log()[None]


class Multinomial(Loss):
    """The cross-entropy of the softmax, with one-hot targets. Its `curvature` is the softmax."""

    ignores_shifts = True

    def terms(self, scores: Tensor) -> Tensor:
        return -(scores.log_softmax(1) * self.targets).sum(1, keepdim=True)

    def derivative(self, scores: Tensor) -> Tensor:
        # One less a chance near 1 would lose the digits of the other chances.
        others = scores.softmax(1).mul_(1 - self.targets)
        return others.addcmul_(self.targets, others.sum(1, keepdim=True), value=-1)

    def curvature(self, scores: Tensor) -> Tensor:
        return scores.softmax(1)

    def model_curvature(self, scores: Tensor, slopes: Tensor, majorization: float) -> Tensor:
        return self.curvature(scores)

    def curve(self, curvature: Tensor, shift: Tensor) -> Tensor:
        return curvature * (shift - (curvature * shift).sum(1, keepdim=True))

    def fenchel_young_gap(self, scores: Tensor, change: Tensor) -> Tensor:
        return _divergence(scores.softmax(1), change)

    def null_intercept(self) -> Tensor:
        logs = self.ranks.sum((self.weights * self.targets).sum(0)).log()
        return logs - logs.mean()

    def project_dual(self, slopes: Tensor, curvature: Tensor, basis: Tensor) -> Tensor:
        size, classes, roots = basis.shape[1], curvature.shape[1], self.weights.sqrt()
        products = (curvature[:, :, None] * (roots * basis)[:, None]).flatten(1)
        within = cut(products.T @ (roots * basis), size)
        hessian = self.ranks.sum(torch.block_diag(*within) - products.T @ products)
        # A shift that all classes share changes nothing, so fix it.
        shared = torch.eye(size, dtype=basis.dtype, device=basis.device).repeat(classes, classes)
        pulls = self.ranks.sum((self.weights * slopes).T @ basis).reshape(-1, 1)
        moves = _solve(hessian + hessian.trace() * shared, pulls)
        return slopes - self.curve(curvature, basis @ moves.view(classes, size).T)

    def hessian(
        self, block: Block, curvature: Tensor, entries: Tensor, dtype: torch.dtype
    ) -> Tensor:
        features, classes = entries // curvature.shape[1], entries % curvature.shape[1]
        chances, roots = curvature.T.to(dtype).clamp(min=EPS), self.weights.T.sqrt().to(dtype)
        within, across = (chances.new_zeros(len(entries), len(entries)) for _ in range(2))
        for span, chunk in block.chunks(features, dtype):
            chunk *= roots[:, span]
            weighted = chunk * chances[:, span].index_select(0, classes)
            within.addmm_(weighted, chunk.T)
            across.addmm_(weighted, weighted.T)
        return self.ranks.sum((within * (classes[:, None] == classes) - across).double())


def _solve(hessian: Tensor, pulls: Tensor) -> Tensor:
    """Where free features separate some samples, their curvature ends under the rounding."""
    ridge = torch.eye(len(hessian), dtype=hessian.dtype, device=hessian.device) * hessian.trace()
    return torch.linalg.solve_ex(hessian.add(ridge, alpha=EPS), pulls)[0]


def _divergence(p: Tensor, change: Tensor) -> Tensor:
    """q·log(q / p) − q + p for q = p + change, and ∞ if q is negative beyond rounding."""
    q, ratio = p + change, change / p.clamp(min=1e-300)
    terms = q.relu() * ratio.clamp_(min=EPS - 1).log1p_() - change
    return terms.masked_fill_(q < -4 * EPS * (p + p.mean()), math.inf)
