"""AdaPG as a torch optimizer: it holds the groups and the state, and picks who steps them."""

import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, cast

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._compat import mark_as_stepped
from .._diagnostics.changing_closure import ClosureChanged
from .._diagnostics.clipping import CLIPPING
from .._diagnostics.closure_proof import Fingerprint, fingerprint
from .._diagnostics.gradient_edits import GradientWatch
from .._diagnostics.misuse import MISSING_MASKS
from .._distributed import REPLICATED, check_prox, check_ranks_agree, is_flat_shard, local
from .._kernels.constants import is_capturing
from .._kernels.masking import zero_all_
from .._limits import SMALL_TEMPORARY
from .._methods.minibatch.method import MiniBatch
from .._methods.minibatch.plan import Plan
from .._methods.protocol import Method
from .._problem import NO_OPTIONS, Closure, Evaluation
from .._rule import Schedule
from .._run import FixedRun, MiniBatchRun, Run, copy_record, new_run
from .._termination.optimality import Fault, Optimality, Thresholds
from . import choice, device_numbers
from .base import ProximalOptimizer
from .fixed_objective import FixedObjectiveOptimizer
from .fused import has_kernel_for
from .minibatch import MiniBatchOptimizer
from .monitor import Monitor
from .options import batch_options, check_dtype, check_lr, checked_defaults, is_penalized
from .primal import PrimalProblem

# Switching to mini-batch steps this early costs nothing, and needs no warning.
HARMLESS_SWITCH_STEPS = 5


