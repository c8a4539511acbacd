"""The rule of a mini-batch step. The paper's theorem does not cover it.

With u a running subgradient of g, h = ∇f + u, m Nesterov's average of ∇f, and D the root mean
square of h, entry by entry:

    z = x + τ·u − (lr·η / D)·(m + u),    x⁺ = prox_{τg}(z),    u⁺ = (z − x⁺) / τ,    τ = lag·η / D

An entry at zero leaves it only when its gradient outweighs the penalty over about `lag` steps, so
noise does not undo sparsity. η is the length of a step in one entry. At step k it is

    η = unit · S · (1 − 0.9ᵏ) · growth · annealing / √density
    S⁺ = min{ S · exp(4/(k + 10) · lr/peak lr · (Z + bias)), (k + 1)/4 · size of x/its first size }

The unit is ‖∇f∘x‖₂ / ‖∇f‖₁ at the first batch. To first order, a step of that length changes the
loss as much as giving x random signs would. Z is the correlation ⟨h, start − x⟩ over its root mean
square, cut to [−1, 1]. It is positive while the gradient asks for more of the way that x has come,
and negative once the steps overshoot. Only the sums of earlier steps enter. The density is the
share of the entries that is not pruned: those that are left have to grow by that much.

This file has all the numbers, in the order of a step: `Rule.begin`, `coefficients`, `recorded` and
`Rule.end`. Between the second and the third, `_kernels/minibatch/torch_form.py` moves the tensors.
A number is a float, a `Vector` with one for each variable, or in a capturable step a tensor.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ..._kernels.minibatch.operands import Check, Coefficients, Number, Sums
from ..._problem import Group
from ...prox import Joint
from .arithmetic import (
    between,
    both,
    either,
    exp,
    hypot,
    larger,
    largest,
    log,
    ratio,
    smaller,
    total,
    where,
)

SUBGRADIENT_LAG = 30.0  # Steps: `lag` above.
# D is at least this share of its tensor's typical h. Without that, an entry with next to no
# gradient takes full steps: a tiny penalty erases it, and a fitted model drifts for ever.
RMS_FLOOR = 1 / 30
# A penalty whose mean |u| passes this share of the typical h is not tiny, and lowers the floor.
TINY_PENALTY = 1e-6
SMALLEST_FLOOR = 1e-8  # Relative to the largest gradient so far.
# Some layers get their gradient only once others have learnt, as attention's queries and keys do.
# So the weight of a penalty rises along a cubic for this many steps, or until `lr` has halved.
RAMP_STEPS = 200

WARM_UP_SLOPE = 0.25  # S starts at this, and its limit rises by this much at each step.
# The first few gradients would weigh too much in the averages, which harms a pretrained model.
START_UP_DECAY = 0.9
ADAPTATION_GAIN = 4.0
GAIN_DELAY = 10.0
# Noisy steps overshoot at any length, and yet longer ones end lower once `lr` has decayed. So a
# bias draws S toward a prior. The bias is their log ratio, up to a limit.
PRIOR_MULTIPLE = 40.0
MAX_BIAS = 0.35
# Without a scheduler the step would stay too long to converge, so after this many steps at the
# highest `lr`, η and the bias fall as one over their number, down to this share.
STEPS_BEFORE_ANNEALING = 300
MOST_ANNEALING = 0.1
# The unit of a model with n entries is about 1/√n of the size of x. That is too long for noisy
# batches once n is in the thousands, so it is limited to half of that, but within these shares.
UNIT_LIMITS = 0.006, 0.01
SIZE_OF_ZERO = 1e-2  # Stands in for the root mean square of x, if x starts at zero.
# Once x is so many times its first size, that size was no guide, and η grows in step with x.
OUTGROWN_FACTOR = 20.0


class GradientStatistics(NamedTuple):
    batches: Number  # Counted from the first that gave this variable a gradient.
    # The mean of (‖h‖² / ‖h‖₁)² over all steps, which idle entries do not dilute.
    typical_square: Number
    mean_of_squares: Number  # The mean of D².
    mean_subgradient: Number  # The mean of |u|.
    steps_at_zero: Number


class Step(NamedTuple):
    """What is the same for all the variables."""

    length: Number
    peak_gradient: Number
    least_ramp: Number
    clip_factor: float  # Clipping shrinks the gradient by this on average, and so the penalty too.
    gradient_scale: Number
    counts: Number  # If it is false, the scale is 0, and the step changes nothing.


class Totals(NamedTuple):
    """The `Sums` of an update over all variables and ranks."""

    squares: Number
    point_squares: Number
    correlation: Number  # Each sample is scaled up to its variable, and by its group's lr.

    @property
    def are_finite(self) -> Number:
        return self.squares + self.point_squares + abs(self.correlation) < math.inf


@dataclass
class StepLength:
    current: Number = 0.0  # The last step had this length.
    unit: Number = 0.0
    multiple: Number = WARM_UP_SLOPE  # S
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
        continued = self.current / unit * density**0.5
        self.multiple = where(is_from_older_release, continued, self.multiple)
        self.unit = where(is_first, unit, self.unit)
        self.first_size = where(is_first, size, self.first_size)
        outgrown_size = either(OUTGROWN_FACTOR * found, SIZE_OF_ZERO)
        self.outgrown_size = where(is_first, outgrown_size, self.outgrown_size)

    def at(self, step: Number, density: Number) -> Number:
        unit = self.unit * self.growth / density**0.5
        return unit * self.multiple * (1 - START_UP_DECAY**step) / self._slowdown()

    def note_lr(self, lr: Number) -> None:
        self.steps_at_peak_lr = self.steps_at_peak_lr + ((lr > 0) & (lr == self.peak_lr))
        self.peak_lr = larger(self.peak_lr, lr)

    def adapt(self, step: Number, correlation: Number, size: Number, lr: Number) -> None:
        typical = hypot((step - 1) ** 0.5 * self.typical_correlation, correlation) / step**0.5
        score = where(typical != 0, between(ratio(correlation, typical), -1.0, 1.0), 1.0)
        bias = between(log(PRIOR_MULTIPLE / self.multiple), -MAX_BIAS, MAX_BIAS) / self._slowdown()
        gain = ADAPTATION_GAIN / (step + GAIN_DELAY) * ratio(lr, self.peak_lr)
        self.typical_correlation = typical
        self.growth = larger(size / self.outgrown_size, 1.0)
        limit = WARM_UP_SLOPE * (step + 1) * larger(size / self.growth / self.first_size, 1.0)
        self.multiple = smaller(self.multiple * exp(gain * (score + bias)), limit)

    def halve(self) -> None:
        self.multiple /= 2

    def _slowdown(self) -> Number:
        """One over the annealing."""
        return between(self.steps_at_peak_lr / STEPS_BEFORE_ANNEALING, 1.0, 1 / MOST_ANNEALING)


@dataclass
class Rule:
    """The numbers that all variables share. `lr` is the largest of any group."""

    iteration: Number = 0
    length: StepLength = field(default_factory=StepLength)
    least_ramp: Number = 0.0  # The decay of `lr` has brought the ramp of the penalty this far.
    peak_gradient: Number = 0.0  # The largest root mean square of h.
    subgradient_norm: Number = math.inf  # ‖h‖, or NaN once x is not finite.

    def needs_a_unit(self) -> Number:
        return smaller(self.peak_gradient, self.length.unit) == 0

    def begin(self, check: Check, entries: Number, density: Number, lr: Number) -> None:
        """Count a step, given the check of all its variables."""
        is_first = self.needs_a_unit()
        if is_first is not False:
            self.length.measure_unit(is_first, check, entries, density)
            self.peak_gradient = either(self.peak_gradient, (check.squares / entries) ** 0.5)
        self.length.note_lr(lr)
        decay = (2 - 2 * ratio(lr, self.length.peak_lr)) * (lr > 0)
        self.least_ramp = larger(self.least_ramp, decay)
        self.iteration = self.iteration + 1

    def shared(self, density: Number, tiny: float, clip_factor: float, scale: Number) -> Step:
        """The numbers of this step. The NaN of a skipped batch must not reach the kernels."""
        counts = scale > 0
        length = where(counts, self.length.at(self.iteration, density), 1.0)
        peak = where(counts, larger(self.peak_gradient, tiny**0.5 / SMALLEST_FLOOR), 1.0)
        return Step(length, peak, self.least_ramp, clip_factor, scale, counts)

    def end(self, totals: Totals, entries: Number, lr: Number) -> None:
        """Learn from the sums of the step."""
        size = (totals.point_squares / entries) ** 0.5
        self.length.adapt(self.iteration, ratio(totals.correlation, lr), size, lr)
        self.peak_gradient = larger(self.peak_gradient, (totals.squares / entries) ** 0.5)
        self.subgradient_norm = totals.squares**0.5


def coefficients(
    group: Group,
    history: GradientStatistics,
    step: Step,
    has_gradient: Number,
    *,
    back: bool = False,
) -> Coefficients:
    """The kernels' coefficients for a group. A step `back` reverses, and keeps the averages."""
    options = group.options
    batches = history.batches
    age = batches + 1
    has_history = batches > 0
    counts = both(step.counts, has_gradient)
    length = options.step_size or step.length
    move = (-group.lr if back else group.lr) * length * counts
    share = 0.0 if back else counts

    typical = history.typical_square**0.5
    floor = (
        RMS_FLOOR * typical / larger(ratio(history.mean_subgradient / TINY_PENALTY, typical), 1.0)
    )
    # Until u has settled, an entry with no gradient must not get a long step either.
    at_first = step.peak_gradient * larger(age**-3, SMALLEST_FLOOR)
    floor = larger(floor, at_first)

    ramp = smaller(larger(age / RAMP_STEPS, step.least_ramp * has_history), 1.0)
    penalty = step.clip_factor * ramp**3
    # Only a convex g keeps x the prox of x + τ·u at any τ.
    lag = SUBGRADIENT_LAG if group.g.convex else 1.0
    reach = lag * length
    if takes_one_step(group):
        root = history.mean_of_squares**0.5 + at_first + options.eps
        if isinstance(group.g, Joint):  # One call with one step serves all the variables.
            root = total(root * has_gradient) / len(group.variables)
            penalty = largest([penalty * has_gradient])
        floor = larger(floor, root / lag)  # No entry's own step may exceed the single τ.
        reach = reach / root

    return Coefficients(
        kept=1.0 if back or not group.weight_decay else larger(1 - move * group.weight_decay, 0.0),
        gradient_weight=share / total_weight(options.betas[0], age),
        square_weight=share / total_weight(options.betas[1], age),
        move=move,
        reach=reach,
        eps=options.eps,
        floor=floor,
        penalty=penalty,
        gradient_scale=step.gradient_scale,
        moves=both(counts, group.lr > 0),
        has_history=has_history,
        restarts=False if back else both(batches <= 1, has_gradient),
    )


