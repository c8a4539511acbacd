"""Units: the smallest sets of channels that can be removed, such as a filter or a head."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .trace import Trace


class Member(NamedTuple):
    """A parameter or buffer that has a slice for each unit."""

    name: str
    tensor: Tensor
    dim: int
    places: Tensor  # Each row has the positions of one unit along `dim`.
    # If these are the inputs of a layer, it says for each unit whether a nonzero value came in.
    is_active: Tensor | None = None
    is_buffer: bool = False

    @property
    def reads(self) -> bool:
        """All other members help to make the units' values."""
        return self.is_active is not None

    def positions(self, units: Tensor) -> Tensor:
        """A mask along `dim`, from a mask of units."""
        mask = torch.zeros(self.tensor.shape[self.dim], dtype=torch.bool, device="cpu")
        return mask.index_fill_(0, self.places[units].flatten(), True).to(self.tensor.device)

    def entries(self, units: Tensor) -> Tensor:
        """The same mask, shaped to broadcast to the tensor."""
        return self.positions(units).view(-1, *[1] * (self.tensor.ndim - 1 - self.dim))

    def per_unit(self, values: Tensor) -> Tensor:
        """The sum for each unit of values that are shaped like the tensor."""
        others = [dim for dim in range(values.ndim) if dim != self.dim]
        return (values.sum(others) if others else values).cpu()[self.places].sum(1)

    def is_everywhere(self, mask: Tensor) -> Tensor:
        """Whether a mask that is shaped like the tensor has all the entries of each unit."""
        least = (
            mask.movedim(self.dim, 0).reshape(mask.shape[self.dim], -1).view(torch.uint8).amin(1)
        )
        return least.cpu().bool()[self.places].all(1)


@dataclass(eq=False)
class Coupling:
    """Like units that lie in the same tensors."""

    members: list[Member]
    layers: list[Tensor]  # The weights whose outputs the units are.
    are_heads: bool = False
    allowed_counts: list[int] | None = None  # The model's configuration takes only these.

    def __len__(self) -> int:
        return len(self.members[0].places)

    @property
    def name(self) -> str:
        return next(member.name for member in self.members if member.tensor is self.layers[0])

    @property
    def parameters(self) -> list[Member]:
        return [member for member in self.members if not member.is_buffer]

    @property
    def unit_width(self) -> int:
        """In each of its tensors, a unit spans a multiple of so many channels."""
        return math.gcd(*(member.places.shape[1] for member in self.members))

    def zero_units(self, values: Callable[[Tensor], Tensor]) -> Tensor:
        """A mask of the units whose entries are all zero, by these values of the parameters."""
        masks = [member.is_everywhere(values(member.tensor) == 0) for member in self.parameters]
        return torch.stack(masks).all(0)


def find_couplings(
    model: nn.Module, example_inputs: Any, trace: Trace
) -> tuple[list[Coupling], dict[Tensor, str]]:
    """The model's couplings, and the reason for each layer whose outputs are in none."""
    trace.add_training_pass(model, example_inputs)
    names = {t: name for name, t in chain(model.named_parameters(), model.named_buffers())}
    buffers = set(model.buffers())
    for layer in model.modules():
        if isinstance(layer, nn.MultiheadAttention):
            own = {*layer.parameters(recurse=False)}
            rows = [axis.channels for axis in trace.axes if axis.tensor in own and not axis.dim]
            trace.channels.fix(rows, "is in nn.MultiheadAttention, which has a fixed width")
    roots, fixed = trace.channels.units()
    is_input, is_output, is_active, is_head = (
        torch.zeros_like(roots, dtype=torch.bool).index_fill_(0, _joined(labels), True)
        for labels in (trace.inputs, trace.outputs, trace.active, trace.heads)
    )
    heads = set(roots[is_head].tolist())
    reasons = dict[Tensor, str]()
    places: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for number, axis in enumerate(trace.axes):
        own_roots = roots[axis.channels].tolist()
        for position, root in enumerate(own_roots):
            if root not in fixed:
                places[root][number].append(position)
        if is_output[axis.channels].any():
            why = [fixed[root] for root in own_roots if root in fixed]
            reasons[axis.tensor] = why[0] if why else "is not read by a layer"
            if len(set(own_roots)) == 1 and "output" not in reasons[axis.tensor]:
                reasons[axis.tensor] = "has its channels mixed, as by a LayerNorm"

    alike = defaultdict(list)
    for root, found in places.items():
        alike[tuple((number, len(positions)) for number, positions in found.items())].append(root)
    couplings = []
    for signature, units in alike.items():
        members = []
        layers = []
        for number, _ in signature:
            tensor, dim, channels = trace.axes[number]
            index = torch.tensor([places[root][number] for root in units], device="cpu")
            active = is_active[channels[index]].any(1) if is_input[channels].any() else None
            members.append(Member(names[tensor], tensor, dim, index, active, tensor in buffers))
            layers += [tensor] if is_output[channels].any() else []
        is_trained = not buffers.intersection([*layers, *(m.tensor for m in members if m.reads)])
        if len(units) > 1 and layers and is_trained and any(member.reads for member in members):
            couplings.append(Coupling(members, layers, are_heads=units[0] in heads))
    coupled = {layer for coupling in couplings for layer in coupling.layers}
    return couplings, {layer: why for layer, why in reasons.items() if layer not in coupled}


def _joined(labels: list[Tensor]) -> Tensor:
    nothing = torch.zeros(0, dtype=torch.int64, device="cpu")
    return torch.cat([nothing, *(label.flatten() for label in labels)])
