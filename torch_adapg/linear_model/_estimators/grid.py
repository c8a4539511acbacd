"""The alphas of a path, and whether a search over them has gone far enough."""

import operator
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from ..._validation import checked, count, single
from .._data import check_size, on_host

MOST_DECADES = 6  # An automatic grid is extended by so many at most.
FLAT = 1e-3  # A decade that lowers the held-out loss by less than this share has gained nothing.
PERFECT = 1e-5  # A loss under this share of the first one leaves nothing to gain.


def read_grid(alphas: Any, eps: float, alpha_max: Callable[[], float]) -> np.ndarray:
    if isinstance(alphas, Integral):
        eps = single("eps", checked("eps", eps, "in (0, 1]", lambda v: 0 < v <= 1))
        check_size("alphas", count("alphas", alphas, 1))
        spread = eps ** np.linspace(0, 1, int(alphas))
        return (alpha_max() or 1e-15) * spread
    check_size("alphas", operator.length_hint(alphas))
    grid = np.asarray(on_host(alphas), dtype=np.float64)
    if grid.ndim != 1 or not grid.size or not (np.isfinite(grid) & (grid >= 0)).all():
        raise ValueError(f"alphas must be a count, or non-negative numbers, got {alphas!r}")
    return np.sort(grid)[::-1].copy()


def next_decade(grids: np.ndarray) -> np.ndarray:
    """For rows of alphas that fall by one ratio, those that follow, down to about a tenth."""
    ratio = grids[0, -1] / grids[0, -2]
    steps = min(max(round(np.log(0.1) / np.log(ratio)), 1), 10 * grids.shape[1])
    return grids[:, -1:] * ratio ** np.arange(1, steps + 1)


def may_improve_below(alphas: np.ndarray, losses: np.ndarray) -> bool:
    """Whether the smallest alpha has the least of these mean losses, and they are still falling."""
    if losses.argmin() < len(losses) - 1 or not _has_more_to_gain(alphas, losses):
        return False
    before = losses[max(int((alphas > 9 * alphas[-1]).sum()) - 1, 0)]
    return before - losses[-1] > FLAT * abs(losses[-1])


def is_on_a_plateau(alphas: np.ndarray, losses: np.ndarray, errors: np.ndarray) -> bool:
    """Whether the smallest alpha is within one standard error of the best."""
    is_near = losses[-1] <= (losses + errors)[losses.argmin()]
    return is_near and _has_more_to_gain(alphas, losses)


def _has_more_to_gain(alphas: np.ndarray, losses: np.ndarray) -> bool:
    return 0 < alphas[-1] < alphas[0] and not abs(losses[-1]) <= PERFECT * abs(losses[0]) < np.inf
