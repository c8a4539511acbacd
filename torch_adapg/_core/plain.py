"""The paper's iteration, with the search for a first step size and the back-off."""

from __future__ import annotations

import math

from .._errors import NonFiniteError
from .measure import Measurement, measure
from .monitor import update_error, watch_for_collapse
from .move import advance, assign, go_back, proximal_point, retake
from .problem import Evaluation, Problem, Settings, dot
from .sharding import Totals

PROBES = 8
PROBE_LENGTH = 1e-3  # relative to ‖x‖
BACK_OFFS = 24


def plain_step(problem: Problem, settings: Settings) -> Evaluation:
    """One iteration. Returns the evaluation at the point that it started from."""
    run = problem.run
    here = problem.evaluate()
    if not here.groups:
        return here
    if run.iteration == 0:
        start(problem, settings, here)
        return here

    m = measure(problem, here)
    if not problem.repeatable and (run.probes_left or not m.finite):
        _retake_on_trust(problem, here, m)
        return here
    if not m.finite:
        here, m = _back_off(problem, here, m)

    run.curvature, run.lipschitz = m.curvature, m.lipschitz
    if m.stride < math.inf:  # else nothing could move, and there is nothing to learn from
        update_error(run, m, m.stride, slack=m.d)
        watch_for_collapse(run, m)
        ceiling = m.ceiling(run.step_size)
        for group in here.groups:
            if not group.g.convex and run.lipschitz:  # longer steps can hop between basins for ever
                ceiling = min(ceiling, 0.9 / run.lipschitz)
        run.adapt(settings.pair, settings.schedule, ceiling)
    advance(here, run.step_size)
    run.loss = math.nan if m.loss is None else m.loss
    run.iteration, run.failures, run.probes_left, run.anchored = run.iteration + 1, 0, 0, False
    return here


def start(problem: Problem, settings: Settings, here: Evaluation) -> None:
    """The step from x^{−1} to x^0, with a given γ_0 or one near 1/L."""
    run = problem.run
    m = measure(problem, here)
    if not m.finite:
        raise NonFiniteError(f"{m.describe_fault()}, at the starting point")
    run.q, run.r = settings.pair
    run.loss, run.residual = math.nan if m.loss is None else m.loss, m.gradient
    if not any(group.lr for group in here.groups):
        return
    run.restart_at(settings.initial_step or _first_probe(problem, here, m))
    run.probes_left = 0 if settings.initial_step else PROBES
    advance(here, run.step_size)
    try:
        while run.probes_left and problem.repeatable:
            _refine(problem, measure(problem, problem.probe()))
            retake(here, run.step_size)
    except BaseException:
        go_back(here)
        for variable in here.variables:
            variable.state["known"] = 0
            variable["previous"].zero_()
            variable["previous_grad"].zero_()
        raise
    run.iteration = 1


def _first_probe(problem: Problem, here: Evaluation, m: Measurement) -> float:
    """A step size that moves x a little, whatever the scale of the objective."""
    length = PROBE_LENGTH * (m.x or 1.0)
    if m.gradient:
        return min(length / m.gradient, m.longest_step())
    for exponent in range(-16, 17, 2):  # f is flat here, so g alone sets the scale
        totals = Totals(problem.ranks, 1, 1)
        for group in here.groups:
            for variable, point in zip(group.variables, proximal_point(group, 10.0**exponent)):
                totals.add(0, variable.share, [dot(point - variable.x, point - variable.x)])
        if totals.read()[0][0] >= length**2:
            return 10.0**exponent
    return 1.0


def _refine(problem: Problem, m: Measurement) -> None:
    """Move the step size toward 1/L, as measured over the step that it gave."""
    run, step = problem.run, problem.run.step_size
    run.probes_left -= 1
    if not m.finite:
        run.failures += 1
        run.restart_at(step / 30)
        return
    if m.at_rest(step):
        run.probes_left = 0
        return
    resolved = m.s > 0 and m.d > 16 * m.eps * m.gradient
    target = 1 / m.lipschitz if resolved else math.inf
    if run.failures:  # the edge of the domain is near: do not grow back into it
        target = min(target, step)
    if step / 4 <= target <= 4 * step or (not resolved and run.probes_left <= PROBES // 2):
        target = min(target, 4 * step)
        run.probes_left = 0
    # Far from a quadratic, as under an exponential, a long probe overstates L wildly.
    lowest = step / 100 if m.d > 1e6 * m.s / step and m.s > 100 * PROBE_LENGTH * m.x else 0.0
    run.restart_at(min(max(target, lowest), 1e3 * step, m.ceiling(step)))
    run.stiffness = m.lipschitz if resolved and m.s <= m.x / 100 else 0.0


def _retake_on_trust(problem: Problem, here: Evaluation, m: Measurement) -> None:
    """Without a closure, each probe and each back-off takes a call of `step` to itself."""
    run = problem.run
    if not m.finite and run.failures >= BACK_OFFS:
        raise NonFiniteError(f"{m.describe_fault()}, even after {BACK_OFFS} ever shorter steps")
    if run.probes_left:
        _refine(problem, m)
    else:
        run.failures += 1
        run.restart_at(run.step_size / 2**run.failures)
    retake(here, run.step_size)


def _back_off(
    problem: Problem, here: Evaluation, fault: Measurement
) -> tuple[Evaluation, Measurement]:
    """Shorten the last step until the evaluation after it is finite."""
    run = problem.run
    entry = [variable.x.clone() for variable in here.variables]
    try:
        for attempt in range(1, BACK_OFFS + 1):
            if attempt == 4:
                go_back(here)
                if not measure(problem, problem.probe()).finite:
                    break
            run.restart_at(run.step_size / 2**attempt)
            retake(here, run.step_size)
            nearer = problem.probe()
            if (m := measure(problem, nearer)).finite:
                return nearer, m
        raise NonFiniteError(
            f"{fault.describe_fault()}, and a shorter step does not cure it. "
            f"Check the closure and its data."
        )
    except BaseException:
        if math.isfinite(fault.x):
            assign(here, entry)
        else:
            go_back(here)
        raise
