"""η, the length of a mini-batch step in one entry. At step k it is

    η = unit · S · (1 − 0.9ᵏ) · growth · annealing / √density
    S⁺ = min{ S · exp(4/(k + 10) · lr/peak lr · (Z + bias)), (k + 1)/4 · size of x/its first size }

The unit is ‖∇f∘x‖₂ / ‖∇f‖₁ at the first batch. To first order, a step of that length changes the
loss as much as giving x random signs would. Z is the correlation ⟨h, start − x⟩ over its root mean
square, cut to [−1, 1]. It is positive while the gradient asks for more of the way that x has come,
and negative once the steps overshoot. Only the sums of earlier steps enter. The density is the
share of the entries that is not pruned: those that are left have to grow by that much.
"""

import math
from dataclasses import dataclass

from ..._kernels.minibatch.operands import Sums

WARM_UP = 0.25  # S starts at this, and its limit rises by this much at each step.
# The first few gradients would weigh too much in the averages, which harms a pretrained model.
START_UP = 0.9
GAIN, GAIN_DELAY = 4.0, 10.0
# Noisy steps overshoot at any length, and yet longer ones end lower once `lr` has decayed. So a
# bias draws S toward a prior. It is their log ratio, up to this limit.
PRIOR, BIAS = 40.0, 0.35
# Without a scheduler the step would stay too long to converge, so after this many steps at the
# highest `lr`, η and the bias fall as one over their number, down to this share.
STEPS_BEFORE_ANNEALING, MOST_ANNEALING = 300, 0.1
# The unit of a model with n entries is about 1/√n of the size of x. That is too long for noisy
# batches once n is in the thousands, so it is limited to half of that, but within these shares.
UNIT_LIMITS = 0.006, 0.01
SIZE_OF_ZERO = 1e-2  # It stands in for the size of x, its root mean square, if x starts at zero.
# Once x is so many times its first size, that size was no guide, and η grows in step with x.
OUTGROWN = 20.0


@dataclass
class StepLength:
    current: float = 0.0  # The last step had this length.
    unit: float = 0.0
    multiple: float = WARM_UP  # This is S.
    first_size: float = 0.0
    outgrown_size: float = 0.0
    growth: float = 1.0
    density: float = 1.0
    typical_correlation: float = 0.0
    peak_lr: float = 0.0
    steps_at_peak_lr: int = 0

    def measure_unit(self, total: Sums, entries: int) -> None:
        size = math.sqrt(total.point_squares / entries)
        self.outgrown_size = OUTGROWN * size or SIZE_OF_ZERO
        self.first_size = size = size or SIZE_OF_ZERO
        # The products vanish where only zeros have a gradient, as at the start of LoRA.
        change = math.sqrt(total.weighted_squares) or size * math.sqrt(total.squares)
        limit = size * min(max(0.5 / math.sqrt(entries), UNIT_LIMITS[0]), UNIT_LIMITS[1])
        unit = min(change / total.magnitudes if change else math.inf, limit)
        if self.current and not self.unit:  # The run comes from an older release.
            self.multiple = self.current / unit / self._annealing() * math.sqrt(self.density)
        self.unit = unit

    def at(self, step: int) -> float:
        unit = self.unit * self.growth / math.sqrt(self.density)
        return unit * self.multiple * (1 - START_UP**step) * self._annealing()

    def note_lr(self, lr: float) -> None:
        self.steps_at_peak_lr += 0 < lr == self.peak_lr
        self.peak_lr = max(self.peak_lr, lr)

    def adapt(self, step: int, correlation: float, size: float, lr: float) -> None:
        earlier = math.sqrt(step - 1) * self.typical_correlation
        self.typical_correlation = math.hypot(earlier, correlation) / math.sqrt(step)
        score = _cut(correlation / self.typical_correlation) if self.typical_correlation else 1.0
        bias = self._annealing() * _cut(math.log(PRIOR / self.multiple), BIAS)
        gain = GAIN / (step + GAIN_DELAY) * lr / self.peak_lr if lr else 0.0
        self.growth = max(size / self.outgrown_size, 1.0)
        limit = WARM_UP * (step + 1) * max(size / self.growth / self.first_size, 1.0)
        self.multiple = min(self.multiple * math.exp(gain * (score + bias)), limit)

    def halve(self) -> None:
        self.multiple /= 2

    def _annealing(self) -> float:
        annealing = STEPS_BEFORE_ANNEALING / max(self.steps_at_peak_lr, STEPS_BEFORE_ANNEALING)
        return max(annealing, MOST_ANNEALING)


def _cut(value: float, limit: float = 1.0) -> float:
    return max(-limit, min(value, limit))
