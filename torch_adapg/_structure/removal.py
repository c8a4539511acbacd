"""A copy of a model without some of its units, and the check that it still computes the same."""

import copy
import re
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from .couplings import Coupling, find_couplings
from .layers import CONVOLUTIONS, input_dim
from .running import outputs_of
from .trace import Trace

Removals = dict[Coupling, Tensor]  # Each has a mask of the units that go.

# Modules keep their sizes in attributes, under these names.
OUTPUT_SIZES = re.compile("out_(features|channels)|num_(features|channels|groups|parameters)|nf")
INPUT_SIZES = re.compile("in_(features|channels)|nx")
ATTENTION_SIZES = re.compile(
    r"(n|num)\w*heads?|heads|(all_head|split|hidden)_size|(attn_|inner_|embed_)?dim"
)
TOLERANCE = 1e-4
NEEDS_ITS_SIZE = "has a size that the model's code relies on"


@torch.inference_mode(False)
def without(model: nn.Module, removals: Removals, *, shares_memory: bool = False) -> nn.Module:
    going: dict[Tensor, dict[int, Tensor]] = {}
    for coupling, units in removals.items():
        for member in coupling.members:
            dims = going.setdefault(member.tensor, {})
            dims[member.dim] = member.positions(units) | dims.get(member.dim, False)
    copies = {id(t): t for t in chain(model.parameters(), model.buffers()) if shares_memory}
    copies |= {id(tensor): _narrowed(tensor, dims) for tensor, dims in going.items()}
    for module in model.modules():  # Results that a module has kept cannot be copied as they are.
        results = (t for t in vars(module).values() if isinstance(t, Tensor) and not t.is_leaf)
        copies |= {id(tensor): tensor.detach().clone() for tensor in results}
    small = copy.deepcopy(model, copies)
    for module, twin in zip(model.modules(), small.modules()):
        own = chain(module.parameters(recurse=False), module.buffers(recurse=False))
        if (tensor := next(filter(going.__contains__, own), None)) is not None:
            _resize_layer(twin, tensor.shape, copies[id(tensor)].shape)
    for coupling, units in removals.items():
        for module in _attention_modules(small, coupling) if coupling.are_heads else ():
            _scale(module, ATTENTION_SIZES, len(units), int((~units).sum()))
    return small


def removable(
    model: nn.Module,
    example_inputs: Any,
    removals: Removals,
    expected: Callable[[Removals], list[Tensor]],
) -> Removals:
    """Those of the removals with which the model runs and gives the expected outputs."""

    def extended(accepted: Removals, others: list[Coupling]) -> Removals:
        trial = accepted | {coupling: removals[coupling] for coupling in others}
        small = without(model, trial, shares_memory=True)
        if _gives(small, example_inputs, expected(trial)):
            return trial
        if (half := len(others) // 2) == 0:
            return accepted
        return extended(extended(accepted, others[:half]), others[half:])

    with torch.no_grad():
        return extended({}, list(removals)) if removals else {}


def removable_couplings(
    model: nn.Module, example_inputs: Any, trace: Trace
) -> tuple[list[Coupling], dict[Tensor, str]]:
    """As `find_couplings`, but only those from which a trial could remove units."""

    def with_units_unread(removals: Removals) -> list[Tensor]:
        weights: dict[str, Tensor] = {}
        for coupling, units in removals.items():
            for member in (member for member in coupling.members if member.reads):
                weight = weights.get(member.name, member.tensor)
                weights[member.name] = weight.masked_fill(member.entries(units), 0)
        return outputs_of(model, example_inputs, weights)

    couplings, reasons = find_couplings(model, trace)
    # Neighbours lose different numbers, since code that halves a tensor needs them to be equal.
    trials = {
        coupling: torch.arange(len(coupling), device="cpu") < min(1 + at % 2, len(coupling) - 1)
        for at, coupling in enumerate(couplings)
    }
    passed = removable(model, example_inputs, trials, with_units_unread)
    failed = (layer for each in couplings if each not in passed for layer in each.layers)
    return list(passed), reasons | dict.fromkeys(failed, NEEDS_ITS_SIZE)


def _gives(model: nn.Module, example_inputs: Any, expected: Sequence[Tensor]) -> bool:
    try:
        found = outputs_of(model, example_inputs)
    except Exception:
        return False
    return [t.shape for t in found] == [t.shape for t in expected] and all(
        map(_is_close, found, expected)
    )


def _is_close(found: Tensor, expected: Tensor) -> bool:
    if not (expected.is_floating_point() and expected.numel()):
        return torch.equal(found, expected)
    share = max(TOLERANCE, 8 * torch.finfo(expected.dtype).eps)
    size = expected.nan_to_num(0, 0, 0).abs().max().item()
    return torch.allclose(found, expected, rtol=0, atol=share * size, equal_nan=True)


def _narrowed(tensor: Tensor, going: dict[int, Tensor]) -> Tensor:
    kept = tensor.detach()
    for dim, positions in going.items():
        kept = kept.index_select(dim, (~positions).nonzero()[:, 0])
    if tensor.ndim == 4 and not tensor.is_contiguous():
        kept = kept.contiguous(memory_format=torch.channels_last)
    return nn.Parameter(kept, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else kept


def _resize_layer(layer: nn.Module, old: torch.Size, new: torch.Size) -> None:
    if isinstance(layer, CONVOLUTIONS) and layer.groups > 1:
        _scale(layer, re.compile("groups|(in|out)_channels"), old[0], new[0])
    elif len(old) == 1:
        _scale(layer, OUTPUT_SIZES, old[0], new[0])
    else:
        for names, dim in ((INPUT_SIZES, input_dim(layer)), (OUTPUT_SIZES, 1 - input_dim(layer))):
            _scale(layer, names, old[dim], new[dim])


def _attention_modules(model: nn.Module, coupling: Coupling) -> list[nn.Module]:
    """The modules from the one that holds all of the coupling down to its layers."""
    paths = [member.name.split(".")[:-1] for member in coupling.members]
    shared = next((at for at, names in enumerate(zip(*paths)) if len(set(names)) > 1), None)
    first = min(map(len, paths)) if shared is None else shared
    names = {".".join(path[:end]) for path in paths for end in range(first, len(path) + 1)}
    return [model.get_submodule(name) for name in names]


def _scale(module: nn.Module, names: re.Pattern[str], old: int, new: int) -> None:
    for name, size in vars(module).items():
        if names.fullmatch(name) and type(size) is int and size > 0 and size * new % old == 0:
            setattr(module, name, size * new // old)
