"""The L1-penalized quadratic model of a Newton step.

It is small and full of branches, so it is solved on the host, whatever device holds the data.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.linalg import lapack

ROUNDS = 16
ENOUGH = 1e-2  # a round that adds less than this share to the gain is the last
SMALL_SYSTEM = 150  # beyond this, torch's threads pay for their start
POWERS_OF_TWO = 2 ** np.arange(16) - 1


def minimize_model(
    hessian: np.ndarray, ridge: np.ndarray, gradient: np.ndarray, x: np.ndarray, l1: np.ndarray
) -> np.ndarray | None:
    """About argmin_y ⟨gradient, y − x⟩ + ½‖y − x‖²_H + Σ l1·|y|, with H = hessian + diag(ridge).

    Each round takes the signs of a short proximal gradient step, solves for them, and moves toward
    that solution, stopping entries at zero. Returns `None` if H is not positive definite.
    """
    matrix = hessian.copy()
    matrix.ravel()[:: len(x) + 1] += ridge
    y, slope, gain, open_to_entry = x.copy(), gradient.copy(), 0.0, True
    barred = np.zeros(len(x), dtype=bool)
    for _ in range(ROUNDS):
        signs = np.sign(y)
        if open_to_entry:
            entering = (signs == 0) & (np.abs(slope) > l1) & ~barred
            if gain and not entering.any() and not barred.any():
                break
            signs -= np.sign(slope) * entering
        free = signs.nonzero()[0]
        if not len(free):
            break
        rows = matrix.take(free, 0)
        system, start, weight = rows.take(free, 1), y[free], (l1 * signs)[free]
        pull = slope[free] + weight
        if (newton := _solve(system, pull)) is None:
            return None
        crossing = (start - newton) * weight < 0
        move = -newton
        if stopped := crossing.any():
            # Try the whole way, and where the first, second, fourth, ... entry reaches zero.
            times = np.full(len(free), 2.0)
            times[crossing] = start[crossing] / newton[crossing]
            ahead = np.sort(times[crossing & (times > 0)])
            lengths = np.append(ahead[POWERS_OF_TWO[len(ahead) > POWERS_OF_TWO]], 1.0)
            lengths = np.append(lengths, lengths[0] / 4 ** np.arange(1, 4))[:, None]
            moves = np.where(lengths >= times, -start, lengths * move)
            values = ((moves @ system / 2 + pull) * moves).sum(1)
            move = moves[values.argmin()]
            if not times.all() and values.min() > -lengths[-3, 0] * (pull @ newton):
                # Newcomers that head the wrong way have spoilt the solution: solve without them.
                barred[free[times == 0]] = True
                continue
        barred[:] = False
        change = move @ rows
        lowered = -(pull + change[free] / 2) @ move
        if lowered > 0:
            y[free] += move
            slope += change
            gain += lowered
        if open_to_entry and gain and lowered < ENOUGH * gain and not stopped:
            break
        open_to_entry = not stopped
    return y


def _solve(system: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    if len(target) <= SMALL_SYSTEM:
        _, solution, failed = lapack.dposv(system.T, target, lower=True)
        return None if failed else solution
    factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(system.T))
    return None if failed else lapack.dpotrs(factor.numpy(), target, lower=True)[0]
