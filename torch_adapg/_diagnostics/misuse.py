"""Warnings about settings that would ruin a run in silence."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.nn import Parameter

from .._compat import foreach
from .._distributed import GlobalSums
from .._errors import warn
from .._problem import Problem
from ..prox._foreign import Zero

LOW_LR = 0.1  # An lr that never reaches this was meant for another optimizer.
ERASED = "emptied"  # Names the warning about a weight that is all zeros.
MISSING_MASKS = (
    "this checkpoint is from a pruned run, but its masks are missing, so the zeros will fill in. "
    "Load the SparsityScheduler's state_dict too, or use attach(), which saves the masks with the "
    "optimizer."
)


@dataclass
class LrCheck:
    """Tells a low lr from a warm-up or a decay, by the most that any group has had or will have."""

    highest_given_lr: float = 0.0
    highest: float = 0.0  # The highest lr that a step has had.
    is_settled: bool = False

    def note_given(self, lr: float) -> None:
        self.highest_given_lr = max(self.highest_given_lr, lr)

    def warn_if_lr_looks_like_adams(self, groups: Sequence[dict[str, Any]]) -> None:
        """Call it before each step, until it `is_settled`."""
        now = max(float(group["lr"]) for group in groups)
        plans = [group.get("max_lr", group.get("initial_lr")) for group in groups]
        planned = max(self.highest_given_lr if plan is None else float(plan) for plan in plans)
        # A cyclic scheduler starts at `initial_lr` and rises from there.
        cyclic = any("initial_lr" in group and "max_lr" not in group for group in groups)
        rising = now > self.highest and (now >= planned if cyclic else now > planned)
        self.highest = max(self.highest, now)
        peak = max(planned, self.highest)
        self.is_settled = self.highest >= LOW_LR or (0 < peak < LOW_LR and not rising)
        if self.is_settled and peak < LOW_LR:
            warn(
                f"lr is at most {peak:g}, so every step is {1 / peak:.0f} times too short. Here lr "
                f"is a multiplier on a step size that AdaPG finds itself, and its normal value is "
                f"1. Leave lr out, and give a scheduler max_lr=1. To fix the step size instead, as "
                f"AdamW's lr does, pass step_size={peak:g}."
            )


def erased_weights(problem: Problem) -> list[Tensor]:
    """The weights that a prox has kept at zero over the last move on a fixed objective.

    A plain matrix may well have zero for its solution, so it counts only under a limit on the
    number of nonzeros.
    """
    weights = [
        v
        for group in problem.stored().groups
        if group.lr and type(group.g) is not Zero
        for v in group.variables
        if v.x.ndim > 1 and (isinstance(v.tensor, Parameter) or group.g._selects_entries())
    ]
    totals = GlobalSums(problem.ranks.holders, len(weights), 1)
    for row, v in enumerate(weights):
        for norm in foreach.norm([v.x, v.buffers.last_point], 1):
            totals.add(row, v.share, [norm])
    return [v.tensor for v, (size,) in zip(weights, totals.read()) if not size]


def warn_of_erased_weights(erased: Sequence[Tensor], warn_once: Callable[[str, str], None]) -> None:
    """A bias may well be zero, so only matrices and kernels count."""
    weights = [tensor for tensor in erased if tensor.ndim > 1 and tensor.numel()]
    if weights:
        warn_once(
            ERASED,
            f"the prox has left no nonzero entry in a weight of shape {tuple(weights[0].shape)}, "
            f"which may cut the model in two. Lower the penalty, or ask SparsityScheduler for a "
            f"share of zeros instead.",
        )
