"""How far from optimal each problem of a batch is, by its Newton decrement."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._rounding import CHAIN_ERROR, SUM_ERROR
from ..._termination.diagnosis import RAY_MULTIPLE
from ..._termination.optimality import Thresholds, Tolerance
from ..linearization import EXACT_STEPS, Linearization
from ..objective import Objective, Point
from ..solution import Steps
from ..vectors import dot

FLATTEST = 1e-12  # A check finds what lies along a direction with this share of a fair curvature.


class Decrement(NamedTuple):
    """A check's results, with a row for each problem. Lengths are squared, in the steps' metric."""

    value: Tensor  # The objective, or f if g has no known value.
    gap: Tensor
    direction: Tensor  # Newton's step
    distance: Tensor
    size: Tensor

    def enough(self, thresholds: Thresholds, eps: float) -> Tensor:
        point = max(thresholds.point, CHAIN_ERROR * eps)
        return torch.maximum(thresholds.objective * self.value.abs(), point**2 * self.size)


def check(
    objective: Objective,
    point: Point,
    steps: Tensor,
    size: Tensor,
    is_running: Tensor,
    tolerance: Tolerance,
    most_products: int,
) -> Decrement:
    """Check a point that has a graph, by solving Newton's system until no flat direction hides."""
    x = point.x.detach()
    gradient = point.gradient.detach()
    near = Linearization(objective, x, Steps(steps, steps[:, :0]), point)
    penalty = objective.g.value(x)
    value = point.loss + penalty.nan_to_num(0.0)
    unknown = torch.full_like(value, math.inf)
    found = Decrement(value, unknown, torch.zeros_like(x), unknown, size)

    enough = found.enough(tolerance.thresholds(is_stuck=False), tolerance.eps)
    rounding = (SUM_ERROR * tolerance.eps) ** 2 * (value.abs() + dot(gradient, gradient * steps))
    squared_move = dot(near.move, near.move)
    # A problem that is far off needs no more than a direction.
    accuracy = torch.maximum(FLATTEST * torch.maximum(enough, squared_move), rounding).sqrt()
    most_products = max(most_products, min(2 * x.shape[-1], EXACT_STEPS))
    step = near.newton_step(accuracy.where(is_running, math.inf), most_products)

    hidden = (step.residual.square() / FLATTEST).where(step.residual > accuracy, 0.0)
    # An entry that one step takes to a kink of g gains in proportion to its distance.
    end = near.mapped.detach()
    at_kinks = (penalty - objective.g.value(end) + dot(gradient, x - end)).nan_to_num(0.0)
    at_kinks = at_kinks - CHAIN_ERROR * tolerance.eps * penalty.abs().nan_to_num(0.0)
    gap = torch.maximum(dot(near.move, step.vector).abs() / 2 + hidden, at_kinks)
    return found._replace(
        gap=gap, direction=near.roots * step.vector, distance=dot(step.vector, step.vector)
    )


class Ray(NamedTuple):
    """What the objective does along the ray through x, far out."""

    levels_off: Tensor  # The objective falls, and then stays down. See `has_no_minimum`.
    halves: Tensor  # At twice x, it is lower by half its size.
    falls_in_proportion: Tensor


def ray_through(objective: Objective, x: Tensor, value: Tensor) -> Ray:
    points = [
        objective.g.project(multiple * x) for multiple in (0.0, 1 / RAY_MULTIPLE, 2.0, RAY_MULTIPLE)
    ]
    origin, before, twice, far = (
        objective.try_point(point).loss + objective.g.value(point).nan_to_num(0.0)
        for point in points
    )
    # At a thousandth of x, the loss may have levelled off already.
    gain = torch.fmin(origin, before.where(before > value, origin)) - value
    changes = torch.cat([twice, far], -1) - value
    stays_down = ((-gain < changes) & (changes < objective.eps**0.5 * gain)).all(-1, keepdim=True)
    goes_out = dot(points[-1], points[-1]) > RAY_MULTIPLE * dot(x, x)
    falls = (gain > 0) & (far < value - RAY_MULTIPLE * gain / 2)
    return Ray(stays_down & goes_out, twice < value - value.abs() / 2, falls)
