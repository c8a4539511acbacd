"""Yan's three-operator splitting PD3O, under Lu and Yang's restarted, reflected Halpern iteration.

One application of the splitting takes (u, y) to (u⁺, y⁺):

    x  = prox_{τg}(u − τAᵀy)
    u⁺ = x − τ∇f(x)
    y⁺ = prox_{σh*}(y + σA(x + u⁺ − u))

It needs τL < 2 and τσ‖A‖² ≤ 1, and evaluates f only in the domain of g. Step j after a restart
goes on past (u⁺, y⁺), and then back toward the point of the restart by the share 1/(j + 1),
unless f damps the steps enough.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from torch import Tensor

from ..._errors import NonFiniteError
from ..._kernels.proximal_gradient import plus, times
from ..._problem import (
    Buffer,
    Evaluation,
    LastEvaluation,
    Problem,
    Report,
    ScaledBuffers,
    Secant,
    Status,
    adjoint_sum,
    measure,
    scaled_norms,
)
from ..._rounding import CHAIN_ERROR, SUM_ERROR
from ..protocol import Method
from ..shared.back_off import BACK_OFFS
from .epoch import Epoch
from .scaling import Scaling
from .step_sizes import StepSizes

# Above this τL, a step goes too little past its end to circle. The pull back would halve its speed.
DAMPED = 0.5
LONGEST_UNANCHORED = 1.7  # Nearer to 2/L, the stiffest direction would flip with hardly any decay.


class PrimalBuffers(LastEvaluation, ScaledBuffers):
    forward_point = Buffer()  # u
    anchor = Buffer()  # u at the last restart


@dataclass
class HalpernSplitting(Method):
    Buffers: ClassVar = PrimalBuffers
    has_metric: ClassVar = True

    sizes: StepSizes = field(default_factory=StepSizes)
    epoch: Epoch = field(default_factory=Epoch)
    iteration: int = 0
    loss: float = math.nan
    point_norm: float = 0.0  # Measured at each restart.
    resting_steps: int = 0  # Steps in which neither x nor y has moved by more than rounding.

    @property
    def status(self) -> Status:
        sizes = self.sizes
        numbers = (self.iteration, self.loss, self.epoch.residual)
        status = Status(*numbers, sizes.primal, 0.0, sizes.lipschitz, self.point_norm, True)
        return status._replace(resting_steps=self.resting_steps)

    def in_metric(self, evaluation: Evaluation) -> Evaluation:
        for v in evaluation.variables:
            v.scale = v.buffers.scale
            evaluation.scaled |= isinstance(v.scale, Tensor) or v.scale != 1
        return evaluation

    def step(self, problem: Problem) -> Report:
        base = self.in_metric(problem.stored())
        # The user may have written to the variables since the last step.
        resumes = self.iteration and all(v.x.equal(v.buffers.last_point) for v in base.variables)
        start_points = (
            [v.buffers.last_point for v in base.variables] if resumes else base.copy_points()
        )
        try:
            here = self._iterate(problem, base) if resumes else self._start(problem, base)
        except BaseException:
            base.assign(start_points)
            raise
        self.iteration += 1
        return Report(here, here)

    def _start(self, problem: Problem, base: Evaluation) -> Evaluation:
        """Move to the domain of g, and on the first step find the metric."""
        base.assign(base.project([v.x for v in base.variables]))
        here = self.in_metric(problem.evaluate())
        secant = measure(problem, here, compare=False)
        if not secant.finite:
            raise here.error or NonFiniteError(f"{secant.describe_fault()}, at the starting point")
        if not self.iteration:
            scaling = Scaling(problem, here, secant.known_loss)
            terms = problem.composite_terms
            self.sizes.start([*map(scaling.norm, terms)], scaling.lipschitz)
            for scaled in (*here.variables, *terms):
                scaled.buffers.scale = scaled.scale
        self._store(here, secant.known_loss)
        self._restart(problem, here)
        return here

    def _iterate(self, problem: Problem, base: Evaluation) -> Evaluation:
        sizes = self.sizes
        epoch = self.epoch
        terms = problem.composite_terms
        here, loss, starts = self._move_primal(problem, base)
        variables = here.variables
        duals = [term.buffers.dual for term in terms]
        ends = self._forward_points(problem, here)
        moves = [end - start for end, start in zip(ends, starts)]
        extrapolated = [v.x + move for v, move in zip(variables, moves)]
        rows = zip(terms, sizes.duals)
        dual_ends = [t.ascend(t.map(extrapolated), t.steps(step)) for t, step in rows]
        dual_moves = [end - y for end, y in zip(dual_ends, duals)]
        lengths = scaled_norms(problem, variables, moves, dual_moves)
        residual = sizes.length(lengths)
        if not math.isfinite(residual):
            raise NonFiniteError(
                f"a step has length {residual}: a prox or an operator overflowed. "
                "Scale the data down, or use float64."
            )

        epoch.observe(residual)
        if epoch.has_ended(self.iteration):
            self._adapt(problem, here, ends, dual_ends, dual_moves)
            for y, end in zip(duals, dual_ends):
                y.copy_(end)
            self._restart(problem, here)
        else:
            if epoch.steps == 1:
                for v, start in zip(variables, starts):
                    v.buffers.anchor.copy_(start)
                    v.buffers.forward_point.copy_(start)
                for term, y in zip(terms, duals):
                    term.buffers.anchor.copy_(y)
            stiffness = sizes.primal * max(sizes.lipschitz, epoch.lipschitz)
            reflection = 2 - stiffness / 2
            pull = 1 / (epoch.steps + 1)
            if stiffness > DAMPED:
                reflection = min(reflection, LONGEST_UNANCHORED / stiffness)
                pull = 0.0
            points = [v.buffers.forward_point for v in variables] + duals
            anchors = [each.buffers.anchor for each in (*variables, *terms)]
            for point, move, anchor in zip(points, moves + dual_moves, anchors):
                point.add_(move, alpha=reflection).lerp_(anchor, pull)
        self._store(here, loss)
        return here

    def _move_primal(
        self, problem: Problem, base: Evaluation
    ) -> tuple[Evaluation, float, list[Tensor]]:
        """Find x, with τ cut until f allows it. Returns its evaluation, its loss and its u."""
        sizes = self.sizes
        terms = problem.composite_terms
        slopes = adjoint_sum(terms, [term.buffers.dual for term in terms])
        starts = [v.buffers.forward_point for v in base.variables]
        for attempt in range(1, BACK_OFFS + 1):
            rows = zip(starts, slopes)
            for group in base.groups:
                steps = group.steps(sizes.primal)
                inputs = [plus(*next(rows), -step) for step in steps]
                Evaluation(None, [group]).assign(group.prox(inputs, steps))
            if not problem.repeatable:
                return base, 0.0, starts
            here = self.in_metric(problem.evaluate())
            secant = measure(problem, here)
            lipschitz = self._lipschitz(secant) if secant.finite else math.inf
            if sizes.allows(lipschitz):
                self.epoch.lipschitz = max(self.epoch.lipschitz, lipschitz)
                return here, secant.known_loss, starts
            sizes.cut(lipschitz, attempt)
            self.epoch.begin()
            steps = [step for group in base.groups for step in group.steps(sizes.primal)]
            starts = [plus(v.buffers.last_point, v.grad, -t) for v, t in zip(base.variables, steps)]
        fault = "the gradient of f jumps" if secant.finite else secant.describe_fault()
        raise here.error or NonFiniteError(f"{fault}, and a shorter step does not cure it")

    def _lipschitz(self, secant: Secant) -> float:
        terms = secant.gradient_norm + secant.point_norm / self.sizes.primal
        change = secant.d_norm - SUM_ERROR * secant.eps * terms
        return change / secant.s_norm if change > 0 and secant.s_norm else 0.0

    def _forward_points(self, problem: Problem, here: Evaluation) -> list[Tensor]:
        if not problem.repeatable:
            return [v.x for v in here.variables]
        steps = [step for group in here.groups for step in group.steps(self.sizes.primal)]
        return [plus(v.x, v.grad, -step) for v, step in zip(here.variables, steps)]

    def _adapt(
        self,
        problem: Problem,
        here: Evaluation,
        ends: Sequence[Tensor],
        dual_ends: Sequence[Tensor],
        dual_moves: Sequence[Tensor],
    ) -> None:
        """New step sizes, from what the epoch has shown."""
        variables = here.variables
        terms = problem.composite_terms
        # If ‖A‖ was estimated too low, the last move is made of the direction that shows it.
        norms: list[float] = []
        for term, move in zip(terms, dual_moves):
            back = [times(p, v.scale * v.scale) for v, p in zip(variables, term.map.adjoint(move))]
            stretched, *lengths = scaled_norms(problem, variables, back, dual_moves)
            norms.append(stretched / (lengths[len(norms)] or math.inf))
        travelled = [end - v.buffers.anchor for v, end in zip(variables, ends)]
        dual_travelled = [end - term.buffers.anchor for term, end in zip(terms, dual_ends)]
        distances = scaled_norms(problem, variables, travelled, dual_travelled)
        rounding = CHAIN_ERROR * here.precision.eps  # A shorter move may be rounding alone.
        sizes = scaled_norms(problem, variables, ends, dual_ends)
        self.point_norm = sizes[0]
        floors = [rounding * size for size in sizes]
        rests = all(distance <= floor for distance, floor in zip(distances, floors))
        self.resting_steps = self.resting_steps + self.epoch.steps if rests else 0
        distances = [*map(max, distances, floors)]
        self.sizes.adapt(distances, sizes, norms, self.epoch.lipschitz, here.precision.max)

    def _restart(self, problem: Problem, here: Evaluation) -> None:
        self.epoch.begin()
        for v, point in zip(here.variables, self._forward_points(problem, here)):
            v.buffers.forward_point.copy_(point)

    def _store(self, here: Evaluation, loss: float) -> None:
        self.loss = loss
        for v in here.variables:
            v.buffers.store(v.x, v.grad)
