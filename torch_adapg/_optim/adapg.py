"""AdaPG as a torch optimizer: it gathers the tensors, and picks the method."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._compat import mark_as_stepped
from .._diagnostics.misuse import (
    MISSING_MASKS,
    warn_if_a_limit_erases_a_weight,
    warn_of_erased_weights,
)
from .._distributed import (
    REPLICATED,
    GlobalSums,
    check_prox,
    check_ranks_agree,
    global_sum,
    is_flat_shard,
    local,
)
from .._kernels.constants import is_capturing
from .._kernels.half_precision import HALF_DTYPES
from .._kernels.masking import zero_all_
from .._methods import choose_method
from .._problem import NO_OPTIONS, Closure, Neighbourhood, measure
from .._rule import Schedule
from .._run import Run, copy_record
from .._termination.optimality_check import Optimality, OptimalityCheck, Thresholds
from ..prox._arithmetic import without_reads
from . import device_numbers
from .base import ProximalOptimizer
from .fused import has_kernel_for
from .monitor import Monitor
from .options import BATCH_ONLY, DEFAULT_Q, DEFAULT_R, batch_options, check_dtype, checked_defaults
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
        params: Parameters, or groups of them. A group may set its own `prox`, `lr`,
            `weight_decay`, `step_size`, `betas`, `eps` and `orthogonalize`. Its `momentum` is
            `betas[0]`. Parameters in bfloat16 or float16 imply `stochastic=True`.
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
        step_size: Fixes the length of a mini-batch step, as AdamW's `lr` does, while `lr` stays a
            multiplier. `None` finds the length. A number implies `stochastic=True`.
        betas: The decays of the gradient's mean and mean square in mini-batch steps, as in AdamW.
            `None` is (0.9, 0.99).
        eps: It is added to the root of that mean square, as in AdamW. None is needed, since the
            root has a floor that follows the scale of the gradients.
        orthogonalize: Steps each tensor of two or more dimensions along its orthogonalized
            direction, as Muon does. It implies `stochastic=True`. `weight_groups` with
            `hidden_only=True` keeps embeddings and the output layer out of it.
        process_group: The ranks that step together once `torch.distributed` is initialized:
            all by default. `False` keeps this optimizer to its own process.
        fused: `None` uses the compiled kernels where they apply: for real tensors on the CPU.
            `False` uses torch operations only. `True` also uses the Triton kernels on CUDA, and
            raises for a parameter that has no kernel.
        capturable: Mini-batch steps read nothing back to the host, so that `torch.compile` and
            CUDA graphs can hold them. It implies `stochastic=True`, and makes `lr` a tensor.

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
    _pruned: dict[Tensor, Tensor]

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
        step_size: float | None = None,
        betas: tuple[float, float] | None = None,
        eps: float = 0.0,
        orthogonalize: bool = False,
        process_group: Any = None,
        fused: bool | None = None,
        capturable: bool = False,
    ) -> None:
        if not isinstance(capturable, bool):
            raise TypeError(f"capturable must be True or False, got {capturable!r}")
        if stochastic is not None and not isinstance(stochastic, bool):
            raise TypeError(f"stochastic must be True, False or None, got {stochastic!r}")
        if stochastic and accelerate:
            raise ValueError(f"{accelerate=} needs a fixed objective, but got stochastic=True")
        if capturable:
            _check_capturable({"accelerate": accelerate, "stochastic": stochastic})
            stochastic = True
        defaults = {"prox": prox, "lr": lr, "q": q, "r": r, "initial_step": initial_step}
        defaults.update(accelerate=accelerate, stochastic=stochastic)
        defaults.update(weight_decay=weight_decay, momentum=NO_OPTIONS.betas[0], eps=eps)
        defaults.update(step_size=step_size, orthogonalize=orthogonalize)
        if betas is not None:  # Schedulers cycle `momentum` unless they find this key.
            defaults["betas"] = betas
        self._pruned, self._capturable = {}, capturable
        super().__init__(
            params, checked_defaults(defaults, schedule), schedule, process_group, fused
        )
        if capturable:  # Its steps cannot read `lr`.
            self._run.lr_check.warn_if_lr_looks_like_adams(self.param_groups)

    @property
    def stochastic(self) -> bool:
        """Whether mini-batch steps are in use, as told or as found out."""
        return bool(self.param_groups[0]["stochastic"]) or self._run.method.stochastic

    @property
    def _step_supports_amp_scaling(self) -> bool:
        """Whether `GradScaler` hands over its scale. Lightning then refuses to clip in float16."""
        return self._capturable

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the closure's loss at the point that it started from.

        Without a closure, it uses the gradients in `.grad`. If it raises, the run can go on.

        Raises:
            NonFiniteError: If the loss or gradient is not finite, and backing off does not help.
        """
        return self._step_with_all_ranks(closure)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, also in mid-run. On a fixed objective, that restarts the step size."""
        if isinstance(param_group, dict):
            param_group = {"betas": self.defaults.get("betas", NO_OPTIONS.betas)} | param_group
        super().add_param_group(param_group)
        self._prepare()

    def reset(self) -> None:
        """Forget what was learnt about the objective. Call this after changing it."""
        super().reset()
        self._prepare()

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain data only. A prox or a schedule stays with the optimizer."""
        saved = super().state_dict()
        if self._capturable:
            device_numbers.read_numbers(saved, self._run.method)
            device_numbers.warn_of_skipped_batches(self._run.method)
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint whole, or refuse it and change nothing."""
        super().load_state_dict(state_dict)
        if self._capturable:
            self._prepare()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_pruned": {}, **state})

    def _step(self, closure: Closure | None) -> Any:
        if self._capturable:
            return self._capturable_step(closure)
        self._imply_mini_batches()
        problem = self._problem(closure, copy_record(self._run))
        if not problem.run.lr_check.is_settled:
            problem.run.lr_check.warn_if_lr_looks_like_adams(self.param_groups)
        self._warn_of_missing_masks(problem.run)
        loss = self._take_step(problem)
        self._commit(run := problem.run)
        self._after_step(problem, closure)
        # This takes a pass over the weights, so it runs only at powers of two.
        if run.method.status.iteration.bit_count() == 1 and not run.closure_check.needs_check:
            warn_if_a_limit_erases_a_weight(problem, run.warn_once)
        return loss

    def _capturable_step(self, closure: Closure | None) -> Any:
        """Under `torch.compile`, it must change nothing on the host that it also reads."""
        if is_eager := not torch.compiler.is_compiling():
            list(self._stepped_tensors())  # A parameter that was unfrozen gets its state now.
            self._prepare()
            self._warn_of_missing_masks(self._run)
            self._is_in_graph |= is_capturing()
        problem = self._problem(closure, self._run)
        problem.capturable, problem.gradient_scale = True, device_numbers.gradient_scale(self)
        with without_reads() if is_eager else nullcontext():
            loss = problem.run.method.step(problem).start.loss
        device_numbers.unscale_gradients(self, problem.parameters())
        if is_eager:
            self._after_step(problem, closure)
        return loss

    def _prepare(self) -> None:
        self._imply_mini_batches()
        if self._capturable:
            mark_as_stepped(self)  # A compiled step cannot tell the scheduler.
            device_numbers.move_numbers(self._run.method, self.param_groups, self.state.values())

    def _warn_of_missing_masks(self, run: Run) -> None:
        if run.is_pruned and not self._pruned:
            run.warn_once("no masks", MISSING_MASKS)

    def _after_step(self, problem: PrimalProblem, closure: Closure | None) -> None:
        run, context, ranks = problem.run, self._distributed, problem.ranks
        run.is_pruned = bool(self._pruned)
        # A mini-batch step has seen to the parameters that it moved.
        if left := [p for p in self._pruned if p.grad is None or not run.method.stochastic]:
            zero_all_([*map(local, left)], [self._pruned[p].to(p.device) for p in left])
        if context.is_replicated is None and ranks.size > 1 and run.needs_no_loss(closure):
            context.is_replicated = check_ranks_agree(ranks, problem.parameters())

    def _problem(self, closure: Closure | None, run: Run, called: bool = False) -> PrimalProblem:
        ranks = REPLICATED if self._steps_alone(closure, run) else self._ranks()
        closure = self._distributed.with_current_parameters(closure)
        access = self._optimizes, self._state_of, self._operator, self._pruned
        return PrimalProblem(
            self.param_groups, *access, ranks, self._settings(), run, closure, called
        )

    def _take_step(self, problem: PrimalProblem) -> Any:
        run, options = problem.run, self.param_groups[0]
        if run.closure_check.needs_check:
            outcome = run.closure_check.check(problem, run.method.status, options, run.warn_once)
            if outcome is None:
                return None
            if outcome == "changed" and self._must_start_over(problem):
                return self._start_over_on_mini_batches(problem)
            if outcome == "changed":
                problem.run = self._switch_to_mini_batches(problem.run)
        if problem.run.method.stochastic:
            report = problem.run.method.step(problem)
            warn_of_erased_weights(report.erased, problem.run.warn_once)
            return report.start.loss
        accelerate = options["accelerate"]
        if accelerate and (run.method.line_search or run.method.accelerate != accelerate):
            self._fall_back_without_a_closure(problem, accelerate)
        return self._step_on_fixed_objective(problem)

    def _fall_back_without_a_closure(self, problem: PrimalProblem, accelerate: bool | str) -> None:
        """A method with a line search gives way to the default one until a closure is back."""
        run, kind = problem.run, choose_method(accelerate)
        if kind.line_search and not problem.repeatable:
            run.warn_once("no closure", f"{accelerate=} needs step(closure); taking plain steps")
            kind = choose_method()
        if type(run.method) is not kind:
            previous, run.method = run.method, kind()
            run.method.continue_from(previous)

    def _step_on_fixed_objective(self, problem: PrimalProblem) -> Any:
        run = problem.run
        first = not run.method.status.iteration
        if first and problem.repeatable and problem.settings.initial_step is None:
            problem.expect_probes()
        decay = self._decay_at_last_point(problem)
        report = run.method.step(problem)
        status = run.method.status
        run.observe(report, status)
        run.closure_check.observe(report)
        if first and status.iteration:
            run.closure_check.needs_check = self.param_groups[0]["stochastic"] is None
        if problem.probed:
            problem.restore_gradients()
        loss = report.start.loss
        return loss - decay if decay and loss is not None and not report.start.decay else loss

    def _decay_at_last_point(self, problem: PrimalProblem) -> float:
        """A line search reports the loss that it stored, which includes weight decay."""
        method, groups = problem.run.method, self.param_groups
        if not (method.line_search and any(group["weight_decay"] for group in groups)):
            return 0.0
        return global_sum(problem.ranks, decay_terms(problem.stored()))

    def _must_start_over(self, problem: PrimalProblem) -> bool:
        """A plain first step can wreck a few pretrained weights, or pick entries by size alone."""
        method, stored = problem.run.method, problem.stored()
        if method.status.iteration != 1:
            return False
        selects = any(group.g._selects_entries() for group in stored.groups)
        return selects or method.made_last_move(problem, stored)

    def _start_over_on_mini_batches(self, problem: PrimalProblem) -> Any:
        """Take the first step again, as a mini-batch step from its stored point and gradient."""
        loss, stored = problem.evaluate().loss, problem.stored()
        stored.restore_last_point()
        problem.run = self._switch_to_mini_batches(problem.run)
        gradients = {  # Plain steps have added weight decay to them.
            v.tensor: v.grad.sub(v.x, alpha=group.weight_decay)
            for group in stored.groups
            for v in group.variables
        }
        problem.replay(gradients)
        problem.run.method.step(problem)
        return loss

    def _switch_to_mini_batches(self, run: Run) -> Run:
        method = choose_method(stochastic=True)()
        run = Run(method, lr_check=run.lr_check, evaluations=run.evaluations)
        self._restart(copy_record(run))
        return run

    def _imply_mini_batches(self) -> None:
        """Groups can be edited and models cast, so this runs before each step too."""
        if self._run.method.stochastic:
            return
        groups = self.param_groups
        is_asked_for = self._capturable or groups[0]["stochastic"]
        if any([self._needs_mini_batches(group) for group in groups]) or is_asked_for:  # noqa: C419
            self._switch_to_mini_batches(self._run)

    def _needs_mini_batches(self, group: dict[str, Any]) -> bool:
        """It raises if the other options forbid them."""
        keys = [key for key in BATCH_ONLY if group[key]]
        halves = [p for p in group["params"] if p.dtype in HALF_DTYPES and self._optimizes(p)]
        if (keys or halves) and (conflict := _fixed_objective_option(group)):
            for parameter in halves:
                check_dtype(parameter, refusal_of_half=conflict)
            raise ValueError(
                f"{keys[0]}={group[keys[0]]} is for mini-batch steps, but got {conflict}: leave "
                f"one of them out. On a fixed objective, initial_step sets the first step size."
            )
        return bool(keys or halves)

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if batch_options(group).orthogonalize and any(map(is_flat_shard, group["params"])):
            raise ValueError(
                "orthogonalize=True needs whole matrices, but FullyShardedDataParallel leaves each "
                "rank a flat piece: use fully_shard"
            )
        self._needs_mini_batches(group)
        g = self._operator(group["prox"])
        for parameter in filter(self._optimizes, group["params"]):
            g._check_input(parameter)
        check_prox(g, group["params"])

    def _fresh_state(self, group: dict[str, Any], parameter: Tensor) -> dict[str, Any]:
        check_dtype(parameter, refusal_of_half=_fixed_objective_option(group))
        if self._capturable:  # A checkpoint brings its own options.
            _check_capturable(group)
        stochastic = group["run"].method.stochastic
        state = choose_method(group["accelerate"], stochastic).Buffers.fresh(parameter)
        if not (stochastic or _fixed_objective_option(group)):
            # The run may switch to mini-batch steps. Their buffers are `None` until it does.
            later = choose_method(stochastic=True).Buffers.fresh(parameter)
            state = {k: None if isinstance(v, Tensor) else v for k, v in later.items()} | state
        if group["prox"] is None:
            state.pop("negative_subgradient", None)
        return state

    def _is_fused(self, group: dict[str, Any], tensor: Tensor) -> bool:
        if group["orthogonalize"] or not super()._is_fused(group, tensor):
            return False
        return has_kernel_for(self._operator(group["prox"]), tensor, self.stochastic)

    def _has_triton_kernels(self) -> bool:
        return not (self.param_groups or [self.defaults])[0]["accelerate"]

    def _monitor(self, closure: Closure | None) -> Monitor:
        if closure is None:
            raise ValueError("minimize needs a closure for AdaPG, got None")
        for parameter in filter(self._optimizes, self._parameters()):
            check_dtype(parameter, refusal_of_half="minimize")
        return super()._monitor(closure)

    def _check_optimality(
        self, closure: Closure | None, objective: float, thresholds: Thresholds
    ) -> Optimality:
        problem, status = self._problem(closure, self._run, called=True), self._run.method.status
        try:
            here = self._run.method.in_metric(problem.probe())
            if not any(group.lr for group in here.groups):
                return Optimality(False, math.inf)
            if not (secant := measure(problem, here, compare=False)).finite:
                return Optimality(False, math.inf)
            near = Neighbourhood(problem, here, status.step_size, seed=status.iteration)
            return OptimalityCheck(near, secant.known_loss, objective).optimality(thresholds)
        finally:
            problem.restore_gradients()

    def _has_changed(self, closure: Closure | None) -> bool:
        problem = self._problem(closure, self._run, called=True)
        return self._run.closure_check.closure_changed(problem, self.step_size)

    def _objective(self, closure: Closure | None, final: bool) -> float:
        problem, status = self._problem(closure, self._run, called=True), self._run.method.status
        totals = GlobalSums(problem.ranks, 1, 1)
        evaluate = final and not status.at_stored_point
        here = problem.probe() if evaluate else problem.stored()
        if not here.groups or (evaluate and not here.add_loss(totals, 0)):
            return math.nan
        try:
            for group in here.groups:
                at_x = evaluate or self.stochastic  # Mini-batch steps keep no last point.
                points = [v.x if at_x else v.buffers.last_point for v in group.variables]
                group.add_value(totals, 0, points)
        except NotImplementedError:
            return math.nan
        return totals.read()[0][0] + (0.0 if evaluate else status.loss)


def _check_capturable(group: dict[str, Any]) -> None:
    if conflict := _fixed_objective_option(group):
        raise ValueError(
            f"capturable=True is for mini-batch steps, but got {conflict}: steps on a fixed "
            f"objective branch on numbers that they read"
        )


def _fixed_objective_option(group: dict[str, Any]) -> str:
    """The option that rules out mini-batch steps, or an empty string."""
    if group["accelerate"]:
        return f"accelerate={group['accelerate']!r}"
    return "stochastic=False" if group["stochastic"] is False else ""
