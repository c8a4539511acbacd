"""Two gradients at one point: from another call of the closure, or from a step that stays put."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch

from .._distributed import GlobalSums
from .._problem import Evaluation, Problem, measure

POINT_ROUNDINGS = 100.0  # A change of ∇f that so many roundings of x would explain is no evidence.
SHARE_OF_MOVE = 0.02  # Nor is this share of the change over the last move.
BUCKETS = 64  # A sketch gives the norm of a difference to about 10%.


class Difference(NamedTuple):
    change: float = 0.0
    gradient_norm: float = 0.0
    explained: float = 0.0  # Rounding explains this much of the change.


def reevaluate(problem: Problem, longest_step: float) -> Difference:
    """Evaluate at the stored point again, and compare with the stored gradient."""
    stored = problem.stored()
    entry = stored.copy_points()
    try:
        stored.restore_last_point()
        again = problem.probe()
        if not again.groups or not (secant := measure(problem, again)).finite:
            return Difference()
    finally:
        stored.assign(entry)
    explained = POINT_ROUNDINGS * secant.eps * secant.point_norm / longest_step
    return Difference(secant.d_norm, secant.gradient_norm, explained)


@dataclass
class Sketch:
    """Stands in for a gradient until the next step, so that no buffer has to hold it."""

    sums: tuple[float, ...] = ()  # These add up its entries with random signs.
    point_norm: float = 0.0
    change_over_move: float = 0.0

    def compare(self, problem: Problem) -> Difference | None:
        """`None` if this gradient is the first of the two."""
        here, earlier, self.sums = problem.evaluate(), self.sums, ()
        if not here.groups or not (secant := measure(problem, here)).finite:
            return Difference(math.nan)
        sums = _signed_sums(problem, here)
        if not earlier:
            self.sums, self.point_norm = sums, secant.point_norm
            self.change_over_move = secant.d_norm
            return None
        rounding = POINT_ROUNDINGS * secant.eps
        if not math.isclose(secant.point_norm, self.point_norm, rel_tol=rounding):
            return Difference(math.nan)  # The user has moved the parameters.
        explained = SHARE_OF_MOVE * self.change_over_move
        return Difference(math.dist(sums, earlier), secant.gradient_norm, explained)


def _signed_sums(problem: Problem, here: Evaluation) -> tuple[float, ...]:
    generator, totals = torch.Generator().manual_seed(0), GlobalSums(problem.ranks, 1, BUCKETS)
    for v in here.variables:
        entries = (torch.view_as_real(v.grad) if v.grad.is_complex() else v.grad).reshape(-1)
        rows = torch.nn.functional.pad(entries, (0, -len(entries) % BUCKETS)).view(-1, BUCKETS)
        bits = torch.randint(2, rows.shape, generator=generator, dtype=torch.int8, device="cpu")
        totals.add(0, v.share, (rows * (2 * bits - 1).to(rows.device)).sum(0))
    return tuple(totals.read()[0])
