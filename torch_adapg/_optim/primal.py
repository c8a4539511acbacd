"""A problem in the parameters themselves, with f from a closure or from `.grad`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._diagnostics.clipping import CLIPPING, UNKNOWN_CLIP
from .._diagnostics.gradient_edits import GradientWatch
from .._distributed import Ranks, check_prox, is_flat_shard, is_sharded, local
from .._problem import Closure, Evaluation, Group, Problem, Variable
from .._problem.buffers import StepBuffers
from .._run import Run
from ..prox import Operator
from .extra_calls import RandomState, leaving_no_trace
from .options import number

Gradient = Callable[[Any, Any], Tensor | None]  # From a parameter and its buffers.


@dataclass(eq=False)
class PrimalProblem(Problem):
    """Evaluates f at the parameters, by calling the closure or by reading `.grad`.

    If `called`, the gradients are reset before the closure runs, so that it does not add to them.
    """

    param_groups: list[dict[str, Any]]
    optimizes: Callable[[Tensor], bool]
    state_of: Callable[[dict[str, Any], Tensor], dict[str, Any]]
    operator_of: Callable[[Any], Operator]
    pruned: dict[Tensor, Tensor]
    ranks: Ranks
    run: Run
    closure: Closure | None
    called: bool = False
    probed: bool = False
    accumulated: list[Tensor | None] | None = None
    random_state: RandomState | None = None

    def __post_init__(self) -> None:
        self.repeatable = self.closure is not None

    def parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def expect_probes(self) -> None:
        """Note how things stand, so that each call of the closure can start from the same."""
        self.note_random_state()
        self.accumulated = [p.grad if p.grad is None else p.grad.clone() for p in self.parameters()]

    def note_random_state(self) -> None:
        self.random_state = RandomState(p.device for p in self.parameters())

    def probe(self) -> Evaluation:
        self.probed = True
        random_state = self.random_state or RandomState(p.device for p in self.parameters())
        with leaving_no_trace(random_state):
            return self.evaluate()

    def observe_clipping(
        self, watch: GradientWatch, here: Evaluation, *, needs_backward: bool = False
    ) -> float:
        """The factor of a clip on these gradients. It warns if there is one that it cannot know."""
        clipping = self.run.clipping
        factor = clipping.observe(watch, here, self.ranks, needs_backward=needs_backward)
        if clipping.is_unknown:
            self.run.warn_once(CLIPPING, UNKNOWN_CLIP)
        return factor

    def _evaluate(self) -> Evaluation:
        loss = None
        if self.closure is not None:
            if self.called:
                self._reset_gradients()
            loss = self._call_closure(self.closure)
        return Evaluation(loss, self._groups(present_gradient))

    def _call_closure(self, closure: Closure) -> Any:
        self.called = True
        if not torch.compiler.is_compiling():  # A count would make the step compile again.
            self.run.evaluations += 1
        with torch.enable_grad():
            return closure()

    def _groups(self, gradient: Gradient) -> list[Group]:
        """The trainable parameters for which `gradient` gives one."""
        groups = []
        for index, options in enumerate(self.param_groups):
            members = self._members(options, gradient)
            variables = [v for v in members if v.grad is not None]
            if variables or self.ranks.is_split:  # All ranks must add up the same table.
                g = self.operator_of(options["prox"])
                if self.ranks.size > 1:
                    check_prox(g, options["params"], self.ranks)
                groups.append(self._group(index, g, variables, members))
        return groups

    def _members(self, options: dict[str, Any], gradient: Gradient) -> list[Variable]:
        """A group's trainable parameters, some perhaps with `None` for a gradient."""
        view = self.run.method.Buffers
        members = []
        for p in options["params"]:
            if (type(p) is torch.nn.Parameter and p.requires_grad) or self.optimizes(p):
                buffers = view(self.state_of(options, p))
                members.append(self._variable(p, buffers, gradient(p, buffers)))
        return members

    def _variable(self, p: Tensor, buffers: Any, grad: Any) -> Variable:
        mask = self.pruned.get(p) if self.pruned else None
        mask = None if mask is None else mask.to(p.device)
        return Variable(p, buffers, self.ranks.share(p), local(p), grad, mask=mask)

    def _group(
        self, index: int, g: Operator, variables: list[Variable], members: list[Variable]
    ) -> Group:
        options = self.param_groups[index]
        return Group(index, g, number(options, "lr"), variables, number(options, "weight_decay"))

    def _reset_gradients(self) -> None:
        parameters = self.parameters()
        for p, grad in zip(parameters, self.accumulated or [None] * len(parameters)):
            p.grad = grad if grad is None else grad.clone()


def present_gradient(parameter: Any, buffers: StepBuffers) -> Tensor | None:
    grad = parameter.grad
    if grad is None:
        if not parameter.numel() and is_flat_shard(parameter):  # The rest is on other ranks.
            return torch.empty_like(parameter)
        buffers.forget()
        return None
    if is_sharded(grad):
        if grad.placements != parameter.placements:
            grad = grad.redistribute(None, parameter.placements)
        return local(grad)
    return grad if grad.layout is torch.strided else grad.to_dense()
