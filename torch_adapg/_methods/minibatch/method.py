"""Steps on mini-batches. The paper's theorem does not cover them.

With u a running subgradient of g, h = ∇f + u, m Nesterov's average of ∇f, and D the root mean
square of h, entry by entry:

    z = x + τ·u − (lr·η / D)·(m + u),    x⁺ = prox_{τg}(z),    u⁺ = (z − x⁺) / τ,    τ = LAG·η / D

An entry at zero leaves it only when its gradient outweighs the penalty over about LAG steps, so
noise does not undo sparsity. η, the length of a step in one entry, comes from `step_length`.
"""

import math
import warnings
from dataclasses import dataclass, field
from typing import ClassVar

from ..._errors import AdaPGWarning, NonFiniteError
from ..._kernels.minibatch.operands import Sums
from ..._problem import Evaluation, Group, Problem, Report, Status, Variable, describe_fault
from ...prox._foreign import Zero
from ..protocol import Method
from .buffers import MiniBatchBuffers
from .measurement import Measured, measure_batch
from .step_length import StepLength
from .update import Scales, newest_weight, update

# D is at least this share of its tensor's typical h. Without that, an entry with next to no
# gradient takes full steps: a tiny penalty erases it, and a fitted model drifts for ever.
FLOOR = 1 / 30
SMALLEST_FLOOR = 1e-8  # This is relative to the largest gradient so far.
# Some layers get their gradient only once others have learnt, as attention's queries and keys do.
# So the weight of a penalty rises along a cubic for this many steps, or until `lr` has halved.
RAMP_STEPS = 200
ERASED_STEPS = 5  # A weight that stays zero for so many steps is not just passing through it.
BACK_OFFS = 10


