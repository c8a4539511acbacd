"""Lets a closure be called again without a trace in random streams or running statistics."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import without_warning


class RandomState:
    """The state of torch's generators on the CPU and on the given devices."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self.cpu = torch.get_rng_state()
        modules: Any = {device: getattr(torch, device.type, None) for device in set(devices)}
        seeded = [device for device, module in modules.items() if hasattr(module, "get_rng_state")]
        self.others = {device: modules[device].get_rng_state(device) for device in seeded}

    def restore(self) -> None:
        torch.set_rng_state(self.cpu)
        for device, state in self.others.items():
            getattr(torch, device.type).set_rng_state(state, device)


@contextmanager
def leaving_no_trace(earlier: RandomState) -> Iterator[None]:
    """Rewind the generators; afterwards put them, and norm layers' statistics, back as found."""
    now = RandomState(earlier.others)
    saved: dict[nn.Module, list[tuple[Tensor, Tensor]]] = {}

    def save_statistics(module: nn.Module, _: Any) -> None:
        if torch.compiler.is_compiling():
            return
        for layer in module.modules():
            if layer not in saved and getattr(layer, "track_running_stats", False):
                saved[layer] = [(buffer, buffer.clone()) for buffer in layer.buffers(False)]

    hook = nn.modules.module.register_module_forward_pre_hook(save_statistics)
    earlier.restore()
    try:
        with without_warning(".*global hooks on modules"):
            yield
    finally:
        hook.remove()
        now.restore()
        for buffers in saved.values():
            for buffer, value in buffers:
                buffer.copy_(value)
