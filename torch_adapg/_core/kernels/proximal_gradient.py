"""The two passes of a proximal gradient step: its sums, and its update."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...prox import Operator
from .blocks import blocks, dot, flat

SECANT_SUMS = 5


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


def gradient_step(*, point: Tensor, gradient: Tensor, step: float) -> Tensor:
    """x − step·∇f, as a new tensor."""
    return point.add(gradient, alpha=-step)


def squared_distance(first: Tensor, second: Tensor) -> Tensor:
    gap = first - second
    return dot(gap, gap)
