"""Refuses a prox that needs more of the model than one rank holds."""

import math

import torch
from torch import Tensor

from .._rounding import BEYOND_ROUNDING
from ..prox import Joint, Operator
from .ranks import Ranks
from .sharding import flat_shards

SCALES = 1e-6, 1.0, 1e6  # A threshold or a radius shows only on input of about its own size.
SHAPES = (24,), (4, 6), (4, 3, 2)  # A function may spare biases, or act on filters.


def check_prox(g: Operator, parameters: list[Tensor], ranks: Ranks | None = None) -> None:
    """Raise if g needs more than a rank holds. Provisional until the ranks are known."""
    if ranks and ranks.is_split and isinstance(g, Joint):
        raise ValueError(
            f"{g!r} couples tensors that are on different ranks: use DistributedDataParallel "
            f"with no ZeroRedundancyOptimizer, or fully_shard"
        )
    if g._acts_on_pieces() or (ranks and (g in ranks.splittable or not ranks.whole_sizes)):
        return
    shards = flat_shards(parameters)
    if not shards:
        return
    fault = ValueError(
        f"FullyShardedDataParallel leaves each rank a flat piece of a parameter, but {g!r} needs "
        f"all of it: use fully_shard, or a prox that treats each entry alike and by itself"
    )
    try:
        splits = _splits(g, shards[0], max(map(ranks.entries, shards)) if ranks else 0)
    except Exception as error:
        raise fault from error
    if not splits:
        raise fault
    if ranks:
        ranks.splittable.add(g)


@torch.no_grad()
def _splits(g: Operator, like: Tensor, entries: int) -> bool:
    """Whether, on random input of this size, its prox is that of flat pieces."""
    width = math.prod(SHAPES[0])
    generator = torch.Generator().manual_seed(0)
    rows = entries // width + 2
    draws = torch.randn(rows * width, generator=generator, dtype=like.dtype, device="cpu")
    for scale in SCALES:
        x = scale * draws.to(like.device)
        pieces = torch.cat([g.prox(piece, 1.0) for piece in x.tensor_split([1, len(x) // 3])])
        allowed = BEYOND_ROUNDING * torch.finfo(x.dtype).eps * (x.abs() + pieces.abs())
        for shaped in (x, *(x.view(rows, *shape) for shape in SHAPES)):
            if ((g.prox(shaped, 1.0).reshape(-1) - pieces).abs() > allowed).any():
                return False
    return True
