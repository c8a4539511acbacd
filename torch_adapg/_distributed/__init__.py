"""Sums over ranks, and what each rank holds of a model."""

from .context import DistributedContext
from .detection import check_ranks_agree
from .join import JoinGuard, copy_state_of_last_rank
from .prox_check import check_prox
from .ranks import ALONE, REPLICATED, Ranks, is_distributed
from .sharding import (
    is_flat_shard,
    is_sharded,
    is_under_fsdp1,
    local,
    offset,
    part_of,
    shortened_zeros,
    stacked_zeros,
    whole,
)
from .sums import GlobalSums, global_sum
