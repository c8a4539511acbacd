"""What a method tells the rest of the package. Nothing else of it is to be read."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from .secant import Secant
from .variables import Evaluation


class Status(NamedTuple):
    """Where a run stands."""

    iteration: int = 0
    loss: float = math.nan  # over all ranks, at the stored point
    residual: float = math.inf
    step_size: float = 0.0
    curvature: float = 0.0
    lipschitz: float = 0.0
    point_norm: float = 0.0
    at_stored_point: bool = False  # whether the variables hold the point that these describe


@dataclass(slots=True)
class Report:
    """What one step did."""

    start: Evaluation  # at the point where it began
    end: Evaluation | None = None  # at the point where it ended, if that was evaluated
    secant: Secant | None = None  # over the latest move, if there is something to learn from it
    secant_step_size: float = 0.0  # the step size that made that move
    probed_lipschitz: float | None = None  # L over a short move, from the search for γ_0
    scaled_residual: float = math.inf  # at the end, in the metric of the secant
    rescaled: bool = False  # whether the metric changed, so that earlier lengths no longer compare
