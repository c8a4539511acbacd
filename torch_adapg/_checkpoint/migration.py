"""From the groups and the state of any format to those of today."""

from typing import Any

from .._run import Run
from . import format_1, format_2

FORMAT = 3
MIGRATED_RUNS = {1: format_1.migrated_run, 2: format_2.migrated_run}
# Format 1 had other contents under two of these. Its "correction" stays unread until a metric
# replaces it, and its "level" is of the order of the typical square, which it starts off.
RENAMED_STATE = {
    "previous": "last_point",
    "known": "has_last_point",
    "previous_grad": "past_gradient",
    "residual": "last_residual",
    "correction": "scale",
    "level": "typical_square",
}
RETIRED_GROUP_KEYS = ("last_lr", "descent")
# Older groups lack these options unless the user has set them.
IMPLIED_OPTIONS = {
    "AdaPG": {"weight_decay": 0.0, "momentum": 0.9},
    "AdaAMA": {"lr": 1.0, "weight_decay": 0.0},
}


def check_format(version: Any) -> None:
    if version not in range(1, FORMAT + 1):
        raise ValueError(
            f"the checkpoint has format version {version}, and this release reads versions up to "
            f"{FORMAT}: upgrade torch_adapg"
        )


def rekeyed_state(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1's "weighted_sum" is dropped, since it follows from the other buffers."""
    return {RENAMED_STATE.get(k, k): value for k, value in state.items() if k != "weighted_sum"}


def rekeyed_group(group: dict[str, Any]) -> dict[str, Any]:
    """It has today's keys, but keeps its version: migrating its run needs all groups."""
    check_format(group.get("format"))
    if isinstance(run := group.get("run", ()), Run):  # ZeRO's `state_dict` has the live groups.
        run = run.saved()
    numbers = dict(run if isinstance(run, (dict, tuple, list)) else getattr(run, "__dict__", {}))
    numbers |= {f"group.{key}": group[key] for key in RETIRED_GROUP_KEYS if key in group}
    kept = {key: value for key, value in group.items() if key not in RETIRED_GROUP_KEYS}
    return {**IMPLIED_OPTIONS[group["optimizer"]], **kept, "run": tuple(numbers.items())}


def loaded_run(groups: list[dict[str, Any]], convex: list[bool]) -> Run:
    """The run in rekeyed groups. `convex` says for each group whether its prox is."""
    try:
        migrate = MIGRATED_RUNS.get(groups[0]["format"])
        numbers = migrate(groups, convex) if migrate else dict(groups[0]["run"])
    except (TypeError, ValueError, KeyError) as error:
        raise ValueError(
            f"the checkpoint is damaged: its run cannot be read ({error!r}). A folder that an "
            f"older release wrote with torch.distributed.checkpoint needs convert_checkpoint."
        ) from None
    return Run.loaded(numbers.items())
