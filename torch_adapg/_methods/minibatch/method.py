"""Runs the mini-batch rule on the host or the device, and recovers from non-finite batches."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from ..._compat import foreach
from ..._errors import NonFiniteError, is_failed_factorization, warn
from ..._kernels.minibatch.operands import Number
from ..._problem import Evaluation, Problem, Report, Status, describe_fault
from ..protocol import Method
from .arithmetic import read
from .batch import Batch, Update
from .buffers import MiniBatchBuffers
from .placement import Columns, OnDevice, OnHost
from .rule import Rule, Step

ERASED_STEPS = 5  # A weight that stays zero for so many steps is not just passing through it.
MAX_FAILED_BATCHES = 10  # In a row. A `GradScaler` may skip about so many to find its scale.


@dataclass
class MiniBatch(Rule, Method):
    """If its numbers are tensors, a step keeps them on their device, and reads nothing."""

    Buffers: ClassVar = MiniBatchBuffers
    stochastic: ClassVar = True

    failures: Number = 0  # Non-finite batches in a row.
    loss: Number = math.nan
    # The sums of the last update are read with the next check, so a step waits for a GPU only once.
    _unread: Update | None = None

    def step(self, problem: Problem) -> Report:
        """One evaluation; a second one only to recover from a non-finite first."""
        return self.step_from(problem, problem.evaluate())

    def step_from(self, problem: Problem, here: Evaluation) -> Report:
        if not here.groups:
            return Report(here)
        if isinstance(self.iteration, Tensor):
            return self._step_on_device(problem, here)
        batch = self._check(problem, here)
        if batch.is_finite:
            return self._step_on_host(batch)
        return self._recover(problem, here)

    def settle(self, sums: list[Columns] | None = None) -> None:
        update = self._unread
        if update is None:
            return
        totals = update.recorded(sums)
        self._unread = None
        if totals.are_finite:
            self.end(totals, update.entries, update.lr)
        else:  # The next check finds the fault.
            self.subgradient_norm = math.nan

    @property
    def _last_step_failed(self) -> bool:
        return math.isnan(read(self.subgradient_norm))

    def _check(self, problem: Problem, here: Evaluation) -> Batch:
        place = OnHost(problem.ranks)
        measures = self.needs_a_unit() or self._last_step_failed
        batch = Batch(problem, here, place, measures, self._unread)
        self.settle(batch.earlier_sums)
        if self._last_step_failed and not measures:
            return Batch(problem, here, place, measures=True)
        return batch

    def _step_on_host(self, batch: Batch) -> Report:
        update = self._advance(batch, 1.0)
        self._unread = update
        self.failures = 0
        _mark_stepped(batch)
        # A later read must take no collective, since one rank alone may ask for it.
        if batch.place.ranks.size > 1 or not any(isinstance(t, Tensor) for t in update.tables):
            self.settle()
        variables = batch.here.variables
        erased = [v.tensor for v in variables if v.buffers.storage["steps_at_zero"] >= ERASED_STEPS]
        return Report(batch.here, erased=erased)

    def _step_on_device(self, problem: Problem, here: Evaluation) -> Report:
        """The numbers change in place, so that a graph of this step can be replayed."""
        place = OnDevice(problem.ranks, cast("Tensor", self.iteration))
        for group in here.groups:
            group.lr = place.number(group.lr).reshape(())
        if isinstance(problem.gradient_scale, Tensor):
            problem.gradient_scale = place.number(problem.gradient_scale)
        batch = Batch(problem, here, place, self.needs_a_unit())
        twin = replace(self, length=replace(self.length))
        scale = torch.where(batch.is_finite, place.number(problem.gradient_scale), 0)
        totals = twin._advance(batch, scale).recorded()  # noqa: SLF001
        twin.end(totals, batch.entries, batch.lr)
        is_finite = totals.are_finite & batch.is_finite
        numbers = self._numbers()
        table = torch.stack([place.number(number) for number in twin._numbers()])  # noqa: SLF001
        table = table.where(is_finite, torch.stack(numbers))
        failures = (self.failures + 1) * ~is_finite
        foreach.copy_([*numbers, self.failures], [*table.unbind(), failures])
        if not torch.compiler.is_compiling():
            _mark_stepped(batch)
        return Report(here)

    def _numbers(self) -> list[Any]:
        own = self.iteration, self.least_ramp, self.peak_gradient, self.loss, self.subgradient_norm
        return [*own, *[getattr(self.length, each.name) for each in fields(self.length)]]

    def _advance(self, batch: Batch, gradient_scale: Number) -> Update:
        self.begin(batch.total, batch.entries, batch.density, batch.lr)
        step = self._step(batch, gradient_scale)
        update = batch.update(step)
        self.length.current = batch.here.groups[0].options.step_size or step.length
        self.loss = math.nan if batch.loss is None else batch.loss
        return update

    def _step(self, batch: Batch, gradient_scale: Number) -> Step:
        return self.shared(batch.density, batch.precision.tiny, batch.clip_factor, gradient_scale)

    def _recover(self, problem: Problem, here: Evaluation) -> Report:
        """Either this batch is bad, and is skipped, or the last step left the domain of f."""
        if here.error and not is_failed_factorization(here.error):
            # The error may be about the data, and a skip would hide it.
            raise here.error
        batch = Batch(problem, here, OnHost(problem.ranks), measures=True)
        total = batch.total
        on_host: tuple[Any, ...] = total.point_squares**0.5, batch.loss, total.squares**0.5
        fault = describe_fault(*on_host)
        if not (
            self.iteration and self.failures < MAX_FAILED_BATCHES and total.point_squares < math.inf
        ):
            raise here.error or NonFiniteError(f"{fault}, and no shorter step can cure it")
        self.failures += 1
        is_lasting = self.failures > 1
        if is_lasting:
            batch.step_back(self._step(batch, 1.0))
            self.length.halve()
        elif problem.repeatable:
            report = self._retry_from_before(problem, batch)
            if report:
                return report
        more = ", and took a step back" if is_lasting else ""
        warn(
            f"{fault}: skipped this batch{more}. If that is not rare, check the data and the loss."
        )
        return Report(here)

    def _retry_from_before(self, problem: Problem, batch: Batch) -> Report | None:
        """If the batch is not finite one step back either, all stays as it was."""
        variables = batch.here.variables
        rows = ((v.x, v.buffers.negative_subgradient, v.buffers.remainder) for v in variables)
        originals = [(each, each.clone()) for row in rows for each in row if each is not None]
        try:
            batch.step_back(self._step(batch, 1.0))
            before = self._check(problem, problem.probe())
            if before.is_finite:
                self.length.halve()
                report = self._step_on_host(before)
                originals = []
                return report
            return None
        finally:
            for tensor, value in originals:
                tensor.copy_(value)

    @property
    def status(self) -> Status:
        self.settle()
        return Status(
            int(read(self.iteration)),
            read(self.loss),
            read(self.subgradient_norm),
            read(self.length.current),
            skipped=int(read(self.failures)),
        )


def _mark_stepped(batch: Batch) -> None:
    for part in batch.parts:
        for state, gradient in zip(part.states, part.operands.gradients):
            state["was_stepped"] = 0 if gradient is None else 1
