"""The prox of a `Shrinkage` in torch operations, in place on a block of real tensors."""

import math

import torch
from torch import Tensor

from .._compat import foreach
from ..prox._arithmetic import representable
from ..prox._forms import Shrinkage


def shrink_(points: tuple[Tensor, ...], step: float, form: Shrinkage) -> None:
    first = points[0]
    l1, l2, lower, upper = form
    threshold = representable(step * l1, first)
    if l1 and first.is_cpu and len(points) == 1:  # One pass, and no temporary.
        torch.nn.functional.softshrink(first, threshold, out=first)  # type: ignore[call-arg]
    elif l1:
        pulls = foreach.clamp_min(points, -threshold)
        foreach.clamp_max_(pulls, threshold)
        foreach.sub_(points, pulls)
    if l2:
        foreach.div_(points, 1 + step * l2)
    if lower > -math.inf:
        foreach.clamp_min_(points, representable(lower, first))
    if upper < math.inf:
        foreach.clamp_max_(points, representable(upper, first))
