"""Finds out how a model is spread over the ranks, and refuses what would go wrong in silence."""

from __future__ import annotations

import inspect
import math
from collections import Counter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...prox import Joint, Operator
from ..problem.ranks import Ranks
from ..problem.sharding import is_flat_shard, is_sharded, local

CALLERS = 8  # frames, within which a wrapper builds its optimizer


class Holding(NamedTuple):
    """Of one rank."""

    shapes: list[list[tuple[int, ...]]]  # of each group's parameters
    sizes: list[float]  # their norms, which tell copies from other tensors of the same shape
    is_trainable: bool
    has_flat_shards: bool


def enclosing_zero() -> Any:
    """The `ZeroRedundancyOptimizer` that is building an optimizer, which it tells nothing."""
    frame = inspect.currentframe()
    for _ in range(CALLERS):
        if (frame := frame and frame.f_back) is None:
            break
        if frame.f_code.co_name == "_init_local_optimizer":
            return frame.f_locals.get("self")
    return None


def survey(process_group: Any, groups: list[list[Tensor]], *, under_zero: bool) -> Ranks:
    """One collective. All ranks learn the same, so all of them raise or none."""
    if (ranks := Ranks(process_group)).size == 1:
        return ranks
    tensors = [p for group in groups for p in group]
    shapes = [[tuple(p.shape) for p in group] for group in groups]
    flat = [p for p in tensors if is_flat_shard(p)]
    is_trainable = any(p.requires_grad or p.grad is not None for p in tensors)
    holdings = ranks.gather(Holding(shapes, norms(tensors), is_trainable, bool(flat)))
    if len({len(each.shapes) for each in holdings}) > 1:
        raise ValueError(
            f"the ranks have {[len(each.shapes) for each in holdings]} parameter groups: give "
            f"them the same groups, or pass process_group=False for optimizers that work apart"
        )
    ranks.copies = min(Counter(repr(each[:2]) for each in holdings).values())
    if any(each.has_flat_shards for each in holdings):
        counts = ([math.prod(s) for group in each.shapes for s in group] for each in holdings)
        totals = dict(zip(tensors, map(sum, zip(*counts))))
        ranks.whole_sizes = {p: totals[p] // ranks.copies for p in flat}
    elif under_zero or any(each.shapes != shapes for each in holdings):
        ranks.is_split, ranks.copies = True, 1 if under_zero else ranks.copies
        if idle := [rank for rank, each in enumerate(holdings) if not each.is_trainable]:
            raise ValueError(
                f"ranks {idle} hold no trainable parameter: use DistributedDataParallel with no "
                f"ZeroRedundancyOptimizer, or fully_shard, which splits each tensor"
            )
    return ranks


def check_prox(g: Operator, parameters: list[Tensor], ranks: Ranks | None = None) -> None:
    """Whether g can work on what one rank holds."""
    if not g._acts_on_pieces() and any(map(is_flat_shard, parameters)):
        raise ValueError(
            f"FullyShardedDataParallel leaves each rank a flat piece of a parameter, but {g!r} "
            f"may need all of it: use fully_shard, or an elementwise Operator with no tensors in it"
        )
    if ranks and ranks.is_split and isinstance(g, Joint):
        raise ValueError(
            f"{g!r} couples tensors that are on different ranks: use DistributedDataParallel "
            f"with no ZeroRedundancyOptimizer, or fully_shard"
        )


def are_in_lockstep(ranks: Ranks, parameters: list[Tensor]) -> bool | None:
    """Whether all ranks have the same parameters and gradients. `None` if that does not show."""
    if ranks.is_split or ranks.whole_sizes or any(map(is_sharded, parameters)):
        return False
    gradients = [p.grad.to_dense() for p in parameters if p.grad is not None]
    first, *others = ranks.gather((norms(gradients), norms(parameters)))
    if any(other != first for other in others):
        return False
    return True if any(first[0]) else None


def norms(tensors: list[Tensor]) -> list[float]:
    found = torch._foreach_norm([local(t).detach() for t in tensors]) if tensors else ()
    return torch.stack([each.to(found[0].device) for each in found]).tolist() if found else []
