"""Finds each coordinate's own scale d, from gradients alone.

With H the Hessian and z random signs, the mean of (d·H(d·z))² is the squared norm of each row of
the scaled Hessian. Dividing d by its fourth root drives those norms to 1: Ruiz's equilibration,
made matrix-free as by Bradley and Murray. Then d² is a fair step for each entry.

Entries that a sparse penalty holds at zero are not probed. They are often nearly all, and would
drown the curvature among the few that matter.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .neighbourhood import Neighbourhood

PROBES = 3  # In each round.
ROUNDS = 7  # Each halves the decades between the scales, or better.
MOST_GROWTH = 16.0  # In one round, since rounding may have hidden an entry's curvature.
MOST_SHRINK = 1e3
LENGTH_CHANGE = 30.0  # The probes change their length by this from one round to the next.
EVEN = 3.0  # Scales within this factor of their mean are as good as equal.
SETTLED = 8.0  # A common factor under this is taken out in one round.
PROBE_ENERGY = 1e-2  # A probe aims at an sᵀHs of this share of the size of f.
SHORTENING = 8.0  # A probe is cut by this, to see whether the response falls in proportion.
NONLINEAR = 4.0  # If it falls by this much more, the probe has met an exponential.
LOST = 1e3  # A probe this much too short for an entry is lost in its rounding.
PROBE_EXPONENT = 0.4  # A probe of eps to this power times x stays clear of TF32's rounding.


class Scaling(NamedTuple):
    scales: Tensor
    curved: Tensor  # For each entry, whether f's response has set its scale.
    was_uniform: bool  # Whether the first scales needed no more than a common factor.
    is_reliable: bool  # Whether most scales have settled, and none was cut by much unchecked.


def equilibrate(near: Neighbourhood, loss: float) -> Scaling:
    scales = near.flat(near.own_scales)
    limits = near.precision
    found = Scaling(scales, torch.zeros_like(near.active), was_uniform=True, is_reliable=False)
    active, slope = near.sums(near.active, (scales * near.gradient * near.active).abs().square())
    if not active:
        return found._replace(is_reliable=True)
    energy = PROBE_ENERGY * max(slope, 0.0 if math.isnan(loss) else abs(loss))
    # At first the scales may be far off, and with them the largest entry of x over them.
    longest = max(math.sqrt(energy / active), _typical_rounding(near, scales))
    # An entry of a large natural size would not even move, and its scale grows only slowly.
    least = limits.eps**PROBE_EXPONENT * near.point.abs() / (longest or math.inf)
    is_lost = least > LOST * scales
    scales = least.where(is_lost, scales).clamp(max=limits.max**0.45)
    found = found._replace(was_uniform=not near.sums(is_lost)[0])
    for _ in range(ROUNDS):
        (size,) = near.sums((near.point / scales).abs().square())
        length = math.sqrt(max(energy, limits.eps ** (2 * PROBE_EXPONENT) * size) / active)
        length = min(length, longest)
        if not 0 < length < math.inf:
            break
        is_long = PROBE_ENERGY * length * length * active > energy
        measured = _row_norms(near, scales, length, is_long)
        if measured is None:
            longest = length / LENGTH_CHANGE
            continue
        rows, blocked = measured
        factors = rows.rsqrt().clamp(1 / MOST_SHRINK, MOST_GROWTH).masked_fill(blocked, 1)
        typical, spread = _summary(near, factors, (rows > 0) & near.active)
        factors = factors.where(near.active, factors.clamp(max=typical))
        scales = (scales * factors).clamp(limits.tiny**0.45, limits.max**0.45)
        strong = (rows > SETTLED**2) & near.active
        responding, too_strong = near.sums((rows > 0) & near.active, strong)
        settled = 1 / SETTLED < typical < SETTLED and not too_strong
        found = Scaling(
            scales=scales,
            curved=(rows > 0) & (factors < MOST_GROWTH),
            was_uniform=found.was_uniform and not spread,
            is_reliable=settled or not responding,
        )
        if settled and not spread:
            break
        # A response that was far too strong may be that of an exponential: no longer probes then.
        longest = length * (LENGTH_CHANGE if typical > 1 / SETTLED else 1)
    return found


def _typical_rounding(near: Neighbourhood, scales: Tensor) -> float:
    """A length that most entries of x can resolve."""
    nonzero = near.point != 0
    count, total = near.sums(nonzero, (near.point.abs() / scales).log().nan_to_num() * nonzero)
    return near.precision.eps**PROBE_EXPONENT * math.exp(total / count) if count else 0.0


def _row_norms(
    near: Neighbourhood, scales: Tensor, length: float, is_long: bool
) -> tuple[Tensor, Tensor] | None:
    """The row norms of the scaled Hessian, and the entries that a constraint kept from moving.

    `None` outside the domain, or if probes that `is_long` beside f show it far from a quadratic.
    """
    squares = torch.zeros_like(scales)
    moves = length * scales * near.active
    blocked = moves > 2 * near.precision.eps * near.point.abs()
    strongest = 0.0
    strongest_point = near.point

    def squared_response(point: Tensor) -> Tensor | None:
        gradient = near.gradient_at(point)
        if gradient is None:
            return None
        return ((gradient - near.gradient).abs() * (scales / length)).square()

    for _ in range(PROBES):
        point = near.feasible(moves * near.random_signs())
        response = squared_response(point)
        if response is None:
            return None
        squares += response
        blocked &= point == near.point
        strength = near.sums(response)[0] if is_long else 0.0
        if strength > strongest:
            strongest = strength
            strongest_point = point
    if strongest:
        response = squared_response(near.feasible((strongest_point - near.point) / SHORTENING))
        if response is None or near.sums(response)[0] * (NONLINEAR * SHORTENING) ** 2 < strongest:
            return None
    return (squares / PROBES).sqrt(), blocked & (squares == 0)


def _summary(near: Neighbourhood, factors: Tensor, curved: Tensor) -> tuple[float, bool]:
    """The geometric mean of the factors, and whether any stands out from it."""
    logs = factors.log()
    count, total = near.sums(curved, logs * curved)
    if not count:
        return MOST_GROWTH, False
    mean = total / count
    # Among many entries, some get a small response from all their probes by chance.
    chance = math.log(count) / (2 * PROBES)
    apart = (logs < mean - math.log(EVEN)) | (logs > mean + math.log(EVEN) + chance)
    return math.exp(mean), bool(near.sums(apart & curved)[0])
