"""An approximate inverse of the Hessian, with one block for each output and none between them.

Few samples carry most of a class's curvature, so a block is built from a sample of the rows.
"""

import math
from functools import cached_property

import torch
from scipy.constants import golden_ratio
from torch import Tensor

from ..._data import DenseDesign, Design, SparseDesign, chunk_rows, cut

# Building the blocks may cost about so many iterations. Double precision is for hard problems.
BUILDING = {torch.float32: 6, torch.float64: 100}
UNSEEN = 0.3  # So much of the other rows' variance is taken to lie outside the sampled rows' span.
LARGEST_CONDITION = {torch.float32: 1e6, torch.float64: 1e14}  # Still factorizable.
SMALL_BLOCKS = 2**23  # So many entries are always allowed.
# A GPU does about so many multiply-adds in the time that two passes take for one entry.
SPARE_ARITHMETIC = 64


class Preconditioner:
    """Acts on the coefficients of centred columns, with the intercepts as a last row."""

    factors: Tensor | None

    def __init__(
        self, design: Design, weights: Tensor, allowed: Tensor, fit_intercept: bool
    ) -> None:
        self.design = design
        self.fit_intercept = fit_intercept
        means, self.spreads = design.rough_moments(weights)
        # With no intercept nothing is centred. A column with no variance does not move.
        self.means = means * fit_intercept
        self.variances = (self.spreads + (means - self.means).square()) * allowed

    def update(
        self, curvature: Tensor, ridge: Tensor, free: Tensor | None, rough: bool, dtype: torch.dtype
    ) -> None:
        """`curvature` is weighted, with a column for each block. `free` marks what may move."""
        design = self.design
        totals = curvature.sum(0).clamp_(min=1e-30)
        shares = curvature.div_(totals)
        self.factors = None
        centres = design.correlate(shares, rough) if self.fit_intercept else 0 * self.means
        self.offsets = (centres - self.means).to(dtype)
        self.totals = totals.to(dtype)
        # Full blocks would dwarf the data, so they are diagonal.
        if isinstance(design, SparseDesign):
            own = (design.correlate(shares, rough, squared=True) - centres.square()).relu_()
            self.scales = self._scales(own.lerp_(self.variances, 0.1) * totals + ridge).to(dtype)
            return
        samples, width = design.shape
        blocks = (shares if free is None else free).shape[1]
        size = _sample_size(samples, width, blocks, dtype)
        if not design.is_local and size >= width:
            affordable = SPARE_ARITHMETIC * min(samples // width // blocks, width)
            size = max(size, min(affordable, samples))
        rows, roots, left_out = _sample(shares.T, self.sizes, size)
        unseen = left_out * (UNSEEN * min(1, width / rows.shape[1]) ** 2)
        diagonal = (self.spreads * unseen).maximum(
            self.variances * (width / LARGEST_CONDITION[dtype])
        )
        # An entry that is not in its block needs all of its curvature on the diagonal.
        diagonal = diagonal if free is None else diagonal.where(free, self.variances)
        scales = self._scales(diagonal * totals + ridge)
        self.scales = scales.to(dtype)
        scales = scales if free is None else scales * free
        parts = rows, roots * totals.sqrt()[:, None], centres.T, scales.T
        self.factors = _factors(design.matrix, dtype, *(part.expand(blocks, -1) for part in parts))

    @cached_property
    def sizes(self) -> Tensor:
        """Each row's mean square, on standardized columns."""
        assert isinstance(self.design, DenseDesign)
        width = len(self.means)
        inverses = self.variances.reciprocal().where(self.variances > 0, 0.0) / width
        return self.design.distances(self.means, inverses).add_(1e-3)

    def _scales(self, diagonal: Tensor) -> Tensor:
        return diagonal.rsqrt_().where(self.variances > 0, 0.0)

    def apply_(self, gradients: Tensor) -> Tensor:
        """Precondition a stack of gradients in place."""
        rows = gradients[:, :-1]
        intercepts = gradients[:, -1:]
        rows.addcmul_(self.offsets, intercepts, value=-1).mul_(self.scales)
        factors = self.factors
        if factors is not None:
            by_block = rows.permute(2, 0, 1).reshape(len(factors), -1, rows.shape[1]).contiguous()
            image = (by_block @ factors.mT @ factors).view(-1, *rows.shape[:2]).permute(1, 2, 0)
            if factors.shape[1] == factors.shape[2]:
                rows.copy_(image)
            else:
                rows.sub_(image)
        rows *= self.scales
        intercepts.div_(self.totals).sub_((self.offsets * rows).sum(1, keepdim=True))
        intercepts *= self.fit_intercept
        return gradients


def _sample_size(samples: int, width: int, blocks: int, dtype: torch.dtype) -> int:
    """The most rows that are quick to factorize, and whose factors fit beside the scores."""
    size = math.sqrt(2 * BUILDING[dtype] * samples)
    size = max(size, min(size**2 / width, 30 * width), 64)
    room = max(SMALL_BLOCKS // blocks, 4 * samples) // width
    return max(1, int(min(size, samples, room if room < width else samples)))


def _sample(shares: Tensor, sizes: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Priority sampling (Duffield, Lund and Thorup), with evenly spread numbers for random ones.

    Returns rows for each block, the roots of their weights, and the share of the other rows.
    A row counts by its size too, so that the outliers are among them.
    """
    counts = torch.arange(1, shares.shape[1] + 1, dtype=shares.dtype, device=shares.device)
    boosts = sizes / counts.mul_(golden_ratio).frac_()
    at_once = chunk_rows(len(sizes), sizes.device)
    found = [(each * boosts).topk(size, sorted=False) for each in cut(shares, at_once)]
    priorities, rows = map(torch.cat, zip(*found))
    own = shares.gather(1, rows)
    own_sizes = sizes.index_select(0, rows.view(-1)).view_as(rows)
    least = priorities.amin(1, keepdim=True) * (size < shares.shape[1])
    left_out = shares @ sizes - (own * own_sizes).sum(1)
    return rows, own.maximum(least / own_sizes).sqrt_(), left_out * (size < shares.shape[1])


def _factors(matrix: Tensor, dtype: torch.dtype, rows: Tensor, *parts: Tensor) -> Tensor:
    """For each block, the Q with (I + ZᵀZ)⁻¹ = QᵀQ, or = I − QᵀQ if Z is wide."""
    blocks, size = rows.shape
    width = matrix.shape[1]
    factors = matrix.new_empty(blocks, min(size, width), width, dtype=dtype)
    identity = torch.eye(min(size, width), dtype=factors.dtype, device=factors.device)
    at_once = chunk_rows(size * width, matrix.device)
    for out, chosen, *own in zip(*(cut(each, at_once) for each in (factors, rows, *parts))):
        wider = torch.promote_types(matrix.dtype, dtype)
        roots, centres, scales = (each.to(wider) for each in own)
        z = matrix.index_select(0, chosen.reshape(-1)).view(len(out), size, width).to(wider)
        z = z.sub_(centres[:, None]).mul_(scales[:, None]).to(dtype)
        # The floor keeps single precision clear of its slow, tiny numbers.
        z *= roots.clamp(min=roots.amax() / LARGEST_CONDITION[dtype]).to(dtype)[:, :, None]
        gram = z @ z.mT if size < width else z.mT @ z
        # A sample may stray far from the variances, and must not spoil the factorization.
        traces = gram.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
        gram += identity * (traces / (4 * LARGEST_CONDITION[dtype])).clamp_(min=1)
        lower = torch.linalg.cholesky_ex(gram)[0]
        inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
        if size < width:
            torch.bmm(inverse, z, out=out)
        else:
            out.copy_(inverse)
    return factors
