"""What the first forward pass of a run shows: the output layers, and the norm after each layer."""

from typing import Any

import torch
from torch import Tensor, nn

from .._compat import view_base
from .._structure.couplings import Coupling, Member
from .._structure.layers import TRANSPOSED, input_dim, is_layer, is_norm_layer


class Channels:
    """Watches forward passes until `remove_hooks`, and marks the nodes of their autograd graphs.

    If it sees none, as in a compiled model, it goes by the order in which modules were defined.
    """

    def __init__(self, model: nn.Module) -> None:
        self.layers: dict[Tensor, Any] = {}  # By their weights.
        self.last_layer: Any = None
        self._feeders: dict[Any, Any] = {}  # The layer before each norm.
        self._is_read: dict[nn.Module, bool] = {}  # Whether each layer feeds another.
        self._saw_backward = False
        self._hooks = []
        for module in model.modules():
            if is_layer(module):
                self.last_layer = module
                self.layers |= {p: module for p in module.parameters(recurse=False) if p.ndim > 1}
                self._hooks.append(module.register_forward_hook(self._see_layer))
            elif is_norm_layer(module):
                self._feeders[module] = self.last_layer
                self._hooks.append(module.register_forward_pre_hook(self._see_norm))

    def remove_hooks(self) -> None:
        for hook in self._hooks:
            hook.remove()
        self._hooks = []

    def output_weights(self) -> set[Tensor]:
        outputs = [layer for layer, is_read in self._is_read.items() if not is_read]
        return {
            p for layer in outputs or filter(None, [self.last_layer]) for p in layer.parameters()
        }

    def filters(self, weight: Tensor, name: str) -> Coupling:
        """The filters of one layer, with their biases and the norm that they feed."""
        layer = self.layers.get(weight)
        if isinstance(layer, TRANSPOSED) and layer.groups > 1:
            raise ValueError(f"the filters of {name} lie along no one dimension: leave it out")
        dim = 1 - input_dim(layer)
        others = []
        if layer is not None:
            norms = [norm for norm, feeder in self._feeders.items() if feeder is layer]
            others = [layer.bias, *(p for norm in norms for p in norm.parameters(recurse=False))]
        index = torch.arange(weight.shape[dim], device="cpu")[:, None]
        vectors = [p for p in others if p is not None and p.shape == (len(index),)]
        members = [Member(name, weight, dim, index), *(Member("", p, 0, index) for p in vectors)]
        return Coupling(members, [weight])

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = {"_is_read": {}, "_saw_backward": False, **state}  # Format 2 lacks them.

    def _see_layer(self, layer: nn.Module, inputs: Any, output: Any) -> None:
        if torch.compiler.is_compiling() or getattr(output, "grad_fn", None) is None:
            return
        nodes = [getattr(each, "grad_fn", None) for each in inputs]
        while nodes:
            node = nodes.pop()
            if node is not None and (self, "read") not in node.metadata:
                node.metadata[self, "read"] = True
                nodes += [source for source, _ in node.next_functions]
                if self in node.metadata:
                    self._is_read[node.metadata[self]] = True
        # Activation checkpointing may run layers again in the backward pass, cut off from the rest.
        if not self._saw_backward:
            self._is_read.setdefault(layer, False)
            output.grad_fn.register_prehook(self._see_backward)
        # An activation in place gives a view's base another node, which leads back to this one.
        base = view_base(output)
        for node in filter(None, (output.grad_fn, getattr(base, "grad_fn", None))):
            node.metadata[self] = layer
            self.last_layer = layer

    def _see_backward(self, _: Any) -> None:
        self._saw_backward = True

    def _see_norm(self, norm: nn.Module, inputs: Any) -> None:
        if torch.compiler.is_compiling() or not inputs or inputs[0].grad_fn is None:
            return
        node = inputs[0].grad_fn
        while node is not None and self not in node.metadata:  # Go back through activations.
            sources = [source for source, _ in node.next_functions if source is not None]
            node = sources[0] if len(sources) == 1 else None
        self._feeders[norm] = None if node is None else node.metadata[self]
