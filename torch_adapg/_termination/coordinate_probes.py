"""A look at one entry at a time, which a problem with few entries can afford.

Probes of all entries at once can misjudge scales under a strongly nonlinear f, and cannot tell an
entry that f does not use from one whose effect has been lost in rounding.
"""

import math

import torch
from torch import Tensor

from .._distributed import is_sharded
from .._problem import Neighbourhood
from .._rounding import CHAIN_ERROR
from .decrement import ENERGY_RANGE, LENGTH_TRIALS, MOST_STRETCH

MOST_ENTRIES = 25
ENERGY_SHARE = 1e-3  # A probe aims at an sᵀHs of this share of the size of f.
# Moves, relative to x.
NEARBY = -0.1
FAR_AWAY = (-0.5, 1, -0.75, 3, -0.94, -0.996)
NONLINEAR = 30.0  # A plateau ends where the response is this much more than a quadratic's.


class CoordinateProbes:
    """`size` is that of f. Entries that a sparse penalty holds at zero are left out."""

    def __init__(self, near: Neighbourhood, size: float) -> None:
        self.near = near
        self.size = size
        self.indices = near.active.nonzero().flatten().tolist()
        self.weak: list[int] = []  # Entries that no short probe has shown to matter.

    @staticmethod
    def are_affordable(near: Neighbourhood) -> bool:
        if near.problem.ranks.is_split or any(is_sharded(v.tensor) for v in near.variables):
            return False
        return not near.point.is_complex() and near.sums(near.active)[0] <= MOST_ENTRIES

    def scales(self, guesses: Tensor, least_energy: float) -> Tensor:
        """1/√Hᵢᵢ where the guess turns out to be far from that, and else the guess."""
        points = self.near.point.tolist()
        scales = guesses.tolist()
        target = max(ENERGY_SHARE * self.size, least_energy)
        for index in self.indices:
            scales[index] = self._scale(index, points[index], scales[index], target)
        limits = self.near.precision
        return guesses.new_tensor(scales).clamp(limits.tiny**0.45, limits.max**0.45)

    def find_plateau(self, enough: float) -> bool:
        """Whether rounding hides what an entry does here, though further off it does `enough`."""
        points = self.near.point.tolist()
        slopes = self.near.gradient.tolist()
        hidden = CHAIN_ERROR * self.near.precision.eps * self.size
        for index in self.weak:
            x = points[index]
            nearby = abs(self._energy(index, NEARBY * x))
            if not nearby + abs(slopes[index] * x) <= hidden:
                continue
            for share in FAR_AWAY:
                quadratic = nearby * (share / NEARBY) ** 2
                if abs(self._energy(index, share * x)) > max(enough, NONLINEAR * quadratic):
                    return True
        return False

    def _scale(self, index: int, x: float, guess: float, target: float) -> float:
        length = math.sqrt(target) * guess
        for trial in range(LENGTH_TRIALS):
            # The way to zero stays within most bounds.
            energy = abs(self._energy(index, -math.copysign(length, x)))
            ratio = energy / target
            is_believed = 1 / ENERGY_RANGE < ratio < ENERGY_RANGE
            if not trial and (length > abs(NEARBY * x) or not is_believed):
                self.weak.append(index)
            if is_believed:
                return length / math.sqrt(energy) if trial else guess
            length /= min(max(math.sqrt(ratio), 1 / MOST_STRETCH), MOST_STRETCH)
        return guess

    def _energy(self, index: int, length: float) -> float:
        """⟨s, d⟩ for a move of this entry, or ∞ outside the domain of f."""
        near = self.near
        move = torch.zeros_like(self.near.point)
        move[index] = length
        point = near.feasible(move)
        gradient = near.gradient_at(point)
        if gradient is None:
            return math.inf
        return near.dot(point - near.point, gradient - near.gradient)
