"""What the stored pairs say of the metric. It takes no call of the closure."""

import math

import torch
from torch import Tensor

from ..._problem import Neighbourhood
from ..._problem.variables import concatenated
from .lbfgs import MEMORY

IDLE = 0.25  # The part of the mean that is added to each share, so that idle entries stay.
GAIN = 0.25  # With 1/2, one update would even out all that the last few pairs happen to show.


def balancing_factors(near: Neighbourhood, pairs: dict[int, float]) -> Tensor | None:
    """Factors for the scales, from the curvature of each pair by its slot.

    In the ideal metric, each y is a multiple of its s. So an entry whose share of the moves exceeds
    its share of the gradient's changes gets a longer step. An entry that plays little part in
    either keeps its scale.
    """
    moves = torch.zeros_like(near.point.real)
    changes = torch.zeros_like(moves)
    for slot, curvature in pairs.items():
        s, y = _pair(near, slot)
        moves = moves + (s / math.sqrt(curvature)).square()
        changes = changes + (y / math.sqrt(curvature)).square()
    count, *totals = near.sums(moves > 0, moves, changes)
    if not all(0 < total < math.inf for total in totals):
        return None
    return ((moves / totals[0] * count + IDLE) / (changes / totals[1] * count + IDLE)) ** GAIN


def distortion(near: Neighbourhood, pairs: dict[int, float], factors: Tensor) -> float:
    """By how much these factors on the scales would lower the cosine of a typical s and its y."""
    logs = []
    for slot in pairs:
        s, y = _pair(near, slot)
        squares = near.sums(*(each.square() for each in (s / factors, y * factors, s, y)))
        if all(0 < square < math.inf for square in squares[2:]):
            ratio = squares[0] / squares[2] * squares[1] / squares[3]
            logs.append(math.log(ratio) / 2 if ratio > 0 else math.inf)
    return math.exp(sum(logs) / len(logs)) if logs else 1.0


def _pair(near: Neighbourhood, slot: int) -> tuple[Tensor, Tensor]:
    """|s| and |y|, on the entries that moved."""
    histories = [v.buffers.history for v in near.variables]
    s, y = (concatenated([rows[j] for rows in histories]).abs() for j in (slot, MEMORY + slot))
    return s, y * (s != 0)
