"""A physically smaller copy of a model whose channels or heads are dead."""

from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from .._errors import warn
from .._structure.couplings import Coupling, find_couplings
from .._structure.layers import input_dim, is_layer, unwrapped
from .._structure.removal import NEEDS_ITS_SIZE, removable, without
from .._structure.trace import Trace

Model = TypeVar("Model", bound=nn.Module)


def compact(model: Model, example_inputs: Any) -> Model:
    """A smaller copy of the model with the same outputs. The model is left as it is.

    The copy lacks each channel and attention head that has no effect, as a `SparsityScheduler` with
    `pattern="filters"` and `example_inputs` leaves them, or a prox from `weight_groups` with
    `example_inputs`. Its outputs are checked. Filters that are zero but cannot be removed stay in
    place, and a warning names their layers.

    Args:
        model: The model. A copy comes without the wrapper of DDP or `torch.compile`.
        example_inputs: A tensor, a tuple of arguments or a dict of keywords for the model. They
            must reach every layer that the copy will use.

    Examples:
        >>> import torch
        >>> from torch import nn
        >>> from torch_adapg import compact
        >>> model = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 2))
        >>> model[2].weight.data[:, 3:] = 0
        >>> compact(model, torch.randn(1, 4))[0]
        Linear(in_features=4, out_features=3, bias=True)
    """
    original = unwrapped(model)
    trace = Trace(original, example_inputs)
    couplings, reasons = find_couplings(original, trace)
    dead = {coupling: units for coupling in couplings if (units := _dead(coupling)).any()}
    removals = removable(original, example_inputs, dead, lambda _: trace.results)
    reasons |= {p: NEEDS_ITS_SIZE for each in dead if each not in removals for p in each.layers}
    small, left = without(original, removals), []
    for (name, layer), twin in zip(original.named_modules(), small.modules()):
        if is_layer(twin) and (count := _zero_filters(twin)):
            why = reasons.get(
                cast("Tensor", layer.weight), "shares them with weights that are not zero"
            )
            left.append(f"{count} of {name}, which {why}")
    if left:
        more = f"; and those of {len(left) - 5} more layers" if len(left) > 5 else ""
        message = f"compact left filters that are zero in place: {'; '.join(left[:5])}{more}"
        warn(message, stacklevel=2)
    elif not removals:
        warn(
            'compact found no dead channel to remove: prune with pattern="filters" and '
            "example_inputs= first. Scattered zeros make no tensor smaller.",
            stacklevel=2,
        )
    return cast("Model", small)


def _dead(coupling: Coupling) -> Tensor:
    """Each layer that reads such a unit ignores it, or gets a zero that no input can change."""
    is_zero = [(m, m.is_everywhere(m.tensor.detach() == 0)) for m in coupling.parameters]
    is_constant = torch.stack([zero for member, zero in is_zero if not member.reads]).all(0)
    readers = [
        zero | (is_constant & ~m.is_active) for m, zero in is_zero if m.is_active is not None
    ]
    dead = torch.stack(readers).all(0)
    dead[0] &= not dead.all()  # No layer can have a width of zero.
    return dead


def _zero_filters(layer: Any) -> int:
    return int((~layer.weight.detach().movedim(1 - input_dim(layer), 0).flatten(1).any(1)).sum())
