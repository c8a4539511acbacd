"""The losses of classification."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from .._data import EPS, Block, chunk_rows, cut
from .base import LONGEST_MOVE, LossWithDual, kl_divergence, solve_with_ridge

LEAST_EXPONENT = -200  # The floor keeps products of chances clear of slow, tiny numbers.


class Logistic(LossWithDual):
    """log(1 + exp(−target·score)), with targets of ±1."""

    classifies = True

    @cached_property
    def _opposites(self) -> Tensor:
        return -self.targets

    def terms(self, scores: Tensor) -> Tensor:
        return torch.nn.functional.logsigmoid(scores * self.targets).neg_()

    def derivative(self, scores: Tensor) -> Tensor:
        return (scores * self._opposites).sigmoid_().mul_(self._opposites)

    def curvature(self, scores: Tensor) -> Tensor:
        smaller = scores.abs().neg_().sigmoid_()
        return smaller.addcmul_(smaller, smaller, value=-1)

    def model_curvature(self, scores: Tensor, slopes: Tensor, majorization: float) -> Tensor:
        """The same as for any loss, in fewer operations: a slope is the wrong class's chance."""
        chances = slopes.abs()
        return (1 - chances).clamp_(min=1 / LONGEST_MOVE).mul_(chances)

    def fenchel_young_gap(self, scores: Tensor, change: Tensor) -> Tensor:
        return kl_divergence(scores.sigmoid(), change) + kl_divergence((-scores).sigmoid(), -change)

    def null_intercept(self) -> Tensor:
        return (self.mean(self.targets > 0) / self.mean(self.targets < 0)).log()[None]


class Multinomial(LossWithDual):
    """The cross-entropy of the softmax, with class numbers as targets.

    Its `curvature` is the softmax.
    """

    classifies = True
    ignores_shifts = True

    def __init__(self, targets: Tensor, weights: Tensor, classes: int) -> None:
        super().__init__(targets, weights)
        self.outputs = classes

    def terms_and_derivative(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        # One less a chance near 1 would lose the digits of the other chances.
        odds = scores.T - scores.T.amax(0)
        labels = self.targets.T.long()
        behind = odds.gather(0, labels).neg_()
        own = odds.clamp_(min=LEAST_EXPONENT).exp_().gather(0, labels)
        others = odds.scatter_(0, labels, 0.0).sum(0, keepdim=True)
        terms = (others + (own - 1)).log1p_().add_(behind)
        return terms.T, odds.scatter_(0, labels, -others).div_(others + own).T

    def terms(self, scores: Tensor) -> Tensor:
        return self.terms_and_derivative(scores)[0]

    def derivative(self, scores: Tensor) -> Tensor:
        return self.terms_and_derivative(scores)[1]

    def curvature(self, scores: Tensor) -> Tensor:
        return scores.T.softmax(0).T

    def diagonal_curvature(self, scores: Tensor) -> Tensor:
        """A sample that is far wrong has none, and would ask for an endless step."""
        sizes = self.derivative(scores).abs_().clamp_(max=0.9)
        return sizes.addcmul_(sizes, sizes, value=-1)

    def model_curvature(self, scores: Tensor, slopes: Tensor, majorization: float) -> Tensor:
        return self.curvature(scores)

    def hessian_times(self, curvature: Tensor, shift: Tensor) -> Tensor:
        return (shift - (curvature * shift).sum(1, keepdim=True)).mul_(curvature)

    def fenchel_young_gap(self, scores: Tensor, change: Tensor) -> Tensor:
        parts = _by_rows(self.outputs, scores, change)
        return torch.cat(
            [kl_divergence(self.curvature(s), c).sum(1, keepdim=True) for s, c in parts]
        )

    def null_intercept(self) -> Tensor:
        classes = torch.arange(self.outputs, device=self.targets.device)
        parts = _by_rows(self.outputs, self.weights, self.targets)
        totals = torch.stack([(w * (y == classes)).sum(0) for w, y in parts]).sum(0)
        logs = self.ranks.sum(totals).log()
        return logs - logs.mean()

    def project_dual(self, slopes: Tensor, curvature: Tensor, basis: Tensor) -> Tensor:
        size = basis.shape[1]
        classes = self.outputs
        within = basis.new_zeros(classes * size, size)
        across = basis.new_zeros(classes * size, classes * size)
        for chances, columns in _by_rows(classes, curvature, self.weights.sqrt() * basis):
            products = (chances.T[:, None] * columns.T).flatten(0, 1)
            within.addmm_(products, columns)
            across.addmm_(products, products.T)
        hessian = self.ranks.sum(torch.block_diag(*cut(within, size)) - across)
        # A shift that all classes share changes nothing, so fix it.
        shared = torch.eye(size, dtype=basis.dtype, device=basis.device).repeat(classes, classes)
        pulls = self.ranks.sum(slopes.T @ (self.weights * basis)).reshape(-1, 1)
        moves = solve_with_ridge(hessian + hessian.trace() * shared, pulls).view(classes, size)
        for chances, columns in _by_rows(classes, curvature, basis):
            chances.copy_(self.hessian_times(chances, (moves @ columns.T).T))
        return curvature.neg_().add_(slopes)

    def hessian(
        self, block: Block, curvature: Tensor, entries: Tensor, dtype: torch.dtype
    ) -> Tensor:
        features = entries // curvature.shape[1]
        classes = entries % curvature.shape[1]
        chances = curvature.T.to(dtype).clamp(min=EPS)
        roots = self.weights.T.sqrt().to(dtype)
        within, across = (chances.new_zeros(len(entries), len(entries)) for _ in range(2))
        for span, chunk in block.chunks(features, dtype):
            chunk *= roots[:, span]
            weighted = chunk * chances[:, span].index_select(0, classes)
            within.addmm_(weighted, chunk.T)
            across.addmm_(weighted, weighted.T)
        return self.ranks.sum((within * (classes[:, None] == classes) - across).double())


def _by_rows(classes: int, *tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """The same rows of each, so few that several temporaries of them take little memory."""
    rows = chunk_rows(8 * classes, tensors[0].device)
    return zip(*(cut(each, rows) for each in tensors))
