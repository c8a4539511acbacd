"""The mini-batch kernels in torch operations: the reference, and what runs on a GPU."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compat import foreach
from ...prox._forms import Shrinkage
from ..blocks import FEW_BLOCKS, Block, Terms, blocks, flat
from ..proximal_gradient import times
from ..shrinkage import shrink_
from .operands import Prox, Row, SumOperands, Sums, Write

Tensors = tuple[Tensor, ...]


class Pieces(NamedTuple):
    """Pieces of tensors that have the same coefficients, with the row that each came from."""

    rows: Sequence[Row]
    columns: Block


def batch_sums(variables: Sequence[SumOperands]) -> list[list[Terms]]:
    parts: list[list[Terms]] = [[] for _ in variables]
    for has_prox in (False, True):
        chosen = [i for i, own in enumerate(variables) if (own.subgradient is not None) == has_prox]
        whole, sampled = [], []
        for x, gradient, u, v, sample in (variables[i] for i in chosen):
            row = (x, gradient) if u is None else (x, gradient, u)
            whole.append((v, *row))
            sampled.append((sample.start, *map(sample.of, row)))
        for sums, rows in ((_whole_sums, whole), (_sampled_sums, sampled)):
            for sources, block in blocks(*zip(*rows), most=FEW_BLOCKS):
                table = sums(*block)
                for place, source in enumerate(sources):
                    parts[chosen[source]].append(table[place])
    return parts


def _whole_sums(v: Tensors, x: Tensors, gradient: Tensors, u: Tensors = ()) -> Tensor:
    """Norms are the only sums that one launch takes over many tensors."""
    norm, h = foreach.norm, foreach.add(gradient, u) if u else gradient
    sums = [*norm(h), *norm(h, 1), *norm(x), *norm(v, 1), *norm(foreach.mul(h, x))]
    table = torch.stack(sums).view(-1, len(x))
    return torch.stack(
        [table[0].square(), table[1], table[2].square(), table[3], table[4].square()], 1
    )


def _sampled_sums(*columns: Tensors) -> Tensor:
    """The pieces have gaps, so they are joined first: foreach operations would loop over them."""
    start, x, h, *u = map(flat, columns)
    products = (start - x).mul_((h + u[0] if u else h).conj()).real
    if len(lengths := [piece.numel() for piece in columns[0]]) == 1:
        sums = products.sum(0, keepdim=True)
    else:
        signed = torch.cat([products, -products]).clamp_(min=0).split(lengths * 2)
        both = torch.stack(foreach.norm(signed, 1))
        sums = both[: len(lengths)] - both[len(lengths) :]
    return torch.nn.functional.pad(sums[:, None], (len(Sums._fields) - 1, 0))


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
        columns = (each for each in zip(*(row.tensors for row in alike)) if each[0] is not None)
        for sources, block in blocks(*columns, most=FEW_BLOCKS):
            pieces = Pieces([alike[source] for source in sources], block)
            _update_([pieces], prox) if len(block) == 5 else _update_without_prox_(pieces)


def _update_without_prox_(block: Pieces) -> None:
    gradients, points, averages, _ = block.columns
    own, roots = block.rows[0].coefficients, _update_averages_(block, gradients)
    if reach := own.lr * own.length:
        foreach.addcdiv_(points, averages, roots, value=-reach * (1 - own.gradient_weight))
        foreach.addcdiv_(points, gradients, roots, value=-reach * own.gradient_weight)


def _update_(parts: list[Pieces], prox: Prox) -> None:
    roots = [_update_averages_(p, foreach.add(p.columns[0], p.columns[-1])) for p in parts]
    if not parts[0].rows[0].coefficients.length:
        return
    steps: tuple[Any, ...] = sum(map(_to_prox_input_, parts, roots), ())
    penalties = [row.coefficients.penalty for part in parts for row in part.rows]
    columns = zip(*(part.columns for part in parts))
    joined: list[Tensors] = [sum(column, ()) for column in columns]
    _, points, _, squares, subgradients = joined
    is_one_real_block = len(parts) == 1 and not points[0].is_complex()
    if isinstance(form := prox.g._form(), Shrinkage) and is_one_real_block:
        foreach.copy_(subgradients, points)
        shrink_(points, steps, form._replace(l1=penalties[0] * form.l1, l2=penalties[0] * form.l2))
        foreach.sub_(subgradients, points)
        foreach.div_(subgradients, steps)
    else:
        results = prox.apply(points, [*map(times, steps, penalties)], (v.real for v in squares))
        for z, u, result, step in zip(points, subgradients, results, steps):
            u.copy_(z.sub_(result).div_(step))
            z.copy_(result)


def _update_averages_(block: Pieces, h: Tensors) -> Tensors:
    """Decay x, take this batch into the averages, and return D."""
    gradients, points, averages, squares = block.columns[:4]
    own = block.rows[0].coefficients
    if own.kept != 1:
        foreach.mul_(points, own.kept)
    foreach.lerp_(averages, gradients, own.gradient_weight)
    if h[0].is_complex():
        h, squares = tuple(t.abs() for t in h), tuple(t.real for t in squares)
    foreach.mul_(squares, 1 - own.square_weight)
    foreach.addcmul_(squares, h, h, value=own.square_weight)
    roots = foreach.sqrt(squares)
    if own.eps:
        foreach.add_(roots, own.eps)
    foreach.clamp_min_(roots, [row.floor for row in block.rows])
    return tuple(roots)


def _to_prox_input_(block: Pieces, roots: Tensors) -> tuple[Any, ...]:
    """Turn x into z, and return the prox steps τ = lag·length / D. They overwrite D."""
    gradients, points, averages, _, subgradients = block.columns
    _, (_, weight, _, length, lag, lr, _, _), _, tensor_root = block.rows[0]
    if tensor_root is None:
        foreach.reciprocal_(roots)
        foreach.mul_(roots, lag * length)
        foreach.addcmul_(points, subgradients, roots, value=1 - lr / lag)
        foreach.addcmul_(points, averages, roots, value=-lr / lag * (1 - weight))
        foreach.addcmul_(points, gradients, roots, value=-lr / lag * weight)
        return roots
    # The block is one whole tensor, and no entry's own step may exceed its single τ.
    step, root = lag * length / tensor_root, roots[0].clamp_(min=tensor_root / lag)
    direction = averages[0].lerp(gradients[0], weight).add_(subgradients[0])
    points[0].addcdiv_(direction, root, value=-length * lr).add_(subgradients[0], alpha=step)
    return (step,)
