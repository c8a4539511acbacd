"""What the parts of a fit share: the problem, the point, and what they tell each other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from .._data.design import Design, upload
from .._losses.base import Loss
from .._penalties.norms import GroupElasticNet, GroupSubset


@dataclass(eq=False)
class Point:
    """Its scores, on the device, follow its coefficients, on the host. Both change in place."""

    coefficients: np.ndarray
    intercept: np.ndarray
    scores: Tensor
    sizes: np.ndarray  # of the columns that have been worked on, which set the gradient's rounding


class Problem(NamedTuple):
    design: Design
    loss: Loss
    fit_intercept: bool

    def null_point(self) -> Point:
        outputs, (samples, features) = self.loss.targets.shape[1], self.design.shape
        intercept = (
            self.loss.null_intercept()
            if self.fit_intercept
            else self.loss.weights.new_zeros(outputs)
        )
        scores = intercept.repeat(samples, 1)
        if self.loss.offsets is not None:
            scores += self.loss.offsets
        return Point(
            np.zeros((features, outputs)), intercept.cpu().numpy(), scores, np.zeros(features)
        )

    def null_loss(self) -> float:
        return self.loss.value(self.null_point().scores).item()

    def point(self, coefficients: np.ndarray, intercept: np.ndarray) -> Point:
        intercept = intercept * self.fit_intercept
        scores = self.design.times(coefficients) + upload(intercept, self.design.device)
        if self.loss.offsets is not None:
            scores += self.loss.offsets
        return Point(coefficients.copy(), intercept, scores, np.zeros(len(coefficients)))


class Fit(NamedTuple):
    features: np.ndarray  # all others have no coefficient
    rows: np.ndarray
    intercept: np.ndarray
    certificate: float
    rounds: int

    def coefficients(self, width: int) -> np.ndarray:
        dense = np.zeros((width, self.rows.shape[1]))
        dense[self.features] = self.rows
        return dense


class DualPoint(NamedTuple):
    """Of a dual point θ near the loss's derivative, orthogonal to all that is unpenalized."""

    loss: float
    gradient: np.ndarray  # Xᵀθ, over all features
    fenchel_young_gap: Callable[
        [float], float
    ]  # the loss's share of the duality gap, at a multiple of θ


class InnerTolerance(NamedTuple):
    """How far one round should go."""

    gap: float
    rough: bool  # whether the working set is likely to change again, which would waste precision
    thorough: bool  # whether a round has fallen short on this working set before


class InnerSolver(Protocol):
    """Improves the point on a working set."""

    def select(self, penalty: GroupElasticNet, subset: GroupSubset) -> None: ...

    def improve(self, alpha: float, check: DualPoint, tolerance: InnerTolerance) -> None: ...
