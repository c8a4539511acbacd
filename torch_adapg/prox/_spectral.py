"""Operators on the singular values or eigenvalues of matrices.

Each acts on the last two dimensions, and earlier ones are batches. With `flatten=True`, x is one
matrix with a row for each index of dimension 0: the way to treat a convolution kernel.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._validation import count, scalar
from ._arithmetic import differentiated, readable, where_float64_is
from ._base import Constraint, Operator
from ._sorted import project_l1_ball

SMALLEST_GAP = 1e-8  # As a relative gap, the root of float64's eps balances bias against rounding.
LEAST_SQUARED = 32  # Squaring pays from so many rows and columns.
MOST_LOST = 1e3  # Squaring may cost so many roundings of float64: the norm over the threshold.


def _apart(ascending: Tensor) -> Tensor:
    """The least rises that leave a gap between neighbours, and between any value and zero."""
    gap = SMALLEST_GAP * ascending.abs().amax(-1, keepdim=True).clamp(min=1e-30)
    ramp = gap * torch.arange(ascending.shape[-1], device=ascending.device)
    lifted = ascending.where(ascending.abs() > gap, gap)
    return (lifted - ramp).cummax(-1).values + ramp - ascending


def _with_slope_of(value: Tensor, nearby: Tensor) -> Tensor:
    """Autograd divides by the gaps in a spectrum, although these maps are smooth across ties."""
    return value.detach() + (nearby - nearby.detach()).to(value.dtype).to(value.device)


def _widened(x: Tensor) -> Tensor:
    return where_float64_is(x).to(torch.promote_types(x.dtype, torch.float64))


def _driver(x: Tensor) -> str | None:
    """CUDA's default is Jacobi's method, which may stop well short of the dtype's precision."""
    return "gesvd" if x.is_cuda else None


