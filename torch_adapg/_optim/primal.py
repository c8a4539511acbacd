"""AdaPG's problem: the parameters themselves, with f from a closure or from `.grad`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._compat import foreach
from .._diagnostics.accumulation import EarlierGradients
from .._distributed import Ranks, check_prox, is_flat_shard, is_sharded, local
from .._kernels.masking import masked
from .._problem import Closure, Evaluation, Group, Problem, Settings, Variable
from .._problem.buffers import LastEvaluation, StepBuffers
from .._run import Run
from ..prox import Operator
from .options import batch_options, number
from .replay import RandomState, replaying

ACCUMULATION = (
    "accelerate=True needs a closure that computes the whole gradient, but this one adds to "
    "gradients from outside it. Zero them in the closure; with gradient accumulation (Lightning's "
    "accumulate_grad_batches), loop over the batches inside it, or leave accelerate out."
)


@dataclass(eq=False)
class PrimalProblem(Problem):
    """Between steps it starts as `called`, so as not to add to the gradients of the last step."""

    param_groups: list[dict[str, Any]]
    optimizes: Callable[[Tensor], bool]
    state_of: Callable[[dict[str, Any], Tensor], dict[str, Any]]
    operator_of: Callable[[Any], Operator]
    pruned: dict[Tensor, Tensor]
    ranks: Ranks
    settings: Settings
    run: Run
    closure: Closure | None
    called: bool = False
    probed: bool = False
    accumulated: list[Tensor | None] | None = None
    random_state: RandomState | None = None
    replayed: Evaluation | None = None
    capturable: bool = False
    can_flatten = True

    def __post_init__(self) -> None:
        self.repeatable = self.closure is not None

    def expect_probes(self) -> None:
        """Note how things stand, so that each call of the closure can start from the same."""
        parameters = self.parameters()
        self.random_state = RandomState(p.device for p in parameters)
        self.accumulated = [p.grad if p.grad is None else p.grad.clone() for p in parameters]

    def _evaluate(self) -> Evaluation:
        if replayed := self.replayed:
            self.replayed = None
            return replayed
        loss = None
        if self.closure is not None:
            if self.called:
                self._reset_gradients()
            settled = self.called or self.run.closure_zeroes_in_place
            checks = self.run.method.line_search and not settled
            earlier = EarlierGradients(self.parameters(), self.ranks) if checks else None
            self.called = True
            loss = self._call(self.closure)
            if earlier and earlier.may_remain():
                if earlier.do_remain(partial(self._call, self.closure)):
                    raise ValueError(ACCUMULATION)
                self.run.closure_zeroes_in_place = True
        here = Evaluation(loss, self._groups(_present_gradient))
        if not self.run.method.stochastic:
            here.decay = decay_terms(here)
            for group in (each for each in here.groups if each.weight_decay and each.variables):
                gradients, points = zip(*((v.grad, v.x) for v in group.variables))
                decayed = foreach.add(gradients, points, alpha=group.weight_decay)
                for v, gradient in zip(group.variables, decayed):
                    v.grad = gradient
            if self.pruned and (pruned := [v for v in here.variables if v.mask is not None]):
                columns = zip(*((v.grad, v.mask) for v in pruned))
                for v, gradient in zip(pruned, masked(*columns)):
                    v.grad = gradient
        return here

    def _call(self, closure: Closure) -> Any:
        if not self.capturable:  # A count on the host would make a compiled step compile again.
            self.run.evaluations += 1
        with torch.enable_grad():
            return closure()

    def probe(self) -> Evaluation:
        self.probed = True
        with replaying(self.random_state or RandomState(p.device for p in self.parameters())):
            return self.evaluate()

    def stored(self) -> Evaluation:
        return Evaluation(None, self._groups(partial(_stored_gradient, {})))

    def restore_gradients(self) -> None:
        """After probes, put back the `.grad` of the stored point."""
        for group in self.stored().groups:
            for v in group.variables:
                if (grad := v.tensor.grad) is not None and grad.layout is torch.strided:
                    local(grad).copy_(v.grad).sub_(v.buffers.last_point, alpha=group.weight_decay)

    def replay(self, gradients: dict[Tensor, Tensor]) -> None:
        """Make the next evaluation give these gradients, with no call of the closure."""
        self.replayed = Evaluation(None, self._groups(lambda p, _: gradients.get(p)))

    def parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _groups(self, gradient: Callable[[Any, Any], Tensor | None]) -> list[Group]:
        """The trainable parameters for which `gradient` gives one."""
        view, groups = self.run.method.Buffers, []
        for index, options in enumerate(self.param_groups):
            variables = []
            for p in options["params"]:
                if (type(p) is torch.nn.Parameter and p.requires_grad) or self.optimizes(p):
                    buffers = view(self.state_of(options, p))
                    if (grad := gradient(p, buffers)) is not None:
                        variables.append(
                            v := Variable(p, buffers, self.ranks.share(p), local(p), grad)
                        )
                        if self.pruned and (mask := self.pruned.get(p)) is not None:
                            v.mask = mask.to(p.device)
            if variables or self.ranks.is_split:  # All ranks must add up the same table.
                g = self.operator_of(options["prox"])
                if self.ranks.size > 1:
                    check_prox(g, options["params"], self.ranks)
                is_on_device = self.capturable and isinstance(options["lr"], Tensor)
                lr = options["lr"] if is_on_device else number(options, "lr")
                weight_decay = number(options, "weight_decay")
                groups.append(group := Group(index, g, lr, variables, weight_decay))
                if self.run.method.stochastic:
                    group.options = batch_options(options)
        return groups

    def _reset_gradients(self) -> None:
        parameters = self.parameters()
        for p, grad in zip(parameters, self.accumulated or [None] * len(parameters)):
            p.grad = grad if grad is None else grad.clone()


def decay_terms(here: Evaluation) -> list[tuple[float, Tensor]]:
    """weight_decay/2·‖x‖² of each variable, with its share."""
    terms: list[tuple[float, Tensor]] = []
    for group in (each for each in here.groups if each.weight_decay and each.variables):
        norms = foreach.norm([v.x for v in group.variables])
        squares = foreach.mul(foreach.mul(norms, norms), group.weight_decay / 2)
        terms += ((v.share, square.reshape(1)) for v, square in zip(group.variables, squares))
    return terms


def _present_gradient(parameter: Any, buffers: StepBuffers) -> Tensor | None:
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


def _stored_gradient(nans: dict[Any, Tensor], p: Tensor, buffers: StepBuffers) -> Tensor | None:
    """Mini-batch steps keep none, and get a NaN that tensors of a kind share."""
    if not buffers.was_stepped:
        return None
    if isinstance(buffers, LastEvaluation):
        return buffers.last_gradient
    point = local(p).detach()
    if (kind := (point.dtype, point.device)) not in nans:
        nans[kind] = point.new_full((), torch.nan)
    return nans[kind].expand_as(point)
