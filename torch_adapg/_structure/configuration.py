"""Keeps the configuration of a Hugging Face model true to the shapes of a compact copy.

Nothing here knows an architecture. Entries are found by their names and values, and a model that
is built from the result has to compute what the copy does.
"""

import copy
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from itertools import chain, product
from typing import Any

import torch
from torch import nn

from .couplings import Coupling
from .layers import enclosing_names
from .recording import Recording
from .removal import Removals
from .running import shallow_copy

HEADS = re.compile(r"\w*heads|n_head")
WIDTHS = re.compile(
    r"\w*(intermediate_size\w*|ffn_dim)|d_ff|n_inner|hidden_(dim|sizes)|embedding_size"
)


def update_configurations(
    model: nn.Module, small: nn.Module, removals: Removals, example_inputs: Any
) -> list[nn.Module]:
    """Change the configurations in `small`, and return the models in it that none can describe."""
    owned: dict[str, Removals] = {}
    for coupling, units in removals.items():
        owners = [n for n in enclosing_names(coupling.name)[1:] if _is_pretrained(model, n)]
        if owners:
            owned.setdefault(owners[-1], {})[coupling] = units

    undescribed = []
    for name, own in owned.items():
        changes = {}
        for coupling, units in own.items():
            for configuration in _configurations(model, coupling)[:1]:
                changes[coupling] = _entries(configuration, coupling, int((~units).sum()))
        if not _try_changes(small, name, changes, example_inputs):
            undescribed.append(small.get_submodule(name))
    return undescribed


def allowed_head_counts(model: nn.Module, coupling: Coupling) -> list[int] | None:
    """The numbers of units that a configuration accepts, if it states the size of a head.

    Llama's refuses a number of heads that does not divide the hidden size.
    """
    configuration = next(iter(_configurations(model, coupling)), None)
    if configuration is None or "head_dim" not in vars(configuration):
        return None
    saved = configuration.to_dict()
    allowed = []
    for kept in range(1, len(coupling)):
        with suppress(Exception):
            type(configuration).from_dict(saved | _entries(configuration, coupling, kept))
            allowed.append(kept)
    return [*allowed, len(coupling)]


def with_current_names(model: nn.Module, state: Mapping[str, Any]) -> dict[str, Any]:
    """From transformers 5 on, `save_pretrained` writes the names of older checkpoints."""
    mapping = sys.modules.get("transformers.conversion_mapping")
    if mapping is None or not _is_pretrained(model, ""):
        return dict(state)
    loading = sys.modules["transformers.core_model_loading"]
    own = set(model.state_dict())
    conversions = mapping.get_model_conversion_mapping(model)
    renamings = [each for each in conversions if isinstance(each, loading.WeightRenaming)]
    return {
        name if name in own else loading.rename_source_key(name, renamings, [])[0]: value
        for name, value in state.items()
    }


def _is_pretrained(model: nn.Module, name: str) -> bool:
    module = model.get_submodule(name)
    return hasattr(type(module), "save_pretrained") and "config" in vars(module)


def _configurations(model: nn.Module, coupling: Coupling) -> list[Any]:
    """The configuration nearest to the coupling, and the outer ones that it may copy."""
    modules = map(model.get_submodule, enclosing_names(coupling.name)[1:])
    candidates = (vars(module).get("config") for module in modules)
    found = [each for each in candidates if hasattr(each, "from_dict")]
    return [each for each in found if type(each) is type(found[0])]


def _entries(configuration: Any, coupling: Coupling, kept: int) -> dict[str, Any]:
    """The entries that change if a coupling keeps so many units. In a list, `None` stays."""
    entries: dict[str, Any] = {}
    values = vars(configuration)
    if coupling.are_heads:
        for name, count in values.items():
            if HEADS.fullmatch(name) and type(count) is int and count % len(coupling) == 0:
                entries[name] = count // len(coupling) * kept
        if "num_attention_heads" in entries and not values.get("head_dim"):
            hidden_size = values.get("hidden_size", 0)
            entries["head_dim"] = hidden_size // values["num_attention_heads"]
        return entries
    old = next(member.places.numel() for member in coupling.members if member.reads)
    new = old // len(coupling) * kept
    for name, value in values.items():
        if WIDTHS.fullmatch(name) and isinstance(value, (list, tuple)):
            entries[name] = [new if each == old else None for each in value]
        elif WIDTHS.fullmatch(name) and value in (old, None):
            entries[name] = new
    return entries


def _try_changes(
    small: nn.Module, name: str, changes: dict[Coupling, dict[str, Any]], example_inputs: Any
) -> bool:
    """Make the changes if the submodule of that name can then be rebuilt, and say whether."""
    expected = Recording(small, example_inputs, {})
    trial = shallow_copy(small)
    try:
        _apply(trial, changes)
        pretrained = trial.get_submodule(name)
        rebuilt = _rebuilt(pretrained)
        found = Recording(shallow_copy(trial, {id(pretrained): rebuilt}), example_inputs, {})
    except Exception:
        return False
    if not found.has_values_of(expected):
        return False
    _apply(small, changes)
    for module, twin in zip(small.get_submodule(name).modules(), rebuilt.modules()):
        sizes = {key: value for key, value in vars(twin).items() if type(value) is int}
        vars(module).update(sizes)
    return True


def _apply(model: nn.Module, changes: dict[Coupling, dict[str, Any]]) -> None:
    for coupling, entries in changes.items():
        for configuration, (name, value) in product(
            _configurations(model, coupling), entries.items()
        ):
            if isinstance(value, list):
                value = [new or old for new, old in zip(value, getattr(configuration, name))]
            setattr(configuration, name, value)


def _rebuilt(pretrained: Any) -> nn.Module:
    """The model that its saved configuration gives, with its own tensors. It raises on a misfit."""
    saved = copy.deepcopy(pretrained.config.to_dict())
    with torch.device("meta"):
        rebuilt: nn.Module = type(pretrained)(type(pretrained.config).from_dict(saved))
    ours, theirs = (
        dict(chain(each.named_parameters(remove_duplicate=False), each.named_buffers()))
        for each in (pretrained, rebuilt)
    )
    if {n: t.shape for n, t in ours.items()} != {n: t.shape for n, t in theirs.items()}:
        raise ValueError("the configuration gives other shapes")
    for name, tensor in ours.items():
        owner, _, attribute = name.rpartition(".")
        setattr(rebuilt.get_submodule(owner), attribute, tensor)
    return rebuilt
