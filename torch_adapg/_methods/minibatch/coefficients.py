"""The numbers of each variable: what it keeps of its batches, and the coefficients from that."""

from collections.abc import Sequence
from typing import NamedTuple

from ..._kernels.minibatch.operands import Check, Coefficients, Number, Sums
from ..._problem import Group
from ...prox import Joint
from .arithmetic import larger, largest, ratio, smaller, total

LAG = 30.0
# D is at least this share of its tensor's typical h. Without that, an entry with next to no
# gradient takes full steps: a tiny penalty erases it, and a fitted model drifts for ever.
FLOOR = 1 / 30
# A penalty whose mean |u| passes this share of the typical h is not tiny, and lowers the floor.
TINY_PENALTY = 1e-6
SMALLEST_FLOOR = 1e-8  # This is relative to the largest gradient so far.
# Some layers get their gradient only once others have learnt, as attention's queries and keys do.
# So the weight of a penalty rises along a cubic for this many steps, or until `lr` has halved.
RAMP_STEPS = 200


class History(NamedTuple):
    batches: Number  # They count from the first that gave this variable a gradient.
    # This is the mean of (‖h‖² / ‖h‖₁)² over all steps, which idle entries do not dilute.
    typical_square: Number
    mean_of_squares: Number  # This is the mean of v.
    mean_subgradient: Number  # This is the mean of |u|.
    steps_at_zero: Number


class Size(NamedTuple):
    entries: Number
    entries_per_sample: Number


class Step(NamedTuple):
    """What is the same for all the variables."""

    length: Number
    peak_gradient: Number
    least_ramp: Number
    clip_factor: float  # Clipping shrinks the gradient by this on average, and so the penalty too.
    gradient_scale: Number  # With 0, the step changes nothing.


def takes_one_step(group: Group) -> bool:
    return not (group.g.elementwise or group.g._selects_entries())


def coefficients(
    group: Group, histories: list[History], step: Step, *, back: bool = False
) -> list[Coefficients]:
    """A step `back` goes against the direction, and leaves the averages as they are."""
    options, counts = group.options, step.gradient_scale > 0
    length, share = options.step_size or step.length, 0.0 if back else counts
    move, moves = (-group.lr if back else group.lr) * length * counts, counts & (group.lr > 0)
    kept = 1.0 if back else larger(1 - move * group.weight_decay, 0.0)
    lag = LAG if group.g.convex else 1.0  # Only a convex g keeps x the prox of x + τ·u at any τ.
    # Most variables have had the same number of batches.
    ages = {n: _by_age(n, group, step, share) for n in {own.batches: None for own in histories}}
    roots: Sequence[Number] = ()
    if takes_one_step(group):
        roots = [own.mean_of_squares**0.5 + ages[own.batches][0] + options.eps for own in histories]
    if histories and isinstance(group.g, Joint):  # One call with one step serves all the variables.
        roots = [total(roots) / len(group.variables)] * len(roots)
        penalty = largest([age[1] for age in ages.values()])
        ages = {n: (age[0], penalty, *age[2:]) for n, age in ages.items()}
    rows, eps, scale = [], options.eps, step.gradient_scale
    for k, (batches, typical_square, _, mean_subgradient, _) in enumerate(histories):
        at_first, penalty, first, second = ages[batches]
        typical, reach = typical_square**0.5, lag * length
        floor = FLOOR * typical / larger(ratio(mean_subgradient / TINY_PENALTY, typical), 1.0)
        floor = larger(floor, at_first)
        if roots:  # No entry's own step may exceed the single τ.
            floor, reach = larger(floor, roots[k] / lag), reach / roots[k]
        flags = scale, moves, batches > 0, False if back else batches <= 1
        rows.append(Coefficients(kept, first, second, move, reach, eps, floor, penalty, *flags))
    return rows


def _by_age(batches: Number, group: Group, step: Step, share: Number) -> tuple[Number, ...]:
    """The least D, the share of g that is in force, and the weights of the two averages."""
    # Until u has settled, an entry with no gradient must not get a long step either.
    at_first = step.peak_gradient * larger((batches + 1) ** -3, SMALLEST_FLOOR)
    ramp = smaller(larger((batches + 1) / RAMP_STEPS, step.least_ramp * (batches > 0)), 1.0)
    weights = [share * newest_weight(decay, batches) for decay in group.options.betas]
    return at_first, step.clip_factor * ramp**3, *weights


def newest_weight(decay: float, batches: Number) -> Number:
    """The weight of the newest term in an average that is free of start-up bias."""
    return (1 - decay) / (1 - decay ** (batches + 1))


def recorded(
    old: History, size: Size, check: Check, sums: Sums, weight: Number, is_held: Number
) -> History:
    """The history after a step, in which v took this weight. `is_held` says that a prox acted."""
    batches, pull = old.batches + 1, sums.subgradient_magnitudes * size.entries_per_sample
    # ‖∇f‖₁ + ‖u‖₁ stands in for ‖h‖₁, which would take another pass.
    newest = ratio(sums.squares, check.magnitudes + pull) ** 2
    return History(
        batches,
        old.typical_square + (newest - old.typical_square) / batches,
        old.mean_of_squares + weight * (sums.squares / size.entries - old.mean_of_squares),
        pull / size.entries,
        (old.steps_at_zero + 1) * (is_held & (sums.point_squares == 0)),
    )