@dataclass
class MiniBatch(Method):
    Buffers: ClassVar = MiniBatchBuffers
    stochastic: ClassVar = True

    iteration: int = 0
    length: StepLength = field(default_factory=StepLength)
    least_ramp: float = 0.0  # The decay of `lr` has brought the ramp of the penalty this far.
    peak_gradient: float = 0.0  # This is the largest root mean square of h.
    failures: int = 0  # It counts non-finite batches in a row.
    loss: float = math.nan
    subgradient_norm: float = math.inf  # This is ‖h‖.

    def step(self, problem: Problem) -> Report:
        """One evaluation; a second one only to recover from a non-finite first."""
        here = problem.evaluate()
        if not here.groups:
            return Report(here)
        if (measured := self._measure(problem, here)).is_finite:
            return self._advance(problem, here, measured)
        return self._recover(problem, here, measured)

    def _measure(self, problem: Problem, here: Evaluation) -> Measured:
        for group in here.groups:
            for v in group.variables:
                v.buffers.fit(v.tensor, has_prox=type(group.g) is not Zero)
        return measure_batch(problem, here)

    def _advance(self, problem: Problem, here: Evaluation, measured: Measured) -> Report:
        sums, total, entries, correlation, loss, _ = measured
        lr, gradient = max(group.lr for group in here.groups), math.sqrt(total.squares / entries)
        self.length.density = problem.density
        if not (self.peak_gradient and self.length.unit):
            self.length.measure_unit(total, entries)
        self.peak_gradient = self.peak_gradient or gradient
        self.length.note_lr(lr)
        length = self.length.at(self.iteration + 1)
        self.least_ramp = max(self.least_ramp, 2 - 2 * lr / self.length.peak_lr if lr else 0.0)
        update(here.groups, length, self._scales(problem, here, sums))

        erased = []
        for group in here.groups:
            for v in group.variables:
                _record(group, v, sums[v], has_gradient=bool(sums[v].magnitudes or not gradient))
                erased += [v.tensor] if v.buffers.steps_at_zero == ERASED_STEPS else []
        self.iteration, self.failures = self.iteration + 1, 0
        size = math.sqrt(total.point_squares / entries)
        self.length.adapt(self.iteration, correlation / (lr or 1), size, lr)
        self.length.current = here.groups[0].options.step_size or length
        self.peak_gradient = max(self.peak_gradient, gradient)
        self.loss, self.subgradient_norm = math.nan if loss is None else loss, total.squares**0.5
        return Report(here, erased=erased)

    def _scales(
        self, problem: Problem, here: Evaluation, sums: dict[Variable, Sums]
    ) -> dict[Variable, Scales]:
        peak, scales = max(self.peak_gradient, here.precision.tiny**0.5 / SMALLEST_FLOOR), {}
        for group in here.groups:
            for v in group.variables:
                own: MiniBatchBuffers = v.buffers
                batches, last = own.batches, sums[v].mean_squares
                # Until u has settled, an entry with no gradient must not get a long step either.
                at_first = peak * max((batches + 1) ** -3, SMALLEST_FLOOR)
                floor = max(FLOOR * math.sqrt(own.typical_square), at_first)
                weight = newest_weight(group.options.betas[1], batches)
                newest = sums[v].squares if math.isfinite(sums[v].squares) else last
                squares = (last + weight * (newest - last)) / (problem.ranks.entries(v.tensor) or 1)
                ramp = max((batches + 1) / RAMP_STEPS, self.least_ramp if batches else 0.0)
                scales[v] = Scales(floor, math.sqrt(squares) + at_first, min(ramp, 1.0) ** 3)
        return scales

    def _recover(self, problem: Problem, here: Evaluation, measured: Measured) -> Report:
        """Either this batch is bad, and is skipped, or the last step left the domain of f."""
        total = measured.total
        fault = describe_fault(total.point_squares**0.5, measured.loss, total.squares**0.5)
        if not (self.iteration and self.failures < BACK_OFFS and total.point_squares < math.inf):
            raise here.error or NonFiniteError(f"{fault}, and no shorter step can cure it")
        self.failures += 1
        scales = self._scales(problem, here, measured.sums)
        if is_lasting := self.failures > 1:
            update(here.groups, self.length.at(self.iteration), scales, back=True)
            self.length.halve()
        elif problem.repeatable and (report := self._retry_from_before(problem, here, scales)):
            return report
        more = ", and took a step back" if is_lasting else ""
        warnings.warn(f"{fault}: skipped this batch{more}", AdaPGWarning, stacklevel=2)
        return Report(here)

    def _retry_from_before(
        self, problem: Problem, here: Evaluation, scales: dict[Variable, Scales]
    ) -> Report | None:
        """If the batch is not finite one step back either, all stays as it was."""
        rows = ((v.x, v.buffers.subgradient, v.buffers.remainder) for v in here.variables)
        entry = [(each, each.clone()) for row in rows for each in row if each is not None]
        try:
            update(here.groups, self.length.at(self.iteration), scales, back=True)
            if (measured := self._measure(problem, before := problem.probe())).is_finite:
                self.length.halve()
                report, entry = self._advance(problem, before, measured), []
                return report
            return None
        finally:
            for tensor, value in entry:
                tensor.copy_(value)

    @property
    def status(self) -> Status:
        return Status(self.iteration, self.loss, self.subgradient_norm, self.length.current)


def _record(group: Group, v: Variable, sums: Sums, has_gradient: bool) -> None:
    own: MiniBatchBuffers = v.buffers
    # A jump into the feasible set is no travel, and gives no subgradient.
    if not own.batches:
        own.restart_from(v.tensor)
        if own.subgradient is not None:
            own.subgradient.zero_()
    if own.batches or has_gradient:
        newest = (sums.squares / sums.magnitudes) ** 2 if sums.magnitudes else 0.0
        own.batches += 1
        own.typical_square += (newest - own.typical_square) / own.batches
        is_held = not sums.point_squares and group.lr and type(group.g) is not Zero
        own.steps_at_zero = own.steps_at_zero + 1 if is_held else 0
    own.mark_stored()
