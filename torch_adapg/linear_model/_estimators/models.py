"""The named estimators: each pairs a loss with the options of a penalty."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..._validation import single
from .._data import Data
from .base import LinearModel
from .each_target import EachTarget
from .tasks import Classifier, HuberRegressor, MultiTaskRegressor, PoissonRegressor, Regressor


@dataclass(eq=False, repr=False, kw_only=True)
class LassoPenalty:
    """The option of the lasso.

    Args:
        penalty_weights: A weight for each feature, 1 by default. 0 leaves a feature unpenalized,
            and `inf` excludes it. A dict or a Series goes by the names of the columns.
    """

    penalty_weights: Any = None


@dataclass(eq=False, repr=False, kw_only=True)
class ElasticPenalty(LassoPenalty):
    """The options of the elastic net.

    Args:
        l1_ratio: From 0 (ridge) to 1 (lasso).
    """

    l1_ratio: Any = 0.5


@dataclass(eq=False, repr=False, kw_only=True)
class GroupPenalty:
    """The options of the group lasso.

    Args:
        groups: The size of consecutive groups, a label for each feature, or lists of features,
            which may go by name. Each group is kept or dropped whole, in all tasks or classes.
        weights: With `groups`, a weight for each from 0 to `inf`: by label, or in their order.
    """

    groups: Any = 1
    weights: Any = None


@dataclass(eq=False, repr=False, kw_only=True)
class AnyPenalty(GroupPenalty, ElasticPenalty):
    """The penalty Σ_G weight_G·(l1_ratio·‖w_G‖₂ + ½(1 − l1_ratio)·‖w_G‖²), by default ‖w‖₁."""

    l1_ratio: Any = 1.0
    groups: Any = None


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
class Lasso(EachTarget, OneAlpha, LassoPenalty, Regressor):
    """Minimizes mean ½(y − Xw − b)² + alpha·‖w‖₁.

    If y has several columns, each is fitted by itself and gets a row of `coef_`.

    Args:
        alpha: The weight of the penalty. From `alpha_max` on, all coefficients are zero.

    Examples:
        >>> from torch_adapg.linear_model import Lasso
        >>> Lasso(alpha=0.1).fit([[0, 1], [1, 1], [2, 1]], [0, 1, 2]).coef_.round(3)
        array([0.85, 0.  ])
    """


@dataclass(eq=False, repr=False)
class ElasticNet(EachTarget, OneAlpha, ElasticPenalty, Regressor):
    """Minimizes mean ½(y − Xw − b)² + alpha·(l1_ratio·‖w‖₁ + ½(1 − l1_ratio)·‖w‖²).

    If y has several columns, each is fitted by itself and gets a row of `coef_`.

    Args:
        alpha: The weight of the penalty.

    Examples:
        >>> from torch_adapg.linear_model import ElasticNet
        >>> X = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
        >>> ElasticNet(alpha=1.0, l1_ratio=0.5).fit(X, [2.2, 1.8, -1.8, -2.2]).coef_.round(2)
        array([1., 0.])
    """


@dataclass(eq=False, repr=False)
class GroupLasso(OneAlpha, GroupPenalty, Regressor):
    """Minimizes mean ½(y − Xw − b)² + alpha·Σ_G weights_G·‖w_G‖₂.

    Args:
        alpha: The weight of the penalty.

    Examples:
        >>> from torch_adapg.linear_model import GroupLasso
        >>> X = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
        >>> GroupLasso(alpha=2.5, groups=[[0, 1]]).fit(X, [7, -1, 1, -7]).coef_.round(2)
        array([1.5, 2. ])
    """


@dataclass(eq=False, repr=False)
class MultiTaskLasso(OneAlpha, AnyPenalty, MultiTaskRegressor):
    """Minimizes mean ½‖y − Wx − b‖² + alpha·Σⱼ ‖W[:, j]‖₂, so that all tasks share their features.

    y has a column for each task, and `coef_` a row.

    Args:
        alpha: The weight of the penalty.

    Examples:
        >>> from torch_adapg.linear_model import MultiTaskLasso
        >>> X = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
        >>> y = [[4, 4], [2, 4], [-2, -4], [-4, -4]]
        >>> MultiTaskLasso(alpha=2.5).fit(X, y).coef_.round(2)
        array([[1.5, 0. ],
               [2. , 0. ]])
    """


@dataclass(eq=False, repr=False)
class SparseLogisticRegression(OneAlpha, AnyPenalty, Classifier):
    """Minimizes mean logistic loss + alpha·‖w‖₁, or the elastic net or group penalty you choose.

    With more than two classes, the loss is the multinomial one.

    Args:
        alpha: The weight of the penalty. scikit-learn's C is 1 / (alpha·samples).

    Examples:
        >>> from sklearn.datasets import load_breast_cancer
        >>> from torch_adapg.linear_model import SparseLogisticRegression
        >>> X, y = load_breast_cancer(return_X_y=True)
        >>> model = SparseLogisticRegression(alpha=0.01, standardize=True).fit(X, y)
        >>> int((model.coef_ != 0).sum()), round(model.score(X, y), 2)
        (9, 0.97)
    """

    alpha: float = 0.01


@dataclass(eq=False, repr=False)
class PoissonRegression(OneAlpha, AnyPenalty, PoissonRegressor):
    """Minimizes mean (exp(s) − y·s) + alpha·‖w‖₁, with s = Xw + b + offset.

    The penalty may also be an elastic net or a group penalty.

    Args:
        alpha: The weight of the penalty.

    Examples:
        >>> from torch_adapg.linear_model import PoissonRegression
        >>> model = PoissonRegression(alpha=0.5).fit([[0], [0], [1], [1]], [0, 2, 7, 9])
        >>> model.predict([[0], [1]]).round(1)  # the means 1 and 8, drawn together
        array([2., 7.])
    """

    alpha: float = 0.01

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Any:
        """Fit to counts. `offset` is the logarithm of each sample's exposure."""
        return self._fit_atomically(X, y, sample_weight, offset)


@dataclass(eq=False, repr=False)
class HuberRegression(OneAlpha, AnyPenalty, HuberRegressor):
    """Minimizes mean Huber loss of y − Xw − b, + alpha·‖w‖₁. Outliers in y pull on it little.

    The penalty may also be an elastic net or a group penalty.

    Args:
        alpha: The weight of the penalty.

    Examples:
        >>> from torch_adapg.linear_model import HuberRegression
        >>> X, y = [[i] for i in range(9)], [0, 1, 2, 3, 1000, 5, 6, 7, 8]
        >>> HuberRegression(alpha=0.01).fit(X, y).coef_.round(1)
        array([1.])
    """

    alpha: float = 0.01
