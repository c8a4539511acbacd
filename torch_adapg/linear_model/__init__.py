"""scikit-learn estimators for sparse linear models, on the device that holds the data."""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError("linear_model needs scikit-learn: install the extra 'sklearn'") from error

from ._cross_validated import (
    ElasticNetCV,
    GroupLassoCV,
    HuberRegressionCV,
    LassoCV,
    MultiTaskLassoCV,
    PoissonRegressionCV,
    SparseLogisticRegressionCV,
)
from ._estimators import (
    ElasticNet,
    GroupLasso,
    HuberRegression,
    Lasso,
    MultiTaskLasso,
    PoissonRegression,
    SparseLogisticRegression,
)
from ._path import RegularizationPath

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GroupLasso",
    "GroupLassoCV",
    "HuberRegression",
    "HuberRegressionCV",
    "Lasso",
    "LassoCV",
    "MultiTaskLasso",
    "MultiTaskLassoCV",
    "PoissonRegression",
    "PoissonRegressionCV",
    "RegularizationPath",
    "SparseLogisticRegression",
    "SparseLogisticRegressionCV",
]
