"""The design matrix, dense or sparse. It is read, and never changed."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ... import _compiled as compiled
from ..._distributed import ALONE, Ranks
from ..._kernels.gpu import matrix as gpu
from ..._kernels.half_precision import HALF_DTYPES
from ..._limits import SMALL_TEMPORARY
from ...operators._matrix import CompressedRows
from ...prox._arithmetic import split

EPS = torch.finfo(torch.float64).eps
RUN = 4096  # A sum in float32 over so many rows keeps six digits, in any order.


def product(matrix: Tensor | CompressedRows, columns: Tensor) -> Tensor:
    """matrix @ columns. A dense matrix gives it column by column, which is the faster product."""
    if columns.shape[1] == 1:
        return (matrix @ columns[:, 0])[:, None]
    return (columns.T @ matrix.T).T if isinstance(matrix, Tensor) else matrix @ columns


def is_local(device: torch.device) -> bool:
    """Whether the host has its memory at hand: reads and launches are free, and SciPy can help."""
    return device.type == "cpu"


def stored_dtype(X: Tensor) -> torch.dtype:
    """A dtype that holds every entry. The host's loops take no half precision."""
    if X.dtype in HALF_DTYPES:
        return torch.float32 if is_local(X.device) else X.dtype
    return X.dtype if X.dtype is torch.float32 else torch.float64


def read(*tensors: Tensor) -> list[np.ndarray]:
    """Copy float64 tensors to the host, in one transfer."""
    joined = torch.cat([tensor.reshape(-1) for tensor in tensors]).cpu().numpy()
    ends = itertools.accumulate(tensor.numel() for tensor in tensors)
    return [joined[end - t.numel() : end].reshape(t.shape) for end, t in zip(ends, tensors)]


def upload(array: np.ndarray, device: torch.device) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array)).to(device)


