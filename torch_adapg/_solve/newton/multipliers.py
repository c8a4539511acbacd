"""Solves a model by the proximal method of multipliers, with a penalty for each row as in QPALM."""

import math
import sys
from typing import NamedTuple

import torch
from torch import Tensor

from ..._limits import LOOP_LIMIT
from ..._termination.certificates import RADIUS_EXPONENT
from .lagrangian import Lagrangian
from .model import ENDLESS_STEP, ROUNDING, Model

PATIENCE = 12  # So many updates may pass in which the error does not halve.
GROWTH = 10.0  # A penalty grows by this, and the proximal term shrinks.
FIRST_PROXIMITY = 1e-3
# No solution lies at this multiple of a first estimate.
FAR_MULTIPLE = sys.float_info.epsilon**-RADIUS_EXPONENT
NEGLIGIBLE = 1e-6  # Beside the start or the multipliers, an x of this size counts as zero.
BALANCE = 10.0  # An error that is this much above the others is the one to work on.
WORST_ROWS = 1e-3  # A row whose residual is under this share of the largest keeps its penalty.


class Estimate(NamedTuple):
    """A point x, and multipliers y that are a subgradient of h at points w near Ax."""

    x: Tensor
    theta: Tensor
    duals: Tensor
    split_points: Tensor
    residuals: Tensor  # Ax − w, for each row relative to its terms.
    size: float  # Of x, in the coordinates of θ.
    objective: float
    scale: float  # Errors of the objective are relative to this.
    primal_error: float
    dual_error: float
    proximal_error: float  # The part of the dual error that is due to the proximal term.
    is_infeasible: bool = False

    @property
    def error(self) -> float:
        return max(self.primal_error, self.dual_error)


class Weights(NamedTuple):
    growth: Tensor  # The penalty of each row is this times its weight in the model.
    proximity: float


def solve_model(model: Model, duals: Tensor, damping: float, aim: float) -> Estimate:
    """The best estimate that it finds, from these multipliers. It stops at an error of `aim`."""
    theta = torch.zeros_like(model.slope)
    weights = Weights(torch.ones_like(duals), FIRST_PROXIMITY)
    first = None
    best = None
    idle_updates = 0
    for _ in range(LOOP_LIMIT):
        penalties = model.weights * weights.growth
        lagrangian = Lagrangian(model, duals, penalties, theta, weights.proximity, damping)
        theta, duals = lagrangian.minimize()
        found = _estimate(lagrangian, theta, duals)
        if not math.isfinite(found.error):
            break
        first = first or found
        # All errors would be rounding.
        if theta.norm() > FAR_MULTIPLE * (first.theta.norm() + first.size):
            return found._replace(dual_error=math.inf)
        idle_updates = 0 if best is None or found.error < best.error / 2 else idle_updates + 1
        best = found if best is None or found.error < best.error else best
        if found.error <= aim or (idle_updates >= PATIENCE and best.error < aim**0.5):
            break
        if found.primal_error > aim and _is_infeasible(model, found, duals - lagrangian.duals):
            return found._replace(is_infeasible=True)
        weights = _adapted(model, weights, found, aim)
    return best or found


def _adapted(model: Model, weights: Weights, found: Estimate, aim: float) -> Weights:
    """Larger penalties lower the primal error, and a smaller proximal term the dual one."""
    growth, proximity = weights
    if found.dual_error > BALANCE * max(found.primal_error, found.proximal_error):
        growth = growth.clamp(max=growth.amax() / GROWTH)  # The penalties amplify rounding.
    elif found.primal_error > max(aim, found.proximal_error / BALANCE):
        is_violated = found.residuals > WORST_ROWS * found.residuals.amax()
        # Rows that share a step grow by their mean, so that one violated row is enough.
        growth = 1 / model.h.admissible(1 / growth.where(~is_violated, GROWTH * growth))
    if found.proximal_error > max(aim, found.primal_error):
        proximity /= GROWTH
    return Weights(growth, proximity)


def _estimate(lagrangian: Lagrangian, theta: Tensor, duals: Tensor) -> Estimate:
    """How far θ and these multipliers are from a solution, beyond what rounding explains."""
    model = lagrangian.model
    penalties = lagrangian.penalties
    terms = lagrangian.model.terms
    images = model.start + model.matrix @ theta
    points = model.h.prox(images + lagrangian.duals / penalties, 1 / penalties)
    x = model.point.x + model.basis @ theta
    x[terms.entries_of_g] = points[terms.rows_of_terms :]  # So x is exactly as g wants it.

    root_image = (model.root_image + model.root @ theta).norm().item()
    pull = model.dual_norm(duals)
    # Beside the start and the multipliers, a smaller x counts as zero.
    least_size = NEGLIGIBLE * (pull + model.norm(model.start) + model.root_image.norm().item())
    size = max(model.norm(points) + root_image, least_size)
    typical = size / math.sqrt(len(points)) / model.weights.sqrt()
    row_terms = terms.magnitudes @ x.abs() + points.abs() + NEGLIGIBLE * typical

    smooth = model.point.loss + model.slope @ theta + (model.root @ theta).square().sum() / 2
    objective = (smooth + model.h.value(points)).item()
    products = (duals.abs() @ row_terms + model.point.gradient.abs() @ x.abs()).item()
    products += root_image * root_image
    known = products if math.isnan(objective) else min(abs(objective), products)
    scale = max(known, NEGLIGIBLE * products, sys.float_info.min)

    residuals = torch.maximum((terms.matrix @ x - points).abs(), (images - points).abs())
    residuals = (residuals - ROUNDING * (row_terms + duals.abs() / penalties)).relu()
    gap = ((duals.abs() + lagrangian.duals.abs()) @ residuals).item()
    residuals = (residuals / (row_terms + typical)).nan_to_num(0.0)
    primal_error = max(gap / scale, residuals.amax().item())

    smooth_slope = model.slope + model.hessian @ theta + lagrangian.damping * theta
    slope = (smooth_slope + duals @ model.matrix).norm().item()
    least = model.h.prox(points, ENDLESS_STEP * (1 + size * size) / model.weights)
    if torch.allclose(least, points, ROUNDING, 0.0):
        slope = min(slope, smooth_slope.norm().item())  # Zero is a multiplier here too.
    slope_terms = model.slope.norm().item() + model.root.norm().item() * root_image + pull
    # A slope costs the objective in proportion to the size of x, and must be small in itself.
    cost = max(size / scale, 1 / max(slope_terms, sys.float_info.min))
    dual_error = cost * max(slope - ROUNDING * slope_terms, 0.0)
    proximal_error = cost * lagrangian.proximity * (theta - lagrangian.center).norm().item()
    errors = primal_error, dual_error, proximal_error
    return Estimate(x, theta, duals, points, residuals, size, objective, scale, *errors)


def _is_infeasible(model: Model, found: Estimate, change: Tensor) -> bool:
    """By Farkas' lemma, along the change of the multipliers: see `certificates.is_infeasible`."""
    length = model.dual_norm(change)
    if not length:
        return False
    outside = found.split_points + change / model.weights * (found.size / length)
    on_edge = model.h.project(outside)
    normal = model.weights * (outside - on_edge)
    margin = (normal @ (model.start - on_edge)).item()
    size = found.size + model.norm(model.start) + found.theta.norm().item()
    noise = ROUNDING * len(change) * size * model.dual_norm(normal)
    return margin > FAR_MULTIPLE * size * (normal @ model.matrix).norm().item() + noise
