"""scikit-learn estimators for sparse linear models, made of tensor operations on any device."""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError("linear_model needs scikit-learn: install the extra 'sklearn'") from error

from ._cross_validated import ElasticNetCV, GroupLassoCV, LassoCV, SparseLogisticRegressionCV
from ._estimators import ElasticNet, GroupLasso, Lasso, SparseLogisticRegression
from ._path import RegularizationPath

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GroupLasso",
    "GroupLassoCV",
    "Lasso",
    "LassoCV",
    "RegularizationPath",
    "SparseLogisticRegression",
    "SparseLogisticRegressionCV",
]