def takes_one_step(group: Group) -> bool:
    return not (group.g.elementwise or group.g._selects_entries())


def total_weight(decay: float, terms: Number) -> Number:
    """The sum of a moving average's weights, the newest being 1: Adam's bias correction."""
    return (decay**terms - 1) / (decay - 1)


class Sizes(NamedTuple):
    """The sizes of whole variables, over all ranks."""

    entries: Number
    entries_per_sample: Number


def recorded(
    old: GradientStatistics, sizes: Sizes, check: Check, sums: Sums, weight: Number, is_held: Number
) -> GradientStatistics:
    """The statistics after a step that gave h² this weight. `is_held`: whether a prox acted."""
    batches = old.batches + 1
    pull = sums.subgradient_magnitudes * sizes.entries_per_sample
    # ‖∇f‖₁ + ‖u‖₁ stands in for ‖h‖₁, which would take another pass.
    newest = ratio(sums.squares, check.magnitudes + pull) ** 2
    return GradientStatistics(
        batches,
        old.typical_square + (newest - old.typical_square) / batches,
        old.mean_of_squares + weight * (sums.squares / sizes.entries - old.mean_of_squares),
        pull / sizes.entries,
        (old.steps_at_zero + 1) * both(is_held, sums.point_squares == 0),
    )
