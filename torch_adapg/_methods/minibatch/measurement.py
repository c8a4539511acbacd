"""The sums of one batch, over all ranks."""

import math
from typing import NamedTuple

from ..._distributed import GlobalSums
from ..._kernels import minibatch as kernels
from ..._kernels.minibatch.operands import Sample, SumOperands, Sums
from ..._problem import Evaluation, Problem, Variable
from .buffers import MiniBatchBuffers


class Measured(NamedTuple):
    sums: dict[Variable, Sums]
    total: Sums
    entries: int
    correlation: float  # This estimates ⟨h, start − x⟩, with each group weighted by its lr.
    loss: float | None
    is_finite: bool


def measure_batch(problem: Problem, here: Evaluation) -> Measured:
    variables, ranks = here.variables, problem.ranks
    totals = GlobalSums(ranks.holders, len(variables) + 1, len(Sums._fields))
    # Half precision takes copies, so those variables go one at a time.
    halves = [[row] for row, v in enumerate(variables) if v.buffers.remainder is not None]
    others = [row for row, v in enumerate(variables) if v.buffers.remainder is None]
    for rows in (others, *halves):
        for row, parts in zip(rows, kernels.batch_sums([_operands(variables[i]) for i in rows])):
            for terms in parts:
                totals.add(row, 1.0 if ranks.is_split else variables[row].share, terms)
    has_loss = here.add_loss(totals, len(variables))
    *table, (loss, *_) = totals.read()
    sums = {variable: Sums(*row) for variable, row in zip(variables, table)}
    correlation = sum(
        group.lr * _entries_per_sample(v) * sums[v].correlation
        for group in here.groups
        for v in group.variables
        if not group.options.step_size
    )
    entries = sum(ranks.entries(v.tensor) for v in variables)
    numbers = [entries, correlation, *map(sum, zip([0.0] * len(Sums._fields), *table))]
    if ranks.is_split:
        shares = [loss / ranks.size, *(number / ranks.copies for number in numbers)]
        loss, *numbers = ranks.sum_numbers(shares)
    entries, correlation, total = round(numbers[0]) or 1, numbers[1], Sums(*numbers[2:])
    # A rank that steps with no collective must not act on what the others cannot see.
    known = total.squares + total.point_squares + correlation + (0 if ranks.is_replicated else loss)
    return Measured(
        sums, total, entries, correlation, loss if has_loss else None, math.isfinite(known)
    )


def _operands(v: Variable) -> SumOperands:
    own: MiniBatchBuffers = v.buffers
    x = own.point(v.x)
    gradient = v.grad if v.grad.dtype is x.dtype else v.grad.to(x.dtype)
    sample = own.sample(v.tensor) if own.batches else Sample(x, 0, 0, 1)  # It has not travelled.
    return SumOperands(x, gradient, own.subgradient, own.mean_square, sample)


def _entries_per_sample(v: Variable) -> float:
    sample = v.buffers.storage.get("start_sample")
    return 1.0 if sample is None else v.tensor.numel() / (sample.numel() or 1)
