"""Convex penalties that are sums over single entries.

Each `weight` is a number, or a tensor that broadcasts to the shape of x.
"""

from typing import Any

import torch
from torch import Tensor

from .._validation import Scalar, checked, nonnegative, positive
from ._arithmetic import clamp, indicator, limit_magnitude, soft_threshold
from ._base import Operator
from ._forms import Form, shrinkage


class Weighted(Operator):
    """g(x) = Σ weightᵢ·h(xᵢ). A subclass gives h and its prox."""

    elementwise = True

    def __init__(self, weight: Scalar = 1.0) -> None:
        self.weight = nonnegative("weight", weight)

    def _terms(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _shrink(self, x: Tensor, amount: Any) -> Tensor:
        """The prox of amount·h."""
        raise NotImplementedError

    def compute_value(self, x: Tensor) -> Tensor:
        return (self._broadcast("weight", x) * self._terms(x)).sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        return self._shrink(x, step * self._broadcast("weight", x))


class L1(Weighted):
    """g(x) = Σ weightᵢ·|xᵢ|, entry by entry. Gives exact zeros.

    Args:
        weight: The weight of the penalty: a number, or a tensor that broadcasts to x.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.L1(0.5).prox(torch.tensor([2.0, 0.25, -1.5]), step=1.0)
        tensor([ 1.5000,  0.0000, -1.0000])
    """

    _homogeneous = True

    def _terms(self, x: Tensor) -> Tensor:
        return x.abs()

    def _shrink(self, x: Tensor, amount: Any) -> Tensor:
        return soft_threshold(x, amount)

    def _conjugate_prox(self, y: Tensor, step: Any) -> Tensor:
        return limit_magnitude(y, self._broadcast("weight", y))

    def _form(self) -> Form:
        return shrinkage(l1=self.weight)

    def _conjugate_form(self) -> Form:
        return shrinkage(lower=-self.weight, upper=self.weight)


class SquaredL2(Weighted):
    """g(x) = ½ Σ weightᵢ·|xᵢ|², entry by entry: ridge, or weight decay.

    Args:
        weight: The weight of the penalty: a number, or a tensor that broadcasts to x.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.SquaredL2(1.0).prox(torch.tensor([2.0, -4.0]), step=1.0)
        tensor([ 1., -2.])
    """

    def _terms(self, x: Tensor) -> Tensor:
        return x.abs().square() / 2

    def _shrink(self, x: Tensor, amount: Any) -> Tensor:
        return x / (1 + amount) if isinstance(amount, Tensor) else x * (1 / (1 + amount))

    def compute_conjugate_value(self, y: Tensor) -> Tensor:
        return _ridge_conjugate(y, self._broadcast("weight", y))

    def _form(self) -> Form:
        return shrinkage(l2=self.weight)


class ElasticNet(Operator):
    """g(x) = Σ l1ᵢ·|xᵢ| + ½ Σ l2ᵢ·|xᵢ|², entry by entry.

    Args:
        l1: The weight of the L1 term: a number, or a tensor that broadcasts to x.
        l2: The same for the squared term.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.ElasticNet(l1=1.0, l2=1.0).prox(torch.tensor([5.0, 0.5]), step=1.0)
        tensor([2., 0.])
    """

    elementwise = True

    def __init__(self, l1: Scalar = 1.0, l2: Scalar = 1.0) -> None:
        self.l1 = nonnegative("l1", l1)
        self.l2 = nonnegative("l2", l2)

    def compute_value(self, x: Tensor) -> Tensor:
        size = x.abs()
        return (size * (self._broadcast("l1", x) + self._broadcast("l2", x) / 2 * size)).sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        shrunk = soft_threshold(x, step * self._broadcast("l1", x))
        return shrunk / (1 + step * self._broadcast("l2", x))

    def compute_conjugate_value(self, y: Tensor) -> Tensor:
        excess = soft_threshold(y, self._broadcast("l1", y))
        return _ridge_conjugate(excess, self._broadcast("l2", y))

    def _form(self) -> Form:
        return shrinkage(self.l1, self.l2)


class Huber(Weighted):
    """g(x) = Σ weightᵢ·h(xᵢ), h(t) = ½|t|² if |t| ≤ delta, else delta·(|t| − ½ delta).

    Args:
        weight: The weight of the penalty: a number, or a tensor that broadcasts to x.
        delta: The size at which the parabola turns into a line.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.Huber(delta=1.0).prox(torch.tensor([1.0, 10.0]), step=1.0)
        tensor([0.5000, 9.0000])
    """

    def __init__(self, weight: Scalar = 1.0, delta: Scalar = 1.0) -> None:
        super().__init__(weight)
        self.delta = positive("delta", delta)

    def _terms(self, x: Tensor) -> Tensor:
        inner = x.abs().clamp(max=self._broadcast("delta", x))
        return inner * (x.abs() - inner / 2)

    def _shrink(self, x: Tensor, amount: Any) -> Tensor:
        delta = self._broadcast("delta", x)
        return x - limit_magnitude(x * (amount / (1 + amount)), amount * delta)


class Hinge(Weighted):
    """g(x) = Σ weightᵢ·max(0, 1 − xᵢ), entry by entry. Real input only.

    Args:
        weight: The weight of the penalty: a number, or a tensor that broadcasts to x.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.Hinge().prox(torch.tensor([-2.0, 0.5, 3.0]), step=1.0)
        tensor([-1.,  1.,  3.])
    """

    _takes_complex = False

    def _terms(self, x: Tensor) -> Tensor:
        return (1 - x).relu()

    def _shrink(self, x: Tensor, amount: Any) -> Tensor:
        return torch.maximum(x, (x + amount).clamp(max=1))


class Pinball(Weighted):
    """g(x) = Σ weightᵢ·max(quantile·xᵢ, (quantile − 1)·xᵢ), entry by entry. Real input only.

    Args:
        weight: The weight of the penalty: a number, or a tensor that broadcasts to x.
        quantile: From 0 to 1: the quantile that this cost estimates, when x is the target minus
            the prediction.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.Pinball(quantile=0.75).prox(torch.tensor([2.0, 0.5, -2.0]), step=1.0)
        tensor([ 1.2500,  0.0000, -1.7500])
    """

    _takes_complex = False
    _homogeneous = True

    def __init__(self, weight: Scalar = 1.0, quantile: Scalar = 0.5) -> None:
        super().__init__(weight)
        self.quantile = checked("quantile", quantile, "in [0, 1]", lambda v: (v >= 0) & (v <= 1))

    def _terms(self, x: Tensor) -> Tensor:
        return self._broadcast("quantile", x) * x + (-x).relu()

    def _shrink(self, x: Tensor, amount: Any) -> Tensor:
        quantile = self._broadcast("quantile", x)
        return x - clamp(x, amount * (quantile - 1), amount * quantile)


class LogBarrier(Weighted):
    """g(x) = −Σ weightᵢ·log xᵢ for x > 0, entry by entry. Positive weights, real input.

    Args:
        weight: The weight of the penalty: a number, or a tensor that broadcasts to x.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.LogBarrier(4.0).prox(torch.tensor([-3.0, 0.0, 3.0]), step=1.0)
        tensor([1., 2., 4.])
    """

    _takes_complex = False

    def __init__(self, weight: Scalar = 1.0) -> None:
        self.weight = positive("weight", weight)

    def _terms(self, x: Tensor) -> Tensor:
        return -x.relu().log()

    def _shrink(self, x: Tensor, amount: Any) -> Tensor:
        # The two roots multiply to −amount, which avoids cancellation for negative x.
        half = torch.where(x >= 0, x, -x) / 2  # Unlike abs, it has a slope at zero.
        larger = half + half.hypot((amount + x.new_zeros(())).sqrt())
        return torch.where(x >= 0, larger, amount / larger)

    def _conjugate_prox(self, y: Tensor, step: Any) -> Tensor:
        """The conjugate is a barrier at −y. Moreau's identity would round a small result to 0."""
        return -self.compute_prox(-y, step)


class NegativeEntropy(Weighted):
    """g(x) = Σ weightᵢ·xᵢ log xᵢ for x ≥ 0, entry by entry. Positive weights, real input.

    Args:
        weight: The weight of the penalty: a number, or a tensor that broadcasts to x.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.NegativeEntropy().prox(torch.tensor([2.0, 1.0]), step=1.0)
        tensor([1.0000, 0.5671])
    """

    _takes_complex = False

    def __init__(self, weight: Scalar = 1.0) -> None:
        self.weight = positive("weight", weight)

    def _terms(self, x: Tensor) -> Tensor:
        return -torch.special.entr(x)

    def _shrink(self, x: Tensor, amount: Any) -> Tensor:
        # The prox is amount·eᵘ with eᵘ + u = z. Newton's method needs five steps from this start.
        amount = amount + x.new_zeros(())
        z = x / amount - 1 - amount.log()
        u = torch.where(z < -10, z, torch.nn.functional.softplus(z).log())
        for _ in range(5):
            power = u.exp()
            u = u - (power + u - z) / (power + 1)
        return torch.where(z.isfinite(), amount * u.exp(), x.relu())


def _ridge_conjugate(y: Tensor, weight: Scalar) -> Tensor:
    squares = y.abs().square()
    total = torch.where(squares > 0, squares / (2 * weight), squares).sum()
    return total + indicator(~total.isnan(), y)
