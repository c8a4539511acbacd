"""The two passes of a proximal gradient step: its sums, and its update."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _compiled as compiled
from .._compat import foreach
from .._rounding import SUM_ERROR
from ..prox import Operator
from ..prox._arithmetic import limit_magnitude
from ..prox._forms import Balls, Form, Shrinkage
from . import gpu, plain_blocks
from .blocks import Tensors, Terms, blocks, dot, flat
from .gpu import plain as triton_form

Scale = Tensor | float  # One number for a tensor, or one for each entry.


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
    if variables and all(map(triton_form.takes, variables)):
        return [triton_form.secant_sums(variables)]
    fused: list[Operands] = []
    others: list[Operands] = []
    for own in variables:
        (fused if own.can_be_fused() else others).append(own)
    parts: list[Terms] = [*compiled.loops.secant_sums(fused)] if fused else []
    return [*parts, plain_blocks.secant_sums(others)] if others else parts


def scaled_secant_sums(own: Operands, scale: Scale) -> Terms:
    """The same sums for one tensor, with x over the scale and ∇f times it."""
    if own.can_be_fused(scale):
        return compiled.loops.scaled_secant_sums(*own, scale)
    point, gradient, last_point, last_gradient = own
    x = point / scale
    grad = gradient * scale
    s = (point - last_point).div_(scale)
    d = (gradient - last_gradient).mul_(scale)
    return [dot(x, x), dot(grad, grad), dot(s, s), dot(d, d), dot(s, d)]


def can_fuse(own: Operands, form: Form) -> bool:
    """Whether `fused_step_` and `fused_momentum_step_` apply."""
    if gpu.is_in_use(own.point):  # Triton's interpreter takes the place of the loops.
        return False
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
    """`momentum_inputs`, the prox, and `store_and_move_`."""
    if isinstance(form, Shrinkage):
        return compiled.loops.shrinkage_step_(*own, step, momentum, form)
    assert form is not None
    return compiled.loops.ball_step_(*own, step, momentum, form.radius)


def momentum_inputs(variables: Sequence[Operands], *, step: float, momentum: float) -> list[Tensor]:
    """x + β·s − step·(∇f + β·d), as new tensors."""
    if all(own.can_be_fused() for own in variables):
        results = [torch.empty_like(own.point) for own in variables]
        for result, own in zip(results, variables):
            compiled.loops.momentum_input(result, *own, step, momentum)
        return results
    found: dict[int, Tensor] = {}
    for sources, (x, gradient, last_x, last_gradient) in blocks(*zip(*variables), cuts=False):
        inputs = foreach.lerp(x, last_x, -momentum)
        foreach.add_(inputs, foreach.lerp(gradient, last_gradient, -momentum), alpha=-step)
        found.update(zip(sources, inputs))
    return [found[source] for source in range(len(variables))]


def gradient_steps(points: Tensors, gradients: Tensors, *, step: float) -> list[Tensor]:
    """x − step·∇f, as new tensors."""
    found: dict[int, Tensor] = {}
    for sources, block in blocks(points, gradients, cuts=False):
        found.update(zip(sources, foreach.add(*block, alpha=-step)))
    return [found[source] for source in range(len(points))]


def store_and_move_(
    variables: Sequence[Operands], results: Tensors, *, momentum: float
) -> list[Terms]:
    """Store x and ∇f, then x ← result.

    Returns parts of ‖move‖², ‖c‖² and ⟨c, move⟩, where c is the part of the move that is not β·s.
    """
    pairs = list(zip(variables, results))
    if all(own.can_be_fused(result) for own, result in pairs):
        return [compiled.loops.store_and_move_(*own, result, momentum) for own, result in pairs]
    parts: list[Terms] = []
    for _, (x, gradient, last_x, last_gradient, ends) in blocks(*zip(*variables), results):
        move = flat(foreach.sub(ends, x))
        correction = move.sub(flat(foreach.sub(x, last_x)), alpha=momentum)
        foreach.copy_(last_x + last_gradient, x + gradient)
        foreach.copy_(x, ends)
        parts.append([dot(move, move), dot(correction, correction), dot(correction, move)])
    return parts


def store_and_assign_(variables: Sequence[Operands], results: Tensors) -> None:
    """Store x and ∇f, then x ← result, with no sums."""
    if all(own.can_be_fused(result) for own, result in zip(variables, results)):
        store_and_move_(variables, results, momentum=0.0)
        return
    for _, (x, gradient, last_x, last_gradient, ends) in blocks(*zip(*variables), results):
        foreach.copy_(last_x + last_gradient, x + gradient)
        foreach.copy_(x, ends)


def store_and_step_(variables: Sequence[Operands], *, step: float, g: Operator) -> None:
    """Store x and ∇f, then x ← prox(x − step·∇f), for a g that acts on pieces.

    A step of zero only stores. If it raises, the points are as they were.
    """
    fits = step and gpu.applies(g) and all(map(triton_form.takes, variables))
    (triton_form if fits else plain_blocks).store_and_step_(variables, step=step, g=g)


def step_with_residual(
    *, point: Tensor, gradient: Tensor, step: Scale, form: Shrinkage
) -> tuple[Tensor, Tensor]:
    """The end of a step and its fixed-point residual, for operands that a loop takes."""
    end = torch.empty_like(point)
    residual = torch.empty_like(point)
    compiled.loops.forward_backward(end, residual, point, gradient, step, form)
    return end, residual


def refined_residual(
    *, residual: Tensor, stepped: Tensor, again: Tensor, step: Scale, long_step: Scale
) -> Tensor:
    """The residual, corrected by how far a long prox step moved the point that it should keep."""
    if compiled.takes(residual, stepped, again, step, long_step):
        result = torch.empty_like(residual)
        compiled.loops.refined_residual(
            result, residual, stepped, again, step, long_step, 2 * SUM_ERROR
        )
        return result
    correction = (stepped - again).div_(long_step).nan_to_num_(0.0, 0.0, 0.0)
    eps = torch.finfo(stepped.dtype).eps
    rounding = stepped.abs().div_(step).add_(residual.abs()).mul_(2 * SUM_ERROR * eps)
    return residual + limit_magnitude(correction, rounding)


def squared_distance(first: Tensor, second: Tensor) -> Terms:
    if compiled.takes(first, second):
        return [compiled.loops.squared_distance(first, second)]
    gap = first - second
    return [dot(gap, gap)]
