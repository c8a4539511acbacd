"""Evidence that f + g + Σ hᵢ(Aᵢx) has no feasible point, or no least value.

No finite computation tells those from a solution that is absurdly far away. So each certificate
shows that there is none within 1/eps^0.6 times the size of x, with rows and columns equilibrated.
"""

import math
from collections.abc import Sequence

from torch import Tensor

from .._kernels.blocks import dot
from .._kernels.proximal_gradient import over, times
from .._problem import (
    Evaluation,
    Problem,
    adjoint_sum,
    composite_value,
    replicated_sum,
    scaled_norms,
)
from .divergence import HUGE

RADIUS_EXPONENT = 0.6


def violation(
    problem: Problem, here: Evaluation, images: Sequence[Tensor], slack: Sequence[Tensor] = ()
) -> float:
    """The most by which a row of Ax is outside the domain of its h, relative to its terms."""
    (size,) = scaled_norms(problem, here.variables, [v.x for v in here.variables], [])
    typical = size / math.sqrt(sum(v.x.numel() for v in here.variables) or 1)
    worst = 0.0
    for index, (term, image) in enumerate(zip(problem.composite_terms, images)):
        nearest = term.project(image)
        excess = (nearest - image).abs()
        excess = (excess - slack[index]).clamp(min=0) if slack else excess
        if excess.numel():
            shares = excess / (nearest.abs() + typical / term.scale)
            worst = max(worst, shares.where(excess != 0, 0.0).nan_to_num(math.inf).amax().item())
    return problem.ranks.sum_numbers(worst) / problem.ranks.size


def is_infeasible(
    problem: Problem, here: Evaluation, images: Sequence[Tensor], duals: Sequence[Tensor]
) -> bool:
    """By Farkas' lemma, along the direction in which y has grown.

    Let n be normal to the domain of h at w, and Aᵀn + m = r, with m normal to that of g at p.
    Then each feasible x has ⟨r, p − x⟩ ≥ ⟨n, Ap − w⟩.
    """
    terms = problem.composite_terms
    variables = here.variables
    points = [v.x for v in variables]
    nearest = [term.project(image) for term, image in zip(terms, images)]
    sides = [times(a.abs() + b.abs(), t.scale * t.scale) for t, a, b in zip(terms, images, nearest)]
    size, *reaches = scaled_norms(problem, variables, points, sides)
    reach = math.hypot(*reaches)
    size += reach
    _, *lengths = scaled_norms(problem, variables, [], duals)
    if not (reach and any(lengths)):
        return False
    normals = []
    margins = []
    for term, image, start, y in zip(terms, images, nearest, duals):
        outside = start + over(y, term.scale * term.scale) * (reach / math.hypot(*lengths))
        on_edge = term.project(outside)
        normals.append(term.steps(1.0) * (outside - on_edge))
        margins.append(dot(normals[-1], image - on_edge))
    slopes = adjoint_sum(terms, normals)
    moves = [times(slope, v.scale * v.scale) for v, slope in zip(variables, slopes)]
    (length,) = scaled_norms(problem, variables, moves, [])
    stretch = size / length if length else 0.0
    ends = here.project([x - stretch * move for x, move in zip(points, moves)])
    moves = [end - x for end, x in zip(ends, points)]
    margin = replicated_sum(problem, [*margins, *map(dot, slopes, moves)])
    residual = scaled_norms(problem, variables, moves, [])[0] / (stretch or math.inf)
    return margin > here.precision.eps**-RADIUS_EXPONENT * size * residual


def is_unbounded(problem: Problem, here: Evaluation, objective: float) -> bool:
    """Whether the objective goes on falling in proportion, far out along the ray through x."""
    terms = problem.composite_terms
    points = here.copy_points()
    size = math.sqrt(replicated_sum(problem, [dot(x, x) for x in points]))
    if not (objective < 0 and size):
        return False
    radius = here.precision.eps**-RADIUS_EXPONENT
    stretch = max(radius, HUGE / size)
    try:
        here.assign(here.project([stretch * x for x in points]))
        images = [term.map([v.x for v in here.variables]) for term in terms]
        if not violation(problem, here, images) <= 1 / radius:
            return False
        there = problem.probe()
        value = composite_value(problem, there, [t.project(z) for t, z in zip(terms, images)])
    finally:
        here.assign(points)
    return value <= stretch * objective / 2
