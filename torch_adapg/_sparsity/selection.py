"""Which entries go next. Scores are negative for those that are pruned already."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, count
from typing import NamedTuple

import torch
from torch import Tensor

Score = Callable[[Tensor, int], Tensor]  # Scores a tensor, or a sample of it with that stride.
SAMPLE = 2**18


class Cut(NamedTuple):
    """A tensor loses its entries under the threshold, and the first few that equal it."""

    threshold: float
    below: int
    ties: int


def sample_stride(entries: int, size: int = SAMPLE) -> int:
    """A stride for a sample of about this size. It is prime, so as to reach all columns."""
    candidates = count(max(entries // size, 1))
    return next(n for n in candidates if n != 2 and all(n % d for d in range(2, math.isqrt(n) + 1)))


def lowest(score: Score, limits: dict[Tensor, int], total: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Masks of the `total` lowest scores, of which each tensor has at most its limit.

    Ties go by position, so that the count is exact and every rank and device agrees. Only one
    tensor's scores exist at a time.
    """
    cuts = dict[Tensor, Cut]()
    free = list(limits)
    while free:
        cuts |= _cuts(score, free, total)
        over = {t for t in free if cuts[t].below + cuts[t].ties > limits[t]}
        if not over:
            break
        for tensor in filter(over.__contains__, free):
            cuts |= _cuts(score, [tensor], limits[tensor])
            total -= cuts[tensor].below + cuts[tensor].ties
        free = [tensor for tensor in free if tensor not in over]
    for tensor, cut in cuts.items():
        scores = score(tensor, 1)
        mask = _compare(torch.lt, scores, cut.threshold)
        if cut.ties:
            ties = _compare(torch.eq, scores, cut.threshold).flatten()
            ties[ties.nonzero()[cut.ties :]] = False
            mask |= ties.view(mask.shape)
        yield tensor, mask


def _cuts(score: Score, tensors: Sequence[Tensor], total: int) -> dict[Tensor, Cut]:
    """A sample brackets the threshold, and one pass collects the scores within the bracket."""
    entries = sum(tensor.numel() for tensor in tensors)
    stride = sample_stride(entries)
    sample = torch.cat([score(tensor, stride).flatten().cpu() for tensor in tensors]).sort().values
    rank = total * len(sample) // entries
    margin = 2 * math.isqrt(len(sample)) + 1
    while True:
        low = max(sample[rank - margin].item(), 0.0) if rank >= margin else 0.0
        high = sample[rank + margin].item() if rank + margin < len(sample) else math.inf
        under, at_low, bands = zip(*(_bracket(score(t, 1), low, high) for t in tensors))
        missing = total - sum(under) - sum(at_low)
        band = torch.cat(bands)
        if (total >= sum(under) or not low) and (missing <= len(band) or high == math.inf):
            break
        margin *= 8
    if missing > 0 and len(band):
        low = band.kthvalue(min(missing, len(band))).values.item()
        under = tuple(n + m + int((each < low).sum()) for n, m, each in zip(under, at_low, bands))
        at_low = tuple(int((each == low).sum()) for each in bands)
    cuts = {}
    missing = max(total - sum(under), 0)
    for tensor, below, ties in zip(tensors, under, at_low):
        cuts[tensor] = Cut(low, below, min(ties, missing))
        missing -= cuts[tensor].ties
    return cuts


def _bracket(scores: Tensor, low: float, high: float) -> tuple[int, int, Tensor]:
    """How many are under `low` and how many at it, and the others up to `high`."""
    under = _compare(torch.lt, scores, low)
    above = _compare(torch.gt, scores, low)
    counts = int(under.count_nonzero()), int(above.count_nonzero())
    band = scores[above.logical_and_(_compare(torch.le, scores, high))]
    return counts[0], scores.numel() - sum(counts), band.cpu()


def _compare(relation: Callable[..., Tensor], scores: Tensor, other: Tensor | float) -> Tensor:
    """On the CPU, a comparison is vectorized only if its result has the dtype of its input."""
    return relation(scores, other, out=torch.empty_like(scores)).bool()


def lowest_in_runs(scores: Tensor, dim: int, kept: int, length: int, share: float) -> Tensor:
    """A mask of about that share of the entries that are not among the best of their run."""
    runs = scores.unflatten(dim, (-1, length)).movedim(dim + 1, 0).contiguous()
    beaten = torch.zeros_like(runs)
    result = torch.empty_like(runs[0])
    for first, second in combinations(range(length), 2):
        beaten[first].add_(torch.lt(runs[first], runs[second], out=result))
        beaten[second].add_(1).sub_(result)
    mask = beaten.ge_(kept).bool()
    if share < 1:
        stride = sample_stride(runs.numel(), 2**14)
        sample = runs.view(-1)[::stride][mask.view(-1)[::stride]]
        rank = round(share * len(sample))
        mask &= _compare(torch.le, runs, sample.kthvalue(rank).values if rank else -1)
    return mask.movedim(0, dim + 1).flatten(dim, dim + 1)


def apportion(sizes: Sequence[int], share: float) -> list[int]:
    """A share of each size, rounded so that the total is exact and no size is used up."""
    counts = [min(int(share * size), size - 1) for size in sizes]
    for _ in range(round(share * sum(sizes)) - sum(counts)):
        open_ones = [index for index, size in enumerate(sizes) if counts[index] < size - 1]
        if open_ones:
            counts[min(open_ones, key=lambda i: counts[i] - share * sizes[i])] += 1
    return counts
