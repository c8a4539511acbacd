"""The mini-batch kernels in Triton: one launch for all the rows of a device and a dtype."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ...prox import Box, ElasticNet
from ...prox._foreign import Zero
from .. import gpu
from ..blocks import Terms
from ..gpu.plain import numbers_of
from ..half_precision import narrowed, widened
from . import torch_form
from .compiled_form import is_plain_memory
from .operands import Check, Coefficients, Number, Row, Rule, Sample, Sums, Write


def takes(row: Row, sample: Sample) -> bool:
    has_prox = row.negative_subgradient is not None
    return takes_point(row.point, has_prox) and is_plain_memory(row, sample)


def takes_point(x: Tensor, has_prox: bool) -> bool:
    fits = gpu.is_in_use(x) and not gpu.why_not(x)
    return fits and gpu.passes(_trial, x.device, x.dtype, has_prox)


def check(rows: Sequence[Row], measures: Number, scale: Number) -> Sequence[Terms]:
    def launch(members: list[int], like: Tensor, half: int) -> Tensor:
        numbers = torch.cat([_as_vector(number, like) for number in (measures, scale)])
        own = [rows[k] for k in members]
        return gpu.launch("check_batch", own, numbers, sums=len(Check._fields), HALF=half)

    return _by_kind(rows, launch)


def update(
    rows: Sequence[Row], samples: Sequence[Sample], table: Sequence[Any], rule: Rule
) -> Write:
    def launch(members: list[int], like: Tensor, half: int) -> Tensor:
        own = [table[k] for k in members]
        if isinstance(own[0], Tensor):
            numbers = torch.stack(own).to(like.device, torch.float32)
        else:
            numbers = gpu.uploaded([*chain.from_iterable(own)], torch.float32, like.device)
        sums = gpu.launch(
            "minibatch_step",
            [(*rows[k], samples[k].start) for k in members],
            numbers,
            *numbers_of(rule.g, rows[members[0]].mean_square),
            sums=len(Sums._fields),
            integers=[_layout(rows[k].point, samples[k]) for k in members],
            HAS_PROX=rows[0].negative_subgradient is not None,
            HALF=half,
        )
        torch.autograd.graph.increment_version([rows[k].point for k in members])
        return sums

    return lambda: _by_kind(rows, launch)


def _as_vector(number: Number, like: Tensor) -> Tensor:
    if isinstance(number, Tensor):
        return number.to(like.device, torch.float32).reshape(1)
    return like.new_full((1,), number, dtype=torch.float32)


def _layout(x: Tensor, sample: Sample) -> tuple[int, int, int, int]:
    """The stride and the length of the sampled dimension, and the sample's first and stride."""
    if sample.stride == 1 or not x.numel():
        return 1, 1, 0, 1
    length = x.shape[sample.dim]
    return x.stride(sample.dim) if length > 1 else 1, length, sample.first, sample.stride


def _by_kind(rows: Sequence[Row], launch: Callable[[list[int], Tensor, int], Tensor]) -> Any:
    """The sums of each row. Those of a single launch stay one table."""
    kinds: dict[Any, list[int]] = {}
    for position, row in enumerate(rows):
        kinds.setdefault((row.point.device, row.point.dtype), []).append(position)
    sums: dict[int, Tensor] = {}
    for (_, dtype), members in kinds.items():
        table = launch(members, rows[members[0]].point, gpu.DTYPES.index(dtype))
        if len(kinds) == 1:
            return table
        sums.update(zip(members, table.unbind()))
    return [sums[position] for position in range(len(rows))]


def _trial(
    with_triton: bool, device: torch.device, dtype: torch.dtype, has_prox: bool
) -> list[Tensor]:
    g = ElasticNet(0.5, 0.2) + Box(-1.0, 2.0) if has_prox else Zero()
    rule = Rule(
        g, False, False, lambda _, zs, steps, __: list(map(g._unchecked_prox, zs, steps)), None
    )
    table = [Coefficients(0.99, 0.1, 0.01, 0.02, 0.6, 1e-3, 0.3, 0.5, 1.0, 1.0, 1.0, 0.0)]
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(7, 59, 70, generator=generator, device="cpu", dtype=torch.float32)
    x, gradient, m, v, u, start, chance = (each.to(device, copy=True) for each in draws)
    x, remainder = (x, None) if dtype is torch.float32 else narrowed(x, dtype, torch.int16)
    row = Row(x, gradient.to(dtype), m, v.abs(), u if has_prox else None, remainder, chance > 1)
    checked = (check if with_triton else torch_form.check)([row], True, 1.0)[0]
    sample = Sample(start[:, ::11].contiguous(), 1, 0, 11)
    sums = (update if with_triton else torch_form.update)([row], [sample], table, rule)()[0]
    point = x if remainder is None else widened(x, remainder)
    return [*checked, *sums, point, m, row.mean_square, u]  # type: ignore[list-item]
