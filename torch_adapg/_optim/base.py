"""What AdaPG and AdaAMA share as torch optimizers: groups, state, readings and checkpoints."""

from __future__ import annotations

import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._checkpoint import state_dict as checkpoints
from .._checkpoint.keys import BOOKKEEPING_KEYS, CODE_OPTIONS, FORMAT, RUN, STATE_KEYS, bookkeeping
from .._distributed import detection as survey
from .._distributed.join import JoinGuard
from .._distributed.ranks import ALONE, Ranks, is_joined
from .._errors import AdaPGWarning
from .._methods.accelerated.method import Accelerated
from .._methods.minibatch.method import MiniBatch
from .._methods.momentum import Momentum
from .._methods.plain import Plain
from .._methods.shared.step_sizes import Settings
from .._problem.buffers import LastPoint
from .._problem.variables import Evaluation
from .._rule import Schedule, checked_pair
from .._run import Method, Run
from .._termination.optimality_check import Allowance, Findings
from ..prox import Operator
from ..prox._foreign import as_operator
from . import fused as fusing
from .options import IMPLIED, SHARED_OPTIONS, Options, check_keys, checked_defaults, number

Closure = Callable[[], Any]
LATER_OPTIONS = ("weight_decay", "momentum")  # than format 1


class ProximalOptimizer(torch.optim.Optimizer):
    """Tensors live in `state`, allocated up front. Numbers live in one `Run` that all groups hold.

    A step works on a copy of the `Run`, and commits it at its end.
    """

    _name: str

    def __init__(
        self,
        params: Any,
        defaults: dict[str, Any],
        schedule: Schedule | None,
        process_group: Any,
        fused: bool | None,
    ) -> None:
        self._fused = fusing.checked(fused)  # in no group, so a checkpoint does not fix the path
        self._pruned: dict[Tensor, Tensor] = {}  # masks of the entries that are held at zero
        self._schedule = schedule
        self._zero = survey.enclosing_zero()
        self._process_group = self._zero.process_group if self._zero else process_group
        self._surveyed: Ranks | None = None
        self._in_lockstep: bool | None = None
        self._join_guard: JoinGuard | None = None
        self._operators: dict[int, tuple[Operator, Any]] = {}
        super().__init__(params, checked_defaults(defaults, schedule))

    @property
    def step_size(self) -> float:
        """γ_k, the latest step size, before any group's `lr`."""
        return self._run.method.readings.step_size or self.param_groups[0]["initial_step"] or 0.0

    @property
    def curvature(self) -> float:
        """ℓ_k = ⟨d, s⟩ / ‖s‖², the latest measured curvature."""
        return self._run.method.readings.curvature

    @property
    def lipschitz(self) -> float:
        """L_k = ‖d‖ / ‖s‖, the latest local Lipschitz estimate."""
        return self._run.method.readings.lipschitz

    @property
    def residual(self) -> float:
        """The latest measure of how far the parameters are from a solution, where it is zero.

        On a fixed objective it is ‖x − prox(x − γ∇f(x))‖ / γ at the last point that was kept. On
        mini-batches it is the norm of the last batch's gradient plus a subgradient of g.
        """
        return self._run.method.readings.residual

    @property
    def fused(self) -> bool:
        """Whether the compiled kernels step every trainable parameter, and not torch operations."""
        return self._fused is not False and not any(map(fusing.obstacle, self._stepped_tensors()))

    def reset(self) -> None:
        """Forget what was learnt about the objective. Call this after changing it."""
        self._restart(Run(_first_method(self.param_groups[0]), lr_watch=self._run.lr_watch))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, also in mid-run. On a fixed objective, that restarts the step size."""
        if not isinstance(param_group, dict):
            raise TypeError(f"a parameter group must be a dict, got {type(param_group).__name__}")
        shared = self.param_groups[0] if self.param_groups else self.defaults
        check_keys(param_group, self.defaults, shared)
        group = Options({k: v for k, v in param_group.items() if k not in BOOKKEEPING_KEYS})
        group.update({key: shared[key] for key in SHARED_OPTIONS if key in self.defaults})
        super().add_param_group(group)
        self.param_groups.pop()  # until it has passed every check
        for key in LATER_OPTIONS:
            if key in group and key not in param_group and number(group, key) == IMPLIED[key]:
                del group[key]
        run = self._run if self.param_groups else Run(_first_method(group))
        group.update(bookkeeping(self._name, run))
        self._check_group(group)
        states = {p: self._fresh_state(group, p) for p in group["params"] if self._optimizes(p)}
        if self._fused:
            fusing.require(self._stepped_tensor(p, state) for p, state in states.items())
        self.param_groups.append(group)
        self._surveyed = self._in_lockstep = None
        self.state.update(states)
        run.lr_watch.note_given(number(group, "lr"))
        if run.method.readings.iteration and not isinstance(run.method, MiniBatch):
            self.reset()

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain data only. A prox, schedule or operator stays with the optimizer."""
        for group in self.param_groups:
            for parameter in filter(self._optimizes, group["params"]):
                self._state_of(group, parameter)
        saved = super().state_dict()
        saved["param_groups"] = [checkpoints.saved_group(group) for group in saved["param_groups"]]
        saved["state"] = {
            key: checkpoints.saved_state(each) for key, each in saved["state"].items()
        }
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint whole, or refuse it and change nothing."""
        state_dict = dict(state_dict)
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, state_dict) or state_dict
        checkpoints.check_groups(state_dict, self.param_groups)
        run = self._loaded_run(state_dict["param_groups"])
        groups, states = [], {}
        for live, saved in zip(self.param_groups, state_dict["param_groups"]):
            group = {**live, **saved, "params": live["params"], **bookkeeping(self._name, run)}
            for key in filter(live.__contains__, CODE_OPTIONS):
                group[key] = live[key]
                if saved.get(key) and live[key] is None:
                    message = f"the checkpoint had {key}={saved[key]}; this optimizer has none"
                    warnings.warn(message, AdaPGWarning, stacklevel=2)
            groups.append(group)
            for parameter, key in zip(live["params"], saved["params"]):
                if key in state_dict["state"]:
                    template = self._fresh_state(group, parameter)
                    states[parameter] = checkpoints.filled(template, state_dict["state"][key], key)
                elif self._optimizes(parameter):  # it was frozen when the checkpoint was taken
                    states[parameter] = self._fresh_state(group, parameter)
        for live, group, saved in zip(self.param_groups, groups, state_dict["param_groups"]):
            live.update(group)
            if "weight_decay" not in saved:
                live.pop("weight_decay", None)
        self.state.clear()
        self.state.update(states)
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    @staticmethod
    def profile_hook_step(func: Callable[..., Any]) -> Callable[..., Any]:
        """Skips torch's wrapper when nothing listens: it is a fifth of a small model's step."""
        hooked = torch.optim.Optimizer.profile_hook_step(func)

        @functools.wraps(func)
        def step(self: ProximalOptimizer, *args: Any, **kwargs: Any) -> Any:
            return (hooked if _is_observed(self) else func)(self, *args, **kwargs)

        return step

    def __getstate__(self) -> dict[str, Any]:
        run = checkpoints.saved_run(self._run)
        return {
            **super().__getstate__(),
            "param_groups": [{**group, RUN: run} for group in self.param_groups],
            "_schedule": self._schedule,
            "_fused": self._fused,
            "_operators": {},
            "_pruned": self._pruned,
            # A process group cannot be copied; the copy steps with all ranks.
            "_process_group": self._process_group and None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        unsaved = dict.fromkeys(("_zero", "_surveyed", "_in_lockstep", "_join_guard"))
        super().__setstate__({"_pruned": {}, "_fused": None, **unsaved, **state})
        self.param_groups = list(map(Options, self.param_groups))
        self.defaults.pop("differentiable", None)  # torch adds it, and it is no option here
        run = self._loaded_run(checkpoints.unpickled_groups(self.param_groups))
        for group in self.param_groups:
            outdated = group["format"] < FORMAT
            group.update(bookkeeping(self._name, run))
            for parameter in filter(self.state.get, group["params"] if outdated else ()):
                template = self._fresh_state(group, parameter)
                self.state[parameter] = checkpoints.filled(
                    template, self.state[parameter], "copied"
                )

    @property
    def _run(self) -> Run:
        return self.param_groups[0][RUN]

    def _ranks(self) -> Ranks:
        """The first call in a distributed run takes a collective."""
        if isinstance(self._process_group, Ranks):  # from the fit or the step that built this one
            return self._process_group
        if not is_joined(self._process_group):
            return ALONE
        if self._surveyed is None:
            groups = [group["params"] for group in self.param_groups]
            self._surveyed = survey.survey(self._process_group, groups, self._zero)
        return self._surveyed

    def _steps_alone(self, closure: Closure | None, run: Run) -> bool:
        """Whether a step needs no collective."""
        return bool(self._in_lockstep) and run.needs_no_loss(closure)

    def _commit(self, run: Run) -> None:
        for group in self.param_groups:
            group[RUN] = run

    def _restart(self, run: Run) -> None:
        self._commit(run)
        for group in self.param_groups:
            for parameter in filter(self.state.__contains__, group["params"]):
                self.state[parameter] = self._restarted_state(group, parameter)

    def _loaded_run(self, saved_groups: list[dict[str, Any]]) -> Run:
        proxes = (group["prox"] for group in self.param_groups)
        convex = [isinstance(g, (list, tuple)) or self._operator(g).convex for g in proxes]
        return checkpoints.loaded_run(saved_groups, convex)

    def _settings(self) -> Settings:
        group = self.param_groups[0]
        return Settings(
            _checked_pair(group["q"], group["r"]), self._schedule, group["initial_step"]
        )

    def _check_group(self, group: dict[str, Any]) -> None:
        for key in IMPLIED:
            number(group, key)

    def _optimizes(self, parameter: Tensor) -> bool:
        if parameter.requires_grad or isinstance(parameter, torch.nn.Parameter):
            return parameter.requires_grad
        return parameter.grad is not None or parameter in self.state  # gradients written by hand

    def _operator(self, prox: Any) -> Operator:
        """The operator for a group's `prox`, which the user may replace between steps."""
        if isinstance(prox, Operator):
            return prox
        if id(prox) not in self._operators:
            if len(self._operators) > 2 * len(self.param_groups):
                self._operators.clear()
            self._operators[id(prox)] = as_operator(prox), prox  # which keeps its id in use
        return self._operators[id(prox)][0]

    def _stepped_tensor(self, parameter: Tensor, state: dict[str, Any]) -> Tensor:
        """The tensor that the method moves for this parameter."""
        return parameter

    def _stepped_tensors(self) -> Iterator[Tensor]:
        for group in self.param_groups:
            for parameter in filter(self._optimizes, group["params"]):
                yield self._stepped_tensor(parameter, self._state_of(group, parameter))

    def _fresh_state(self, group: dict[str, Any], parameter: Tensor) -> dict[str, Any]:
        raise NotImplementedError

    def _restarted_state(self, group: dict[str, Any], parameter: Tensor) -> dict[str, Any]:
        return self._fresh_state(group, parameter)

    def _objective(self, closure: Closure | None, *, final: bool) -> float:
        """The objective at the parameters if `final`, else at the latest evaluated point."""
        raise NotImplementedError

    def _examine(self, closure: Closure | None, objective: float, allowance: Allowance) -> Findings:
        """Whether the parameters solve the problem, from fresh evaluations."""
        raise NotImplementedError

    def _has_changed(self, closure: Closure | None) -> bool:
        """Whether f is no longer what it was at the stored point."""
        raise NotImplementedError

    def _in_metric(self, evaluation: Evaluation) -> Evaluation:
        method = self._run.method
        return method.metric.attach(evaluation) if isinstance(method, Accelerated) else evaluation

    def _state_of(self, group: dict[str, Any], parameter: Tensor) -> dict[str, Any]:
        """The state of a parameter, which may have been unfrozen, moved or cast since last time."""
        state = self.state[parameter]
        if not state:
            state.update(self._fresh_state(group, parameter))
        stored = LastPoint(state, STATE_KEYS).last_point
        cast = stored.dtype is not parameter.dtype and stored.real.dtype != parameter.real.dtype
        if cast or stored.device != parameter.device:
            state.update(checkpoints.filled(self._fresh_state(group, parameter), state, "moved"))
        return state


_checked_pair = functools.lru_cache(maxsize=8)(checked_pair)  # it runs at every step


def _first_method(options: dict[str, Any]) -> Method:
    if options.get("stochastic"):
        return MiniBatch()
    if options["accelerate"] == "momentum":
        return Momentum()
    return Accelerated() if options["accelerate"] else Plain()


def _is_observed(optimizer: torch.optim.Optimizer) -> bool:
    module = sys.modules[torch.optim.Optimizer.__module__]
    try:
        return bool(
            optimizer._optimizer_step_pre_hooks
            or optimizer._optimizer_step_post_hooks
            or module._global_optimizer_pre_hooks
            or module._global_optimizer_post_hooks
            or torch.autograd.profiler._is_profiler_enabled
        )
    except AttributeError:  # a torch that keeps these elsewhere
        return True
