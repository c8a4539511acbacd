"""What a sparsity scheduler may know of an optimizer, and do to it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._checkpoint.state_dict import MASK, PRUNING_STEPS, PRUNING_TARGET
from .._distributed import is_flat_shard, local, part_of, whole
from .._kernels.masking import zero_
from .._problem import StepBuffers
from .base import before_masks_change, masks_of, method_of


class Pruner:
    """Reads and sets an optimizer's masks. Its tensors are whole, and alike on every rank."""

    def __init__(self, optimizer: torch.optim.Optimizer, masks: dict[Tensor, Tensor]) -> None:
        if any(is_flat_shard(p) for group in optimizer.param_groups for p in group["params"]):
            raise ValueError(
                "pruning needs whole tensors, but FullyShardedDataParallel leaves each rank a flat "
                "piece: use fully_shard"
            )
        self._optimizer = optimizer
        self._masks = masks

    def values(self, parameter: Tensor) -> Tensor:
        return whole(local(parameter.detach()), parameter)

    def mean_squares(self, parameter: Tensor) -> Tensor | None:
        """The mean squares of the gradient, if the method keeps them."""
        squares = self._buffers(parameter).mean_squares()
        return None if squares is None else whole(squares, parameter)

    def held(self, parameter: Tensor) -> Tensor | None:
        """The mask of the pruned entries, if there are any."""
        mask = self._masks.get(parameter)
        return None if mask is None else whole(mask.to(parameter.device), parameter)

    def mask(self, parameter: Tensor) -> Tensor:
        mask = self.held(parameter)
        if mask is None:
            return torch.zeros(parameter.shape, dtype=torch.bool, device=parameter.device)
        return mask

    def masked(self) -> list[Tensor]:
        return list(self._masks)

    def set_mask(self, parameter: Tensor, mask: Tensor) -> None:
        """From now on, steps ignore the gradient of these entries, and end with them at zero."""
        before_masks_change(self._optimizer)
        if mask.count_nonzero():
            part = part_of(mask.to(parameter.device), parameter)
            # The kernels need it laid out as the parameter is.
            like_parameter = torch.empty_like(local(parameter), dtype=torch.bool)
            self._masks[parameter] = like_parameter.copy_(part)
        else:
            self._masks.pop(parameter, None)

    @torch.no_grad()
    def prune(self, parameter: Tensor, mask: Tensor) -> None:
        """Set these entries to zero too, as if they had begun there, and keep them there."""
        self.set_mask(parameter, self.mask(parameter) | mask.to(parameter.device))
        part = self._masks.get(parameter)
        if part is not None:
            zero_(local(parameter), part)
            self._buffers(parameter).prune(part)

    def save_masks(self, tensors: Sequence[Tensor]) -> None:
        """Make their masks part of the optimizer's checkpoint."""
        for state in self._states(tensors):
            state[MASK] = None

    def save_steps(self, tensors: Sequence[Tensor], steps: int, target: float) -> None:
        for state in self._states(tensors):
            state[PRUNING_STEPS] = steps
            state[PRUNING_TARGET] = target

    def saved_steps(self, tensors: Sequence[Tensor], target: float) -> int | None:
        """How far a run toward this target has come, by the optimizer's state."""
        ours = (state for state in self._states(tensors) if state.get(PRUNING_TARGET) == target)
        return max((state[PRUNING_STEPS] for state in ours), default=None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # In format 2 it held the optimizer alone.
        self.__dict__ = {"_masks": masks_of(state["_optimizer"]), **state}

    def _states(self, tensors: Sequence[Tensor]) -> list[dict[str, Any]]:
        return list(filter(None, map(self._optimizer.state.get, tensors)))

    def _buffers(self, parameter: Tensor) -> StepBuffers:
        method = method_of(self._optimizer)
        state = self._optimizer.state.get(parameter)
        return method.Buffers(state) if state else StepBuffers({})