class AdaPG(ProximalOptimizer[Run]):
    """Minimizes a loss f plus a penalty or constraint g, with no learning rate.

    Use it as you would Adam or L-BFGS. With no option that says otherwise:

    - `step()` takes mini-batch steps, which are safe on any objective.
    - `step(closure)` takes accelerated steps, which converge, if the first two steps prove that
      the closure is fixed. Otherwise, or once it starts to change, it takes mini-batch steps.

    `stochastic=False` takes the paper's steps. With s = x^k − x^{k−1} and
    d = ∇f(x^k) − ∇f(x^{k−1}) over all parameters:

        ℓ = ⟨d, s⟩ / ‖s‖²,    L = ‖d‖ / ‖s‖
        D = [γ_k² L² + 2 γ_k ℓ (r − 1) − (2r − 1)]₊
        γ_{k+1} = γ_k · min{ √(1/q + γ_k/γ_{k−1}), √((1 − r/q) / D) }
        x^{k+1} = prox_{γ_{k+1} g}(x^k − γ_{k+1} ∇f(x^k))

    With an `initial_step`, each `step` is one such iteration and one call of the closure. It
    departs from the paper only in that γ stops growing at a fixed point, a step that ends at a
    non-finite loss or gradient is taken again, shorter, and γ stays under 1/L if g is nonconvex.

    Args:
        params: Parameters, or groups of them. A group may set its own `prox`, `lr`,
            `weight_decay`, `step_size`, `betas`, `eps` and `orthogonalize`. Its `momentum` is
            `betas[0]`. Parameters in bfloat16 or float16 imply `stochastic=True`.
        prox: g, applied to each tensor: `None`, an object with `.prox(x, step)`, or a function
            `(x, step) -> Tensor`. The closure computes f only.
        q: The paper's q, with q > r. `None` is 3/2. `PRESETS` has the pairs of its Table 1. Giving
            `q`, `r`, `initial_step` or `schedule` selects the paper's steps, unless `accelerate`
            or `stochastic` selects others.
        r: The paper's r, at least 1/2. `None` is 3/4.
        initial_step: γ_0. `None` finds it, with a few more calls of the closure in the first step.
        lr: A multiplier on the adaptive step, for schedulers. Its normal value is 1. A value of at
            most 0.01, as for Adam, is refused: see `step_size`.
        weight_decay: On mini-batches x shrinks by lr·step size·weight_decay of itself, as in AdamW.
            On a fixed objective it adds weight_decay/2·‖x‖² to f, as in SGD. With a fixed closure,
            `stochastic` or `accelerate` has to say which is meant.
        schedule: Maps a `ScheduleInput` to (q_{k+1}, r_{k+1}): the paper's general framework.
        accelerate: `True` declares a fixed objective, and takes safeguarded quasi-Newton steps.
            They need a closure, and 24 tensors of state for each parameter. `"momentum"` takes
            restarted momentum steps with 2 tensors, for cheap gradients and well-scaled data; it
            ignores `q`, `r` and `schedule`. `False` declares nothing, and puts the paper's steps
            in the place of accelerated ones.
        stochastic: Whether f may change between steps (mini-batches, dropout). `True` takes
            mini-batch steps, beyond the paper's theorem, and ignores `q`, `r`, `schedule` and
            `initial_step`. With `None` and a closure, the first step calls it twice.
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
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = 0.5 * (x - torch.tensor([3.0, 0.5])).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> for _ in range(20):
        ...     loss = optimizer.step(closure)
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
        q: float | None = None,
        r: float | None = None,
        initial_step: float | None = None,
        lr: float = 1.0,
        weight_decay: float = 0.0,
        schedule: Schedule | None = None,
        accelerate: bool | Literal["momentum"] | None = None,
        stochastic: bool | None = None,
        step_size: float | None = None,
        betas: tuple[float, float] | None = None,
        eps: float = 0.0,
        orthogonalize: bool = False,
        process_group: Any = None,
        fused: bool | None = None,
        capturable: bool = False,
    ) -> None:
        if isinstance(prox, Real):
            raise TypeError(
                f"the second argument is the prox, got the number {prox}. AdaPG needs no learning "
                f"rate; to fix the step size as AdamW's lr does, pass step_size={prox}. For a "
                f"penalty of that weight, pass prox.L1({prox})."
            )
        if not isinstance(capturable, bool):
            raise TypeError(f"capturable must be True or False, got {capturable!r}")
        if stochastic is not None and not isinstance(stochastic, bool):
            raise TypeError(f"stochastic must be True, False or None, got {stochastic!r}")
        if stochastic and accelerate:
            raise ValueError(f"{accelerate=} needs a fixed objective, but got stochastic=True")
        if capturable:
            choice.check_capturable({"accelerate": accelerate, "stochastic": stochastic})
            stochastic = True
        defaults = {"prox": prox, "lr": lr, "q": q, "r": r, "initial_step": initial_step}
        defaults.update(accelerate=accelerate, stochastic=stochastic)
        defaults.update(weight_decay=weight_decay, momentum=NO_OPTIONS.betas[0], eps=eps)
        defaults.update(step_size=step_size, orthogonalize=orthogonalize)
        if betas is not None:  # Schedulers cycle `momentum` unless they find this key.
            defaults["betas"] = betas
        self._pruned = {}
        self._capturable = capturable
        self._watch = GradientWatch()
        self._plans: dict[int, Plan] = {}
        super().__init__(
            params, checked_defaults(defaults, schedule), schedule, process_group, fused
        )
        if capturable:  # Its steps cannot read `lr`.
            self._run.lr_check.warn_if_lr_looks_like_adams(self.param_groups)

    @property
    def stochastic(self) -> bool:
        """Whether mini-batch steps are in use, as they are until an option or a proof ends them."""
        return self._run.method.stochastic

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
            device_numbers.look_for_erased_weights(self._run, self.state)
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint whole, or refuse it and change nothing."""
        super().load_state_dict(state_dict)
        self._prepare()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_pruned": {}, **state, "_watch": GradientWatch(), "_plans": {}})
        self._prepare()

    def _step(self, closure: Closure | None) -> Any:
        if self._capturable:
            return self._capturable_step(closure)
        self._follow_the_groups()
        if self._run.method.stochastic:
            awaits_proof = closure is not None and self._awaits_proof()
            return (self._step_before_proof if awaits_proof else self._mini_batch_step)(closure)
        if closure is None and cast("FixedRun", self._run).is_provisional:
            self._leave_fixed_objective("step() comes with no closure")
            return self._mini_batch_step(closure)
        try:
            return self._fixed_objective_step(closure)
        except ClosureChanged as change:
            self._leave_fixed_objective(str(change))
        return self._mini_batch_step(closure, called=True)

    def _mini_batch_step(self, closure: Closure | None, called: bool = False) -> Any:
        optimizer = self._on_mini_batches(closure, self._begin_step(), called)
        return self._finish_mini_batch_step(optimizer, optimizer.evaluate())

    def _finish_mini_batch_step(self, optimizer: MiniBatchOptimizer, here: Evaluation) -> Any:
        optimizer.run.fingerprint = Fingerprint()
        loss = optimizer.step(self._watch, here)
        self._end_step(optimizer)
        return loss

    def _fixed_objective_step(self, closure: Closure | None) -> Any:
        optimizer = self._on_fixed_objective(closure, self._begin_step())
        loss = optimizer.step(self._watch)
        self._end_step(optimizer)
        optimizer.look_for_erased_weights()
        return loss

    def _step_before_proof(self, closure: Closure | None) -> Any:
        """The first step ends with one more call, which the second step's closure has to match."""
        optimizer = self._on_mini_batches(closure, self._begin_step())
        run = optimizer.run
        expected = optimizer.run.fingerprint
        optimizer.note_random_state()
        here = optimizer.evaluate()
        if expected.sketch and expected.matches(fingerprint(here, optimizer.ranks)):
            self._refuse_ambiguous_decay()
            self._assume_fixed_objective()
            self.zero_grad()  # The closure may leave that to the loop.
            return self._fixed_objective_step(closure)
        if expected.sketch or not here.groups or here.loss is None:
            return self._finish_mini_batch_step(optimizer, here)

        is_small = sum(v.x.numel() for v in here.variables) <= SMALL_TEMPORARY
        start = here.copy_points() if is_small else None
        loss = self._finish_mini_batch_step(optimizer, here)
        try:
            run.fingerprint = optimizer.fingerprint_of_closure(self._watch)
        except BaseException:
            if start is not None:  # An interrupt then changes nothing, as in any other step.
                here.assign(start)
                self.reset()
            raise
        return loss

    def _capturable_step(self, closure: Closure | None) -> Any:
        is_eager = not torch.compiler.is_compiling()
        if is_eager:
            list(self._stepped_tensors())  # A parameter that was unfrozen gets its state now.
            self._prepare()
            self._warn_of_missing_masks(self._run)
            self._is_in_graph |= is_capturing()
        optimizer = self._on_mini_batches(closure, self._run)
        optimizer.gradient_scale = device_numbers.gradient_scale(self)
        loss = optimizer.capturable_step(self._watch)
        device_numbers.unscale_gradients(self, optimizer.parameters())
        if is_eager:
            self._end_step(optimizer)
        return loss

    def _begin_step(self) -> Run:
        """Returns a copy of the run, which `_end_step` commits."""
        run = copy_record(self._run)
        if not run.lr_check.is_settled:
            run.lr_check.warn_if_lr_looks_like_adams(self.param_groups)
        self._warn_of_missing_masks(run)
        return run

    def _end_step(self, problem: PrimalProblem) -> None:
        run = problem.run
        context = self._distributed
        ranks = problem.ranks
        run.is_pruned = bool(self._pruned)
        self._commit(run)
        # A mini-batch step has seen to the parameters that it moved.
        left = [p for p in self._pruned if p.grad is None or not run.method.stochastic]
        if left:
            zero_all_([*map(local, left)], [self._pruned[p].to(p.device) for p in left])
        if context.is_replicated is None and ranks.size > 1 and run.needs_no_loss(problem.closure):
            context.is_replicated = check_ranks_agree(ranks, problem.parameters())

    def _warn_of_missing_masks(self, run: Run) -> None:
        if run.is_pruned and not self._pruned:
            run.warn_once("no masks", MISSING_MASKS)

    def _on_mini_batches(
        self, closure: Closure | None, run: Run, called: bool = False
    ) -> MiniBatchOptimizer:
        optimizer = MiniBatchOptimizer(*self._problem_fields(closure, run, called))
        optimizer.state = self.state
        optimizer.plans = self._plans
        return optimizer

    def _on_fixed_objective(
        self, closure: Closure | None, run: Run, called: bool = False
    ) -> FixedObjectiveOptimizer:
        optimizer = FixedObjectiveOptimizer(*self._problem_fields(closure, run, called))
        optimizer.settings = self._settings()
        return optimizer

    def _problem_fields(self, closure: Closure | None, run: Run, called: bool) -> tuple[Any, ...]:
        """The first fields of a `PrimalProblem`."""
        ranks = REPLICATED if self._steps_alone(closure, run) else self._ranks()
        closure = self._distributed.with_current_parameters(closure)
        access = self._optimizes, self._state_of, self._operator, self._pruned
        return self.param_groups, *access, ranks, run, closure, called

    def _first_method(self, options: dict[str, Any]) -> type[Method]:
        declared = choice.declared_method(options, self._schedule)
        return MiniBatch if declared is None or choice.needs_mini_batches(options) else declared

    def _is_undeclared(self, groups: list[dict[str, Any]]) -> bool:
        """Whether the options leave the kind of step to the loop."""
        if choice.declared_method(groups[0], self._schedule):
            return False
        return not any(map(choice.needs_mini_batches, groups))

    def _awaits_proof(self) -> bool:
        run = self._run
        if not isinstance(run, MiniBatchRun) or self.param_groups[0]["stochastic"]:
            return False
        is_early = run.fingerprint.sketch or not cast("MiniBatch", run.method).iteration
        return bool(is_early) and self._is_undeclared(self.param_groups)

    def _steps_alone(self, closure: Closure | None, run: Run) -> bool:
        """A proof needs the loss of all ranks."""
        return super()._steps_alone(closure, run) and not (closure and self._awaits_proof())

    def _refuse_ambiguous_decay(self) -> None:
        decay = max(group["weight_decay"] for group in self.param_groups)
        if decay:
            raise ValueError(choice.AMBIGUOUS_DECAY.format(decay=decay))

    def _assume_fixed_objective(self) -> None:
        self._start_anew(choice.method_on_proof(self.param_groups[0]))
        cast("FixedRun", self._run).is_provisional = True

    def _leave_fixed_objective(self, reason: str) -> None:
        run = cast("FixedRun", self._run)
        if not run.is_provisional:
            raise ValueError(
                f"accelerate={self.param_groups[0]['accelerate']!r} needs a fixed objective, but "
                f"{reason}. With mini-batches or dropout, leave it out; after changing the data, "
                f"call reset()."
            ) from None
        if run.method.status.iteration > HARMLESS_SWITCH_STEPS:
            run.warn_once(
                "switch",
                f"after {run.method.status.iteration} steps on a fixed objective, {reason}. "
                f"Switching to mini-batch steps: pass stochastic=True to use them from the start, "
                f"or call reset() after each change of the objective.",
            )
        self._start_anew(MiniBatch)

    def _start_anew(self, kind: type[Method]) -> None:
        old = self._run
        run = new_run(kind)
        run.lr_check = old.lr_check
        run.evaluations = old.evaluations
        run.is_pruned = old.is_pruned
        self._restart(run)
        self._plans.clear()

    def _follow_the_groups(self) -> None:
        """Groups can be edited and models cast, so this runs before each step too."""
        if self._run.method.stochastic:
            return
        needs = [choice.needs_mini_batches(group) for group in self.param_groups]
        if any(needs) or self.param_groups[0]["stochastic"]:
            self._start_anew(MiniBatch)

    def _prepare(self) -> None:
        self._follow_the_groups()
        run = self._run
        if is_penalized(self.param_groups) and CLIPPING not in run.warned:
            self._watch.follow([*filter(self._optimizes, self._parameters())])
            self._watch.measures = run.clipping.needs_norms and not self._capturable
        if self._capturable:
            mark_as_stepped(self)  # A compiled step cannot tell the scheduler.
            device_numbers.move_numbers(run.method, self.param_groups, self.state.values())

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if batch_options(group).orthogonalize and any(map(is_flat_shard, group["params"])):
            raise ValueError(
                "orthogonalize=True needs whole matrices, but FullyShardedDataParallel leaves each "
                "rank a flat piece: use fully_shard"
            )
        choice.needs_mini_batches(group)
        check_lr(group, self.param_groups)
        g = self._operator(group["prox"])
        for parameter in filter(self._optimizes, group["params"]):
            g._check_input(parameter)
        check_prox(g, group["params"])

    def _fresh_state(self, group: dict[str, Any], parameter: Tensor, run: Run) -> dict[str, Any]:
        check_dtype(parameter, refusal_of_half=choice.fixed_objective_option(group))
        if self._capturable:  # A checkpoint brings its own options.
            choice.check_capturable(group)
        if isinstance(run, FixedRun):
            return FixedObjectiveOptimizer.fresh_state(group, parameter, run)
        return MiniBatchOptimizer.fresh_state(group, parameter)

    def _differs_from_a_fresh_one(self, groups: list[dict[str, Any]], run: Run) -> bool:
        return not run.method.stochastic and self._is_undeclared(groups)

    def _is_fused(self, group: dict[str, Any], tensor: Tensor) -> bool:
        if group["orthogonalize"] or not super()._is_fused(group, tensor):
            return False
        return has_kernel_for(self._operator(group["prox"]), tensor, self._run.method)

    def _has_triton_kernels(self) -> bool:
        return not (self.param_groups or [self.defaults])[0]["accelerate"]

    def _monitor(self, closure: Closure | None) -> Monitor:
        if closure is None:
            raise ValueError("minimize needs a closure for AdaPG, got None")
        for parameter in filter(self._optimizes, self._parameters()):
            check_dtype(parameter, refusal_of_half="minimize")
        monitor = super()._monitor(closure)
        if not self._is_undeclared(self.param_groups):
            return monitor
        if self.stochastic:
            self._assume_fixed_objective()
        return replace(monitor, reset=self._assume_fixed_objective)

    def _check_optimality(
        self, closure: Closure | None, objective: float, thresholds: Thresholds
    ) -> Optimality:
        return self._on_fixed_objective(closure, self._run, True).optimality(objective, thresholds)

    def _diagnose(self, closure: Closure | None) -> Fault | None:
        return self._on_fixed_objective(closure, self._run, called=True).diagnosis()

    def _entry_steps(self) -> list[Any]:
        here = self._run.method.in_metric(self._on_fixed_objective(None, self._run).stored())
        return [step for group in here.groups for step in group.steps(self.step_size)]

    def _has_changed(self, closure: Closure | None) -> bool:
        optimizer = self._on_fixed_objective(closure, self._run, called=True)
        return optimizer.run.closure_check.closure_changed(optimizer, self.step_size)

    def _objective(self, closure: Closure | None, final: bool) -> float:
        build = self._on_mini_batches if self.stochastic else self._on_fixed_objective
        optimizer = build(closure, self._run, called=True)
        if final and isinstance(optimizer, FixedObjectiveOptimizer):
            optimizer.look_for_erased_weights(is_last=True)
        try:
            return optimizer.objective(final)
        except NotImplementedError:  # A prox does not give its value.
            return math.nan
