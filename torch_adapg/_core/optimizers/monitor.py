"""What `minimize` and the estimators may know of an optimizer, beyond its public attributes."""

from __future__ import annotations

import torch

from ..methods.minibatch import MiniBatch
from ..problem.report import Readings
from .base import Closure, ProximalOptimizer


class Monitor:
    def __init__(self, optimizer: ProximalOptimizer, closure: Closure | None = None) -> None:
        self._optimizer, self._closure = optimizer, closure
        self._evaluations_before = optimizer._run.evaluations

    @property
    def readings(self) -> Readings:
        return self._optimizer._run.method.readings

    @property
    def evaluations(self) -> int:
        """Since this monitor was made."""
        return self._optimizer._run.evaluations - self._evaluations_before

    @property
    def error(self) -> float:
        return self._optimizer._run.stopping.error

    @property
    def point_norm(self) -> float:
        return self._optimizer._run.stopping.norm

    @property
    def on_mini_batches(self) -> bool:
        return isinstance(self._optimizer._run.method, MiniBatch)

    @property
    def in_double_precision(self) -> bool:
        """Whether all the tensors that move are."""
        parameters = (p for group in self._optimizer.param_groups for p in group["params"])
        dtypes = {p.dtype for p in parameters if self._optimizer._optimizes(p)}
        return dtypes <= {torch.float64, torch.complex128}

    def objective(self, *, final: bool) -> float:
        """At the parameters if `final`, which may take an evaluation; else at the stored point."""
        return self._optimizer._objective(self._closure, final=final)
