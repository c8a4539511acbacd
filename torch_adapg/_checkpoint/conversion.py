"""The conversion of `torch.distributed.checkpoint` folders, which load only by today's keys."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from .._run import run_from, saved_run
from .distributed import fit_to_fresh_optimizer
from .migration import FORMAT, IMPLIED_OPTIONS, migrated
from .state_dict import empty_run, even_out_subgradients, saved_state


def convert_checkpoint(source: str | os.PathLike[str], destination: str | os.PathLike[str]) -> None:
    """Copy a `torch.distributed.checkpoint` folder of an older release, so that it loads again.

    Run it once, in one process with memory for the whole checkpoint. All else in the folder is
    copied as it is, and the source does not change. Files from `torch.save` need no conversion.

    Args:
        source: The folder that an older release wrote. Loading it unpickles, so trust its origin.
        destination: The folder to write. It must be new or empty.

    Examples:
        >>> import tempfile
        >>> import torch.distributed.checkpoint as dcp
        >>> import torch
        >>> from torch_adapg import AdaPG, convert_checkpoint
        >>> optimizer = AdaPG([torch.zeros(3, requires_grad=True)])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = dcp.save({"optimizer": optimizer.state_dict()}, checkpoint_id=f"{folder}/old")
        ...     convert_checkpoint(f"{folder}/old", f"{folder}/new")
        ...     dcp.load({"optimizer": optimizer.state_dict()}, checkpoint_id=f"{folder}/new")
    """
    from torch.distributed.checkpoint.format_utils import dcp_to_torch_save, torch_save_to_dcp

    source = Path(source)
    destination = Path(destination)
    if not (source / ".metadata").is_file():
        raise ValueError(f"source must be a torch.distributed.checkpoint folder, got {source}")
    if destination.exists() and (destination.is_file() or any(destination.iterdir())):
        raise ValueError(f"destination must be a new or empty folder, got {destination}")
    destination.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=destination.parent) as scratch:
        file = Path(scratch) / "whole.pt"
        dcp_to_torch_save(source, file)
        tree = torch.load(file, weights_only=False)
        if not _convert(tree):
            raise ValueError(f"{source} holds no state of an optimizer of torch_adapg")
        torch.save(tree, file)
        del tree  # The next call loads it again.
        folder = Path(scratch) / "folder"
        torch_save_to_dcp(file, folder)
        folder.replace(destination)  # An interrupted conversion leaves no half-written folder.


def _convert(tree: Any) -> int:
    """Rekey every optimizer's state dict in place, and count the groups that were found."""
    if not isinstance(tree, dict):
        return sum(map(_convert, tree)) if isinstance(tree, list) else 0
    if {"state", "param_groups"} <= tree.keys():
        return _convert_optimizer(tree["state"], tree["param_groups"])
    if not any(key.startswith("param_groups.") for key in tree):
        return sum(map(_convert, tree.values()))
    # With flatten_optimizer_state_dict, a key is "state" or "param_groups", a parameter and a name.
    parts: dict[str, dict[str, Any]] = {"state": {}, "param_groups": {}}
    for key in [key for key in tree if key.startswith(("state.", "param_groups."))]:
        part, *parameter, name = key.split(".")
        parts[part].setdefault(".".join(parameter), {})[name] = tree.pop(key)
    groups = [{**group, "params": [name]} for name, group in parts["param_groups"].items()]
    count = _convert_optimizer(parts["state"], groups)
    parts["param_groups"] = {group.pop("params")[0]: group for group in groups}
    for part, parameters in parts.items():
        for name, entries in parameters.items():
            tree.update({f"{part}.{name}.{key}": value for key, value in entries.items()})
    return count


def _convert_optimizer(states: dict[str, Any], groups: list[dict[str, Any]]) -> int:
    ours = [group for group in groups if group.get("optimizer") in IMPLIED_OPTIONS]
    if not ours or ours[0]["format"] == FORMAT:
        return len(ours)
    names = {key: str(key) for group in ours for key in group["params"] if str(key) in states}
    found = {key: states[name] for key, name in names.items()}
    # A folder does not say whether a prox is convex, which only steers one step of format 1.
    new_groups, found, numbers = migrated(ours, found, convex=[True] * len(ours))
    method = run_from(numbers).method
    like = {key: state[method.Buffers.GRADIENT] for key, state in found.items()}
    found = {key: saved_state(state, like[key]) for key, state in found.items()}
    for group, new in zip(ours, new_groups):
        group.clear()
        # A flat folder has a group for each parameter, and any of them may be the first.
        group.update(new, format=FORMAT, run=empty_run() | saved_run(numbers))
        if group["optimizer"] == "AdaPG" and not method.stochastic:
            fit_to_fresh_optimizer(group, found, like, may_be_sharded=True)
    even_out_subgradients(found.values())
    states.update({names[key]: state for key, state in found.items()})
    return len(ours)
