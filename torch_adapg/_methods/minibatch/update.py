"""What a mini-batch step writes, once its length is known. The notation is that of `minibatch`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _compiled as compiled
from ..._kernels import minibatch as kernels
from ..._kernels.blocks import FEW_BLOCKS, blocks_with_sources
from ..._problem.buffers import Buffer, LastPoint, Number
from ..._problem.variables import Group, Variable
from ...prox import Joint
from ...prox._foreign import Zero
from ...prox._forms import Shrinkage

SQUARE_DECAY = 0.99
LAG = 30.0

Write = Callable[[], object]


class MiniBatchBuffers(LastPoint):
    __slots__ = ()
    gradient_average = Buffer()  # m
    start = Buffer()
    subgradient = Buffer()  # u
    mean_square = Buffer()  # of h
    batches = Number(0)
    typical_square = Number(0.0)  # (‖h‖² / ‖h‖₁)², which idle entries do not dilute, over all steps


class Scales(NamedTuple):
    """Of one variable's h, with this batch taken in."""

    typical_square: float
    floor: float  # of D
    root_mean_square: float


class Operands(NamedTuple):
    """The gradients, then all that a step writes: of one variable, or of a block."""

    gradients: kernels.Tensors
    points: kernels.Tensors
    last_points: kernels.Tensors
    gradient_averages: kernels.Tensors
    mean_squares: kernels.Tensors
    subgradients: kernels.Tensors

    @classmethod
    def of(cls, variables: list[Variable]) -> Operands:
        return cls(*zip(*map(_row, variables)))

    def copy(self) -> Operands:
        return Operands(self.gradients, *(tuple(t.clone() for t in column) for column in self[1:]))


def newest_weight(decay: float, batches: int) -> float:
    """The weight of the newest term in an average that is free of start-up bias."""
    return (1 - decay) / (1 - decay ** (batches + 1))


def update(groups: Sequence[Group], length: float, scales: dict[Variable, Scales]) -> None:
    """Every prox that may raise runs before the first write, so that an error changes nothing."""
    for write in [write for group in groups for write in _writes(group, length, scales)]:
        write()


def _writes(group: Group, length: float, scales: dict[Variable, Scales]) -> list[Write]:
    if not (rows := {v: _row(v) for v in group.variables}):
        return []
    looped = {v: row for v, row in rows.items() if group.lr and kernels.fits_a_loop(row)}
    writes: list[Write] = []
    if looped and isinstance(form := group.g._form(), Shrinkage):
        steps = [
            (row, _coefficients(group, v, length), scales[v].floor, form)
            for v, row in looped.items()
        ]
        writes.append(partial(compiled.loops.minibatch_step_, steps))
        if len(looped) == len(rows):
            return writes
        group = group.only([v for v in rows if v not in looped])
    elif len(looped) == len(rows):
        return _writes_around_prox(group, looped, length, scales)
    if group.g._acts_on_pieces():
        return [*writes, partial(_update_in_place, group, length, scales)]
    for v, updated in zip(group.variables, _updated_copies(group, length, scales)):
        writes.append(partial(torch._foreach_copy_, rows[v][1:], sum(updated[1:], ())))
    return writes


def _row(v: Variable) -> kernels.Row:
    own: MiniBatchBuffers = v.buffers
    return v.grad, v.x, own.last_point, own.gradient_average, own.mean_square, own.subgradient


def _coefficients(group: Group, v: Variable, length: float) -> kernels.Coefficients:
    batches = v.buffers.batches
    weights = newest_weight(group.momentum, batches), newest_weight(SQUARE_DECAY, batches)
    return kernels.Coefficients(_kept(group, length), *weights, length, _lag(group), group.lr)


def _kept(group: Group, length: float) -> float:
    """The share of x that weight decay leaves."""
    return max(1 - group.lr * length * group.weight_decay, 0.0)


def _tensor_roots(group: Group, scales: dict[Variable, Scales]) -> list[float]:
    """The D of each variable, for a prox that takes one step."""
    roots = [scales[v].root_mean_square for v in group.variables]
    return [sum(roots) / len(roots)] * len(roots) if isinstance(group.g, Joint) else roots


def _projected_in_metric(group: Group, inputs: list[Tensor], squares: list[Tensor]) -> list[Tensor]:
    """It keeps the largest z²·D, with no floor on D: that would flatten it when most entries go."""
    metrics = [v.sqrt() + torch.finfo(v.dtype).tiny ** 0.5 for v in squares]
    kept = group.prox([z * metric.sqrt() for z, metric in zip(inputs, metrics)], 1.0)
    return [z.where(each != 0, 0) for z, each in zip(inputs, kept)]


