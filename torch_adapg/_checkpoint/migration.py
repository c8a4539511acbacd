"""From the groups and the state of any format to those of today."""

from typing import Any

from torch import Tensor

from .._distributed import local, whole
from .._methods.minibatch.sample import empty_sample, fill_sample_
from .._problem import NO_OPTIONS
from .._run import numbers_of
from . import format_1, format_2, format_3

FORMAT = 4
MIGRATED_RUNS = {1: format_1.migrated_run, 2: format_2.migrated_run}
# Format 1 had other contents under two of these. Its "correction" stays unread until a metric
# replaces it, and its "level" is of the order of the typical square, which it starts off.
RENAMED_STATE = {
    "previous": "last_point_or_mean_square",
    "known": "was_stepped",
    "previous_grad": "past_gradient",
    "residual": "last_residual",
    "correction": "scale",
    "level": "typical_square",
}
RETIRED_GROUP_KEYS = ("last_lr", "descent")
# Older groups lack these options unless the user has set them.
IMPLIED_OPTIONS: dict[str, dict[str, Any]] = {
    "AdaPG": {
        "weight_decay": 0.0,
        "momentum": 0.9,
        "eps": 0.0,
        "step_size": None,
        "orthogonalize": False,
    },
    "AdaAMA": {"lr": 1.0, "weight_decay": 0.0},
    "PrimalDual": {},
}


def check_format(version: Any) -> None:
    if version not in range(1, FORMAT + 1):
        raise ValueError(
            f"the checkpoint has format version {version}, and this release reads versions up to "
            f"{FORMAT}: upgrade torch_adapg"
        )


def migrated(
    groups: list[dict[str, Any]], states: dict[Any, Any], convex: list[bool]
) -> tuple[list[dict[str, Any]], dict[Any, Any], dict[str, Any]]:
    """Today's groups, states and numbers. `convex` says which groups' proxes are convex."""
    # A partial load of an older folder leaves what the fresh optimizer had under today's keys.
    is_partial = isinstance(groups[0].get("run"), dict) and "buffers" in groups[0]["run"]
    groups = list(map(_rekeyed_group, groups))
    if groups[0]["format"] == FORMAT:
        return groups, states, groups[0]["run"]
    try:
        if is_partial:
            raise KeyError("the buffers of that format")
        old = _run_in_format_3(groups, convex)
        groups = list(map(format_3.migrated_group, groups))
        numbers = format_3.migrated_run(old, groups[0])
    except (TypeError, ValueError, KeyError) as error:
        raise ValueError(
            f"the checkpoint is damaged: its run cannot be read ({error!r}). A folder that an "
            f"older release wrote with torch.distributed.checkpoint needs convert_checkpoint."
        ) from None
    methods = old["method"], numbers["method"]
    states = {k: format_3.migrated_state(_in_format_3(own), *methods) for k, own in states.items()}
    return groups, states, numbers


def _in_format_3(state: dict[str, Any]) -> dict[str, Any]:
    """Mini-batch steps have no more use for the last point, or for format 1's "weighted_sum"."""
    state = {RENAMED_STATE.get(k, k): value for k, value in state.items() if k != "weighted_sum"}
    if "subgradient" in state:
        # The live state of a run that may yet switch to mini-batches has `None` for its buffers.
        mean_square = state.pop("mean_square")
        u = state.pop("subgradient")
        has_entries = state["batches"] and mean_square.numel()
        mean = whole(local(mean_square), mean_square).real.mean() if has_entries else 0.0
        state["negative_subgradient"] = None if u is None else -u
        state |= {"steps_at_zero": 0, "mean_of_squares": float(mean), "mean_subgradient": 0.0}
        state |= {"last_point_or_mean_square": mean_square} if state["batches"] else {}
    # FullyShardedDataParallel keeps all of the start, and every other run a sample.
    if "start" in state and "batches" in state:
        start = state["start"]
        state["start_sample"] = start
        if isinstance(start, Tensor):
            state["start_sample"] = fill_sample_(empty_sample(start), local(start), start)
    return state


def _rekeyed_group(group: dict[str, Any]) -> dict[str, Any]:
    """The group with today's keys, its run as a table, and its format number unchanged."""
    check_format(group.get("format"))
    numbers = numbers_of(group.get("run"))
    numbers |= {f"group.{key}": group[key] for key in RETIRED_GROUP_KEYS if key in group}
    kept = {key: value for key, value in group.items() if key not in RETIRED_GROUP_KEYS}
    kept = IMPLIED_OPTIONS[group["optimizer"]] | kept
    if "momentum" in kept and "betas" not in kept:
        kept.update(betas=(kept["momentum"], NO_OPTIONS.betas[1]), last_momentum=kept["momentum"])
    return kept | {"run": numbers}


def _run_in_format_3(groups: list[dict[str, Any]], convex: list[bool]) -> dict[str, Any]:
    migrate = MIGRATED_RUNS.get(groups[0]["format"])
    if migrate is None:
        return groups[0]["run"]
    numbers = migrate(groups, convex)
    if numbers["method"] == "mini-batch":
        numbers["method.least_ramp"] = 1.0  # Its penalty is in force already.
    return numbers
