"""The factor by which clipping shrinks the gradient, and by which the penalty must shrink too.

A clipped gradient has the same norm at each step, and a factor that varies. One that was only
rescaled, as by an average over micro-batches, has the same factor, and a norm that varies.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch

from .._compat import foreach, version_counter, view_base
from .._distributed import GlobalSums, Ranks
from .._kernels.half_precision import wide_dtype
from .._problem import Evaluation
from .gradient_edits import Edit, GradientWatch, norm_of

CLIPPING = "clipping"  # This is the topic of the warning.
UNKNOWN_CLIP = (
    "the gradients are clipped or rescaled before each step, by a factor that cannot be known. "
    "That factor misses the prox, so the penalty weighs more than you asked for. Clip with one "
    "call of clip_grad_norm_ on all of this optimizer's parameters, and divide the loss instead "
    "of the gradients; or do not clip (max_grad_norm=0 in the Trainer)."
)
NEWEST_WEIGHT = 0.03  # The running means span some dozens of steps.
MOST_UNEXPLAINED = 0.2  # Beyond this share of the steps, the factor counts as unknown.
PERIOD = 16  # A write through `.data`, or to a DTensor, shows only in norms, taken this rarely.
FIRST_STEPS = 30  # Only in these are gradients from no backward pass searched for a clip.
TOLERANCE = 1e-4  # Norms and factors within this share of each other count as the same.
CLEAR = 3.0  # They count as different once they are this many times further apart.
SURE_CHANGE = 0.01  # With no factor to go by, gradients must differ by this to show a clip.


class Reading(NamedTuple):
    """The gradients of one step, over all ranks."""

    norm: float
    largest_entry: float
    norm_before: float  # That of the watched gradients, as the backward pass left them, or 0.
    ratio: float  # They were multiplied by this since the backward pass. It is NaN if unknown.
    is_written_once: bool
    tolerance: float


@dataclass
class Clipping:
    mean_factor: float = 1.0
    unexplained: float = 0.0  # The running share of the steps whose factor was not found.
    steps: int = 0
    is_edited: bool = False  # It says that gradients have been written after a backward pass.
    max_norm: float = math.nan  # This is the clip's, once a norm has come twice.
    rescaling: float = math.nan  # This is a constant factor, once it has come twice.
    # These are from the last reading that differed from the one before it.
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
        reading = self._read(watch, edits, is_blind, here, ranks) if is_due else None
        factor = self._factor(reading) if reading else 1.0
        watch.measures = self.needs_norms
        watch.follow([v.tensor for v in here.variables])

        self.unexplained += NEWEST_WEIGHT * (math.isnan(factor) - self.unexplained)
        if not 0 < factor <= 1:
            return 1.0
        weight = max(2 / (self.steps + 1), NEWEST_WEIGHT)  # The first factors were not known.
        self.mean_factor += weight * (factor - self.mean_factor)
        return factor

    def _measures(self, step: int) -> bool:
        return self.is_edited or step % PERIOD == 2

    def _read(
        self,
        watch: GradientWatch,
        edits: list[Edit],
        is_blind: bool,
        here: Evaluation,
        ranks: Ranks,
    ) -> Reading | None:
        """It is `None` if no rank has a sign of a write, or if the gradient is not finite."""
        # The rows hold counts, ‖∇f‖², each end's squares, and each rank's largest entry.
        totals = GlobalSums(ranks, 4 + ranks.size, 3)
        writes = max((_own_writes(edit, here) for edit in edits), default=0)
        signs = writes > 0, writes > 1, is_blind
        totals.add(0, 1.0, [*map(float, signs)])
        variables = [v for v in here.variables if v.grad.numel()]
        for dtype in dict.fromkeys(v.grad.dtype for v in variables):
            alike = [v for v in variables if v.grad.dtype is dtype]
            norms = foreach.norm([v.grad for v in alike], 2, dtype=wide_dtype(dtype))
            for v, square in zip(alike, foreach.pow(norms, 2)):
                totals.add(1, v.share, square.reshape(1))
        for row, (parameter, gradient, _, before) in enumerate(edits, 2):
            if before is not None:
                pair = torch.stack([before, norm_of(gradient)])
                totals.add(row, ranks.share(parameter), pair.square())
        if variables:
            largest = foreach.norm([v.grad for v in variables], math.inf)
            largest = torch.stack([each.to(largest[0].device) for each in largest])
            totals.add(4 + ranks.rank, 1.0, largest.amax(0, keepdim=True))

        (is_written, is_rewritten, is_unseen), (squares, *_), *rows = totals.read()
        if not 0 < squares < math.inf:
            return None
        ratios = [math.sqrt(after / before) for before, after, _ in rows[:2] if before]
        if any(ratio != 1 for ratio in ratios):
            ratios = [ratio * watch.loss_scale() for ratio in ratios]
        self.is_edited |= is_written > 0 or any(_change(ratio, 1.0) > TOLERANCE for ratio in ratios)
        if not (self.is_edited or is_unseen):
            return None
        # A clip rounds its factor to the dtype of the gradients.
        tolerance = max([TOLERANCE, *(2 * torch.finfo(v.grad.dtype).eps for v in variables)])
        is_uneven = bool(ratios) and not math.isclose(ratios[0], ratios[-1], rel_tol=tolerance)
        ratio = ratios[0] if ratios and not is_uneven else math.nan
        largest_entry = max(row[0] for row in rows[2:])
        norm_before = math.sqrt(rows[0][0] + rows[1][0])
        return Reading(squares**0.5, largest_entry, norm_before, ratio, not is_rewritten, tolerance)

    def _factor(self, reading: Reading) -> float:
        """NaN if it cannot be known."""
        norm, largest_entry, norm_before, ratio, is_written_once, tolerance = reading
        norm_change = _change(norm, self.last_norm)
        ratio_change = _change(ratio, self.last_ratio)
        entry_change = _change(largest_entry, self.last_largest_entry)
        has_varied = max(norm_change, _change(norm_before, self.last_norm_before)) > SURE_CHANGE
        is_new = not (norm_change <= CLEAR * tolerance and ratio_change <= CLEAR * tolerance)
        if is_new:
            self.last_norm, self.last_largest_entry = norm, largest_entry
            self.last_norm_before, self.last_ratio = norm_before, ratio
        if ratio_change <= tolerance and is_new:
            self.rescaling = ratio
        elif norm_change <= tolerance and ratio_change > CLEAR * tolerance:
            self.max_norm = norm

        if entry_change == 0 and has_varied:  # A clip by value has no one factor.
            return math.nan
        if math.isnan(ratio):  # Without a pinned norm, they were edited otherwise, as by a mask.
            return math.nan if norm_change <= TOLERANCE and entry_change > SURE_CHANGE else 1.0
        if _change(ratio, 1.0) <= tolerance or _change(ratio, self.rescaling) <= tolerance:
            return 1.0
        if _change(norm, self.max_norm) <= tolerance:
            # A clip writes once, so with one write there was no rescaling beside it.
            is_alone = is_written_once and math.isnan(self.rescaling)
            return ratio / (1.0 if is_alone else self.rescaling)
        # The first steps may be too short to change the gradient.
        return math.nan if is_new or self.steps > FIRST_STEPS else 1.0


def _own_writes(edit: Edit, here: Evaluation) -> float:
    """Views of one of DDP's buckets count each other's writes."""
    if edit.writes < 2 or (bucket := view_base(edit.gradient)) is None:
        return edit.writes
    return edit.writes / max(sum(view_base(v.grad) is bucket for v in here.variables), 1)


def _change(value: float, earlier: float) -> float:
    """It is relative, and NaN if either is."""
    return abs(value - earlier) / max(value, earlier, math.ulp(0.0))
