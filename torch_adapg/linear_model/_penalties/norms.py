"""Penalties on the coefficients, which have a row for each feature and a column for each output."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import prox
from .._data.design import upload


class GroupSubset(NamedTuple):
    """Some of a penalty's groups, with their features side by side."""

    groups: np.ndarray
    features: np.ndarray
    counts: np.ndarray  # of each group's features
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class GroupElasticNet:
    """Σ weight·(l1_ratio·‖w_G‖ + ½(1 − l1_ratio)·‖w_G‖²) over groups G of features.

    A weight of 0 leaves its group free, and ∞ holds it at zero. It works on the host.
    """

    weights: np.ndarray
    labels: np.ndarray | None = None  # each feature's group, unless each is its own
    l1_ratio: float = 1.0
    positive: bool = False
    joins_outputs: bool = False  # if not, each output has the groups to itself

    @cached_property
    def free(self) -> np.ndarray:
        """The unpenalized groups."""
        return np.flatnonzero(self.weights == 0)

    @cached_property
    def largest_group(self) -> int:
        return 1 if self.labels is None else int(self._layout[1].max())

    def at_alpha_zero(self) -> GroupElasticNet:
        """What is left at an alpha of zero."""
        weights = self.weights if self.labels is None else self.weights[self.labels]
        return replace(self, weights=np.where(weights < math.inf, 0.0, math.inf), labels=None)

    def subset(self, groups: np.ndarray) -> GroupSubset:
        if self.labels is None:
            return GroupSubset(groups, groups, np.ones(len(groups), np.int64), self.weights[groups])
        order, all_counts, starts = self._layout
        counts = all_counts[groups]
        jumps = np.repeat(starts[groups] - (counts.cumsum() - counts), counts)
        return GroupSubset(
            groups, order[jumps + np.arange(len(jumps))], counts, self.weights[groups]
        )

    def norms(self, subset: GroupSubset, rows: np.ndarray) -> np.ndarray:
        """Of the subset' rows: for each group, one norm, or one for each output."""
        if self.labels is None:
            return self._across_outputs(rows)
        squares = np.square(self._across_outputs(rows))
        return np.sqrt(np.add.reduceat(squares, subset.counts.cumsum() - subset.counts))

    def dual_norms(self, gradient: np.ndarray) -> np.ndarray:
        """Laid out as the norms of all groups: the alpha·l1_ratio under which each leaves zero."""
        sizes = self._across_outputs(np.minimum(gradient, 0) if self.positive else gradient)
        if self.labels is not None:
            sizes = np.sqrt(np.bincount(self.labels, np.square(sizes[:, 0])))[:, None]
        return sizes if self._inverse_weights is None else sizes * self._inverse_weights

    def conjugate(self, dual_norms: np.ndarray, alpha: float) -> float:
        """Of alpha times the penalty, at a gradient with these dual_norms."""
        squares = np.square(np.maximum(dual_norms - alpha * self.l1_ratio, 0)).sum(1)
        over = np.flatnonzero(squares)
        return float(squares[over] @ self.weights[over]) / (2 * alpha * (1 - self.l1_ratio))

    def value(self, subset: GroupSubset, norms: np.ndarray) -> float:
        if self.l1_ratio < 1:
            norms = norms * (self.l1_ratio + (1 - self.l1_ratio) / 2 * norms)
        return float((subset.weights @ norms).sum())

    def _across_outputs(self, rows: np.ndarray) -> np.ndarray:
        if self.joins_outputs and rows.shape[1] > 1:
            return np.linalg.norm(rows, axis=1, keepdims=True)
        return np.abs(rows)

    @cached_property
    def _inverse_weights(self) -> np.ndarray | None:
        if (self.weights == 1).all():
            return None
        return 1 / np.where(self.weights > 0, self.weights, math.inf)[:, None]

    @cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The features in the order of their groups, and each group's count and start."""
        assert self.labels is not None
        counts = np.bincount(self.labels)
        return np.argsort(self.labels, kind="stable"), counts, counts.cumsum() - counts


class GroupElasticNetProx(prox.Operator):
    """The same penalty on some subset, as a prox with the features in the last dimension.

    InnerSolver may differ between features, but not within a group.
    """

    def __init__(self, penalty: GroupElasticNet, subset: GroupSubset, device: torch.device) -> None:
        self.penalty, self.count = penalty, len(subset.groups)
        separate = penalty.labels is None and not penalty.joins_outputs
        self.elementwise = separate or not subset.weights.any()
        self.labels = upload(np.repeat(np.arange(self.count), subset.counts), device)
        self.weights = upload(np.repeat(subset.weights, subset.counts), device)

    def group_sums(self, terms: Tensor) -> Tensor:
        """For each entry, the sum over its group."""
        if self.penalty.joins_outputs and terms.ndim > 1:
            terms = terms.sum(0)
        if self.penalty.labels is None:
            return terms
        sums = terms.new_zeros(*terms.shape[:-1], self.count).index_add_(-1, self.labels, terms)
        return sums.index_select(-1, self.labels)

    def compute_value(self, x: Tensor) -> Tensor:
        ratio, squares = self.penalty.l1_ratio, x.square()
        norms = self.group_sums(squares).sqrt().clamp(min=1e-300)
        return (self.weights * squares * (ratio / norms + (1 - ratio) / 2)).sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        x, ratio = x.relu() if self.penalty.positive else x, self.penalty.l1_ratio
        norms, amounts = self.group_sums(x.square()).sqrt().clamp(min=1e-300), step * self.weights
        return x * ((1 - ratio * amounts / norms).relu() / (1 + (1 - ratio) * amounts))


class CustomPenalty(NamedTuple):
    """Any g, which sees w as a vector, or with a row for each output."""

    g: prox.Operator
    features: np.ndarray  # the others stay at zero


Penalty = GroupElasticNet | CustomPenalty
