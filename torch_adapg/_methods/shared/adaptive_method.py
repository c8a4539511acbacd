"""The base classes of the methods that use the paper's step sizes."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ..._errors import NonFiniteError
from ..._problem import Evaluation, LastEvaluation, Problem, Report, Secant, Status, StepBuffers
from ..protocol import Method
from .back_off import BACK_OFFS, back_off
from .first_step import FirstStepSearch, first_step
from .moves import retake
from .step_sizes import StepSizes


@dataclass
class AdaptiveMethod(Method):
    Buffers: ClassVar[type[StepBuffers]] = LastEvaluation
    at_last_point = False  # A method whose steps end with an evaluation makes this a field.

    sizes: StepSizes = field(default_factory=StepSizes)
    loss: float = math.nan
    residual: float = math.inf
    point_norm: float = 0.0

    @property
    def status(self) -> Status:
        sizes = self.sizes
        estimates = sizes.current, sizes.curvature, sizes.lipschitz
        where = self.point_norm, self.at_last_point
        return Status(sizes.iteration, self.loss, self.residual, *estimates, *where)

    def continue_from(self, previous: Any) -> None:
        self.sizes = previous.sizes

    def _start(self, problem: Problem, here: Evaluation, search: FirstStepSearch) -> Report:
        if not here.groups:
            return Report(here)
        start, probed = first_step(problem, here, self.sizes, search)
        self.loss = start.known_loss
        self.residual = start.gradient_norm
        self.point_norm = start.point_norm
        return Report(here, probed_lipschitz=probed)


@dataclass
class SecantMethod(AdaptiveMethod):
    """A method that evaluates f once a step. Its recovery from a bad step is not in the paper."""

    search: FirstStepSearch = field(default_factory=FirstStepSearch)
    failures: int = 0  # Non-finite gradients in a row, in a run with no closure.

    @abstractmethod
    def _iterate(self, problem: Problem, here: Evaluation, secant: Secant) -> Report: ...

    def _recover(
        self, problem: Problem, here: Evaluation, secant: Secant, *, known_move: bool = False
    ) -> Report:
        """The last move left the domain, or was a probe for γ_0."""
        if problem.repeatable:
            self.search.probes_left = 0
            if not secant.finite:
                here, secant = back_off(problem, self.sizes, here, secant, known_move=known_move)
            return self._iterate(problem, here, secant)

        # With no closure, each probe and each back-off takes a call of `step` to itself.
        if not secant.finite and self.failures >= BACK_OFFS:
            fault = secant.describe_fault()
            raise NonFiniteError(
                f"{fault}, even after {BACK_OFFS} ever shorter steps. "
                "Check the closure and its data."
            )
        self.failures += not secant.finite
        probed = None
        if self.search.probes_left:
            probed = self.search.refine(self.sizes, secant)
        else:
            self.sizes.restart_at(self.sizes.current / 2**self.failures)
        retake(here, self.sizes)
        return Report(here, probed_lipschitz=probed)