def _writes_around_prox(
    group: Group, rows: dict[Variable, kernels.Row], length: float, scales: dict[Variable, Scales]
) -> list[Write]:
    """One compiled loop before any prox, and one after it."""
    selects, inputs, steps = group.g._selects_entries(), [], []
    numbers = [_coefficients(group, v, length) for v in rows]
    for (v, row), own, root in zip(rows.items(), numbers, _tensor_roots(group, scales)):
        one_root = None if group.g.elementwise or selects else root
        z, step = kernels.compiled_prox_input(row, own, scales[v].floor, one_root)
        inputs.append(z)
        steps.append(step)
    if selects:
        squares = [
            square.lerp((gradient + u).square_(), own.square_weight)
            for (gradient, _, _, _, square, u), own in zip(rows.values(), numbers)
        ]
        results = _projected_in_metric(group, inputs, squares)
    else:
        results = group.prox(inputs, steps)
    operands = zip(rows.values(), numbers, inputs, results, steps)
    return [partial(kernels.take_result_in_one_loop_, *each) for each in operands]


def _lag(group: Group) -> float:
    # Only for a convex g does x stay the prox of x + τ·u however large τ is.
    return LAG if group.g.convex else 1.0


def _take_in_batch(
    block: Operands, group: Group, batches: int, length: float, floors: list[float]
) -> kernels.Tensors:
    """Store x, decay it, update the averages, and return D."""
    torch._foreach_copy_(block.last_points, block.points)
    if group.weight_decay:
        torch._foreach_mul_(block.points, _kept(group, length))
    return kernels.update_averages_(
        gradients=block.gradients,
        subgradients=block.subgradients,
        gradient_averages=block.gradient_averages,
        mean_squares=block.mean_squares,
        gradient_weight=newest_weight(group.momentum, batches),
        square_weight=newest_weight(SQUARE_DECAY, batches),
        floors=floors,
    )


def _to_prox_input(
    block: Operands, roots: kernels.Tensors, length: float, group: Group
) -> kernels.Tensors:
    return kernels.to_prox_input_(
        points=block.points,
        gradient_averages=block.gradient_averages,
        subgradients=block.subgradients,
        roots=roots,
        length=length,
        lag=_lag(group),
        lr=group.lr,
    )


def _update_in_place(group: Group, length: float, scales: dict[Variable, Scales]) -> None:
    for batches in {v.buffers.batches for v in group.variables}:
        alike = [v for v in group.variables if v.buffers.batches == batches]
        for sources, columns in blocks_with_sources(*Operands.of(alike), most=FEW_BLOCKS):
            block, floors = Operands._make(columns), [scales[alike[i]].floor for i in sources]
            roots = _take_in_batch(block, group, batches, length, floors)
            if not group.lr:
                continue
            steps = _to_prox_input(block, roots, length, group)
            if isinstance(group.g, Zero):
                torch._foreach_zero_(block.subgradients)  # an earlier prox may have left some
            elif (
                isinstance(form := group.g._form(), Shrinkage) and not block.points[0].is_complex()
            ):
                kernels.shrink_(
                    points=block.points, subgradients=block.subgradients, steps=steps, form=form
                )
            else:
                for z, u, step in zip(block.points, block.subgradients, steps):
                    result = group.g._unchecked_prox(z, step)
                    kernels.take_prox_result_(point=z, subgradient=u, result=result, prox_step=step)


def _updated_copies(group: Group, length: float, scales: dict[Variable, Scales]) -> list[Operands]:
    variables, selects = group.variables, group.g._selects_entries()
    copies = [Operands.of([v]).copy() for v in variables]
    steps: list[Tensor | float] = []
    for v, copy, tensor_root in zip(variables, copies, _tensor_roots(group, scales)):
        roots = _take_in_batch(copy, group, v.buffers.batches, length, [scales[v].floor])
        if group.lr and (group.g.elementwise or selects):
            steps += _to_prox_input(copy, roots, length, group)
        elif group.lr:
            step = kernels.to_prox_input_with_one_step_(
                point=copy.points[0],
                gradient_average=copy.gradient_averages[0],
                subgradient=copy.subgradients[0],
                root=roots[0],
                tensor_root=tensor_root,
                length=length,
                lag=_lag(group),
                lr=group.lr,
            )
            steps.append(step)
    if not group.lr:
        return copies
    inputs = [copy.points[0] for copy in copies]
    if selects:
        results = _projected_in_metric(group, inputs, [c.mean_squares[0].real for c in copies])
    else:
        results = group.prox(inputs, steps)
    for z, copy, result, prox_step in zip(inputs, copies, results, steps):
        u = copy.subgradients[0]
        kernels.take_prox_result_(point=z, subgradient=u, result=result, prox_step=prox_step)
    return copies
