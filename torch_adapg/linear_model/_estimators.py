"""The named estimators: each pairs a loss with a penalty."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import torch

from .._validation import checked, count, positive, single
from ..prox._groups import group_labels
from ._base import LinearModel
from ._data import Data
from ._penalties import Custom, Elastic, Grouped, Penalty
from ._tasks import Classifier, Regressor


class LassoFamily(Regressor):
    def _penalty(self, alpha: float, data: Data) -> Penalty:
        return Elastic(alpha, 1.0)


@dataclass(eq=False, repr=False, kw_only=True)
class ElasticNetFamily(Regressor):
    l1_ratio: float = 0.5

    def _penalty(self, alpha: float, data: Data) -> Penalty:
        return _elastic(alpha, self.l1_ratio)


@dataclass(eq=False, repr=False, kw_only=True)
class GroupLassoFamily(Regressor):
    groups: Any = 1
    weights: Any = None

    def _penalty(self, alpha: float, data: Data) -> Penalty:
        features, device = data.design.shape[1], data.design.device
        if isinstance(self.groups, Integral):
            labels = torch.arange(features) // count("groups", self.groups, 1)
        else:
            labels, _ = group_labels(self.groups)
        if len(labels) != features or labels.min() < 0:
            covered = int((labels >= 0).sum())
            raise ValueError(f"groups must cover all {features} features, but cover {covered}")
        used, labels = labels.unique(return_inverse=True)
        weights = positive("weights", 1.0 if self.weights is None else self.weights)
        if isinstance(weights, torch.Tensor) and weights.shape != used.shape:
            raise ValueError(f"weights has shape {tuple(weights.shape)}, for {len(used)} groups")
        weights = torch.as_tensor(weights, dtype=torch.float64).expand(len(used))
        if alpha == 0:
            return Elastic(0.0, 1.0)
        return Grouped(alpha, labels.to(device), weights.contiguous().to(device))


@dataclass(eq=False, repr=False, kw_only=True)
class LogisticFamily(Classifier):
    l1_ratio: float = 1.0
    prox: Any = None
    class_weight: Any = None

    def _penalty(self, alpha: float, data: Data) -> Penalty:
        return _elastic(alpha, self.l1_ratio) if self.prox is None else Custom(alpha, self.prox)


@dataclass(eq=False, repr=False)
class OneAlpha(LinearModel):
    alpha: float = 1.0
    _: KW_ONLY
    warm_start: bool = False

    def _fit(self, data: Data) -> None:
        self._fit_at(self._task(data), single("alpha", self.alpha), self.warm_start)


@dataclass(eq=False, repr=False)
class Lasso(OneAlpha, LassoFamily):
    """Minimizes mean ½(y − Xw − b)² + alpha·‖w‖₁.

    Args:
        alpha: The weight of the penalty.
        warm_start: Whether to start from the last fit.

    Examples:
        >>> from torch_adapg.linear_model import Lasso
        >>> Lasso(alpha=0.1).fit([[0, 1], [1, 1], [2, 1]], [0, 1, 2]).coef_.round(3)
        array([0.85, 0.  ])
    """


@dataclass(eq=False, repr=False)
class ElasticNet(OneAlpha, ElasticNetFamily):
    """Minimizes mean ½(y − Xw − b)² + alpha·(l1_ratio·‖w‖₁ + ½(1 − l1_ratio)·‖w‖²).

    Args:
        alpha: The weight of the penalty.
        l1_ratio: From 0 (ridge) to 1 (lasso).
        warm_start: Whether to start from the last fit.
    """


@dataclass(eq=False, repr=False)
class GroupLasso(OneAlpha, GroupLassoFamily):
    """Minimizes mean ½(y − Xw − b)² + alpha·Σ_G weights_G·‖w_G‖₂.

    Args:
        alpha: The weight of the penalty.
        groups: The size of consecutive groups, a label for each feature, or lists of features.
        weights: A positive weight for each group, in the order of the labels; 1 by default.
        warm_start: Whether to start from the last fit.
    """


@dataclass(eq=False, repr=False)
class SparseLogisticRegression(OneAlpha, LogisticFamily):
    """Minimizes mean logistic loss + alpha·(l1_ratio·‖w‖₁ + ½(1 − l1_ratio)·‖w‖²).

    With more than two classes, the loss is the multinomial one.

    Args:
        alpha: The weight of the penalty.
        l1_ratio: From 0 (ridge) to 1 (lasso).
        prox: Any g that `AdaPG` accepts, for the penalty alpha·g(w) instead. It sees w as a vector
            for two classes, and otherwise with a row for each class.
        class_weight: A dict of weights by label, or "balanced". They multiply `sample_weight`.
        warm_start: Whether to start from the last fit.
    """

    alpha: float = 0.01


def _elastic(alpha: float, l1_ratio: float) -> Elastic:
    ratio = checked("l1_ratio", l1_ratio, "in [0, 1]", lambda v: (v >= 0) & (v <= 1))
    return Elastic(alpha, single("l1_ratio", ratio))
