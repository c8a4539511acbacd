"""Weighted mean losses of the scores, which have a row for each sample, with their derivatives."""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ._block import EPS, Block


class Loss(ABC):
    """`weights` is a column that adds up to 1. Derivatives are those of one sample's loss."""

    quadratic = False

    def __init__(self, targets: Tensor, weights: Tensor) -> None:
        self.targets, self.weights = targets, weights
        self._scores: Tensor | None = None

    def mean(self, terms: Tensor) -> Tensor:
        return (self.weights * terms).sum()

    def value(self, scores: Tensor) -> Tensor:
        # The end of one line search is where the next one starts.
        if scores is not self._scores:
            self._scores, self._value = scores, self.mean(self.terms(scores))
        return self._value

    @abstractmethod
    def terms(self, scores: Tensor) -> Tensor:
        """The loss of each sample, as a column."""

    @abstractmethod
    def derivative(self, scores: Tensor) -> Tensor: ...

    @abstractmethod
    def curvature(self, scores: Tensor) -> Tensor: ...

    @abstractmethod
    def conjugate(self, slopes: Tensor) -> Tensor:
        """The terms of the conjugate loss, where `slopes` takes the place of the derivative."""

    @abstractmethod
    def null_intercept(self) -> Tensor:
        """The best intercept when all coefficients are zero."""

    def balanced(self, slopes: Tensor, curvature: Tensor) -> Tensor:
        """The derivative after a Newton step on the intercept: a dual point needs its mean 0."""
        return slopes - curvature * (self.mean(slopes) / self.mean(curvature)).nan_to_num(0, 0, 0)

    def hessian(
        self, block: Block, curvature: Tensor, entries: Tensor, dtype: torch.dtype
    ) -> Tensor:
        """The Hessian on the given entries of the flattened θ."""
        weights = self.weights * curvature
        largest = weights.amax().clamp_(min=1e-300)  # single precision must not underflow
        return block.gram(weights.div_(largest).clamp_(min=EPS), entries, dtype).mul_(largest)


class Squared(Loss):
    """½(score − target)²."""

    quadratic = True

    def terms(self, scores: Tensor) -> Tensor:
        return (scores - self.targets).square_().div_(2)

    def derivative(self, scores: Tensor) -> Tensor:
        return scores - self.targets

    def curvature(self, scores: Tensor) -> Tensor:
        return torch.ones_like(scores)

    def conjugate(self, slopes: Tensor) -> Tensor:
        return slopes * (slopes / 2 + self.targets)

    def null_intercept(self) -> Tensor:
        return self.mean(self.targets)[None]


class Logistic(Loss):
    """log(1 + exp(−target·score)), with targets of ±1."""

    def __init__(self, targets: Tensor, weights: Tensor) -> None:
        super().__init__(targets, weights)
        self.flipped = -targets

    def terms(self, scores: Tensor) -> Tensor:
        return torch.nn.functional.logsigmoid(scores * self.targets).neg_()

    def derivative(self, scores: Tensor) -> Tensor:
        return (scores * self.flipped).sigmoid_().mul_(self.flipped)

    def curvature(self, scores: Tensor) -> Tensor:
        smaller = scores.abs().neg_().sigmoid_()
        return smaller.addcmul_(smaller, smaller, value=-1)

    def conjugate(self, slopes: Tensor) -> Tensor:
        chance = slopes * self.flipped
        # Faster than xlogy. The tiny shifts only mend 0·log 0.
        mine, other = (chance + 1e-300).log_(), (chance * (EPS - 1)).log1p_()
        return other.lerp_(mine, chance)

    def null_intercept(self) -> Tensor:
        return (self.mean(self.targets > 0) / self.mean(self.targets < 0)).log()[None]


class Multinomial(Loss):
    """The cross-entropy of the softmax, with one-hot targets. Its `curvature` is the softmax."""

    def terms(self, scores: Tensor) -> Tensor:
        return -(scores.log_softmax(1) * self.targets).sum(1, keepdim=True)

    def derivative(self, scores: Tensor) -> Tensor:
        return scores.softmax(1).sub_(self.targets)

    def curvature(self, scores: Tensor) -> Tensor:
        return scores.softmax(1)

    def conjugate(self, slopes: Tensor) -> Tensor:
        chances = slopes + self.targets
        return chances.xlogy(chances)

    def null_intercept(self) -> Tensor:
        logs = (self.weights * self.targets).sum(0).log()
        return logs - logs.mean()

    def balanced(self, slopes: Tensor, curvature: Tensor) -> Tensor:
        weighted = self.weights * curvature
        hessian = weighted.sum(0).diag() - weighted.T @ curvature
        hessian += hessian.trace()  # a common shift changes nothing, so fix it
        shift = torch.linalg.solve_ex(hessian, slopes.T @ self.weights)[0].nan_to_num(0, 0, 0)
        return slopes - curvature * (shift.T - curvature @ shift)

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
        return (within * (classes[:, None] == classes) - across).double()
