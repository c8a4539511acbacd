"""What solvers share: the problem, the point, and the protocols that they follow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from ..._progress import Progress
from .._data import Design, upload
from .._penalties import GroupSubset


@dataclass(eq=False)
class Point:
    """Coefficients on the host, with their scores on the device. Both change in place.

    The scores of one output lie together, which suits the loops and the softmax.
    """

    coefficients: np.ndarray
    intercept: np.ndarray
    scores: Tensor
    sizes: np.ndarray  # Of the columns in use. They set the gradient's rounding.


class Problem(NamedTuple):
    design: Design
    loss: Any  # The table of solvers says which kind of `Loss` each needs.
    fit_intercept: bool

    def null_point(self) -> Point:
        outputs = self.loss.outputs
        samples, features = self.design.shape
        zeros = self.loss.weights.new_zeros
        intercept = self.loss.null_intercept() if self.fit_intercept else zeros(outputs)
        scores = self.loss.weights.new_empty(outputs, samples).T.copy_(intercept)
        if self.loss.offsets is not None:
            scores += self.loss.offsets
        coefficients = np.zeros((features, outputs))
        return Point(coefficients, intercept.cpu().numpy(), scores, np.zeros(features))

    def null_loss(self) -> float:
        return self.loss.value(self.null_point().scores).item()

    def point(self, coefficients: np.ndarray, intercept: np.ndarray) -> Point:
        intercept = intercept * self.fit_intercept
        scores = self.design.times(coefficients) + upload(intercept, self.design.device)
        if self.loss.offsets is not None:
            scores += self.loss.offsets
        scores = scores.T.contiguous().T
        return Point(coefficients.copy(), intercept, scores, np.zeros(len(coefficients)))


class Fit(NamedTuple):
    features: np.ndarray  # All others have no coefficient.
    rows: np.ndarray
    intercept: np.ndarray
    certificate: float
    rounds: int
    is_separable: bool = False  # Unpenalized features separate the classes: there is no minimum.

    def coefficients(self, width: int) -> np.ndarray:
        dense = np.zeros((width, self.rows.shape[1]))
        dense[self.features] = self.rows
        return dense


class DualPoint(NamedTuple):
    """A dual point θ near the loss's derivative, orthogonal to all that is unpenalized."""

    loss: float
    gradient: np.ndarray  # Xᵀθ, over all features.
    fenchel_young_gap: Callable[[float], float]  # The loss's share at a multiple of θ.


# How a round ended. "paused": its share of the work ran out. "gave up": the solver does not suit.
Outcome = Literal["finished", "paused", "gave up"]


class InnerTolerance(NamedTuple):
    """How far one round should go."""

    gap: float
    # Whether the working set is likely to change again, which would waste precision.
    rough: bool
    thorough: bool  # Whether a round has fallen short on this working set before.


class Solver(Protocol):
    """Minimizes loss + alpha·penalty. Each call of `solve` starts from the last solution."""

    def solve(self, alpha: float, tol: float, max_rounds: int, bar: Progress) -> Fit: ...

    def largest_dual_norm(self, bar: Progress) -> float:
        """The largest dual norm of any group, once the unpenalized features are fitted."""


class InnerSolver(Protocol):
    """Improves the point in place, on a working set."""

    takes_all_features: bool  # If so, that set is all the features that the penalty allows.

    def __init__(self, problem: Problem, penalty: Any, point: Point) -> None: ...

    def select(self, subset: GroupSubset) -> None: ...

    def improve(self, alpha: float, dual: DualPoint, tolerance: InnerTolerance) -> Outcome: ...

    def dual_point(self) -> DualPoint | None:
        """One that it has at hand, for when nothing is unpenalized but the intercept."""
