"""The gradient of a solution, by the implicit function theorem. It keeps no step of the solver."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._errors import warn
from .._rounding import BEYOND_ROUNDING
from .faults import has_wrong_hessian, require_differentiable_proxes
from .linearization import EXACT_STEPS, Linearization
from .objective import Objective
from .solution import Solver, Steps
from .vectors import dot

POLISHING_STEPS = 3
ACCURACY_EXPONENT = 0.65  # A linear solve reduces its residual to eps to this power.
UNRELIABLE_RESIDUAL = 0.1  # One that is left with this share of it draws a warning.


def with_gradient(
    objective: Objective, solver: Solver, evaluations: int
) -> tuple[list[Tensor], list[Tensor]]:
    """The solver's x and multipliers, as results that autograd can differentiate."""
    joined = objective.packed([*solver.tensors(), *solver.duals()])
    is_small = objective.size <= EXACT_STEPS
    # The backward pass gets the time of the solve, in which a step with terms is the cheaper one.
    most_steps = evaluations // 2 if objective.maps else evaluations
    if is_small or solver.is_second_order:  # Few rows bind, so far fewer steps usually do.
        most_steps = max(most_steps, min(joined.shape[-1], max(2 * objective.size, EXACT_STEPS)))
    require_differentiable_proxes(objective, joined)
    steps = solver.steps()
    near = Linearization(objective, joined, steps)
    if is_small and objective.eps == torch.finfo(torch.float64).eps:
        near = _polished(near, steps, most_steps)
    if has_wrong_hessian(objective, near.point, steps.primal).any():
        raise RuntimeError(
            "differentiable=True needs the second derivative of f, but autograd's is not that of "
            "its gradient. Look for a kink, or for a custom backward that is once_differentiable."
        )
    with torch.enable_grad():
        joined = _FixedPoint.apply(near.mapped, near, most_steps)
        x = joined[..., : near.unknowns]
        y = joined[..., near.unknowns :]
        return objective.tensors(x), objective.duals(y)


def _polished(near: Linearization, steps: Steps, most_steps: int) -> Linearization:
    """Newton steps take x to its last digits, which finite differences of the solution need."""
    objective = near.objective
    for _ in range(POLISHING_STEPS):
        scaled = near.joined / near.roots
        rounding = objective.eps * dot(scaled, scaled).sqrt()
        residual = dot(near.move, near.move).sqrt()
        is_rough = residual > BEYOND_ROUNDING * rounding
        if not is_rough.any():
            break
        move = near.newton_step(rounding.where(is_rough, torch.inf), most_steps).vector
        # One more application of the map makes the point a result of the prox again.
        trial = Linearization(objective, near.joined + near.roots * move, steps).mapped.detach()
        there = Linearization(objective, trial, steps)
        is_better = is_rough & there.point.is_finite
        is_better &= dot(there.move, there.move).sqrt() < residual / 10
        if not is_better.any():
            break
        near = Linearization(objective, trial.where(is_better, near.joined), steps)
    return near


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, mapped: Tensor, near: Linearization, most_steps: int) -> Tensor:
        ctx.near = near
        ctx.most_steps = most_steps
        return near.joined.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        found = ctx.near.adjoint(
            gradient, ctx.near.objective.eps**ACCURACY_EXPONENT, ctx.most_steps
        )
        left = found.residual.amax().item()
        if left > UNRELIABLE_RESIDUAL:
            warn(
                f"the gradient through the solution is unreliable: its linear system is left with "
                f"{left:.2g} of its residual. If the solution is not unique, add a ridge term. "
                "Otherwise center and scale the data, or use float64."
            )
        return found.vector, None, None
