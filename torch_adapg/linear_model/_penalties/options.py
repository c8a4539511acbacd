"""From an estimator's options to its penalty."""

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from ..._validation import checked, count, single
from ...prox._foreign import as_operator
from ...prox._groups import group_labels
from .._data import Data, on_host
from .base import Penalty, ProxPenalty
from .elastic_net import GroupElasticNet
from .folded_concave import FoldedConcave
from .names import in_order, positions

SHAPING = "groups", "weights", "penalty_weights", "nonconvex"
BENDS_AND_GAMMAS = {"mcp": (0.0, 3.0), "scad": (1.0, 3.7)}  # The gammas are the defaults.


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def read_penalty(estimator: Any, data: Data, l1_ratio: Any, *, joins_outputs: bool) -> Penalty:
    """An estimator that lacks an option has its neutral value."""
    given = [getattr(estimator, name, None) for name in SHAPING]
    groups, weights, penalty_weights, nonconvex = given
    positive = flag("positive", estimator.positive)
    features = data.design.shape[1]
    if estimator.prox is not None:
        defaults = (getattr(type(estimator), name, None) for name in SHAPING)
        clashes = [name for name, own, usual in zip(SHAPING, given, defaults) if own is not usual]
        clashes = clashes + ["positive"] * positive
        if clashes:
            raise ValueError(f"prox replaces the whole penalty, so it cannot go with {clashes[0]}")
        return ProxPenalty(as_operator(estimator.prox), np.arange(features))

    ratio = checked("l1_ratio", l1_ratio, "in [0, 1]", lambda v: (v >= 0) & (v <= 1))
    ratio = single("l1_ratio", ratio)
    build = partial(_kind(nonconvex, estimator.gamma, ratio), positive=positive, l1_ratio=ratio)
    if groups is None:
        if weights is not None:
            raise ValueError("weights are for groups, got groups=None: use penalty_weights")
        own = _weights(
            "penalty_weights",
            in_order("penalty_weights", penalty_weights, data.names),
            features,
            "features",
        )
        return build(own, joins_outputs=joins_outputs)
    if penalty_weights is not None:
        raise ValueError("got both groups and penalty_weights: give each group one of `weights`")
    names, labels = _labels(groups, features, data.names)
    own = _weights("weights", in_order("weights", weights, names.tolist()), len(names), "groups")
    free = own[labels] == 0
    if free.any():  # Such a group is only so many free features.
        own = np.append(own, np.zeros(free.sum()))
        labels = np.where(free, len(own) - free.cumsum(), labels)
        used, labels = np.unique(labels, return_inverse=True)
        own = own[used]
    if len(own) == features:
        return build(own[labels], joins_outputs=True)
    return build(own, labels, joins_outputs=True)


def _kind(nonconvex: Any, gamma: Any, l1_ratio: float) -> Callable[..., GroupElasticNet]:
    if nonconvex is None:
        if gamma is not None:
            raise ValueError(f"gamma={gamma!r} needs nonconvex='mcp' or 'scad'")
        return GroupElasticNet
    if not (isinstance(nonconvex, str) and nonconvex.lower() in BENDS_AND_GAMMAS):
        raise ValueError(f"nonconvex must be None, 'mcp' or 'scad', got {nonconvex!r}")
    bend, usual = BENDS_AND_GAMMAS[nonconvex.lower()]
    rule = f"finite and above {bend:g} for {nonconvex}"
    gamma = checked("gamma", usual if gamma is None else gamma, rule, lambda v: bend < v < np.inf)
    # Ridge has no L1 term to level off.
    return partial(FoldedConcave, bend=bend, gamma=gamma) if l1_ratio else GroupElasticNet


def _labels(groups: Any, features: int, names: list[Any] | None) -> tuple[np.ndarray, np.ndarray]:
    """The groups' names in order, and each feature's place among those."""
    if hasattr(groups, "iloc") and len(groups) and np.ndim(groups.iloc[0]):
        groups = list(np.array(groups))  # A Series that lists each group's features.
    groups = in_order("groups", groups, names)
    if isinstance(groups, Integral):
        return np.unique(np.arange(features) // count("groups", groups, 1), return_inverse=True)
    if len(groups) and isinstance(groups[0], str):
        if len(groups) != features:
            raise ValueError(f"groups has {len(groups)} labels, for {features} features")
        return np.unique(np.asarray(groups, dtype=str), return_inverse=True)
    if len(groups) and isinstance(groups[0], (list, tuple)):
        groups = positions(groups, names, features)
    labels = group_labels(groups)[0].numpy()
    if len(labels) != features or labels.min() < 0:
        covered = int((labels >= 0).sum())
        raise ValueError(f"groups must cover all {features} features, but cover {covered}")
    return np.unique(labels, return_inverse=True)


def _weights(name: str, given: Any, size: int, things: str) -> np.ndarray:
    if given is None:
        return np.ones(size)
    try:
        weights = np.array(on_host(given), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers, got {given!r}") from error
    if weights.ndim and weights.shape != (size,):
        raise ValueError(f"{name} has shape {weights.shape}, for {size} {things}")
    sound = weights >= 0
    if not sound.all():
        raise ValueError(f"{name} must be from 0 to inf, got {weights[~sound][0]}")
    return np.full(size, weights)
