"""The two passes of a proximal gradient step: its sums, and its update."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...prox import Operator
from ...prox._arithmetic import limit_magnitude
from .blocks import blocks, dot, flat

SECANT_SUMS = 5
Scale = Tensor | float  # one number for a tensor, or one for each entry
ROUNDINGS = 8.0  # of a point, that a prox may leave in its result


def times(x: Any, scale: Scale) -> Any:
    """x·scale, which is x itself, at no cost, for a scale of 1."""
    return x if not isinstance(scale, Tensor) and scale == 1 else x * scale


def over(x: Any, scale: Scale) -> Any:
    return x if not isinstance(scale, Tensor) and scale == 1 else x / scale


def plus(x: Tensor, direction: Tensor, step: Scale) -> Tensor:
    """x + step·direction, as a new tensor."""
    return x + step * direction if isinstance(step, Tensor) else x.add(direction, alpha=step)


def secant_sums(
    *,
    points: Sequence[Tensor],
    gradients: Sequence[Tensor],
    last_points: Sequence[Tensor],
    last_gradients: Sequence[Tensor],
) -> Tensor:
    """‖x‖², ‖∇f‖², ‖s‖², ‖d‖² and ⟨s, d⟩, with s and d the changes of x and of ∇f."""
    terms: list[Tensor] = []
    s = d = None
    for block in blocks(points, gradients, last_points, last_gradients):
        x, grad, last_x, last_grad = map(flat, block)
        if s is not None and (s.shape, s.dtype, s.device) != (x.shape, x.dtype, x.device):
            s = d = None  # else the last block's memory serves again, still in cache
        inner = torch.vdot if x.is_complex() else torch.dot
        s, xx = torch.sub(x, last_x, out=s), inner(x, x)
        d, gg = torch.sub(grad, last_grad, out=d), inner(grad, grad)
        terms += xx, gg, inner(s, s), inner(d, d), inner(s, d)
    if len(terms) == SECANT_SUMS:
        return torch.stack(terms)
    return torch.stack([term.to(terms[0].device) for term in terms]).view(-1, SECANT_SUMS).sum(0)


def scaled_secant_sums(
    *, point: Tensor, gradient: Tensor, last_point: Tensor, last_gradient: Tensor, scale: Scale
) -> list[Tensor]:
    """The same sums for one tensor, with x over the scale and ∇f times it."""
    x, grad = point / scale, gradient * scale
    s, d = (point - last_point).div_(scale), (gradient - last_gradient).mul_(scale)
    return [dot(x, x), dot(grad, grad), dot(s, s), dot(d, d), dot(s, d)]


def store_and_step_(
    *,
    points: Sequence[Tensor],
    gradients: Sequence[Tensor],
    last_points: Sequence[Tensor],
    last_gradients: Sequence[Tensor],
    step: float,
    g: Operator,
) -> None:
    """Store x and ∇f, then x ← prox(x − step·∇f), for a g that acts on pieces.

    A step of zero only stores. If it raises, the points are as they were.
    """
    stored = []
    try:
        for x, grad, last_x, last_grad in blocks(points, gradients, last_points, last_gradients):
            torch._foreach_copy_(last_x + last_grad, x + grad)
            stored.append((x, last_x))
            if step:
                if len(x) == 1:
                    x[0].add_(grad[0], alpha=-step)
                else:
                    torch._foreach_add_(x, grad, alpha=-step)
                g._prox_pieces_(x, step)
    except BaseException:
        for x, last_x in stored:
            torch._foreach_copy_(x, last_x)
        raise


def gradient_step(*, point: Tensor, gradient: Tensor, step: Scale) -> Tensor:
    """x − step·∇f, as a new tensor."""
    return plus(point, gradient, -step)


def fixed_point_residual(*, point: Tensor, stepped: Tensor, step: Scale) -> Tensor:
    return (point - stepped).div_(step)


def refined_residual(
    *, residual: Tensor, stepped: Tensor, again: Tensor, step: Scale, long_step: Scale
) -> Tensor:
    """The residual, corrected by how far a long prox step moved the point that it should keep."""
    correction = (stepped - again).div_(long_step).nan_to_num_(0.0, 0.0, 0.0)
    eps = torch.finfo(stepped.dtype).eps
    rounding = stepped.abs().div_(step).add_(residual.abs()).mul_(ROUNDINGS * eps)
    return residual + limit_magnitude(correction, rounding)


def squared_distance(first: Tensor, second: Tensor) -> Tensor:
    gap = first - second
    return dot(gap, gap)
