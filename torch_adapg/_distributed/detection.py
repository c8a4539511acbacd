"""Finds out how a model is spread over the ranks."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._compat import check_fsdp1_marks, foreach
from .ranks import Ranks
from .sharding import flat_shards, is_flat_shard, is_sharded, local, shard_count


class RankLayout(NamedTuple):
    """The parameters that one rank holds."""

    shapes: list[list[tuple[int, ...]]]  # By group.
    sizes: list[float]  # Norms, which tell copies from other tensors of the same shape.
    trainable: list[int]  # The trainable entries of each parameter.
    has_flat_shards: bool


def detect_sharding(process_group: Any, groups: list[list[Tensor]], zero: Any) -> Ranks:
    """Find out what each rank holds, in one collective. All ranks raise, or none does."""
    ranks = Ranks(process_group)
    if ranks.size == 1:
        return ranks
    tensors = [p for group in groups for p in group]
    shapes = [[tuple(p.shape) for p in group] for group in groups]
    trainable = [*map(_trainable_entries, tensors)]
    flat = flat_shards(tensors)
    layouts = ranks.gather(RankLayout(shapes, norms(tensors), trainable, bool(flat)))
    if len({len(each.shapes) for each in layouts}) > 1:
        raise ValueError(
            f"the ranks have {[len(each.shapes) for each in layouts]} parameter groups: give "
            f"them the same groups, or pass process_group=False for optimizers that work apart"
        )
    marks = [repr((each.shapes, each.sizes)) for each in layouts]
    distinct = dict(zip(marks, layouts))
    parts = list(distinct.values())
    own = list(distinct).index(marks[ranks.rank])
    ranks.copies = min(Counter(marks).values())
    if any(each.has_flat_shards for each in layouts):
        if len(parts) == 1:  # Shards can be equal, as when all start at zero.
            count = shard_count(flat[0], ranks.size)
            parts = layouts[:count]
            own = ranks.rank % count
            ranks.copies = ranks.size // count
        _record_flat_shards(ranks, tensors, parts, own)
    elif zero or any(each.shapes != shapes for each in layouts):
        check_fsdp1_marks()
        ranks.is_split = True
        ranks.copies = 1 if zero else ranks.copies
        idle = [rank for rank, each in enumerate(layouts) if not any(each.trainable)]
        if idle:
            raise ValueError(
                f"ranks {idle} hold no trainable parameter: use DistributedDataParallel with no "
                f"ZeroRedundancyOptimizer, or fully_shard, which splits each tensor"
            )
        if zero:
            everything = (p for group in zero.param_groups for p in group["params"])
            _assign_offsets(ranks, ((p, _trainable_entries(p)) for p in everything))
        else:
            others = [(None, sum(each.trainable)) for each in parts]
            _assign_offsets(ranks, [*others[:own], *zip(tensors, trainable), *others[own + 1 :]])
    return ranks


def _record_flat_shards(
    ranks: Ranks, tensors: list[Tensor], parts: list[RankLayout], own: int
) -> None:
    sizes = zip(*([math.prod(s) for group in each.shapes for s in group] for each in parts))
    for p, all_sizes, counts in zip(tensors, sizes, zip(*(each.trainable for each in parts))):
        if is_flat_shard(p):
            ranks.whole_sizes[p] = sum(all_sizes)
            stretches = ((p if part == own else None, n) for part, n in enumerate(counts))
            _assign_offsets(ranks, stretches)
        else:
            _assign_offsets(ranks, [(p, counts[own])])


def _assign_offsets(ranks: Ranks, stretches: Iterable[tuple[Tensor | None, int]]) -> None:
    """Append these counts of entries, in the order of one process. `None` is another rank's."""
    for p, count in stretches:
        if p is not None and count:
            ranks.offsets[p] = ranks.all_entries
        ranks.all_entries += count


def _trainable_entries(p: Tensor) -> int:
    return p.numel() if p.requires_grad or p.grad is not None else 0


def check_ranks_agree(ranks: Ranks, parameters: list[Tensor]) -> bool | None:
    """Whether all ranks have the same parameters and gradients. `None` if that does not show."""
    if ranks.is_split or ranks.whole_sizes or any(map(is_sharded, parameters)):
        return False
    gradients = [p.grad.to_dense() for p in parameters if p.grad is not None]
    first, *others = ranks.gather((norms(gradients), norms(parameters)))
    if any(other != first for other in others):
        return False
    return True if any(first[0]) else None


def norms(tensors: list[Tensor]) -> list[float]:
    found = foreach.norm([local(t).detach() for t in tensors]) if tensors else ()
    return torch.stack([each.to(found[0].device) for each in found]).tolist() if found else []
