"""`DistributedDataParallel.join()`, which lets a rank run out of batches and tells no optimizer."""

from __future__ import annotations

import functools
import gc
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .ranks import Ranks

Step = TypeVar("Step", bound=Callable[..., Any])

REFUSAL = (
    "a rank ran out of batches under join(), but this step needs every rank. Give all ranks the "
    "same number of batches; or use DistributedDataParallel with no ZeroRedundancyOptimizer, "
    "stochastic=True, and at least one batch on each rank."
)


def minding_joins(step: Step) -> Step:
    """For an optimizer's `step`. The first one under a `join()` has all ranks in it."""

    @functools.wraps(step)
    def wrapped(optimizer: Any, closure: Callable[[], Any] | None = None) -> Any:
        if (guard := optimizer._join_guard) and guard.refuses:
            _with_the_cure(guard.joins[0].notify_join_context, guard.model)
        loss = step(optimizer, closure)
        if optimizer._surveyed and optimizer._surveyed.size > 1:
            guard = optimizer._join_guard = guard or JoinGuard(optimizer)
            guard.update(needs_every_rank=not optimizer._steps_alone(closure, optimizer._run))
        return loss

    return cast("Step", wrapped)


class JoinGuard:
    """While steps take collectives, a rank that leaves makes all ranks raise, and not abort.

    Once they take none it may leave, and gets the state that it missed when `join()` ends.
    """

    def __init__(self, optimizer: Any) -> None:
        self.optimizer, self.refuses = weakref.proxy(optimizer), False
        self.joins: list[Any] = []  # that do not raise by the user's own choice
        self.model: Any = None
        self.config: Any = None
        self._find_joins()

    def update(self, *, needs_every_rank: bool) -> None:
        if self.model is None:
            return
        if self.model._join_config is not self.config:  # each new `Join` replaces it
            self._find_joins()
        if self.joins and needs_every_rank != self.refuses:
            self.refuses = needs_every_rank
            for join in self.joins:
                join._throw_on_early_termination = needs_every_rank
                join._set_joinable_configs()
            self.config = self.model._join_config

    def main_hook(self) -> None:
        """A rank that has left has no collective of ours to answer."""

    @torch.no_grad()
    def post_hook(self, is_last_joiner: bool) -> None:
        self.update(needs_every_rank=False)
        while self.joins:
            del self.joins.pop()._notify_procs_to_terminate  # a cycle, which would keep the model
        optimizer, ranks = self.optimizer, cast("Ranks", self.optimizer._surveyed)
        if ranks is None or all(stayed := ranks.gather(is_last_joiner)):
            return
        source = stayed.index(True)
        states = [optimizer.state.get(p, {}) for g in optimizer.param_groups for p in g["params"]]
        numbers = [{k: v for k, v in each.items() if not isinstance(v, Tensor)} for each in states]
        run, numbers = ranks.gather((optimizer._run, numbers))[source]
        optimizer._commit(run)
        for state, latest in zip(states, numbers):
            state.update(latest)
            for key in sorted(state.keys() - latest.keys()):
                ranks.broadcast(state[key], source)

    def _find_joins(self) -> None:
        from torch.distributed.algorithms.join import Join

        own = {id(p) for group in self.optimizer.param_groups for p in group["params"]}
        self.joins, self.refuses = [], False
        for join in (each for each in gc.get_referrers(Join) if isinstance(each, Join)):
            model: Any = join._joinables[0]
            is_ours = isinstance(model, torch.nn.Module) and own & set(map(id, model.parameters()))
            if is_ours and self not in join._join_hooks:
                self.model = model
                if join._enable and not join._throw_on_early_termination:
                    self._attach(join)
        self.config = self.model and self.model._join_config

    def _attach(self, join: Any) -> None:
        leave = join._notify_procs_to_terminate
        join._notify_procs_to_terminate = functools.partial(_with_the_cure, leave)
        join._join_hooks.append(self)
        self.joins.append(join)


def _with_the_cure(roll_call: Callable[..., Any], *arguments: Any) -> None:
    try:
        roll_call(*arguments)
    except RuntimeError as error:
        if "exhausted" in str(error):  # and not a fault of the network
            raise ValueError(REFUSAL) from error
        raise
