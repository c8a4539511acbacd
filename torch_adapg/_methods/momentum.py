"""Restarted momentum, with its step from measured curvature. The paper's theorem does not cover it.

With s and d the last changes of x and of ∇f, and k the steps since a restart:

    x⁺ = prox_{γg}(x + β·s − γ·(∇f + β·d)),    β = k / (k + 3),    γ ≤ ⟨s, d⟩ / ‖d‖²

For a quadratic f that is FISTA. Extrapolating the gradient, instead of evaluating it further on,
keeps every evaluated point feasible, and needs no more state than the plain method has.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from .._distributed import GlobalSums
from .._kernels import proximal_gradient as kernels
from .._problem import Evaluation, Group, Problem, Report, Secant, Variable, measure
from .shared.adaptive_method import SecantMethod
from .shared.moves import operands, split_fused
from .shared.step_sizes import SMALLEST_STEP, step_ceiling

GROWTH = 1.02  # γ grows by this at each step. Momentum bears less change than plain steps do.
QUICK_GROWTH = 1.2  # Applies once γ is far above the level at which curvature last held it back.
FAR_ABOVE_LIMIT = 2.0
LEAST_LIMIT = 0.3  # In units of 1/L. Where f is not convex, ⟨s, d⟩ is near or under zero.
OVERSHOOT = 2.0  # A γ so many times its limit was unstable, and its momentum is worthless.


@dataclass
class Momentum(SecantMethod):
    accelerate: ClassVar = "momentum"

    since_restart: int = 0
    last_limit: float = 0.0  # γ when curvature last held it back.
    last_move: float = 0.0  # ‖s‖ as this method made it.

    def step(self, problem: Problem) -> Report:
        here = problem.evaluate()
        if not (here.groups and self.sizes.iteration):
            return self._start(problem, here, self.search)
        secant = measure(problem, here)
        own_move = math.isclose(secant.s_norm, self.last_move, rel_tol=secant.eps**0.5)
        if not (own_move and secant.finite):  # A jump by the user's hand is not to be repeated.
            self.since_restart = 0
        if secant.finite and not self.search.probes_left:
            return self._iterate(problem, here, secant)
        return self._recover(problem, here, secant, known_move=own_move)

    def _iterate(self, problem: Problem, here: Evaluation, secant: Secant) -> Report:
        sizes = self.sizes
        step_size = self.sizes.current
        self.loss = secant.known_loss
        self.point_norm = secant.point_norm
        moved = sizes.residual(secant) < math.inf
        if moved:
            self._adapt(here, secant)
        momentum = self.since_restart / (self.since_restart + 3)
        moves, corrections, agreements = zip(*_take_step(problem, here, sizes.current, momentum))
        squares = [c / g.lr / g.lr for g, c in zip(here.groups, corrections) if g.lr]
        self.residual = math.sqrt(sum(squares)) / sizes.current if squares else math.inf
        self.last_move = math.sqrt(sum(moves))
        # The gradient restart of O'Donoghue and Candès: the move went uphill.
        self.since_restart = self.since_restart + 1 if sum(agreements) >= 0 else 0
        sizes.count_step(here)
        self.failures = 0
        return Report(here, secant=secant if moved else None, secant_step_size=step_size)

    def _adapt(self, here: Evaluation, secant: Secant) -> None:
        sizes = self.sizes
        step = self.sizes.current
        limit = math.inf
        sizes.curvature = secant.curvature
        sizes.lipschitz = secant.lipschitz
        if secant.lipschitz:
            cosine = max(secant.curvature / secant.lipschitz, LEAST_LIMIT)
            limit = cosine / secant.lipschitz / max(1.0, *(group.lr for group in here.groups))
        if step > OVERSHOOT * limit:
            self.since_restart = 0
        proposed = step * (QUICK_GROWTH if step > FAR_ABOVE_LIMIT * self.last_limit else GROWTH)
        if proposed > limit:
            proposed = limit
            self.last_limit = limit
        ceiling = step_ceiling(secant, step, convex=all(g.g.convex for g in here.groups))
        sizes.restart_at(max(min(proposed, ceiling), SMALLEST_STEP))


def _take_step(
    problem: Problem, here: Evaluation, step: float, momentum: float
) -> list[list[float]]:
    """Store x and ∇f, then move. Returns the sums of `store_and_move_` for each group."""

    def beta(group: Group, v: Variable) -> float:
        # Momentum could carry x from basin to basin of a nonconvex g for ever.
        return momentum if group.g.convex and v.buffers.was_stepped else 0.0

    def alike(group: Group) -> dict[tuple[float, float], list[Variable]]:
        found: dict[tuple[float, float], list[Variable]] = {}
        for v in group.variables:
            found.setdefault((beta(group, v), v.share), []).append(v)
        return found

    def end_points(group: Group) -> dict[Variable, Tensor]:
        inputs: dict[Variable, Tensor] = {}
        for (own, _), variables in alike(group).items():
            rows = list(map(operands, variables))
            found = kernels.momentum_inputs(rows, step=step * group.lr, momentum=own)
            inputs.update(zip(variables, found))
        ends = group.finite_prox([inputs[v] for v in group.variables], step * group.lr)
        return dict(zip(group.variables, ends))

    fused, others = split_fused(here.groups)
    ends = [end_points(group) if group.lr else None for group in others]

    # No user code runs from here on, so an error in a prox has changed nothing.
    rows = {group.index: row for row, group in enumerate(here.groups)}
    totals = GlobalSums(problem.ranks, len(here.groups), 3)
    for group, v, form, own in fused:
        sums = kernels.fused_momentum_step_(
            own, form, step=step * group.lr, momentum=beta(group, v)
        )
        totals.add(rows[group.index], v.share, sums)
    for group, points in zip(others, ends):
        if points is None:
            kernels.store_and_step_(list(map(operands, group.variables)), step=0.0, g=group.g)
            continue
        for (weight, share), variables in alike(group).items():
            rows_of = list(map(operands, variables))
            results = [points[v] for v in variables]
            for terms in kernels.store_and_move_(rows_of, results, momentum=weight):
                totals.add(rows[group.index], share, terms)
    for v in here.variables:
        v.buffers.mark_stored()
    return totals.read()
