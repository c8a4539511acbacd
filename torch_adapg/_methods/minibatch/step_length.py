"""η, the length of a mini-batch step in one entry. At step k it is

    η = unit · S · (1 − 0.9ᵏ) · growth · annealing / √density
    S⁺ = min{ S · exp(4/(k + 10) · lr/peak lr · (Z + bias)), (k + 1)/4 · size of x/its first size }

The unit is ‖∇f∘x‖₂ / ‖∇f‖₁ at the first batch. To first order, a step of that length changes the
loss as much as giving x random signs would. Z is the correlation ⟨h, start − x⟩ over its root mean
square, cut to [−1, 1]. It is positive while the gradient asks for more of the way that x has come,
and negative once the steps overshoot. Only the sums of earlier steps enter. The density is the
share of the entries that is not pruned: those that are left have to grow by that much.
"""

from dataclasses import dataclass

from ..._kernels.minibatch.operands import Check, Number
from .arithmetic import cut, either, exp, hypot, larger, log, ratio, smaller, where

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
    current: Number = 0.0  # The last step had this length.
    unit: Number = 0.0
    multiple: Number = WARM_UP  # This is S.
    first_size: Number = 0.0
    outgrown_size: Number = 0.0
    growth: Number = 1.0
    typical_correlation: Number = 0.0
    peak_lr: Number = 0.0
    steps_at_peak_lr: Number = 0

    def measure_unit(
        self, is_first: Number, total: Check, entries: Number, density: Number
    ) -> None:
        found = (total.point_squares / entries) ** 0.5
        size = either(found, SIZE_OF_ZERO)
        # The products vanish where only zeros have a gradient, as at the start of LoRA.
        change = either(total.weighted_squares**0.5, size * total.squares**0.5)
        limit = size * smaller(larger(0.5 / entries**0.5, UNIT_LIMITS[0]), UNIT_LIMITS[1])
        unit = smaller(either(ratio(change, total.magnitudes), limit), limit)
        is_from_older_release = (self.current != 0) & (self.unit == 0)
        continued = self.current / unit / self._annealing() * density**0.5
        self.multiple = where(is_from_older_release, continued, self.multiple)
        self.unit = where(is_first, unit, self.unit)
        self.first_size = where(is_first, size, self.first_size)
        outgrown_size = either(OUTGROWN * found, SIZE_OF_ZERO)
        self.outgrown_size = where(is_first, outgrown_size, self.outgrown_size)

    def at(self, step: Number, density: Number) -> Number:
        unit = self.unit * self.growth / density**0.5
        return unit * self.multiple * (1 - START_UP**step) * self._annealing()

    def note_lr(self, lr: Number) -> None:
        self.steps_at_peak_lr = self.steps_at_peak_lr + ((lr > 0) & (lr == self.peak_lr))
        self.peak_lr = larger(self.peak_lr, lr)

    def adapt(self, step: Number, correlation: Number, size: Number, lr: Number) -> None:
        typical = hypot((step - 1) ** 0.5 * self.typical_correlation, correlation) / step**0.5
        score = where(typical != 0, cut(ratio(correlation, typical), 1.0), 1.0)
        bias = self._annealing() * cut(log(PRIOR / self.multiple), BIAS)
        gain = GAIN / (step + GAIN_DELAY) * ratio(lr, self.peak_lr)
        self.typical_correlation, self.growth = typical, larger(size / self.outgrown_size, 1.0)
        limit = WARM_UP * (step + 1) * larger(size / self.growth / self.first_size, 1.0)
        self.multiple = smaller(self.multiple * exp(gain * (score + bias)), limit)

    def halve(self) -> None:
        self.multiple /= 2

    def _annealing(self) -> Number:
        annealing = STEPS_BEFORE_ANNEALING / larger(self.steps_at_peak_lr, STEPS_BEFORE_ANNEALING)
        return larger(annealing, MOST_ANNEALING)
