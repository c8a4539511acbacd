"""AdaPG as a torch optimizer: it gathers the tensors, and picks the method."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._checkpoint.keys import RUN
from .._checkpoint.state_dict import fresh_state
from .._distributed.detection import are_in_lockstep
from .._distributed.join import minding_joins
from .._distributed.prox_check import check_prox
from .._distributed.sharding import local
from .._distributed.sums import Totals
from .._methods.accelerated.method import Accelerated
from .._methods.minibatch.method import MiniBatch
from .._methods.plain import Plain
from .._methods.shared.moves import is_where_it_moved
from .._problem.neighbourhood import Neighbourhood
from .._problem.secant import measure
from .._rule import Schedule
from .._run import Run, copy_record
from .._termination.optimality_check import Allowance, Examination, Findings
from .advice import check_closure, check_for_empty_weights, check_lr
from .base import Closure, ProximalOptimizer
from .fused import on_chosen_path
from .options import DEFAULT_Q, DEFAULT_R, IMPLIED, check_dtype
from .primal import PrimalProblem, decay_terms


class AdaPG(ProximalOptimizer):
    """Adaptive proximal gradient: minimizes f + g with no learning rate.

    With s = x^k − x^{k−1} and d = ∇f(x^k) − ∇f(x^{k−1}) over all parameters:

        ℓ = ⟨d, s⟩ / ‖s‖²,    L = ‖d‖ / ‖s‖
        D = [γ_k² L² + 2 γ_k ℓ (r − 1) − (2r − 1)]₊
        γ_{k+1} = γ_k · min{ √(1/q + γ_k/γ_{k−1}), √((1 − r/q) / D) }
        x^{k+1} = prox_{γ_{k+1} g}(x^k − γ_{k+1} ∇f(x^k))

    With `stochastic=False` and an `initial_step`, each `step` is one such iteration and one call
    of the closure. It departs from the paper only in that γ stops growing at a fixed point, a
    step that ends at a non-finite loss or gradient is taken again, shorter, and γ stays under 1/L
    if g is nonconvex.

    Args:
        params: Parameters, or groups of them. A group may set its own `prox`, `lr` and
            `weight_decay`, and the `momentum` of mini-batch steps, 0.9, which schedulers may cycle.
        prox: g, applied to each tensor: `None`, an object with `.prox(x, step)`, or a function
            `(x, step) -> Tensor`. The closure computes f only.
        q: The paper's q, with q > r. `PRESETS` has the pairs of its Table 1.
        r: The paper's r, at least 1/2.
        initial_step: γ_0. `None` finds it, with a few more calls of the closure in the first step.
        lr: A multiplier on the adaptive step, for schedulers. 1 is the paper.
        weight_decay: On a fixed objective it adds weight_decay/2·‖x‖² to f, as in SGD. On
            mini-batches x shrinks by lr·step size·weight_decay of itself, as in AdamW.
        schedule: Maps a `ScheduleInput` to (q_{k+1}, r_{k+1}): the paper's general framework.
        accelerate: For a fixed objective. `True` takes safeguarded quasi-Newton steps, which need
            a closure, and 24 tensors of state for each parameter instead of 2. `"momentum"` takes
            restarted momentum steps at the cost of plain ones, for cheap gradients and well-scaled
            data; it ignores `q`, `r` and `schedule`.
        stochastic: Whether f changes between steps (mini-batches, dropout). `None` finds out
            in the first steps, of which one or two move nothing if there is no closure. `True` uses
            another rule, beyond the paper's theorem, which ignores `q`, `r`, `schedule` and
            `initial_step`.
        process_group: The ranks that step together once `torch.distributed` is initialized:
            all by default. `False` keeps this optimizer to its own process.
        fused: `None` uses the compiled kernels where they apply: for real tensors on the CPU.
            `False` uses torch operations only. `True` raises for a parameter that has no kernel.

    Examples:
        >>> import torch
        >>> from torch_adapg import AdaPG, prox
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = AdaPG([x], prox=prox.L1(1.0))
        >>> for _ in range(20):
        ...     optimizer.zero_grad()
        ...     (0.5 * (x - torch.tensor([3.0, 0.5])).square().sum()).backward()
        ...     optimizer.step()
        >>> [round(value, 4) for value in x.tolist()]
        [2.0, 0.0]
    """

    _name = "AdaPG"

    def __init__(
        self,
        params: ParamsT,
        prox: Any = None,
        *,
        q: float = DEFAULT_Q,
        r: float = DEFAULT_R,
        initial_step: float | None = None,
        lr: float = 1.0,
        weight_decay: float = 0.0,
        schedule: Schedule | None = None,
        accelerate: bool | Literal["momentum"] = False,
        stochastic: bool | None = None,
        process_group: Any = None,
        fused: bool | None = None,
    ) -> None:
        if stochastic is not None and not isinstance(stochastic, bool):
            raise TypeError(f"stochastic must be True, False or None, got {stochastic!r}")
        if stochastic and accelerate:
            raise ValueError(f"{accelerate=} needs a fixed objective, but got stochastic=True")
        defaults = {"prox": prox, "lr": lr, "q": q, "r": r, "initial_step": initial_step}
        defaults.update(accelerate=accelerate, stochastic=stochastic)
        defaults.update(weight_decay=weight_decay, momentum=IMPLIED["momentum"])
        super().__init__(params, defaults, schedule, process_group, fused)

    @property
    def stochastic(self) -> bool:
        """Whether mini-batch steps are in use, as told or as found out."""
        return bool(self.param_groups[0]["stochastic"]) or isinstance(self._run.method, MiniBatch)

    @minding_joins
    @on_chosen_path
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the closure's loss at the point that it started from.

        Without a closure, it uses the gradients in `.grad`. If it raises, the run can go on.

        Raises:
            NonFiniteError: If the loss or gradient is not finite, and backing off does not help.
        """
        with torch.set_grad_enabled(False):  # cheaper than the decorator
            problem = PrimalProblem(self, closure, copy_record(self._run))
            if not problem.run.lr_watch.is_settled:
                check_lr(problem)
            loss = self._take_step(problem)
            for parameter, mask in self._pruned.items():
                local(parameter).masked_fill_(mask.to(parameter.device), 0)
            self._commit(run := problem.run)
            iteration = run.method.readings.iteration
            if iteration.bit_count() == 1 and not run.closure_watch.needs_check:  # ever more rarely
                check_for_empty_weights(problem)
            if self._in_lockstep is None and problem.ranks.size > 1 and run.needs_no_loss(closure):
                self._in_lockstep = are_in_lockstep(problem.ranks, problem.parameters())
            return loss

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.defaults = IMPLIED | self.defaults

    def _take_step(self, problem: PrimalProblem) -> Any:
        if problem.run.closure_watch.needs_check:
            if (finding := check_closure(problem)) is None:
                return None
            if finding == "changed" and self._must_start_over(problem):
                return self._start_over_on_mini_batches(problem)
            if finding == "changed":
                self._switch_to_mini_batches(problem)
        self._choose_method(problem)
        if isinstance(problem.run.method, MiniBatch):
            return problem.run.method.step(problem, self._settings()).start.loss
        return self._step_on_fixed_objective(problem)

    def _choose_method(self, problem: PrimalProblem) -> None:
        run, options = problem.run, self.param_groups[0]
        if isinstance(run.method, MiniBatch):
            return
        if options["stochastic"]:
            self._switch_to_mini_batches(problem)
        elif options["accelerate"] is True and not problem.repeatable:
            run.warn_once("no closure", "accelerate=True needs step(closure); taking plain steps")
            if isinstance(run.method, Accelerated):
                run.method = Plain(run.method.sizes)
        elif options["accelerate"] is True and isinstance(run.method, Plain):
            run.method = Accelerated(run.method.sizes)

    def _step_on_fixed_objective(self, problem: PrimalProblem) -> Any:
        run, settings = problem.run, self._settings()
        first = not run.method.readings.iteration
        if first and problem.repeatable and settings.initial_step is None:
            problem.expect_probes()
        decay = self._decay_at_anchor(problem)
        report = run.method.step(problem, settings)
        readings = run.method.readings
        run.observe(report, readings)
        run.closure_watch.observe(report)
        if first and readings.iteration:
            run.closure_watch.needs_check = self.param_groups[0]["stochastic"] is None
        if problem.probed:
            problem.restore_gradients()
        loss = report.start.loss
        return loss - decay if decay and loss is not None and not report.start.decay else loss

    def _decay_at_anchor(self, problem: PrimalProblem) -> float:
        """An accelerated step recalls its loss with weight decay in it, unlike the closure's."""
        accelerated = isinstance(problem.run.method, Accelerated)
        if not (accelerated and any(group["weight_decay"] for group in self.param_groups)):
            return 0.0
        totals = Totals(problem.ranks, 1, 1)
        for share, term in decay_terms(problem.recall()):
            totals.add(0, share, term)
        return totals.read()[0][0]

    def _must_start_over(self, problem: PrimalProblem) -> bool:
        """A plain first step can wreck a few pretrained weights, or pick entries by size alone."""
        method, stored = problem.run.method, problem.recall()
        if not (isinstance(method, Plain) and method.readings.iteration == 1):
            return False
        selects = any(group.g._selects_entries() for group in stored.groups)
        return selects or is_where_it_moved(problem, stored, method.sizes)

    def _start_over_on_mini_batches(self, problem: PrimalProblem) -> Any:
        """Take the first step again, as a mini-batch step from its stored point and gradient."""
        loss, stored = problem.evaluate().loss, problem.recall()
        stored.go_back()
        self._switch_to_mini_batches(problem)
        assert isinstance(problem.run.method, MiniBatch)
        gradients = {  # without the weight decay that plain steps add
            v.tensor: v.grad.sub(v.x, alpha=group.weight_decay)
            for group in stored.groups
            for v in group.variables
        }
        start = problem.with_gradients(gradients)
        problem.run.method.advance(problem, start)
        return loss

    def _switch_to_mini_batches(self, problem: PrimalProblem) -> None:
        run = problem.run
        problem.run = Run(MiniBatch(), lr_watch=run.lr_watch, evaluations=run.evaluations)
        self._restart(copy_record(problem.run))

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        g = self._operator(group["prox"])
        for parameter in filter(self._optimizes, group["params"]):
            g._check_input(parameter)
        check_prox(g, group["params"])

    def _fresh_state(self, group: dict[str, Any], parameter: Tensor) -> dict[str, Any]:
        check_dtype(parameter)
        if group["accelerate"] is True:
            return fresh_state(parameter, Accelerated.Buffers)
        may_switch = group["stochastic"] is None and not group["accelerate"]
        reserved = MiniBatch.Buffers if may_switch else None
        return fresh_state(parameter, group[RUN].method.Buffers, reserved)

    @on_chosen_path
    @torch.no_grad()
    def _examine(self, closure: Closure | None, objective: float, allowance: Allowance) -> Findings:
        problem, readings = PrimalProblem.between_steps(self, closure), self._run.method.readings
        try:
            here = self._in_metric(problem.probe())
            if not any(group.lr for group in here.groups):
                return Findings(False, math.inf)
            if not (secant := measure(problem, here, compare=False)).finite:
                return Findings(False, math.inf)
            near = Neighbourhood(problem, here, readings.step_size, seed=readings.iteration)
            return Examination(near, secant.known_loss, objective).findings(allowance)
        finally:
            problem.restore_gradients()

    @on_chosen_path
    @torch.no_grad()
    def _has_changed(self, closure: Closure | None) -> bool:
        problem = PrimalProblem.between_steps(self, closure)
        return self._run.closure_watch.closure_changed(problem, self.step_size)

    @on_chosen_path
    @torch.no_grad()
    def _objective(self, closure: Closure | None, *, final: bool) -> float:
        problem, readings = PrimalProblem.between_steps(self, closure), self._run.method.readings
        totals = Totals(problem.ranks, 1, 1)
        evaluate = final and not readings.at_stored_point
        here = problem.probe() if evaluate else problem.recall()
        if not here.groups or (evaluate and not here.add_loss(totals, 0)):
            return math.nan
        try:
            for group in here.groups:
                points = [v.x if evaluate else v.buffers.last_point for v in group.variables]
                group.add_value(totals, 0, points)
        except NotImplementedError:
            return math.nan
        return totals.read()[0][0] + (0.0 if evaluate else readings.loss)
