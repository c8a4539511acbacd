"""The design matrix, dense or sparse. It is read, and never changed."""

from __future__ import annotations

import scipy.sparse
import torch
from torch import Tensor

from ..operators._matrix import CompressedRows
from ..prox._arithmetic import split

CHUNK = 2**20  # entries of a temporary


def product(matrix: Tensor | CompressedRows, columns: Tensor) -> Tensor:
    """matrix @ columns, through the faster vector kernel if there is one column."""
    return (matrix @ columns[:, 0])[:, None] if columns.shape[1] == 1 else matrix @ columns


def chunk_rows(width: int, device: torch.device) -> int:
    return max(1, CHUNK * (1 if device.type == "cpu" else 16) // max(width, 1))


def cut(x: Tensor, size: int, dim: int = 0) -> list[Tensor]:
    whole, rest = divmod(x.shape[dim], size)
    return split(x, [size] * whole + [rest] * (rest > 0), dim)


class DenseDesign:
    """Single-precision data stays as it is, and is widened chunk by chunk."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.shape, self.device = matrix, tuple(matrix.shape), matrix.device
        self.stored = matrix.numel()

    def times(self, coefficients: Tensor) -> Tensor:
        if self.matrix.dtype is torch.float64:
            return product(self.matrix, coefficients)
        chunks = cut(self.matrix, chunk_rows(self.shape[1], self.device))
        return torch.cat([product(chunk.double(), coefficients) for chunk in chunks])

    def correlate(self, residuals: Tensor) -> Tensor:
        """Xᵀ @ residuals."""
        if self.matrix.dtype is torch.float64:
            return product(self.matrix.T, residuals)
        rows = chunk_rows(self.shape[1], self.device)
        total = residuals.new_zeros(self.shape[1], residuals.shape[1])
        for chunk, part in zip(cut(self.matrix, rows), cut(residuals, rows)):
            total += product(chunk.double().T, part)
        return total

    def rows(self, indices: Tensor) -> DenseDesign:
        return DenseDesign(self.matrix.index_select(0, indices))

    def copy_columns(self, features: Tensor, target: Tensor) -> None:
        """Write these columns into the rows of `target`."""
        if self.matrix.stride(0) == 1 and self.matrix.dtype is target.dtype:
            torch.index_select(self.matrix.T, 0, features, out=target)
            return
        rows = max(16, chunk_rows(len(features), self.device) // 8)
        for chunk, part in zip(cut(self.matrix, rows), cut(target, rows, 1)):
            part.copy_(chunk.gather(1, features.expand(len(chunk), -1)).T)


class SparseDesign:
    """Held by columns, as the CSR form of Xᵀ."""

    def __init__(self, columns: CompressedRows) -> None:
        self.columns, self.shape, self.device = columns, columns.shape[::-1], columns.values.device
        self.stored = len(columns.values)

    def times(self, coefficients: Tensor) -> Tensor:
        used = coefficients.any(1).nonzero()[:, 0]
        if not len(used):
            return coefficients.new_zeros(self.shape[0], coefficients.shape[1])
        return product(transposed(select(self.columns, used)), coefficients[used])

    def correlate(self, residuals: Tensor) -> Tensor:
        """Xᵀ @ residuals."""
        return product(self.columns, residuals)

    def rows(self, indices: Tensor) -> SparseDesign:
        return SparseDesign(transposed(select(transposed(self.columns), indices)))

    def copy_columns(self, features: Tensor, target: Tensor) -> None:
        """Write these columns into the rows of `target`."""
        if target.is_cpu:
            _to_scipy(self.columns)[features.numpy()].toarray(out=target.numpy())
            return
        chosen = select(self.columns, features)
        places = chosen.rows().long().mul_(self.shape[0]).add_(chosen.columns)
        target.zero_().view(-1).scatter_(0, places, chosen.values)


Design = DenseDesign | SparseDesign


def select(matrix: CompressedRows, rows: Tensor) -> CompressedRows:
    if matrix.values.is_cpu:
        return _from_scipy(_to_scipy(matrix)[rows.numpy()])
    firsts = matrix.starts.index_select(0, rows)
    counts = matrix.starts.index_select(0, rows + 1) - firsts
    starts = torch.nn.functional.pad(counts.cumsum(0), (1, 0))
    entries = (firsts - starts[:-1]).repeat_interleave(counts)
    entries += torch.arange(len(entries), device=rows.device)
    return CompressedRows(starts, matrix.columns[entries], matrix.values[entries], matrix.shape[1])


def transposed(matrix: CompressedRows) -> CompressedRows:
    # SciPy counts where torch would sort, on the same memory.
    return _from_scipy(_to_scipy(matrix).T.tocsr()) if matrix.values.is_cpu else matrix.adjoint()


def _to_scipy(matrix: CompressedRows) -> scipy.sparse.csr_array:
    arrays = matrix.values.numpy(), matrix.columns.numpy(), matrix.starts.numpy()
    return scipy.sparse.csr_array(arrays, matrix.shape)


def _from_scipy(matrix: scipy.sparse.csr_array) -> CompressedRows:
    starts, columns, values = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
    return CompressedRows(starts, columns, values, matrix.shape[1])
