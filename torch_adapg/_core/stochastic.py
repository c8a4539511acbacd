"""Steps on mini-batches. The paper's theorem does not cover them.

With u a running subgradient of g, h = ∇f + u, m the average of ∇f, and D the root mean square
of h, entry by entry:

    z = x + τ·u − (lr·η / D)·(m + u),    x⁺ = prox_{τg}(z),    u⁺ = (z − x⁺) / τ,    τ = LAG·η / D

An entry at zero leaves it only when its gradient outweighs the penalty over about LAG steps, so
noise does not undo sparsity. η, the length of a step in one entry, is the smaller of two
bounds: a lower estimate of the distance from the start to a solution, after Prodigy (Mishchenko and
Defazio), and the distance travelled over the root of the steps taken, after DoG (Ivgi et al.).
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from .._errors import AdaPGWarning, NonFiniteError
from ..prox import Joint
from ..prox._foreign import Zero
from .blocks import Block, blocks, flat
from .measure import measure, precision
from .move import assign, go_back
from .problem import Evaluation, Group, Problem, Variable, dot
from .sharding import Totals

BUFFERS = ("start", "subgradient", "mean_square", "weighted_sum")
GRADIENT_DECAY = 0.9
SQUARE_DECAY = 0.99
DISTANCE_DECAY = SQUARE_DECAY**0.5
DISTANCE_MULTIPLE = 4.0
PACE_MULTIPLE = 2.0
LAG = 30.0
FIRST_STEP = 1e-3  # relative to the root mean square of x
BACK_OFFS = 10


def stochastic_step(problem: Problem) -> Evaluation:
    """One step with one evaluation; a second one only to recover from a non-finite first."""
    here = problem.evaluate()
    if not here.groups:
        return here
    sums = _sums(problem, here)
    if sums is not None:
        _advance(problem, here, *sums)
        return here

    run, fault = problem.run, measure(problem, here).describe_fault()
    if run.iteration == 0 or run.failures >= BACK_OFFS:
        raise NonFiniteError(f"{fault}, and no shorter step can cure it")
    run.failures, run.step_size, run.correlation = run.failures + 1, run.step_size / 2, 0.0
    run.distance = run.step_size / DISTANCE_MULTIPLE
    if not problem.repeatable:
        message = f"{fault}: skipped this batch, undid the last step and halved the step size"
        warnings.warn(message, AdaPGWarning, stacklevel=2)
        go_back(here)
        return here
    entry = [variable.x.clone() for variable in here.variables]
    try:
        go_back(here)
        before = problem.probe()
        if (sums := _sums(problem, before)) is None:
            raise NonFiniteError(f"{fault}, before the last step too. Check this batch.")
        _advance(problem, before, *sums)
    except BaseException:
        assign(here, entry)
        raise
    return before


def _sums(problem: Problem, here: Evaluation) -> tuple[list[list[float]], float] | None:
    """‖h‖², ⟨h, start − x⟩, ‖weighted sum‖₁, ‖x‖², ‖h‖₁ and ⟨|h|, |start − x|⟩ of each variable.

    With them comes the loss. `None` if anything is not finite.
    """
    variables = here.variables
    totals = Totals(problem.ranks, len(variables) + 1, 6)
    for index, v in enumerate(variables):
        origin = v["start"] if v.state["batches"] else v.x
        for block in blocks([(v.x, v.grad, v["subgradient"], origin, v["weighted_sum"])]):
            x, grad, u, start, weighted_sum = map(flat, block)
            h, back = grad + u, start - x
            terms = [dot(h, h), dot(h, back), weighted_sum.abs().sum(), dot(x, x)]
            h = h.abs()
            terms += [h.sum(), dot(h, back.abs())]
            totals.add(index, v.share, terms)
    has_loss = here.add_loss(totals, len(variables))
    table = totals.read()
    if not math.isfinite(sum(map(sum, table))):
        return None
    return table[:-1], table[-1][0] if has_loss else math.nan


def _advance(problem: Problem, here: Evaluation, sums: list[list[float]], loss: float) -> None:
    run, variables = problem.run, here.variables
    entries = sum(variable.tensor.numel() for variable in variables) or 1
    hh, _, weighted_sum, xx, size, travel = map(sum, zip(*sums))
    if not run.distance:
        run.distance = run.travel = FIRST_STEP * (math.sqrt(xx / entries) or 1e-2)
    if weighted_sum:
        run.distance = max(run.distance, run.correlation / weighted_sum)
    if size:
        run.travel = max(run.travel, travel / size)
    run.effort += max(group.lr for group in here.groups) ** 2
    pace = run.travel / math.sqrt(max(run.effort, 1.0))
    run.step_size = min(DISTANCE_MULTIPLE * run.distance, PACE_MULTIPLE * pace)
    run.peak_gradient = max(run.peak_gradient, math.sqrt(hh / entries))
    scale = max(run.peak_gradient, 1e8 * precision(here).tiny ** 0.5)
    rows = dict(zip(variables, sums))
    levels = {v: _level(v, rows[v][0]) for v in variables}

    # A prox that may raise works on copies, so that an error changes nothing.
    staged = {
        group: _staged_update(group, run.step_size, scale, levels)
        for group in here.groups
        if not group.g._acts_on_pieces()
    }
    run.correlation *= DISTANCE_DECAY
    for group in here.groups:
        if group in staged:
            for v, row in zip(group.variables, staged[group]):
                torch._foreach_copy_(_row(v)[1:], row[1:])
        else:
            _update_in_place(group, run.step_size, scale)
        for v in group.variables:
            if not v.state["batches"]:  # a jump into the feasible set is no travel, and no force
                v["start"].copy_(v.x)
                v["subgradient"].zero_()
            run.correlation += run.step_size * group.lr * rows[v][1]
            v.state.update(level=levels[v], batches=v.state["batches"] + 1, known=1)
    run.loss, run.residual, run.error = loss, math.sqrt(hh), math.inf
    run.iteration, run.failures = run.iteration + 1, 0


def _row(v: Variable) -> list[Tensor]:
    """The gradient, then all that a step writes; `previous_grad` holds the averaged gradient."""
    names = "previous", "previous_grad", "mean_square", "subgradient", "weighted_sum"
    return [v.grad, v.x, *(v[name] for name in names)]


def _weight(decay: float, batches: int) -> float:
    """The weight of the newest term in an average that is free of start-up bias."""
    return (1 - decay) / (1 - decay ** (batches + 1))


def _level(variable: Variable, hh: float) -> float:
    """The running mean of |h|² over all the entries of a variable."""
    level, weight = variable.state["level"], _weight(SQUARE_DECAY, variable.state["batches"])
    return level + weight * (hh / (variable.tensor.numel() or 1) - level)


def _floor(scale: float, batches: int) -> float:
    """Added to D. Until u has settled, an entry with no gradient must not get an endless step."""
    return scale * max((batches + 1) ** -3, 1e-8)


def _average(block: Block, batches: int, step: float, scale: float) -> Sequence[Tensor]:
    """Store x, update the averages, and return D."""
    grad, x, previous, mean, mean_square, u, weighted_sum = block
    torch._foreach_copy_(previous, x)
    h, weight = torch._foreach_add(grad, u), _weight(SQUARE_DECAY, batches)
    torch._foreach_mul_(weighted_sum, DISTANCE_DECAY)
    torch._foreach_add_(weighted_sum, h, alpha=step)
    torch._foreach_lerp_(mean, grad, _weight(GRADIENT_DECAY, batches))
    if h[0].is_complex():
        h, mean_square = tuple(t.abs() for t in h), tuple(t.real for t in mean_square)
    torch._foreach_mul_(mean_square, 1 - weight)
    torch._foreach_addcmul_(mean_square, h, h, value=weight)
    roots = torch._foreach_sqrt(mean_square)
    torch._foreach_add_(roots, _floor(scale, batches))
    return roots


def _lag(group: Group) -> float:
    # Only for a convex g does x stay the prox of x + τ·u however large τ is.
    return LAG if group.g.convex else 1.0


def _push_entries(block: Block, roots: Sequence[Tensor], distance: float, group: Group) -> None:
    """Turn x into z, and the roots into τ, for a g that takes a τ for each entry."""
    _, x, _, mean, _, u, _ = block
    lags, share = tuple(roots), group.lr / _lag(group)
    torch._foreach_reciprocal_(lags)
    torch._foreach_mul_(lags, _lag(group) * distance)
    torch._foreach_addcmul_(x, u, lags, value=1 - share)
    torch._foreach_addcmul_(x, mean, lags, value=-share)


def _settle(x: Tensor, u: Tensor, point: Tensor, lag: Tensor | float) -> None:
    """With z in x and its prox in `point`, write the new u and x."""
    u.copy_(x.sub_(point).div_(lag))
    x.copy_(point)


def _update_in_place(group: Group, distance: float, scale: float) -> None:
    for batches in {v.state["batches"] for v in group.variables}:
        for block in blocks([_row(v) for v in group.variables if v.state["batches"] == batches]):
            roots = _average(block, batches, distance * group.lr, scale)
            if group.lr:
                _push_entries(block, roots, distance, group)
            if group.lr and not isinstance(group.g, Zero):
                for x, u, lag in zip(block[1], block[5], roots):
                    _settle(x, u, group.g.compute_prox(x, lag), lag)


def _staged_update(
    group: Group, distance: float, scale: float, levels: dict[Variable, float]
) -> list[list[Tensor]]:
    """The new row of each variable."""
    rows = [[tensor.clone() for tensor in _row(v)] for v in group.variables]
    sizes = [math.sqrt(levels[v]) + _floor(scale, v.state["batches"]) for v in group.variables]
    if isinstance(group.g, Joint):
        sizes = [sum(sizes) / len(sizes)] * len(sizes)
    lags: list[Tensor | float] = []
    for v, row, size in zip(group.variables, rows, sizes):
        block = tuple(zip(row))
        (root,) = _average(block, v.state["batches"], distance * group.lr, scale)
        if group.lr and group.g.elementwise:
            _push_entries(block, [root], distance, group)
            lags.append(root)
        elif group.lr:  # one τ for the tensor, which no entry's own step may exceed
            _, x, _, mean, _, u, _ = row
            x.addcdiv_(mean + u, root.clamp_(min=size / _lag(group)), value=-distance * group.lr)
            lags.append(tau := _lag(group) * distance / size)
            x.add_(u, alpha=tau)
    if group.lr:
        for row, point, lag in zip(rows, group.prox([row[1] for row in rows], lags), lags):
            _settle(row[1], row[5], point, lag)
    return rows
