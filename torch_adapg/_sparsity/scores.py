"""What it would cost to remove each entry: its squared distance from zero in the steps' metric."""

import math
import statistics
from bisect import bisect
from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor

from .._kernels.half_precision import wide_dtype
from .._optim.pruning import Pruner
from .._structure.couplings import Coupling
from .selection import sample_stride

# An entry's metric is at least this share of its tensor's, so that size breaks ties among the idle.
METRIC_FLOOR = 1e-3


class Scores:
    """Scores one tensor at a time. An entry that is pruned already gets −1.

    A tensor whose gradient has been small counts as if it were typical. Attention's queries and
    keys have such a gradient for long, and would otherwise go first.
    """

    def __init__(self, pruner: Pruner, tensors: Sequence[Tensor]) -> None:
        self._pruner = pruner
        self._means = {tensor: self._mean_root(tensor) for tensor in tensors}
        self._typical = _typical({tensor: mean for tensor, mean in self._means.items() if mean})

    def __call__(self, tensor: Tensor, stride: int = 1) -> Tensor:
        """The scores of a tensor, or with a stride, of a flat sample of it."""
        x = sampled(self._pruner.values(tensor), stride)
        x = x.abs() if x.is_complex() else x
        scores = x.to(wide_dtype(x.dtype), copy=True).square_()
        mean = self._means[tensor]
        if mean:
            squares = sampled(self._pruner.mean_squares(tensor), stride)  # type: ignore[arg-type]
            scores *= squares.div(mean).div_(mean).add_(METRIC_FLOOR**2).sqrt_()
            scores *= max(mean / self._typical, 1.0)
        held = self._pruner.held(tensor)
        if held is not None:
            scores.sub_(sampled(held, stride).view(torch.int8))
        return scores

    def _mean_root(self, tensor: Tensor) -> float:
        squares = self._pruner.mean_squares(tensor)
        if squares is None:
            return 0.0
        stride = sample_stride(tensor.numel(), 2**12)
        roots = sampled(squares, stride).sqrt()
        held = self._pruner.held(tensor)
        if held is not None:  # Their gradients are ignored.
            roots = roots[~sampled(held, stride)]
        mean = roots.mean().item()
        return mean if torch.finfo(roots.dtype).tiny ** 0.5 < mean < math.inf else 0.0


def unit_scores(pruner: Pruner, coupling: Coupling) -> Tensor:
    """Σ w²·v over each unit estimates its effect on the loss, whatever each layer's scale."""
    totals = []
    is_held = []
    for member in coupling.parameters:
        x = pruner.values(member.tensor).abs()
        squares = pruner.mean_squares(member.tensor)
        costs = x.to(wide_dtype(x.dtype)).square_()
        if squares is not None:  # With no gradient yet, the sizes decide.
            costs *= squares + torch.finfo(costs.dtype).tiny ** 0.75
        totals.append(member.per_unit(costs))
        is_held.append(member.is_everywhere(pruner.mask(member.tensor)))
    return torch.stack(totals).sum(0).masked_fill_(torch.stack(is_held).all(0), -1)


def _typical(means: dict[Tensor, float]) -> float:
    """The median over entries, unless a large tensor drags it far under that over tensors."""
    ordered = sorted(means, key=means.__getitem__)
    if not ordered:
        return 1.0
    counts = list(accumulate(tensor.numel() for tensor in ordered))
    middle = ordered[bisect(counts, counts[-1] // 2)]
    return max(means[middle], statistics.median(means.values()) / 10)


def sampled(tensor: Tensor, stride: int) -> Tensor:
    return tensor if stride == 1 else tensor.reshape(-1)[::stride]
