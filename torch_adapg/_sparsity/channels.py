"""What else must be zero for a filter's channel to be dead: its bias, and the norm after it."""

from typing import Any

import torch
from torch import Tensor, nn

from .._weight_groups import is_norm_layer

TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, *TRANSPOSED)


class Channels:
    """Watches forward passes until `remove_hooks`, since only they show which layer feeds a norm.

    If it sees none, as in a compiled model, it goes by the order in which modules were defined.
    """

    def __init__(self, model: nn.Module) -> None:
        self.layers: dict[Tensor, Any] = {}  # Their weights are the keys.
        self.last_layer: Any = None
        self._feeders: dict[Any, Any] = {}  # It maps each norm to the layer before it.
        self._producers: dict[Any, nn.Module] = {}  # Nodes of the autograd graph are the keys.
        self._hooks = []
        for module in model.modules():
            if isinstance(module, LAYERS):
                self.layers[module.weight] = self.last_layer = module
                self._hooks.append(module.register_forward_hook(self._see_layer))
            elif is_norm_layer(module):
                self._feeders[module] = self.last_layer
                self._hooks.append(module.register_forward_pre_hook(self._see_norm))

    def remove_hooks(self) -> None:
        for hook in self._hooks:
            hook.remove()
        self._hooks, self._producers = [], {}

    def filter_dim(self, weight: Tensor) -> int:
        layer = self.layers.get(weight)
        if isinstance(layer, TRANSPOSED) and layer.groups > 1:
            raise ValueError(f"the filters of {layer} lie along no one dimension: leave it out")
        return int(isinstance(layer, TRANSPOSED))

    def channel_parameters(self, weight: Tensor) -> list[Tensor]:
        """The tensors that have one entry for each filter of this weight."""
        if (layer := self.layers.get(weight)) is None:
            return []
        norms = [norm for norm, feeder in self._feeders.items() if feeder is layer]
        found = [layer.bias, *(p for norm in norms for p in norm.parameters(recurse=False))]
        shape = (weight.shape[self.filter_dim(weight)],)
        return [p for p in found if p is not None and p.shape == shape]

    def _see_layer(self, layer: nn.Module, _: Any, output: Any) -> None:
        if not torch.compiler.is_compiling() and getattr(output, "grad_fn", None) is not None:
            self._producers[output.grad_fn] = self.last_layer = layer

    def _see_norm(self, norm: nn.Module, inputs: Any) -> None:
        if torch.compiler.is_compiling() or not inputs or inputs[0].grad_fn is None:
            return
        node = inputs[0].grad_fn
        while node is not None and node not in self._producers:  # Go back through activations.
            sources = [source for source, _ in node.next_functions if source is not None]
            node = sources[0] if len(sources) == 1 else None
        self._feeders[norm] = self._producers.get(node)
