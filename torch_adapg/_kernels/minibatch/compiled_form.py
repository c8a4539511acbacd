"""The mini-batch kernels as C++ loops."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ... import _compiled as compiled
from ...prox._forms import Shrinkage
from ..blocks import Terms
from ..half_precision import wide_dtype
from ..proximal_gradient import times
from .operands import Coefficients, Number, Row, Rule, Sample, Write

DTYPES = torch.float32, torch.float64, torch.bfloat16, torch.float16


def takes(row: Row, sample: Sample) -> bool:
    fits = row.point.is_cpu and row.point.dtype in DTYPES
    return fits and not compiled.LOAD_ERROR and is_plain_memory(row, sample)


def is_plain_memory(row: Row, sample: Sample) -> bool:
    """Whether one index runs through all the tensors of the row."""
    x, remainder, start = row.point, row.remainder, sample.start
    if row.gradient.dtype is not x.dtype or not (
        remainder is None or remainder.dtype is torch.int16
    ):
        return False
    is_start_alike = start.is_contiguous() if x.is_contiguous() else compiled.is_dense(start)
    return is_start_alike and compiled.share_a_layout(row)


def check(rows: Sequence[Row], measures: Number, scale: Number) -> Sequence[Terms]:
    sums = compiled.loops.check_batch(rows, bool(measures), float(scale))
    return (
        measures.new_tensor(sums, dtype=torch.float64).unbind()
        if isinstance(measures, Tensor)
        else sums
    )


def update(
    rows: Sequence[Row], samples: Sequence[Sample], table: Sequence[Any], rule: Rule
) -> Write:
    """One loop, which is cut in two around a prox that it cannot apply itself."""
    if isinstance(like := table[0], Tensor):  # On the CPU, reading it waits for nothing.
        numbers = list(map(Coefficients._make, torch.stack(list(table)).tolist()))
        write = update(rows, samples, numbers, rule)
        return lambda: like.new_tensor(write()).unbind()
    if isinstance(form := rule.g._form(), Shrinkage) or not table[0].moves:
        form = form if isinstance(form, Shrinkage) else Shrinkage(0.0, 0.0, 0.0, 0.0)
        return partial(compiled.loops.minibatch_step_, rows, samples, table, form)
    inputs, steps = zip(*(_prox_input(row, own, rule) for row, own in zip(rows, table)))
    scaled = [times(step, own.penalty) for step, own in zip(steps, table)]
    found = rule.prox(range(len(rows)), inputs, scaled, map(_next_mean_square, rows, table))
    results = [
        result if compiled.takes(z, result) else torch.empty_like(z).copy_(result)
        for z, result in zip(inputs, found)
    ]
    finish = compiled.loops.take_minibatch_result_
    return lambda: list(map(finish, rows, samples, table, inputs, results, steps))


def _prox_input(row: Row, own: Coefficients, rule: Rule) -> tuple[Tensor, Tensor | float]:
    """Returns z and τ, with no change to the row."""
    z = torch.empty_like(row.point, dtype=wide_dtype(row.point.dtype))
    steps = None if rule.takes_one_step else torch.empty_like(z)
    compiled.loops.minibatch_input(z, steps, row, own)
    return z, own.reach if steps is None else steps


def _next_mean_square(row: Row, own: Coefficients) -> Tensor:
    gradient = times(row.gradient.to(row.mean_square.dtype), own.gradient_scale)
    gradient = gradient if row.mask is None else gradient.masked_fill(row.mask, 0)
    return row.mean_square.lerp((gradient - row.negative_subgradient).square_(), own.square_weight)
