"""How much lower the objective can go, by conjugate directions: the Newton decrement.

A small residual leaves that open, since a flat valley turns it into a long way down. So this
minimizes the local quadratic model, with one evaluation for each direction. The model is that of
the proximal gradient residual, which holds the curvature of g and stays on the faces of its domain.
"""

import math
import sys
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .optimality import Fault

ENOUGH_DIRECTIONS = 8  # After so many directions, the flattest of them stands for the rest.
MAX_DIRECTIONS = 40
UNSEEN_FLATNESS = 1e3  # The rest is taken to be this much flatter than any direction so far.
LENGTH_TRIALS = 4
ENERGY_RANGE = 100.0  # A probe whose sᵀHs is off its target by more than this is taken again.
MOST_STRETCH = 100.0  # The most that a probe grows from one trial to the next.
STORED_ENTRIES = 2**26  # Of the earlier directions, though two are always kept.
RADIUS_SHORTFALL = 100.0  # A probe with no curvature is believed from this share of the radius.
FLAT_CURVATURE = 1e-3  # A direction with less curvature may be a valley that bends.
# The valley bends if a probe of half the length finds a curvature that is off by this share.
BEND_SHARE = 0.25
HALVINGS = 3

Probe = Callable[[Tensor], tuple[Tensor, Tensor] | None]
Dot = Callable[[Tensor, Tensor], float]


class Model(NamedTuple):
    """The quadratic model, in coordinates in which the largest curvature is about 1."""

    residual: Tensor
    probe: Probe  # From a move to the move as made and the residual's change, if finite.
    dot: Dot
    weights: Tensor  # Factors that take each entry of the residual to its own scale.
    entries: int
    energy: float  # A probe aims at this sᵀHs.
    radius: float  # The longest probe, with each entry at its own scale.
    rounding: float  # A squared residual under this says nothing.
    # At least so many directions are tried: those from `draw` once the residual is used up.
    free_entries: int = 0
    draw: Callable[[], Tensor] | None = None
    # Whether only f has shaped the probes so far, so that a valley which bends would show.
    is_smooth: Callable[[], bool] = bool

    def reach(self, direction: Tensor) -> float:
        """The radius along a direction. An entry whose step is too short for it may go further."""
        shrunk = direction / self.weights
        own = self.dot(shrunk, shrunk)
        return self.radius * math.sqrt(self.dot(direction, direction) / own) if own else self.radius


class Decrement(NamedTuple):
    decrease: float
    bound: float  # A bound on the decrease, if the directions not yet tried are much flatter.
    distance: float  # The length of the step that gives the decrease.
    fault: Fault | None = None  # What hid the end of the fall along one direction.
    is_partial: bool = False  # Whether the directions ran out before the residual did.


class Pair(NamedTuple):
    s: Tensor
    y: Tensor
    s_dot_y: float


