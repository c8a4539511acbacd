"""A fair step for each entry of each problem, by Ruiz's equilibration of its Hessian."""

import torch
from torch import Tensor

from ..objective import Objective, Point
from ..vectors import random_signs, ratio

ROUNDS = 10
PROBES = 2
# Rows are even unless one is this much above their mean, or their logarithms vary by more than 1.
# By chance a row can look small, but never large.
OUTLIER = 10.0


def entry_steps(objective: Objective, point: Point, steps: Tensor) -> Tensor:
    """Mend these steps, at a point with a graph. Where rows are even, they all change alike.

    The method is that of `_problem/equilibration.py`, with exact products in place of its probes.
    """
    generator = torch.Generator().manual_seed(0)
    for _ in range(ROUNDS):
        roots = steps.sqrt()
        probes = (roots * random_signs(steps, generator) for _ in range(PROBES))
        squares = torch.stack([(roots * point.hessian_times(each)).square() for each in probes])
        rows = squares.mean(0).sqrt()
        is_curved = (rows > 0) & rows.isfinite()
        logs = rows.where(is_curved, 1.0).log()
        mean = _mean(logs, is_curved)
        has_outlier = (rows > OUTLIER * mean.exp()).any(-1, keepdim=True)
        is_uneven = has_outlier | (_mean((logs - mean).square(), is_curved) > 1)
        steps = objective.g.admissible(steps / logs.where(is_curved & is_uneven, mean).exp())
        if not is_uneven.any():
            break
    return steps


def _mean(values: Tensor, counts: Tensor) -> Tensor:
    return ratio((values * counts).sum(-1, keepdim=True), counts.sum(-1, keepdim=True))
