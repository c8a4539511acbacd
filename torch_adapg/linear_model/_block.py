"""The columns of a working set, centred and scaled, with one more column for the intercept."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._design import CHUNK, Design, SparseDesign, chunk_rows, cut, product, select, transposed

EPS = torch.finfo(torch.float64).eps
# Costs in multiply-adds of a dense matrix product, which is far faster than other work.
DENSE_ENTRY_COST, SPARSE_ENTRY_COST, SPARSE_PAIR_COST = 30, 150, 100


class Block(ABC):
    """Its coefficients θ have a row for each feature, and a last row for the intercept.

    Without an intercept, nothing is centred and the last column is zero.
    """

    features: Tensor
    means: Tensor
    scales: Tensor
    relative_scales: Tensor | float = 1.0

    def __init__(self, design: Design, weights: Tensor, fit_intercept: bool) -> None:
        self.design, self.weights, self.fit_intercept = design, weights, fit_intercept
        self.samples = design.shape[0]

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

    def gram_cost(self, columns: int) -> float:
        return self.samples * columns**2

    def gram(self, weights: Tensor, columns: Tensor, dtype: torch.dtype) -> Tensor:
        """BᵀWB on these columns, for weights of at most 1."""
        roots = weights.sqrt().to(dtype).T
        total = roots.new_zeros(len(columns), len(columns))
        for span, chunk in self.chunks(columns, dtype):
            chunk *= roots[:, span]
            total.addmm_(chunk, chunk.T)
        return total.double()

    def extend(self, features: Tensor) -> bool:
        """Take in more features, if that is cheaper than a new block."""
        return False

    def share_scale(self) -> None:
        """Give all the columns one scale, for a penalty that allows no other."""
        common = self.scales.square().mean().sqrt()
        self.relative_scales = self.scales / common
        self.scales = common.expand_as(self.scales)
        self._multiply_columns(self.relative_scales)

    def to_theta(self, coefficients: Tensor, intercept: Tensor) -> Tensor:
        used = coefficients.index_select(0, self.features)
        return torch.cat([used * self.scales, torch.addmm(intercept, self.means.T, used)])

    def from_theta(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients of the block's features, and the intercept."""
        used = theta[:-1] / self.scales
        return used, torch.addmm(theta[-1], self.means.T, used, alpha=-1)[0]


def _standardizing(means: Tensor, deviations: Tensor) -> tuple[Tensor, Tensor]:
    """The scales of columns, and the factors that standardize them: zero for a constant one."""
    varies = deviations > 16 * EPS * means.abs()
    scales = torch.where(varies, deviations, 1.0)
    return scales, varies / scales


