"""The conversion of `torch.distributed.checkpoint` folders, which load only by today's keys."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from .._problem import PAST_GRADIENT
from .._run import saved_run
from .migration import IMPLIED_OPTIONS, rekeyed_group, rekeyed_state
from .state_dict import saved_state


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

    source, destination = Path(source), Path(destination)
    if not (source / ".metadata").is_file():
        raise ValueError(f"source must be a torch.distributed.checkpoint folder, got {source}")
    if destination.exists() and (destination.is_file() or any(destination.iterdir())):
        raise ValueError(f"destination must be a new or empty folder, got {destination}")
    destination.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=destination.parent) as scratch:
        dcp_to_torch_save(source, file := Path(scratch) / "whole.pt")
        if not _convert(tree := torch.load(file, weights_only=False)):
            raise ValueError(f"{source} holds no state of an optimizer of torch_adapg")
        torch.save(tree, file)
        del tree  # The next call loads it again.
        torch_save_to_dcp(file, folder := Path(scratch) / "folder")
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


def _convert_optimizer(state: dict[str, Any], groups: list[dict[str, Any]]) -> int:
    ours = [i for i, group in enumerate(groups) if group.get("optimizer") in IMPLIED_OPTIONS]
    for index in ours:
        groups[index] = rekeyed_group(groups[index])
        groups[index]["run"] = saved_run(groups[index]["run"])
        for name in state.keys() & map(str, groups[index]["params"]):
            found = rekeyed_state(state[name])
            state[name] = saved_state(found, found[PAST_GRADIENT])
    return len(ours)
