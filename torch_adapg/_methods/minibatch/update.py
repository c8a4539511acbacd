"""The update of a mini-batch step, once its length is known."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._distributed import part_of, whole
from ..._kernels import minibatch as kernels
from ..._kernels.half_precision import narrow_
from ..._kernels.minibatch.operands import Coefficients, Prox, Row, Write
from ..._problem import Group, Variable
from ...prox import Joint
from .buffers import MiniBatchBuffers
from .orthogonalize import orthogonalized

LAG = 30.0


class Scales(NamedTuple):
    """The numbers of an update that differ between variables."""

    floor: float  # This is the least D.
    root_mean_square: float  # This is the D of the whole tensor.
    penalty: float  # This share of g is in force.


def newest_weight(decay: float, batches: int) -> float:
    """The weight of the newest term in an average that is free of start-up bias."""
    return (1 - decay) / (1 - decay ** (batches + 1))


def update(
    groups: Sequence[Group], length: float, scales: dict[Variable, Scales], *, back: bool = False
) -> None:
    """Every prox that may raise runs before the first write, so that an error changes nothing.

    A step `back` goes up the averaged gradient, and leaves the averages as they are.
    """
    writes: list[Write] = []
    for group in groups:
        rows = dict(zip(group.variables, _rows(group, length, scales, back)))
        prox = Prox(group.g, partial(_apply_prox, group))
        copied = [v for v in rows if v.buffers.remainder is not None or _is_matrix_step(group, v)]
        if copied and not group.g._acts_on_pieces():
            writes += _update_copies(group, rows)
            continue
        # These wait for their turn, so that only one copy exists at a time.
        waiting = [partial(_update_copies, group.only([v]), {v: rows.pop(v)}) for v in copied]
        writes += [partial(_write_all, prepare) for prepare in waiting]
        writes += kernels.update([*rows.values()], prox) if rows else ()
    _write_all(lambda: writes)


def _write_all(prepare: Callable[[], list[Write]]) -> None:
    for write in prepare():
        write()


def _rows(group: Group, length: float, scales: dict[Variable, Scales], back: bool) -> list[Row]:
    g, options, rows = group.g, group.options, []
    lr, length = -group.lr if back else group.lr, (options.step_size or length) * bool(group.lr)
    kept = 1.0 if back else max(1 - lr * length * group.weight_decay, 0.0)
    lag = LAG if g.convex else 1.0  # Only a convex g keeps x the prox of x + τ·u at any τ.
    own_scales = [scales[v] for v in group.variables]
    if own_scales and isinstance(g, Joint):
        _, roots, penalties = zip(*own_scales)
        shared = sum(roots) / len(roots), max(penalties)
        own_scales = [Scales(each.floor, *shared) for each in own_scales]
    takes_one_step = not (g.elementwise or g._selects_entries())
    for v, (floor, root, penalty) in zip(group.variables, own_scales):
        own: MiniBatchBuffers = v.buffers
        average = own.gradient_average
        first, second = (0.0 if back else newest_weight(b, own.batches) for b in options.betas)
        row = average if back else v.grad, v.x, average, own.mean_square, own.subgradient
        coefficients = Coefficients(kept, first, second, length, lag, lr, options.eps, penalty)
        rows.append(Row(row, coefficients, floor, root + options.eps if takes_one_step else None))
    return rows


def _is_matrix_step(group: Group, variable: Variable) -> bool:
    return group.options.orthogonalize and variable.x.ndim > 1 and variable.tensor.numel() > 0


def _update_copies(group: Group, rows: dict[Variable, Row]) -> list[Write]:
    """The kernels work on copies of x in full precision, which orthogonalized steps have moved."""
    copies: list[Row] = []
    stores: list[Write] = []
    for v, row in rows.items():
        (gradient, _, average, mean_square, u), own = row.tensors, row.coefficients
        x, gradient = v.buffers.point(v.x), gradient.to(average.dtype)
        if _is_matrix_step(group, v) and own.length:
            direction = average.lerp(gradient, own.gradient_weight * (2 - own.gradient_weight))
            matrix = whole(direction if u is None else direction.add_(u), v.tensor)
            x = x.add(part_of(orthogonalized(matrix), v.tensor), alpha=-own.lr * own.length)
            own = own._replace(lr=0.0)
        copies.append(Row((gradient, x, average, mean_square, u), own, *row[2:]))
        if (remainder := v.buffers.remainder) is not None:
            stores.append(partial(narrow_, v.x, remainder, x))
        elif x is not v.x:
            stores.append(partial(v.x.copy_, x))
    return [*kernels.update(copies, Prox(group.g, partial(_apply_prox, group))), *stores]


def _apply_prox(
    group: Group, inputs: Sequence[Tensor], steps: Sequence[Any], mean_squares: Iterable[Tensor]
) -> list[Tensor]:
    if not group.g._selects_entries():
        return group.prox(inputs, steps)
    # Keep the largest z²·D. A floor on D would flatten it when most entries are pruned.
    roots = (v.sqrt() + torch.finfo(v.dtype).tiny ** 0.5 for v in mean_squares)
    kept = group.prox([z * root.sqrt() for z, root in zip(inputs, roots)], 1.0)
    return [z.where(each != 0, 0) for z, each in zip(inputs, kept)]
