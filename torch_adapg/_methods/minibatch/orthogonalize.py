"""The direction of Muon (Jordan and others): a matrix whose singular values are made alike."""

import math

import torch
from torch import Tensor

# This polynomial is as steep at zero as it can be, at the price of ending between 0.7 and 1.2.
NEWTON_SCHULZ = 3.4445, -4.7750, 2.0315
ITERATIONS = 5
ROOT_MEAN_SQUARE = 0.2  # Adam's direction has about this size, so that one length suits both.


def orthogonalized(direction: Tensor) -> Tensor:
    """The first dimension gives the rows, and all others the columns."""
    is_tall = len(direction) ** 2 > direction.numel()
    matrix = _normalized(direction.flatten(1).mT if is_tall else direction.flatten(1))
    linear, cubic, quintic = NEWTON_SCHULZ
    for _ in range(ITERATIONS):
        gram = matrix @ matrix.mH
        polynomial = torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic)
        matrix = torch.addmm(matrix, polynomial, matrix, beta=linear)
    matrix = _normalized(matrix).mul_(ROOT_MEAN_SQUARE * math.sqrt(matrix.numel()))
    return (matrix.mT if is_tall else matrix).reshape(direction.shape)


def _normalized(matrix: Tensor) -> Tensor:
    norm = torch.linalg.vector_norm(matrix)
    return matrix / norm.clamp(min=torch.finfo(norm.dtype).tiny ** 0.5)
