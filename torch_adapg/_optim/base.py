"""What the optimizers share: groups, state, the status of the run, and checkpoints."""

import functools
from collections.abc import Callable, Iterator
from functools import partial
from operator import attrgetter
from typing import Any, ClassVar, Generic, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.parameter import UninitializedParameter, is_lazy

from .. import _compiled as compiled
from .._checkpoint import migration
from .._checkpoint import state_dict as checkpoints
from .._checkpoint.distributed import carried_states, fit_to_fresh_optimizer
from .._compat import has_step_listeners, load_hooks, with_own_step_tracking
from .._distributed import (
    DistributedContext,
    JoinGuard,
    Ranks,
    copy_state_of_last_rank,
    is_flat_shard,
)
from .._errors import warn
from .._kernels.half_precision import wide_dtype
from .._methods import choose_method
from .._methods.protocol import Method
from .._problem import Closure, Settings
from .._rule import Schedule, checked_pair
from .._run import FixedRun, Run, new_run, run_from, saved_run
from .._termination.optimality import Fault, Optimality, Thresholds
from ..prox import Operator
from ..prox._foreign import Zero, as_operator
from .fused import require_fused, why_not_fused
from .monitor import Monitor
from .options import SHARED_OPTIONS, check_keys, given_pair, number

NO_PENALTY = Zero()
RunType = TypeVar("RunType", bound=Run)


