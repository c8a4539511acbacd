"""scikit-learn estimators for sparse linear models, on the device that holds the data."""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError("linear_model needs scikit-learn: install the extra 'sklearn'") from error

from .._checkpoint.moved_classes import keep_loadable as _keep_loadable
from ._estimators.cross_validated import (
    ElasticNetCV,
    GroupLassoCV,
    HuberRegressionCV,
    LassoCV,
    MultiTaskLassoCV,
    PoissonRegressionCV,
    SparseLogisticRegressionCV,
)
from ._estimators.docstrings import complete_docstring as _complete_docstring
from ._estimators.models import (
    ElasticNet,
    GroupLasso,
    HuberRegression,
    Lasso,
    MultiTaskLasso,
    PoissonRegression,
    SparseLogisticRegression,
)
from ._estimators.path import RegularizationPath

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

for _name in set(__all__) - {"RegularizationPath"}:
    _complete_docstring(globals()[_name])

for _module in ("_estimators", "_cross_validated", "_path"):
    _keep_loadable(f"linear_model.{_module}", *map(globals().__getitem__, __all__))
