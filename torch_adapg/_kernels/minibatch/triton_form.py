"""The mini-batch kernels in Triton: one launch for all the variables of a device and a dtype."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...prox import Box, ElasticNet
from ...prox._foreign import Zero
from .. import gpu
from ..constants import uploaded
from ..gpu.plain import numbers_of
from ..half_precision import narrowed, widened
from . import torch_form
from .layout import Layout
from .operands import Callbacks, Check, Coefficients, Number, Operands, Sample, Sums, Table, Write

# From some variables' positions, their tensors and the code of their dtype, it gives their sums.
Launch = Callable[[list[int], Operands, int], Tensor]


def takes(layout: Layout, operands: Operands) -> bool:
    has_prox = operands.negative_subgradients[0] is not None
    largest = (max(own, key=layout.sizes.__getitem__) for own in layout.kinds.values())
    return all(takes_point(operands.points[position], has_prox) for position in largest)


def takes_point(x: Tensor, has_prox: bool) -> bool:
    fits = gpu.is_in_use(x) and not gpu.why_not(x)
    return fits and gpu.passes(_trial, x.device, x.dtype, has_prox)


def check(layout: Layout, operands: Operands, measures: Number, scale: Number) -> Table:
    def launch(positions: list[int], own: Operands, half: int) -> Tensor:
        numbers = _table([measures, scale], 1, own.points[0])
        columns = own.points, own.gradients, own.remainders, own.masks
        return gpu.launch("check_batch", columns, numbers, sums=len(Check._fields), HALF=half)

    return _by_kind(layout, operands, launch)


def update(layout: Layout, operands: Operands, numbers: Coefficients, group: Callbacks) -> Write:
    def launch(positions: list[int], own: Operands, half: int) -> Tensor:
        table = _table(numbers, len(layout.sizes), own.points[0])
        if len(positions) < len(table):
            table = table[uploaded(positions, torch.int64, table.device)]
        x, gradient, m, v, u, remainder, mask, start = own
        return gpu.launch(
            "minibatch_step",
            (x, gradient, remainder, mask, m, v, u, start),
            table,
            *numbers_of(group.g, v[0]),
            sums=len(Sums._fields),
            integers=tuple(zip(*[layout.runs[position] for position in positions])),
            HAS_PROX=u[0] is not None,
            HALF=half,
        )

    def write() -> Table:
        layout.note_write(operands)
        return _by_kind(layout, operands, launch)

    return write


def _table(numbers: Sequence[Any], rows: int, like: Tensor) -> Tensor:
    """A matrix on the device, with a column for each number."""
    if not any(isinstance(number, Tensor) for number in numbers):
        return gpu.matrix_of(numbers, rows, like.device)
    table = like.new_empty(rows, len(numbers), dtype=torch.float32)
    for index, number in enumerate(numbers):
        table[:, index] = number
    return table


def _by_kind(layout: Layout, operands: Operands, launch: Launch) -> Tensor:
    rows: dict[int, Tensor] = {}
    for (_, dtype), positions in layout.kinds.items():
        if len(layout.kinds) == 1:
            return launch(positions, operands, gpu.DTYPES.index(dtype))
        own = Operands(*[[column[position] for position in positions] for column in operands])
        table = launch(positions, own, gpu.DTYPES.index(dtype))
        rows.update(zip(positions, table.to(operands.points[0].device)))
    return torch.stack([rows[position] for position in range(len(rows))])


def _trial(
    with_triton: bool, device: torch.device, dtype: torch.dtype, has_prox: bool
) -> list[Tensor]:
    g = ElasticNet(0.5, 0.2) + Box(-1.0, 2.0) if has_prox else Zero()
    group = Callbacks(g, False, lambda _, z, steps, __: [g._unchecked_prox(z[0], steps[0])], None)
    numbers = Coefficients(0.99, 0.1, 0.01, 0.02, 0.6, 1e-3, 0.3, 0.5, 1.0, True, True, False)
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(7, 59, 70, generator=generator, device="cpu", dtype=torch.float32)
    x, gradient, m, v, u, start, chance = (each.to(device, copy=True) for each in draws)
    x, remainder = (x, None) if dtype is torch.float32 else narrowed(x, dtype, torch.int16)
    sample = Sample(1, 0, 11)
    tensors: tuple[Any, ...] = x, gradient.to(dtype), m, v.abs_(), u if has_prox else None
    tensors += remainder, chance > 1, sample.of(start).contiguous()
    operands = Operands(*[[tensor] for tensor in tensors])
    layout = Layout(operands, [sample], cuts=False, joins=False)
    checked = (check if with_triton else torch_form.check)(layout, operands, True, 1.0)[0]
    sums = (update if with_triton else torch_form.update)(layout, operands, numbers, group)()[0]
    point = x if remainder is None else widened(x, remainder)
    return [*checked, *sums, point, m, v, u]  # type: ignore[list-item]
