"""Turns an optimizer's state into plain data, and checks such data before it is loaded."""

from __future__ import annotations

from dataclasses import asdict, fields
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from .run import Run

FORMAT = 1
LIVE_OPTIONS = ("prox", "operator", "argmin")  # code, which is saved by name only


def plain_group(group: dict[str, Any]) -> dict[str, Any]:
    """A group that `torch.load(weights_only=True)` accepts."""
    saved = {key: _plain(value) for key, value in group.items()}
    for key in LIVE_OPTIONS:
        if key in group:
            saved[key] = "" if group[key] is None else type(group[key]).__name__
    return saved


def _plain(value: Any) -> Any:
    if isinstance(value, Run):
        return {key: _plain(field) for key, field in asdict(value).items()}
    if isinstance(value, bool):
        return value
    if isinstance(value, Real):  # NumPy scalars, as schedulers may leave them
        return int(value) if isinstance(value, Integral) else float(value)
    return value


def check_groups(saved: Any, live: list[dict[str, Any]]) -> None:
    name = live[0]["optimizer"]
    if not isinstance(saved, dict) or not {"state", "param_groups"} <= saved.keys():
        found = list(saved) if isinstance(saved, dict) else type(saved).__name__
        raise ValueError(f"a checkpoint needs the keys 'state' and 'param_groups', got {found}")
    for group in saved["param_groups"]:
        if group.get("optimizer") != name:
            found = group.get("optimizer", f"another optimizer, with the options {list(group)}")
            raise ValueError(f"{name} cannot load a checkpoint of {found}")
        if group.get("format") != FORMAT:
            raise ValueError(
                f"the checkpoint has format version {group.get('format')}, and this release reads "
                f"versions up to {FORMAT}: upgrade torch_adapg"
            )
        missing = {field.name for field in fields(Run)} - set(group.get("run", ()))
        if missing:
            raise ValueError(f"the checkpoint is damaged: it lacks {sorted(missing)}")
    sizes = [[len(group["params"]) for group in groups] for groups in (saved["param_groups"], live)]
    if sizes[0] != sizes[1]:
        raise ValueError(f"the checkpoint has groups of {sizes[0]} parameters, not {sizes[1]}")


def filled(template: dict[str, Any], saved: dict[str, Any], label: Any) -> dict[str, Any]:
    """A fresh state of one parameter, with the saved values copied into it."""
    for key, blank in template.items():
        if key not in saved:
            raise ValueError(f"the checkpoint lacks {key!r} for parameter {label}")
        value = saved[key]
        if not isinstance(blank, Tensor):
            template[key] = type(blank)(0 if isinstance(value, Tensor) else value)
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
