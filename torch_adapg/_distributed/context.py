"""What an optimizer knows of the distributed run that it is in. None of it is saved."""

import sys
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook

from .._compat import live_instances, zero_broadcast
from .detection import detect_sharding
from .join import JoinGuard
from .ranks import ALONE, Ranks, is_distributed


class DistributedContext:
    """`ZeroRedundancyOptimizer` tells its optimizer nothing, so a step hook of torch reports it."""

    def __init__(self, optimizer: torch.optim.Optimizer, process_group: Any) -> None:
        self.optimizer = weakref.ref(optimizer)
        self.process_group = process_group
        self.detected: Ranks | None = None
        # Whether all ranks have equal gradients. `None` until a step has shown it.
        self.is_replicated: bool | None = None
        self.join_guard: JoinGuard | None = None
        self.zero: Any = None
        self.zero_hook = None
        if process_group is None and is_distributed(None) and _zero_class():
            self.zero_hook = register_optimizer_step_pre_hook(self._note_zero)

    def ranks(self, param_groups: list[dict[str, Any]]) -> Ranks:
        """The first call in a distributed run takes a collective."""
        if self.zero_hook:
            self.zero_hook.remove()
            self.zero_hook = None
        if isinstance(self.process_group, Ranks):  # An outer fit or step has passed its own.
            return self.process_group
        if not is_distributed(self.process_group):
            return ALONE
        if self.detected is None:
            groups = [group["params"] for group in param_groups]
            self.detected = detect_sharding(self.process_group, groups, self.zero)
        return self.detected

    def look_for_zero(self) -> None:
        """No hook sees ZeRO when `minimize` is given its inner optimizer, so search for it."""
        if self.zero_hook:
            for zero in live_instances(_zero_class()):
                self._note_zero(zero)

    def with_current_parameters(self, closure: Callable[[], Any] | None) -> Any:
        """Under ZeRO, each call of the closure needs the moves of the other ranks too."""
        if closure is None or self.zero is None:
            return closure
        broadcast = torch.no_grad()(zero_broadcast(self.zero))

        def synchronized_closure() -> Any:
            broadcast()
            return closure()

        return synchronized_closure

    def _note_zero(self, stepping: Any, *_: Any) -> None:
        inner = getattr(stepping, "optim", None) if isinstance(stepping, _zero_class()) else None
        if inner is not None and inner is self.optimizer():
            self.zero = stepping
            self.process_group = stepping.process_group


def _zero_class() -> Any:
    """ZeRO's class, or `None` if the program has not imported it, which takes time."""
    return getattr(sys.modules.get("torch.distributed.optim"), "ZeroRedundancyOptimizer", None)
