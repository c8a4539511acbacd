"""Steps on mini-batches. The paper's theorem does not cover them.

With u a running subgradient of g, h = ∇f + u, m the average of ∇f, and D the root mean square
of h, entry by entry:

    z = x + τ·u − (lr·η / D)·(m + u),    x⁺ = prox_{τg}(z),    u⁺ = (z − x⁺) / τ,    τ = LAG·η / D

An entry at zero leaves it only when its gradient outweighs the penalty over about LAG steps, so
noise does not undo sparsity. η is a multiple of a lower estimate of the distance from the start to
a solution, entry by entry, after Prodigy (Mishchenko and Defazio).
"""

from __future__ import annotations

import math
import warnings

import torch
from torch import Tensor

from .._errors import AdaPGWarning, NonFiniteError
from ..prox import Joint
from .measure import measure, precision
from .move import assign, go_back
from .problem import Evaluation, Group, Problem, Variable, dot
from .sharding import Totals

BUFFERS = ("start", "subgradient", "mean_square", "weighted_sum")
GRADIENT_DECAY = 0.9
SQUARE_DECAY = 0.99
DISTANCE_DECAY = SQUARE_DECAY**0.5
DISTANCE_MULTIPLE = 3.0
LAG = 50.0
FIRST_STEP = 1e-4  # relative to the root mean square of x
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
    """‖x‖², ‖h‖², ⟨h, start − x⟩ and ‖weighted sum‖₁ of each variable, and the loss, if finite."""
    variables = here.variables
    totals = Totals(problem.ranks, len(variables) + 1, 4)
    for index, v in enumerate(variables):
        if not v.state["batches"]:
            totals.add(index, v.share, [dot(v.x, v.x), dot(v.grad, v.grad)])
            continue
        h = v.grad + v["subgradient"]
        terms = dot(v.x, v.x), dot(h, h), dot(h, v["start"] - v.x), v["weighted_sum"].abs().sum()
        totals.add(index, v.share, terms)
    has_loss = here.add_loss(totals, len(variables))
    table = totals.read()
    if not math.isfinite(sum(map(sum, table))):
        return None
    return table[:-1], table[-1][0] if has_loss else math.nan


def _advance(problem: Problem, here: Evaluation, sums: list[list[float]], loss: float) -> None:
    run, info = problem.run, precision(here)
    entries = sum(variable.tensor.numel() for variable in here.variables) or 1
    xx, hh, _, weighted_sum = map(sum, zip(*sums))
    if not run.step_size:
        run.step_size = FIRST_STEP * (math.sqrt(xx / entries) or 1e-2)
    if weighted_sum:
        run.step_size = max(run.step_size, DISTANCE_MULTIPLE * run.correlation / weighted_sum)
    typical = math.sqrt(hh / entries)
    run.peak_gradient = max(run.peak_gradient, typical)

    rows = dict(zip(here.variables, sums))
    # Until u has settled, an entry with no gradient yet must not get an endless step.
    floors = {
        v: max(run.peak_gradient * max((v.state["batches"] + 1) ** -3, 1e-8), info.tiny**0.5)
        for v in here.variables
    }
    # Everything is computed before anything is written, since a prox may raise.
    results = [_propose(group, run.step_size, rows, floors) for group in here.groups]

    run.correlation *= DISTANCE_DECAY
    for group, proposals in zip(here.groups, results):
        weight = run.step_size * group.lr
        for v, (h, mean, mean_square, point, subgradient) in zip(group.variables, proposals):
            if not v.state["batches"]:
                v["start"].copy_(v.x)
            v["weighted_sum"].mul_(DISTANCE_DECAY).add_(h, alpha=weight)
            run.correlation += weight * rows[v][2]
            targets = [v["previous"], v["previous_grad"], v["mean_square"], v["subgradient"]]
            torch._foreach_copy_(targets, [v.x, mean, mean_square, subgradient])
            v.x.copy_(point)
            v.state["level"] = _level(v, rows[v][1])
            v.state["batches"] += 1
            v.state["known"] = 1
    run.loss, run.residual, run.error = loss, math.sqrt(hh), math.inf
    run.iteration, run.failures = run.iteration + 1, 0


def _weight(decay: float, variable: Variable) -> float:
    """The weight of the newest term in an average that is free of start-up bias."""
    return (1 - decay) / (1 - decay ** (variable.state["batches"] + 1))


def _level(variable: Variable, hh: float) -> float:
    """The running mean of |h|² over all the entries of a variable."""
    level = variable.state["level"]
    return level + _weight(SQUARE_DECAY, variable) * (hh / (variable.tensor.numel() or 1) - level)


def _propose(
    group: Group, distance: float, rows: dict[Variable, list[float]], floors: dict[Variable, float]
) -> list[tuple[Tensor, ...]]:
    """h, and the new mean gradient, mean square, x and u, of each variable of a group."""
    levels = [math.sqrt(_level(v, rows[v][1])) + floors[v] for v in group.variables]
    if isinstance(group.g, Joint):
        levels = [sum(levels) / len(levels)] * len(levels)
    averages, inputs, lags = [], [], []
    for v, level in zip(group.variables, levels):
        u = v["subgradient"]
        h = v.grad + u
        mean = v["previous_grad"].lerp(v.grad, _weight(GRADIENT_DECAY, v))
        mean_square = v["mean_square"].lerp(h * h.conj(), _weight(SQUARE_DECAY, v))
        averages.append((h, mean, mean_square))
        scale = mean_square.real.sqrt().add_(floors[v])
        if group.g.elementwise:
            lag = scale.reciprocal_().mul_(LAG * distance)
            inputs.append(v.x.addcmul(u.lerp(-mean, group.lr / LAG), lag))
            lags.append(lag)
        else:  # one τ for the tensor, which no entry's own step may exceed
            point = v.x.add(u, alpha=LAG * distance / level)
            scale.clamp_(min=level / LAG)
            inputs.append(point.addcdiv_(mean + u, scale, value=-distance * group.lr))
            lags.append(LAG * distance / level)  # type: ignore[arg-type]
    if not group.lr:
        return [(*a, v.x, v["subgradient"]) for a, v in zip(averages, group.variables)]
    points = group.prox(inputs, lags)
    return [(*a, x, z.sub_(x).div_(lag)) for a, x, z, lag in zip(averages, points, inputs, lags)]
