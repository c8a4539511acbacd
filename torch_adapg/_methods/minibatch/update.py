"""The buffers of a mini-batch step, and the arguments of its update once its length is known."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._kernels import minibatch as kernels
from ..._kernels.minibatch.operands import Coefficients, Prox, Row
from ..._problem import PAST_GRADIENT, Buffer, Group, LastPoint, Number, Variable
from ...prox import Joint

SQUARE_DECAY = 0.99
LAG = 30.0


class MiniBatchBuffers(LastPoint):
    gradient_average = Buffer(key=PAST_GRADIENT)
    start = Buffer()
    subgradient = Buffer()
    mean_square = Buffer()
    batches = Number(0)
    # This is the mean of (‖h‖² / ‖h‖₁)² over all steps, which idle entries do not dilute.
    typical_square = Number(0.0)

    def importance_weights(self) -> Tensor:
        return _metric(self.mean_square.real)

    def prune(self, mask: Tensor) -> None:
        for buffer in (self.start, self.last_point, self.gradient_average, self.subgradient):
            buffer.masked_fill_(mask, 0)


class Scales(NamedTuple):
    """The sizes of one variable's h, with this batch taken in. `floor` is the least D."""

    typical_square: float
    floor: float
    root_mean_square: float


def newest_weight(decay: float, batches: int) -> float:
    """The weight of the newest term in an average that is free of start-up bias."""
    return (1 - decay) / (1 - decay ** (batches + 1))


def update(groups: Sequence[Group], length: float, scales: dict[Variable, Scales]) -> None:
    """Every prox that may raise runs before the first write, so that an error changes nothing."""
    writes = []
    for group in groups:
        if rows := _rows(group, length, scales):
            writes += kernels.update(rows, Prox(group.g, partial(_apply_prox, group)))
    for write in writes:
        write()


def _rows(group: Group, length: float, scales: dict[Variable, Scales]) -> list[Row]:
    g, rows = group.g, []
    kept = max(1 - group.lr * length * group.weight_decay, 0.0)
    lag = LAG if g.convex else 1.0  # Only a convex g keeps x the prox of x + τ·u at any τ.
    roots: list[Any] = [None] * len(group.variables)
    if roots and not (g.elementwise or g._selects_entries()):
        roots = [scales[v].root_mean_square for v in group.variables]
        roots = [sum(roots) / len(roots)] * len(roots) if isinstance(g, Joint) else roots
    for v, root in zip(group.variables, roots):
        own: MiniBatchBuffers = v.buffers
        batches = own.batches
        weights = newest_weight(group.momentum, batches), newest_weight(SQUARE_DECAY, batches)
        row = v.grad, v.x, own.last_point, own.gradient_average, own.mean_square, own.subgradient
        coefficients = Coefficients(kept, *weights, length, lag, group.lr)
        rows.append(Row(row, coefficients, scales[v].floor, root))
    return rows


def _apply_prox(
    group: Group, inputs: Sequence[Tensor], steps: Sequence[Any], mean_squares: Iterable[Tensor]
) -> list[Tensor]:
    if not group.g._selects_entries():
        return group.prox(inputs, steps)
    # Keep the largest z²·D. A floor on D would flatten it when most entries are pruned.
    kept = group.prox([z * _metric(v).sqrt() for z, v in zip(inputs, mean_squares)], 1.0)
    return [z.where(each != 0, 0) for z, each in zip(inputs, kept)]


def _metric(mean_square: Tensor) -> Tensor:
    return mean_square.sqrt() + torch.finfo(mean_square.dtype).tiny ** 0.5
