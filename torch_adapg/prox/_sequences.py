"""Operators on sequences that run along one dimension; the other dimensions are batches."""

from typing import Any

from torch import Tensor

from .._validation import scalar
from ._arithmetic import as_rows, over_slices, soft_threshold
from ._base import Constraint, Operator
from ._taut_string import isotonic, total_variation


class FusedLasso(Operator):
    """g(x) = l1·Σ |xᵢ| + weight·Σ |xᵢ₊₁ − xᵢ|: sparse and piecewise constant. Real input only.

    Args:
        l1: The weight of the entries, a number.
        weight: The weight of their differences, a number.
        dim: The dimension that the sequence runs along. The others are batches.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.FusedLasso(l1=1.0, weight=1.0).prox(torch.tensor([0.0, 0.5, 4.0, 4.5]), step=1.0)
        tensor([0.0000, 0.0000, 2.7500, 2.7500])
    """

    _takes_complex = False
    _homogeneous = True

    def __init__(self, l1: float = 1.0, weight: float = 1.0, dim: int = -1) -> None:
        self.l1 = scalar("l1", l1)
        self.weight = scalar("weight", weight)
        self.dim = dim

    def compute_value(self, x: Tensor) -> Tensor:
        return self.l1 * x.abs().sum() + self.weight * as_rows(x, self.dim).diff().abs().sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        flat = over_slices(x, self.dim, lambda rows: total_variation(rows, step * self.weight))
        return soft_threshold(flat, step * self.l1)


class TotalVariation1D(FusedLasso):
    """g(x) = weight·Σ |xᵢ₊₁ − xᵢ|: piecewise constant. Real input only.

    For an image, give `solve` or `AdaAMA` a norm of `operators.Difference`.

    Args:
        weight: The weight of the penalty, a number.
        dim: The dimension that the sequence runs along. The others are batches.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.TotalVariation1D(1.0).prox(torch.tensor([0.0, 0.5, 4.0, 4.5]), step=1.0)
        tensor([0.7500, 0.7500, 3.7500, 3.7500])
    """

    def __init__(self, weight: float = 1.0, dim: int = -1) -> None:
        super().__init__(0.0, weight, dim)


class Monotone(Constraint):
    """The set x₁ ≤ x₂ ≤ …. Its prox is isotonic regression. Real input only.

    Args:
        dim: The dimension that the sequence runs along. The others are batches.
        decreasing: Whether the order is the reverse.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.Monotone().prox(torch.tensor([1.0, 3.0, 2.0, 4.0]), step=1.0)
        tensor([1.0000, 2.5000, 2.5000, 4.0000])
    """

    _takes_complex = False
    _homogeneous = True

    def __init__(self, dim: int = -1, *, decreasing: bool = False) -> None:
        self.dim = dim
        self.decreasing = decreasing

    def _project(self, x: Tensor) -> Tensor:
        sign = -1 if self.decreasing else 1
        return sign * over_slices(sign * x, self.dim, isotonic)
