"""Operators whose prox is a threshold that depends on the order of the entries.

Each acts on the slices that span the dimensions `dim`, all by default; others are batches.
"""

from typing import Any

import torch
from torch import Tensor

from .. import _compiled as compiled
from .._validation import Dims, Scalar, nonnegative, scalar
from ._arithmetic import as_rows, by_entry, limit_magnitude, over_slices, soft_threshold
from ._base import Constraint, Operator
from ._taut_string import isotonic


def _largest_sums(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The sums of the k largest entries of each row, and k = 1, 2, ..."""
    sums = rows.sort(descending=True).values.cumsum(-1)
    return sums, torch.arange(1, rows.shape[-1] + 1, dtype=rows.dtype, device=rows.device)


def _simplex_threshold(rows: Tensor, total: Any) -> Tensor:
    """The level above which the entries of each row add up to `total`."""
    while rows.is_cpu and rows.ndim == 1 and len(rows) > 10_000:
        # The level of all the entries is a lower bound, so those under it need no sorting.
        higher = rows.masked_select(rows >= (rows.sum() - total) / len(rows))
        if not 0 < len(higher) < 0.9 * len(rows):
            break
        rows = higher
    sums, counts = _largest_sums(rows)
    return ((sums - total) / counts).amax(-1, keepdim=True)


def project_simplex(rows: Tensor, total: Scalar) -> Tensor:
    found = compiled.map_rows("project_simplex", rows, total)
    if found is not None:
        return found
    # The shift and the last scaling keep far-away input from rounding the sum off.
    rows = rows - rows.amax(-1, keepdim=True)
    return _with_sum((rows - _simplex_threshold(rows, total)).relu(), total)


def _with_sum(rows: Tensor, total: Scalar) -> Tensor:
    return rows * (total / rows.sum(-1, keepdim=True)).nan_to_num(nan=0.0, posinf=0.0)


def project_l1_ball(rows: Tensor, radius: Scalar) -> Tensor:
    found = compiled.map_rows("project_l1_ball", rows, radius)
    if found is not None:
        return found
    sizes = rows.abs()
    inside = sizes.sum(-1, keepdim=True) <= radius
    return torch.where(inside, rows, rows.sgn() * project_simplex(sizes, radius))


def _project_simplex_in_metric(rows: Tensor, steps: Tensor, total: Scalar) -> Tensor:
    """Each entry goes down in proportion to its step, until it reaches zero."""
    order = (rows / steps).argsort(descending=True)
    levels = (rows.gather(-1, order).cumsum(-1) - total) / steps.gather(-1, order).cumsum(-1)
    rows = (rows - levels.amax(-1, keepdim=True) * steps).relu()
    # What rounding has left over goes to the entries in the same proportion.
    shares = steps * (rows > 0)
    excess = (rows.sum(-1, keepdim=True) - total) / shares.sum(-1, keepdim=True)
    return _with_sum((rows - excess.detach().nan_to_num(0.0, 0.0, 0.0) * shares).relu(), total)


class Simplex(Constraint):
    """The set x ≥ 0, Σ xᵢ = total: probabilities, by default. Real input only.

    Args:
        total: What the entries add up to.
        dim: The dimensions that one sum spans, all by default. The others are batches.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.Simplex().prox(torch.tensor([1.0, 0.5, -1.0]), step=1.0)
        tensor([0.7500, 0.2500, 0.0000])
    """

    _takes_complex = False

    def __init__(self, total: float = 1.0, dim: Dims = None) -> None:
        self.total = scalar("total", total)
        self.dim = dim

    def _project(self, x: Tensor) -> Tensor:
        return over_slices(x, self.dim, lambda rows: project_simplex(rows, self.total))

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        if not by_entry(step):
            return self._project(x)
        steps = as_rows(step.expand(x.shape), self.dim)
        return over_slices(x, self.dim, lambda r: _project_simplex_in_metric(r, steps, self.total))

    def _takes_entry_steps(self) -> bool:
        return True

    def compute_conjugate_value(self, y: Tensor) -> Tensor:
        return self.total * as_rows(y, self.dim).amax(-1).sum()


class L1Ball(Constraint):
    """The set ‖x‖₁ ≤ radius. Gives exact zeros.

    Args:
        radius: The most that the sizes of the entries may add up to.
        dim: The dimensions that one norm spans, all by default. The others are batches.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.L1Ball(3.0).prox(torch.tensor([3.0, -2.0, 0.5]), step=1.0)
        tensor([ 2., -1.,  0.])
    """

    def __init__(self, radius: float = 1.0, dim: Dims = None) -> None:
        self.radius = scalar("radius", radius)
        self.dim = dim

    def _project(self, x: Tensor) -> Tensor:
        return over_slices(x, self.dim, lambda rows: project_l1_ball(rows, self.radius))

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        if not by_entry(step):
            return self._project(x)

        def project(rows: Tensor) -> Tensor:
            steps = as_rows(step.expand(x.shape), self.dim)
            sizes = rows.abs()
            on_edge = rows.sgn() * _project_simplex_in_metric(sizes, steps, self.radius)
            return rows.where(sizes.sum(-1, keepdim=True) <= self.radius, on_edge)

        return over_slices(x, self.dim, project)

    def _takes_entry_steps(self) -> bool:
        return True

    def compute_conjugate_value(self, y: Tensor) -> Tensor:
        return self.radius * as_rows(y, self.dim).abs().amax(-1).sum()


class LInf(Operator):
    """g(x) = weight·maxᵢ |xᵢ|. Makes the largest entries equal in size.

    Args:
        weight: The weight of the penalty, a number.
        dim: The dimensions that one norm spans, all by default. The others are batches.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.LInf(3.0).prox(torch.tensor([5.0, -4.0, 1.0]), step=1.0)
        tensor([ 3., -3.,  1.])
    """

    _homogeneous = True

    def __init__(self, weight: float = 1.0, dim: Dims = None) -> None:
        self.weight = scalar("weight", weight)
        self.dim = dim

    def compute_value(self, x: Tensor) -> Tensor:
        return self.weight * as_rows(x, self.dim).abs().amax(-1).sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        def clip(rows: Tensor) -> Tensor:
            return limit_magnitude(rows, _simplex_threshold(rows.abs(), step * self.weight).relu())

        return over_slices(x, self.dim, clip)

    def _conjugate_prox(self, y: Tensor, step: Any) -> Tensor:
        return over_slices(y, self.dim, lambda rows: project_l1_ball(rows, self.weight))


class ExclusiveLasso(Operator):
    """g(x) = ½·weight·‖x‖₁². The entries of one norm compete, and the largest survives.

    Args:
        weight: The weight of the penalty, a number.
        dim: The dimensions that one norm spans, all by default. The others are batches.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.ExclusiveLasso(1.0).prox(torch.tensor([4.0, 1.0]), step=1.0)
        tensor([2., 0.])
    """

    def __init__(self, weight: float = 1.0, dim: Dims = None) -> None:
        self.weight = scalar("weight", weight)
        self.dim = dim

    def compute_value(self, x: Tensor) -> Tensor:
        return self.weight / 2 * as_rows(x, self.dim).abs().sum(-1).square().sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        amount = step * self.weight

        def shrink(rows: Tensor) -> Tensor:
            sums, counts = _largest_sums(rows.abs())
            threshold = (amount * sums / (1 + amount * counts)).amax(-1, keepdim=True)
            return soft_threshold(rows, threshold)

        return over_slices(x, self.dim, shrink)


class Slope(Operator):
    """g(x) = Σₖ weightsₖ·|x|₍ₖ₎, with |x|₍₁₎ ≥ |x|₍₂₎ ≥ …: the sorted L1 norm.

    Args:
        weights: A vector that does not increase, with an entry for each entry of one norm.
        dim: The dimensions that one norm spans, all by default. The others are batches.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.Slope(torch.tensor([3.0, 2.0, 1.0])).prox(torch.tensor([0.5, 5.0, 4.5]), step=1.0)
        tensor([0.0000, 2.2500, 2.2500])
    """

    _homogeneous = True

    def __init__(self, weights: Tensor, dim: Dims = None) -> None:
        values = nonnegative("weights", weights)
        if not isinstance(values, Tensor) or values.ndim != 1 or (values.diff() > 0).any():
            raise ValueError(f"weights must be a vector that does not increase, got {weights}")
        self.weights = values
        self.dim = dim

    def _weights(self, rows: Tensor) -> Tensor:
        if len(self.weights) != rows.shape[-1]:
            raise ValueError(f"weights has {len(self.weights)} entries, x has {rows.shape[-1]}")
        return self._like("weights", rows)

    def compute_value(self, x: Tensor) -> Tensor:
        rows = as_rows(x, self.dim)
        return (self._weights(rows) * rows.abs().sort(descending=True).values).sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        def shrink(rows: Tensor) -> Tensor:
            weights = self._weights(rows)
            found = compiled.map_rows("slope", rows, weights.contiguous(), step)
            if found is not None:
                return found
            sizes, order = rows.abs().sort(descending=True)
            sizes = (-isotonic(step * weights - sizes)).relu()
            return rows.sgn() * sizes.scatter(-1, order, sizes)

        return over_slices(x, self.dim, shrink)
