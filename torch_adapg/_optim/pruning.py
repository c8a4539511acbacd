"""What a sparsity scheduler may know of an optimizer, and do to it."""

from typing import Any

import torch
from torch import Tensor

from .._distributed import is_flat_shard, local, part_of, whole
from .._kernels.half_precision import wide_dtype
from .._problem import StepBuffers
from .base import masks_of


class Pruner:
    """It takes and gives whole tensors, alike on every rank. `masks` has this rank's parts."""

    def __init__(self, optimizer: torch.optim.Optimizer, masks: dict[Tensor, Tensor]) -> None:
        if any(is_flat_shard(p) for group in optimizer.param_groups for p in group["params"]):
            raise ValueError(
                "pruning needs whole tensors, but FullyShardedDataParallel leaves each rank a flat "
                "piece: use fully_shard"
            )
        self._optimizer, self._masks = optimizer, masks

    @torch.no_grad()
    def importance(self, parameter: Tensor) -> Tensor:
        """The squared distance of each entry from zero, in the metric of the steps."""
        scores = local(parameter).to(wide_dtype(parameter.dtype)).abs().square()
        if (weights := self._buffers(parameter).importance_weights()) is not None:
            scores *= weights
        return whole(scores, parameter)

    def mask(self, parameter: Tensor) -> Tensor:
        if (mask := self._masks.get(parameter)) is None:
            return torch.zeros(parameter.shape, dtype=torch.bool, device=parameter.device)
        return whole(mask.to(parameter.device), parameter)

    def set_mask(self, parameter: Tensor, mask: Tensor) -> None:
        """From now on, steps ignore the gradient of these entries, and end with them at zero."""
        if mask.any():
            self._masks[parameter] = part_of(mask.to(parameter.device, copy=True), parameter)
        else:
            self._masks.pop(parameter, None)

    @torch.no_grad()
    def prune(self, parameter: Tensor, mask: Tensor) -> None:
        """Set these entries to zero as if they had begun there, and keep them there."""
        self.set_mask(parameter, mask)
        if (part := self._masks.get(parameter)) is not None:
            local(parameter).masked_fill_(part, 0)
            self._buffers(parameter).prune(part)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # In format 2 it held the optimizer alone.
        self.__dict__ = {"_masks": masks_of(state["_optimizer"]), **state}

    def _buffers(self, parameter: Tensor) -> StepBuffers:
        state, run = self._optimizer.state.get(parameter), self._optimizer.param_groups[0]["run"]
        return run.method.Buffers(state) if state else StepBuffers({})
