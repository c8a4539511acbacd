"""Functions ψ1 for which AdaAMA's subproblem has a closed form.

Calling one with v gives argmin ψ1(x) + ⟨v, x⟩, and `.value(x)` gives ψ1(x).
"""

from typing import Any

import torch
from torch import Tensor

from . import _compiled as compiled
from ._held_tensors import HoldsTensors
from ._validation import Dims, Scalar, as_tensor, finite, positive, single
from .prox._arithmetic import over_slices
from .prox._foreign import as_operator

__all__ = ["Distance", "NegativeEntropy", "Ridge"]


class Distance(HoldsTensors):
    """ψ1(x) = ½ Σ weightᵢ·|xᵢ − centerᵢ|² + h(x), as in denoising.

    Args:
        center: A number, or a tensor that broadcasts to x.
        weight: A positive number. If h is elementwise, it may be a tensor.
        prox: h, which is zero by default.

    Examples:
        >>> import torch
        >>> from torch_adapg import argmin
        >>> argmin.Distance(torch.tensor([3.0, 4.0]), weight=2.0)(torch.tensor([2.0, 0.0]))
        tensor([2., 4.])
    """

    def __init__(self, center: Scalar, weight: Scalar = 1.0, prox: Any = None) -> None:
        self.center = finite("center", center)
        self.weight = positive("weight", weight)
        self.prox = None if prox is None else as_operator(prox)
        if self.prox and isinstance(self.weight, Tensor) and not self.prox.elementwise:
            raise ValueError(f"a tensor weight needs an elementwise prox, got {self.prox!r}")

    def __call__(self, v: Tensor) -> Tensor:
        center = self._broadcast("center", v)
        step = 1 / self._broadcast("weight", v)
        one_pass = isinstance(center, Tensor) and not isinstance(step, Tensor)
        x = center.sub(v, alpha=step) if one_pass else center - step * v
        return x if self.prox is None else self.prox._unchecked_prox(x, step)

    def value(self, x: Tensor) -> Tensor:
        """ψ1(x)."""
        center = self._broadcast("center", x)
        weight = self._broadcast("weight", x)
        if isinstance(weight, Tensor):
            gap = x - center
            total = (weight * gap.conj() * gap).real.sum() / 2
        elif isinstance(center, Tensor) and compiled.takes(x, center):
            total = x.new_tensor(compiled.loops.squared_distance(x, center) * weight / 2)
        else:
            gap = (x - center).flatten()
            total = gap.vdot(gap).real * (weight / 2)
        return total if self.prox is None else total + self.prox(x)


class Ridge(HoldsTensors):
    """ψ1(x) = ½‖matrix @ x − target‖² + ½·weight·‖x‖², factorized once.

    Args:
        matrix: A matrix with a row for each sample. A sparse one is made dense.
        target: An entry or a row for each sample.
        weight: The weight of the ridge term. It may be zero if the matrix has full column rank.

    Examples:
        >>> import torch
        >>> from torch_adapg import argmin
        >>> argmin.Ridge(torch.eye(2), torch.tensor([1.0, 3.0]), weight=1.0)(torch.zeros(2))
        tensor([0.5000, 1.5000])
    """

    def __init__(self, matrix: Tensor, target: Tensor, weight: float = 0.0) -> None:
        if isinstance(matrix, Tensor):
            matrix = matrix.to_dense()
        self.matrix = as_tensor("matrix", finite("matrix", matrix))
        self.target = as_tensor("target", finite("target", target))
        self.weight = single("weight", weight)
        if self.matrix.ndim != 2 or self.target.shape[:1] != self.matrix.shape[:1]:
            shapes = f"{tuple(self.matrix.shape)} and {tuple(self.target.shape)}"
            raise ValueError(f"matrix and target need the same number of rows, got shapes {shapes}")
        # The thin SVD serves tall and wide matrices alike, and does not square the condition.
        wide = torch.promote_types(self.matrix.dtype, self.target.dtype)
        wide = torch.promote_types(wide, torch.float64)
        left, singular, right = torch.linalg.svd(self.matrix.cpu().to(wide), full_matrices=False)
        rows, columns = self.matrix.shape
        smallest = singular[-1].item() if rows >= columns else 0.0
        if not self.weight and smallest <= singular[0] * torch.finfo(self.matrix.dtype).eps * 10:
            raise ValueError(
                f"ψ1 is not strongly convex: the matrix has a singular value of {smallest:.3g}. "
                f"Give a positive weight."
            )
        self._basis = right
        self._gains = (1 / (singular.square() + self.weight))[:, None]
        coordinates = left.mH @ self.target.cpu().to(left).reshape(rows, -1)
        self._solution = right.mH @ (singular[:, None] * self._gains * coordinates)

    def __call__(self, v: Tensor) -> Tensor:
        basis = self._like("_basis", v).to(v.dtype)
        solution = self._like("_solution", v)
        if v.numel() != solution.numel():
            raise ValueError(f"Ridge solves for shape {tuple(solution.shape)}: {tuple(v.shape)}")
        columns = v.reshape(solution.shape)
        inside = basis @ columns
        x = solution - basis.mH @ (self._like("_gains", v) * inside)
        if basis.shape[0] < basis.shape[1]:
            x = x - (columns - basis.mH @ inside) / self.weight
        return x.reshape(v.shape)

    def value(self, x: Tensor) -> Tensor:
        """ψ1(x)."""
        target = self._like("target", x)
        fitted = self._like("matrix", x).to(x.dtype) @ x.reshape(self._solution.shape)
        misfit = (fitted.reshape(target.shape) - target).abs().square().sum()
        return (misfit + self.weight * x.abs().square().sum()) / 2


class NegativeEntropy(HoldsTensors):
    """ψ1(x) = weight·Σ xᵢ log xᵢ for x ≥ 0. It is only locally strongly convex.

    Args:
        weight: A positive number.
        total: If it is given, x must add up to it.
        dim: The dimensions that one such sum spans, all by default. The others are batches.

    Examples:
        >>> import torch
        >>> from torch_adapg import argmin
        >>> argmin.NegativeEntropy(total=1.0)(torch.zeros(4))
        tensor([0.2500, 0.2500, 0.2500, 0.2500])
    """

    def __init__(self, weight: float = 1.0, total: float | None = None, dim: Dims = None) -> None:
        self.weight = single("weight", weight, positive)
        self.total = None if total is None else single("total", total, positive)
        self.dim = dim

    def __call__(self, v: Tensor) -> Tensor:
        if self.total is None:
            return (-v / self.weight - 1).exp()
        return self.total * over_slices(-v / self.weight, self.dim, lambda rows: rows.softmax(-1))

    def value(self, x: Tensor) -> Tensor:
        """ψ1(x)."""
        return -self.weight * torch.special.entr(x).sum()
