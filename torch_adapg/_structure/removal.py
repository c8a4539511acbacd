"""A copy of a model without some of its units."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from .couplings import Coupling
from .running import deep_copy, shallow_copy
from .sizes import update_sizes

Removals = dict[Coupling, Tensor]  # Each has a mask of the units that go.
# Each makes the tensor that an operation is to get in place of its key.
Substitutes = dict[Tensor, Callable[[], Tensor]]


@torch.inference_mode(False)
def without(model: nn.Module, removals: Removals) -> nn.Module:
    narrowed = {t: _like(t, _narrowed(t, dims)) for t, dims in _going(removals).items()}
    small = deep_copy(model, {id(old): new for old, new in narrowed.items()})
    update_sizes(small, {new: old.shape for old, new in narrowed.items()})
    return small


def outline_without(model: nn.Module, removals: Removals) -> tuple[nn.Module, Substitutes]:
    """As `without`, but it takes no memory: a narrowed weight is made while it is being used."""
    narrowed = {}
    substitutes: Substitutes = {}
    for tensor, dims in _going(removals).items():
        if tensor.ndim == 1:
            narrowed[tensor] = _like(tensor, _narrowed(tensor, dims))
            continue
        shape = [int((~dims[d]).sum()) if d in dims else n for d, n in enumerate(tensor.shape)]
        narrowed[tensor] = _like(tensor, tensor.new_zeros(()).expand(shape))
        substitutes[narrowed[tensor]] = partial(_narrowed, tensor, dims)
    small = shallow_copy(model, {id(old): new for old, new in narrowed.items()})
    update_sizes(small, {new: old.shape for old, new in narrowed.items()})
    return small, substitutes


def unread(removals: Removals) -> Substitutes:
    """The weights with which the whole model ignores these units."""
    going = _going(removals, only_readers=True)
    return {weight: partial(_zeroed, weight, dims) for weight, dims in going.items()}


def _going(removals: Removals, *, only_readers: bool = False) -> dict[Tensor, dict[int, Tensor]]:
    """For each tensor and dimension, a mask of the positions that go."""
    going: dict[Tensor, dict[int, Tensor]] = {}
    for coupling, units in removals.items():
        for member in coupling.members:
            if member.reads or not only_readers:
                dims = going.setdefault(member.tensor, {})
                dims[member.dim] = member.positions(units) | dims.get(member.dim, False)
    return going


def _narrowed(tensor: Tensor, going: dict[int, Tensor]) -> Tensor:
    kept = tensor.detach()
    for dim, positions in going.items():
        kept = kept.index_select(dim, (~positions).nonzero()[:, 0])
    if tensor.ndim == 4 and not tensor.is_contiguous():
        kept = kept.contiguous(memory_format=torch.channels_last)
    return kept


def _zeroed(tensor: Tensor, going: dict[int, Tensor]) -> Tensor:
    zeroed = tensor.detach()
    for dim, positions in going.items():
        zeroed = zeroed.index_fill(dim, positions.nonzero()[:, 0], 0)
    return zeroed


def _like(old: Tensor, values: Tensor) -> Tensor:
    return nn.Parameter(values, old.requires_grad) if isinstance(old, nn.Parameter) else values
