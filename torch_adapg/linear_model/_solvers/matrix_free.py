"""The model of a Newton step that is too large for a Hessian, by FISTA with restarts.

Its step size and its restarts stay on the device, so nothing waits for a read.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._data import Block
from .._losses import LossWithDual
from .._penalties import GroupElasticNetProx

POWER_STEPS = 8
MARGIN = 1.15  # Those steps approach the largest curvature from below.


def minimize_by_products(
    block: Block,
    loss: LossWithDual,
    g: GroupElasticNetProx,
    *,
    alpha: float,
    curvature: Tensor,
    gradient: Tensor,
    start: Tensor,
    damping: float,
    steps: int,
) -> Tensor:
    """The new coefficients, and last the move of θ's intercept. `gradient` is with respect to θ."""
    scales = pad(block.scales, (0, 0, 0, 1), value=1.0)
    squares = block.scales[:, 0].square()
    # The prox takes one step for each group.
    shared = g.group_sums(squares) / g.group_sums(torch.ones_like(squares))
    metric = pad(shared, (0, 1), value=1.0)[:, None]

    def product(move: Tensor) -> Tensor:
        shift = block.times(move * scales)
        return block.correlate(loss.hessian_times(curvature, shift).mul_(loss.weights)).mul_(scales)

    entries = torch.arange(start.numel(), dtype=start.dtype, device=start.device)
    probe = entries.square().sin().view_as(start) + 0.5  # No simple matrix misses it.
    for _ in range(POWER_STEPS):
        probe = product(probe / metric.sqrt()) / metric.sqrt()
        largest = probe.norm().clamp(min=1e-300)
        probe /= largest
    lengths = 1 / (MARGIN * (1 + damping) * largest * metric)
    pull = gradient * scales
    ridge = damping * largest * metric
    prox_steps = alpha * lengths[:-1, 0]

    x = start
    ahead = start
    count = start.new_zeros(())
    for _ in range(steps):
        move = ahead - start
        moved = ahead.addcmul(lengths, product(move).add_(pull).addcmul_(ridge, move), value=-1)
        moved[:-1] = g.compute_prox(moved[:-1].T, prox_steps).T
        change = moved - x
        count = (count + 1) * (((moved - ahead) * change * metric).sum() > 0)
        x = moved
        ahead = moved.addcmul(change, count / (count + 3))
    return x
