"""`DistributedDataParallel.join()`, which lets a rank run out of batches and tells no optimizer."""

from collections.abc import Callable
from typing import Any
from weakref import WeakMethod

import torch
from torch import Tensor, nn

from .._compat import JoinInternals, live_instances
from .ranks import Ranks

REFUSAL = (
    "a rank ran out of batches under join(), but this step needs every rank. Give all ranks the "
    "same number of batches; or use DistributedDataParallel with no ZeroRedundancyOptimizer, "
    "stochastic=True, and at least one batch on each rank."
)


class JoinGuard:
    """A join hook. While steps take collectives, a rank that leaves makes all ranks raise.

    Once they take none it may leave, and `on_exit(is_last_joiner)` gives it the state it missed.
    """

    def __init__(self, parameters: list[Tensor], on_exit: Callable[[bool], None]) -> None:
        self.on_exit = WeakMethod(on_exit)  # A strong reference would keep the model alive.
        self.model: Any = None
        self.config: object = None
        self.joins: list[JoinInternals] = []
        self.refuses = False
        self._attach(parameters)

    def before_step(self) -> None:
        if self.refuses:
            _explain_early_exit(self.joins[0].join.notify_join_context, self.model)

    def after_step(self, parameters: list[Tensor], *, needs_every_rank: bool) -> None:
        if self.model is not None and JoinInternals.config_of(self.model) is not self.config:
            self._attach(parameters)
        self._refuse(needs_every_rank)

    def main_hook(self) -> None:
        """A rank that has left has no collective of ours to answer."""

    def post_hook(self, is_last_joiner: bool) -> None:
        self._refuse(False)
        while self.joins:
            self.joins.pop().unwrap_leaving()  # The wrapper is a cycle, which would keep the model.
        on_exit = self.on_exit()
        if on_exit:
            on_exit(is_last_joiner)

    def _refuse(self, refuses: bool) -> None:
        if self.joins and refuses != self.refuses:
            for join in self.joins:
                join.raise_when_a_rank_leaves(refuses)
            self.refuses = refuses
            self.config = JoinInternals.config_of(self.model)

    def _attach(self, parameters: list[Tensor]) -> None:
        """Neither the model nor the optimizer refers to the `Join`, so it has to be looked for."""
        from torch.distributed.algorithms.join import Join

        own = set(map(id, parameters))
        self.joins = []
        self.refuses = False
        for join in map(JoinInternals, live_instances(Join)):
            theirs = join.model.parameters() if isinstance(join.model, nn.Module) else ()
            if not own.isdisjoint(map(id, theirs)) and self not in join.hooks:
                self.model = join.model
                if join.lets_ranks_leave:
                    join.wrap_leaving(_explain_early_exit)
                    join.hooks.append(self)
                    self.joins.append(join)
        self.config = None if self.model is None else JoinInternals.config_of(self.model)


@torch.no_grad()
def copy_state_of_last_rank(
    ranks: Ranks, is_last_joiner: bool, states: list[dict[str, Any]], run: Any
) -> Any:
    """Write that rank's state of each parameter into `states`, and return its saved run."""
    stayed = ranks.gather(is_last_joiner)
    if all(stayed):
        return run
    source = stayed.index(True)
    numbers = [{k: v for k, v in each.items() if not isinstance(v, Tensor)} for each in states]
    run, numbers = ranks.gather((run, numbers))[source]
    for state, latest in zip(states, numbers):
        state.update(latest)
        for key in sorted(state.keys() - latest.keys()):
            ranks.broadcast(state[key], source)
    return run


def _explain_early_exit(check: Callable[..., Any], *arguments: Any) -> None:
    try:
        check(*arguments)
    except RuntimeError as error:
        if "exhausted" in str(error):  # Any other error is a fault of the network.
            raise ValueError(REFUSAL) from error
        raise
