"""The step from x^{−1} to x^0, with a given γ_0 or with one that probes find near 1/L."""

import math
from dataclasses import dataclass, replace

from ..._distributed import GlobalSums, global_sum
from ..._errors import NonFiniteError
from ..._kernels.blocks import dot
from ..._problem import Evaluation, Problem, Secant, measure
from ..._problem.secant import SHORT_MOVE
from ..._rounding import CHAIN_ERROR
from .back_off import BACK_OFFS
from .moves import advance, proximal_point, retake, squared_distance_to
from .step_sizes import StepSizes, at_rest, longest_step, step_ceiling

MAX_PROBES = 8
PROBE_LENGTH = 1e-3  # The first probe has this length, relative to ‖x‖.
# Entries this far below ‖x‖, such as lengths in metres, would be thrown far off by that probe.
SMALL_ENTRIES = 1e-3
CLOSE_ENOUGH = 4.0  # The rule itself mends a γ_0 that is within this factor of 1/L.
MOST_GROWTH = 1e3  # From one probe to the next.
SHRINK_OUTSIDE_DOMAIN = 30.0

# Far from a quadratic, as under an exponential, a long probe overstates L wildly. So when a probe
# of LONG_PROBE finds γL above WILD_CURVATURE, γ falls by MOST_SHRINK only.
LONG_PROBE = 100 * PROBE_LENGTH
WILD_CURVATURE = 1e6
MOST_SHRINK = 100.0

UNTESTED_GROWTH = 1.5  # Beyond this multiple of a probed step, γ_0 is probed itself.
LOSS_NOISE = 1e-2  # Half precision in the closure could explain this relative rise.


@dataclass
class FirstStepSearch:
    probes_left: int = 0
    left_domain: bool = False

    def refine(self, sizes: StepSizes, secant: Secant) -> float | None:
        """Move the step size toward 1/L, as measured over the move that it gave.

        Returns L if that move was short, 0 if it was not, and `None` if nothing was measured.
        """
        step = sizes.current
        self.probes_left -= 1
        if not secant.finite:
            self.left_domain = True
            sizes.restart_at(step / SHRINK_OUTSIDE_DOMAIN)
            return None
        if at_rest(secant, step):
            self.probes_left = 0
            return None
        s = secant.s_norm
        d = secant.d_norm
        size = secant.point_norm
        resolved = s > 0 and d > CHAIN_ERROR * secant.eps * secant.gradient_norm
        target = 1 / secant.lipschitz if resolved else math.inf
        if self.left_domain:  # Its edge is near, so do not grow back into it.
            target = min(target, step)
        looks_linear = not resolved and self.probes_left <= MAX_PROBES // 2
        if step / CLOSE_ENOUGH <= target <= CLOSE_ENOUGH * step or looks_linear:
            target = min(target, CLOSE_ENOUGH * step)
            self.probes_left = 0
        if d > WILD_CURVATURE * s / step and s > LONG_PROBE * size:
            target = max(target, step / MOST_SHRINK)
        sizes.restart_at(min(target, MOST_GROWTH * step, step_ceiling(secant, step)))
        return secant.lipschitz if resolved and s <= SHORT_MOVE * size else 0.0


def first_step(
    problem: Problem, here: Evaluation, sizes: StepSizes, search: FirstStepSearch
) -> tuple[Secant, float | None]:
    """Returns the measurement at the start, and what `refine` last learnt of L.

    If the problem cannot be evaluated again, the search is left for later steps to finish.
    """
    start = measure(problem, here)
    probed = None
    if not start.finite:
        raise NonFiniteError(
            f"{start.describe_fault()}, at the starting point. "
            "Check the data for NaN, and start where the loss is defined."
        )
    sizes.q, sizes.r = problem.settings.pair
    if not any(group.lr for group in here.groups):
        return start, None
    sizes.restart_at(problem.settings.initial_step or _first_probe(problem, here, start))
    search.probes_left = 0 if problem.settings.initial_step else MAX_PROBES
    advance(here, sizes.current)
    sizes.count_step(here)
    try:
        if search.probes_left and problem.repeatable:
            probed = _search(problem, here, start, sizes, search)
    except BaseException:
        here.restore_last_point()
        for variable in here.variables:
            variable.buffers.clear()
        raise
    return start, probed


def _search(
    problem: Problem, here: Evaluation, start: Secant, sizes: StepSizes, search: FirstStepSearch
) -> float | None:
    probed = None
    longest_safe = 0.0
    while search.probes_left:
        secant, excess = _probe(problem, here, start)
        if _descends(secant, excess, sizes.current):
            longest_safe = max(longest_safe, sizes.current)
        elif excess > secant.s_dot_d:
            # Impossible for a convex f. The gradients tell nothing of a hill between them.
            secant = replace(secant, loss=math.inf)
        found = search.refine(sizes, secant)
        probed = probed if found is None else found
        retake(here, sizes)
    for _ in range(BACK_OFFS):
        if sizes.current <= UNTESTED_GROWTH * longest_safe:
            break
        if _descends(*_probe(problem, here, start), sizes.current):
            break
        sizes.restart_at(max(sizes.current / SHRINK_OUTSIDE_DOMAIN, longest_safe))
        retake(here, sizes)
    return probed


def _probe(problem: Problem, here: Evaluation, start: Secant) -> tuple[Secant, float]:
    """The secant, and f(x + s) − f(x) − ⟨∇f, s⟩ less what noise explains, or 0 if unknown."""
    secant = measure(problem, problem.probe())
    if start.loss is None or secant.loss is None or not secant.finite or not secant.s_norm:
        return secant, 0.0
    moves = ((v, v.x - v.buffers.last_point) for v in here.variables)
    slopes = ((v.share, [dot(v.buffers.last_gradient, s)]) for v, s in moves)
    excess = secant.loss - start.loss - global_sum(problem.ranks, slopes)
    return secant, excess - LOSS_NOISE * abs(start.loss)


def _descends(secant: Secant, excess: float, step: float) -> bool:
    """The test of the descent lemma: f + g has not risen, for a convex g."""
    return secant.finite and excess <= secant.s_norm * secant.s_norm / step


def _first_probe(problem: Problem, here: Evaluation, start: Secant) -> float:
    """A step size that moves x a little, whatever the scale of the objective."""
    length = PROBE_LENGTH * (start.point_norm or 1.0)
    if start.gradient_norm:
        step = min(length / start.gradient_norm, longest_step(start))
        careful = _step_for_small_entries(problem, here) if problem.repeatable else math.inf
        return careful if careful < SMALL_ENTRIES * step else step
    for exponent in range(-16, 17, 2):  # Here f is flat, so g alone sets the scale.
        points = (p for group in here.groups for p in proximal_point(group, 10.0**exponent))
        if squared_distance_to(problem, here, points) >= length**2:
            return 10.0**exponent
    return 1.0


def _step_for_small_entries(problem: Problem, here: Evaluation) -> float:
    """The step that moves the entries with the largest gradients a little, for their size."""
    totals = GlobalSums(problem.ranks, 1, 2)
    for v in here.variables:
        slopes = v.grad.abs().masked_fill_(v.x == 0, 0)
        totals.add(0, v.share, [dot(slopes, v.x.abs()), dot(slopes, slopes)])
    ((sizes, squares),) = totals.read()
    return PROBE_LENGTH * sizes / squares if sizes and squares else math.inf
