"""The factor by which clipping shrinks the gradient, and by which the penalty must shrink too.

A clipped gradient has the same norm at each step, and a factor that varies. One that was only
rescaled, as by an average over micro-batches, has the same factor, and a norm that varies.
"""

import math
from dataclasses import dataclass

from .._compat import version_counter
from .._distributed import Ranks
from .._problem import Evaluation
from .._rounding import REORDERING_ERROR
from .gradient_edits import GradientWatch
from .gradient_reading import Reading, change, read_gradients

CLIPPING = "clipping"  # Names the warning.
UNKNOWN_CLIP = (
    "the gradients are clipped or rescaled before each step, by a factor that cannot be known. "
    "A clip misses the prox, so the penalty would weigh more than you asked for. Clip with one "
    "call of clip_grad_norm_ on just this optimizer's parameters, and divide the loss instead of "
    "the gradients; or do not clip (max_grad_norm=0 in the Trainer)."
)
NEWEST_WEIGHT = 0.03  # The running means span some dozens of steps.
MOST_UNEXPLAINED = 0.2  # Beyond this share of the steps, the factor counts as unknown.
# A write through `.data`, or to a DTensor, shows only in norms, taken this rarely.
NORM_PERIOD = 16
FIRST_STEPS = 30  # Only in these are gradients from no backward pass searched for a clip.
CLEAR_MARGIN = 3.0  # Two numbers are clearly different once they are this many tolerances apart.
SURE_CHANGE = 0.01  # With no factor to go by, gradients must differ by this to show a clip.


@dataclass
class Clipping:
    mean_factor: float = 1.0
    unexplained: float = 0.0  # The running share of the steps whose factor was not found.
    steps: int = 0
    is_edited: bool = False  # Whether gradients have been written after a backward pass.
    max_norm: float = math.nan  # The clip's limit, once a norm has come twice.
    rescaling: float = math.nan  # A constant factor, once it has come twice.
    # From the last reading that differed from the one before it.
    last_norm: float = math.nan
    last_largest_entry: float = math.nan
    last_norm_before: float = math.nan
    last_ratio: float = math.nan

    @property
    def is_unknown(self) -> bool:
        return self.unexplained > MOST_UNEXPLAINED

    @property
    def needs_norms(self) -> bool:
        """Whether the next step compares the gradients with what the backward pass left."""
        return self._measures(self.steps + 1)

    def observe(
        self, watch: GradientWatch, here: Evaluation, ranks: Ranks, *, needs_backward: bool = False
    ) -> float:
        """The factor on this gradient, or 1 if none is known.

        Where nothing writes to the gradients, most calls read no tensor.
        """
        self.steps += 1
        edits = watch.take_edits()
        is_blind = not (edits or needs_backward) and self.steps <= FIRST_STEPS
        is_blind = is_blind and any(version_counter(v.grad) for v in here.variables[:1])
        is_due = self._measures(self.steps)
        if ranks.size > 1:  # Every rank must take part in a collective, whatever it has seen.
            is_due |= bool(ranks.whole_sizes) and self.steps <= FIRST_STEPS  # FSDP1 runs no hook.
        else:
            is_due = (is_due and bool(edits)) or is_blind or any(edit.writes for edit in edits)
        factor = 1.0
        if is_due:
            reading = read_gradients(watch, edits, is_blind, here, ranks)
            self.is_edited |= reading.is_edited
            if (self.is_edited or reading.is_blind) and 0 < reading.norm < math.inf:
                factor = self._factor(reading)
        watch.measures = self.needs_norms
        watch.follow([v.tensor for v in here.variables])

        self.unexplained += NEWEST_WEIGHT * (math.isnan(factor) - self.unexplained)
        if not 0 < factor <= 1:
            return 1.0
        weight = max(2 / (self.steps + 1), NEWEST_WEIGHT)  # The first factors were not known.
        self.mean_factor += weight * (factor - self.mean_factor)
        return factor

    def _measures(self, step: int) -> bool:
        return self.is_edited or step % NORM_PERIOD == 2

    def _factor(self, reading: Reading) -> float:
        """The factor that a clip has applied, or NaN if it cannot be known."""
        norm, largest_entry, norm_before, ratio, *_, tolerance = reading
        norm_change = change(norm, self.last_norm)
        ratio_change = change(ratio, self.last_ratio)
        entry_change = change(largest_entry, self.last_largest_entry)
        has_varied = max(norm_change, change(norm_before, self.last_norm_before)) > SURE_CHANGE
        is_new = not (
            norm_change <= CLEAR_MARGIN * tolerance and ratio_change <= CLEAR_MARGIN * tolerance
        )
        if is_new:
            self.last_norm = norm
            self.last_largest_entry = largest_entry
            self.last_norm_before = norm_before
            self.last_ratio = ratio
        if ratio_change <= tolerance and is_new:
            self.rescaling = ratio
        elif norm_change <= tolerance and ratio_change > CLEAR_MARGIN * tolerance:
            self.max_norm = norm

        if entry_change == 0 and has_varied:  # A clip by value has no one factor.
            return math.nan
        if math.isnan(ratio):  # Without a pinned norm, they were edited otherwise, as by a mask.
            return (
                math.nan if norm_change <= REORDERING_ERROR and entry_change > SURE_CHANGE else 1.0
            )
        if change(ratio, 1.0) <= tolerance or change(ratio, self.rescaling) <= tolerance:
            return 1.0
        if change(norm, self.max_norm) <= tolerance:
            # A clip writes once, so with one write there was no rescaling beside it.
            is_alone = not reading.is_written_twice and math.isnan(self.rescaling)
            return ratio / (1.0 if is_alone else self.rescaling)
        # The first steps may be too short to change the gradient.
        return math.nan if is_new or self.steps > FIRST_STEPS else 1.0
