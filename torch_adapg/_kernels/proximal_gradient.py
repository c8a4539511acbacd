"""The two passes of a proximal gradient step: its sums, and its update."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _compiled as compiled
from .._compat import foreach
from ..prox import Operator
from ..prox._arithmetic import limit_magnitude
from ..prox._foreign import Zero
from ..prox._forms import Balls, Form, Shrinkage
from .blocks import Terms, blocks, dot, flat
from .shrinkage import shrink_

SECANT_SUMS = 5
Scale = Tensor | float  # It is one number for a tensor, or one for each entry.
ROUNDINGS = 8.0  # A prox may leave so many roundings of a point in its result.


class Operands(NamedTuple):
    """The tensors of one variable that a step reads and writes."""

    point: Tensor
    gradient: Tensor
    last_point: Tensor
    last_gradient: Tensor

    def can_be_fused(self, *others: Scale) -> bool:
        return compiled.takes(self[0], self[1], *others, buffers=self[2:])


def times(x: Any, scale: Scale) -> Any:
    """x·scale, which is x itself, at no cost, for a scale of 1."""
    return x if not isinstance(scale, Tensor) and scale == 1 else x * scale


def over(x: Any, scale: Scale) -> Any:
    return x if not isinstance(scale, Tensor) and scale == 1 else x / scale


def plus(x: Tensor, direction: Tensor, step: Scale) -> Tensor:
    """x + step·direction, as a new tensor."""
    return x + step * direction if isinstance(step, Tensor) else x.add(direction, alpha=step)


def secant_sums(variables: Sequence[Operands]) -> list[Terms]:
    """Parts of ‖x‖², ‖∇f‖², ‖s‖², ‖d‖² and ⟨s, d⟩, with s and d the changes of x and of ∇f."""
    fused: list[Operands] = []
    others: list[Operands] = []
    for own in variables:
        (fused if own.can_be_fused() else others).append(own)
    parts: list[Terms] = [*compiled.loops.secant_sums(fused)] if fused else []
    return [*parts, _secant_sums_in_blocks(others)] if others else parts


def _secant_sums_in_blocks(variables: Sequence[Operands]) -> Tensor:
    terms: list[Tensor] = []
    s = d = None
    for _, block in blocks(*zip(*variables)):
        x, grad, last_x, last_grad = map(flat, block)
        if s is not None and (s.shape, s.dtype, s.device) != (x.shape, x.dtype, x.device):
            s = d = None  # Otherwise the last block's memory serves again, still in cache.
        inner = torch.vdot if x.is_complex() else torch.dot
        s, xx = torch.sub(x, last_x, out=s), inner(x, x)
        d, gg = torch.sub(grad, last_grad, out=d), inner(grad, grad)
        terms += xx, gg, inner(s, s), inner(d, d), inner(s, d)
    if len(terms) == SECANT_SUMS:
        return torch.stack(terms)
    return torch.stack([term.to(terms[0].device) for term in terms]).view(-1, SECANT_SUMS).sum(0)


def scaled_secant_sums(own: Operands, scale: Scale) -> Terms:
    """The same sums for one tensor, with x over the scale and ∇f times it."""
    if own.can_be_fused(scale):
        return compiled.loops.scaled_secant_sums(*own, scale)
    point, gradient, last_point, last_gradient = own
    x, grad = point / scale, gradient * scale
    s, d = (point - last_point).div_(scale), (gradient - last_gradient).mul_(scale)
    return [dot(x, x), dot(grad, grad), dot(s, s), dot(d, d), dot(s, d)]


def can_fuse(own: Operands, form: Form) -> bool:
    """Whether `fused_step_` and `fused_momentum_step_` apply."""
    if isinstance(form, Balls) and own.point.shape[:1] in ((2,), (3,)):
        return own.can_be_fused() and own.point.is_contiguous()
    return isinstance(form, Shrinkage) and own.can_be_fused()


def fused_step_(moves: Sequence[tuple[Operands, Form, float]]) -> None:
    """Store x and ∇f, then x ← prox(x − step·∇f), for each variable with its prox and its step."""
    rows = []
    for own, form, step in moves:
        if isinstance(form, Shrinkage):
            rows.append((*own, step, form))
        else:
            fused_momentum_step_(own, form, step=step, momentum=0.0)
    if rows:
        compiled.loops.plain_step_(rows)


def fused_momentum_step_(own: Operands, form: Form, *, step: float, momentum: float) -> Terms:
    """`momentum_input`, the prox, and `store_and_move_`."""
    if isinstance(form, Shrinkage):
        return compiled.loops.shrinkage_step_(*own, step, momentum, form)
    assert form is not None
    return compiled.loops.ball_step_(*own, step, momentum, form.radius)


def momentum_input(own: Operands, *, step: float, momentum: float) -> Tensor:
    """x + β·s − step·(∇f + β·d), as a new tensor."""
    if own.can_be_fused():
        result = torch.empty_like(own.point)
        compiled.loops.momentum_input(result, *own, step, momentum)
        return result
    slope = own.gradient.lerp(own.last_gradient, -momentum)
    return own.point.lerp(own.last_point, -momentum).add_(slope, alpha=-step)


def store_and_move_(own: Operands, result: Tensor, *, momentum: float) -> Terms:
    """Store x and ∇f, then x ← result.

    Returns ‖move‖², ‖c‖² and ⟨c, move⟩, where c is the part of the move that is not β·s.
    """
    if own.can_be_fused(result):
        return compiled.loops.store_and_move_(*own, result, momentum)
    move = result - own.point
    correction = move.sub(own.point - own.last_point, alpha=momentum)
    store_and_assign_(own, result)
    return [dot(move, move), dot(correction, correction), dot(correction, move)]


def store_and_assign_(own: Operands, result: Tensor) -> None:
    """Store x and ∇f, then x ← result, with no sums."""
    if own.can_be_fused(result):
        compiled.loops.store_and_move_(*own, result, 0.0)
        return
    foreach.copy_([own.last_point, own.last_gradient], [own.point, own.gradient])
    own.point.copy_(result)


def store_and_step_(variables: Sequence[Operands], *, step: float, g: Operator) -> None:
    """Store x and ∇f, then x ← prox(x − step·∇f), for a g that acts on pieces.

    A step of zero only stores. If it raises, the points are as they were.
    """
    stored, form = [], g._form()
    try:
        for _, (x, grad, last_x, last_grad) in blocks(*zip(*variables)):
            foreach.copy_(last_x + last_grad, x + grad)
            stored.append((x, last_x))
            if step:
                if len(x) == 1:
                    x[0].add_(grad[0], alpha=-step)
                else:
                    foreach.add_(x, grad, alpha=-step)
                if isinstance(form, Shrinkage) and not x[0].is_complex():
                    shrink_(x, step, form)
                elif not isinstance(g, Zero):
                    foreach.copy_(x, [g.prox(piece, step) for piece in x])
    except BaseException:
        for x, last_x in stored:
            foreach.copy_(x, last_x)
        raise


def step_with_residual(
    *, point: Tensor, gradient: Tensor, step: Scale, form: Shrinkage
) -> tuple[Tensor, Tensor]:
    """The end of a step and its fixed-point residual, for operands that a loop takes."""
    end, residual = torch.empty_like(point), torch.empty_like(point)
    compiled.loops.forward_backward(end, residual, point, gradient, step, form)
    return end, residual


def refined_residual(
    *, residual: Tensor, stepped: Tensor, again: Tensor, step: Scale, long_step: Scale
) -> Tensor:
    """The residual, corrected by how far a long prox step moved the point that it should keep."""
    if compiled.takes(residual, stepped, again, step, long_step):
        result = torch.empty_like(residual)
        compiled.loops.refined_residual(
            result, residual, stepped, again, step, long_step, ROUNDINGS
        )
        return result
    correction = (stepped - again).div_(long_step).nan_to_num_(0.0, 0.0, 0.0)
    eps = torch.finfo(stepped.dtype).eps
    rounding = stepped.abs().div_(step).add_(residual.abs()).mul_(ROUNDINGS * eps)
    return residual + limit_magnitude(correction, rounding)


def squared_distance(first: Tensor, second: Tensor) -> Terms:
    if compiled.takes(first, second):
        return [compiled.loops.squared_distance(first, second)]
    gap = first - second
    return [dot(gap, gap)]
