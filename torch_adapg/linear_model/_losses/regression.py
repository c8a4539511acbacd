"""The losses of regression."""

import torch
from torch import Tensor

from .._data import EPS, Block
from .base import LossWithDual, kl_divergence


class Squared(LossWithDual):
    """½‖scores − targets‖², for any number of outputs."""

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
        gram = super().hessian(block, curvature, entries[:: self.outputs] // self.outputs, dtype)
        return gram.kron(torch.eye(self.outputs, dtype=gram.dtype, device=gram.device))


class Huber(LossWithDual):
    """½r² for a residual r of at most `delta`, and straight beyond."""

    def __init__(self, targets: Tensor, weights: Tensor, delta: float) -> None:
        super().__init__(targets, weights)
        self.delta = delta
        self.parameters = (delta,)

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
        # Scale it into the conjugate's domain. A sum over the ranks is at least their largest.
        return dual / (1 + self.ranks.sum((dual.abs().amax() / self.delta - 1).relu()))


class Poisson(LossWithDual):
    """Half the deviance of counts with the means exp(score)."""

    def __init__(
        self, targets: Tensor, weights: Tensor, offsets: Tensor | None, mean_count: float
    ) -> None:
        super().__init__(targets, weights, offsets)
        self.logs = targets.where(targets > 0, 1).log()
        self.rounding = EPS * mean_count

    def terms(self, scores: Tensor) -> Tensor:
        return self.derivative(scores) - self.targets * (scores - self.logs)

    def derivative(self, scores: Tensor) -> Tensor:
        return scores.exp() - self.targets

    def curvature(self, scores: Tensor) -> Tensor:
        return scores.exp()

    def fenchel_young_gap(self, scores: Tensor, change: Tensor) -> Tensor:
        return kl_divergence(scores.exp(), change)

    def null_intercept(self) -> Tensor:
        offsets = torch.zeros_like(self.weights) if self.offsets is None else self.offsets
        top = self.ranks.sum(offsets.amax()) / self.ranks.size  # No exposure may overflow.
        return ((self.mean(self.targets) / self.mean((offsets - top).exp())).log() - top)[None]
