"""The start and the recovery of a method that evaluates f once a step. Neither is in the paper."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

from ..._errors import NonFiniteError
from ..._problem.buffers import LastEvaluation
from ..._problem.report import Readings, Report
from ..._problem.secant import Secant
from ..._problem.variables import Evaluation, Problem
from .back_off import BACK_OFFS, back_off
from .first_step import FirstStepSearch, first_step
from .moves import retake
from .step_sizes import Settings, StepSizes


@dataclass
class SecantMethod(ABC):
    Buffers: ClassVar = LastEvaluation  # x^{k−1} and ∇f(x^{k−1})

    sizes: StepSizes = field(default_factory=StepSizes)
    search: FirstStepSearch = field(default_factory=FirstStepSearch)
    failures: int = 0  # non-finite gradients in a row, in a run with no closure
    loss: float = math.nan
    residual: float = math.inf
    point_norm: float = 0.0

    @abstractmethod
    def _iterate(
        self, problem: Problem, settings: Settings, here: Evaluation, secant: Secant
    ) -> Report: ...

    def _start(self, problem: Problem, settings: Settings, here: Evaluation) -> Report:
        if not here.groups:
            return Report(here)
        start, probed = first_step(problem, settings, here, self.sizes, self.search)
        self.loss, self.residual = start.known_loss, start.gradient_norm
        self.point_norm = start.point_norm
        return Report(here, probed_lipschitz=probed)

    def _recover(
        self,
        problem: Problem,
        settings: Settings,
        here: Evaluation,
        secant: Secant,
        *,
        known_move: bool = False,
    ) -> Report:
        """The last move left the domain, or was a probe for γ_0."""
        if problem.repeatable:
            self.search.probes_left = 0
            if not secant.finite:
                here, secant = back_off(problem, self.sizes, here, secant, known_move=known_move)
            return self._iterate(problem, settings, here, secant)

        # With no closure, each probe and each back-off takes a call of `step` to itself.
        if not secant.finite and self.failures >= BACK_OFFS:
            fault = secant.describe_fault()
            raise NonFiniteError(f"{fault}, even after {BACK_OFFS} ever shorter steps")
        self.failures += not secant.finite
        probed = None
        if self.search.probes_left:
            probed = self.search.refine(self.sizes, secant)
        else:
            self.sizes.restart_at(self.sizes.current / 2**self.failures)
        retake(here, self.sizes)
        return Report(here, probed_lipschitz=probed)

    @property
    def readings(self) -> Readings:
        sizes = self.sizes
        estimates = sizes.current, sizes.curvature, sizes.lipschitz
        return Readings(sizes.iteration, self.loss, self.residual, *estimates, self.point_norm)
