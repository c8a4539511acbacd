"""From an estimator's options to its penalty."""

from numbers import Integral
from typing import Any

import numpy as np

from ..._validation import checked, count, single
from ...prox._foreign import as_operator
from ...prox._groups import group_labels
from .._data import on_host
from .base import Penalty, ProxPenalty
from .elastic_net import GroupElasticNet

SHAPING = "groups", "weights", "penalty_weights"


def read_penalty(estimator: Any, features: int, *, joins_outputs: bool) -> Penalty:
    """An estimator that lacks an option has its neutral value."""
    groups, weights, penalty_weights = given = [getattr(estimator, name, None) for name in SHAPING]
    if not isinstance(positive := estimator.positive, (bool, np.bool_)):
        raise ValueError(f"positive must be True or False, got {positive!r}")
    if estimator.prox is not None:
        defaults = (getattr(type(estimator), name, None) for name in SHAPING)
        clashes = [name for name, own, usual in zip(SHAPING, given, defaults) if own is not usual]
        if clashes := clashes + ["positive"] * bool(positive):
            raise ValueError(f"prox replaces the whole penalty, so it cannot go with {clashes[0]}")
        return ProxPenalty(as_operator(estimator.prox), np.arange(features))

    positive, ratio = bool(positive), getattr(estimator, "l1_ratio", 1.0)
    ratio = checked("l1_ratio", ratio, "in [0, 1]", lambda v: (v >= 0) & (v <= 1))
    ratio = single("l1_ratio", ratio)
    if groups is None:
        if weights is not None:
            raise ValueError("weights are for groups, got groups=None: use penalty_weights")
        own = _weights("penalty_weights", penalty_weights, features, "features")
        return GroupElasticNet(own, None, positive, joins_outputs, ratio)
    if penalty_weights is not None:
        raise ValueError("got both groups and penalty_weights: give each group one of `weights`")
    labels = _labels(groups, features)
    own = _weights("weights", weights, labels.max() + 1, "groups")
    if (free := own[labels] == 0).any():  # Such a group is only so many free features.
        own = np.append(own, np.zeros(free.sum()))
        labels = np.where(free, len(own) - free.cumsum(), labels)
        used, labels = np.unique(labels, return_inverse=True)
        own = own[used]
    if len(own) == features:
        return GroupElasticNet(own[labels], None, positive, joins_outputs=True, l1_ratio=ratio)
    return GroupElasticNet(own, labels, positive, joins_outputs=True, l1_ratio=ratio)


def _labels(groups: Any, features: int) -> np.ndarray:
    """Each feature's group, counted from 0."""
    if isinstance(groups, Integral):
        return np.arange(features) // count("groups", groups, 1)
    labels = group_labels(np.array(groups) if hasattr(groups, "iloc") else groups)[0].numpy()
    if len(labels) != features or labels.min() < 0:
        covered = int((labels >= 0).sum())
        raise ValueError(f"groups must cover all {features} features, but cover {covered}")
    return np.unique(labels, return_inverse=True)[1]


def _weights(name: str, given: Any, size: int, things: str) -> np.ndarray:
    if given is None:
        return np.ones(size)
    try:
        weights = np.array(on_host(given), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers, got {given!r}") from error
    if weights.ndim and weights.shape != (size,):
        raise ValueError(f"{name} has shape {weights.shape}, for {size} {things}")
    if not (sound := weights >= 0).all():
        raise ValueError(f"{name} must be from 0 to inf, got {weights[~sound][0]}")
    return np.full(size, weights)