def _svd(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return torch.linalg.svd(matrices, full_matrices=False, driver=_driver(matrices))


def _map_singular_values(matrices: Tensor, transform: Callable[[Tensor], Tensor]) -> Tensor:
    left, values, right = _svd(matrices)
    values = transform(values)
    kept = values.shape[-1]
    return (left[..., :kept] * values[..., None, :]) @ right[..., :kept, :]


def _may_square(matrices: Tensor, amount: Any) -> bool:
    quick = matrices.is_cpu and readable(matrices) and min(matrices.shape[-2:]) >= LEAST_SQUARED
    if not quick or isinstance(amount, Tensor) or differentiated(matrices):
        return False
    return 1e-15 < amount < 1e15 and torch.linalg.vector_norm(matrices).item() < MOST_LOST * amount


def _shrink_by_squares(matrices: Tensor, amount: float) -> Tensor:
    """The eigenvectors of XᴴX cost a third of an SVD. They blur only values that shrink to zero."""
    if matrices.shape[-2] < matrices.shape[-1]:
        return _shrink_by_squares(matrices.mT, amount).mT.contiguous()
    wide = _widened(matrices)
    squares, vectors = torch.linalg.eigh(wide.mH @ wide)
    shares = (1 - amount / squares.relu().sqrt()).relu()
    return ((wide @ vectors * shares[..., None, :]) @ vectors.mH).to(matrices.dtype)


def _positive_part(hermitian: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(hermitian)
    product = (vectors * values.relu()[..., None, :]) @ vectors.mH
    return (product + product.mH) / 2


class _Spectral:
    flatten = False

    def _matrices(self, x: Tensor) -> Tensor:
        if x.ndim < 2:
            raise ValueError(f"{type(self).__name__} needs a matrix, got shape {tuple(x.shape)}")
        return x.flatten(1) if self.flatten else x

    def _singular_values(self, x: Tensor) -> Tensor:
        return torch.linalg.svdvals(self._matrices(x), driver=_driver(x))

    def _map(self, x: Tensor, transform: Callable[[Tensor], Tensor]) -> Tensor:
        """x with its singular values transformed."""
        matrices = self._matrices(x)
        result = _map_singular_values(matrices, transform)
        if differentiated(x):
            wide = _widened(matrices)
            left, values, right = _svd(wide.detach())
            nudge = (left * _apart(values.flip(-1)).flip(-1)[..., None, :]) @ right
            result = _with_slope_of(result, _map_singular_values(wide + nudge, transform))
        return result.reshape(x.shape)


class NuclearNorm(_Spectral, Operator):
    """g(X) = weight·Σ σᵢ(X), the sum of the singular values. Gives low rank.

    Args:
        weight: The weight of the penalty, a number.
        flatten: Whether x is one matrix with a row for each index of dimension 0, as for a
            convolution kernel. Otherwise the matrices are its last two dimensions.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> x = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> prox.NuclearNorm(1.5).prox(x, step=1.0)
        tensor([[0.7500, 0.7500],
                [0.7500, 0.7500]])
    """

    _homogeneous = True

    def __init__(self, weight: float = 1.0, *, flatten: bool = False) -> None:
        self.weight = scalar("weight", weight)
        self.flatten = flatten

    def compute_value(self, x: Tensor) -> Tensor:
        return self.weight * self._singular_values(x).sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        matrices = self._matrices(x)
        amount = step * self.weight
        if _may_square(matrices, amount):
            return _shrink_by_squares(matrices, amount).reshape(x.shape)
        return self._map(x, lambda values: (values - amount).relu())

    def _conjugate_prox(self, y: Tensor, step: Any) -> Tensor:
        return self._map(y, lambda values: values.clamp(max=self.weight))


class _SpectralBall(_Spectral, Constraint):
    def __init__(self, radius: float = 1.0, *, flatten: bool = False) -> None:
        self.radius = scalar("radius", radius)
        self.flatten = flatten


class SpectralBall(_SpectralBall):
    """The set maxᵢ σᵢ(X) ≤ radius: a bound on how far a layer stretches its input.

    Args:
        radius: The bound on the largest singular value.
        flatten: Whether x is one matrix with a row for each index of dimension 0, as for a
            convolution kernel. Otherwise the matrices are its last two dimensions.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> x = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> prox.SpectralBall(2.0).prox(x, step=1.0)
        tensor([[1.5000, 0.5000],
                [0.5000, 1.5000]])
    """

    def _project(self, x: Tensor) -> Tensor:
        return self._map(x, lambda values: values.clamp(max=self.radius))

    def compute_conjugate_value(self, y: Tensor) -> Tensor:
        return self.radius * self._singular_values(y).sum()


class NuclearBall(_SpectralBall):
    """The set Σ σᵢ(X) ≤ radius. Gives low rank.

    Args:
        radius: The bound on the sum of the singular values.
        flatten: Whether x is one matrix with a row for each index of dimension 0, as for a
            convolution kernel. Otherwise the matrices are its last two dimensions.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> x = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> prox.NuclearBall(1.0).prox(x, step=1.0)
        tensor([[0.5000, 0.5000],
                [0.5000, 0.5000]])
    """

    def _project(self, x: Tensor) -> Tensor:
        return self._map(x, lambda values: project_l1_ball(values, self.radius))

    def compute_conjugate_value(self, y: Tensor) -> Tensor:
        return self.radius * self._singular_values(y).amax(-1).sum()


class PSDCone(Constraint):
    """The symmetric (or Hermitian) positive semidefinite matrices, on the last two dimensions.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> x = torch.tensor([[1.0, 2.0], [2.0, 1.0]])
        >>> prox.PSDCone().prox(x, step=1.0)
        tensor([[1.5000, 1.5000],
                [1.5000, 1.5000]])
    """

    _homogeneous = True

    def _project(self, x: Tensor) -> Tensor:
        if x.ndim < 2 or x.shape[-1] != x.shape[-2]:
            raise ValueError(f"PSDCone needs a square matrix, got shape {tuple(x.shape)}")
        hermitian = (x + x.mH) / 2
        result = _positive_part(hermitian)
        if differentiated(x):
            wide = _widened(hermitian)
            values, vectors = torch.linalg.eigh(wide.detach())
            nudge = (vectors * _apart(values)[..., None, :]) @ vectors.mH
            result = _with_slope_of(result, _positive_part(wide + nudge))
        return result


class Rank(_Spectral, Constraint):
    """Nonconvex. The set rank(X) ≤ k.

    Args:
        k: The highest rank.
        flatten: Whether x is one matrix with a row for each index of dimension 0, as for a
            convolution kernel. Otherwise the matrices are its last two dimensions.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> x = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> prox.Rank(1).prox(x, step=1.0)
        tensor([[1.5000, 1.5000],
                [1.5000, 1.5000]])
    """

    convex = False

    def __init__(self, k: int, *, flatten: bool = False) -> None:
        self.k = count("k", k)
        self.flatten = flatten

    def _project(self, x: Tensor) -> Tensor:
        return self._map(x, lambda values: values[..., : self.k])


class Orthogonal(_Spectral, Constraint):
    """Nonconvex. Matrices with orthonormal columns, or rows if those are fewer.

    Args:
        flatten: Whether x is one matrix with a row for each index of dimension 0, as for a
            convolution kernel. Otherwise the matrices are its last two dimensions.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> x = torch.tensor([[3.0, -4.0], [4.0, 3.0]])
        >>> prox.Orthogonal().prox(x, step=1.0)
        tensor([[ 0.6000, -0.8000],
                [ 0.8000,  0.6000]])
    """

    convex = False

    def __init__(self, *, flatten: bool = False) -> None:
        self.flatten = flatten

    def _project(self, x: Tensor) -> Tensor:
        return self._map(x, torch.ones_like)
