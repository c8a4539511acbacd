"""Penalties that are sums over groups of features, so that most groups can be left out."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from ...prox import Operator
from .base import Penalty, ProxPenalty


class GroupSubset(NamedTuple):
    """Some of a penalty's groups, with their features side by side."""

    groups: np.ndarray
    features: np.ndarray
    counts: np.ndarray  # The features in each group.
    weights: np.ndarray
    chosen: np.ndarray | None = None  # Where outputs have groups apart, it marks those that count.


@dataclass(frozen=True, eq=False)
class SeparablePenalty(Penalty):
    """Σ weight·φ(‖w_G‖) over groups G of features, for the φ that a subclass gives.

    A weight of 0 leaves its group free, and ∞ holds it at zero. It works on the host.
    """

    weights: np.ndarray
    labels: np.ndarray | None = None  # Each feature's group, unless each is its own.
    positive: bool = False
    joins_outputs: bool = False  # If it does not, each output has the groups to itself.

    @property
    @abstractmethod
    def slope_at_zero(self) -> float:
        """φ′(0). A group leaves zero once its dual norm exceeds alpha times this."""

    @abstractmethod
    def value(self, subset: GroupSubset, norms: np.ndarray, alpha: float) -> float: ...

    @abstractmethod
    def conjugate(self, dual_norms: np.ndarray, alpha: float) -> float:
        """The conjugate of alpha times the penalty, at a gradient with some dual norm too large."""

    @abstractmethod
    def operator(self, subset: GroupSubset, device: torch.device) -> Operator:
        """The penalty on these groups, with their features in the last dimension."""

    def as_prox(self, device: torch.device, groups: np.ndarray | None = None) -> ProxPenalty:
        subset = self.subset(np.flatnonzero(self.weights < math.inf) if groups is None else groups)
        return ProxPenalty(self.operator(subset, device), subset.features)

    @cached_property
    def free(self) -> np.ndarray:
        """The unpenalized groups."""
        return np.flatnonzero(self.weights == 0)

    @cached_property
    def largest_group(self) -> int:
        return 1 if self.labels is None else int(self._layout[1].max())

    def at_alpha_zero(self) -> SeparablePenalty:
        weights = self.weights if self.labels is None else self.weights[self.labels]
        return replace(self, weights=np.where(weights < math.inf, 0.0, math.inf), labels=None)

    def subset(self, groups: np.ndarray) -> GroupSubset:
        if self.labels is None:
            return GroupSubset(groups, groups, np.ones(len(groups), np.int64), self.weights[groups])
        order, all_counts, starts = self._layout
        counts = all_counts[groups]
        jumps = np.repeat(starts[groups] - (counts.cumsum() - counts), counts)
        features = order[jumps + np.arange(len(jumps))]
        return GroupSubset(groups, features, counts, self.weights[groups])

    def norms(self, subset: GroupSubset, rows: np.ndarray) -> np.ndarray:
        """For each group in these rows, one norm, or one for each output."""
        if self.labels is None:
            return self._across_outputs(rows)
        squares = np.square(self._across_outputs(rows))
        return np.sqrt(np.add.reduceat(squares, subset.counts.cumsum() - subset.counts))

    def dual_norms(self, gradient: np.ndarray) -> np.ndarray:
        """The gradient's norm over each group's weight, laid out as the norms of all groups."""
        sizes = self._across_outputs(np.minimum(gradient, 0) if self.positive else gradient)
        if self.labels is not None:
            sizes = np.sqrt(np.bincount(self.labels, np.square(sizes[:, 0])))[:, None]
        return sizes if self._inverse_weights is None else sizes * self._inverse_weights

    def _across_outputs(self, rows: np.ndarray) -> np.ndarray:
        if self.joins_outputs and rows.shape[1] > 1:
            return np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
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
