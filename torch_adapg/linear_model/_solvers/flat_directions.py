"""Directions in which the columns are so nearly dependent that no gradient shows the way down."""

import torch
from torch import Tensor

from ..._problem.variables import ENDLESS_STEP
from ...prox import Operator
from .._data import EPS, Block, DenseBlock
from .._losses import Loss

FLAT = 1e-6  # Under this share of the largest singular value, rounding hides the curvature.
MOST_FEATURES = 500  # The SVD costs too much beyond this.
LENGTHS = 1.0, 0.1


def decreases_along_flat_directions(
    block: Block, loss: Loss, g: Operator, theta: Tensor, scores: Tensor, tol: float
) -> bool:
    """Whether a Newton step along them lowers the objective by more than `tol` of it."""
    affordable = len(theta) <= MOST_FEATURES and loss.ranks.size == 1
    if not (isinstance(block, DenseBlock) and affordable and g.convex):
        return False
    scales = torch.ones_like(theta[:, :1])
    roots = loss.weights.sqrt()
    scales[:-1] = block.relative_scales
    left, values, right = torch.linalg.svd((block.rows / scales).T * roots, full_matrices=False)
    flat = (values < FLAT * values[0]) & (values > 32 * EPS * values[0])
    if not flat.any():
        return False
    pulls = left.T @ (roots * loss.derivative(scores)) * torch.where(flat, 1 / values, 0)[:, None]
    stiffness = loss.mean(loss.curvature(scores)).clamp(min=EPS)
    move = right.T @ pulls / (scales * stiffness)
    before = loss.value(scores).item()
    for length in LENGTHS:
        trial = g.prox(theta - length * move, 1e-200)
        after = loss.value(scores + block.times(trial - theta)).item()
        if after + _rise(g, theta, trial) < (1 - tol) * before:
            return True
    return False


def _rise(g: Operator, start: Tensor, end: Tensor) -> float:
    """The rise of g, or a bound on it. A point that a long prox step keeps is a minimum."""
    try:
        return (g(end) - g(start)).item()
    except NotImplementedError:
        stays = torch.allclose(g.prox(end, ENDLESS_STEP), end, rtol=8 * EPS, atol=0)
        return 0.0 if stays else torch.inf
