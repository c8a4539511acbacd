"""Keeps the configuration of a Hugging Face model true to the shapes of a compact copy.

Nothing here knows an architecture. Entries are found by their names and values, and a model that
is built from the result has to compute what the copy does.
"""

import copy
import re
from contextlib import suppress
from itertools import chain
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
            entries = _entries(_configuration(model, coupling), coupling, int((~units).sum()))
            changes[coupling] = entries
        if not _try_changes(small, name, changes, example_inputs):
            undescribed.append(small.get_submodule(name))
    return undescribed


def allowed_head_counts(model: nn.Module, coupling: Coupling) -> list[int] | None:
    """The numbers of units that a configuration accepts, if it states the size of a head.

    Llama's refuses a number of heads that does not divide the hidden size.
    """
    configuration = _configuration(model, coupling)
    if configuration is None or "head_dim" not in vars(configuration):
        return None
    saved, allowed = configuration.to_dict(), []
    for kept in range(1, len(coupling)):
        with suppress(Exception):
            type(configuration).from_dict(saved | _entries(configuration, coupling, kept))
            allowed.append(kept)
    return [*allowed, len(coupling)]


def _is_pretrained(model: nn.Module, name: str) -> bool:
    module = model.get_submodule(name)
    return hasattr(type(module), "save_pretrained") and "config" in vars(module)


def _configuration(model: nn.Module, coupling: Coupling) -> Any:
    """That of the innermost module around the coupling that has one."""
    modules = map(model.get_submodule, enclosing_names(coupling.name)[1:])
    candidates = (vars(module).get("config") for module in modules)
    return next((each for each in candidates if hasattr(each, "from_dict")), None)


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
        configuration = _configuration(model, coupling)
        for name, value in entries.items():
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
