"""Options that carry the names of features or groups, in the order that the data has."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np


def in_order(option: str, given: Any, names: list[Any] | None) -> Any:
    """The values of a dict or a pandas Series, by name. Anything else is in order already."""
    if not (isinstance(given, Mapping) or (hasattr(given, "iloc") and given.ndim == 1)):
        return given
    keys = list(given.keys())
    values = [value for _, value in given.items()]
    # The index of a Series may be mere numbers, or may stand beside data that has lost its names.
    if not isinstance(given, Mapping) and (
        names is None or keys == names or _is_positional(keys, names)
    ):
        return np.array(given)
    if names is None:
        raise ValueError(f"{option} goes by name, but X has no column names: got {keys[:3]}")
    by_name = dict(zip(keys, values))
    if len(by_name) < len(keys):
        raise ValueError(f"{option} repeats the name {Counter(keys).most_common(1)[0][0]!r}")
    missing = [name for name in names if name not in by_name]
    if missing:
        raise ValueError(f"{option} lacks the name {missing[0]!r}: it has {keys[:5]}")
    return np.array([by_name[name] for name in names])


def _is_positional(keys: list[Any], names: list[Any]) -> bool:
    are_words = all(any(isinstance(each, str) for each in some) for some in (keys, names))
    if are_words or set(keys) >= set(names):
        return False
    return keys == list(range(len(keys))) or set(keys).isdisjoint(names)


def positions(groups: Any, names: list[Any] | None, features: int) -> list[Any]:
    """Each group's features as indices, where it lists them by name."""
    places = {name: place for place, name in reversed(list(enumerate(names or ())))}
    return [_positions(group, places, features) for group in groups]


def _positions(group: Any, places: dict[Any, int], features: int) -> Any:
    if not any(isinstance(each, str) for each in group):
        if max(group, default=0) >= features:
            raise ValueError(f"groups lists the feature {max(group)}, but X has only {features}")
        return group
    for name in group:
        if name not in places:
            raise ValueError(f"groups names {name!r}, which is no column of X")
    return [places[name] for name in group]
