"""PyTorch optimizers for sparse, regularized and constrained models, with no learning rate."""

from . import argmin, operators, prox
from ._adaama import AdaAMA
from ._adapg import AdaPG
from ._errors import AdaPGWarning, NonFiniteError
from ._minimize import Result, minimize
from ._rule import PRESETS, ScheduleInput
from ._sparsity.scheduler import SparsityScheduler
from ._weight_groups import weight_groups

__version__ = "0.2.0"

__all__ = [
    "PRESETS",
    "AdaAMA",
    "AdaPG",
    "AdaPGWarning",
    "NonFiniteError",
    "Result",
    "ScheduleInput",
    "SparsityScheduler",
    "argmin",
    "minimize",
    "operators",
    "prox",
    "weight_groups",
]
