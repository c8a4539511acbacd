"""What a mini-batch step keeps for each variable."""

from typing import Any

import torch
from torch import Tensor

from ..._distributed import is_sharded, is_under_fsdp1, local
from ..._kernels.half_precision import HALF_DTYPES, wide_dtype, widened
from ..._kernels.masking import zero_
from ..._problem import (
    Buffer,
    Number,
    OptionalBuffer,
    StepBuffers,
)
from .arithmetic import where
from .sample import empty_sample, fill_sample_


def _wide_zeros(like: Tensor) -> Tensor:
    return torch.zeros_like(like, dtype=wide_dtype(like.dtype))


def _remainder(like: Tensor) -> Tensor | None:
    # FullyShardedDataParallel can save only buffers that all have one dtype.
    dtype = torch.float32 if is_under_fsdp1(like) else torch.int16
    return torch.zeros_like(like, dtype=dtype) if like.dtype in HALF_DTYPES else None


class MiniBatchBuffers(StepBuffers):
    GRADIENT = "gradient_average"
    gradient_average = Buffer(_wide_zeros)
    mean_square = Buffer(_wide_zeros)
    negative_subgradient = OptionalBuffer(_wide_zeros)  # Only a prox needs it.
    remainder = OptionalBuffer(_remainder)
    start_sample = OptionalBuffer(lambda like: None if is_under_fsdp1(like) else empty_sample(like))
    # FullyShardedDataParallel can save only tensors that are shaped like their parameter.
    start = OptionalBuffer(lambda like: _wide_zeros(like) if is_under_fsdp1(like) else None)
    # The fields of `GradientStatistics`.
    batches = Number(0)
    typical_square = Number(0.0)
    mean_of_squares = Number(0.0)
    mean_subgradient = Number(0.0)
    steps_at_zero = Number(0)

    @classmethod
    def fresh(cls, like: Tensor, has_prox: bool = True) -> dict[str, Any]:
        state = super().fresh(like)
        if not has_prox:
            del state["negative_subgradient"]
        return state

    def fit(self, tensor: Tensor, has_prox: bool) -> None:
        """Follow a change of the prox or the dtype, or a checkpoint that had others."""
        storage = self.storage
        is_half = tensor.dtype in HALF_DTYPES
        for key, needed in (("negative_subgradient", has_prox), ("remainder", is_half)):
            if not needed:
                storage.pop(key, None)
            elif key not in storage:
                storage[key] = self.fresh(tensor)[key]
        if "start_sample" not in storage and "start" not in storage:
            storage.update(self.fresh(tensor, has_prox) | storage)
            self._start_from(tensor, storage.get("start_sample"))

    def share_start(self, tensor: Any) -> None:
        """Where every rank keeps the whole sample, the kernels fill in only a rank's own part."""
        is_new = self.batches == 0
        if is_new is False or not is_sharded(tensor):
            return
        sample = self.storage["start_sample"]
        if sample.placements != tensor.placements:
            fresh = torch.empty_like(sample)
            self._start_from(tensor, fresh)
            local(sample).copy_(where(is_new, local(fresh), local(sample)))

    def _start_from(self, tensor: Tensor, sample: Tensor | None) -> None:
        part = local(tensor)
        remainder = self.remainder
        point = part if remainder is None else widened(part, remainder)
        if sample is None:
            self.start.copy_(point)
        else:
            fill_sample_(sample, point, tensor)

    def forget(self) -> None:
        """Do nothing. The last step may await its record, so the next update marks the gap."""

    def mean_squares(self) -> Tensor:
        return self.mean_square.real

    def prune(self, mask: Tensor) -> None:
        for buffer in (self.gradient_average, self.negative_subgradient, self.remainder):
            if buffer is not None:
                zero_(buffer, mask)
