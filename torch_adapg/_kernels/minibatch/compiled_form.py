"""The mini-batch kernels as C++ loops."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ... import _compiled as compiled
from ...prox._forms import Shrinkage
from ..blocks import Terms
from ..proximal_gradient import times
from .operands import Prox, Row, SumOperands, Write


def takes(operands: SumOperands) -> bool:
    x, gradient, u, v, (start, *_) = operands
    if not compiled.takes(x, gradient, buffers=(v,) if u is None else (u, v)):
        return False
    return start.is_contiguous() if x.is_contiguous() else compiled.is_dense(start)


def batch_sums(variables: Sequence[SumOperands]) -> list[list[Terms]]:
    return [[sums] for sums in compiled.loops.batch_sums(variables)]


def update(rows: Sequence[Row], prox: Prox) -> Write:
    """One loop, which is cut in two around a prox that it cannot apply itself."""
    if isinstance(form := prox.g._form(), Shrinkage):
        return partial(compiled.loops.minibatch_step_, [(*row[:3], form) for row in rows])
    inputs, steps = zip(*map(_prox_input, rows))
    scaled = [times(step, row.coefficients.penalty) for step, row in zip(steps, rows)]
    results = [
        result if compiled.takes(z, result) else torch.empty_like(z).copy_(result)
        for z, result in zip(inputs, prox.apply(inputs, scaled, map(_next_mean_square, rows)))
    ]

    def write() -> None:
        for row, z, result, step in zip(rows, inputs, results, steps):
            compiled.loops.take_minibatch_result_(row.tensors, row.coefficients, z, result, step)

    return write


def _prox_input(row: Row) -> tuple[Tensor, Tensor | float]:
    """Returns z and τ, with no change to the row."""
    tensors, own, floor, root = row
    z = torch.empty_like(tensors[1])
    if root is None:
        compiled.loops.minibatch_input(z, steps := torch.empty_like(z), tensors, own, floor)
        return z, steps
    step = own.lag * own.length / root
    compiled.loops.minibatch_input_with_one_step(z, tensors, own, max(floor, root / own.lag), step)
    return z, step


def _next_mean_square(row: Row) -> Tensor:
    gradient, _, _, mean_square, subgradient = row.tensors
    return mean_square.lerp((gradient + subgradient).square_(), row.coefficients.square_weight)
