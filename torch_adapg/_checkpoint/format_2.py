"""The migration of a run from format 2, which saved it as JSON under a key of format 1."""

import json
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

RENAMED = {
    "motion": "progress",
    "closure_watch": "closure_check",
    "lr_watch": "lr_check",
    "strikes": "noisy_steps",
    "next_examination": "next_check",
    "anchored": "at_last_point",
    "last_cut": "last_limit",
    "next_review": "next_update",
    "last_review": "last_update",
    "decrease_at_review": "decrease_at_update",
}
# Today's rule for the length of a mini-batch step goes on from the last length alone.
RETIRED_LENGTH = "correlation distance travel sum_of_squared_lr peak_mean_squares fading"
RETIRED = ("group.", *(f"method.length.{name}" for name in RETIRED_LENGTH.split()))


def migrated_run(groups: list[dict[str, Any]], convex: list[bool]) -> dict[str, Any]:
    old = groups[0]["run"]
    live = old.get("method")
    if isinstance(live, SimpleNamespace):  # ZeRO pickled the live records.
        kind = type(live).__name__
        name = "mini-batch" if kind == "MiniBatch" else kind.lower()
        records = old
    else:
        name, records = json.loads(old["gram"])
    items = (item for item in _items(records, "") if not item[0].startswith(RETIRED))
    return {"method": name, **dict(items)}


def _items(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        key = prefix + RENAMED.get(name, name)
        if isinstance(value, (dict, SimpleNamespace)):
            yield from _items(value if isinstance(value, dict) else vars(value), f"{key}.")
        else:
            yield key, value
