"""Safeguarded quasi-Newton steps that need nothing of g but its prox.

At the anchor x, the AdaPG step is e = prox(x − γ∇f) − x, with the residual r = −e/γ. L-BFGS on r
gives a correction δ to that step, and the trial is prox(x − γ∇f + tδ). The trial is kept if a
bound on the change of f + g shows enough descent. Else t shrinks, down to the AdaPG step at t = 0.

The state holds the anchor, its gradient, r, δ and the history of pairs.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._errors import NonFiniteError
from ..prox._foreign import Zero
from . import lbfgs
from .measure import Measurement, measure
from .monitor import update_error, watch_for_collapse
from .move import assign, go_back, proximal_point
from .plain import BACK_OFFS, plain_step
from .problem import Evaluation, Group, Problem, Settings, dot
from .sharding import Totals

SUFFICIENT = 1e-4  # of what the AdaPG step promises
SHRINK = 0.3
TRIALS = 2


def accelerated_step(problem: Problem, settings: Settings) -> tuple[Evaluation, Evaluation | None]:
    """One step. Returns the evaluations where it started and, if known, where it ended."""
    run = problem.run
    anchor = problem.recall()
    if not (run.anchored and anchor.groups and _still_at(problem, anchor)):
        return _anchor(problem, settings)
    try:
        here, m = _search(problem, anchor)
        if [id(v.state) for v in here.variables] != [id(v.state) for v in anchor.variables]:
            run.anchored = False  # the closure now reaches other parameters
            return anchor, None
        _settle(problem, settings, here, m, learn=True)
    except BaseException:
        go_back(anchor)
        raise
    return anchor, here


def _still_at(problem: Problem, anchor: Evaluation) -> bool:
    """Whether nobody has written to the parameters since the last step."""
    totals = Totals(problem.ranks, 1, 1)
    for variable in anchor.variables:
        shift = variable.x - variable["previous"]
        totals.add(0, variable.share, [dot(shift, shift)])
    return totals.read()[0][0] == 0


def _anchor(problem: Problem, settings: Settings) -> tuple[Evaluation, Evaluation | None]:
    """Take a plain step, which also makes x feasible, and start the history from there."""
    run = problem.run
    if run.iteration == 0:
        return plain_step(problem, settings), None
    here = problem.evaluate()
    if not here.groups:
        return here, None
    m = measure(problem, here)
    if run.anchored or not m.finite:  # moved by hand, perhaps out of the feasible set
        return plain_step(problem, settings), None
    _settle(problem, settings, here, m, learn=False)
    return here, here


def _search(problem: Problem, anchor: Evaluation) -> tuple[Evaluation, Measurement]:
    """Move the variables to the first acceptable point."""
    run = problem.run
    reach, trials = run.reach, TRIALS if run.slots else 0
    while trials and reach > 1e-3:
        points, promise, slope = _trial(problem, anchor, reach)
        if promise < -SUFFICIENT * run.descent:  # else f, if convex, cannot make up for it
            trials -= 1
            assign(anchor, points)
            here = problem.evaluate()
            m = measure(problem, here)
            if m.finite and promise + _excess(problem, m, slope) <= -SUFFICIENT * run.descent:
                run.reach = min(1.0, reach / SHRINK)
                return here, m
        reach *= SHRINK
    run.reach = min(1.0, max(reach, 1e-2) / SHRINK)

    for attempt in range(1, BACK_OFFS + 1):
        points, promise, slope = _trial(problem, anchor, 0.0)
        assign(anchor, points)
        here = problem.evaluate()
        m = measure(problem, here)
        # For a convex f, ⟨s, d⟩ bounds the excess with no help from a noisy loss.
        excess = min(_excess(problem, m, slope), m.sd if m.sd > 0 else math.inf)
        if m.finite and (excess <= -(1 - SUFFICIENT) * promise or m.s <= 4 * m.eps * m.x):
            return here, m
        shorter = run.step_size / 2 ** (1 if m.finite else attempt)
        if m.finite and m.lipschitz:
            shorter = max(min(shorter, 1 / m.lipschitz), shorter / 100)
        run.restart_at(shorter)
    if m.finite:
        return here, m
    raise NonFiniteError(f"{m.describe_fault()}, and a shorter step does not cure it")


def _trial(problem: Problem, anchor: Evaluation, reach: float) -> tuple[list[Tensor], float, float]:
    """A trial point, an upper bound on ⟨∇f, s⟩ + g(x + s) − g(x), and ⟨∇f, s⟩.

    The bound needs no value of g: each prox gives a subgradient at its result.
    """
    totals = Totals(problem.ranks, 3 * len(anchor.groups), 2)
    sizes = [problem.run.step_size * group.options["last_lr"] for group in anchor.groups]
    points: list[Tensor] = []
    for index, (group, size) in enumerate(zip(anchor.groups, sizes)):
        starts = [variable["previous"] for variable in group.variables]
        inputs = [x.add(v["previous_grad"], alpha=-size) for x, v in zip(starts, group.variables)]
        for point, v in zip(inputs, group.variables if reach else []):
            point.add_(v["correction"], alpha=reach)
        results = group.prox(inputs, size) if size else starts
        points += results
        for v, x, result in zip(group.variables, starts, results):
            s = result - x
            along = dot(v["previous_grad"], s)
            if reach:
                beyond = s.add(v["residual"], alpha=size)  # from the AdaPG point to the trial
                term = dot(beyond, s.sub_(v["correction"], alpha=reach))
            else:
                term = dot(s, s)
            totals.add(3 * index, v.share, [along, term])
        if not group.g.convex:
            group.add_value(totals, 3 * index + 1, results)
            group.add_value(totals, 3 * index + 2, starts)

    table = totals.read()
    promise = -problem.run.descent if reach else 0.0
    for index, (group, size) in enumerate(zip(anchor.groups, sizes)):
        (slope, bound), (after, _), (before, _) = table[3 * index : 3 * index + 3]
        if not group.g.convex:
            promise += slope + after - before + (group.options["descent"] if reach else 0.0)
        elif size:
            promise -= bound / size
    return points, promise, sum(row[0] for row in table[::3])


def _excess(problem: Problem, m: Measurement, slope: float) -> float:
    """f(x + s) − f(x) − ⟨∇f, s⟩: from the losses, or by the trapezoid rule where they are noise."""
    run, trapezoid = problem.run, m.sd / 2
    if m.loss is None or math.isnan(run.loss):
        return trapezoid
    excess = m.loss - run.loss - slope
    size = abs(m.loss) + abs(run.loss) + m.gradient * m.x
    if not 0 <= excess <= m.sd:  # impossible for a convex f, so the loss may have cancelled
        size += abs(run.first_loss)
    return trapezoid if abs(excess - trapezoid) <= 16 * m.eps * size else excess


def _settle(
    problem: Problem, settings: Settings, here: Evaluation, m: Measurement, *, learn: bool
) -> None:
    """Make the evaluated point the anchor, and prepare the next correction."""
    run = problem.run
    run.curvature, run.lipschitz = m.curvature, m.lipschitz
    if m.stride < math.inf:
        watch_for_collapse(run, m)
        run.adapt(settings.pair, settings.schedule, m.ceiling(run.step_size))
    found = [_residuals(group, run.step_size) for group in here.groups]

    # No user code runs from here on, so the state changes as a whole.
    if not learn:
        run.slots, run.gram, run.reach, run.first_loss = (), (), 1.0, m.loss or 0.0
    slot = lbfgs.next_slot(run.slots)
    totals = Totals(problem.ranks, 2 + len(here.groups), lbfgs.ROWS + 1)
    for index, (group, (residuals, masks)) in enumerate(zip(here.groups, found)):
        group.options["last_lr"] = group.lr
        for v, residual, free in zip(group.variables, residuals, masks):
            history = v["history"]
            if learn:
                s = history[slot].copy_(v.x).sub_(v["previous"]).mul_(free)
                y = history[lbfgs.MEMORY + slot].copy_(residual).sub_(v["residual"]).mul_(free)
                rows = history.reshape(lbfgs.ROWS, v.x.numel())
                totals.add(0, v.share, torch.cat([rows @ y.flatten().conj(), dot(s, s)[None]]))
                totals.add(1, v.share, rows @ (residual * free).flatten().conj())
            totals.add(2 + index, v.share, [dot(residual, residual)])
            v["previous"].copy_(v.x)
            v["previous_grad"].copy_(v.grad)
            v["residual"].copy_(residual)
            v.state["known"] = 1
    with_y, with_residual, *squares = totals.read()

    if learn:
        run.slots, run.gram = lbfgs.record(run.slots, run.gram, slot, with_y)
    if run.slots:
        scale, weights = lbfgs.inverse_hessian_times(run.slots, run.gram, with_residual)
        for group, (residuals, masks) in zip(here.groups, found):
            for v, residual, free in zip(group.variables, residuals, masks):
                rows = v["history"].reshape(lbfgs.ROWS, v.x.numel())
                move = (rows.new_tensor(weights) @ rows).view(v.x.shape)
                move.add_(residual, alpha=scale - run.step_size * group.lr).mul_(free)
                v["correction"].copy_(move.neg_())
    run.descent = 0.0
    for group, row in zip(here.groups, squares):
        group.options["descent"] = row[0] * run.step_size * group.lr
        run.descent += group.options["descent"]
    moving = any(group.lr for group in here.groups)
    residual_norm = math.sqrt(sum(row[0] for row in squares)) if moving else math.inf
    update_error(run, m, run.step_size * residual_norm, slack=0.0)
    run.loss = math.nan if m.loss is None else m.loss
    run.iteration, run.anchored, run.probes_left = run.iteration + 1, True, 0


def _residuals(group: Group, step: float) -> tuple[list[Tensor], list[Tensor | int]]:
    """The residual of each variable, and 0 where the prox pins an entry, else 1.

    An entry is pinned, at zero or at a bound, if a step twice as long leaves it in the same place.
    """
    size = step * group.lr
    if size == 0:
        return [torch.zeros_like(v.x) for v in group.variables], [0] * len(group.variables)
    if isinstance(group.g, Zero):
        return [v.grad for v in group.variables], [1] * len(group.variables)
    near, far = proximal_point(group, step), proximal_point(group, 2 * step)
    masks: list[Tensor | int] = [(b - a).abs().sign_() for a, b in zip(near, far)]
    return [(v.x - point).div_(size) for v, point in zip(group.variables, near)], masks
