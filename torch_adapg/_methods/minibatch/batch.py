"""One batch: its check, the update from it, and the record of that update."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..._distributed import Ranks, part_of, whole
from ..._kernels.minibatch import fastest_form, torch_form
from ..._kernels.minibatch.operands import Callbacks, Check, Number, Operands, Sums, Table
from ..._problem import Evaluation, Problem
from ...prox._arithmetic import readable
from ...prox._foreign import Zero
from .arithmetic import added, both, larger, largest, total, where
from .orthogonalize import orthogonalized
from .placement import Columns, OnHost, Shares, States, loss_table
from .plan import Plan, PlannedGroup, planned
from .rule import GradientStatistics, Sizes, Step, Totals, coefficients, recorded, takes_one_step


class Part(NamedTuple):
    """One group's share of a batch."""

    group: PlannedGroup
    plan: Plan
    operands: Operands
    callbacks: Callbacks
    form: Any  # The module of kernels that steps this group.
    plain: Operands  # The operands as those kernels take them.
    states: States
    has_gradient: Number


class Record(NamedTuple):
    """What it takes to learn from one group's update, once its sums have been read."""

    # Until then, a loop may replace the state of these parameters, as to free a GPU's memory.
    state: dict[Tensor, dict[str, Any]]
    parameters: list[Tensor]
    history: GradientStatistics
    sizes: Sizes
    check: Check
    square_weight: Number
    has_gradient: Number
    is_counted: Number  # Whether the statistics take in this batch.
    is_held: Number
    lr: Number | None  # `None` for a group with a step size of its own.


class Update(NamedTuple):
    """A launched update. It holds no gradient, since it may wait for the next step."""

    place: OnHost
    tables: list[Table]
    shares: list[Shares]
    records: list[Record]
    entries: Number
    lr: Number

    def recorded(self, found: list[Columns] | None = None) -> Totals:
        """Store each variable's history, from the sums that have been `found`, or are read now."""
        if found is None:
            found = self.place.summed(self.tables, self.shares)
        squares = []
        point_squares = []
        correlations = []
        for own, columns in zip(self.records, found):
            sums = Sums(*[where(own.has_gradient, column, 0.0) for column in columns])
            new = recorded(own.history, own.sizes, own.check, sums, own.square_weight, own.is_held)
            is_chosen = both(own.is_counted, sums.squares < torch.inf)
            states = [own.state.get(parameter, {}) for parameter in own.parameters]
            self.place.store(states, own.history, new, is_chosen)
            squares.append(total(sums.squares))
            point_squares.append(total(sums.point_squares))
            if own.lr is not None:
                correlations.append(own.lr * total(own.sizes.entries_per_sample * sums.correlation))
        totals = _over_ranks(self.place, list(map(added, (squares, point_squares, correlations))))
        return Totals(*map(self.place.number, totals))


