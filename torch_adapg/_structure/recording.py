"""What a forward pass computes, in enough detail to tell whether another computes the same.

Equal outputs prove little. Scaling attention by another width has no effect on an example whose
tokens are all alike. So the numbers that each module computes with are compared too.
"""

import math
from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from .._compat import TorchDispatchMode, map_tensors, memory_owner
from .._rounding import REORDERING_ERROR
from .layers import is_layer
from .removal import Substitutes
from .running import names_of_running, outputs_of, shallow_copy, tensors_in

# One unit of 20,000 changes the root of a width by more than this share.
NUMBER_TOLERANCE = 1e-5
SAMPLE = 1024  # About so many of a layer's outputs are kept.
TAKE_NUMBERS = {"addmm", "baddbmm", "masked_fill", "masked_fill_", "where"}  # As pointwise ones do.


class Recording(TorchDispatchMode):
    """Records a forward pass, which runs when this is built.

    Attributes:
        results: The tensors that the model returned.
        numbers: For each module's name, the Python numbers and the bounds of the constant tensors
            that met its data. The model's own list ends with the shapes of its results.
        layer_outputs: For each layer's name, the shape and a sample of its last output. A large
            mask on the results would hide a change in them.
    """

    def __init__(
        self, model: nn.Module, inputs: Any, substitutes: Substitutes, *, training: bool = False
    ) -> None:
        super().__init__()
        self.numbers: dict[str, list[float]] = defaultdict(list)
        self.layer_outputs: dict[str, tuple[torch.Size, Tensor]] = {}
        self._substitutes = substitutes
        self._constants = WeakIdKeyDictionary()  # Tensors that depend on no input or parameter.
        model = shallow_copy(model) if training else model
        with ExitStack() as stack:
            self._running = stack.enter_context(names_of_running(model))
            for name, layer in model.named_modules():
                if is_layer(layer):
                    stack.enter_context(layer.register_forward_hook(partial(self._keep, name)))
            with torch.inference_mode(False), torch.no_grad(), self:
                self.results = outputs_of(model, inputs, training=training)
        self.numbers[""] += [length for result in self.results for length in result.shape]

    def modules_with_other_numbers(self, other: "Recording") -> set[str]:
        """A module that ran in only one, as under a random depth, is not among them."""
        shared = self.numbers.keys() & other.numbers.keys()
        return {name for name in shared if not _are_close(self.numbers[name], other.numbers[name])}

    def has_values_of(self, expected: "Recording") -> bool:
        pairs = [*zip(self.results, expected.results)]
        for name, (shape, sample) in self.layer_outputs.items():
            expected_shape, expected_sample = expected.layer_outputs.get(name, (None, sample))
            if shape == expected_shape:
                pairs.append((sample, expected_sample))
        return len(self.results) == len(expected.results) and all(_is_close(*p) for p in pairs)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = op.overloadpacket.__name__
        if any(tensor in self._substitutes for tensor in tensors_in(args)):
            args = map_tensors(lambda t: self._substitutes.get(t, lambda: t)(), args)
        given = [*args, *kwargs.values()]
        data = [tensor for tensor in tensors_in(given) if not self._is_constant(tensor)]
        is_arithmetic = torch.Tag.pointwise in op.tags or name in TAKE_NUMBERS
        if self._running and is_arithmetic and any(t.is_floating_point() for t in data):
            self.numbers[self._running[-1]] += [n for each in given for n in self._numbers(each)]
        result = op(*args, **kwargs)

        ignores_values = name == "lift_fresh" or name.startswith("new_") or name.endswith("_like")
        is_random = torch.Tag.nondeterministic_seeded in op.tags
        for tensor in tensors_in(result):
            if (ignores_values or not data) and not is_random:
                self._constants[tensor] = True
            else:
                self._constants.pop(memory_owner(tensor), None)
        return result

    def _is_constant(self, tensor: Tensor) -> bool:
        return memory_owner(tensor) in self._constants

    def _numbers(self, value: Any) -> list[float]:
        if not isinstance(value, Tensor):
            return [value] if isinstance(value, (int, float)) else []
        if self._is_constant(value) and value.numel() and not value.is_complex():
            return [value.min().item(), value.max().item()]
        return []

    def _keep(self, name: str, layer: nn.Module, inputs: Any, output: Any) -> None:
        if isinstance(output, Tensor):
            stride = output.numel() // SAMPLE | 1
            sample = output.flatten()[::stride]
            # The largest entry sets the scale of the rounding.
            largest = output.abs().max()[None] if output.numel() else sample
            self.layer_outputs[name] = output.shape, torch.cat([sample, largest])


def _are_close(found: list[float], expected: list[float]) -> bool:
    return len(found) == len(expected) and all(
        math.isclose(a, b, rel_tol=NUMBER_TOLERANCE) or (math.isnan(a) and math.isnan(b))
        for a, b in zip(found, expected)
    )


def _is_close(found: Tensor, expected: Tensor) -> bool:
    if found.shape != expected.shape or not (expected.is_floating_point() and expected.numel()):
        return torch.equal(found, expected)
    share = max(REORDERING_ERROR, 8 * torch.finfo(expected.dtype).eps)
    size = expected.nan_to_num(0, 0, 0).abs().max().item()
    return torch.allclose(found, expected, rtol=0, atol=share * size, equal_nan=True)
