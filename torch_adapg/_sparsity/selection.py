"""Which entries go next. Each function takes scores in which the pruned entries are negative."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


def lowest(scores: Sequence[Tensor], count: int) -> list[Tensor]:
    """Masks of the `count` lowest scores among all the tensors, and of every negative one.

    Ties go by position, so that the count is exact and every rank and device agrees.
    """
    joined = torch.cat([each.reshape(-1).to(scores[0].device) for each in scores])
    chosen = joined < 0
    if (missing := count - int(chosen.sum())) > 0:
        threshold = joined[~chosen].kthvalue(missing).values
        chosen, ties = joined < threshold, joined == threshold
        chosen |= ties & (ties.cumsum(0) <= count - chosen.sum())
    parts = chosen.split([each.numel() for each in scores])
    return [part.view(each.shape).to(each.device) for part, each in zip(parts, scores)]


def protect_n_of_m(scores: Tensor, kept: int, length: int) -> Tensor:
    """Makes the best scores infinite in each run of inputs, which lie along dimension 1."""
    moved = scores.movedim(1, -1)
    runs = moved.reshape(-1, length)
    best = runs.argsort(dim=-1, descending=True, stable=True)[:, :kept]
    spared = torch.zeros_like(runs, dtype=torch.bool).scatter_(-1, best, True) & (runs >= 0)
    return runs.masked_fill(spared, math.inf).view(moved.shape).movedim(-1, 1)


def apportion(sizes: Sequence[int], share: float) -> list[int]:
    """That share of each size, rounded so that the total is exact and no size is used up."""
    counts = [min(int(share * size), size - 1) for size in sizes]
    missing = round(share * sum(sizes)) - sum(counts)
    open_ones = [index for index, size in enumerate(sizes) if counts[index] < size - 1]
    for index in sorted(open_ones, key=lambda i: counts[i] - share * sizes[i])[: max(missing, 0)]:
        counts[index] += 1
    return counts
