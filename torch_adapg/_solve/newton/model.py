"""The problem with f replaced by a quadratic, in coordinates that undo scale and correlation.

g counts as one more term here, whose A is the identity. With x = x₀ + Bθ, the model is

    ⟨c, θ⟩ + ½‖Rθ‖² + h(z₀ + Aθ),    where RᵀR + AᵀWA = I for a weight W of each row.
"""

import math
import sys

import torch
from torch import Tensor

from ..._problem.variables import ENDLESS_STEP
from ..._rounding import BEYOND_ROUNDING, CHAIN_ERROR, SUM_ERROR
from ...prox._foreign import Zero
from ..objective import Objective, Point
from ..separable import Separable
from ..vectors import random_signs, ratio

ROUNDING = CHAIN_ERROR * sys.float_info.epsilon  # Of the model's own arithmetic.
BALANCING_ROUNDS = 5


class Terms:
    """All h and g, and their matrices stacked."""

    def __init__(self, objective: Objective, x: Tensor) -> None:
        identity = torch.eye(len(x), dtype=x.dtype, device=x.device)
        indices = objective.g.pieces(torch.arange(len(x), device=x.device))
        own = [pair for pair in zip(objective.g.blocks, indices) if type(pair[0].g) is not Zero]
        self.h = Separable([*objective.h.blocks, *(block for block, _ in own)])
        self.rows_of_terms = objective.h.size
        self.entries_of_g = torch.cat([indices[0][:0], *(entries for _, entries in own)])
        self.matrix = torch.cat([objective.matrix(identity), identity[self.entries_of_g]])
        self.magnitudes = self.matrix.abs()


class Model:
    """The quadratic model at one point.

    Attributes:
        weights: W.
        column_sizes: The root of the diagonal of that identity, in the coordinates of x.
        has_blurred_directions: Whether the rounding of the data hides what some direction does.
    """

    def __init__(self, terms: Terms, point: Point, root: Tensor, eps: float) -> None:
        self.terms = terms
        self.h = terms.h
        self.point = point
        self.start = terms.matrix @ point.x
        weights = self._balanced_weights(root)
        self.weights = weights * self._common_weight(weights, root)
        stacked = torch.cat([root, self.weights.sqrt()[:, None] * terms.matrix])
        sizes = stacked.norm(dim=0)
        self.column_sizes = sizes.where(sizes > 0, 1.0)
        triangle = torch.linalg.qr(stacked / self.column_sizes, mode="r").R
        _, found, directions = torch.linalg.svd(triangle)
        values = torch.nn.functional.pad(found, (0, len(sizes) - len(found)))
        # A column that repeats others, up to rounding, must not draw x far out.
        is_nonzero = values > len(sizes) * ROUNDING
        is_real = is_nonzero & (values > SUM_ERROR * eps)
        self.has_blurred_directions = bool((is_nonzero & ~is_real).any())
        self.basis = directions.T / values.where(is_real, 1.0) / self.column_sizes[:, None]
        self.matrix = terms.matrix @ self.basis * is_real
        self.root = root @ self.basis * is_real
        self.hessian = self.root.T @ self.root
        self.root_image = root @ point.x
        slope = point.gradient @ self.basis
        terms_of_slope = (point.gradient / self.column_sizes).norm() + self.root_image.norm()
        noise = BEYOND_ROUNDING * eps * (terms_of_slope + point.loss.abs().sqrt())
        self.slope = slope * (is_real | (slope.abs() > noise))

    def norm(self, images: Tensor) -> float:
        return (images * self.weights.sqrt()).norm().item()

    def dual_norm(self, duals: Tensor) -> float:
        return (duals / self.weights.sqrt()).norm().item()

    def _balanced_weights(self, root: Tensor) -> Tensor:
        """The weights that give the rows equal sizes, once the columns have equal sizes too."""
        squares = self.terms.matrix.square()
        curvatures = root.square().sum(0)
        rows, columns = squares.shape
        of_terms = squares[: self.terms.rows_of_terms].sum(0)
        sizes = curvatures.where(curvatures > 0, of_terms)
        for _ in range(BALANCING_ROUNDS):
            row_sizes = squares @ (1 / sizes.where(sizes > 0, 1.0))
            weights = columns / rows / 2 / row_sizes.where(row_sizes > 0, 1.0)
            weights = self.h.admissible(weights)
            sizes = curvatures + weights @ squares
        return weights

    def _common_weight(self, weights: Tensor, root: Tensor) -> float:
        """The factor at which a typical move costs about what it changes the objective."""
        h = self.h
        start = self.start
        roots = weights.sqrt()
        least, further = (
            h.prox(start, step / weights) for step in (ENDLESS_STEP, 2 * ENDLESS_STEP)
        )
        least = least.where(torch.isclose(least, further), h.project(start))  # There may be none.
        sizes = (root.square().sum(0) + weights @ self.terms.matrix.square()).sqrt()
        slope = ratio(self.point.gradient, sizes).norm().item()
        length = max((start * roots).norm().item(), ((start - least) * roots).norm().item())
        if len(root):  # The weights have been balanced against f, so its slope is a length too.
            length = max(length, slope)
        # A projection leaves a trace at zero.
        length = length if length > 1 / ENDLESS_STEP else 1.0
        signs = random_signs(start, torch.Generator().manual_seed(0))
        probe = h.project(least + signs / roots * length / math.sqrt(len(start)))
        rise = (h.value(probe) - h.value(least)).abs().nan_to_num(0.0, 0.0).item()
        return max(rise / length / length, 1.0 if len(root) else slope / length) or 1.0
