"""What solvers ask of a loss: a weighted mean over scores that have a row for each sample."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..._distributed import ALONE
from .._data import EPS, Block

LONGEST_MOVE = 1e3  # A score that is a logarithm moves no further in one Newton step.


class Loss(ABC):
    """A smooth convex loss. That is enough for the solver on the full gradient.

    `weights` is a column that adds up to 1. Derivatives are those of one sample's loss.
    """

    ranks = ALONE
    quadratic = False
    classifies = False  # If so, a term is minus the logarithm of the right class's chance.
    ignores_shifts = False  # Whether adding one number to all outputs changes nothing.
    parameters: tuple[float, ...] = ()  # A compiled form of the loss gets these.
    rounding = 0.0  # The value's error, where that is a difference of larger terms.

    def __init__(self, targets: Tensor, weights: Tensor, offsets: Tensor | None = None) -> None:
        self.targets = targets
        self.weights = weights
        self.offsets = offsets
        self.outputs = targets.shape[1]

    def mean(self, terms: Tensor) -> Tensor:
        return self.ranks.sum((self.weights * terms).sum())

    def value(self, scores: Tensor) -> Tensor:
        return self.mean(self.terms(scores))

    @abstractmethod
    def terms(self, scores: Tensor) -> Tensor:
        """The loss of each sample. It is never negative."""

    @abstractmethod
    def derivative(self, scores: Tensor) -> Tensor:
        """A new tensor, which the caller may overwrite."""

    @abstractmethod
    def curvature(self, scores: Tensor) -> Tensor: ...

    def terms_and_derivative(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        return self.terms(scores), self.derivative(scores)

    def diagonal_curvature(self, scores: Tensor) -> Tensor:
        """The diagonal of each sample's Hessian."""
        return self.curvature(scores)

    def null_intercept(self) -> Tensor:
        """The best intercept when all coefficients are zero, or one near it."""
        return self.weights.new_zeros(self.outputs)  # Right for centred targets.


class LossWithDual(Loss):
    """A loss with a known conjugate, which gives a duality gap and so allows working sets."""

    @abstractmethod
    def fenchel_young_gap(self, scores: Tensor, change: Tensor) -> Tensor:
        """The terms f(s) + f*(θ) − θ·s of the duality gap, for θ = the derivative + `change`."""

    def model_curvature(self, scores: Tensor, slopes: Tensor, majorization: float) -> Tensor:
        """What a Newton step assumes: more than the truth where the loss is nearly straight."""
        return self.curvature(scores).maximum(slopes.abs() / LONGEST_MOVE)

    def hessian_times(self, curvature: Tensor, shift: Tensor) -> Tensor:
        """The change of the derivative, to first order, when the scores shift."""
        return curvature * shift

    def project_dual(self, slopes: Tensor, curvature: Tensor, basis: Tensor) -> Tensor:
        """The derivative after a Newton step along these columns. It is orthogonal to them.

        They are orthonormal under the weights. It may overwrite `curvature`.
        """
        curvature = curvature.clamp(min=1e-300)
        weighted = (self.weights * basis).T
        pulls = self.ranks.sum(weighted @ slopes)
        if not self.quadratic:
            pulls = solve_with_ridge(self.ranks.sum(weighted @ (curvature * basis)), pulls)
        return slopes.addcmul(curvature, basis @ pulls, value=-1)

    def hessian(
        self, block: Block, curvature: Tensor, entries: Tensor, dtype: torch.dtype
    ) -> Tensor:
        """The Hessian on the given entries of the flattened θ."""
        weights = self.weights * curvature
        largest = weights.amax().clamp_(min=1e-300)  # Single precision must not underflow.
        gram = block.gram(weights.div_(largest).clamp_(min=EPS), entries, dtype)
        return self.ranks.sum(gram.mul_(largest))


def solve_with_ridge(hessian: Tensor, pulls: Tensor) -> Tensor:
    """Where free features separate some samples, their curvature ends under the rounding."""
    ridge = torch.eye(len(hessian), dtype=hessian.dtype, device=hessian.device) * hessian.trace()
    return torch.linalg.solve_ex(hessian.add(ridge, alpha=EPS), pulls)[0]


def kl_divergence(p: Tensor, change: Tensor) -> Tensor:
    """q·log(q / p) − q + p for q = p + change, and ∞ if q is negative beyond rounding."""
    q = p + change
    ratio = change / p.clamp(min=1e-300)
    terms = q.relu() * ratio.clamp_(min=EPS - 1).log1p_() - change
    return terms.masked_fill_(q < -4 * EPS * (p + p.mean()), math.inf)
