"""Convex sets with a projection in closed form."""

import math

import torch
from torch import Tensor

from .._validation import (
    Dims,
    Scalar,
    as_tensor,
    checked,
    finite,
    is_learnt,
    nonnegative,
    resolved_dims,
    scalar,
)
from ._arithmetic import (
    clamp,
    differentiated,
    limit_magnitude,
    negligible,
    over_slices,
    readable,
    where_float64_is,
)
from ._base import Constraint
from ._forms import Form, balls, shrinkage
from ._norms import quick_norms, shrink_factor, slice_norms


class Box(Constraint):
    """The set lower ≤ x ≤ upper, entry by entry. Real input only.

    Args:
        lower: A number, a tensor that broadcasts to x, or `None` for no bound.
        upper: The same for the upper bound.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.Box(0, 1).prox(torch.tensor([-1.0, 0.5, 2.0]), step=1.0)
        tensor([0.0000, 0.5000, 1.0000])
    """

    elementwise = True
    _takes_complex = False

    def __init__(self, lower: Scalar | None = None, upper: Scalar | None = None) -> None:
        lower = -math.inf if lower is None else lower
        upper = math.inf if upper is None else upper
        self.lower = checked("lower", lower, "a number below inf", lambda v: v < math.inf)
        self.upper = checked("upper", upper, "a number above -inf", lambda v: v > -math.inf)
        low = as_tensor("lower", self.lower).cpu()
        high = as_tensor("upper", self.upper).cpu()
        try:
            low, high = torch.broadcast_tensors(low, high)
        except RuntimeError:
            shapes = f"{tuple(low.shape)} and {tuple(high.shape)}"
            raise ValueError(f"lower and upper have mismatched shapes {shapes}") from None
        crossed = low > high
        if crossed.any():
            found = f"{low[crossed][0].item()} > {high[crossed][0].item()}"
            raise ValueError(f"lower must not exceed upper, got {found}")

    def _project(self, x: Tensor) -> Tensor:
        return clamp(x, self._broadcast("lower", x), self._broadcast("upper", x))

    def _contains(self, x: Tensor) -> Tensor:
        return (x == self._project(x)).all()

    def compute_conjugate_value(self, y: Tensor) -> Tensor:
        terms = torch.where(y > 0, y * self._broadcast("upper", y), y * self._broadcast("lower", y))
        return terms.masked_fill(y == 0, 0).sum()

    def _conjugate_prox(self, y: Tensor, step: Scalar) -> Tensor:
        return y - clamp(y, step * self._broadcast("lower", y), step * self._broadcast("upper", y))

    def _form(self) -> Form:
        return shrinkage(lower=self.lower, upper=self.upper)


class NonNegative(Box):
    """The set x ≥ 0, entry by entry. Real input only.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.NonNegative().prox(torch.tensor([-1.0, 2.0]), step=1.0)
        tensor([0., 2.])
    """

    def __init__(self) -> None:
        super().__init__(0.0)


class LInfBall(Constraint):
    """The set |xᵢ| ≤ radiusᵢ, entry by entry.

    Args:
        radius: A number, or a tensor that broadcasts to x.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.LInfBall(2.0).prox(torch.tensor([-3.0, 1.0]), step=1.0)
        tensor([-2.,  1.])
    """

    elementwise = True

    def __init__(self, radius: Scalar = 1.0) -> None:
        self.radius = nonnegative("radius", radius)

    def _project(self, x: Tensor) -> Tensor:
        return limit_magnitude(x, self._broadcast("radius", x))

    def compute_conjugate_value(self, y: Tensor) -> Tensor:
        return (self._broadcast("radius", y) * y.abs()).sum()

    def _form(self) -> Form:
        return shrinkage(lower=-self.radius, upper=self.radius)


class L2Ball(Constraint):
    """The set ‖x‖₂ ≤ radius.

    Args:
        radius: The largest length that x may have.
        dim: The dimensions that one norm spans, all by default. The others are batches.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.L2Ball(1.0).prox(torch.tensor([3.0, 4.0]), step=1.0)
        tensor([0.6000, 0.8000])
    """

    def __init__(self, radius: float = 1.0, dim: Dims = None) -> None:
        self.radius = scalar("radius", radius)
        self.dim = dim

    def _project(self, x: Tensor) -> Tensor:
        dims = resolved_dims(self.dim, x.ndim)
        norms = quick_norms(x, dims)
        if norms is None:
            # The norm itself may overflow. Moving inward first leaves the projection the same.
            largest = x.detach().abs().amax(dims, keepdim=True)
            x = x * shrink_factor(largest, 2 * self.radius)
            norms = slice_norms(x, dims)
        return x * shrink_factor(norms, self.radius)

    def compute_conjugate_value(self, y: Tensor) -> Tensor:
        return self.radius * slice_norms(y, resolved_dims(self.dim, y.ndim)).sum()

    def _form(self) -> Form:
        return balls(self.radius) if self.dim == 0 else None


