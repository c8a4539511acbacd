"""The elastic net over groups, of which ridge, the lasso and the group lasso are special cases."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import prox
from .._data import upload
from .separable import GroupSubset, SeparablePenalty


@dataclass(frozen=True, eq=False)
class GroupElasticNet(SeparablePenalty):
    """φ(t) = l1_ratio·t + ½(1 − l1_ratio)·t²."""

    l1_ratio: float = 1.0

    @property
    def slope_at_zero(self) -> float:
        return self.l1_ratio

    @cached_property
    def is_smooth(self) -> bool:
        """Whether no coefficient has an L1 term."""
        return not (self.l1_ratio and self.weights[self.weights < math.inf].any())

    def strengths(self, alpha: float) -> tuple[float, float, float, float]:
        """The L1 and ridge strengths, and the norms between which the L1 term levels off."""
        return alpha * self.l1_ratio, alpha * (1 - self.l1_ratio), math.inf, math.inf

    def shares(self, norms: np.ndarray, alpha: float) -> Any:
        """How much of the L1 term's slope is left at these norms."""
        return 1.0

    def below_tangent(self, norms: np.ndarray, new_norms: np.ndarray, alpha: float) -> Any:
        """How far that term lies under its tangent from the first norms, over its strength."""
        return 0.0

    def value(self, subset: GroupSubset, norms: np.ndarray, alpha: float) -> float:
        if self.l1_ratio < 1:
            norms = norms * (self.l1_ratio + (1 - self.l1_ratio) / 2 * norms)
        return alpha * float((subset.weights @ norms).sum())

    def conjugate(self, dual_norms: np.ndarray, alpha: float) -> float:
        if self.l1_ratio == 1:
            return math.inf
        squares = np.square(np.maximum(dual_norms - alpha * self.l1_ratio, 0)).sum(1)
        over = np.flatnonzero(squares)
        return float(squares[over] @ self.weights[over]) / (2 * alpha * (1 - self.l1_ratio))

    def operator(self, subset: GroupSubset, device: torch.device) -> GroupElasticNetProx:
        return GroupElasticNetProx(self, subset, device)


class GroupElasticNetProx(prox.Operator):
    """The elastic net on some groups, as a prox with the features in the last dimension.

    Steps may differ between features, but not within a group.
    """

    def __init__(self, penalty: GroupElasticNet, subset: GroupSubset, device: torch.device) -> None:
        self.penalty = penalty
        self.count = len(subset.groups)
        separate = penalty.labels is None and not penalty.joins_outputs
        self.elementwise = separate or not subset.weights.any()
        self.labels = upload(np.repeat(np.arange(self.count), subset.counts), device)
        self.weights = upload(np.repeat(subset.weights, subset.counts), device)
        self.shares: Any = 1.0  # Factors on each entry's L1 term in the prox.

    def group_sums(self, terms: Tensor) -> Tensor:
        """For each entry, the sum over its group."""
        if self.penalty.joins_outputs and terms.ndim > 1:
            terms = terms.sum(0)
        if self.penalty.labels is None:
            return terms
        sums = terms.new_zeros(*terms.shape[:-1], self.count).index_add_(-1, self.labels, terms)
        return sums.index_select(-1, self.labels)

    def compute_value(self, x: Tensor) -> Tensor:
        ratio = self.penalty.l1_ratio
        squares = x.square()
        norms = self.group_sums(squares).sqrt().clamp(min=1e-300)
        return (self.weights * squares * (ratio / norms + (1 - ratio) / 2)).sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        x = x.relu() if self.penalty.positive else x
        ratio = self.penalty.l1_ratio
        norms = self.group_sums(x.square()).sqrt().clamp(min=1e-300)
        amounts = step * self.weights
        shrinkage = (1 - ratio * self.shares * amounts / norms).relu()
        return x * (shrinkage / (1 + (1 - ratio) * amounts))
