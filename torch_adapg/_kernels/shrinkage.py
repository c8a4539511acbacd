"""The prox of a `Shrinkage` in torch operations, in place on a block of real tensors."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._compat import foreach
from ..prox._arithmetic import representable
from ..prox._forms import Shrinkage


def shrink_(points: tuple[Tensor, ...], step: float | Sequence[Tensor], form: Shrinkage) -> None:
    """The step is one number, or a tensor for each point."""
    first = points[0]
    l1, l2, lower, upper = (representable(number, first) for number in form)
    if isinstance(step, Sequence):
        if l1:
            pulls = foreach.minimum(points, limits := foreach.mul(tuple(step), l1))
            foreach.neg_(limits)
            foreach.maximum_(pulls, limits)
            foreach.sub_(points, pulls)
        if l2:
            foreach.add_(divisors := foreach.mul(tuple(step), l2), 1.0)
            foreach.div_(points, divisors)
    else:
        threshold = representable(step * form.l1, first)
        if l1 and first.is_cpu and len(points) == 1:  # This takes one pass, and no temporary.
            torch.nn.functional.softshrink(first, threshold, out=first)  # type: ignore[call-arg]
        elif l1:
            foreach.clamp_max_(pulls := foreach.clamp_min(points, -threshold), threshold)
            foreach.sub_(points, pulls)
        if l2:
            foreach.div_(points, 1 + step * form.l2)
    if form.lower > -math.inf:
        foreach.clamp_min_(points, lower)
    if form.upper < math.inf:
        foreach.clamp_max_(points, upper)
