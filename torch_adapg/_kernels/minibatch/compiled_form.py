"""The mini-batch kernels as C++ loops."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ... import _compiled as compiled
from ...prox._forms import Shrinkage
from ..half_precision import wide_dtype
from ..proximal_gradient import times
from .layout import Layout
from .operands import Callbacks, Coefficients, Number, Operands, Table, Write

DTYPES = torch.float32, torch.float64, torch.bfloat16, torch.float16


def takes(layout: Layout, operands: Operands) -> bool:
    fits = all(device.type == "cpu" and dtype in DTYPES for device, dtype in layout.kinds)
    return fits and not compiled.LOAD_ERROR


def check(layout: Layout, operands: Operands, measures: Number, scale: Any) -> Table:
    return compiled.loops.check_batch(list(zip(*operands)), bool(measures), float(scale))


def update(layout: Layout, operands: Operands, numbers: Coefficients, group: Callbacks) -> Write:
    """One loop, which is cut in two around a prox that it cannot apply itself."""
    # On the CPU, reading the tensors of a capturable step waits for nothing.
    on_host: list[Any] = [n.tolist() if isinstance(n, Tensor) else n for n in numbers]
    numbers = Coefficients(*on_host)
    table = numbers.rows(len(layout.samples))
    form = group.g._form()
    moves = any(numbers.moves) if isinstance(numbers.moves, list) else numbers.moves
    if not (isinstance(form, Shrinkage) or moves):
        form = Shrinkage(0.0, 0.0, 0.0, 0.0)
    if not isinstance(form, Shrinkage):
        return _around_the_prox(layout, list(map(Operands._make, zip(*operands))), table, group)

    def write() -> Table:
        layout.note_write(operands)
        rows = list(zip(*map(partial(_memory, layout), operands._fields, operands)))
        return compiled.loops.minibatch_step_(rows, layout.patterns, table, form)

    return write


def _memory(layout: Layout, name: str, column: Sequence[Any]) -> Sequence[Any]:
    """Handing a tensor over costs more than a small one's step, so it is done once if it stays."""
    if name in ("gradients", "masks"):
        return column
    addresses = [tensor.data_ptr() for tensor in column if tensor is not None]
    if not addresses:
        return column
    if name not in layout.memory or layout.memory[name][0] != addresses:
        # A parameter itself may refer to the optimizer, in a cycle that Python could not collect.
        handed = [None if t is None else compiled.loops.Memory(t.detach()) for t in column]
        layout.memory[name] = addresses, handed
    return layout.memory[name][1]


def _around_the_prox(layout: Layout, rows: list[Any], table: list[Any], group: Callbacks) -> Write:
    """Each row has the `Operands` of one variable, and each row of the table its floats."""
    present = [k for k, row in enumerate(rows) if row.gradients is not None]
    own: dict[int, Any] = {k: Coefficients(*table[k]) for k in present}
    inputs, steps = zip(*(_prox_input(rows[k], own[k], group) for k in present))
    scaled = [times(step, own[k].penalty) for k, step in zip(present, steps)]
    squares = (_next_mean_square(rows[k], own[k]) for k in present)
    results = [
        result if compiled.takes(z, result) else torch.empty_like(z).copy_(result)
        for z, result in zip(inputs, group.prox(present, inputs, scaled, squares))
    ]

    def write() -> Table:
        sums = [[0.0] * 4] * len(rows)
        torch.autograd.graph.increment_version([rows[k].points for k in present])
        for k, z, result, step in zip(present, inputs, results, steps):
            finish = compiled.loops.take_minibatch_result_
            sums[k] = finish(rows[k], layout.patterns[k], own[k], z, result, step)
        return sums

    return write


def _prox_input(row: Any, own: Any, group: Callbacks) -> tuple[Tensor, Tensor | float]:
    """Returns z and τ, with no change to the row."""
    z = torch.empty_like(row.points, dtype=wide_dtype(row.points.dtype))
    steps = None if group.takes_one_step else torch.empty_like(z)
    compiled.loops.minibatch_input(z, steps, row, own)
    return z, own.reach if steps is None else steps


def _next_mean_square(row: Any, own: Any) -> Tensor:
    gradient = times(row.gradients.to(row.mean_squares.dtype), own.gradient_scale)
    gradient = gradient if row.masks is None else gradient.masked_fill(row.masks, 0)
    squares = (gradient - row.negative_subgradients).square_()
    return row.mean_squares.lerp(squares, own.square_weight)
