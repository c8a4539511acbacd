"""A physically smaller copy of a model whose channels or heads are dead, and its way back."""

from collections.abc import Mapping
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from .._errors import warn
from .._structure.configuration import update_configurations, with_current_names
from .._structure.couplings import Coupling, find_couplings
from .._structure.layers import embeddings, input_dim, is_layer, unwrapped
from .._structure.removal import without
from .._structure.running import evaluating
from .._structure.sizes import update_sizes
from .._structure.trace import Trace
from .._structure.trial import NEEDS_ITS_SIZE, Trial

Model = TypeVar("Model", bound=nn.Module)


def compact(model: Model, example_inputs: Any) -> Model:
    """A smaller copy of the model with the same outputs. The model is left as it is.

    The copy lacks each channel and attention head that has no effect: those that "filters" leaves
    in `prune` or a `SparsityScheduler`, or a prox from `weight_groups` with `example_inputs`. What
    it computes is checked, in evaluation and in training. Filters that are zero but cannot be
    removed stay in place, and a warning names their layers.

    A Hugging Face model gets a configuration with its new sizes, so that `from_pretrained` loads
    what `save_pretrained` writes. If no configuration can state them, a warning says so. Such a
    model, and any other module, is loaded by `load_compact`.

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
    couplings, reasons = find_couplings(original, example_inputs, Trace(original, example_inputs))
    dead = {coupling: _dead(coupling) for coupling in couplings}
    dead = {coupling: units for coupling, units in dead.items() if units.any()}
    removals = Trial(original, example_inputs, are_dead=True).removable(dead)
    reasons |= {p: NEEDS_ITS_SIZE for each in dead if each not in removals for p in each.layers}
    small = without(original, removals)
    for pretrained in update_configurations(original, small, removals, example_inputs):
        kind = type(pretrained).__name__
        warn(
            f"no configuration can state the sizes of this compact {kind}, so from_pretrained "
            f"cannot load it. Use torch_adapg.load_compact({kind}(config), state_dict)."
        )
    left = _zero_filters_left(original, small, reasons)
    if left:
        more = f"; and those of {len(left) - 5} more layers" if len(left) > 5 else ""
        message = f"compact left filters that are zero in place: {'; '.join(left[:5])}{more}"
        warn(message)
    elif not removals:
        warn(
            'compact found no dead channel to remove: prune with pattern="filters" first, and '
            "give a scheduler example_inputs=. Scattered zeros make no tensor smaller."
        )
    return cast("Model", small)


def load_compact(model: Model, state_dict: Mapping[str, Tensor]) -> Model:
    """Narrow a freshly built model to the shapes in a compact model's state, and load that.

    No pickle is involved. A state that does not fit is refused, and the model stays as it was.

    Args:
        model: The model as its constructor builds it, at full size. It is changed in place.
        state_dict: The `state_dict()` of what `compact` returned, or the tensors of a safetensors
            file. Of tied tensors, one name is enough.

    Returns:
        The model.

    Examples:
        >>> import torch
        >>> from torch import nn
        >>> from torch_adapg import compact, load_compact
        >>> def network():
        ...     return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 2))
        >>> model = network()
        >>> model[2].weight.data[:, 3:] = 0
        >>> state = compact(model, torch.randn(1, 4)).state_dict()
        >>> load_compact(network(), state)[0]
        Linear(in_features=4, out_features=3, bias=True)
    """
    if not isinstance(state_dict, Mapping):
        raise TypeError(
            f"state_dict must map names to tensors, as safetensors.torch.load_file and torch.load "
            f"return them: got {type(state_dict).__name__}"
        )
    inner = unwrapped(model)
    state_dict = with_current_names(inner, state_dict)
    own = inner.state_dict(keep_vars=True)
    tensors = {name: tensor for name, tensor in own.items() if isinstance(tensor, Tensor)}
    saved = {tensors[name]: value for name, value in state_dict.items() if name in tensors}
    complete = {name: saved[t] for name, t in tensors.items() if t in saved} | state_dict
    _check_fit(own, complete)

    old_shapes = {t: t.shape for t, value in saved.items() if t.shape != value.shape}
    for tensor in old_shapes:
        tensor.data = tensor.new_empty(saved[tensor].shape)
        tensor.grad = None
    update_sizes(inner, old_shapes)
    inner.load_state_dict(complete)
    return model


def _check_fit(own: dict[str, Any], saved: dict[str, Any]) -> None:
    missing = [name for name in own if name not in saved]
    unknown = [name for name in saved if name not in own]
    if missing or unknown:
        raise ValueError(
            f"the state is not of this model: it lacks {len(missing)} names, such as "
            f"{missing[:3]}, and has {len(unknown)} others, such as {unknown[:3]}. If "
            "save_pretrained has split or joined tensors, pass it save_original_format=False."
        )
    for name, tensor in own.items():
        if not isinstance(tensor, Tensor):
            continue
        if tensor.is_meta:
            raise ValueError(f"{name} is on the meta device: build the model on a real one")
        shape = tuple(saved[name].shape)
        if len(shape) != tensor.ndim or any(new > old for new, old in zip(shape, tensor.shape)):
            raise ValueError(f"{name} {tuple(tensor.shape)} cannot be narrowed to {shape}")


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


def _zero_filters_left(model: nn.Module, small: nn.Module, reasons: dict[Tensor, str]) -> list[str]:
    left = []
    shared = embeddings(model)  # An output layer that is tied to one has its row for padding.
    with evaluating(model), evaluating(small):  # In training, reading a weight can change it.
        for (name, layer), twin in zip(model.named_modules(), small.modules()):
            if is_layer(twin) and shared.isdisjoint(layer.parameters()):
                filters = cast("Tensor", twin.weight).detach().movedim(1 - input_dim(twin), 0)
                count = int((~filters.flatten(1).any(1)).sum())
                why = "shares them with weights that are not zero"
                why = reasons.get(cast("Tensor", layer.weight), why)
                left += [f"{count} of {name}, which {why}"] if count else []
    return left
