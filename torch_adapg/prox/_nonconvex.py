"""Nonconvex penalties and sets. Each prox is a global minimizer, at any step."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _compiled as compiled
from .._validation import Dims, Scalar, checked, count, nonnegative, positive, scalar
from ._arithmetic import as_rows, differentiated, over_slices, representable
from ._base import Constraint, Operator
from ._elementwise import Weighted
from ._norms import root


def _choose(condition: Any, first: Callable[[], Tensor], second: Callable[[], Tensor]) -> Tensor:
    """`torch.where`, which computes one side only when the condition is one Python bool."""
    if isinstance(condition, Tensor):
        return torch.where(condition, first(), second())
    return first() if condition else second()


def _gap(divisor: Scalar) -> Scalar:
    """On the side that `_choose` drops, a division by zero would still spoil the derivative."""
    return divisor.where(divisor > 0, 1.0) if isinstance(divisor, Tensor) else divisor


def _with_sizes(x: Tensor, sizes: Tensor) -> Tensor:
    return x.sgn() * sizes if x.is_complex() else sizes.copysign(x)


def _keep_above(x: Tensor, threshold: Scalar) -> Tensor:
    if isinstance(threshold, Tensor) or x.is_complex():
        return x * (x.abs() > threshold)
    return x.hardshrink(representable(threshold, x))


def _above(name: str, value: float, least: float) -> Scalar:
    rule = f"finite and above {least}"
    return scalar(name, checked(name, value, rule, lambda v: (v > least) & (v < torch.inf)))


class L0(Weighted):
    """Nonconvex. g(x) = Σ weightᵢ·[xᵢ ≠ 0], entry by entry.

    Args:
        weight: The cost of a nonzero entry: a number, or a tensor that broadcasts to x.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.L0(2.0).prox(torch.tensor([3.0, 1.5]), step=1.0)
        tensor([3., 0.])
    """

    convex = False

    def _terms(self, x: Tensor) -> Tensor:
        return (x != 0).to(x.real.dtype)

    def _shrink(self, x: Tensor, amount: Any) -> Tensor:
        return _keep_above(x, (2 * amount) ** 0.5)


class LogSum(Weighted):
    """Nonconvex. g(x) = Σ weightᵢ·log(1 + |xᵢ| / epsilon), entry by entry.

    Args:
        weight: The weight of the penalty: a number, or a tensor that broadcasts to x.
        epsilon: The size beyond which the penalty levels off.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.LogSum(2.0, epsilon=1.0).prox(torch.tensor([3.5, 0.5]), step=1.0)
        tensor([3., 0.])
    """

    convex = False

    def __init__(self, weight: Scalar = 1.0, epsilon: float = 1.0) -> None:
        super().__init__(weight)
        self.epsilon = scalar("epsilon", epsilon, positive)

    def _terms(self, x: Tensor) -> Tensor:
        return (x.abs() / self.epsilon).log1p()

    def _shrink(self, x: Tensor, amount: Any) -> Tensor:
        size = x.abs()
        middle = (size + self.epsilon).div_(2)
        spread = (1 - amount / middle / middle).relu_()
        spread = root(spread) if differentiated(spread) else spread.sqrt_()
        local = torch.addcmul((size - self.epsilon).div_(2), middle, spread).relu_()
        with torch.no_grad():
            cost = (local / self.epsilon).log1p_().mul_(amount)
            wins = size.sub(local, alpha=0.5).mul_(local).sub_(cost).sign_().relu_()
        return _with_sizes(x, local * wins)


class MCP(Operator):
    """Nonconvex. The minimax concave penalty, entry by entry.

    With λ = weight, each entry t costs λ|t| − |t|²/(2·gamma) up to |t| = gamma·λ,
    and ½·gamma·λ² beyond.

    Args:
        weight: λ: a number, or a tensor that broadcasts to x.
        gamma: Positive. The larger it is, the closer the penalty is to `L1`.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.MCP(1.0, gamma=3.0).prox(torch.tensor([0.5, 2.0, 4.0]), step=1.0)
        tensor([0.0000, 1.5000, 4.0000])
    """

    convex = False
    elementwise = True

    def __init__(self, weight: Scalar = 1.0, gamma: float = 3.0) -> None:
        self.weight = nonnegative("weight", weight)
        self.gamma = _above("gamma", gamma, 0)

    def compute_value(self, x: Tensor) -> Tensor:
        weight = self._broadcast("weight", x)
        size = x.abs().clamp(max=self.gamma * weight)
        return (size * (weight - size / (2 * self.gamma))).sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        weight = self._broadcast("weight", x)

        def firm() -> Tensor:
            size = x.abs()
            stretched = (size - step * weight).relu_() / _gap(1 - step / self.gamma)
            return _with_sizes(x, stretched.clamp(max=size))

        # From step = gamma on the subproblem is concave in between, so one of its ends wins.
        return _choose(
            step < self.gamma, firm, lambda: _keep_above(x, (step * self.gamma) ** 0.5 * weight)
        )


class SCAD(Operator):
    """Nonconvex. The smoothly clipped absolute deviation, entry by entry.

    With λ = weight, each entry t costs λ|t| up to |t| = λ, then
    (2·gamma·λ|t| − |t|² − λ²) / (2·(gamma − 1)) up to gamma·λ, and ½·(gamma + 1)·λ² beyond.

    Args:
        weight: λ: a number, or a tensor that broadcasts to x.
        gamma: Above 1. The larger it is, the closer the penalty is to `L1`.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.SCAD(1.0).prox(torch.tensor([0.5, 1.5, 4.0]), step=1.0)
        tensor([0.0000, 0.5000, 4.0000])
    """

    convex = False
    elementwise = True

    def __init__(self, weight: Scalar = 1.0, gamma: float = 3.7) -> None:
        self.weight = nonnegative("weight", weight)
        self.gamma = _above("gamma", gamma, 1)

    def compute_value(self, x: Tensor) -> Tensor:
        weight = self._broadcast("weight", x)
        size = x.abs().clamp(max=self.gamma * weight)
        return (weight * size - (size - weight).relu().square() / (2 * (self.gamma - 1))).sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        weight = self._broadcast("weight", x)
        gamma = self.gamma
        size = x.abs()
        soft = (size - step * weight).relu_()

        def continuous() -> Tensor:
            middle = (size * (gamma - 1)).sub_(step * gamma * weight) / _gap(gamma - 1 - step)
            return middle.clamp(min=soft).clamp(max=size)

        def better_end() -> Tensor:
            low = soft.clamp(max=weight)
            high = size.clamp(min=gamma * weight)
            low_cost = (low - size).square() + 2 * step * weight * low
            high_cost = (high - size).square() + step * (gamma + 1) * weight**2
            return torch.where(high_cost < low_cost, high, low)

        return _with_sizes(x, _choose(step < gamma - 1, continuous, better_end))


def _keep_largest(rows: Tensor, k: int) -> Tensor:
    k = min(k, rows.shape[-1])
    found = compiled.map_rows("keep_largest", rows, k)
    if found is not None:
        return found
    kept = rows.abs().topk(k, sorted=False).indices
    return torch.zeros_like(rows).scatter(-1, kept, rows.gather(-1, kept))


class TopK(Constraint):
    """Nonconvex. At most k nonzero entries. Its prox keeps the largest.

    Args:
        k: How many entries may be nonzero.
        dim: The dimensions that one count spans, all by default. The others are batches.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.TopK(2).prox(torch.tensor([3.0, 1.0, -4.0]), step=1.0)
        tensor([ 3.,  0., -4.])
    """

    convex = False

    def __init__(self, k: int, dim: Dims = None) -> None:
        self.k = count("k", k)
        self.dim = dim

    def _project(self, x: Tensor) -> Tensor:
        return over_slices(x, self.dim, lambda rows: _keep_largest(rows, self.k))

    def _contains(self, x: Tensor) -> Tensor:
        return ((as_rows(x, self.dim) != 0).sum(-1) <= self.k).all()

    def _selects_entries(self) -> bool:
        return True


class NMSparsity(Constraint):
    """Nonconvex. At most n nonzero entries in each run of m: 2:4 by default.

    Args:
        n: How many entries of a run may be nonzero.
        m: The length of a run. It must divide that of `dim`.
        dim: The dimension that the runs lie along.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> g = prox.NMSparsity(2, 4)
        >>> g.prox(torch.tensor([1.0, 2.0, 3.0, 4.0, 8.0, 5.0, 7.0, 6.0]), step=1.0)
        tensor([0., 0., 3., 4., 8., 0., 7., 0.])
    """

    convex = False

    def __init__(self, n: int = 2, m: int = 4, dim: int = -1) -> None:
        self.n = count("n", n)
        self.m = count("m", m, max(self.n, 1))
        self.dim = dim

    def _runs(self, rows: Tensor) -> Tensor:
        if rows.shape[-1] % self.m:
            raise ValueError(f"m={self.m} does not divide the length {rows.shape[-1]} of dim")
        return rows.reshape(-1, self.m)

    def _project(self, x: Tensor) -> Tensor:
        return over_slices(x, self.dim, lambda rows: _keep_largest(self._runs(rows), self.n))

    def _contains(self, x: Tensor) -> Tensor:
        return ((self._runs(as_rows(x, self.dim)) != 0).sum(-1) <= self.n).all()

    def _selects_entries(self) -> bool:
        return True


class Sphere(Constraint):
    """Nonconvex. The set ‖x‖₂ = radius.

    Args:
        radius: The length that x must have.
        dim: The dimensions that one norm spans, all by default. The others are batches.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.Sphere(1.0).prox(torch.tensor([0.3, 0.4]), step=1.0)
        tensor([0.6000, 0.8000])
    """

    convex = False

    def __init__(self, radius: float = 1.0, dim: Dims = None) -> None:
        self.radius = scalar("radius", radius)
        self.dim = dim

    def _project(self, x: Tensor) -> Tensor:
        def normalize(rows: Tensor) -> Tensor:
            # Dividing by the largest entry avoids underflow; from zero, any direction is nearest.
            largest = rows.detach().abs().amax(-1, keepdim=True)
            rows = torch.where(largest == 0, 1.0, rows / largest)
            return rows * (self.radius / torch.linalg.vector_norm(rows, dim=-1, keepdim=True))

        return over_slices(x, self.dim, normalize)
