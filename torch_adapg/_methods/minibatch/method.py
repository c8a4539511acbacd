"""Steps on mini-batches. The paper's theorem does not cover them.

With u a running subgradient of g, h = ∇f + u, m Nesterov's average of ∇f, and D the root mean
square of h, entry by entry:

    z = x + τ·u − (lr·η / D)·(m + u),    x⁺ = prox_{τg}(z),    u⁺ = (z − x⁺) / τ,    τ = LAG·η / D

An entry at zero leaves it only when its gradient outweighs the penalty over about LAG steps, so
noise does not undo sparsity. η, the length of a step in one entry, comes from `step_length`.
"""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._compat import foreach
from ..._errors import NonFiniteError, is_failed_factorization, warn
from ..._kernels.minibatch.operands import Number
from ..._problem import Evaluation, Problem, Report, Status, describe_fault
from ..protocol import Method
from .arithmetic import either, larger, largest, ratio, where
from .batch import Batch
from .buffers import MiniBatchBuffers
from .coefficients import SMALLEST_FLOOR, Step
from .placement import OnDevice, OnHost
from .step_length import StepLength

ERASED_STEPS = 5  # A weight that stays zero for so many steps is not just passing through it.
BACK_OFFS = 10


@dataclass
class MiniBatch(Method):
    """If its numbers are tensors, a step keeps them on their device, and reads nothing."""

    Buffers: ClassVar = MiniBatchBuffers
    stochastic: ClassVar = True

    iteration: Number = 0
    length: StepLength = field(default_factory=StepLength)
    least_ramp: Number = 0.0  # The decay of `lr` has brought the ramp of the penalty this far.
    peak_gradient: Number = 0.0  # This is the largest root mean square of h.
    failures: Number = 0  # It counts non-finite batches in a row.
    loss: Number = math.nan
    subgradient_norm: Number = math.inf  # This is ‖h‖, or NaN once x is not finite.

    def step(self, problem: Problem) -> Report:
        """One evaluation; a second one only to recover from a non-finite first."""
        return self.step_from(problem, problem.evaluate())

    def step_from(self, problem: Problem, here: Evaluation) -> Report:
        if not here.groups:
            return Report(here)
        if isinstance(self.iteration, Tensor):
            return self._step_on_device(problem, here)
        if (batch := self._check(problem, here)).is_finite:
            return self._step_on_host(batch)
        return self._recover(problem, here)

    def _check(self, problem: Problem, here: Evaluation) -> Batch:
        measures = self._needs_a_unit() or math.isnan(self.subgradient_norm)
        return Batch(problem, here, OnHost(problem.ranks), measures)

    def _needs_a_unit(self) -> Number:
        return (self.peak_gradient == 0) | (self.length.unit == 0)

    def _step_on_host(self, batch: Batch) -> Report:
        before, erased = replace(self, length=replace(self.length)), []
        if not self._advance(batch, 1.0):  # The next check finds the fault, and changes nothing.
            vars(self).update(vars(before), subgradient_norm=math.nan)
        self.failures = 0
        for v in batch.here.variables:
            v.buffers.mark_stored()
            erased += [v.tensor] if v.buffers.steps_at_zero == ERASED_STEPS else []
        return Report(batch.here, erased=erased)

    def _step_on_device(self, problem: Problem, here: Evaluation) -> Report:
        """The numbers change in place, so that a graph of this step can be replayed."""
        place = OnDevice(problem.ranks, self.iteration)
        for group in here.groups:
            group.lr = place.tensor(group.lr).reshape(())
        if isinstance(problem.gradient_scale, Tensor):
            problem.gradient_scale = place.tensor(problem.gradient_scale)
        batch = Batch(problem, here, place, self._needs_a_unit())
        twin = replace(self, length=replace(self.length))
        scale = torch.where(batch.is_finite, place.tensor(problem.gradient_scale), 0)
        is_finite = twin._advance(batch, scale) & batch.is_finite  # noqa: SLF001
        numbers = self._numbers()
        pairs = zip(twin._numbers(), numbers)  # noqa: SLF001
        foreach.copy_(numbers, [torch.where(is_finite, new, old) for new, old in pairs])
        self.failures.add_(1).mul_(~is_finite)
        for v in () if torch.compiler.is_compiling() else here.variables:
            v.buffers.mark_stored()
        return Report(here)

    def _numbers(self) -> list[Any]:
        own = self.iteration, self.least_ramp, self.peak_gradient, self.loss, self.subgradient_norm
        return [*own, *[getattr(self.length, each.name) for each in fields(self.length)]]

    def _advance(self, batch: Batch, gradient_scale: Number) -> Number:
        """Returns whether the sums of the update are finite."""
        groups, length = batch.here.groups, self.length
        lr = largest([group.lr for group in groups])
        if (is_first := self._needs_a_unit()) is not False:
            length.measure_unit(is_first, batch.total, batch.entries, batch.density)
            gradient = (batch.total.squares / batch.entries) ** 0.5
            self.peak_gradient = either(self.peak_gradient, gradient)
        length.note_lr(lr)
        self.least_ramp = larger(self.least_ramp, (2 - 2 * ratio(lr, length.peak_lr)) * (lr > 0))
        self.iteration = self.iteration + 1
        step = self._step(batch, gradient_scale)

        sums = batch.update(step)
        size = (sums.point_squares / batch.entries) ** 0.5
        length.adapt(self.iteration, ratio(sums.correlation, lr), size, lr)
        length.current = groups[0].options.step_size or step.length
        self.peak_gradient = larger(self.peak_gradient, (sums.squares / batch.entries) ** 0.5)
        self.loss = math.nan if batch.loss is None else batch.loss
        self.subgradient_norm = sums.squares**0.5
        return sums.squares + sums.point_squares + abs(sums.correlation) < math.inf

    def _step(self, batch: Batch, gradient_scale: Number) -> Step:
        """A batch that is skipped may have given NaN, which must not reach the kernels."""
        length, counts = self.length.at(self.iteration, batch.density), gradient_scale > 0
        peak = larger(self.peak_gradient, batch.here.precision.tiny**0.5 / SMALLEST_FLOOR)
        length = where(counts, length, 1.0)
        peak = where(counts, peak, 1.0)
        return Step(length, peak, self.least_ramp, batch.clip_factor, gradient_scale)

    def _recover(self, problem: Problem, here: Evaluation) -> Report:
        """Either this batch is bad, and is skipped, or the last step left the domain of f."""
        if here.error and not is_failed_factorization(here.error):
            # The error may be about the data, and a skip would hide it.
            raise here.error
        batch = Batch(problem, here, OnHost(problem.ranks), measures=True)
        total = batch.total
        fault = describe_fault(total.point_squares**0.5, batch.loss, total.squares**0.5)
        if not (self.iteration and self.failures < BACK_OFFS and total.point_squares < math.inf):
            raise here.error or NonFiniteError(f"{fault}, and no shorter step can cure it")
        self.failures += 1
        if is_lasting := self.failures > 1:
            batch.step_back(self._step(batch, 1.0))
            self.length.halve()
        elif problem.repeatable and (report := self._retry_from_before(problem, batch)):
            return report
        more = ", and took a step back" if is_lasting else ""
        warn(
            f"{fault}: skipped this batch{more}. If that is not rare, check the data and the loss.",
            stacklevel=2,
        )
        return Report(here)

    def _retry_from_before(self, problem: Problem, batch: Batch) -> Report | None:
        """If the batch is not finite one step back either, all stays as it was."""
        variables = batch.here.variables
        rows = ((v.x, v.buffers.negative_subgradient, v.buffers.remainder) for v in variables)
        entry = [(each, each.clone()) for row in rows for each in row if each is not None]
        try:
            batch.step_back(self._step(batch, 1.0))
            if (before := self._check(problem, problem.probe())).is_finite:
                self.length.halve()
                report, entry = self._step_on_host(before), []
                return report
            return None
        finally:
            for tensor, value in entry:
                tensor.copy_(value)

    @property
    def status(self) -> Status:
        numbers = self.loss, self.subgradient_norm, self.length.current
        loss, residual, step_size = map(float, numbers)
        return Status(int(self.iteration), loss, residual, step_size, skipped=int(self.failures))