class DenseBlock(Block):
    def __init__(self, design: Design, weights: Tensor, fit_intercept: bool, room: int) -> None:
        super().__init__(design, weights, fit_intercept)
        self.storage = weights.new_empty(room + 1, self.samples)
        self.features = torch.empty(0, dtype=torch.long, device=design.device)
        self.means = self.scales = weights.new_empty(0, 1)

    def extend(self, features: Tensor) -> bool:
        first, last = len(self.features), len(self.features) + len(features)
        if last >= len(self.storage):
            return False
        self.rows = self.storage[: last + 1]
        self.rows[-1] = float(self.fit_intercept)
        if not len(features):
            return True
        self.design.copy_columns(features, self.rows[first:last])
        all_means, all_scales = [self.means], [self.scales]
        for part in cut(self.rows[first:last], chunk_rows(self.samples, self.design.device)):
            means = product(part, self.weights) * self.fit_intercept
            part -= means
            scales, factors = _standardizing(means, product(part.square(), self.weights).sqrt_())
            part *= factors
            all_means.append(means)
            all_scales.append(scales)
        self.features = torch.cat([self.features, features])
        self.means, self.scales = torch.cat(all_means), torch.cat(all_scales)
        return True

    def times(self, theta: Tensor) -> Tensor:
        return product(self.rows.T, theta)

    def correlate(self, residuals: Tensor) -> Tensor:
        return product(self.rows, residuals)

    def chunks(self, columns: Tensor, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        count = max(256, chunk_rows(len(columns), self.rows.device) // 2)
        for start in range(0, self.samples, count):
            span = slice(start, start + count)
            yield span, self.rows[:, span].index_select(0, columns).to(dtype)

    def gradient_cost(self) -> float:
        return DENSE_ENTRY_COST * self.rows.numel()

    def _multiply_columns(self, factors: Tensor) -> None:
        self.rows[:-1] *= factors


class SparseBlock(Block):
    """Centring is implicit, as an offset for each column, so that the zeros stay zeros."""

    def __init__(
        self, design: SparseDesign, weights: Tensor, fit_intercept: bool, features: Tensor
    ) -> None:
        super().__init__(design, weights, fit_intercept)
        raw, self.features = select(design.columns, features), features
        # Only a column with no zeros can have a mean that dwarfs its spread. Centre those outright.
        self.means = offsets = product(raw, weights) * fit_intercept
        self.columns, full = raw, (raw.starts.diff() == self.samples)[:, None]
        if full.any():
            raw.values.sub_(self._spread(self.means * full))
            offsets = self.means * ~full
        variances = product(raw.with_values(raw.values.square()), weights) - offsets.square()
        self.scales, factors = _standardizing(self.means, variances.relu_().sqrt_())
        self.offsets = pad(offsets, (0, 0, 0, 1), value=-float(fit_intercept))
        self._multiply_columns(factors)
        self.pairs = self.by_sample.starts.diff().double().square().sum().item()

    def times(self, theta: Tensor) -> Tensor:
        return product(self.by_sample, theta[:-1]).sub_(self.offsets.T @ theta)

    def correlate(self, residuals: Tensor) -> Tensor:
        sums = pad(product(self.columns, residuals), (0, 0, 0, 1))
        return sums.sub_(self.offsets * residuals.sum(0))

    def chunks(self, columns: Tensor, dtype: torch.dtype) -> Iterator[tuple[slice, Tensor]]:
        matrix, width = self.by_sample, len(self.offsets)
        count = chunk_rows(width, self.offsets.device)
        for start in range(0, self.samples, count):
            starts = matrix.starts[start : start + count + 1]
            entries = slice(int(starts[0]), int(starts[-1]))
            places = matrix.columns[entries].long().mul_(len(starts) - 1)
            places += torch.repeat_interleave(starts.diff())
            dense = (-self.offsets).to(dtype).repeat(1, len(starts) - 1)
            dense.view(-1).scatter_add_(0, places, matrix.values[entries].to(dtype))
            yield slice(start, start + count), dense.index_select(0, columns)

    def gradient_cost(self) -> float:
        return SPARSE_ENTRY_COST * len(self.columns.values)

    def gram_cost(self, columns: int) -> float:
        return min(super().gram_cost(columns), self._sparse_gram_cost())

    def _sparse_gram_cost(self) -> float:
        has_kernel = self.design.device.type in ("cpu", "cuda")
        return SPARSE_PAIR_COST * (self.pairs + len(self.offsets) ** 2) if has_kernel else torch.inf

    def gram(self, weights: Tensor, columns: Tensor, dtype: torch.dtype) -> Tensor:
        if super().gram_cost(len(columns)) < self._sparse_gram_cost():
            return super().gram(weights, columns, dtype)
        chosen = select(self.columns, columns[columns < len(self.features)])
        by_sample = transposed(chosen)
        chosen.values.mul_(weights[:, 0].index_select(0, chosen.columns))
        missing = len(columns) - chosen.shape[0]  # the intercept's column
        total = weights.new_zeros(chosen.shape[0], chosen.shape[0])
        if len(chosen.values):
            total = torch.addmm(total, chosen.tensor(), by_sample.tensor())
        offsets = self.offsets[columns, 0]
        sums = pad(chosen @ torch.ones_like(weights[:, 0]), (0, missing))
        sums -= weights.sum() / 2 * offsets
        total = pad(total, (0, missing, 0, missing))
        return total.addr_(sums, offsets, alpha=-1).addr_(offsets, sums, alpha=-1)

    def _spread(self, per_column: Tensor) -> Tensor:
        return per_column[:, 0].index_select(0, self.columns.rows())

    def _multiply_columns(self, factors: Tensor) -> None:
        self.columns.values.mul_(self._spread(factors))
        self.by_sample = transposed(self.columns)
        self.offsets[:-1] *= factors


def make_block(design: Design, features: Tensor, weights: Tensor, fit_intercept: bool) -> Block:
    """Dense, unless that would take much more room than the sparse data itself."""
    room = min(design.shape[1], 4 * len(features))
    if isinstance(design, SparseDesign):
        room = min(room, design.shape[1] - 1, min(CHUNK, 8 * design.stored) // design.shape[0])
        if len(features) > room:
            return SparseBlock(design, weights, fit_intercept, features)
    block = DenseBlock(design, weights, fit_intercept, room)
    block.extend(features)
    return block
