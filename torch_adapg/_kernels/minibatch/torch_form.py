"""The mini-batch kernels in torch operations: the reference, and what runs on a GPU."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compat import foreach
from ...prox._foreign import Zero
from ...prox._forms import Shrinkage
from ..blocks import FEW_BLOCKS, Block, Terms, blocks, dot, flat
from ..shrinkage import shrink_
from .operands import Prox, Row, SumOperands, Write

Tensors = tuple[Tensor, ...]


class Pieces(NamedTuple):
    """Pieces of tensors that have the same coefficients, with the row that each came from."""

    rows: Sequence[Row]
    columns: Block


def distance_sums(variables: Sequence[SumOperands]) -> list[list[Terms]]:
    parts: list[list[Terms]] = [[] for _ in variables]
    for sources, block in blocks(*zip(*(own[:5] for own in variables)), most=FEW_BLOCKS):
        floors = [variables[source].floor for source in sources]
        if len(sources) == 1 or block[0][0].is_complex():
            rows = [_sums_of_one(*pieces, floor) for *pieces, floor in zip(*block, floors)]
        else:
            rows = _sums_of_each(block, floors)
        for source, row in zip(sources, rows):
            parts[source].append(row)
    return parts


def _sums_of_one(*pieces: Any) -> Terms:
    x, grad, u, origin, v = (flat([piece]) for piece in pieces[:5])
    h, back, v = grad + u, origin - x, v.real
    terms = [dot(h, h), dot(h, back), dot(x, x), v.sum()]
    h, back = h.abs(), back.abs()
    return [*terms, h.sum(), dot(h, back), dot(v.sqrt().clamp_(min=pieces[5]), back)]


def _sums_of_each(block: Block, floors: list[float]) -> list[Terms]:
    """Norms are the only sums that one launch takes over many tensors."""
    x, grad, u, origin, v = block
    norm, h, back = foreach.norm, foreach.add(grad, u), foreach.sub(origin, x)
    roots = [*norm(h), *norm(x)]
    sums = [*norm(v, 1), *norm(h, 1)]
    foreach.mul_(h, back)
    sums += norm(h, 1)
    foreach.clamp_min_(h, 0.0)
    sums += norm(h, 1)
    h = foreach.sqrt(v)
    foreach.clamp_min_(h, floors)
    foreach.mul_(h, back)
    table = torch.stack([*roots, *sums, *norm(h, 1)]).view(7, len(x))
    hh, xx, squares, magnitudes, travel, positive, summed = (table[row] for row in range(7))
    correlation = positive.mul(2).sub_(travel)
    columns = hh.square(), correlation, xx.square(), squares, magnitudes, travel, summed
    table = torch.stack(columns, 1)
    return [table[row] for row in range(len(x))]


def update(rows: Sequence[Row], prox: Prox) -> Write:
    """It works in place if g acts on pieces. Any other prox may raise, so it gets copies."""
    if prox.g._acts_on_pieces():
        return partial(_update_in_blocks_, rows, prox)
    copies = [[row.tensors[0], *(t.clone() for t in row.tensors[1:])] for row in rows]
    _update_([Pieces([row], tuple(zip(copy))) for row, copy in zip(rows, copies)], prox)
    # The rows may be on different devices, which one foreach operation cannot span.
    return lambda: [foreach.copy_([*row.tensors[1:]], copy[1:]) for row, copy in zip(rows, copies)]


def _update_in_blocks_(rows: Sequence[Row], prox: Prox) -> None:
    for coefficients in dict.fromkeys(row.coefficients for row in rows):
        alike = [row for row in rows if row.coefficients == coefficients]
        columns = zip(*(row.tensors for row in alike))
        for sources, block in blocks(*columns, most=FEW_BLOCKS):
            _update_([Pieces([alike[source] for source in sources], block)], prox)


def _update_(parts: list[Pieces], prox: Prox) -> None:
    roots = [_update_averages_(block) for block in parts]
    if not parts[0].rows[0].coefficients.lr:
        return
    steps: tuple[Any, ...] = sum(map(_to_prox_input_, parts, roots), ())
    columns = zip(*(part.columns for part in parts))
    _, points, _, _, squares, subgradients = [sum(column, ()) for column in columns]
    is_one_real_block = len(parts) == 1 and not parts[0].columns[1][0].is_complex()
    if isinstance(prox.g, Zero):
        foreach.zero_(subgradients)  # An earlier prox may have left some.
    elif isinstance(form := prox.g._form(), Shrinkage) and is_one_real_block:
        foreach.copy_(subgradients, points)
        shrink_(points, steps, form)
        foreach.sub_(subgradients, points)
        foreach.div_(subgradients, steps)
    else:
        results = prox.apply(points, steps, (square.real for square in squares))
        for z, u, result, step in zip(points, subgradients, results, steps):
            u.copy_(z.sub_(result).div_(step))
            z.copy_(result)


def _update_averages_(block: Pieces) -> Tensors:
    """Store x, decay it, take this batch into the averages, and return D."""
    gradients, points, last_points, averages, squares, subgradients = block.columns
    own = block.rows[0].coefficients
    foreach.copy_(last_points, points)
    if own.kept != 1:
        foreach.mul_(points, own.kept)
    h = foreach.add(gradients, subgradients)
    foreach.lerp_(averages, gradients, own.gradient_weight)
    if h[0].is_complex():
        h, squares = tuple(t.abs() for t in h), tuple(t.real for t in squares)
    foreach.mul_(squares, 1 - own.square_weight)
    foreach.addcmul_(squares, h, h, value=own.square_weight)
    roots = foreach.sqrt(squares)
    foreach.clamp_min_(roots, [row.floor for row in block.rows])
    return tuple(roots)


def _to_prox_input_(block: Pieces, roots: Tensors) -> tuple[Any, ...]:
    """Turn x into z, and return the prox steps τ = lag·length / D. They overwrite D."""
    _, points, _, averages, _, subgradients = block.columns
    _, (*_, length, lag, lr), _, tensor_root = block.rows[0]
    if tensor_root is None:
        foreach.reciprocal_(roots)
        foreach.mul_(roots, lag * length)
        foreach.addcmul_(points, subgradients, roots, value=1 - lr / lag)
        foreach.addcmul_(points, averages, roots, value=-lr / lag)
        return roots
    # The block is one whole tensor, and no entry's own step may exceed its single τ.
    step, root = lag * length / tensor_root, roots[0].clamp_(min=tensor_root / lag)
    points[0].addcdiv_(averages[0] + subgradients[0], root, value=-length * lr)
    points[0].add_(subgradients[0], alpha=step)
    return (step,)
