"""An optimizer of the package as the solver."""

import torch
from torch import Tensor

from .._optim.base import ProximalOptimizer, monitor_of
from .._optim.goals import ToOptimum
from .._optim.primal_dual import PrimalDual
from .smooth import Smooth
from .solution import Solver, Steps
from .vectors import packed


class FirstOrder(ToOptimum, Solver):
    def __init__(self, optimizer: ProximalOptimizer, f: Smooth | None, tol: float | None) -> None:
        self.optimizer = optimizer
        self.f = f
        self.parameters = [p for group in optimizer.param_groups for p in group["params"]]
        super().__init__(monitor_of(optimizer, None if f is None else self._closure), tol)

    def tensors(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self.parameters]

    def duals(self) -> list[Tensor]:
        return self.optimizer.dual if isinstance(self.optimizer, PrimalDual) else []

    def steps(self) -> Steps:
        def for_each_entry(step: Tensor | float, like: Tensor) -> Tensor:
            entries = step * torch.ones_like(like.real)
            return torch.complex(entries, entries) if like.is_complex() else entries

        likes = [*self.parameters, *self.duals()]
        steps = list(map(for_each_entry, self.monitor.entry_steps(), likes))
        primal = packed(steps[: len(self.parameters)])
        joined = packed(steps)
        return Steps(primal, joined[len(primal) :])

    def _closure(self) -> Tensor:
        assert self.f is not None
        self.optimizer.zero_grad()
        value = self.f(self.parameters)
        value.backward(inputs=self.parameters)
        gradients = [parameter.grad for parameter in self.parameters]
        self.f.check_use(gradients)
        self.f.note_edges(value, gradients)
        return self._closure() if self.f.starts_to_nudge() else value
