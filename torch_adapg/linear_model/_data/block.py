"""The columns of a working set, centred and scaled, with one more column for the intercept."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._limits import SMALL_TEMPORARY
from .design import EPS, Design, SparseDesign, chunk_rows, cut, product, transposed, upload

# Costs in multiply-adds of a dense matrix product, which is far faster than other work.
DENSE_ENTRY_COST = 30
SPARSE_ENTRY_COST = 150


class Block(ABC):
    """Standardized columns. Their coefficients θ have a last row for the intercept.

    Without an intercept, nothing is centred and the last column is zero.
    """

    means: Tensor
    scales: Tensor
    relative_scales: Tensor | float = 1.0

    samples: int  # On this rank.
    design: Design

    @abstractmethod
    def times(self, theta: Tensor) -> Tensor: ...

    @abstractmethod
    def correlate(self, residuals: Tensor) -> Tensor: ...

    @abstractmethod
    def chunks(self, columns: Tensor, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        """Ranges of samples, each with a dense copy of these columns, as rows, on that range."""

    @abstractmethod
    def gradient_cost(self) -> float: ...

    @abstractmethod
    def _multiply_columns(self, factors: Tensor) -> None: ...

    def gram(self, weights: Tensor, columns: Tensor, dtype: torch.dtype) -> Tensor:
        """BᵀWB on these columns, for weights of at most 1."""
        roots = weights.sqrt().to(dtype).T
        total = roots.new_zeros(len(columns), len(columns))
        for span, chunk in self.chunks(columns, dtype):
            chunk *= roots[:, span]
            total.addmm_(chunk, chunk.T)
        return total.double()

    def share_scale(self) -> None:
        """Give all the columns one scale, for a penalty that allows no other."""
        common = self.scales.square().mean().sqrt()
        self.relative_scales = self.scales / common
        self.scales = common.expand_as(self.scales)
        self._multiply_columns(self.relative_scales)


def _standardizing(means: Tensor, deviations: Tensor) -> tuple[Tensor, Tensor]:
    """The scales of columns, and the factors that standardize them: zero for a constant one."""
    varies = deviations > 16 * EPS * means.abs()
    scales = torch.where(varies, deviations, 1.0)
    return scales, varies / scales


class DenseBlock(Block):
    def __init__(
        self, design: Design, features: np.ndarray, weights: Tensor, fit_intercept: bool
    ) -> None:
        self.samples = design.shape[0]
        self.design = design
        self.rows = weights.new_empty(len(features) + 1, self.samples)
        self.rows[-1] = float(fit_intercept)
        columns = self.rows[:-1]
        total = design.ranks.sum
        if len(features):
            design.copy_columns(features, columns)
        self.means = total(product(columns, weights)) * fit_intercept
        columns -= self.means
        parts = cut(columns, chunk_rows(self.samples, design.device)) or [columns]
        variances = total(torch.cat([product(part.square(), weights) for part in parts]))
        self.scales, factors = _standardizing(self.means, variances.sqrt_())
        columns *= factors

    def times(self, theta: Tensor) -> Tensor:
        return product(self.rows.T, theta)

    def correlate(self, residuals: Tensor) -> Tensor:
        return self.design.ranks.sum(product(self.rows, residuals))

    def chunks(self, columns: Tensor, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        count = max(256, chunk_rows(len(columns), self.rows.device) // 2)
        for start in range(0, self.samples, count):
            span = slice(start, start + count)
            yield span, self.rows[:, span].index_select(0, columns).to(dtype)

    def gram(self, weights: Tensor, columns: Tensor, dtype: torch.dtype) -> Tensor:
        """Taking nearly all the columns costs more traffic than it spares arithmetic."""
        if self.design.is_local or 2 * len(columns) < len(self.rows):
            return super().gram(weights, columns, dtype)
        roots = weights.sqrt().T
        total = roots.new_zeros(len(self.rows), len(self.rows), dtype=dtype)
        count = chunk_rows(len(self.rows), self.rows.device)
        for rows, part in zip(cut(self.rows, count, 1), cut(roots, count, 1)):
            chunk = torch.mul(rows, part, out=torch.empty_like(rows, dtype=dtype))
            total.addmm_(chunk, chunk.T)
        return total.index_select(0, columns).index_select(1, columns).double()

    def gradient_cost(self) -> float:
        return DENSE_ENTRY_COST * self.rows.numel()

    def _multiply_columns(self, factors: Tensor) -> None:
        self.rows[:-1] *= factors


class SparseBlock(Block):
    """Centring is implicit, as an offset for each column, so that the zeros stay zeros."""

    design: SparseDesign

    def __init__(
        self, design: SparseDesign, features: np.ndarray, weights: Tensor, fit_intercept: bool
    ) -> None:
        self.samples = design.shape[0]
        self.design = design
        raw = design.select(features)
        self.columns = raw
        # Only a column with no zeros can have a mean that dwarfs its spread. Centre those outright.
        self.means = design.ranks.sum(product(raw, weights)) * fit_intercept
        offsets = self.means
        is_full = np.diff(design.starts)[features, None] == self.samples
        if is_full.any():
            full = upload(is_full, design.device)
            raw.values.sub_(self._spread(self.means * full))
            offsets = self.means * ~full
        squares = product(raw.with_values(raw.values.square()), weights)
        centring = offsets * (2 * product(raw, weights) - offsets * weights.sum())
        variances = design.ranks.sum(squares - centring)
        self.scales, factors = _standardizing(self.means, variances.relu_().sqrt_())
        self.offsets = pad(offsets, (0, 0, 0, 1), value=-float(fit_intercept))
        self._multiply_columns(factors)

    def times(self, theta: Tensor) -> Tensor:
        return product(self.by_sample, theta[:-1]).sub_(self.offsets.T @ theta)

    def correlate(self, residuals: Tensor) -> Tensor:
        sums = pad(product(self.columns, residuals), (0, 0, 0, 1))
        return self.design.ranks.sum(sums.sub_(self.offsets * residuals.sum(0)))

    def chunks(self, columns: Tensor, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        matrix = self.by_sample
        device = self.offsets.device
        count = chunk_rows(len(self.offsets), device)
        rows = matrix.rows()
        stored = len(matrix.values)
        for start in range(0, self.samples, count):
            end = min(start + count, self.samples)
            dense = (-self.offsets).to(dtype).repeat(1, end - start)
            # The host knows only a bound on how many entries these rows have.
            most = min(int(self.design.row_starts[end] - self.design.row_starts[start]), stored)
            entries = torch.arange(most, device=device) + matrix.starts[start]
            inside = entries < matrix.starts[end]
            entries = entries.clamp(max=stored - 1)
            places = matrix.columns[entries].long() * (end - start) + rows[entries] - start
            values = (matrix.values[entries] * inside).to(dtype)
            dense.view(-1).scatter_add_(0, places * inside, values)
            yield slice(start, end), dense.index_select(0, columns)

    def gradient_cost(self) -> float:
        return SPARSE_ENTRY_COST * len(self.columns.values)

    def _spread(self, per_column: Tensor) -> Tensor:
        return per_column[:, 0].index_select(0, self.columns.rows())

    def _multiply_columns(self, factors: Tensor) -> None:
        self.columns.values.mul_(self._spread(factors))
        self.by_sample = transposed(self.columns)
        self.offsets[:-1] *= factors


def make_block(design: Design, features: np.ndarray, weights: Tensor, fit_intercept: bool) -> Block:
    """Dense, unless that would take much more room than the sparse data itself."""
    if isinstance(design, SparseDesign):
        room = min(design.shape[1] - 1, min(SMALL_TEMPORARY, 8 * design.stored) // design.shape[0])
        if len(features) > room:
            return SparseBlock(design, features, weights, fit_intercept)
    return DenseBlock(design, features, weights, fit_intercept)
