"""The passes of a mini-batch step. u is a subgradient of g, and h = ∇f + u."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _compiled as compiled
from ..prox._arithmetic import representable
from ..prox._forms import Shrinkage
from .blocks import FEW_BLOCKS, Block, Terms, blocks_with_sources, dot, flat

Tensors = tuple[Tensor, ...]
Row = tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]  # ∇f, x, the last x, m, v and u


class Coefficients(NamedTuple):
    """Of one variable's step, as the compiled loops take them."""

    kept: float  # of x, by weight decay
    gradient_weight: float
    square_weight: float
    length: float
    lag: float
    lr: float


class Travel(NamedTuple):
    """What the sums of one variable are taken over."""

    point: Tensor
    gradient: Tensor
    subgradient: Tensor
    start: Tensor
    mean_square: Tensor
    floor: float


def distance_sums(variables: Sequence[Travel]) -> list[list[Terms]]:
    """For each variable, parts of these sums, with b = start − x and v the mean square of h:

    ‖h‖², ⟨h, b⟩, ‖x‖², Σv, ‖h‖₁, ⟨|h|, |b|⟩ and ⟨max(√v, floor), |b|⟩.
    """
    fits = [compiled.takes(own[0], own[1], buffers=own[2:5]) for own in variables]
    looped = iter(compiled.loops.distance_sums([*compress(variables, fits)]) if any(fits) else ())
    if all(fits):
        return [[sums] for sums in looped]
    others = iter(_sums_in_blocks([own for own, fit in zip(variables, fits) if not fit]))
    return [[next(looped)] if fit else next(others) for fit in fits]


def _sums_in_blocks(variables: Sequence[Travel]) -> list[list[Terms]]:
    parts: list[list[Terms]] = [[] for _ in variables]
    for sources, block in blocks_with_sources(
        *zip(*(own[:5] for own in variables)), most=FEW_BLOCKS
    ):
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
    norm, h, back = torch._foreach_norm, torch._foreach_add(grad, u), torch._foreach_sub(origin, x)
    roots = [*norm(h), *norm(x)]
    sums = [*norm(v, 1), *norm(h, 1)]
    torch._foreach_mul_(h, back)
    sums += norm(h, 1)
    torch._foreach_clamp_min_(h, 0.0)
    sums += norm(h, 1)
    h = torch._foreach_sqrt(v)
    torch._foreach_clamp_min_(h, floors)
    torch._foreach_mul_(h, back)
    table = torch.stack([*roots, *sums, *norm(h, 1)]).view(7, len(x))
    hh, xx, squares, magnitudes, travel, positive, summed = (table[row] for row in range(7))
    correlation = positive.mul(2).sub_(travel)
    columns = hh.square(), correlation, xx.square(), squares, magnitudes, travel, summed
    table = torch.stack(columns, 1)
    return [table[row] for row in range(len(x))]


def update_averages_(
    *,
    gradients: Tensors,
    subgradients: Tensors,
    gradient_averages: Tensors,
    mean_squares: Tensors,
    gradient_weight: float,
    square_weight: float,
    floors: list[float],
) -> Tensors:
    """Take in one batch, and return D: the root mean square of h, but at least the floor."""
    h = torch._foreach_add(gradients, subgradients)
    torch._foreach_lerp_(gradient_averages, gradients, gradient_weight)
    if h[0].is_complex():
        h, mean_squares = tuple(t.abs() for t in h), tuple(t.real for t in mean_squares)
    torch._foreach_mul_(mean_squares, 1 - square_weight)
    torch._foreach_addcmul_(mean_squares, h, h, value=square_weight)
    roots = torch._foreach_sqrt(mean_squares)
    torch._foreach_clamp_min_(roots, floors)
    return tuple(roots)


def to_prox_input_(
    *,
    points: Tensors,
    gradient_averages: Tensors,
    subgradients: Tensors,
    roots: Tensors,
    length: float,
    lag: float,
    lr: float,
) -> Tensors:
    """Turn x into z, and the roots D into the prox steps τ = lag·length / D, which it returns."""
    torch._foreach_reciprocal_(roots)
    torch._foreach_mul_(roots, lag * length)
    torch._foreach_addcmul_(points, subgradients, roots, value=1 - lr / lag)
    torch._foreach_addcmul_(points, gradient_averages, roots, value=-lr / lag)
    return roots


def to_prox_input_with_one_step_(
    *,
    point: Tensor,
    gradient_average: Tensor,
    subgradient: Tensor,
    root: Tensor,
    tensor_root: float,
    length: float,
    lag: float,
    lr: float,
) -> float:
    """The same with one τ, from the whole tensor's root, which no entry's own step may exceed."""
    root = root.clamp_(min=tensor_root / lag)
    point.addcdiv_(gradient_average + subgradient, root, value=-length * lr)
    prox_step = lag * length / tensor_root
    point.add_(subgradient, alpha=prox_step)
    return prox_step


def take_prox_result_(
    *, point: Tensor, subgradient: Tensor, result: Tensor, prox_step: Tensor | float
) -> None:
    """With z in `point` and its prox in `result`, write the new u and x."""
    subgradient.copy_(point.sub_(result).div_(prox_step))
    point.copy_(result)


def shrink_(*, points: Tensors, subgradients: Tensors, steps: Tensors, form: Shrinkage) -> None:
    """With z in `points`, write the new u and x for this prox. Real tensors only."""
    l1, l2, lower, upper = (representable(number, points[0]) for number in form)
    torch._foreach_copy_(subgradients, points)
    if l1:
        limits = torch._foreach_mul(steps, l1)
        pulls = torch._foreach_minimum(points, limits)
        torch._foreach_neg_(limits)
        torch._foreach_maximum_(pulls, limits)
        torch._foreach_sub_(points, pulls)
    if l2:
        divisors = torch._foreach_mul(steps, l2)
        torch._foreach_add_(divisors, 1.0)
        torch._foreach_div_(points, divisors)
    if form.lower > -math.inf:
        torch._foreach_clamp_min_(points, lower)
    if form.upper < math.inf:
        torch._foreach_clamp_max_(points, upper)
    torch._foreach_sub_(subgradients, points)
    torch._foreach_div_(subgradients, steps)


def fits_a_loop(row: Row) -> bool:
    return compiled.takes(row[1], row[0], buffers=row[2:])


def compiled_prox_input(
    row: Row, numbers: Coefficients, floor: float, tensor_root: float | None
) -> tuple[Tensor, Tensor | float]:
    """z and τ, with no change to the row. Given the whole tensor's root, there is one τ."""
    gradient, point, _, average, square, subgradient = row
    operands, z = (gradient, point, average, square, subgradient), torch.empty_like(point)
    if tensor_root is None:
        compiled.loops.minibatch_input(z, steps := torch.empty_like(z), *operands, numbers, floor)
        return z, steps
    floor, step = max(floor, tensor_root / numbers.lag), numbers.lag * numbers.length / tensor_root
    compiled.loops.minibatch_input_with_one_step(z, *operands, numbers, floor, step)
    return z, step


def take_result_in_one_loop_(
    row: Row, numbers: Coefficients, z: Tensor, result: Tensor, prox_step: Tensor | float
) -> None:
    """Store x, update the averages, and write the new u and x."""
    if not compiled.takes(z, result):
        result = torch.empty_like(z).copy_(result)
    compiled.loops.take_minibatch_result_(*row, numbers, z, result, prox_step)
