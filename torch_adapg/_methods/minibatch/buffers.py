"""What a mini-batch step keeps for each variable."""

import torch
from torch import Tensor

from ..._distributed import is_under_fsdp1, local
from ..._kernels.half_precision import HALF_DTYPES, wide_dtype, widened
from ..._kernels.masking import zero_
from ..._kernels.minibatch.operands import Sample
from ..._problem import PAST_GRADIENT, POINT_OR_SQUARE, Buffer, Number, OptionalBuffer, StepBuffers
from .sample import empty_sample, fill_sample_, own_sample


def _wide_zeros(like: Tensor) -> Tensor:
    return torch.zeros_like(like, dtype=wide_dtype(like.dtype))


def _remainder(like: Tensor) -> Tensor | None:
    # FullyShardedDataParallel can save only buffers that all have one dtype.
    dtype = torch.float32 if is_under_fsdp1(like) else torch.int16
    return torch.zeros_like(like, dtype=dtype) if like.dtype in HALF_DTYPES else None


class MiniBatchBuffers(StepBuffers):
    gradient_average = Buffer(_wide_zeros, key=PAST_GRADIENT)
    mean_square = Buffer(_wide_zeros, key=POINT_OR_SQUARE)
    subgradient = OptionalBuffer(_wide_zeros)  # Only a prox needs it.
    remainder = OptionalBuffer(_remainder)
    start_sample = OptionalBuffer(lambda like: None if is_under_fsdp1(like) else empty_sample(like))
    # FullyShardedDataParallel can save only tensors that are shaped like their parameter.
    start = OptionalBuffer(lambda like: _wide_zeros(like) if is_under_fsdp1(like) else None)
    batches = Number(0)  # They count from the first that gave this variable a gradient.
    # This is the mean of (‖h‖² / ‖h‖₁)² over all steps, which idle entries do not dilute.
    typical_square = Number(0.0)
    steps_at_zero = Number(0)

    def fit(self, tensor: Tensor, has_prox: bool) -> None:
        """Follow a change of the prox or the dtype, or a checkpoint that had others."""
        storage = self.storage
        for key, needed in (("subgradient", has_prox), ("remainder", tensor.dtype in HALF_DTYPES)):
            if not needed:
                storage.pop(key, None)
            elif key not in storage:
                storage[key] = self.fresh(tensor)[key]
        if "start_sample" not in storage and "start" not in storage:
            storage.update(self.fresh(tensor) | storage)
            self.restart_from(tensor)

    def point(self, part: Tensor) -> Tensor:
        """x in full precision. It is a copy if the variable has half precision."""
        return part if (remainder := self.remainder) is None else widened(part, remainder)

    def sample(self, tensor: Tensor) -> Sample:
        if (start := self.start_sample) is None:
            return Sample(self.storage["start"], 0, 0, 1)
        return own_sample(start, tensor)

    def restart_from(self, tensor: Tensor) -> None:
        if (start := self.start) is None:
            fill_sample_(self.storage["start_sample"], self.point(local(tensor)), tensor)
        else:
            start.copy_(self.point(tensor))

    def mean_squares(self) -> Tensor:
        return self.mean_square.real

    def prune(self, mask: Tensor) -> None:
        for buffer in (self.gradient_average, self.subgradient, self.remainder):
            if buffer is not None:
                zero_(buffer, mask)
