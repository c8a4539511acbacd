"""The recovery of a method that evaluates f once a step. It is not in the paper."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, field

from ..._errors import NonFiniteError
from ..._problem.report import Report
from ..._problem.secant import Secant
from ..._problem.variables import Evaluation, Problem
from ..protocol import Settings
from .adaptive_method import AdaptiveMethod
from .back_off import BACK_OFFS, back_off
from .first_step import FirstStepSearch
from .moves import is_at_last_move, retake


@dataclass
class SecantMethod(AdaptiveMethod):
    search: FirstStepSearch = field(default_factory=FirstStepSearch)
    failures: int = 0  # It counts non-finite gradients in a row, in a run with no closure.

    def made_last_move(self, problem: Problem, stored: Evaluation) -> bool:
        return is_at_last_move(problem, stored, self.sizes)

    @abstractmethod
    def _iterate(
        self, problem: Problem, settings: Settings, here: Evaluation, secant: Secant
    ) -> Report: ...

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
