"""The prox of a `Shrinkage` in torch operations, in place on a block of real tensors."""

import math

import torch
from torch import Tensor

from .. import _compiled as compiled
from .._compat import foreach, view_base
from ..prox._arithmetic import representable
from ..prox._forms import Shrinkage
from .blocks import HAVE_TRUE_VIEWS, Tensors, gathered, mapped, views


def shrink_(points: tuple[Tensor, ...], step: float, form: Shrinkage) -> None:
    first, (l1, l2, lower, upper) = points[0], form
    threshold = representable(step * l1, first)
    if l1 and first.is_cpu and len(points) == 1:  # This takes one pass, and no temporary.
        torch.nn.functional.softshrink(first, threshold, out=first)  # type: ignore[call-arg]
    elif l1:
        foreach.clamp_max_(pulls := foreach.clamp_min(points, -threshold), threshold)
        foreach.sub_(points, pulls)
    if l2:
        foreach.div_(points, 1 + step * l2)
    if lower > -math.inf:
        foreach.clamp_min_(points, representable(lower, first))
    if upper < math.inf:
        foreach.clamp_max_(points, representable(upper, first))


def split_at_threshold_(buffers: Tensors, threshold: float) -> Tensors:
    """Clamp the magnitudes of an optimizer's own buffers, and return what that took off."""
    limit = representable(threshold, buffers[0])

    def split_(x: Tensor) -> Tensors:
        return torch.nn.functional.softshrink(x, limit), x.clamp_(-limit, limit)

    if len(buffers) == 1:
        return split_(buffers[0])[:1]
    if (vector := _packed(buffers)) is not None:
        return views(split_(vector)[0], buffers)
    excess, clamped = mapped(split_, buffers)
    foreach.copy_(buffers, clamped)
    return excess


def _packed(buffers: Tensors) -> Tensor | None:
    """One vector that shares their memory, since torch has those two operations for no lists.

    Buffers that have their memory to themselves are moved into one. Others stay where they are,
    or each could keep the memory of an earlier block alive.
    """
    first, size = buffers[0], sum(buffer.numel() for buffer in buffers)
    if first.device.type not in HAVE_TRUE_VIEWS or not all(map(compiled.is_dense, buffers)):
        return None
    if all(view_base(b) is None and b.untyped_storage().nbytes() == b.nbytes for b in buffers):
        with torch.inference_mode(False), torch.no_grad():
            for buffer, view in zip(buffers, views(gathered(buffers, buffers), buffers)):
                buffer.data = view
    storage, offset = first.untyped_storage(), first.storage_offset()
    for buffer in buffers:
        if buffer.untyped_storage() is not storage or buffer.storage_offset() != offset:
            return None
        offset += buffer.numel()
    return first.as_strided((size,), (1,))
