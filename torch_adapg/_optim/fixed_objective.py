"""AdaPG on a fixed objective: its state, its options, its step, and what `minimize` asks of it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._compat import foreach
from .._diagnostics.accumulation import EarlierGradients
from .._diagnostics.changing_closure import COLLAPSED, KINKS, ClosureChanged, loss_has_changed
from .._diagnostics.clipping import CLIPPING
from .._diagnostics.gradient_edits import GradientWatch
from .._diagnostics.misuse import ERASED, erased_weights, warn_of_erased_weights
from .._distributed import GlobalSums, global_sum, local
from .._kernels.masking import masked
from .._methods import choose_method
from .._problem import Closure, Evaluation, LastEvaluation, Neighbourhood, Status, measure
from .._run import FixedRun
from .._termination.diagnosis import fault_of_f, has_no_minimum
from .._termination.optimality import Fault, Optimality, Thresholds
from .._termination.optimality_check import OptimalityCheck
from .options import is_penalized
from .primal import PrimalProblem

ERASURE_PERIOD = 16  # The search for erased weights takes a pass over them, once in so many steps.
# Editing the weights erases the history of accelerated steps. A loop that edits them this often
# is better served by mini-batch steps.
HABITUAL_EDITS = 3
RECENT_STEPS = 20
ACCUMULATION = (
    "accelerate=True needs a closure that computes the whole gradient, but this one adds to "
    "gradients from outside it. Zero them in the closure; with gradient accumulation (Lightning's "
    "accumulate_grad_batches), loop over the batches inside it, or leave accelerate out."
)
CLOSURE_CHANGES = "the closure changes between steps"
GRADIENT_KEEPS_CHANGING = "the gradient keeps changing however short the steps become"


@dataclass(eq=False)
class FixedProblem(PrimalProblem):
    """Weight decay is a term of f, and f does not depend on pruned entries."""

    run: FixedRun
    can_flatten = True

    def stored(self) -> Evaluation:
        return Evaluation(None, self._groups(_stored_gradient))

    def restore_gradients(self) -> None:
        """After probes, put back the `.grad` of the stored point."""
        for group in self.stored().groups:
            for v in group.variables:
                grad = v.tensor.grad
                if grad is not None and grad.layout is torch.strided:
                    local(grad).copy_(v.grad).sub_(v.buffers.last_point, alpha=group.weight_decay)

    def _evaluate(self) -> Evaluation:
        here = self._gradients_of_loss()
        here.decay = _decay_terms(here)
        for group in (each for each in here.groups if each.weight_decay and each.variables):
            gradients, points = zip(*((v.grad, v.x) for v in group.variables))
            decayed = foreach.add(gradients, points, alpha=group.weight_decay)
            for v, gradient in zip(group.variables, decayed):
                v.grad = gradient
        pruned = [v for v in here.variables if v.mask is not None] if self.pruned else []
        if pruned:
            columns = zip(*((v.grad, v.mask) for v in pruned))
            for v, gradient in zip(pruned, masked(*columns)):
                v.grad = gradient
        return here

    def _gradients_of_loss(self) -> Evaluation:
        return super()._evaluate()

    def _call_closure(self, closure: Closure) -> Any:
        call = partial(super()._call_closure, closure)
        if self.called or self.run.closure_zeroes_in_place or not self.run.method.line_search:
            return call()
        earlier = EarlierGradients(self.parameters(), self.ranks)
        loss = call()
        if earlier.may_remain():
            if earlier.do_remain(call):
                raise ValueError(ACCUMULATION)
            self.run.closure_zeroes_in_place = True
        return loss


@dataclass(eq=False)
class FixedObjectiveOptimizer(FixedProblem):
    """Takes one step on a fixed objective. Built for one call, from AdaPG's groups and state."""

    watch: GradientWatch | None = None  # Set during a step in which clipping would harm.
    is_unchecked: bool = False  # Whether the closure may have changed since the last call.

    @staticmethod
    def fresh_state(group: dict[str, Any], parameter: Tensor, run: FixedRun) -> dict[str, Any]:
        """Buffers for the declared method, also while plain steps stand in for it."""
        kind = choose_method(group["accelerate"]) if group["accelerate"] else type(run.method)
        return kind.Buffers.fresh(parameter)

    def step(self, watch: GradientWatch) -> Any:
        """Take a step, and return the loss where it began.

        Raises:
            ClosureChanged: If the objective turns out not to be fixed.
        """
        run = self.run
        if is_penalized(self.param_groups) and CLIPPING not in run.warned:
            self.watch = watch
        else:
            watch.follow([])
        if run.is_provisional and len(run.hand_edits) >= HABITUAL_EDITS:
            raise ClosureChanged("the weights keep being edited between steps")
        before = run.method.status
        self._check_closure(before)
        accelerate = self.param_groups[0]["accelerate"]
        if accelerate:
            self._fall_back_without_a_closure(accelerate)
        is_first = not before.iteration
        if is_first and self.repeatable and self.settings.initial_step is None:
            self.expect_probes()
        decay = self._decay_at_last_point()

        self.is_unchecked = run.is_provisional and not is_first
        report = run.method.step(self)
        status = run.method.status
        if before.at_stored_point and report.end is None and not self.pruned:
            recent = (step for step in run.hand_edits if status.iteration - step < RECENT_STEPS)
            run.hand_edits = (*recent, status.iteration)
        run.observe(report, status)
        run.closure_check.observe(report)
        if self.probed:
            self.restore_gradients()
        loss = report.start.loss
        return loss - decay if decay and loss is not None and not report.start.decay else loss

    def look_for_erased_weights(self, *, is_last: bool = False) -> None:
        is_due = is_last or self.run.method.status.iteration % ERASURE_PERIOD == 4
        if is_due and ERASED not in self.run.warned:
            warn_of_erased_weights(erased_weights(self), self.run.warn_once)

    def objective(self, final: bool) -> float:
        """f + g at the parameters if `final`, else at the latest evaluated point."""
        status = self.run.method.status
        totals = GlobalSums(self.ranks, 1, 1)
        evaluate = final and not status.at_stored_point
        here = self.probe() if evaluate else self.stored()
        if not here.groups or (evaluate and not here.add_loss(totals, 0)):
            return math.nan
        for group in here.groups:
            points = [v.x if evaluate else v.buffers.last_point for v in group.variables]
            group.add_value(totals, 0, points)
        return totals.read()[0][0] + (0.0 if evaluate else status.loss)

    def optimality(self, objective: float, thresholds: Thresholds) -> Optimality:
        with self._neighbourhood() as (near, loss):
            if near is None:
                return Optimality(False, math.inf)
            return OptimalityCheck(near, loss, objective).check(thresholds)

    def diagnosis(self) -> Fault | None:
        with self._neighbourhood() as (near, loss):
            if near is None:
                return None
            return "no minimum" if has_no_minimum(near) else fault_of_f(near, loss)

    @contextmanager
    def _neighbourhood(self) -> Iterator[tuple[Neighbourhood | None, float]]:
        """A fresh evaluation's neighbourhood and loss. `None` if it is not finite, or is frozen."""
        status = self.run.method.status
        try:
            here = self.run.method.in_metric(self.probe())
            can_move = any(group.lr for group in here.groups)
            secant = measure(self, here, compare=False) if can_move else None
            if secant is not None and secant.finite:
                near = Neighbourhood(self, here, status.step_size, status.iteration)
                yield near, secant.known_loss
            else:
                yield None, math.nan
        finally:
            self.restore_gradients()

    def evaluate(self) -> Evaluation:
        """Evaluate f. A step's first evaluation also checks that the closure is still fixed."""
        here = super().evaluate()
        run = self.run
        is_due = self.is_unchecked
        self.is_unchecked = False
        if is_due and loss_has_changed(self, here, run.method.status.loss, run.peak_loss):
            raise ClosureChanged(CLOSURE_CHANGES)
        return here

    def _gradients_of_loss(self) -> Evaluation:
        """The gradients with any clipping undone, since a clip would multiply the penalty."""
        here = super()._gradients_of_loss()
        if self.watch is None:
            return here
        factor = self.observe_clipping(self.watch, here, needs_backward=True)
        if factor < 1:
            for v in here.variables:
                v.grad = v.grad / factor
        return here

    def _check_closure(self, status: Status) -> None:
        """Test the closure after the step size collapses, and once at the start of `accelerate`."""
        run = self.run
        options = self.param_groups[0]
        check = run.closure_check
        has_collapsed = check.collapsed
        check.collapsed = False
        is_in_doubt = options["accelerate"] and options["stochastic"] is None
        if not (has_collapsed or (is_in_doubt and status.iteration == 1)):
            return
        collapse = (
            f"{GRADIENT_KEEPS_CHANGING}, so the step size has collapsed to {status.step_size:.1e}"
        )
        if not (self.repeatable and (is_in_doubt or run.is_provisional)):
            if has_collapsed:
                advice = "With mini-batches, dropout or a loss with kinks, pass stochastic=True."
                run.warn_once(COLLAPSED, f"{collapse}. {advice}")
            return

        self.expect_probes()
        difference = check.reevaluate(self, status.step_size)
        # The first gradients were stored before a clip on them could be known and undone.
        if check.is_another_batch(difference) and (has_collapsed or not run.clipping.is_edited):
            raise ClosureChanged(CLOSURE_CHANGES)
        if has_collapsed and difference.is_real:
            cause = "It has no more noise than half precision would give"
            advice = "if that comes from mini-batches, pass stochastic=True"
            run.warn_once(KINKS, f"{collapse}. {cause}; {advice}.")
        elif has_collapsed and not check.is_slight:
            run.warn_once(
                KINKS,
                f"{GRADIENT_KEEPS_CHANGING}, although the closure is fixed. The loss is probably "
                f"not smooth (ReLU, abs, max): move that term to a prox, or pass stochastic=True.",
            )

    def _fall_back_without_a_closure(self, accelerate: bool | str) -> None:
        """A method with a line search gives way to the paper's until a closure is back."""
        run = self.run
        kind = choose_method(accelerate)
        if kind.line_search and not self.repeatable:
            run.warn_once("no closure", f"{accelerate=} needs step(closure); taking plain steps")
            kind = choose_method()
        if type(run.method) is not kind:
            previous = run.method
            run.method = kind()
            run.method.continue_from(previous)

    def _decay_at_last_point(self) -> float:
        """A line search reports the loss that it stored, which includes weight decay."""
        has_decay = any(group["weight_decay"] for group in self.param_groups)
        if not (self.run.method.line_search and has_decay):
            return 0.0
        return global_sum(self.ranks, _decay_terms(self.stored()))


def _stored_gradient(_: Tensor, buffers: LastEvaluation) -> Tensor | None:
    return buffers.last_gradient if buffers.was_stepped else None


def _decay_terms(here: Evaluation) -> list[tuple[float, Tensor]]:
    """weight_decay/2·‖x‖² of each variable, with its share."""
    terms: list[tuple[float, Tensor]] = []
    for group in (each for each in here.groups if each.weight_decay and each.variables):
        norms = foreach.norm([v.x for v in group.variables])
        squares = foreach.mul(foreach.mul(norms, norms), group.weight_decay / 2)
        terms += ((v.share, square.reshape(1)) for v, square in zip(group.variables, squares))
    return terms
