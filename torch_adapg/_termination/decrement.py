"""How much lower the objective can go, by conjugate directions: the Newton decrement.

A small residual leaves that open, since a flat valley turns it into a long way down. So this
minimizes the local quadratic model, with one evaluation for each direction. The model is that of
the proximal gradient residual, which holds the curvature of g and stays on the faces of its domain.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

FEW = 8  # So many directions are tried, unless the residual is used up before.
MOST = 40
UNSEEN_FLATNESS = 1e3  # The rest is taken to be this much flatter than any direction so far.
LENGTH_TRIALS = 4
ENERGY_RANGE = 100.0  # A probe whose sᵀHs is off its target by more than this is taken again.
MOST_STRETCH = 100.0  # This limits the growth of a probe from one trial to the next.
STORED_ENTRIES = 2**26  # This limits the earlier directions, but two are always kept.
RADIUS_SHORTFALL = 100.0  # A probe with no curvature is believed from this share of the radius.
IN_SPAN = 1e-3  # A direction that conjugation shortens this much is not a new one.

Probe = Callable[[Tensor], tuple[Tensor, Tensor] | None]
Dot = Callable[[Tensor, Tensor], float]


class Model(NamedTuple):
    """The quadratic model, in coordinates in which the largest curvature is about 1."""

    residual: Tensor
    probe: Probe  # It maps a move to the move as made and the change of the residual, if finite.
    dot: Dot
    weights: Tensor  # They take each entry of the residual to its own scale.
    entries: int
    energy: float  # A probe aims at this sᵀHs.
    radius: float  # This limits a probe, with each entry at its own scale.
    rounding: float  # A squared residual under this says nothing.

    def reach(self, direction: Tensor) -> float:
        """The radius along a direction. An entry whose step is too short for it may go further."""
        own = self.dot(shrunk := direction / self.weights, shrunk)
        return self.radius * math.sqrt(self.dot(direction, direction) / own) if own else self.radius


class Decrement(NamedTuple):
    decrease: float
    bound: float  # This bounds the decrease if the directions not yet tried are much flatter.
    distance: float  # This is the length of the step that gives it.


class Pair(NamedTuple):
    s: Tensor
    y: Tensor
    s_dot_y: float


def newton_decrement(model: Model, enough: float) -> Decrement:
    """Stops early once the decrease is known to be more than `enough`, or to be less."""
    dot, residual, step = model.dot, model.residual, torch.zeros_like(model.residual)
    pairs: deque[Pair] = deque(maxlen=max(2, STORED_ENTRIES // model.entries))
    decrease, curvature, flattest = 0.0, 1.0, 1.0
    for count in range(MOST + 1):
        left = dot(weighted := model.weights * residual, weighted)
        if left <= model.rounding:
            left = 0.0
        bound = decrease + UNSEEN_FLATNESS * left / flattest
        sure = count >= min(FEW, model.entries) and bound <= enough
        if not left or sure or not decrease <= enough or count == MOST:
            break
        direction = -residual
        for earlier in pairs:
            direction = direction - dot(earlier.y, direction) / earlier.s_dot_y * earlier.s
        if (pair := _probe_along(model, direction, curvature, pairs)) is None:
            break
        slope, squared_length = dot(residual, pair.s), dot(pair.s, pair.s)
        if pair.s_dot_y * ENERGY_RANGE**2 > model.energy:
            multiple, curvature = -slope / pair.s_dot_y, pair.s_dot_y / squared_length
            residual, flattest = residual + multiple * pair.y, min(flattest, curvature)
            decrease -= multiple * slope / 2
            pairs.append(pair)
        elif squared_length < (model.reach(pair.s) / RADIUS_SHORTFALL) ** 2:
            # Kinks of g have bent the probe, so it fits no quadratic. Still, it met little rise.
            rise = max(abs(pair.s_dot_y), model.energy / ENERGY_RANGE**2)
            flattest = min(flattest, rise / squared_length)
            break
        else:  # It is flat as far as it was followed.
            multiple = -math.copysign(1.0, slope)
            residual = residual - slope / squared_length * pair.s
            decrease += abs(slope)
        step = step + multiple * pair.s
    rest = left / flattest / 2
    return Decrement(decrease + rest, decrease + UNSEEN_FLATNESS * rest, math.sqrt(dot(step, step)))


def _probe_along(
    model: Model, direction: Tensor, curvature: float, pairs: deque[Pair]
) -> Pair | None:
    """A pair that is conjugate to the earlier ones, and long enough to stand out from noise."""
    dot, pair = model.dot, None
    length = min(math.sqrt(model.energy / curvature), reach := model.reach(direction))
    for _ in range(LENGTH_TRIALS):
        if not 0 < (norm := math.sqrt(dot(direction, direction))) < math.inf:
            break
        if (found := model.probe(direction * (length / norm))) is None:
            length /= MOST_STRETCH
            continue
        s, y = found
        for earlier in pairs:
            share = dot(earlier.s, y) / earlier.s_dot_y
            s, y = s - share * earlier.s, y - share * earlier.y
        if not dot(s, s) > (IN_SPAN * length) ** 2:
            break
        pair = Pair(s, y, dot(s, y))
        ratio = max(pair.s_dot_y / model.energy, MOST_STRETCH**-2)
        if ratio < ENERGY_RANGE and (ratio * ENERGY_RANGE > 1 or length == reach):
            break
        direction, length = s, min(math.sqrt(dot(s, s) / ratio), reach := model.reach(s))
    return pair
