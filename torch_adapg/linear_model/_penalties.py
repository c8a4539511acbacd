"""Penalties on the coefficients, which have a row for each feature and a column for each output."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from .. import prox
from ..prox._foreign import as_operator
from ._block import Block


class Penalty(ABC):
    """alpha times a fixed function."""

    def __init__(self, alpha: float) -> None:
        self.alpha = alpha

    def at(self, alpha: float) -> Penalty:
        other = copy.copy(self)
        other.alpha = alpha
        return other

    @property
    def has_dual(self) -> bool:
        """Whether the duality gap can be the certificate, and working sets can be used."""
        return self.alpha > 0

    def entry_level(self, gradient: Tensor) -> Tensor:
        """For each feature at zero, the alpha below which this gradient makes it enter."""
        raise NotImplementedError

    def closure(self, features: Tensor) -> Tensor:
        """These features, with those added that must enter with them."""
        return features

    def conjugate(self, gradient: Tensor) -> float:
        """The conjugate at a gradient that lets features enter."""
        return math.inf

    def value(self, coefficients: Tensor, features: Tensor) -> Tensor:
        """The penalty, given the only rows that are not zero."""
        raise NotImplementedError

    @abstractmethod
    def operator(self, block: Block) -> prox.Operator:
        """The penalty as a function of the feature rows of the block's θ."""


class Elastic(Penalty):
    """alpha·(l1_ratio·‖w‖₁ + ½(1 − l1_ratio)·‖w‖²)."""

    def __init__(self, alpha: float, l1_ratio: float) -> None:
        super().__init__(alpha)
        self.l1_ratio = l1_ratio

    @property
    def l1(self) -> float:
        return self.alpha * self.l1_ratio

    @property
    def l2(self) -> float:
        return self.alpha * (1 - self.l1_ratio)

    def entry_level(self, gradient: Tensor) -> Tensor:
        sizes = gradient.abs().amax(1) if gradient.shape[1] > 1 else gradient[:, 0].abs()
        return sizes.div_(self.l1_ratio or 1e-100)

    def conjugate(self, gradient: Tensor) -> float:
        if not self.l2:
            return math.inf
        return (gradient.abs() - self.l1).relu_().square_().sum().item() / (2 * self.l2)

    def value(self, coefficients: Tensor, features: Tensor) -> Tensor:
        sizes = coefficients.abs()
        return (sizes * (self.l1 + self.l2 / 2 * sizes)).sum()

    def operator(self, block: Block) -> prox.Operator:
        if not self.l2:
            return prox.L1(self.l1 / block.scales)
        return prox.ElasticNet(self.l1 / block.scales, self.l2 / block.scales.square())


class Grouped(Penalty):
    """alpha·Σ_G weight_G·‖w_G‖₂, for one output. `labels` gives each feature's group."""

    def __init__(self, alpha: float, labels: Tensor, weights: Tensor) -> None:
        super().__init__(alpha)
        self.labels, self.weights = labels, weights

    def _norms(self, rows: Tensor, labels: Tensor) -> Tensor:
        return torch.zeros_like(self.weights).index_add_(0, labels, rows[:, 0].square()).sqrt_()

    def entry_level(self, gradient: Tensor) -> Tensor:
        return (self._norms(gradient, self.labels) / self.weights)[self.labels]

    def closure(self, features: Tensor) -> Tensor:
        return torch.isin(self.labels, self.labels[features]).nonzero()[:, 0]

    def value(self, coefficients: Tensor, features: Tensor) -> Tensor:
        return self.alpha * self.weights.dot(self._norms(coefficients, self.labels[features]))

    def operator(self, block: Block) -> prox.Operator:
        used, labels = self.labels[block.features].unique(return_inverse=True)
        return _ScaledGroups(labels, self.alpha * self.weights[used], block.scales[:, 0])


class _ScaledGroups(prox.Operator):
    """Σ_G weight_G·‖(θ / scales)_G‖₂: the group lasso of standardized columns."""

    def __init__(self, labels: Tensor, weights: Tensor, scales: Tensor) -> None:
        self.labels, self.weights, self.scales = labels, weights, scales
        self.unit_thresholds = weights[labels] / scales.square()

    def _sums(self, terms: Tensor) -> Tensor:
        return torch.zeros_like(self.weights).index_add_(0, self.labels, terms)

    def compute_value(self, x: Tensor) -> Tensor:
        return self.weights.dot(self._sums((x[:, 0] / self.scales).square()).sqrt())

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        # A group's new norm ρ solves Σ (vᵢ / (ρ + tᵢ))² = 1. Newton's method on the inverse square
        # root of that sum climbs to it from zero, and is exact at once if the tᵢ are equal.
        squares, thresholds = (x[:, 0] / self.scales).square(), step * self.unit_thresholds
        norms = torch.zeros_like(self.weights)
        for _ in range(100):
            shifted = norms[self.labels] + thresholds
            terms = squares / shifted.square()
            total = self._sums(terms)
            excess = (total.sqrt() - 1).relu_()
            norms += (excess * total / self._sums(terms / shifted)).nan_to_num_(0.0)
            if excess.amax() < 1e-13:
                break
        norms = norms[self.labels]
        return x * (norms / (norms + thresholds))[:, None]


class Custom(Penalty):
    """alpha·g(w) for any prox, which sees w as a vector, or with a row for each class."""

    has_dual = False

    def __init__(self, alpha: float, g: Any) -> None:
        super().__init__(alpha)
        self.g = as_operator(g)

    def project(self, coefficients: Tensor) -> Tensor:
        """Undo the rounding by which scaling back may leave a constraint."""
        return _apply(self.g, coefficients, 1e-200) if self.g.elementwise else coefficients

    def operator(self, block: Block) -> prox.Operator:
        return _Rescaled(self.g, self.alpha, block.scales)


class _Rescaled(prox.Operator):
    """alpha·g(θ / scales). The scales are all the same, unless g is elementwise."""

    def __init__(self, g: prox.Operator, alpha: float, scales: Tensor) -> None:
        self.g, self.alpha, self.scales, self.convex = g, alpha, scales, g.convex
        self.metric = scales.square() if g.elementwise else scales[0].item() ** 2

    def compute_value(self, x: Tensor) -> Tensor:
        rows = (x / self.scales).T
        rows = rows[0] if len(rows) == 1 else rows
        return self.alpha * self.g(self.g.prox(rows, 1e-200))

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        return _apply(self.g, x / self.scales, step * self.alpha / self.metric) * self.scales


def _apply(g: prox.Operator, coefficients: Tensor, step: Any) -> Tensor:
    step = step[:, 0] if isinstance(step, Tensor) else step
    if coefficients.shape[1] == 1:
        return g.prox(coefficients[:, 0], step)[:, None]
    return g.prox(coefficients.T, step).T