class Batch:
    """A checked batch. Building it changes nothing, and reads the device at most once.

    Attributes:
        total: The sums of its check over all variables and ranks.
        is_finite: Whether the loss and the gradient are finite, and the gradient can be squared.
        earlier_sums: The sums of the `earlier` update, which came with the same read.
    """

    def __init__(
        self,
        problem: Problem,
        here: Evaluation,
        place: OnHost,
        measures: Number,
        earlier: Update | None = None,
    ) -> None:
        self.here = here
        self.place = place
        self.clip_factor = problem.clip_factor
        ranks = problem.ranks
        scale = problem.gradient_scale
        groups = cast("list[PlannedGroup]", here.groups)
        self.parts = [_part(group, ranks, place) for group in groups if group.variables]
        self.lr = largest([group.lr for group in groups])

        tables = [p.form.check(p.plan.layout, p.plain, measures, scale) for p in self.parts]
        shares: list[Shares] = [part.plan.shares for part in self.parts]
        own_loss = loss_table(here.loss)
        if own_loss is not None:
            tables = [*tables, own_loss]
            shares = [*shares, [1 / ranks.holders.size]]
        count = len(tables)
        if earlier is not None:
            tables = tables + earlier.tables
            shares = shares + earlier.shares
        found = place.summed(tables, shares)
        self.earlier_sums = found[count:]
        loss = None if own_loss is None else total(found[count - 1][0])

        self.checks = []
        entries: Number = 0
        for part, columns in zip(self.parts, found):
            self.checks.append(Check(*[where(part.has_gradient, c, 0.0) for c in columns]))
            pairs = zip(part.plan.entries, part.operands.gradients)
            entries += sum([count for count, gradient in pairs if gradient is not None])
        sums = place.column_totals(self.checks, len(Check._fields))
        share = 0.0 if loss is None else loss * ranks.copies / ranks.size
        *sums, entries, summed_loss = _over_ranks(place, [*sums, entries, share])
        self.total = Check(*sums)
        self.entries = larger(entries, 1)
        self.loss = summed_loss if ranks.is_split and loss is not None else loss
        self.density = larger(self.entries - self.total.pruned, 1) / self.entries
        # A rank that steps with no collective must not act on what the others cannot see.
        known = added(sums[2:])
        if not ranks.is_replicated and (loss is not None or ranks.is_split):
            known = known + abs(summed_loss)
        self.precision = here.precision
        can_be_squared = self.total.magnitudes < self.precision.max**0.5 / 2
        self.is_finite = both(can_be_squared & (known < torch.inf), scale > 0)

    def update(self, step: Step) -> Update:
        """Move the variables. Every prox that may raise runs first, so an error changes nothing."""
        place = self.place
        writes = []
        records = []
        for part, check in zip(self.parts, self.checks):
            group = part.group
            plan = part.plan
            history = place.history(part.states)
            numbers = coefficients(group, history, step, part.has_gradient)
            writes.append(part.form.update(plan.layout, part.plain, numbers, part.callbacks))
            has_begun = numbers.has_history
            if has_begun is not True:
                has_begun = has_begun | (check.magnitudes > 0) | (self.total.magnitudes == 0)
            record = Record(
                group.state,
                [v.tensor for v in group.members],
                history,
                plan.sizes(place),
                check,
                numbers.square_weight,
                part.has_gradient,
                is_counted=both(both(step.counts, part.has_gradient), has_begun),
                is_held=both(type(group.g) is not Zero, numbers.moves),
                lr=None if group.options.step_size else group.lr,
            )
            records.append(record)
        tables = [write() for write in writes]
        if place.ranks.size > 1:
            for part in self.parts:
                for v in part.group.variables:
                    v.buffers.share_start(v.tensor)
        shares: list[Shares] = [part.plan.shares for part in self.parts]
        return Update(place, tables, shares, records, self.entries, self.lr)

    def step_back(self, step: Step) -> None:
        """Go up the averaged gradient, whose dtype only the torch form takes in half precision."""
        writes = []
        for part in self.parts:
            pairs = zip(part.operands.gradient_averages, part.operands.gradients)
            averages = [None if gradient is None else m for m, gradient in pairs]
            operands = part.operands._replace(gradients=averages)
            history = self.place.history(part.states)
            numbers = coefficients(part.group, history, step, part.has_gradient, back=True)
            writes.append(torch_form.update(part.plan.layout, operands, numbers, part.callbacks))
        for write in writes:
            write()


def _part(group: PlannedGroup, ranks: Ranks, place: OnHost) -> Part:
    plan, operands = planned(group, ranks)
    precondition = partial(_orthogonalized, group) if group.options.orthogonalize else None
    callbacks = Callbacks(group.g, takes_one_step(group), partial(_prox, group), precondition)
    form, plain = fastest_form(plan.layout, operands, callbacks)
    states = [v.buffers.storage for v in group.members]
    has_gradient = len(group.variables) == len(group.members) or place.numbers(
        [gradient is not None for gradient in operands.gradients]
    )
    return Part(group, plan, operands, callbacks, form, plain, states, has_gradient)


def _over_ranks(place: OnHost, numbers: list[Number]) -> list[Number]:
    if not place.ranks.is_split:
        return numbers
    return place.over_split_ranks([number / place.ranks.copies for number in numbers])


def _orthogonalized(group: PlannedGroup, position: int, direction: Tensor) -> Tensor | None:
    variable = group.members[position]
    if variable.grad is None or variable.tensor.ndim < 2 or not variable.tensor.numel():
        return None
    return part_of(orthogonalized(whole(direction, variable.tensor)), variable.tensor)


def _prox(
    planned_group: PlannedGroup,
    positions: Sequence[int],
    inputs: Sequence[Tensor],
    steps: Sequence[Any],
    mean_squares: Iterable[Tensor],
) -> list[Tensor]:
    group = planned_group.only([planned_group.members[position] for position in positions])
    if group.g._runs_users_code() and not readable(inputs[0]):
        results = group.prox(inputs, steps)  # It cannot raise, so an entry stays where it is.
        return [p.where(p.isfinite(), v.x) for p, v in zip(results, group.variables)]
    if not group.g._selects_entries():
        return group.finite_prox(inputs, steps)
    # Keep the largest z²·D. A floor on D would flatten it when most entries are pruned.
    roots = (v.sqrt() + torch.finfo(v.dtype).tiny ** 0.5 for v in mean_squares)
    kept = group.prox([z * root.sqrt() for z, root in zip(inputs, roots)], 1.0)
    return [z.where(each != 0, 0) for z, each in zip(inputs, kept)]