class HalfSpace(Constraint):
    """The set ⟨normal, x⟩ ≤ offset. Real input only.

    Args:
        normal: A nonzero tensor that spans the last dimensions of x. The others are batches.
        offset: The bound, a number.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.HalfSpace(torch.ones(2), offset=1.0).prox(torch.tensor([3.0, 2.0]), step=1.0)
        tensor([1., 0.])
    """

    _takes_complex = False

    def __init__(self, normal: Tensor, offset: float = 0.0) -> None:
        values = finite("normal", normal)
        if not isinstance(values, Tensor) or not values.any():
            raise ValueError(f"normal must be a nonzero tensor, got {normal}")
        self.normal = values
        self.offset = scalar("offset", offset, finite)
        self._squared_norm = where_float64_is(values).double().square().sum().item()

    def _excess(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The multiple of the normal by which each point sticks out, and the normal."""
        normal = self._like("normal", x)
        if x.shape[-normal.ndim :] != normal.shape:
            raise ValueError(f"normal has shape {tuple(normal.shape)}, x has {tuple(x.shape)}")
        height = x.flatten(-normal.ndim) @ normal.flatten() - self.offset
        squared_norm = normal.square().sum() if normal.requires_grad else self._squared_norm
        return (height.relu() / squared_norm)[(..., *[None] * normal.ndim)], normal

    def _project(self, x: Tensor) -> Tensor:
        excess, normal = self._excess(x)
        if excess.numel() == 1 and x.is_cpu and readable(x) and not differentiated(excess):
            length = excess.item()
            once = x.sub(normal, alpha=length)
            # With no cancellation, a second projection would move it by mere rounding.
            entries = once.flatten()
            if length * length * self._squared_norm <= entries.dot(entries) < math.inf:
                return once
        once = torch.addcmul(x, excess, normal, value=-1)
        once = _without_residue(once, x, self.normal.ndim)
        return torch.addcmul(once, *self._excess(once), value=-1)

    def _contains(self, x: Tensor) -> Tensor:
        return negligible(torch.mul(*self._excess(x)), x)


class AffineSet(Constraint):
    """The set matrix @ x = target, along the last dimension of x; others are batches.

    Args:
        matrix: A row for each equation. Rows may be dependent if the equations are consistent.
        target: A number, or a vector with an entry for each row.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.AffineSet(torch.ones(1, 2), target=1.0).prox(torch.tensor([3.0, 2.5]), step=1.0)
        tensor([0.7500, 0.2500])
    """

    _matrix: Tensor | None = None  # Kept only if it or the target requires a gradient.

    def __init__(self, matrix: Tensor, target: Scalar = 0.0) -> None:
        rows = finite("matrix", matrix)
        values = as_tensor("target", finite("target", target))
        if not isinstance(rows, Tensor) or rows.ndim != 2:
            raise ValueError(f"matrix must have two dimensions, got {matrix}")
        if is_learnt(matrix) or is_learnt(target):
            self._matrix = rows
            self._target = finite("target", target)
        rows = rows.detach()
        if values.shape not in ((), rows.shape[:1]):
            raise ValueError(f"target has shape {tuple(values.shape)}, for {len(rows)} equations")
        eps = torch.finfo(rows.dtype).eps
        wide = torch.complex128 if rows.is_complex() or values.is_complex() else torch.float64
        coarsest = max(eps, torch.finfo(values.dtype).eps)
        values = values.to("cpu", wide).expand(len(rows))
        left, singular, right = torch.linalg.svd(rows.to("cpu", wide), full_matrices=False)
        kept = singular > singular[0] * eps * max(rows.shape) ** 0.5
        coordinates = left[:, kept].mH @ values
        miss = (left[:, kept] @ coordinates - values).norm()
        if miss > coarsest**0.5 * values.norm():
            raise ValueError(f"matrix @ x = target has no solution: the best misses by {miss:.3g}")
        # The same set, as basis @ x = coordinates with orthonormal rows.
        self.basis = right[kept]
        self.coordinates = coordinates / singular[kept]

    def _project_once(self, x: Tensor) -> Tensor:
        basis = self._like("basis", x)
        if x.shape[-1:] != basis.shape[1:] or (basis.is_complex() and not x.is_complex()):
            found = f"x has shape {tuple(x.shape)} and is {x.dtype}"
            raise ValueError(f"matrix has {basis.shape[1]} {basis.dtype} columns, {found}")
        if self._matrix is not None:
            matrix = self._like("_matrix", x).to(x.dtype)
            return x - (x @ matrix.T - self._like("_target", x)) @ torch.linalg.pinv(matrix).T
        basis = basis.to(x.dtype)
        return x - (x @ basis.T - self._like("coordinates", x)) @ basis.conj()

    def _project(self, x: Tensor) -> Tensor:
        return self._project_once(_without_residue(self._project_once(x), x, 1))


class SecondOrderCone(Constraint):
    """The set ‖(x₂, x₃, …)‖₂ ≤ x₁. Real input only.

    Args:
        dim: The dimension that one cone spans. The others are batches.

    Examples:
        >>> import torch
        >>> from torch_adapg import prox
        >>> prox.SecondOrderCone().prox(torch.tensor([0.0, 3.0, 4.0]), step=1.0)
        tensor([2.5000, 1.5000, 2.0000])
    """

    _takes_complex = False
    _homogeneous = True

    def __init__(self, dim: int = -1) -> None:
        self.dim = dim

    def _project(self, x: Tensor) -> Tensor:
        def project(rows: Tensor) -> Tensor:
            height = rows[..., :1]
            rest = rows[..., 1:]
            radius = slice_norms(rest, (rest.ndim - 1,))
            edge = ((height + radius) / 2).relu()
            return torch.cat([torch.maximum(height, edge), rest * shrink_factor(radius, edge)], -1)

        return over_slices(x, self.dim, project)


def _without_residue(projected: Tensor, x: Tensor, ndim: int) -> Tensor:
    """Zero where a point cancelled to mere rounding, which a second projection would not cure."""
    dims = tuple(range(x.ndim - ndim, x.ndim))
    survives = slice_norms(projected, dims) > 16 * torch.finfo(x.dtype).eps * slice_norms(x, dims)
    return projected - projected.detach() * ~survives  # The derivative stays.
