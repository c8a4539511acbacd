"""MCP and SCAD: the elastic net, with an L1 term that levels off."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .elastic_net import GroupElasticNet
from .separable import GroupSubset, SeparablePenalty


@dataclass(frozen=True, eq=False)
class FoldedConcave(GroupElasticNet):
    """With λ = alpha·l1_ratio, that term's slope is λ up to bend·λ, and falls to 0 at gamma·λ.

    MCP has a bend of 0, and SCAD of 1. Its `operator` is the elastic net's, which bounds it.
    """

    convex = False
    bend: float = 0.0
    gamma: float = 3.0

    def strengths(self, alpha: float) -> tuple[float, float, float, float]:
        l1, l2, *_ = super().strengths(alpha)
        return l1, l2, self.bend * l1, self.gamma * l1

    def shares(self, norms: np.ndarray, alpha: float) -> np.ndarray:
        _, _, start, end = self.strengths(alpha)
        return ((end - norms) / (end - start)).clip(0, 1)

    def below_tangent(self, norms: np.ndarray, new_norms: np.ndarray, alpha: float) -> np.ndarray:
        _, _, start, end = self.strengths(alpha)
        old = norms.clip(start, end)
        new = new_norms.clip(start, end)
        return (new - old) * ((new - old) / 2 + (new_norms - new)) / (end - start)

    def value(self, subset: GroupSubset, norms: np.ndarray, alpha: float) -> float:
        l1, l2, start, end = self.strengths(alpha)
        capped = norms.clip(max=end)
        concave = capped - (capped - start).clip(min=0) ** 2 / (2 * (end - start))
        return float((subset.weights @ (l1 * concave + l2 / 2 * norms**2)).sum())

    def violation(
        self, subset: GroupSubset, rows: np.ndarray, gradient: np.ndarray, alpha: float
    ) -> float:
        """The largest distance of a group's gradient from a stationary one, over its λ·weight."""
        l1, l2, _, _ = self.strengths(alpha)
        norms = self.norms(subset, rows)
        pulls = l1 * self.shares(norms, alpha) / np.where(norms > 0, norms, np.inf) + l2
        pulls = (pulls * subset.weights[:, None]).repeat(subset.counts, 0)
        residuals = gradient.copy()
        residuals[subset.features] += pulls * rows
        if self.positive:  # Off its bound, an entry must not want to fall either.
            own = residuals[subset.features]
            residuals[subset.features] = np.where(rows > 0, -np.abs(own), own)
        distances = self.dual_norms(residuals)
        distances[subset.groups] += l1 * (norms > 0)
        return max(float(distances.max()) / l1 - 1, 0.0)

    def at_alpha_zero(self) -> SeparablePenalty:
        convex = GroupElasticNet(self.weights, self.labels, self.positive, self.joins_outputs)
        return convex.at_alpha_zero()