def chunk_rows(width: int, device: torch.device) -> int:
    entries = SMALL_TEMPORARY * (1 if is_local(device) else 64)  # On a device, launches count.
    return max(1, entries // max(width, 1))


def cut(x: Tensor, size: int, dim: int = 0) -> list[Tensor]:
    whole, rest = divmod(x.shape[dim], size)
    return split(x, [size] * whole + [rest] * (rest > 0), dim)


class Rows:
    """One rank's rows of a design. Products with its transpose are summed over all ranks.

    A `rough` product may be taken in single precision.
    """

    shape: tuple[int, ...]
    stored: int
    device: torch.device
    ranks = ALONE

    @property
    def is_local(self) -> bool:
        return is_local(self.device)

    def prefers_rough(self, outputs: int) -> bool:
        """Whether an exact product with so many columns costs several rough ones."""
        return False

    def share(self, ranks: Ranks) -> None:
        self.ranks = ranks
        totals = ranks.sum_numbers([self.shape[0], self.stored])
        self.all_samples, self.all_stored = map(int, totals)


class DenseDesign(Rows):
    """Data stays in its own dtype. A kernel widens it as it reads, and torch chunk by chunk."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.shape = tuple(matrix.shape)
        self.device = matrix.device
        self.stored = matrix.numel()
        self.has_short_indices = self.shape[0] < 2**31
        self.rough_dtype = torch.promote_types(matrix.dtype, torch.float32)
        self._wide: Tensor | None = None
        self.share(ALONE)

    def arrays(self) -> tuple[np.ndarray, ...]:
        return (self.matrix.numpy(),)

    def on_host(self) -> np.ndarray:
        return self.matrix.cpu().to(self.rough_dtype).numpy()

    def prefers_rough(self, outputs: int) -> bool:
        is_narrow = self.matrix.dtype is not torch.float64
        return is_narrow and not self.is_local and not self._has_kernel(outputs)

    def times(self, values: np.ndarray) -> Tensor:
        return self.product(upload(values, self.device))

    def product(self, coefficients: Tensor, rough: bool = False) -> Tensor:
        """X @ coefficients."""
        if self._has_kernel(coefficients.shape[1]):
            return gpu.times_vector(self.matrix, coefficients[:, 0])[:, None]
        dtype = self.rough_dtype if rough else torch.float64
        coefficients = coefficients.to(dtype)
        if dtype is self.matrix.dtype:
            return product(self.matrix, coefficients).double()
        scores = coefficients.new_empty(coefficients.shape[1], self.shape[0], dtype=torch.float64).T
        for chunk, part in self._widened(dtype, scores):
            part.copy_(product(chunk, coefficients))
        return scores

    def correlate(self, residuals: Tensor, rough: bool = False) -> Tensor:
        """Xᵀ @ residuals."""
        if self._has_kernel(residuals.shape[1]):
            return self.ranks.sum(gpu.times_vector(self.matrix.T, residuals[:, 0])[:, None])
        dtype = self.rough_dtype if rough else torch.float64
        residuals = residuals.to(dtype)
        is_stored = dtype is self.matrix.dtype
        pairs = [(self.matrix, residuals)] if is_stored else self._widened(dtype, residuals)
        return self.ranks.sum(reduce(Tensor.add_, itertools.starmap(_sum_over_rows, pairs)))

    def _has_kernel(self, outputs: int) -> bool:
        return outputs == 1 and gpu.takes(self.matrix)

    def _widened(self, dtype: torch.dtype, beside: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Chunks of rows in a dtype, with the same rows of `beside`. Each overwrites the last."""
        rows = chunk_rows(self.shape[1], self.device)
        # A new one for each product would fragment the heap.
        if self._wide is None or self._wide.dtype is not dtype:
            self._wide = torch.empty_like(self.matrix[:rows], dtype=dtype)
        for chunk, part in zip(cut(self.matrix, rows), cut(beside, rows)):
            yield self._wide[: len(chunk)].copy_(chunk), part

    def _squares(self, centres: Tensor, beside: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """As `_widened`, with the squared distances from the centres, in the centres' dtype."""
        rows = max(1, chunk_rows(self.shape[1], self.device) // (8 if self.is_local else 1))
        for chunk, part in zip(cut(self.matrix, rows), cut(beside, rows)):
            yield (chunk - centres.T).square_(), part

    def moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each column's mean and variance. A variance that is only rounding is 0."""
        means = self.correlate(weights)
        if self._has_kernel(1):
            total = gpu.times_vector(self.matrix.T, weights[:, 0], row_centres=means)[:, None]
        else:
            total = torch.zeros_like(means)
            for squares, part in self._squares(means, weights):
                total += product(squares.T, part)
        return means, _beyond_rounding(self.ranks.sum(total), means, self.all_samples)

    def rough_moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Moments that are good enough to precondition with."""
        if not self.prefers_rough(1):
            return self.moments(weights)
        # With no weights it is one pass, and a constant column still has no variance at all.
        deviations, means = torch.std_mean(self.matrix, 0, correction=0)
        return means.double()[:, None], deviations.double().square_()[:, None]

    def distances(self, centres: Tensor, factors: Tensor) -> Tensor:
        """For each row, a rough sum of its squared distances from the centres times the factors."""
        if self._has_kernel(1):
            return gpu.times_vector(self.matrix, factors[:, 0], column_centres=centres)
        distances = centres.new_empty(self.shape[0])
        if self.prefers_rough(1):
            centres = centres.float()
            factors = factors.float()
        for squares, part in self._squares(centres, distances):
            part.copy_(squares @ factors[:, 0])
        return distances

    def rescaled(self, means: Tensor, factors: Tensor) -> tuple[DenseDesign, Tensor]:
        """A copy with each column times its factor, and the means that were taken out before."""
        matrix = torch.empty_like(self.matrix, dtype=self.rough_dtype)
        rows = chunk_rows(self.shape[1], self.device)
        for chunk, part in zip(cut(self.matrix, rows), cut(matrix, rows)):
            part.copy_((chunk - means.T).mul_(factors.T))
        return DenseDesign(matrix), means

    def rows(self, indices: np.ndarray) -> DenseDesign:
        return DenseDesign(self.matrix.index_select(0, upload(indices, self.device)))

    def copy_columns(self, chosen: np.ndarray, target: Tensor) -> None:
        """Write these columns into the rows of `target`."""
        features = upload(chosen, self.device)
        if self.matrix.stride(0) == 1 and self.matrix.dtype is target.dtype:
            torch.index_select(self.matrix.T, 0, features, out=target)
            return
        if not self.is_local:
            target.copy_(self.matrix.index_select(1, features).T)
            return
        rows = max(16, chunk_rows(len(features), self.device) // 8)
        for chunk, part in zip(cut(self.matrix, rows), cut(target, rows, 1)):
            part.copy_(chunk.gather(1, features.expand(len(chunk), -1)).T)


class SparseDesign(Rows):
    """Held by columns, as the CSR form of Xᵀ."""

    def __init__(self, columns: CompressedRows) -> None:
        self.columns = columns
        self.shape = columns.shape[::-1]
        self.device = columns.values.device
        self.stored = len(columns.values)
        self.has_short_indices = columns.starts.itemsize == 4
        self.share(ALONE)

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each column begins among the entries. With this, no selection needs a read."""
        return self.columns.starts.cpu().numpy()

    @cached_property
    def row_starts(self) -> np.ndarray:
        """Where each row would begin, if the matrix were held by rows."""
        counts = torch.bincount(self.columns.columns, minlength=self.shape[0]).cpu().numpy()
        return np.append(0, counts.cumsum())

    def arrays(self) -> tuple[np.ndarray, ...]:
        parts = self.columns.starts, self.columns.columns, self.columns.values
        return tuple(part.contiguous().numpy() for part in parts)

    def on_host(self) -> scipy.sparse.csc_array:
        return _to_scipy(self.columns.to(torch.device("cpu"), torch.float64)).T

    def select(self, features: np.ndarray) -> CompressedRows:
        return _select(self.columns, self.starts, features)

    def times(self, values: np.ndarray) -> Tensor:
        used = np.flatnonzero(values.any(1))
        if not len(used):
            return self.columns.values.new_zeros(self.shape[0], values.shape[1])
        return product(transposed(self.select(used)), upload(values[used], self.device))

    @cached_property
    def by_sample(self) -> CompressedRows:
        return transposed(self.columns)

    @cached_property
    def _narrow(self) -> tuple[CompressedRows, CompressedRows]:
        """By sample and by column, in single precision."""
        columns = self.columns.to(self.device, torch.float32)
        return transposed(columns), columns

    def product(self, coefficients: Tensor, rough: bool = False) -> Tensor:
        """X @ coefficients, column by column as for dense data."""
        if self._has_loops(coefficients):
            scores = coefficients.new_empty(coefficients.shape[1], self.shape[0]).T
            return self._loops(scores, coefficients, False, False, rough)
        matrix = self._narrow[0] if rough else self.by_sample
        return product(matrix, coefficients.to(matrix.values.dtype)).T.contiguous().T.double()

    def correlate(self, residuals: Tensor, rough: bool = False, squared: bool = False) -> Tensor:
        """Xᵀ @ residuals, or the same with the squares of X."""
        if self._has_loops(residuals):
            total = residuals.new_empty(self.shape[1], residuals.shape[1])
            return self.ranks.sum(self._loops(total, residuals, True, squared, rough))
        matrix = self._narrow[1] if rough else self.columns
        matrix = matrix.with_values(matrix.values.square()) if squared else matrix
        return self.ranks.sum(product(matrix, residuals.to(matrix.values.dtype)).double())

    def _has_loops(self, dense: Tensor) -> bool:
        """Whether the compiled loops take the product. They need no second copy of the data."""
        return dense.shape[1] > 1 and self.has_short_indices and compiled.reads(dense)

    def _loops(self, out: Tensor, dense: Tensor, *options: bool) -> Tensor:
        starts, rows, values = self.arrays()
        compiled.loops.sparse_times(out.numpy(), starts, rows, values, dense.numpy(), *options)
        return out

    def moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """As for dense data."""
        means = self.correlate(weights)
        stored = torch.empty_like(means)
        present = torch.empty_like(means)
        firsts = np.searchsorted(self.starts, np.arange(0, self.stored, chunk_rows(4, self.device)))
        for first, end in itertools.pairwise(np.union1d(firsts, [0, self.shape[1]]).tolist()):
            columns = self.select(np.arange(first, end))
            deviations = means[first:end, 0].index_select(0, columns.rows()).sub_(columns.values)
            stored[first:end] = product(columns.with_values(deviations.square_()), weights)
            present[first:end] = product(columns.with_values(deviations.fill_(1)), weights)
        has_zeros = self.columns.starts.diff()[:, None] < self.shape[0]
        total = stored + (weights.sum() - present).relu_() * has_zeros * means.square()
        return means, _beyond_rounding(self.ranks.sum(total), means, self.all_samples)

    rough_moments = moments

    def rescaled(self, means: Tensor, factors: Tensor) -> tuple[SparseDesign, Tensor]:
        """As for dense data, but no mean is taken out."""
        values = factors[:, 0].index_select(0, self.columns.rows()).mul_(self.columns.values)
        return SparseDesign(self.columns.with_values(values)), 0 * means

    def rows(self, indices: np.ndarray) -> SparseDesign:
        by_sample = self.by_sample
        return SparseDesign(transposed(_select(by_sample, by_sample.starts.cpu().numpy(), indices)))

    def copy_columns(self, features: np.ndarray, target: Tensor) -> None:
        """Write these columns into the rows of `target`."""
        if is_local(target.device):
            _to_scipy(self.columns)[features].toarray(out=target.numpy())
            return
        chosen = self.select(features)
        places = chosen.rows().long().mul_(self.shape[0]).add_(chosen.columns)
        target.zero_().view(-1).scatter_(0, places, chosen.values)


Design = DenseDesign | SparseDesign


def _sum_over_rows(matrix: Tensor, residuals: Tensor) -> Tensor:
    """matrixᵀ @ residuals in float64. On a device, float32 adds up only short runs of rows."""
    runs = len(matrix) // RUN
    if matrix.dtype is torch.float64 or runs < 2 or is_local(matrix.device):
        return product(matrix.T, residuals).double()
    rows, parts = (each[: runs * RUN].unflatten(0, (runs, RUN)) for each in (matrix, residuals))
    rest = product(matrix[runs * RUN :].T, residuals[runs * RUN :])
    return (parts.mT @ rows).sum(0, dtype=torch.float64).T.add_(rest)


def _beyond_rounding(variances: Tensor, means: Tensor, samples: int) -> Tensor:
    return variances * (variances.sqrt() > (16 + samples**0.5) * EPS * means.abs())


def _select(matrix: CompressedRows, starts: np.ndarray, rows: np.ndarray) -> CompressedRows:
    if is_local(matrix.values.device):
        return _from_scipy(_to_scipy(matrix)[rows])
    counts = (starts[rows + 1] - starts[rows]).astype(np.int64)
    device = matrix.values.device
    new_starts = np.append(0, counts.cumsum())
    total = int(new_starts[-1])
    jumps = upload(starts[rows] - new_starts[:-1], device)
    entries = jumps.repeat_interleave(upload(counts, device), output_size=total)
    entries += torch.arange(total, device=device)
    columns, values = (each.index_select(0, entries) for each in (matrix.columns, matrix.values))
    return CompressedRows(upload(new_starts, device), columns, values, matrix.shape[1])


def transposed(matrix: CompressedRows) -> CompressedRows:
    # SciPy counts where torch would sort, on the same memory.
    if is_local(matrix.values.device):
        return _from_scipy(_to_scipy(matrix).T.tocsr())
    return matrix.adjoint()


def _to_scipy(matrix: CompressedRows) -> scipy.sparse.csr_array:
    arrays = matrix.values.numpy(), matrix.columns.numpy(), matrix.starts.numpy()
    return scipy.sparse.csr_array(arrays, matrix.shape)


def _from_scipy(matrix: scipy.sparse.csr_array) -> CompressedRows:
    starts, columns, values = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
    return CompressedRows(starts, columns, values, matrix.shape[1])
