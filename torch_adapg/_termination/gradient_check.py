"""Notices a gradient that is not that of the loss, as after clipping or a `detach`."""

import math

from torch import Tensor

from .._problem import Neighbourhood

ROUNDINGS = 30.0  # This is the error of a loss, in units of eps times its terms.
SHARE_OF_SLOPE = 0.01  # A smaller mismatch does not move the solution by much.
HALVINGS = 3
PROPORTION = 0.2  # A real mismatch halves with the probe, to within this share.


def has_wrong_gradient(near: Neighbourhood, loss: float, roots: Tensor) -> bool:
    """Whether the loss changes by more, or less, than the gradients at both ends of a probe allow.

    The squares of `roots` are fair steps for the entries. Noise does not fall in proportion to the
    length of the probe, and the error of a quadratic model falls faster, so neither counts.
    """
    free = near.flat([1.0 if v.mask is None else ~v.mask for v in near.variables])
    eps, uphill = near.precision.eps, near.gradient * roots * free
    count, slope, size = near.sums(free, uphill.abs() ** 2, (near.point / roots).abs() ** 2)
    if not (count and 0 < (terms := abs(loss) + slope) < math.inf):
        return False
    noise, length = ROUNDINGS * eps * (terms + math.sqrt(terms * size)), (eps * terms**2) ** 0.25
    # The way uphill leads away from the constraints that hold x.
    directions = [(uphill, slope)] * bool(slope) + [(near.random_signs() * free, count)]
    moves = (length / math.sqrt(square) * roots * direction for direction, square in directions)
    return any(_disagree(near, loss, near.feasible(move) - near.point, noise) for move in moves)


def _disagree(near: Neighbourhood, loss: float, move: Tensor, noise: float) -> bool:
    last = 0.0
    for halvings in range(HALVINGS + 1):
        found = near.evaluate_at(point := near.feasible(move / 2**halvings))
        if found is None or not (change := found[0] - loss):
            return False
        least, most = sorted(near.dot(point - near.point, g) for g in (near.gradient, found[1]))
        mismatch = change - (least + most) / 2
        if last and not abs(2 * mismatch / last - 1) < PROPORTION:
            return False
        slack = noise + SHARE_OF_SLOPE * abs(change)
        if not last and not (change < least - slack or change > most + slack):
            return False
        last = mismatch
    return True
