"""One batch: its check, and the update from it."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._distributed import part_of, whole
from ..._kernels.minibatch import Kernels
from ..._kernels.minibatch.operands import Check, Coefficients, Number, Rule, Sums
from ..._problem import Evaluation, Group, Problem
from ...prox._arithmetic import readable
from ...prox._foreign import Zero
from .arithmetic import larger, total
from .coefficients import History, Size, Step, coefficients, recorded, takes_one_step
from .orthogonalize import orthogonalized
from .placement import OnHost


class Totals(NamedTuple):
    """The `Sums` of an update over all variables and ranks."""

    squares: Number
    point_squares: Number
    correlation: Number  # Each sample is scaled up to its variable, and by its group's lr.


class Batch:
    """Making it changes no parameter and no average.

    Attributes:
        total: The sums of its check over all variables and ranks.
        is_finite: Whether the loss and the gradient are finite, and the gradient can be squared.
    """

    def __init__(self, problem: Problem, here: Evaluation, place: OnHost, measures: Number) -> None:
        self.here, self.place, self.ranks = here, place, problem.ranks
        self.clip_factor = problem.clip_factor
        self.kernels, self.histories, self.sizes = [], [], []
        entries: Number = 0
        for group in here.groups:
            has_prox, variables = type(group.g) is not Zero, group.variables
            operands = [v.buffers.operands(v, has_prox) for v in variables]
            rows, samples, weights = zip(*operands) if operands else ((), (), ())
            counts = [self.ranks.entries(v.tensor) for v in variables]
            histories = [[v.buffers.storage[key] for key in History._fields] for v in variables]
            self.kernels.append(Kernels(rows, samples, _rule(group)))
            self.sizes.append(place.records(Size, [(n or 1, w) for n, w in zip(counts, weights)]))
            self.histories.append(place.records(History, histories))
            entries += sum(counts)

        scale = problem.gradient_scale
        terms = [kernels.check(measures, scale) for kernels in self.kernels]
        checks, loss = place.summed(Check, here, terms, with_loss=True)
        sums = [total(column) for column in zip(*[each for own in checks for each in own])]
        share = 0.0 if loss is None else loss * self.ranks.copies / self.ranks.size
        *sums, entries, summed_loss = self._over_ranks([*(sums or [0.0] * 5), entries, share])
        self.checks, self.total, self.entries = checks, Check(*sums), larger(entries, 1)
        self.loss = summed_loss if self.ranks.is_split and loss is not None else loss
        self.density = larger(self.entries - self.total.pruned, 1) / self.entries
        # A rank that steps with no collective must not act on what the others cannot see.
        known = sum(sums) + (0.0 if self.ranks.is_replicated else abs(summed_loss))
        can_be_squared = self.total.magnitudes < here.precision.max**0.5 / 2
        self.is_finite = can_be_squared & (known < torch.inf) & (scale > 0)

    def update(self, step: Step) -> Totals:
        """Move the variables, and record the step."""
        groups, place, counts = self.here.groups, self.place, step.gradient_scale > 0
        tables = [coefficients(group, own, step) for group, own in zip(groups, self.histories)]
        found, _ = place.summed(Sums, self.here, self._write(self.kernels, tables), with_loss=False)
        is_idle, correlations = self.total.magnitudes == 0, []
        for k, group in enumerate(groups):
            is_held = (group.lr > 0) & (type(group.g) is not Zero)
            old, sizes, checks, sums = self.histories[k], self.sizes[k], self.checks[k], found[k]
            weights = [own.square_weight for own in tables[k]]
            new = [recorded(*row, is_held) for row in zip(old, sizes, checks, sums, weights)]
            chosen = [
                counts
                & ((before.batches > 0) | (check.magnitudes > 0) | is_idle)
                & (own.squares < torch.inf)
                for before, check, own in zip(old, checks, sums)
            ]
            if self.ranks.size > 1:
                for v in group.variables:
                    v.buffers.share_start(v.tensor)
            place.store(group, old, new, chosen)
            if not group.options.step_size:
                terms = [s.entries_per_sample * own.correlation for s, own in zip(sizes, sums)]
                correlations.append(group.lr * total(terms))
        everyone = [own for sums in found for own in sums]
        squares = total([own.squares for own in everyone])
        point_squares = total([own.point_squares for own in everyone])
        sums = self._over_ranks([squares, point_squares, sum(correlations, 0 * squares)])
        return Totals(*sums)

    def step_back(self, step: Step) -> None:
        """Go up the averaged gradient."""
        backward = []
        for own in self.kernels:
            rows = [row._replace(gradient=row.gradient_average) for row in own.rows]
            backward.append(Kernels(rows, own.samples, own.rule))
        pairs = zip(self.here.groups, self.histories)
        self._write(backward, [coefficients(group, own, step, back=True) for group, own in pairs])

    def _write(self, kernels: list[Kernels], tables: list[list[Coefficients]]) -> list[Any]:
        """Every prox that may raise runs before the first write, so an error changes nothing."""
        pairs = zip(kernels, tables)
        writes = [own.update(self.place.rows(table, len(own.rows))) for own, table in pairs]
        return [write() for write in writes]

    def _over_ranks(self, numbers: list[Number]) -> list[Number]:
        if not self.ranks.is_split:
            return numbers
        return self.place.over_split_ranks([number / self.ranks.copies for number in numbers])


def _rule(group: Group) -> Rule:
    precondition = partial(_orthogonalized, group) if group.options.orthogonalize else None
    needs_whole = group.options.orthogonalize or not group.g._acts_on_pieces()
    communicates = needs_whole and any([v.x is not v.tensor for v in group.variables])  # noqa: C419
    return Rule(group.g, takes_one_step(group), communicates, partial(_prox, group), precondition)


def _orthogonalized(group: Group, position: int, direction: Tensor) -> Tensor | None:
    tensor = group.variables[position].tensor
    if tensor.ndim < 2 or not tensor.numel():
        return None
    return part_of(orthogonalized(whole(direction, tensor)), tensor)


def _prox(
    group: Group,
    positions: Sequence[int],
    inputs: Sequence[Tensor],
    steps: Sequence[Any],
    mean_squares: Iterable[Tensor],
) -> list[Tensor]:
    group = group.only([group.variables[position] for position in positions])
    if group.g._runs_users_code() and not readable(inputs[0]):
        # It cannot raise, so an entry stays where it is. A piece of a tensor goes without its prox.
        stays = [v.x if v.x.shape == z.shape else z for v, z in zip(group.variables, inputs)]
        return [p.where(p.isfinite(), x) for p, x in zip(group.prox(inputs, steps), stays)]
    if not group.g._selects_entries():
        return group.finite_prox(inputs, steps)
    # Keep the largest z²·D. A floor on D would flatten it when most entries are pruned.
    roots = (v.sqrt() + torch.finfo(v.dtype).tiny ** 0.5 for v in mean_squares)
    kept = group.prox([z * root.sqrt() for z, root in zip(inputs, roots)], 1.0)
    return [z.where(each != 0, 0) for z, each in zip(inputs, kept)]
