"""What AdaPG and AdaAMA share as torch optimizers: options, state, diagnostics, checkpoints."""

from __future__ import annotations

import difflib
import functools
import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._errors import AdaPGWarning
from .._rule import Schedule, checked_pair
from .._validation import positive, single
from ..prox import Operator
from ..prox._foreign import as_operator
from . import checkpoint, lbfgs
from .problem import Group, Settings, Variable
from .run import Run
from .sharding import Ranks, local, stacked_zeros

DEFAULT_Q, DEFAULT_R = 3 / 2, 3 / 4
SHARED_OPTIONS = ("q", "r", "initial_step", "accelerate", "stochastic")
# Keys that torch, its schedulers and Lightning put in groups.
TOLERATED_KEYS = {"params", "param_names", "name", "initial_lr", "max_lr", "min_lr", "swa_lr"}
BOOKKEEPING_KEYS = {"optimizer", "format", "run", "last_lr", "descent"}
DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class ProximalOptimizer(torch.optim.Optimizer):
    """Tensors live in `state`, allocated up front. Numbers live in the groups, under `run`."""

    _name: str

    def __init__(
        self, params: Any, defaults: dict[str, Any], schedule: Schedule | None, process_group: Any
    ) -> None:
        defaults["q"], defaults["r"] = checked_pair(defaults["q"], defaults["r"])
        if defaults["initial_step"] is not None:
            defaults["initial_step"] = single("initial_step", defaults["initial_step"], positive)
        if not isinstance(defaults["accelerate"], bool):
            raise TypeError(f"accelerate must be True or False, got {defaults['accelerate']!r}")
        if schedule is not None and not callable(schedule):
            raise TypeError(f"schedule must be callable, got {schedule!r}")
        self._schedule = schedule
        self._process_group = process_group
        self._operators: dict[int, Operator] = {}
        super().__init__(params, defaults)

    @property
    def step_size(self) -> float:
        """γ_k, the latest step size, before any group's `lr`."""
        return self._run.step_size or self.param_groups[0]["initial_step"] or 0.0

    @property
    def curvature(self) -> float:
        """ℓ_k = ⟨d, s⟩ / ‖s‖², the latest measured curvature."""
        return self._run.curvature

    @property
    def lipschitz(self) -> float:
        """L_k = ‖d‖ / ‖s‖, the latest local Lipschitz estimate."""
        return self._run.lipschitz

    @property
    def residual(self) -> float:
        """‖x^k − x^{k−1}‖ / γ_k, the latest fixed-point residual. It is zero at a solution."""
        return self._run.residual

    def reset(self) -> None:
        """Forget what was learnt about the objective. Call this after changing it."""
        self._commit(Run())
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter in self.state:
                    self.state[parameter] = self._restarted_state(group, parameter)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, also in mid-run. On a fixed objective, that restarts the step size."""
        if not isinstance(param_group, dict):
            raise TypeError(f"a parameter group must be a dict, got {type(param_group).__name__}")
        self._check_keys(param_group)
        group = {key: value for key, value in param_group.items() if key not in BOOKKEEPING_KEYS}
        for key in SHARED_OPTIONS:
            if self.param_groups and key in self.defaults:
                group[key] = self.param_groups[0][key]
        super().add_param_group(group)
        self.param_groups.pop()  # until it has passed every check
        run = self._run if self.param_groups else Run()
        group.update(optimizer=self._name, format=checkpoint.FORMAT, run=run)
        group.update(last_lr=1.0, descent=0.0)
        self._check_group(group)
        states = {p: self._fresh_state(group, p) for p in group["params"] if self._optimizes(p)}
        self.param_groups.append(group)
        self.state.update(states)
        if run.iteration and not run.stochastic:
            self.reset()

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain data only. A prox, schedule or operator stays with the optimizer."""
        self._follow_parameters()
        saved = super().state_dict()
        saved["param_groups"] = [checkpoint.plain_group(group) for group in saved["param_groups"]]
        saved["state"] = {key: self._saved_state(state) for key, state in saved["state"].items()}
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint whole, or refuse it and change nothing."""
        state_dict = dict(state_dict)
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = hook(self, state_dict) or state_dict
        checkpoint.check_groups(state_dict, self.param_groups)
        run = Run(**state_dict["param_groups"][0]["run"])
        groups, states = [], {}
        for live, saved in zip(self.param_groups, state_dict["param_groups"]):
            group = {**live, **saved, "params": live["params"], "run": run}
            for key in checkpoint.LIVE_OPTIONS:
                if key in live:
                    group[key] = live[key]
                    if saved.get(key) and live[key] is None:
                        message = f"the checkpoint had {key}={saved[key]}; this optimizer has none"
                        warnings.warn(message, AdaPGWarning, stacklevel=2)
            groups.append(group)
            for parameter, key in zip(live["params"], saved["params"]):
                if key in state_dict["state"]:
                    template = self._fresh_state(group, parameter)
                    states[parameter] = checkpoint.filled(template, state_dict["state"][key], key)
                elif self._optimizes(parameter):  # it was frozen when the checkpoint was taken
                    states[parameter] = self._fresh_state(group, parameter)
        for live, group in zip(self.param_groups, groups):
            live.update(group)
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
        own: dict[str, Any] = {"_schedule": self._schedule, "_operators": {}}
        # A process group cannot be copied; the copy steps with all ranks.
        return {**super().__getstate__(), **own, "_process_group": self._process_group and None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.defaults.pop("differentiable", None)  # torch adds it, and it is no option here

    @property
    def _run(self) -> Run:
        return self.param_groups[0]["run"]

    def _commit(self, run: Run) -> None:
        for group in self.param_groups:
            group["run"] = run

    def _settings(self) -> Settings:
        group, run = self.param_groups[0], self._run
        pair = group["q"], group["r"]
        if pair != (run.q, run.r):
            pair = checked_pair(*pair)
        return Settings(pair, self._schedule, group["initial_step"])

    def _check_keys(self, group: dict[str, Any]) -> None:
        shared = self.param_groups[0] if self.param_groups else self.defaults
        for key, value in group.items():
            if key not in self.defaults.keys() | TOLERATED_KEYS | BOOKKEEPING_KEYS:
                close = difflib.get_close_matches(str(key), list(self.defaults), n=1)
                hint = f"Did you mean {close[0]!r}?" if close else f"Use {list(self.defaults)}."
                if key == "weight_decay":
                    hint = "Use prox=prox.SquaredL2(weight)."
                raise ValueError(f"unknown parameter group key {key!r}. {hint}")
            if key in SHARED_OPTIONS and value != shared[key]:
                raise ValueError(
                    f"{key} is shared by all groups, so give it to the constructor: "
                    f"a group has {key}={value}, the optimizer has {key}={shared[key]}"
                )

    def _check_group(self, group: dict[str, Any]) -> None:
        _multiplier(group)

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
            self._operators[id(prox)] = as_operator(prox)  # which keeps `prox`, and its id, alive
        return self._operators[id(prox)]

    def _fresh_state(self, group: dict[str, Any], parameter: Tensor) -> dict[str, Any]:
        raise NotImplementedError

    def _restarted_state(self, group: dict[str, Any], parameter: Tensor) -> dict[str, Any]:
        return self._fresh_state(group, parameter)

    def _saved_state(self, state: dict[str, Any]) -> dict[str, Any]:
        return dict(state)

    def _objective(self, closure: Callable[[], Any] | None, *, final: bool) -> float:
        """The objective at the parameters if `final`, else at the latest evaluated point."""
        raise NotImplementedError

    def _follow_parameters(self) -> None:
        for group in self.param_groups:
            for parameter in group["params"]:
                if self._optimizes(parameter):
                    self._state_of(group, parameter)

    def _state_of(self, group: dict[str, Any], parameter: Tensor) -> dict[str, Any]:
        """The state of a parameter, which may have been unfrozen, moved or cast since last time."""
        state = self.state[parameter]
        if not state:
            state.update(self._fresh_state(group, parameter))
        previous = state["previous"]
        cast = previous.dtype is not parameter.dtype and previous.real.dtype != parameter.real.dtype
        if cast or previous.device != parameter.device:
            state.update(checkpoint.filled(self._fresh_state(group, parameter), state, "moved"))
        return state

    def _groups(
        self, ranks: Ranks, gradient: Callable[[Tensor, dict[str, Any]], Tensor | None]
    ) -> list[Group]:
        """The trainable parameters for which `gradient` gives one."""
        groups = []
        for options in self.param_groups:
            variables = []
            for p in options["params"]:
                if p.requires_grad or self._optimizes(p):
                    state = self._state_of(options, p)
                    if (grad := gradient(p, state)) is not None:
                        variables.append(Variable(p, state, ranks.share(p), local(p), grad))
            if variables:
                g = self._operator(options["prox"])
                groups.append(Group(options, g, _multiplier(options), variables))
        return groups


def iteration_state(like: Tensor, accelerate: bool) -> dict[str, Any]:
    """The buffers of the plain or the accelerated iteration, for one variable."""
    if like.dtype not in DTYPES:
        raise TypeError(
            f"parameters must be float32, float64 or complex, got {like.dtype}: small steps and "
            f"shrinkage would be lost to rounding. Keep them in float32, and use torch.autocast."
        )
    names = ["previous", "previous_grad", *(["residual", "correction"] if accelerate else [])]
    state: dict[str, Any] = {name: torch.zeros_like(like) for name in names}
    if accelerate:
        state["history"] = stacked_zeros(like.detach(), lbfgs.ROWS)
    return {**state, "known": 0}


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


def _multiplier(group: dict[str, Any]) -> float:
    lr = group.get("lr", 1.0)
    return lr if type(lr) is float and 0 <= lr < math.inf else single("lr", lr)
