"""How far a point is from solving f + g + Σ hᵢ(Aᵢx), given a y that goes with it.

If y is a subgradient of h at w, then h(z) ≥ h(w) + ⟨y, z − w⟩ for all z. So the error has two
parts: the gap of that bound at z = Ax, which the primal residual Ax − w makes, and how far
f + g + ⟨y, A·⟩ can still fall, which the dual residual makes.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from .._kernels.blocks import dot
from .._kernels.proximal_gradient import plus, times
from .._problem import (
    Evaluation,
    Neighbourhood,
    Problem,
    adjoint_sum,
    composite_value,
    replicated_sum,
    scaled_norms,
)
from .._rounding import CHAIN_ERROR
from .certificates import is_infeasible, is_unbounded, violation
from .decrement import Decrement, Model, newton_decrement
from .diagnosis import has_wrong_gradient
from .optimality import VIOLATION, Optimality, Thresholds
from .optimality_check import CLEAR_OF_NOISE

# A linear function falls without end, so h is taken to bend. This is the share that it gets of the
# curvature ‖y‖²/objective, which would turn its slope around over a change by the whole objective.
# The error is then at most √(share·tol) of the objective, so a loose tol allows a larger share.
LEAST_BEND = 1e-3
BEND_OVER_TOL = 100.0


class PrimalDualCheck:
    """Checks a primal-dual point, from the stored gradient of f and one product with each A."""

    def __init__(self, problem: Problem, here: Evaluation, dual_steps: Sequence[float]) -> None:
        self.problem = problem
        self.here = here
        self.terms = problem.composite_terms
        self.images = [term.map([v.x for v in here.variables]) for term in self.terms]
        self.steps = [term.steps(step) for term, step in zip(self.terms, dual_steps)]
        self.dual_steps = dual_steps

    def duals(self) -> list[Tensor]:
        return [t.ascend(z, step) for t, z, step in zip(self.terms, self.images, self.steps)]

    def split_points(self) -> list[Tensor]:
        """Each w, at which the y of `duals` is a subgradient of h."""
        rows = zip(self.terms, self.images, self.steps)
        return [t.h._unchecked_prox(plus(z, t.buffers.dual, 1 / s), 1 / s) for t, z, s in rows]

    def objective(self) -> float:
        """Ax meets a constraint only in the limit, so such a term counts at the nearest point."""
        value = composite_value(self.problem, self.here, self.images)
        if value == math.inf:
            nearest = [term.project(z) for term, z in zip(self.terms, self.images)]
            return composite_value(self.problem, self.here, nearest)
        return value

    def lagrangian(self, duals: Sequence[Tensor], step: float) -> Neighbourhood:
        """The surroundings of x, with the gradient ∇f + Aᵀy."""
        slopes = iter(adjoint_sum(self.terms, duals))
        groups = [
            group.only([replace(v, grad=v.grad + next(slopes)) for v in group.variables])
            for group in self.here.groups
        ]
        return Neighbourhood(self.problem, Evaluation(None, groups), step, seed=0)

    def check(
        self, objective: float, thresholds: Thresholds, step: float, bounds: Sequence[float]
    ) -> Optimality:
        """`step` is τ, and `bounds` are L and each ‖A‖."""
        problem = self.problem
        here = self.here
        duals = self.duals()
        rounding = CHAIN_ERROR * here.precision.eps
        slack = [rounding * y.abs() / sigma for y, sigma in zip(duals, self.steps)]
        off = violation(problem, here, self.images, slack)
        if not off <= VIOLATION * thresholds.objective:
            failure = Optimality(False, off, violation=off)
            proof = is_infeasible(problem, here, self.images, duals)
            return failure._replace(certificate="infeasible") if proof else failure

        size = abs(objective)
        if math.isnan(objective):
            products = [dot(y.abs(), z.abs()) for y, z in zip(duals, self.images)]
            size = max(abs(here.loss), replicated_sum(problem, products))
        points = [v.x for v in here.variables]
        x_norm, *y_norms = scaled_norms(problem, here.variables, points, duals)
        energy = x_norm**2 / step
        tends_to_zero = x_norm <= thresholds.zero
        if self._minimizes_each(0.0 if tends_to_zero else 1.0, step):
            return Optimality(True, 0.0)
        if tends_to_zero:  # Such an x has the rounding of y.
            energy += sum(y * y / sigma for y, sigma in zip(y_norms, self.dual_steps))
        # No relative error falls if the objective tends to zero. Then that of x has to do.
        zero = max(thresholds.point, rounding) ** 2 * energy
        enough = zero if size <= zero else thresholds.objective * size
        gap = self._gap(duals)
        if gap <= enough:
            share = min(max(BEND_OVER_TOL * thresholds.objective, LEAST_BEND), 1.0)
            bends = [share * y * y / (max(size, zero) or math.inf) for y in y_norms]
            curvature = bounds[0] + sum(b * norm * norm for b, norm in zip(bends, bounds[1:]))
            found = self._decrement(duals, bends, curvature or share / step, enough - gap, size)
            if found.fault == "not finite":
                return Optimality(False, math.inf, fault=found.fault)
            gap += found.decrease
        if gap <= enough:
            near = Neighbourhood(problem, here, 1 / bounds[0] if bounds[0] else step, seed=0)
            is_wrong = has_wrong_gradient(near, here.loss, near.flat(near.own_scales))
            return Optimality(not is_wrong, gap, fault="wrong gradient" if is_wrong else None)
        proof = is_unbounded(problem, here, objective)
        return Optimality(False, gap, certificate="unbounded" if proof else None)

    def _minimizes_each(self, multiple: float, step: float) -> bool:
        """Whether this multiple of x minimizes each function by itself, as in an exact fit."""
        near = Neighbourhood(self.problem, self.here, step, seed=0)
        limits = self.here.precision
        for term, image in zip(self.terms, self.images):
            start = multiple * image
            move = term.h.prox(start, limits.max**0.25) - start
            excess = move.abs().sum() - CHAIN_ERROR * limits.eps * start.abs().sum()
            if not replicated_sum(self.problem, [excess]) <= 0:
                return False
        point = multiple * near.point
        gradient = near.gradient_at(point)
        if gradient is None:
            return False
        return not near.sums(near.residual(point, gradient, near.own_scales).abs())[0]

    def _gap(self, duals: Sequence[Tensor]) -> float:
        """Σ h(Ax) − h(w) − ⟨y, Ax − w⟩, or an estimate where h has no known value."""
        gaps = []
        for term, image, point, y in zip(self.terms, self.images, self.split_points(), duals):
            try:
                at_image = term.h(term.project(image))
                gaps.append((at_image - term.h(point) - dot(y, image - point).real).abs())
            except NotImplementedError:
                gaps.append(2 * dot(y.abs(), (image - point).abs()))
        return replicated_sum(self.problem, gaps)

    def _decrement(
        self,
        duals: Sequence[Tensor],
        bends: Sequence[float],
        curvature: float,
        enough: float,
        size: float,
    ) -> Decrement:
        """The Newton decrement of f + g + Σ ⟨y, A·⟩ + bend·‖A(· − x)‖²/2.

        A small residual would not do, since correlated columns turn it into a long way down.
        """
        limits = self.here.precision
        near = self.lagrangian(duals, min(1 / curvature, limits.max**0.5))
        roots = near.flat(near.own_scales)
        slope = near.gradient - near.flat([v.grad for v in self.here.variables])

        def probe(move: Tensor) -> tuple[Tensor, Tensor] | None:
            point = near.feasible(roots * move)
            gradient = near.gradient_at(point)
            if gradient is None:
                return None
            move = point - near.point
            parts = near.parts(move)
            pulls = [times(t.map(parts), t.steps(bend)) for t, bend in zip(self.terms, bends)]
            gradient = gradient + slope + near.flat(adjoint_sum(self.terms, pulls))
            change = near.residual(point, gradient, near.own_scales) - near.own_residual
            return move / roots, change * roots

        reach, terms = near.sums(
            (near.point / roots).abs().square(), (slope * roots).abs().square()
        )
        rounding = limits.eps**2 * (reach + terms + size)
        energy = max(enough, CLEAR_OF_NOISE * CHAIN_ERROR * rounding)
        model = Model(
            residual=near.own_residual * roots,
            probe=probe,
            dot=near.dot,
            weights=roots.new_ones(()),
            entries=near.entries * (2 if near.point.is_complex() else 1),
            energy=energy,
            radius=math.sqrt(max(reach + terms + size, energy)),
            rounding=limits.eps**2 * terms,
        )
        return newton_decrement(model, enough)
