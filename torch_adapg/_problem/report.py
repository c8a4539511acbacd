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
    loss: float = math.nan  # Over all ranks, at the stored point.
    residual: float = math.inf
    step_size: float = 0.0
    curvature: float = 0.0
    lipschitz: float = 0.0
    point_norm: float = 0.0
    at_stored_point: bool = False  # Whether the variables hold the point described here.
    skipped: int = 0  # Non-finite batches in a row.
    # A method that does not descend says for how many steps it has been still, within rounding.
    resting_steps: int | None = None


@dataclass(slots=True)
class Report:
    """What one step did."""

    start: Evaluation
    end: Evaluation | None = None  # `None` if the step did not evaluate where it ended.
    # Over the latest move, if there is something to learn from it.
    secant: Secant | None = None
    secant_step_size: float = 0.0  # The step size that made that move.
    probed_lipschitz: float | None = None  # The search for γ_0 found this L over a short move.
    # The residual at the end, in the metric of the secant.
    scaled_residual: float = math.inf
    # Whether the metric changed, so that earlier lengths no longer compare.
    rescaled: bool = False
    erased: Sequence[Tensor] = ()  # Tensors that a prox has begun to hold wholly at zero.
