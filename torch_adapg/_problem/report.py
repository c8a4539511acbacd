"""What a method tells the rest of the package. Nothing else of it is to be read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .secant import Secant
from .variables import Evaluation


class Status(NamedTuple):
    """Where a run stands."""

    iteration: int = 0
    loss: float = math.nan  # It is taken over all ranks, at the stored point.
    residual: float = math.inf
    step_size: float = 0.0
    curvature: float = 0.0
    lipschitz: float = 0.0
    point_norm: float = 0.0
    at_stored_point: bool = False  # It says that the variables hold the point that these describe.
    skipped: int = 0  # So many batches in a row were not finite.
    # A method that does not descend says for how many steps it has been still, within rounding.
    resting_steps: int | None = None


@dataclass(slots=True)
class Report:
    """What one step did."""

    start: Evaluation
    end: Evaluation | None = None  # It is `None` if the step did not evaluate where it ended.
    # It spans the latest move, if there is something to learn from it.
    secant: Secant | None = None
    secant_step_size: float = 0.0  # This step size made that move.
    probed_lipschitz: float | None = None  # The search for γ_0 found this L over a short move.
    # This is the residual at the end, in the metric of the secant.
    scaled_residual: float = math.inf
    # It says that the metric changed, so that earlier lengths no longer compare.
    rescaled: bool = False
    erased: Sequence[Tensor] = ()  # A prox has begun to hold all of each of these at zero.
