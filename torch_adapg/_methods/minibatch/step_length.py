"""η, the length of a mini-batch step in one entry. It is the smaller of two bounds.

One is a multiple of a lower estimate of the distance from the start to a solution, after Prodigy
(Mishchenko and Defazio). That estimate is Σ η⟨h, start − x⟩ over ‖Σ ηh‖₁, and since the steps are
ηh/D, D·(start − x) stands in for the second sum and saves a buffer. The other bound is the distance
travelled over the root of the steps taken, after DoG (Ivgi, Hinder and Carmon).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

DISTANCE_MULTIPLE = 5.0
CORRELATION_DECAY = 0.995
TRAVEL_MULTIPLE = 2.0
HEAD_START = 4.0  # Short runs have little time, so this over the root of the steps adds to that.
FIRST_DISTANCE = 1.5e-3  # This is relative to the root mean square of x.
SIZE_OF_ZERO = 1e-2  # It stands in for that root mean square when x starts at zero.
# Steps this long keep a model noisy, and count on a scheduler to end that. If none lowers lr, the
# length falls by itself.
STEPS_BEFORE_ANNEALING = 300
MOST_ANNEALING = 0.1
# From then on it also follows the gradient down. Dividing by D undoes that fall, so a model that
# fits its data would go on taking full steps along whatever gradient is left.
FADED = 0.5  # Shorten the step once the gradient has fallen below this share of its peak.
MOST_FADING = 0.1


class Sums(NamedTuple):
    """‖h‖², ⟨h, b⟩, ‖x‖², the last ‖D‖², ‖h‖₁, ⟨|h|, |b|⟩ and ⟨D, |b|⟩, for b = start − x."""

    squares: float
    correlation: float
    point_squares: float
    mean_squares: float
    magnitudes: float
    weighted_travel: float
    summed_gradients: float


@dataclass
class StepLength:
    current: float = 0.0
    correlation: float = 0.0  # This is Σ η⟨h, start − x⟩.
    distance: float = 0.0  # This estimates the distance to a solution from below.
    travel: float = 0.0  # This is the farthest that x has been from the start.
    sum_of_squared_lr: float = 0.0
    peak_lr: float = 0.0
    steps_at_peak_lr: int = 0
    peak_mean_squares: float = 0.0  # It counts from when annealing began.
    fading: float = 1.0

    def choose(self, total: Sums, entries: int, lr: float) -> float:
        if not self.distance:
            size = math.sqrt(total.point_squares / entries) or SIZE_OF_ZERO
            self.distance = self.travel = FIRST_DISTANCE * size
        if total.summed_gradients:
            self.distance = max(self.distance, self.correlation / total.summed_gradients)
        if total.magnitudes:
            self.travel = max(self.travel, total.weighted_travel / total.magnitudes)
        self.sum_of_squared_lr += lr * lr
        self.steps_at_peak_lr += 0 < lr == self.peak_lr
        self.peak_lr = max(self.peak_lr, lr)
        if self.steps_at_peak_lr > STEPS_BEFORE_ANNEALING and total.mean_squares:
            self.peak_mean_squares = max(self.peak_mean_squares, total.mean_squares)
            left = math.sqrt(total.mean_squares / self.peak_mean_squares)
            self.fading = min(max(left / FADED, MOST_FADING), 1.0)
        root = math.sqrt(max(self.sum_of_squared_lr, 1.0))
        by_travel = (TRAVEL_MULTIPLE + HEAD_START / root) * self.travel / root
        self.current = self._annealing() * min(DISTANCE_MULTIPLE * self.distance, by_travel)
        return self.current

    def record(self, correlation: float) -> None:
        """Take in ⟨h, start − x⟩ of the step just made, weighted by each group's lr."""
        self.correlation = CORRELATION_DECAY * self.correlation + self.current * correlation

    def halve(self) -> None:
        self.current, self.correlation = self.current / 2, 0.0
        self.distance = self.current / self._annealing() / DISTANCE_MULTIPLE

    def _annealing(self) -> float:
        annealing = STEPS_BEFORE_ANNEALING / max(self.steps_at_peak_lr, STEPS_BEFORE_ANNEALING)
        return max(annealing, MOST_ANNEALING) * self.fading
