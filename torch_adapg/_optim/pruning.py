"""What a sparsity scheduler may know of an optimizer, and do to it."""

from __future__ import annotations

import torch
from torch import Tensor

from .._checkpoint.keys import FORMAT, STATE_KEYS
from .._checkpoint.state_dict import check_format
from .._distributed.sharding import is_flat_shard, local, part_of, whole
from .._methods.minibatch.method import MiniBatch
from .._methods.minibatch.update import MiniBatchBuffers
from .base import ProximalOptimizer


class Pruner:
    """Its masks and scores are whole tensors, alike on every rank."""

    format = FORMAT  # of checkpoints: one version serves the package
    check_format = staticmethod(check_format)

    def __init__(self, optimizer: ProximalOptimizer) -> None:
        if any(is_flat_shard(p) for group in optimizer.param_groups for p in group["params"]):
            raise ValueError(
                "pruning needs whole tensors, but FullyShardedDataParallel leaves each rank a flat "
                "piece: use fully_shard"
            )
        self._optimizer = optimizer

    @torch.no_grad()
    def importance(self, parameter: Tensor) -> Tensor:
        """The squared distance of each entry from zero, in the metric of the steps."""
        scores = local(parameter).abs().square()
        if buffers := self._buffers(parameter):
            scores *= buffers.mean_square.real.sqrt() + torch.finfo(scores.dtype).tiny ** 0.5
        return whole(scores, parameter)

    def held(self, parameter: Tensor) -> Tensor:
        mask = self._optimizer._pruned.get(parameter)
        if mask is None:
            return torch.zeros(parameter.shape, dtype=torch.bool, device=parameter.device)
        return whole(mask.to(parameter.device), parameter)

    def hold(self, parameter: Tensor, mask: Tensor) -> None:
        """From now on, steps ignore the gradient of these entries, and end with them at zero."""
        if mask.any():
            mask = mask.to(parameter.device, copy=True)
            self._optimizer._pruned[parameter] = part_of(mask, parameter)
        else:
            self._optimizer._pruned.pop(parameter, None)

    @torch.no_grad()
    def prune(self, parameter: Tensor, mask: Tensor) -> None:
        """Set these entries to zero as if they had begun there, and hold them."""
        self.hold(parameter, mask)
        if (part := self._optimizer._pruned.get(parameter)) is None:
            return
        local(parameter).masked_fill_(part, 0)
        if own := self._buffers(parameter):
            for buffer in (own.start, own.last_point, own.gradient_average, own.subgradient):
                buffer.masked_fill_(part, 0)

    def _buffers(self, parameter: Tensor) -> MiniBatchBuffers | None:
        optimizer = self._optimizer
        state = optimizer.state.get(parameter)
        on_mini_batches = isinstance(optimizer._run.method, MiniBatch)
        return MiniBatchBuffers(state, STATE_KEYS) if state and on_mini_batches else None
