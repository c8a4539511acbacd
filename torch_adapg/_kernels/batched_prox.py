"""The prox of many tensors, with as few calls as the operator allows."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _compiled as compiled
from .._errors import NonFiniteError
from ..prox import Operator
from .blocks import HAVE_TRUE_VIEWS, Tensors, blocks, mapped


def batched_prox(g: Operator, points: Tensors, steps: Sequence[Any]) -> list[Tensor]:
    """Each step is a number, as a float or a tensor, or a tensor of steps for the entries."""
    results: dict[int, Tensor] = {}
    for members in _batches(g, points, steps):
        own_points = [points[i] for i in members]
        own_steps = [steps[i] for i in members]
        found = (_joined if g._acts_on_pieces() else _stacked)(g, own_points, own_steps)
        results.update(zip(members, found))
    return [
        results[i] if i in results else g._unchecked_prox(point, step)
        for i, (point, step) in enumerate(zip(points, steps))
    ]


def check_finite(g: Operator, inputs: Tensors, results: Tensors) -> None:
    """Call it before the results of a prox are written to the parameters."""
    if not (results and g._runs_users_code()) or _are_finite(results) or not _are_finite(inputs):
        return
    raise NonFiniteError(
        f"the prox {getattr(g, 'source', g)!r} returned NaN or infinity for a finite input. "
        "The parameters are still finite, so the run can go on once the prox is mended."
    )


def _are_finite(tensors: Tensors) -> bool:
    flags = [tensor.isfinite().all().to(tensors[0].device) for tensor in tensors]
    return bool(torch.stack(flags).all())


def _batches(g: Operator, points: Tensors, steps: Sequence[Any]) -> list[list[int]]:
    """The positions of the tensors that can share a call, at most a block for each."""
    # Where the compiled loops run, or a compiler fuses the calls, the copies would not pay.
    if len(points) < 2 or torch.compiler.is_compiling() or compiled.reads(points[0]):
        return []
    alike: dict[Any, list[int]] = {}
    for i, (point, step) in enumerate(zip(points, steps)):
        by_entry = isinstance(step, Tensor) and step.ndim == point.ndim
        if not (point.numel() and point.device.type in HAVE_TRUE_VIEWS):
            continue
        if g._acts_on_pieces() and (by_entry or not isinstance(step, Tensor)):
            alike.setdefault(None if by_entry else step, []).append(i)
        elif g._can_batch(point) and not (by_entry and point.ndim):
            alike.setdefault(point.shape, []).append(i)
    # An elementwise prox takes many temporaries, so its blocks are the small ones.
    joins = g._acts_on_pieces()
    batches = (
        [members[source] for source in sources]
        for members in alike.values()
        for sources, _ in blocks([points[i] for i in members], joins=joins, cuts=False)
    )
    return [members for members in batches if len(members) > 1]


def _joined(g: Operator, points: Tensors, steps: Sequence[Any]) -> Tensors:
    if isinstance(steps[0], Tensor):
        return mapped(lambda x, step: [g._unchecked_prox(x, step)], points, steps)[0]
    return mapped(lambda x: [g._unchecked_prox(x, steps[0])], points)[0]


def _stacked(g: Operator, points: Tensors, steps: Sequence[Any]) -> Tensors:
    stack = torch.stack(list(points))
    is_on_device = isinstance(steps[0], Tensor)
    vector = torch.stack(list(steps)) if is_on_device else stack.real.new_tensor(steps)
    return torch.vmap(g._unchecked_prox)(stack, vector.to(stack.real.dtype)).unbind()
