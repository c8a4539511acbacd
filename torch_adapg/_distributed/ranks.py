"""The processes that work together, and what each of them holds."""

from __future__ import annotations

import atexit
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar
from weakref import WeakKeyDictionary, WeakSet

import torch
import torch.distributed as dist
from torch import Tensor

from .sharding import is_sharded

T = TypeVar("T")
DISTRIBUTED = dist.is_available()
_HOST_GROUPS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
EXIT_PAUSE_SECONDS = 0.2


def is_distributed(process_group: Any) -> bool:
    return process_group is not False and DISTRIBUTED and dist.is_initialized()


class Ranks:
    """A process group, all ranks (`None`), or one (`False`).

    Until `detect_sharding` says otherwise, every rank has a copy of each tensor that is no DTensor.
    """

    def __init__(self, process_group: Any) -> None:
        self.group = process_group
        self.size = dist.get_world_size(process_group) if is_distributed(process_group) else 1
        self.copies = self.size
        self.is_split = False  # Whether each rank has other tensors, as under ZeRO.
        self.whole_sizes: dict[Tensor, int] = {}  # Of the tensors that are flat shards.
        # Where its tensors begin among all trainable entries, if it holds only some of those.
        self.offsets: dict[Tensor, int] = {}
        self.all_entries = 0
        self.splittable: WeakSet[Any] = WeakSet()  # Proxes that are known to work on flat shards.
        # Whether this rank stands for several, with equal gradients.
        self.is_replicated = False

    @property
    def rank(self) -> int:
        return dist.get_rank(self.group) if self.size > 1 else 0

    def share(self, tensor: Any) -> float:
        """One over the number of ranks that hold a copy of this rank's part."""
        if self.size == 1:
            return 1.0
        if not is_sharded(tensor):
            return 1 / (self.copies if self.is_split or tensor in self.whole_sizes else self.size)
        distinct = 1
        for axis, placement in enumerate(tensor.placements):
            distinct *= 1 if placement.is_replicate() else tensor.device_mesh.size(axis)
        return distinct / self.size

    def entries(self, tensor: Tensor) -> int:
        """The number of entries of the whole tensor."""
        return self.whole_sizes.get(tensor, tensor.numel()) if self.whole_sizes else tensor.numel()

    @property
    def holders(self) -> Ranks:
        """The ranks over which the sums of one tensor are spread."""
        return ALONE if self.is_split else self

    def sum(self, tensor: Tensor) -> Tensor:
        """Add it up over all ranks. It may overwrite the tensor."""
        if self.size == 1:
            return tensor
        group, device = self._channel(tensor.device)
        total = tensor.to(device).contiguous()
        dist.all_reduce(total, group=group)
        return total.to(tensor.device)

    def sum_numbers(self, numbers: Any) -> Any:
        """Add up a number, or nested lists of numbers, over all ranks."""
        if self.size == 1:
            return numbers
        return self.sum(torch.tensor(numbers, dtype=torch.float64, device="cpu")).tolist()

    def gather(self, item: Any) -> list[Any]:
        """Each rank's item, which may be anything that pickles."""
        items = [item] * self.size
        if self.size > 1:
            with torch.device("cpu"):
                dist.all_gather_object(items, item, self._channel(torch.device("cpu"))[0])
        return items

    def from_first_rank(self, value: T) -> T:
        """Processors round differently, and yet all ranks must take the same branch."""
        return value if self.size == 1 else self.gather(value)[0]

    @contextmanager
    def raising_together(self) -> Iterator[None]:
        """What raises on one rank in this block raises on all. It must hold no collective."""
        try:
            yield
        except Exception as error:
            self.gather(f"{type(error).__name__}: {error}")
            raise
        for rank, fault in enumerate(self.gather(None) if self.size > 1 else ()):
            if fault:
                raise ValueError(f"rank {rank} of the process group failed with {fault}")

    def broadcast(self, tensor: Tensor, source: int) -> None:
        group, device = self._channel(tensor.device)
        source = dist.get_process_group_ranks(group or dist.group.WORLD)[source]
        copy = tensor.to(device).contiguous()
        dist.broadcast(copy, source, group=group)
        tensor.copy_(copy)

    def _channel(self, device: torch.device) -> tuple[Any, torch.device]:
        """A group of these ranks and a device that it serves: this one, if possible."""
        _pause_at_exit()
        kinds = [part.split(":")[0] for part in dist.get_backend_config(self.group).split(",")]
        if device.type in kinds:
            return self.group, device
        if "cpu" in kinds:
            return self.group, torch.device("cpu")
        module = getattr(torch, kinds[0])
        if module.is_available():  # CPU offload under NCCL gets here.
            return self.group, torch.device(kinds[0], module.current_device())
        group = self.group or dist.group.WORLD
        if group not in _HOST_GROUPS:
            members = dist.get_process_group_ranks(group)
            _HOST_GROUPS[group] = dist.new_group(
                members, backend="gloo", use_local_synchronization=True
            )
        return _HOST_GROUPS[group], torch.device("cpu")


@cache
def _pause_at_exit() -> None:
    """Gloo's threads free a collective's tensors just after it has returned.

    That takes the GIL, and aborts a program whose interpreter has begun to shut down. They cannot
    be joined, and often outlive `destroy_process_group`, so the main thread gives way to them.
    """
    atexit.register(time.sleep, EXIT_PAUSE_SECONDS)


ALONE = Ranks(False)
REPLICATED = Ranks(False)
REPLICATED.is_replicated = True
