"""The prox of a `Shrinkage` in torch operations, in place on a block of real tensors."""

import math

import torch
from torch import Tensor

from .._compat import foreach
from ..prox._arithmetic import representable
from ..prox._forms import Shrinkage


def shrink_(points: tuple[Tensor, ...], step: float | tuple[Tensor, ...], form: Shrinkage) -> None:
    """The step is one number, or a tensor for each point."""
    first, (l1, l2, lower, upper) = points[0], form
    if isinstance(step, tuple):
        if l1:
            pulls = foreach.minimum(points, limits := foreach.mul(step, representable(l1, first)))
            foreach.neg_(limits)
            foreach.maximum_(pulls, limits)
            foreach.sub_(points, pulls)
        if l2:
            foreach.add_(divisors := foreach.mul(step, representable(l2, first)), 1.0)
            foreach.div_(points, divisors)
    else:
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
