"""Whether AdaAMA's x is a solution. A nearly optimal dual does not settle that."""

import math

import torch
from torch import Tensor

from .._kernels.blocks import dot
from .._problem import Neighbourhood
from .._rounding import BEYOND_ROUNDING
from .._termination.optimality import VIOLATION, Optimality, Thresholds
from .._termination.optimality_check import OptimalityCheck
from ..prox import Conjugate
from .dual import DualProblem, Primal, Term, by_function

CANCELLED = 0.02  # An Aᵀy under this share of its terms is the start of Farkas' certificate.
FAR_STEPS = 1e5  # With rows of one size, the dual must rise for so many more steps.
ROW_DRAWS = 8  # The norms of the rows of A are estimated from so many random vectors.


def duality_gap(terms: list[Term], duals: list[Tensor], images: list[Tensor]) -> float | None:
    """ψ2(Ax) + ψ2*(y) − ⟨y, Ax⟩, if both values are known."""
    try:
        triples = by_function(terms, duals, images)
        gaps = [g(ax) + Conjugate(g)(y) - dot(y, ax).real for g, y, ax in triples]
    except NotImplementedError:
        return None
    return max(0.0, sum(gap.item() for gap in gaps))


def check(
    terms: list[Term], primal: Primal, near: Neighbourhood, objective: float, thresholds: Thresholds
) -> Optimality:
    duals = near.parts(near.point)
    images = near.parts(-near.gradient)
    roots = near.flat(near.own_scales)
    residual = near.own_residual
    coupling, first_order, image_size, dual_size = near.sums(
        (near.point * near.gradient).abs(),
        (near.point * residual).abs(),
        (near.gradient * roots).abs().square(),
        (near.point / roots).abs().square(),
    )
    vanished = image_size <= (BEYOND_ROUNDING * near.precision.eps) ** 2 * dual_size
    if math.isnan(objective):
        objective = max(coupling, 0.0 if primal.psi1 is None else abs(float(primal.psi1)))
    enough = thresholds.objective * abs(objective)

    violation = _violation(terms, primal.points, images, vanished)
    if not violation <= VIOLATION * thresholds.objective:
        return Optimality(False, violation, violation=violation)
    gap = duality_gap(terms, duals, images)
    certified = gap is not None and gap < math.inf
    # With no gap, the error of the primal objective is of first order in the residual.
    error = gap if gap is not None and certified else first_order
    may_be_zero = error >= abs(objective) / 2
    if error > enough and not (may_be_zero and _is_rounding(near, primal, terms, residual)):
        return Optimality(False, error)
    if certified and error <= enough:
        return Optimality(True, error)
    return OptimalityCheck(near, math.nan, objective).check(thresholds)


def looks_infeasible(
    problem: DualProblem, duals: list[Tensor], images: list[Tensor], step_size: float
) -> bool:
    """Whether the rows pull against each other, or x does not give way to a far stronger pull.

    That pull is along the violation v. It is measured by the norms of the rows that are violated,
    and not by those of the rows that limit the step size.
    """
    terms = problem.terms
    stored = problem.stored()
    rows = [_row_terms(term, torch.ones_like(term.x())) for term in terms]
    pulls = [(term.map.adjoint(y), y * row) for term, y, row in zip(terms, duals, rows)]
    together, apart = (sum(dot(t, t).real.item() for t in column) for column in zip(*pulls))
    if together < CANCELLED**2 * apart:
        return True
    # With so long a step, the prox of ψ2* leaves only what lies outside the domain of ψ2.
    step = stored.precision.max**0.4
    parts = iter(images)
    violations = []
    for group in stored.groups:
        ends = group.prox([step * next(parts) for _ in group.variables], step)
        violations += [end / step for end in ends]
    squared, weighted = (
        sum(dot(v * w, v * w).real.item() for v, w in zip(violations, weights))
        for weights in ([1.0] * len(rows), rows)
    )
    if not weighted:
        return squared > 0
    largest = max(row.amax().item() for row in rows if row.numel())
    reach = FAR_STEPS * step_size * largest**2 * squared / weighted
    entry = stored.copy_points()
    points = [term.x().clone() for term in terms]
    try:
        stored.assign([y + reach * v for y, v in zip(duals, violations)])
        moved = [-v.grad - image for v, image in zip(problem.evaluate().variables, images)]
    except RuntimeError:  # The subproblem could not be solved so far out.
        return False
    finally:
        stored.assign(entry)
        for term, x in zip(terms, points):
            term.write(x)
    return sum(dot(v, move).real.item() for v, move in zip(violations, moved)) > -squared / 2


def _violation(
    terms: list[Term], points: list[Tensor], images: list[Tensor], vanished: bool
) -> float:
    """The most by which a row of Ax is outside the domain of ψ2, relative to its terms."""
    shortest = torch.finfo(images[0].dtype).tiny ** 0.5
    worst = 0.0
    outside = []
    for g, image, _ in by_function(terms, images, images):
        nearest = g.prox(image, shortest)
        excess = (nearest - image).abs().nan_to_num(0.0)
        # When x is zero but for rounding, its own size is no measure.
        outside.append((excess * (nearest != 0) if vanished else excess, nearest.abs()))
    if not any(excess.any() for excess, _ in outside):
        return 0.0
    rows = [_row_terms(term, x) for term, x in zip(terms, points)]
    for (excess, bound), (_, row, _) in zip(outside, by_function(terms, rows, rows)):
        if excess.numel():
            size = (bound + row).clamp(min=shortest**0.5)
            worst = max(worst, (excess / size).amax().item())
    return worst


def _is_rounding(near: Neighbourhood, primal: Primal, terms: list[Term], residual: Tensor) -> bool:
    """Whether rounding x explains the residual: all that can be asked if the optimum is zero."""
    rows = near.flat([_row_terms(term, x) for term, x in zip(terms, primal.points)])
    return not near.sums(residual.abs() > BEYOND_ROUNDING * near.precision.eps * rows)[0]


def _row_terms(term: Term, x: Tensor) -> Tensor:
    """An estimate of the norm of each row of A, times the size of an entry of x."""
    generator = torch.Generator().manual_seed(0)
    size = x.abs().square().mean().sqrt().nan_to_num(0.0)
    draws = (
        torch.randn(x.shape, dtype=x.dtype, device="cpu", generator=generator).to(x.device)
        for _ in range(ROW_DRAWS)
    )
    first, *others = (term.map(draw).abs().square() for draw in draws)
    return size * (sum(others, first) / ROW_DRAWS).sqrt()
