"""What the methods with the paper's step sizes share: their numbers and their first step."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ..._problem.buffers import LastEvaluation, LastPoint
from ..._problem.report import Report, Status
from ..._problem.variables import Evaluation, Problem
from ..protocol import Method, Settings
from .first_step import FirstStepSearch, first_step
from .step_sizes import StepSizes


@dataclass
class AdaptiveMethod(Method):
    Buffers: ClassVar[type[LastPoint]] = LastEvaluation

    sizes: StepSizes = field(default_factory=StepSizes)
    loss: float = math.nan
    residual: float = math.inf
    point_norm: float = 0.0

    @property
    def status(self) -> Status:
        sizes = self.sizes
        estimates = sizes.current, sizes.curvature, sizes.lipschitz
        where = self.point_norm, self._is_at_stored_point()
        return Status(sizes.iteration, self.loss, self.residual, *estimates, *where)

    def continue_from(self, previous: Any) -> None:
        self.sizes = previous.sizes

    def _is_at_stored_point(self) -> bool:
        return False

    def _start(
        self, problem: Problem, settings: Settings, here: Evaluation, search: FirstStepSearch
    ) -> Report:
        if not here.groups:
            return Report(here)
        start, probed = first_step(problem, settings, here, self.sizes, search)
        self.loss, self.residual = start.known_loss, start.gradient_norm
        self.point_norm = start.point_norm
        return Report(here, probed_lipschitz=probed)
