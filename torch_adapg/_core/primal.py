"""AdaPG's problem: the parameters themselves, with f from a closure or from `.grad`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .measure import measure
from .move import assign, go_back
from .problem import Evaluation, Problem
from .replay import RandomState, replaying
from .run import Run
from .sharding import Ranks, is_sharded, local

if TYPE_CHECKING:
    from .optimizer import ProximalOptimizer


class PrimalProblem(Problem):
    def __init__(
        self, optimizer: ProximalOptimizer, closure: Callable[[], Any] | None, run: Run
    ) -> None:
        self.optimizer, self.closure, self.run = optimizer, closure, run
        self.ranks = Ranks(optimizer._process_group)
        self.repeatable = closure is not None
        self.called = False
        self.accumulated: list[Tensor | None] | None = None
        self.random_state: RandomState | None = None

    def parameters(self) -> list[Tensor]:
        return [p for group in self.optimizer.param_groups for p in group["params"]]

    def expect_probes(self) -> None:
        """Note how things stand, so that each call of the closure can start from the same."""
        parameters = self.parameters()
        self.random_state = RandomState(p.device for p in parameters)
        self.accumulated = [p.grad if p.grad is None else p.grad.clone() for p in parameters]

    def evaluate(self) -> Evaluation:
        loss = None
        if self.closure is not None:
            if self.called:
                self._reset_gradients()
            self.called = True
            self.run.evaluations += 1
            with torch.enable_grad():
                loss = self.closure()
        return Evaluation(loss, self.optimizer._groups(self.ranks, _gradient))

    def probe(self) -> Evaluation:
        with replaying(self.random_state or RandomState(p.device for p in self.parameters())):
            return self.evaluate()

    def recall(self) -> Evaluation:
        return Evaluation(None, self.optimizer._groups(self.ranks, stored_gradient))

    def restore_gradients(self, evaluation: Evaluation) -> None:
        """After probes, put back the `.grad` that the evaluation left."""
        for variable in evaluation.variables:
            grad = variable.tensor.grad
            if grad is not None and grad.layout is torch.strided and variable.state["known"]:
                local(grad).copy_(variable["previous_grad"])

    def closure_changed(self) -> bool:
        """Whether the closure gives another gradient at the stored point than it did before."""
        stored = self.recall()
        entry = [variable.x.clone() for variable in stored.variables]
        try:
            go_back(stored)
            again = self.probe()
            if not again.groups:
                return False
            m = measure(self, again)
        finally:
            assign(stored, entry)
        # Sums in another order, as on a GPU, are no change.
        rounding = 100 * m.eps * m.x / max(self.run.peak_step_size, self.run.step_size)
        return m.finite and m.d > 1e-3 * m.gradient + rounding

    def _reset_gradients(self) -> None:
        parameters = self.parameters()
        for p, grad in zip(parameters, self.accumulated or [None] * len(parameters)):
            p.grad = grad if grad is None else grad.clone()


def _gradient(parameter: Any, state: dict[str, Any]) -> Tensor | None:
    grad = parameter.grad
    if grad is None:
        if state["known"]:
            state["known"] = 0  # it sits this step out, so its stored point goes stale
        return None
    if is_sharded(grad):
        if grad.placements != parameter.placements:
            grad = grad.redistribute(None, parameter.placements)
        return local(grad)
    return grad if grad.layout is torch.strided else grad.to_dense()


def stored_gradient(parameter: Tensor, state: dict[str, Any]) -> Tensor | None:
    return local(state["previous_grad"]) if state["known"] else None
