"""The named estimators: each pairs a loss with the options of a penalty."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..._validation import single
from .._data import Data
from .base import LinearModel
from .tasks import Classifier, HuberRegressor, MultiTaskRegressor, PoissonRegressor, Regressor


@dataclass(eq=False, repr=False, kw_only=True)
class LassoPenalty:
    penalty_weights: Any = None


@dataclass(eq=False, repr=False, kw_only=True)
class ElasticPenalty:
    l1_ratio: Any = 0.5
    penalty_weights: Any = None


@dataclass(eq=False, repr=False, kw_only=True)
class GroupPenalty:
    groups: Any = 1
    weights: Any = None


@dataclass(eq=False, repr=False, kw_only=True)
class AnyPenalty:
    """The penalty Σ_G weight_G·(l1_ratio·‖w_G‖₂ + ½(1 − l1_ratio)·‖w_G‖²), by default ‖w‖₁.

    Args:
        l1_ratio: From 0 (ridge) to 1 (lasso).
        penalty_weights: A weight for each feature, 1 by default. 0 leaves a feature unpenalized,
            and `inf` excludes it. A dict or a Series goes by the names of the columns.
        groups: The size of consecutive groups, a label for each feature, or lists of features. A
            group spans all tasks or classes. By default there are none. Features may go by name.
        weights: With `groups`, a weight for each from 0 to `inf`: by label, or in their order.
    """

    l1_ratio: Any = 1.0
    penalty_weights: Any = None
    groups: Any = None
    weights: Any = None


@dataclass(eq=False, repr=False)
class OneAlpha(LinearModel):
    """Options of every estimator that is given its alpha.

    Args:
        alpha: The weight of the penalty.
        warm_start: Whether to start from the last fit, unless that is worse than no features.
    """

    alpha: float = 1.0
    _: KW_ONLY
    warm_start: bool = False

    def _fit(self, data: Data, X: Any, groups: Any) -> None:
        self._fit_at(self._task(data), np.array([single("alpha", self.alpha)]), self.warm_start)


@dataclass(eq=False, repr=False)
class Lasso(OneAlpha, LassoPenalty, Regressor):
    """Minimizes mean ½(y − Xw − b)² + alpha·‖w‖₁.

    Args:
        penalty_weights: As in `AnyPenalty`.

    Examples:
        >>> from torch_adapg.linear_model import Lasso
        >>> Lasso(alpha=0.1).fit([[0, 1], [1, 1], [2, 1]], [0, 1, 2]).coef_.round(3)
        array([0.85, 0.  ])
    """


@dataclass(eq=False, repr=False)
class ElasticNet(OneAlpha, ElasticPenalty, Regressor):
    """Minimizes mean ½(y − Xw − b)² + alpha·(l1_ratio·‖w‖₁ + ½(1 − l1_ratio)·‖w‖²).

    Args:
        l1_ratio: From 0 (ridge) to 1 (lasso).
        penalty_weights: As in `AnyPenalty`.
    """


@dataclass(eq=False, repr=False)
class GroupLasso(OneAlpha, GroupPenalty, Regressor):
    """Minimizes mean ½(y − Xw − b)² + alpha·Σ_G weights_G·‖w_G‖₂.

    Args:
        groups: As in `AnyPenalty`.
        weights: As in `AnyPenalty`.
    """


@dataclass(eq=False, repr=False)
class MultiTaskLasso(OneAlpha, AnyPenalty, MultiTaskRegressor):
    """Minimizes mean ½‖y − Wx − b‖² + alpha·Σⱼ ‖W[:, j]‖₂, so that all tasks share their features.

    y has a column for each task, and `coef_` a row. It has the options of `AnyPenalty`.
    """


@dataclass(eq=False, repr=False)
class SparseLogisticRegression(OneAlpha, AnyPenalty, Classifier):
    """Minimizes mean logistic loss + alpha·penalty, with the options of `AnyPenalty`.

    With more than two classes, the loss is the multinomial one.

    Args:
        class_weight: A dict of weights by label, or "balanced". They multiply `sample_weight`.
    """

    alpha: float = 0.01


@dataclass(eq=False, repr=False)
class PoissonRegression(OneAlpha, AnyPenalty, PoissonRegressor):
    """Minimizes mean (exp(s) − y·s) + alpha·penalty, with s = Xw + b + offset.

    It has the options of `AnyPenalty`.
    """

    alpha: float = 0.01

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Any:
        """Fit to counts. `offset` is the logarithm of each sample's exposure."""
        return self._fit_atomically(X, y, sample_weight, offset)


@dataclass(eq=False, repr=False)
class HuberRegression(OneAlpha, AnyPenalty, HuberRegressor):
    """Minimizes mean Huber loss of y − Xw − b, + alpha·penalty with the options of `AnyPenalty`.

    Args:
        delta: The residual, in the units of y, at which the loss turns from ½r² to a line.
    """

    alpha: float = 0.01
