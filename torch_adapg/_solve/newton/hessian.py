"""The Hessian of f as a matrix, to the precision that correlated columns need."""

import torch
from torch import Tensor

from ..objective import Point, transposed_jacobian_times

CHUNK = 64  # So many products share a backward pass, whose memory grows with them.


def rows_times_jacobian(output: Tensor, argument: Tensor, rows: Tensor) -> Tensor:
    try:
        chunks = rows.split(CHUNK)
        return torch.cat(
            [transposed_jacobian_times(output, argument, c, is_stacked=True) for c in chunks]
        )
    except RuntimeError:  # Some backward passes, such as sparse ones, take one vector at a time.
        return torch.stack([transposed_jacobian_times(output, argument, row) for row in rows])


def hessian_root(point: Point, eps: float) -> Tensor:
    """R with RᵀR = ∇²f, in which negative curvature has changed its sign.

    Rounding blurs all eigenvalues under eps of the largest, and raw float32 columns have those.
    A product with a flat direction is accurate, so a second pass takes the eigenvectors.
    """
    identity = torch.eye(len(point.x), dtype=point.x.dtype, device=point.x.device)
    if not point.gradient.requires_grad:
        return identity[:0]
    hessian = rows_times_jacobian(point.gradient, point.x, identity).nan_to_num(0.0, 0.0, 0.0)
    is_curved = hessian.any(0)
    hessian = hessian[is_curved][:, is_curved]
    basis = identity[is_curved]
    if not len(basis):
        return basis
    diagonal = hessian.diagonal().abs()
    sizes = diagonal.where(diagonal > 0, hessian.abs().amax(0)).sqrt()
    values, vectors = _eigen(hessian / sizes / sizes[:, None])
    # The rows of `basis` are directions, and those of `coordinates` measure along them.
    coordinates = vectors.T * sizes @ basis
    blur = eps * values.amax()
    if values.amin() < blur / eps**0.5:
        sizes_along = (values + blur).sqrt()[:, None]
        basis = vectors.T / sizes @ basis / sizes_along
        products = rows_times_jacobian(point.gradient, point.x, basis).nan_to_num(0.0, 0.0, 0.0)
        values, vectors = _eigen(products @ basis.T)
        coordinates = vectors.T @ (sizes_along * coordinates)
    return values.sqrt()[:, None] * coordinates


def _eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
    return values.abs(), vectors
