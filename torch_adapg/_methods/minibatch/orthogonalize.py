"""The direction of Muon (Jordan and others): a matrix whose singular values are made alike."""

import math

import torch
from torch import Tensor

from ..._limits import MOST_TAPS

# The polynomial is as steep at zero as it can be, at the price of ending between 0.7 and 1.2.
NEWTON_SCHULZ = 3.4445, -4.7750, 2.0315
ITERATIONS = 5
ROOT_MEAN_SQUARE = 0.2  # Adam's direction has about this size, so that one length suits both.


def orthogonalized(direction: Tensor) -> Tensor:
    """Orthogonalize each matrix of a stack. A kernel's first dimension gives the rows."""
    stack = direction if _is_stack(direction.shape) else direction.flatten(1)[None]
    rows, columns = stack.shape[1:]
    stack = _normalized(stack.mT if rows > columns else stack)
    linear, cubic, quintic = NEWTON_SCHULZ
    for _ in range(ITERATIONS):
        gram = stack @ stack.mH
        polynomial = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        stack = torch.baddbmm(stack, polynomial, stack, beta=linear)
    stack = _normalized(stack).mul_(ROOT_MEAN_SQUARE * math.sqrt(rows * columns))
    return (stack.mT if rows > columns else stack).reshape(direction.shape)


def _is_stack(shape: torch.Size) -> bool:
    """Whether it is (experts, rows, columns), and not a `Conv1d`'s (outputs, inputs, taps)."""
    return len(shape) == 3 and (shape[0] <= shape[2] or min(shape[1:]) >= MOST_TAPS)


def _normalized(stack: Tensor) -> Tensor:
    norms = torch.linalg.matrix_norm(stack, keepdim=True)
    return stack / norms.clamp(min=torch.finfo(norms.dtype).tiny ** 0.5)
