"""The penalized quadratic model of a Newton step.

It is small and full of branches, so it is solved on the host, whatever device holds the data.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import lapack

ROUNDS = 16
ENOUGH = 1e-2  # A round that adds less than this share to the gain is the last.
SMALL_SYSTEM = 150  # Beyond this, torch's threads pay for their start.
POWERS_OF_TWO = 2 ** np.arange(16) - 1


class Terms(NamedTuple):
    """Σ threshold·‖x_G‖ over groups of neighbouring entries. Each array has one for each entry."""

    labels: np.ndarray  # Ascending.
    thresholds: np.ndarray
    bounded: np.ndarray  # The entries that must not be negative.

    def only(self, entries: np.ndarray) -> Terms:
        return Terms(*(array[entries] for array in self))

    def sums(self, terms: np.ndarray) -> np.ndarray:
        """For each entry, the sum over its group, along the last dimension."""
        starts = np.diff(self.labels, prepend=-1) > 0
        if starts.all():
            return terms
        return np.add.reduceat(terms, np.flatnonzero(starts), -1)[..., starts.cumsum() - 1]

    def norms(self, x: np.ndarray) -> np.ndarray:
        return np.sqrt(self.sums(x * x))

    def change(self, x: np.ndarray, move: np.ndarray) -> np.ndarray:
        """The change of the terms over a move, exact also where the two values would cancel."""
        both = self.norms(x) + self.norms(x + move)
        return (move * (2 * x + move) / np.maximum(both, 1e-300)) @ self.thresholds


def minimize_model(
    matrix: np.ndarray, gradient: np.ndarray, x: np.ndarray, terms: Terms
) -> np.ndarray | None:
    """Approximates argmin_y ⟨gradient, y − x⟩ + ½‖y − x‖²_matrix + the terms at y.

    Each round takes the directions of a short proximal gradient step, solves for them, and moves
    toward that solution, stopping entries at zero. Returns `None` if the matrix is not definite.
    """
    y = x.copy()
    slope = gradient.copy()
    gain = 0.0
    open_to_entry = True
    barred = np.zeros(len(x), dtype=bool)
    curved = not np.diff(terms.labels).all()
    for _ in range(ROUNDS):
        is_smooth = (terms.thresholds == 0) | (terms.norms(y) > 0)
        point = y
        moves = (y != 0) | (~terms.bounded & is_smooth)
        if open_to_entry:
            seeds, entering = _entering(matrix, np.where(barred, 0, slope), y, terms)
            if gain and not (curved or (entering & ~moves).any() or barred.any()):
                break
            point = y + seeds
            moves = moves | entering
        free = moves.nonzero()[0]
        if not len(free):
            break
        rows = matrix.take(free, 0)
        own = terms.only(free)
        start = y[free]
        system = rows.take(free, 1)
        norms = np.maximum(own.norms(point[free]), 1e-300)
        directions = point[free] / norms
        pull = slope[free] + own.thresholds * directions
        bent = system
        if curved:  # A norm curves across its own direction, and not along it.
            projector = np.eye(len(free)) - np.outer(directions, directions)
            across = (own.labels[:, None] == own.labels) * projector
            bent = system + own.thresholds / norms * across
        newton = _solve(bent, pull)
        if newton is None:
            return None

        times = _times_to_zero(start, newton, directions, own)
        ahead = np.sort(times[(times > 0) & (times < 1)])
        # Try the whole way, and where the first, second, fourth, ... entry reaches zero.
        lengths = np.append(ahead[POWERS_OF_TWO[len(ahead) > POWERS_OF_TWO]], 1.0)
        lengths = np.append(lengths, lengths[0] / 4 ** np.arange(1, 4))[:, None]
        trials = np.where(lengths >= times, -start, -lengths * newton)
        values = ((trials @ system / 2 + slope[free]) * trials).sum(1) + own.change(start, trials)
        if not times.all() and values.min() > -lengths[-3, 0] * (pull @ newton):
            # Entering groups that head the wrong way have spoilt the solution: solve without them.
            barred[free[times == 0]] = True
            continue
        barred[:] = False
        lowered = -values.min()
        if lowered > 0:
            move = trials[values.argmin()]
            y[free] += move
            slope += move @ rows
            gain += lowered
        stopped = (times < 1).any()
        if open_to_entry and lowered <= ENOUGH * gain and not stopped:
            break
        open_to_entry = not stopped
    return y


def _entering(
    matrix: np.ndarray, slope: np.ndarray, y: np.ndarray, terms: Terms
) -> tuple[np.ndarray, np.ndarray]:
    """Roughly where each group at zero would go by itself, and which entries would enter."""
    wanted = np.where((y != 0) | (terms.bounded & (slope > 0)), 0, -slope)
    sizes = terms.norms(wanted)
    at_zero = terms.norms(y) == 0
    excess = np.maximum(sizes - terms.thresholds, 0) * at_zero
    curvature = np.maximum(terms.sums(matrix.diagonal() * wanted**2), 1e-300)
    return wanted * (excess * sizes / curvature), (wanted != 0) & ((excess > 0) | ~at_zero)


def _times_to_zero(
    start: np.ndarray, newton: np.ndarray, directions: np.ndarray, terms: Terms
) -> np.ndarray:
    """When each bounded entry, or else each penalized group, would pass zero; 2 for never."""
    ahead = np.where(terms.bounded, start, terms.sums(directions * start))
    of_groups = terms.sums(directions * newton) * (terms.thresholds > 0)
    speed = np.where(terms.bounded, newton, of_groups)
    return np.divide(ahead, speed, out=np.full(len(start), 2.0), where=speed > np.maximum(ahead, 0))


def _solve(system: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    if len(target) <= SMALL_SYSTEM:
        _, solution, failed = lapack.dposv(system.T, target, lower=True)
        return None if failed else solution
    factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(system.T))
    return None if failed else lapack.dpotrs(factor.numpy(), target, lower=True)[0]