class ProximalOptimizer(torch.optim.Optimizer, Generic[RunType]):
    """Tensors live in `state`, allocated up front. Numbers live in one `Run`.

    A step works on a copy of the `Run`, and commits it at its end. A subclass gives the problem.
    """

    _name: ClassVar[str]
    # Masks of the entries that are held at zero. `None` if the optimizer cannot prune.
    _pruned: dict[Tensor, Tensor] | None = None
    _capturable = False
    _present_run: RunType
    _published_run: Any = None  # The last saved run that this optimizer wrote into its own groups.
    _fused_signature: Any = None
    _is_in_graph = False  # Whether a CUDA graph has recorded a step with the present masks.

    def __init__(
        self,
        params: Any,
        defaults: dict[str, Any],
        schedule: Schedule | None,
        process_group: Any,
        fused: bool | None,
    ) -> None:
        if fused is not None and not isinstance(fused, bool):
            raise TypeError(f"fused must be True, False or None, got {fused!r}")
        self._fused = fused  # Kept out of the groups, so that a checkpoint does not fix the path.
        self._schedule = schedule
        self._distributed = DistributedContext(self, process_group)
        self._operators: dict[int, tuple[Operator, Any]] = {}
        super().__init__(params, defaults)

    @property
    def step_size(self) -> float:
        """γ_k, the latest step size, before any group's `lr`."""
        return self._run.method.status.step_size or self._settings().initial_step or 0.0

    @property
    def curvature(self) -> float:
        """ℓ_k = ⟨d, s⟩ / ‖s‖², the latest measured curvature."""
        return self._run.method.status.curvature

    @property
    def lipschitz(self) -> float:
        """L_k = ‖d‖ / ‖s‖, the latest local Lipschitz estimate."""
        return self._run.method.status.lipschitz

    @property
    def residual(self) -> float:
        """The latest measure of how far the parameters are from a solution, where it is zero.

        On a fixed objective it is ‖x − prox(x − γ∇f(x))‖ / γ at the last point that was kept. On
        mini-batches it is the norm of the last batch's gradient plus a subgradient of g.
        """
        return self._run.method.status.residual

    @property
    def fused(self) -> bool:
        """Whether the compiled kernels step every trainable parameter, and not torch operations."""
        if self._path is False:
            return False
        self._migrate()
        with compiled.allowed(self._path):
            return all(
                self._is_fused(group, self._stepped_tensor(p, self._state_of(group, p)))
                for group in self.param_groups
                for p in filter(self._optimizes, group["params"])
            )

    @property
    def _path(self) -> bool | None:
        """`fused` as it applies. The C++ loops read their numbers, which no graph would see."""
        return bool(self._fused) if self._capturable else self._fused

    def reset(self) -> None:
        """Forget what was learnt about the objective. Call this after changing it."""
        run = new_run(self._first_method(self.param_groups[0]))
        run.lr_check = self._run.lr_check
        self._restart(run)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, also in mid-run. On a fixed objective, that restarts the step size."""
        if not isinstance(param_group, dict):
            raise TypeError(f"a parameter group must be a dict, got {type(param_group).__name__}")
        shared = self.param_groups[0] if self.param_groups else self.defaults
        # `ZeroRedundancyOptimizer` copies all of the constructor's arguments into the groups.
        own = {"fused": self._fused, "capturable": self._capturable}
        param_group = {k: v for k, v in param_group.items() if k not in own or v is not own[k]}
        check_keys(param_group, self.defaults, shared)
        group = param_group | {key: shared[key] for key in SHARED_OPTIONS if key in self.defaults}
        super().add_param_group(group)
        self.param_groups.pop()  # The group stays out until it has passed every check.
        run = self._run if self.param_groups else new_run(self._first_method(group))
        group.update(checkpoints.bookkeeping(self._name))
        self._check_group(group)
        trained = filter(self._optimizes, group["params"])
        states = {p: self._fresh_state(group, p, run) for p in trained}
        if self._fused:
            tensors = (self._stepped_tensor(p, state) for p, state in states.items())
            require_fused(tensors, self._has_triton_kernels())
        self.param_groups.append(group)
        self._commit(run)
        self._distributed.detected = None
        self._distributed.is_replicated = None
        self.state.update(states)
        run.lr_check.note_given(number(group, "lr"))
        if run.method.status.iteration and not run.method.stochastic:
            self.reset()

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain data only. A prox, schedule or operator stays with the optimizer."""
        list(self._stepped_tensors())  # A parameter that was unfrozen gets its state now.
        saved = super().state_dict()
        saved["param_groups"] = [checkpoints.saved_group(group) for group in saved["param_groups"]]
        saved["param_groups"][0]["run"] |= saved_run(self._run.numbers())
        like = self._parameters()
        states = saved["state"].items()
        masks = [*map((self._pruned or {}).get, like)]
        saved["state"] = {k: checkpoints.saved_state(own, like[k], masks[k]) for k, own in states}
        if self._differs_from_a_fresh_one(self.param_groups, self._run):
            for group in saved["param_groups"]:
                fit_to_fresh_optimizer(group, saved["state"], like)
        if any(map(is_flat_shard, like)):
            checkpoints.even_out_subgradients(saved["state"].values())
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint whole, or refuse it and change nothing."""
        state_dict = dict(state_dict)
        pre_hooks, post_hooks = load_hooks(self)
        for hook in pre_hooks:
            state_dict = hook(self, state_dict) or state_dict
        checkpoints.check_groups(state_dict, self.param_groups)
        for live, saved in zip(self.param_groups, state_dict["param_groups"]):
            for key in filter(live.__contains__, checkpoints.CODE_OPTIONS):
                if saved.get(key) and live[key] is None:
                    message = f"the checkpoint had {key}={saved[key]}; this optimizer has none"
                    warn(message)
        # `torch.distributed.checkpoint` puts the numbers of parameter 0 beside it, under "0".
        state = state_dict["state"]
        self._load(state_dict["param_groups"], {k: state[k] | state.get(str(k), {}) for k in state})
        for hook in post_hooks:
            hook(self)

    @staticmethod
    def profile_hook_step(func: Callable[..., Any]) -> Callable[..., Any]:
        """Skips torch's wrapper when nothing listens: it is a fifth of a small model's step."""
        hooked = torch.optim.Optimizer.profile_hook_step(func)

        @functools.wraps(func)
        def step(self: ProximalOptimizer, *args: Any, **kwargs: Any) -> Any:
            return (hooked if has_step_listeners(self) else func)(self, *args, **kwargs)

        eager = torch.compiler.disable(step)  # Unless capturable, it branches on what it reads.

        @functools.wraps(func)
        def traced_or_eager(self: ProximalOptimizer, *args: Any, **kwargs: Any) -> Any:
            return (step if self._capturable else eager)(self, *args, **kwargs)

        return with_own_step_tracking(traced_or_eager)

    def __getstate__(self) -> dict[str, Any]:
        self._migrate()
        # A process group cannot be copied, so the copy steps with all ranks.
        own = {"_process_group": self._distributed.process_group and None, "_pruned": self._pruned}
        own["_capturable"] = self._capturable
        first, *others = self.param_groups
        own["param_groups"] = [first | {"run": saved_run(self._run.numbers())}, *others]
        return {**super().__getstate__(), "_schedule": self._schedule, "_fused": self._fused, **own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"_fused": None, **state, "_operators": {}, "_proxes": []}
        self._distributed = DistributedContext(self, state.pop("_process_group"))
        super().__setstate__(state)
        self.defaults = migration.IMPLIED_OPTIONS.get(self._name, {}) | self.defaults
        self.defaults.pop("differentiable", None)  # torch adds it, and it is no option here.
        self._migrate()

    def _step(self, closure: Closure | None) -> Any:
        raise NotImplementedError

    def _fresh_state(
        self, group: dict[str, Any], parameter: Tensor, run: RunType
    ) -> dict[str, Any]:
        raise NotImplementedError

    def _differs_from_a_fresh_one(self, groups: list[dict[str, Any]], run: Run) -> bool:
        """Whether this run has other buffers than a new optimizer with these groups."""
        return False

    def _objective(self, closure: Closure | None, final: bool) -> float:
        """The objective at the parameters if `final`, else at the latest evaluated point."""
        raise NotImplementedError

    def _check_optimality(
        self, closure: Closure | None, objective: float, thresholds: Thresholds
    ) -> Optimality:
        """Whether the parameters solve the problem, from fresh evaluations."""
        raise NotImplementedError

    def _diagnose(self, closure: Closure | None) -> Fault | None:
        """What is wrong with f, after a run has failed."""
        return None

    def _entry_steps(self) -> list[Any]:
        """The step of each parameter in the metric, and then that of each dual of a term."""
        raise NotImplementedError

    def _has_changed(self, closure: Closure | None) -> bool:
        """Whether f is no longer what it was at the stored point."""
        raise NotImplementedError

    def _first_method(self, options: dict[str, Any]) -> type[Method]:
        return choose_method(options["accelerate"] or False)

    def _monitor(self, closure: Closure | None) -> Monitor:
        self._distributed.look_for_zero()
        return Monitor(
            run=lambda: cast("FixedRun", self._run),
            step=partial(self._step_from_no_gradients, closure),
            reset=self.reset,
            dtypes=lambda: {p.dtype for p in self._parameters() if self._optimizes(p)},
            objective=partial(self._call, self._objective, closure),
            check_optimality=partial(self._call, self._check_optimality, closure),
            diagnose=partial(self._call, self._diagnose, closure),
            entry_steps=partial(self._call, self._entry_steps),
            has_changed=partial(self._call, self._has_changed, closure),
        )

    def _step_from_no_gradients(self, closure: Closure | None) -> None:
        if closure is not None:  # The closure may not call `zero_grad` itself.
            for parameter in self._parameters():
                if parameter.requires_grad:
                    parameter.grad = None
        self.step(closure)

    def _call(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """Runs a method that passes over tensors: without autograd, and as `fused` asks."""
        with torch.set_grad_enabled(False):
            if torch.compiler.is_compiling() or self._path is None:
                return work(*arguments)
            if self._fused:  # Parameters may have been moved since they were given.
                self._require_fused()
            with compiled.allowed(self._path):
                return work(*arguments)

    def _require_fused(self) -> None:
        """Raise if a parameter has no kernel. Checked again only when the parameters change."""
        params = self._parameters()
        kinds = list(map(attrgetter("requires_grad", "dtype", "device"), params))
        strides = [() if type(p) is UninitializedParameter else p.stride() for p in params]
        signature = compiled.may_bypass_torch(), kinds, strides
        if signature != self._fused_signature:
            require_fused(self._stepped_tensors(), self._has_triton_kernels())
            self._fused_signature = signature

    def _step_with_all_ranks(self, closure: Closure | None) -> Any:
        """The first step under a `join()` has all ranks in it, and sets up the guard."""
        context = self._distributed
        if torch.compiler.is_compiling():
            return self._call(self._step, closure)
        if context.join_guard:
            context.join_guard.before_step()
        loss = self._call(self._step, closure)
        if context.zero is not None:  # ZeRO saves the live groups, and never calls `state_dict`.
            self._published_run = saved_run(self._run.numbers())
            self.param_groups[0]["run"] = self._published_run
        if context.detected and context.detected.size > 1:
            parameters = self._parameters()
            alone = self._steps_alone(closure, self._run)
            context.join_guard = context.join_guard or JoinGuard(parameters, self._after_join)
            context.join_guard.after_step(parameters, needs_every_rank=not alone)
        return loss

    def _after_join(self, is_last_joiner: bool) -> None:
        ranks = self._distributed.detected
        if ranks:
            states = [self.state.get(p, {}) for p in self._parameters()]
            saved = copy_state_of_last_rank(ranks, is_last_joiner, states, self._run.numbers())
            self._commit(run_from(saved))

    def _ranks(self) -> Ranks:
        return self._distributed.ranks(self.param_groups)

    def _steps_alone(self, closure: Closure | None, run: Run) -> bool:
        """Whether a step needs no collective."""
        return bool(self._distributed.is_replicated) and run.needs_no_loss(closure)

    @property
    def _run(self) -> RunType:
        self._migrate()
        return self._present_run

    def _migrate(self) -> None:
        """Unpickling, ZeRO and Lightning write saved groups and state directly."""
        written = self.param_groups[0]["run"]
        if not written or written is self._published_run:
            return
        for group, prox in zip(self.param_groups, self._proxes):
            if isinstance(group["prox"], str):  # `state_dict` saves only the prox's name.
                group["prox"] = prox
        self._load(self.param_groups, {p: state for p, state in self.state.items() if state})

    def _load(self, saved_groups: list[dict[str, Any]], saved_state: dict[Any, Any]) -> None:
        proxes = (group["prox"] for group in self.param_groups)
        convex = [isinstance(g, (list, tuple)) or self._operator(g).convex for g in proxes]
        saved_state = carried_states(saved_groups, saved_state)
        saved_groups, saved_state, numbers = migration.migrated(saved_groups, saved_state, convex)
        run: Any = run_from(numbers)
        groups = []
        states = {}
        masks = {}
        for live, saved in zip(self.param_groups, saved_groups):
            kept = {key: live[key] for key in ("params", *checkpoints.CODE_OPTIONS) if key in live}
            groups.append(live | saved | kept | checkpoints.bookkeeping(self._name))
        may_lack_buffers = self._differs_from_a_fresh_one(groups, run)
        gradient_key = run.method.Buffers.GRADIENT
        for group, saved in zip(groups, saved_groups):
            for position, (parameter, key) in enumerate(zip(group["params"], saved["params"])):
                # The parameter was frozen when the checkpoint was taken.
                if key not in saved_state:
                    if self._optimizes(parameter):
                        states[parameter] = self._fresh_state(group, parameter, run)
                    continue
                found = checkpoints.with_stacked_history(saved_state[key])
                label = position if key is parameter else key
                like = found[gradient_key] if is_lazy(parameter) else parameter
                # The prox that needs a saved subgradient may be set only after loading.
                with_prox = {"prox": ""} if "negative_subgradient" in found else {}
                state = self._fresh_state(group | with_prox, like, run)
                if state.keys() <= found.keys() or not may_lack_buffers:
                    state = checkpoints.filled(state, found, label)
                attached = self.state.get(parameter, {}) | found
                states[parameter] = state | checkpoints.pruning_state(attached)
                if found.get(checkpoints.MASK) is not None:
                    masks[parameter] = checkpoints.loaded_mask(found, like, label)
        restarts = not run.method.status.iteration or (may_lack_buffers and run.method.accelerate)
        checkpoints.complete_flat_shards(states, restarts)
        for live, group in zip(self.param_groups, groups):
            live.clear()
            live.update({k: v for k, v in group.items() if k not in migration.RETIRED_GROUP_KEYS})
        self._commit(run)
        self.state.clear()
        self.state.update(states)
        if self._pruned is not None:  # A scheduler holds this same dict.
            masks = self._pruned | masks
            self._pruned.clear()
            self._pruned.update({p: mask for p, mask in masks.items() if mask is not None})

    def _commit(self, run: Any) -> None:
        self._present_run = run
        self._proxes = [group["prox"] for group in self.param_groups]

    def _restart(self, run: Run) -> None:
        self._commit(run)
        for group in self.param_groups:
            for parameter in filter(self.state.__contains__, group["params"]):
                self.state[parameter] = self._restarted_state(group, parameter)

    def _restarted_state(self, group: dict[str, Any], parameter: Tensor) -> dict[str, Any]:
        fresh = self._fresh_state(group, parameter, self._present_run)
        return fresh | checkpoints.pruning_state(self.state[parameter])

    def _settings(self) -> Settings:
        group = self.param_groups[0]
        pair = given_pair(group)
        pair = pair if self._capturable else _checked_pair(*pair)  # Tracing warns of a cache.
        return Settings(pair, self._schedule, group["initial_step"])

    def _check_group(self, group: dict[str, Any]) -> None:
        for key in ("lr", "weight_decay"):
            number(group, key)

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _optimizes(self, parameter: Tensor) -> bool:
        if parameter.requires_grad or isinstance(parameter, torch.nn.Parameter):
            return parameter.requires_grad and not isinstance(parameter, UninitializedParameter)
        # A plain tensor may have its gradient written by hand.
        return parameter.grad is not None or parameter in self.state

    def _operator(self, prox: Any) -> Operator:
        """The operator for a group's `prox`, which the user may replace between steps."""
        if isinstance(prox, Operator):
            return prox
        if prox is None:
            return NO_PENALTY
        if id(prox) not in self._operators:
            if len(self._operators) > 2 * len(self.param_groups):
                self._operators.clear()
            self._operators[id(prox)] = as_operator(prox), prox  # Holding it keeps its id in use.
        return self._operators[id(prox)][0]

    def _is_fused(self, group: dict[str, Any], tensor: Tensor) -> bool:
        return not why_not_fused(tensor, self._has_triton_kernels())

    def _has_triton_kernels(self) -> bool:
        return False

    def _stepped_tensor(self, parameter: Tensor, state: dict[str, Any]) -> Tensor:
        """The tensor that the method moves for this parameter."""
        return parameter

    def _stepped_tensors(self) -> Iterator[Tensor]:
        self._migrate()
        for group in self.param_groups:
            for parameter in filter(self._optimizes, group["params"]):
                yield self._stepped_tensor(parameter, self._state_of(group, parameter))

    def _state_of(self, group: dict[str, Any], parameter: Tensor) -> dict[str, Any]:
        """The state of a parameter, which may have been unfrozen, moved or cast since last time."""
        state = self.state[parameter]
        run = self._present_run
        dtype = parameter.dtype
        if not state:
            state.update(self._fresh_state(group, parameter, run))
        stored = state[run.method.Buffers.GRADIENT]
        if stored.dtype is not dtype and run.method.stochastic:
            dtype = wide_dtype(dtype)
        cast = stored.dtype is not dtype and stored.dtype.to_real() != dtype.to_real()
        if cast or stored.device != parameter.device:
            fresh = self._fresh_state(group, parameter, run)
            state.update(fresh if stored.is_meta else checkpoints.filled(fresh, state, "moved"))
        return state


# The rest of the package reaches an optimizer's private parts through these four functions only.
def monitor_of(optimizer: ProximalOptimizer, closure: Closure | None) -> Monitor:
    return optimizer._monitor(closure)  # noqa: SLF001


def masks_of(optimizer: object) -> dict[Tensor, Tensor] | None:
    return optimizer._pruned if isinstance(optimizer, ProximalOptimizer) else None  # noqa: SLF001


def method_of(optimizer: Any) -> Method:
    return optimizer._run.method  # noqa: SLF001


def before_masks_change(optimizer: Any) -> None:
    if optimizer._is_in_graph:  # noqa: SLF001
        optimizer._is_in_graph = False  # noqa: SLF001
        message = "pruning has replaced masks that a CUDA graph of the step reads: capture it again"
        warn(message)


_checked_pair = functools.lru_cache(maxsize=8)(checked_pair)  # Called at every step.
