"""The paper's iteration, AdaPG^{q,r}."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import ClassVar

from ..._errors import NonFiniteError
from ..problem.buffers import LastEvaluation
from ..problem.measure import Secant, measure
from ..problem.report import Readings, Report
from ..problem.variables import Evaluation, Problem
from .shared.back_off import BACK_OFFS, back_off
from .shared.first_step import FirstStepSearch, first_step
from .shared.moves import advance, retake
from .shared.step_sizes import Settings, StepSizes, step_ceiling


@dataclass
class Plain:
    Buffers: ClassVar = LastEvaluation  # x^{k−1} and ∇f(x^{k−1})

    sizes: StepSizes = field(default_factory=StepSizes)
    search: FirstStepSearch = field(default_factory=FirstStepSearch)
    failures: int = 0  # non-finite gradients in a row, in a run with no closure
    loss: float = math.nan
    residual: float = math.inf
    point_norm: float = 0.0

    def step(self, problem: Problem, settings: Settings) -> Report:
        here = problem.evaluate()  # ∇f(x^k)
        if here.groups and self.sizes.iteration:
            secant = measure(problem, here)  # ℓ_k and L_k
            if secant.finite and not self.search.probes_left:
                return self._iterate(settings, here, secant)
            return self._recover(problem, settings, here, secant)
        return self._start(problem, settings, here)

    def _iterate(self, settings: Settings, here: Evaluation, secant: Secant) -> Report:
        sizes, step_size = self.sizes, self.sizes.current
        self.loss, self.residual = secant.known_loss, sizes.residual(secant)
        self.point_norm = secant.point_norm
        moved = self.residual < math.inf  # with every lr at 0 there is nothing to learn from
        if moved:
            convex = all(group.g.convex for group in here.groups)
            sizes.adapt(secant, settings, step_ceiling(secant, step_size, convex=convex))  # γ_{k+1}
        advance(here, sizes.current)  # x^{k+1} = prox_{γ_{k+1} g}(x^k − γ_{k+1} ∇f(x^k))
        sizes.count_step(here)
        self.failures = 0
        return Report(here, secant=secant if moved else None, secant_step_size=step_size)

    # What follows is not in the paper.

    def _start(self, problem: Problem, settings: Settings, here: Evaluation) -> Report:
        if not here.groups:
            return Report(here)
        start, probed = first_step(problem, settings, here, self.sizes, self.search)
        self.loss, self.residual = start.known_loss, start.gradient_norm
        self.point_norm = start.point_norm
        return Report(here, probed_lipschitz=probed)

    def _recover(
        self, problem: Problem, settings: Settings, here: Evaluation, secant: Secant
    ) -> Report:
        """The last move left the domain, or was a probe for γ_0."""
        if problem.repeatable:
            self.search.probes_left = 0
            if not secant.finite:
                here, secant = back_off(problem, self.sizes, here, secant)
            return self._iterate(settings, here, secant)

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