def newton_decrement(model: Model, enough: float) -> Decrement:
    """Stops early once the decrease is known to be more than `enough`.

    A small rest is no reason to stop, since a direction far flatter than the others shows last.
    """
    dot = model.dot
    residual = model.residual
    step = torch.zeros_like(model.residual)
    pairs: deque[Pair] = deque(maxlen=max(2, STORED_ENTRIES // model.entries))
    decrease = 0.0
    curvature = 1.0
    flattest = 1.0
    least = math.inf
    is_lost = False
    for count in range(MAX_DIRECTIONS + 1):
        weighted = model.weights * residual
        left = dot(weighted, weighted)
        if left <= model.rounding:
            left = 0.0
        if count >= min(ENOUGH_DIRECTIONS, model.entries):
            least = min(least, left / flattest / 2)
        goes_on = count < model.free_entries
        if not (left or goes_on) or not decrease <= enough or count == MAX_DIRECTIONS:
            break
        direction = model.draw() if model.draw and (is_lost or not left) else -residual
        for earlier in pairs:
            direction = direction - dot(earlier.y, direction) / earlier.s_dot_y * earlier.s
        pair, is_cut_short = _probe_along(model, direction, curvature, pairs)
        if is_cut_short and left:
            return Decrement(math.inf, math.inf, math.inf, "not finite")
        if pair is None:
            is_lost = goes_on
            if is_lost:
                continue
            break
        slope = dot(residual, pair.s)
        squared_length = dot(pair.s, pair.s)
        is_lost = False
        hidden = _hidden(model, pair, slope, pairs)
        if hidden > enough:
            return Decrement(hidden, hidden, math.inf, "flat")
        if pair.s_dot_y * ENERGY_RANGE**2 > model.energy:
            multiple = -slope / pair.s_dot_y
            # The ratio may underflow.
            curvature = pair.s_dot_y / squared_length or sys.float_info.min
            residual = residual + multiple * pair.y
            flattest = min(flattest, curvature)
            decrease -= multiple * slope / 2
            pairs.append(pair)
        elif squared_length < (model.reach(pair.s) / RADIUS_SHORTFALL) ** 2:
            # Kinks of g have bent the probe, so it fits no quadratic. Still, it met little rise.
            rise = max(abs(pair.s_dot_y), model.energy / ENERGY_RANGE**2)
            flattest = min(flattest, rise / squared_length or sys.float_info.min)
            break
        else:  # The direction is flat as far as it was followed.
            multiple = -math.copysign(1.0, slope)
            residual = residual - slope / squared_length * pair.s
            decrease += abs(slope) if left else 0.0
        step = step + multiple * pair.s
    rest = min(least, left / flattest / 2)
    distance = math.sqrt(dot(step, step))
    is_partial = count == MAX_DIRECTIONS and left > 0
    return Decrement(decrease + rest, decrease + UNSEEN_FLATNESS * rest, distance, None, is_partial)


def _hidden(model: Model, pair: Pair, slope: float, pairs: deque[Pair]) -> float:
    """What the objective may fall along a direction whose curvature the probe has not found."""
    dot = model.dot
    rounding = math.sqrt(model.rounding)
    length = math.sqrt(dot(pair.s, pair.s))
    reach = model.reach(pair.s)
    curvature = pair.s_dot_y / length / length
    slope = abs(slope) / length
    is_straight = (
        length * RADIUS_SHORTFALL > reach or abs(curvature) < torch.finfo(pair.s.dtype).eps
    )
    if is_straight and abs(pair.s_dot_y) * ENERGY_RANGE**2 <= model.energy:
        # No rise was met. If the slope is real, nothing says how far it goes on.
        return math.inf if slope > rounding else 0.0
    is_quadratic = 0 < pair.s_dot_y < ENERGY_RANGE * model.energy  # The probe found its length.
    if (is_quadratic and curvature > FLAT_CURVATURE) or not model.is_smooth():
        return 0.0
    # A straight probe runs into the wall of a valley that bends, and a shorter one far less so.
    # Beside another flat direction, what they then find may be an error of that one's probe.
    is_alone = all(other.s_dot_y > FLAT_CURVATURE * dot(other.s, other.s) for other in pairs)
    most_halvings = HALVINGS if is_alone else 1
    if not is_quadratic:
        most_halvings = 0
    for halvings in range(1, 1 + most_halvings):
        found = model.probe(pair.s / 2**halvings)
        if found is None:
            break
        part = _conjugated(model, *found, pairs)
        last = curvature
        curvature = part.s_dot_y / (dot(part.s, part.s) or math.inf)
        if abs(curvature - last) < BEND_SHARE * last:
            return 0.0 if halvings == 1 else (slope + rounding) ** 2 / curvature / 2
    return (slope + rounding) * reach * model.is_smooth()


def _conjugated(model: Model, s: Tensor, y: Tensor, pairs: deque[Pair]) -> Pair:
    for earlier in pairs:
        share = model.dot(earlier.s, y) / earlier.s_dot_y
        s = s - share * earlier.s
        y = y - share * earlier.y
    return Pair(s, y, model.dot(s, y))


def _probe_along(
    model: Model, direction: Tensor, curvature: float, pairs: deque[Pair]
) -> tuple[Pair | None, bool]:
    """A pair that is conjugate to the earlier ones, and long enough to stand out from noise.

    It also returns whether the edge of f's domain came before any rise.
    """
    dot = model.dot
    pair = None
    has_met_edge = False
    reach = model.reach(direction)
    length = min(math.sqrt(model.energy / curvature), reach)
    for _ in range(LENGTH_TRIALS):
        norm = math.sqrt(dot(direction, direction))
        if not 0 < norm < math.inf:
            break
        found = model.probe(direction * (length / norm))
        if found is None:
            length /= MOST_STRETCH
            has_met_edge = True
            continue
        conjugate = _conjugated(model, *found, pairs)
        s = conjugate.s
        if not dot(s, s) > 0:
            break
        pair = conjugate
        ratio = max(pair.s_dot_y / model.energy, MOST_STRETCH**-2)
        if ratio < ENERGY_RANGE and (ratio * ENERGY_RANGE > 1 or length == reach):
            break
        direction = s
        reach = model.reach(s)
        length = min(math.sqrt(dot(s, s) / ratio), reach)
    has_risen = pair is not None and pair.s_dot_y * ENERGY_RANGE**2 > model.energy
    return pair, has_met_edge and not has_risen
