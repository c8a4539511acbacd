"""Turns an optimizer's groups and state into plain data, and such data back."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from .._distributed import is_flat_shard, is_sharded, local, part_of, whole
from .migration import FORMAT

CODE_OPTIONS = ("prox", "operator", "argmin")  # Only their names are saved.
# A checkpoint of another prox, dtype or sharding lacks these, and the next step makes them.
OPTIONAL_KEYS = ("negative_subgradient", "remainder", "start", "start_sample")
# A sparsity scheduler's keys. The live state has `None` for the mask, which the optimizer holds.
MASK = "pruned"
PRUNING_STEPS = "pruning_steps"
PRUNING_TARGET = "pruning_target"
PRUNING_KEYS = MASK, PRUNING_STEPS, PRUNING_TARGET
HISTORY = "history"
BOOKKEEPING_KEYS = {"optimizer", "format", "run"}
# `torch.distributed.checkpoint` refuses an older folder with the first key that it lacks, before
# any code of ours runs. So that key has to carry the message.
FORMAT_KEY = f"format {FORMAT}; an older folder needs convert_checkpoint from torch_adapg"


def bookkeeping(optimizer_name: str) -> dict[str, Any]:
    """The entries of a live group that are no options.

    "run" is empty. A flat `torch.distributed.checkpoint` loads only the keys that a live group has.
    """
    return {"optimizer": optimizer_name, "format": FORMAT, "run": {}}


def saved_state(state: dict[str, Any], like: Tensor, mask: Tensor | None = None) -> dict[str, Any]:
    if state.get(MASK, False) is None:
        state = state | {MASK: torch.zeros_like(like, dtype=torch.bool)}
        if mask is not None:
            local(state[MASK]).copy_(mask)
    if HISTORY in state and is_flat_shard(like):  # FSDP1 saves only its parameters' shapes.
        rows = {f"{HISTORY} {index}": row for index, row in enumerate(state[HISTORY])}
        state = {key: value for key, value in state.items() if key != HISTORY} | rows
    return {FORMAT_KEY: FORMAT, **state}


def even_out_subgradients(states: Collection[dict[str, Any]]) -> None:
    """FSDP1 saves a buffer only if every parameter in a flat one has it, with a prox or not."""
    if any("negative_subgradient" in state for state in states):
        for state in states:
            if "negative_subgradient" not in state and "gradient_average" in state:
                state["negative_subgradient"] = torch.zeros_like(state["gradient_average"])


def complete_flat_shards(states: dict[Tensor, dict[str, Any]], restarts: bool) -> None:
    """FSDP1 restores nothing of an empty shard, which takes part in every step.

    All ranks must agree whether the method `restarts`, whatever shards they have.
    """
    batches = max((state.get("batches", 0) for state in states.values()), default=0)
    for parameter in filter(is_flat_shard, states):
        state = states[parameter]
        if restarts or not parameter.numel():
            state["was_stepped"] = int(not restarts)
        if "batches" in state and not parameter.numel():
            state["batches"] = batches


def with_stacked_history(saved: dict[str, Any]) -> dict[str, Any]:
    """One parameter's saved state, with the rows that FSDP1 has kept apart in one tensor again."""
    count = sum(key.startswith(f"{HISTORY} ") for key in saved)
    rows = [saved[f"{HISTORY} {index}"] for index in range(count)]
    return saved | {HISTORY: torch.stack(rows)} if rows else saved


def pruning_state(state: dict[str, Any]) -> dict[str, Any]:
    return {key: None if key == MASK else state[key] for key in PRUNING_KEYS if key in state}


def loaded_mask(saved: dict[str, Any], like: Tensor, label: Any) -> Tensor | None:
    """The local part of the saved mask, or `None` if no rank has a pruned entry."""
    mask = filled({MASK: torch.zeros_like(like, dtype=torch.bool)}, saved, label)[MASK]
    return local(mask) if whole(local(mask), mask).any() else None


def saved_group(group: dict[str, Any]) -> dict[str, Any]:
    """A group that `torch.load(weights_only=True)` accepts. Only the first gets numbers."""
    saved = {key: _plain(value) for key, value in group.items()}
    for key in filter(group.__contains__, CODE_OPTIONS):
        saved[key] = "" if group[key] is None else type(group[key]).__name__
    return {**saved, "run": empty_run()}


def empty_run() -> dict[str, Any]:
    return {"numbers": "", "buffers": ()}


def _plain(value: Any) -> Any:
    if isinstance(value, Real) and not isinstance(value, bool):  # Schedulers leave NumPy scalars.
        return int(value) if isinstance(value, Integral) else float(value)
    return value


def check_groups(saved: Any, live: list[dict[str, Any]]) -> None:
    name = live[0]["optimizer"]
    if not isinstance(saved, dict) or not {"state", "param_groups"} <= saved.keys():
        found = list(saved) if isinstance(saved, dict) else type(saved).__name__
        raise ValueError(
            f"a checkpoint needs the keys 'state' and 'param_groups', got {found}. "
            "Pass what the optimizer's state_dict() returned."
        )
    for group in saved["param_groups"]:
        if group.get("optimizer") != name:
            found = group.get("optimizer", f"another optimizer, with the options {list(group)}")
            raise ValueError(
                f"{name} cannot load a checkpoint of {found}. "
                "Load only the model's weights, or build that optimizer."
            )
    sizes = [[len(group["params"]) for group in groups] for groups in (saved["param_groups"], live)]
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"the checkpoint has groups of {sizes[0]} parameters, not {sizes[1]}. "
            "Build the optimizer as the run that saved it did."
        )


def filled(template: dict[str, Any], saved: dict[str, Any], label: Any) -> dict[str, Any]:
    """A fresh state of one parameter, with the saved values copied into it."""
    template = {k: v for k, v in template.items() if k in saved or k not in OPTIONAL_KEYS}
    for key, blank in template.items():
        if key not in saved:
            raise ValueError(
                f"the checkpoint lacks {key!r} for parameter {label}. "
                "Build the optimizer as the run that saved it did."
            )
        value = saved[key]
        if isinstance(value, Tensor) and value.shape == (1,) and getattr(blank, "ndim", 1) == 0:
            value = value[0]  # See `fit_to_fresh_optimizer`.
        if not isinstance(blank, Tensor):
            template[key] = type(blank)(value)
        elif not isinstance(value, Tensor) or value.shape != blank.shape:
            raise ValueError(
                f"the checkpoint has shape {tuple(getattr(value, 'shape', ()))} for {key!r} of "
                f"parameter {label}, where this optimizer has shape {tuple(blank.shape)}. "
                "Build the model as the run that saved it did."
            )
        elif value.is_complex() != blank.is_complex():
            raise ValueError(f"the checkpoint has {value.dtype} for the {blank.dtype} {label}")
        else:
            with torch.no_grad():
                if is_sharded(value):
                    blank.copy_(value)
                else:
                    local(blank).copy_(part_of(value, blank))
    return template
