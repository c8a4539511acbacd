"""AdaPG on mini-batches: its state, its options and its step."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import repeat
from typing import Any, cast

import torch
from torch import Tensor

from .._diagnostics.clipping import CLIPPING
from .._diagnostics.closure_proof import Fingerprint, fingerprint
from .._diagnostics.gradient_edits import GradientWatch
from .._diagnostics.misuse import warn_of_erased_weights
from .._distributed import GlobalSums, global_sum, local
from .._methods.minibatch.buffers import MiniBatchBuffers
from .._methods.minibatch.method import MiniBatch
from .._methods.minibatch.plan import Plan, PlannedGroup
from .._problem import Evaluation, Group, Variable
from .._run import MiniBatchRun
from ..prox import Operator
from ..prox._arithmetic import without_reads
from .options import batch_options, is_penalized, number
from .primal import Gradient, PrimalProblem, present_gradient

CAPTURABLE_CLIP = (
    "the gradients are clipped or rescaled before each step, by a factor that a capturable step "
    "cannot read. That factor misses the prox, so the penalty weighs more than you asked for. Pass "
    "stochastic=True in place of capturable=True, or do not clip."
)


@dataclass(eq=False)
class MiniBatchOptimizer(PrimalProblem):
    """Takes one mini-batch step. Built for one call, from AdaPG's groups and state."""

    run: MiniBatchRun
    capturable: bool = False
    state: dict[Tensor, dict[str, Any]] = field(default_factory=dict)
    plans: dict[int, Plan] = field(default_factory=dict)

    @staticmethod
    def fresh_state(group: dict[str, Any], parameter: Tensor) -> dict[str, Any]:
        return MiniBatchBuffers.fresh(parameter, has_prox=group["prox"] is not None)

    def step(self, watch: GradientWatch, here: Evaluation) -> Any:
        """Take a step from this evaluation, and return its loss."""
        run = self.run
        if is_penalized(self.param_groups):
            self.observe_clipping(watch, here)
            self.clip_factor = run.clipping.mean_factor
        else:
            watch.follow([])
        report = cast("MiniBatch", run.method).step_from(self, here)
        warn_of_erased_weights(report.erased, run.warn_once)
        return report.start.loss

    def capturable_step(self, watch: GradientWatch) -> Any:
        """Under `torch.compile`, it must change nothing on the host that it also reads."""
        self.capturable = True
        is_eager = not torch.compiler.is_compiling()
        with without_reads() if is_eager else nullcontext():
            here = self.evaluate()
            if is_eager and is_penalized(self.param_groups):
                if any(edit.writes for edit in watch.take_edits()):
                    self.run.warn_once(CLIPPING, CAPTURABLE_CLIP)
                watch.follow([v.tensor for v in here.variables])
            return cast("MiniBatch", self.run.method).step_from(self, here).start.loss

    def fingerprint_of_closure(self, watch: GradientWatch) -> Fingerprint:
        """Call the closure once more, where the step ended. Empty if that can prove nothing."""
        parameters = self.parameters()
        gradients = [p.grad for p in parameters]
        watch.follow([p for p in parameters if p.grad is not None])
        try:
            there = self.probe()
            # A gradient that was clipped or edited is not that of the loss.
            writes = [(1.0, [float(edit.writes)]) for edit in watch.take_edits()]
        except Exception:  # The closure may have no second batch, or may have freed its graph.
            return Fingerprint()
        finally:
            for parameter, gradient in zip(parameters, gradients):
                parameter.grad = gradient
        return Fingerprint() if global_sum(self.ranks, writes) else fingerprint(there, self.ranks)

    def objective(self, final: bool) -> float:
        """The loss of one more call if `final`, else that of the last batch, plus g."""
        totals = GlobalSums(self.ranks, 1, 1)
        here = self.probe() if final else self.stored()
        if not here.groups or (final and not here.add_loss(totals, 0)):
            return math.nan
        for group in here.groups:
            group.add_value(totals, 0, [v.x for v in group.variables])
        return totals.read()[0][0] + (0.0 if final else self.run.method.status.loss)

    def stored(self) -> Evaluation:
        """The last point. Mini-batch steps keep no gradient, so a shared NaN stands in for it."""
        nans: dict[Any, Tensor] = {}

        def gradient(parameter: Tensor, buffers: MiniBatchBuffers) -> Tensor | None:
            point = local(parameter).detach()
            kind = (point.dtype, point.device)
            if kind not in nans:
                nans[kind] = point.new_full((), torch.nan)
            return nans[kind].expand_as(point) if buffers.was_stepped else None

        return Evaluation(None, self._groups(gradient))

    def _members(self, options: dict[str, Any], gradient: Gradient) -> list[Variable]:
        """A parameter that is frozen later stays among them, and so keeps its place in the plan."""
        params = options["params"]
        members = self._usual_members(params) if gradient is present_gradient else []
        if members:
            return members
        for p in params:
            is_trained = self.optimizes(p)
            if is_trained or self.state.get(p):
                buffers = MiniBatchBuffers(self.state_of(options, p))
                members.append(
                    self._variable(p, buffers, gradient(p, buffers) if is_trained else None)
                )
        return members

    def _usual_members(self, params: list[Tensor]) -> list[Variable]:
        """A fast path for `_members`. Empty if any parameter needs a closer look."""
        if torch.compiler.is_compiling() or self.ranks.size > 1:
            return []
        grads: list[Any] = [p.grad if p.requires_grad else None for p in params]
        if set(map(type, grads)) != {Tensor} or {g.layout for g in grads} != {torch.strided}:
            return []
        states: list[Any] = list(map(self.state.get, params))
        if not all(states):
            return []
        buffers = map(MiniBatchBuffers, states)
        if self.pruned:
            return list(map(self._variable, params, buffers, grads))
        return list(map(Variable, params, buffers, repeat(1.0), params, grads))

    def _group(
        self, index: int, g: Operator, variables: list[Variable], members: list[Variable]
    ) -> Group:
        options = self.param_groups[index]
        is_on_device = self.capturable and isinstance(options["lr"], Tensor)
        lr = options["lr"] if is_on_device else number(options, "lr")
        weight_decay = number(options, "weight_decay")
        own = batch_options(options)
        refit = partial(self.state_of, options)
        return PlannedGroup(
            index, g, lr, variables, weight_decay, own, members, self.plans, self.state, refit
        )
