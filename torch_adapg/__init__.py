"""PyTorch optimizers for sparse, regularized and constrained models, with no learning rate."""

from . import argmin, operators, prox
from ._checkpoint.conversion import convert_checkpoint
from ._checkpoint.moved_classes import keep_loadable as _keep_loadable
from ._config import show_config
from ._errors import AdaPGWarning, NonFiniteError
from ._minimize import minimize
from ._optim.adaama import AdaAMA
from ._optim.adapg import AdaPG
from ._optim.primal_dual import PrimalDual
from ._optim.pruning import Pruner as _Pruner
from ._rule import PRESETS, ScheduleInput
from ._solve import solve
from ._sparsity.compact import compact, load_compact
from ._sparsity.one_shot.prune import prune
from ._sparsity.scheduler import SparsityScheduler
from ._termination.result import Result
from ._version import __version__ as __version__
from ._weight_groups import weight_groups

__all__ = [
    "PRESETS",
    "AdaAMA",
    "AdaPG",
    "AdaPGWarning",
    "NonFiniteError",
    "PrimalDual",
    "Result",
    "ScheduleInput",
    "SparsityScheduler",
    "argmin",
    "compact",
    "convert_checkpoint",
    "load_compact",
    "minimize",
    "operators",
    "prox",
    "prune",
    "show_config",
    "solve",
    "weight_groups",
]

_keep_loadable("_adapg", AdaPG)
_keep_loadable("_adaama", AdaAMA)
_keep_loadable("_core.optimizers.pruning", _Pruner)
