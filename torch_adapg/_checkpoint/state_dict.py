"""Turns an optimizer's groups and state into plain data, and such data back."""

from __future__ import annotations

from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from .._problem.buffers import Buffer, Buffers
from .._run import Run
from . import format_1, records
from .keys import CODE_OPTIONS, FORMAT, RECORDS_KEY, RUN, SAVED_RUN_KEYS, STATE_KEYS


def fresh_state(
    like: Tensor, in_use: type[Buffers], reserved: type[Buffers] | None = None
) -> dict[str, Any]:
    """The state of one variable. Buffers that only a later method may need are `None` till then."""
    state = {STATE_KEYS[name]: value for name, value in in_use.fresh(like).items()}
    for name, entry in reserved.entries().items() if reserved else ():
        state.setdefault(STATE_KEYS[name], None if isinstance(entry, Buffer) else entry.initial)
    return state


def saved_state(state: dict[str, Any]) -> dict[str, Any]:
    """A reserved buffer is saved as zeros: a fresh optimizer has to offer room for it."""
    reserved = [key for key, value in state.items() if value is None]
    return {**state, **{key: torch.zeros_like(state[STATE_KEYS["last_point"]]) for key in reserved}}


def saved_run(run: Run) -> dict[str, Any]:
    return {**dict.fromkeys(SAVED_RUN_KEYS, 0), RECORDS_KEY: records.encode(run)}


def saved_group(group: dict[str, Any]) -> dict[str, Any]:
    """A group that `torch.load(weights_only=True)` accepts."""
    saved = {key: _plain(value) for key, value in group.items()}
    for key in CODE_OPTIONS:
        if key in group:
            saved[key] = "" if group[key] is None else type(group[key]).__name__
    return {**saved, RUN: saved_run(group[RUN])}


def _plain(value: Any) -> Any:
    if isinstance(value, Real) and not isinstance(value, bool):  # NumPy scalars, from schedulers
        return int(value) if isinstance(value, Integral) else float(value)
    return value


def check_format(version: Any) -> None:
    if version not in range(1, FORMAT + 1):
        raise ValueError(
            f"the checkpoint has format version {version}, and this release reads versions up to "
            f"{FORMAT}: upgrade torch_adapg"
        )


def check_groups(saved: Any, live: list[dict[str, Any]]) -> None:
    name = live[0]["optimizer"]
    if not isinstance(saved, dict) or not {"state", "param_groups"} <= saved.keys():
        found = list(saved) if isinstance(saved, dict) else type(saved).__name__
        raise ValueError(f"a checkpoint needs the keys 'state' and 'param_groups', got {found}")
    for group in saved["param_groups"]:
        if group.get("optimizer") != name:
            found = group.get("optimizer", f"another optimizer, with the options {list(group)}")
            raise ValueError(f"{name} cannot load a checkpoint of {found}")
        check_format(group.get("format"))
        if missing := set(SAVED_RUN_KEYS) - set(group.get(RUN, ())):
            raise ValueError(f"the checkpoint is damaged: it lacks {sorted(missing)}")
    sizes = [[len(group["params"]) for group in groups] for groups in (saved["param_groups"], live)]
    if sizes[0] != sizes[1]:
        raise ValueError(f"the checkpoint has groups of {sizes[0]} parameters, not {sizes[1]}")


def loaded_run(groups: list[dict[str, Any]], convex: list[bool]) -> Run:
    """The run in saved groups of any format. `convex` says for each group whether its prox is."""
    if groups[0]["format"] == 1:
        return format_1.migrated_run(groups, convex)
    return records.decode(groups[0][RUN][RECORDS_KEY])


def unpickled_groups(groups: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Format 1 pickled its run as an object, whose attributes are what it saved."""
    return [{**g, RUN: g[RUN] if isinstance(g[RUN], dict) else vars(g[RUN])} for g in groups]


def filled(template: dict[str, Any], saved: dict[str, Any], label: Any) -> dict[str, Any]:
    """A fresh state of one parameter, with the saved values copied into it."""
    for key, blank in template.items():
        if key not in saved:
            raise ValueError(f"the checkpoint lacks {key!r} for parameter {label}")
        value = saved[key]
        if blank is None:
            continue
        if not isinstance(blank, Tensor):
            template[key] = type(blank)(value)
        elif not isinstance(value, Tensor) or value.shape != blank.shape:
            raise ValueError(
                f"the checkpoint has shape {tuple(getattr(value, 'shape', ()))} for {key!r} of "
                f"parameter {label}, where this optimizer has shape {tuple(blank.shape)}"
            )
        elif value.is_complex() != blank.is_complex():
            raise ValueError(f"the checkpoint has {value.dtype} for the {blank.dtype} {label}")
        else:
            with torch.no_grad():
                blank.copy_(value)
    return template
