"""Notices habits from other optimizers that would ruin a run in silence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._distributed.sums import Totals
from .._problem.variables import Problem

LOW_LR = 0.1  # an lr that never reaches this was meant for another optimizer


@dataclass
class LrWatch:
    """Tells a low lr from a warm-up or a decay, by the most that any group has had or will have."""

    given: float = 0.0  # when the groups were added
    highest: float = 0.0  # in the steps so far
    is_settled: bool = False

    def note_given(self, lr: float) -> None:
        self.given = max(self.given, lr)

    def low_peak(self, groups: Sequence[dict[str, Any]]) -> float:
        """Call it before each step. Returns lr's peak once, if that is too low, and else 0."""
        now = max(float(group["lr"]) for group in groups)
        plans = [group.get("max_lr", group.get("initial_lr")) for group in groups]
        planned = max(self.given if plan is None else float(plan) for plan in plans)
        # A cyclic scheduler starts at `initial_lr` and rises from there.
        cyclic = any("initial_lr" in group and "max_lr" not in group for group in groups)
        rising = now > self.highest and (now >= planned if cyclic else now > planned)
        self.highest = max(self.highest, now)
        peak = max(planned, self.highest)
        self.is_settled = self.highest >= LOW_LR or (0 < peak < LOW_LR and not rising)
        return peak if self.is_settled and peak < LOW_LR else 0.0


def emptied_weight(problem: Problem) -> Tensor | None:
    """A matrix or kernel in which a limit on the number of nonzeros has left none."""
    groups = [group for group in problem.recall().groups if group.g._selects_entries()]
    weights = [v for group in groups for v in group.variables if v.x.ndim > 1 and v.tensor.numel()]
    totals = Totals(problem.ranks.holders, len(weights), 1)
    for row, v in enumerate(weights):
        totals.add(row, v.share, [v.x.abs().sum()])
    return next((v.tensor for v, (size,) in zip(weights, totals.read()) if not size), None)
