"""The columns of a working set, centred and scaled, with one more column for the intercept."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from ._design import CHUNK, Design, SparseDesign, chunk_rows, product, select, transposed

EPS = torch.finfo(torch.float64).eps


class Block(ABC):
    """Its coefficients θ have a row for each feature, and a last row for the intercept.

    Without an intercept, nothing is centred and the last column is zero.
    """

    means: Tensor
    scales: Tensor
    relative_scales: Tensor | float = 1.0
    stored: int

    def __init__(self, features: Tensor, samples: int, fit_intercept: bool) -> None:
        self.features, self.samples, self.fit_intercept = features, samples, fit_intercept

    @abstractmethod
    def times(self, theta: Tensor) -> Tensor: ...

    @abstractmethod
    def correlate(self, residuals: Tensor) -> Tensor: ...

    @abstractmethod
    def chunks(self, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        """Ranges of samples, each with a dense copy of the block's transpose on that range."""

    def share_scale(self) -> None:
        """Give all the columns one scale, for a penalty that allows no other."""
        common = self.scales.square().mean().sqrt()
        self.relative_scales = self.scales / common
        self.scales = common.expand_as(self.scales)
        self._multiply_columns(self.relative_scales)

    @abstractmethod
    def _multiply_columns(self, factors: Tensor) -> None: ...

    def to_theta(self, coefficients: Tensor, intercept: Tensor) -> Tensor:
        used = coefficients.index_select(0, self.features)
        return torch.cat([used * self.scales, intercept + self.means.T @ used])

    def from_theta(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients of the block's features, and the intercept."""
        used = theta[:-1] / self.scales
        return used, (theta[-1:] - self.means.T @ used)[0]

    def _set_scales(self, deviations: Tensor) -> Tensor:
        """Returns the factors that standardize the columns: zero for a constant one."""
        varies = deviations > 16 * EPS * self.means.abs()
        self.scales = torch.where(varies, deviations, 1.0)
        return varies / self.scales


class DenseBlock(Block):
    def __init__(self, design: Design, features: Tensor, weights: Tensor, intercept: bool) -> None:
        super().__init__(features, design.shape[0], intercept)
        self.rows = weights.new_empty(len(features) + 1, self.samples)
        self.rows[-1] = float(intercept)
        self.stored = self.rows.numel()
        self.means = weights.new_zeros(len(features), 1)
        deviations, count = [self.means[:0]], chunk_rows(self.samples, design.device)
        if len(features):
            design.copy_columns(features, self.rows[:-1])
        for part, means in zip(self.rows[:-1].split(count), self.means.split(count)):
            if intercept:
                part -= means.copy_(product(part, weights))
            deviations.append(product(part.square(), weights).sqrt_())
        self.rows[:-1] *= self._set_scales(torch.cat(deviations))

    def _multiply_columns(self, factors: Tensor) -> None:
        self.rows[:-1] *= factors

    def times(self, theta: Tensor) -> Tensor:
        return product(self.rows.T, theta)

    def correlate(self, residuals: Tensor) -> Tensor:
        return product(self.rows, residuals)

    def chunks(self, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        count = chunk_rows(len(self.rows), self.rows.device)
        for start in range(0, self.samples, count):
            span = slice(start, start + count)
            yield span, self.rows[:, span].to(dtype, copy=True)


class SparseBlock(Block):
    """Centring is implicit, as an offset for each column, so that the zeros stay zeros."""

    def __init__(
        self, design: SparseDesign, features: Tensor, weights: Tensor, intercept: bool
    ) -> None:
        super().__init__(features, design.shape[0], intercept)
        raw = select(design.columns, features)
        owners, self.stored = raw.rows(), len(raw.values)

        def spread(per_column: Tensor) -> Tensor:
            return per_column[:, 0].index_select(0, owners)

        # Only a column with no zeros can have a mean that dwarfs its spread. Centre those outright.
        self.means = product(raw, weights) * intercept
        shifts = self.means * (raw.starts.diff() == self.samples)[:, None]
        values, offsets = raw.values - spread(shifts), self.means - shifts
        variances = product(raw.with_values(values.square()), weights) - offsets.square()
        factors = self._set_scales(variances.relu_().sqrt_())
        self.columns = raw.with_values(values.mul_(spread(factors)))
        self.by_sample = transposed(self.columns)
        self.offsets = torch.cat([offsets * factors, offsets.new_full((1, 1), -float(intercept))])

    def _multiply_columns(self, factors: Tensor) -> None:
        self.columns.values.mul_(factors[:, 0].index_select(0, self.columns.rows()))
        self.by_sample = transposed(self.columns)
        self.offsets[:-1] *= factors

    def times(self, theta: Tensor) -> Tensor:
        return product(self.by_sample, theta[:-1]).sub_(self.offsets.T @ theta)

    def correlate(self, residuals: Tensor) -> Tensor:
        sums = torch.nn.functional.pad(product(self.columns, residuals), (0, 0, 0, 1))
        return sums.sub_(self.offsets * residuals.sum(0))

    def chunks(self, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        matrix, width = self.by_sample, len(self.offsets)
        count = chunk_rows(width, self.offsets.device)
        for start in range(0, self.samples, count):
            starts = matrix.starts[start : start + count + 1]
            entries = slice(int(starts[0]), int(starts[-1]))
            places = torch.repeat_interleave(starts.diff().long()) * width + matrix.columns[entries]
            dense = (-self.offsets.T).to(dtype).repeat(len(starts) - 1, 1)
            dense.view(-1).index_add_(0, places, matrix.values[entries].to(dtype))
            yield slice(start, start + count), dense.T


def make_block(design: Design, features: Tensor, weights: Tensor, fit_intercept: bool) -> Block:
    """Dense, unless that would take much more room than the sparse data itself."""
    entries = design.shape[0] * len(features)
    small = len(features) < design.shape[1] and entries <= min(CHUNK, 4 * design.stored)
    if isinstance(design, SparseDesign) and not small and len(features):
        return SparseBlock(design, features, weights, fit_intercept)
    return DenseBlock(design, features, weights, fit_intercept)
