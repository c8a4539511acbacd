"""τ and each σ, from estimates of L and of each ‖A‖, and from the primal weights.

With the weight ωᵢ for the distance that yᵢ has to go over that of x, the steps τ = 1/Σ ωᵢ‖Aᵢ‖ and
σᵢ = ωᵢ/‖Aᵢ‖ give the least distance to the solution among those with τ Σ σᵢ‖Aᵢ‖² ≤ 1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..shared.first_step import MOST_SHRINK

NORM_MARGIN = 1.02  # Each estimate of ‖A‖ is from below.
LONGEST_STEP = 1.6  # The largest τL that is planned.
STABLE_STEP = 1.95  # A step that turns out to have a larger τL is taken again.

LIPSCHITZ_DECAY = 0.25  # An epoch may not have met the stiffest direction, so L falls by no more.
SMOOTHING = 0.6  # A weight goes this share of the way to its new estimate, on a log scale.
# A small weight magnifies each error of y into a swing of x, which would lower the weight again.
LEAST_WEIGHT = 0.2  # So it is at least this share of ‖y‖/‖x‖.
MOST_CHANGE = 1e3
# Powers of the dtype's largest number. A huge x or y grows no faster, so that it can be squared.
HUGE_EXPONENT = 0.3
WEIGHT_EXPONENT = 0.45


@dataclass
class StepSizes:
    norms: tuple[float, ...] = ()
    weights: tuple[float, ...] = ()
    lipschitz: float = 0.0

    @property
    def primal(self) -> float:
        total = sum(weight * norm for weight, norm in zip(self.weights, self.norms))
        return 1 / total if total else 0.0

    @property
    def duals(self) -> list[float]:
        return [weight / norm for weight, norm in zip(self.weights, self.norms)]

    def length(self, lengths: Sequence[float]) -> float:
        """The length of a move of x and of each y, in the metric of the steps."""
        steps = self.primal, *self.duals
        return math.sqrt(sum(length * length / step for length, step in zip(lengths, steps)))

    def allows(self, lipschitz: float) -> bool:
        return self.primal * lipschitz <= STABLE_STEP

    def start(self, norms: Sequence[float], lipschitz: float) -> None:
        self.norms = tuple(NORM_MARGIN * norm for norm in norms)
        self.weights = (lipschitz / LONGEST_STEP / sum(self.norms) or 1.0,) * len(norms)
        self.lipschitz = lipschitz

    def cut(self, lipschitz: float, attempt: int) -> None:
        """Shorten τ after a step that met this L, which is infinite outside the domain of f."""
        most = MOST_SHRINK if lipschitz < math.inf else 2.0**attempt
        self._fit_to(min(lipschitz, most * LONGEST_STEP / self.primal))

    def adapt(
        self,
        distances: Sequence[float],
        sizes: Sequence[float],
        norms: Sequence[float],
        lipschitz: float,
        largest: float,
    ) -> None:
        """At a restart, given how far x and each y went, their sizes, and each ‖A‖ and L as met."""
        self.norms = tuple(max(old, NORM_MARGIN * new) for old, new in zip(self.norms, norms))
        primal, *duals = distances
        weights = []
        huge = largest**HUGE_EXPONENT
        limit = largest**WEIGHT_EXPONENT
        for weight, dual, size in zip(self.weights, duals, sizes[1:]):
            least = LEAST_WEIGHT * size / sizes[0] if sizes[0] else 0.0
            change = max(dual / primal, least) / weight if primal and dual else 1.0
            if not any(duals):  # Then only f holds x back, or so long a σ loses y in rounding.
                change = 0.0
            lowest = 1.0 if sizes[0] > huge else 1 / MOST_CHANGE
            change = min(max(change, lowest), 1.0 if size > huge else MOST_CHANGE)
            weights.append(min(max(weight * change**SMOOTHING, 1 / limit), limit))
        self.weights = tuple(weights)
        self._fit_to(
            max(lipschitz, LIPSCHITZ_DECAY * self.lipschitz) if lipschitz else self.lipschitz
        )

    def _fit_to(self, lipschitz: float) -> None:
        """If f limits τ, each σ takes up the room that this leaves."""
        self.lipschitz = lipschitz
        excess = max(1.0, self.primal * lipschitz / LONGEST_STEP)
        self.weights = tuple(weight * excess for weight in self.weights)
