"""A trial point of the accelerated method, with a bound on what it does to f + g."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..._distributed import GlobalSums
from ..._kernels import quasi_newton as kernels
from ..._kernels.proximal_gradient import plus
from ..._problem import LONG_STEP_EXPONENT, Evaluation, Group, Problem
from ...prox._foreign import Zero
from ..shared.moves import operands

NEGLIGIBLE = 0.01  # Rounding under this share of the predicted change is ignored.


class Trial(NamedTuple):
    points: list[Tensor]
    predicted_change: float  # An upper bound on ⟨∇f, s⟩ + g(x + s) − g(x).
    slope: float  # ⟨∇f, s⟩


class Correction(NamedTuple):
    """The quasi-Newton correction t·δ to the AdaPG step."""

    fraction: float  # t
    row: int  # The row of the history that holds δ.
    convex_decrease: float  # The AdaPG step predicts this in the groups with a convex g.
    precise: bool  # Whether subgradients need more digits than one prox gives.


def make_trial(
    problem: Problem, base: Evaluation, steps: Sequence[float], correction: Correction | None
) -> Trial:
    """prox(x − γ∇f + tδ + (1 − t)γr), given each group's γ, or with no correction the AdaPG step.

    The bound needs no value of a convex g: each prox gives a subgradient at its result.
    """
    count = len(base.groups)
    # The rows hold the sums, g after, and g before.
    totals = GlobalSums(problem.ranks, 3 * count, 3)
    points: list[Tensor] = []
    uses_value_of_g = []
    for row, (group, step) in enumerate(zip(base.groups, steps)):
        starts = [v.buffers.last_point for v in group.variables]
        results = _move(group, step, correction, totals, row) if step else starts
        points += results
        uses_value_of_g.append(not group.g.convex)
        try:
            if uses_value_of_g[-1]:
                group.add_value(totals, count + row, results)
                group.add_value(totals, 2 * count + row, starts)
        except NotImplementedError:
            uses_value_of_g[-1] = False

    table = totals.read()
    change = -correction.convex_decrease if correction else 0.0
    rounding = 0.0
    for row, group in enumerate(base.groups):
        (slope, squared_move, rise), (after, *_), (before, *_) = table[row::count]
        if uses_value_of_g[row]:
            change += slope + after - before
        else:
            change += rise if correction else -squared_move
            # A nonconvex g is known only to be no worse at the prox's result than at x.
            change += 0.0 if group.g.convex else squared_move / 2
            if correction and not isinstance(group.g, Zero):
                rounding += squared_move
    # A subgradient carries the rounding of the trial point, which counts once the move is long.
    rounding *= base.precision.eps ** (
        1 + LONG_STEP_EXPONENT * bool(correction and correction.precise)
    )
    if correction and not correction.precise and rounding > NEGLIGIBLE * abs(change):
        return make_trial(problem, base, steps, correction._replace(precise=True))
    return Trial(points, change + rounding, sum(row[0] for row in table[:count]))


def _move(
    group: Group, step_size: float, correction: Correction | None, totals: GlobalSums, row: int
) -> Sequence[Tensor]:
    variables = group.variables
    steps = group.steps(step_size)
    starts = [v.buffers.last_point for v in variables]
    if correction:
        deltas = [v.buffers.history[correction.row] for v in variables]
        starts = [x.add(delta, alpha=correction.fraction) for x, delta in zip(starts, deltas)]
        # The AdaPG step may be too long as well, so it shrinks with δ. A prox with a shorter step
        # would do that too, but would lose its subgradient in rounding.
        undone = 1 - correction.fraction
        if undone and group.g.convex:
            rows = zip(starts, variables, steps)
            starts = [plus(x, v.buffers.last_residual, undone * step) for x, v, step in rows]
    precise = bool(correction and correction.precise)
    stepped = group.forward_backward(starts, [v.grad for v in variables], steps, precise=precise)
    for v, trial, slope, step in zip(variables, *stepped, steps):
        # For a convex g, the rise counts from the end of the AdaPG step.
        residual = v.buffers.last_residual if group.g.convex else None
        own = operands(v)._replace(point=trial)
        used_slope = slope if correction else None
        totals.add(row, v.share, kernels.trial_sums(own, step, used_slope, residual))
    return stepped.points
