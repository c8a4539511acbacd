"""The sizes of a step's gradients over all ranks, beside those that the backward pass left."""

import math
from enum import IntEnum
from typing import NamedTuple

import torch

from .._compat import foreach, view_base
from .._distributed import GlobalSums, Ranks
from .._kernels.half_precision import wide_dtype
from .._problem import Evaluation
from .._rounding import REORDERING_ERROR
from .gradient_edits import Edit, GradientWatch, norms_of


class Row(IntEnum):
    """The rows of the table of sums."""

    SIGNS = 0
    SQUARES = 1
    WATCHED = 2  # The first of two, one for each watched gradient.
    LARGEST = 4  # The first of one for each rank.


class Reading(NamedTuple):
    norm: float
    largest_entry: float
    norm_before: float  # The norm of the watched gradients as the backward pass left them, or 0.
    ratio: float  # The factor on them since then, or NaN if no one factor is known.
    is_edited: bool
    is_written_twice: bool
    is_blind: bool  # Whether they were written with no backward pass seen.
    tolerance: float


def read_gradients(
    watch: GradientWatch, edits: list[Edit], is_blind: bool, here: Evaluation, ranks: Ranks
) -> Reading:
    totals = GlobalSums(ranks, Row.LARGEST + ranks.size, 4)
    writes = max((_own_writes(edit, here) for edit in edits), default=0)
    totals.add(Row.SIGNS, 1.0, [float(writes > 0), float(writes > 1), float(is_blind)])
    variables = [v for v in here.variables if v.grad.numel()]
    largest = []
    for dtype, device in dict.fromkeys((v.grad.dtype, v.grad.device) for v in variables):
        alike = [v for v in variables if (v.grad.dtype, v.grad.device) == (dtype, device)]
        gradients = [v.grad for v in alike]
        largest.append(torch.stack(foreach.norm(gradients, math.inf)).amax())
        norms = foreach.norm(gradients, 2, dtype=wide_dtype(dtype))
        for v, square in zip(alike, foreach.pow(norms, 2)):
            totals.add(Row.SQUARES, v.share, square.reshape(1))
    for row, edit in enumerate(edits, Row.WATCHED):
        if edit.norms_before is not None:
            norms = torch.cat([edit.norms_before, norms_of(edit.gradient)])
            totals.add(row, ranks.share(edit.parameter), norms.square())
    if largest:
        together = torch.stack([each.to(largest[0].device) for each in largest])
        totals.add(Row.LARGEST + ranks.rank, 1.0, together.amax(0, keepdim=True))
    table = totals.read()

    watched = table[Row.WATCHED : Row.LARGEST]
    ratios = [math.sqrt(row[k + 2] / row[k]) for row in watched for k in (0, 1) if row[k]]
    if any(ratio != 1 for ratio in ratios):
        loss_scale = watch.loss_scale()
        ratios = [ratio * loss_scale for ratio in ratios]
    # A clip rounds its factor to the dtype of the gradients.
    tolerance = max([REORDERING_ERROR, *(2 * torch.finfo(v.grad.dtype).eps for v in variables)])
    is_even = ratios and change(min(ratios), max(ratios)) <= tolerance
    is_written, is_written_twice, is_unseen, _ = table[Row.SIGNS]
    return Reading(
        norm=math.sqrt(table[Row.SQUARES][0]),
        largest_entry=max(row[0] for row in table[Row.LARGEST :]),
        norm_before=math.sqrt(sum(row[0] for row in watched)),
        ratio=ratios[0] if is_even else math.nan,
        is_edited=is_written > 0 or any(change(ratio, 1.0) > REORDERING_ERROR for ratio in ratios),
        is_written_twice=is_written_twice > 0,
        is_blind=is_unseen > 0,
        tolerance=tolerance,
    )


def change(value: float, earlier: float) -> float:
    """The relative change, or NaN if either value is."""
    return abs(value - earlier) / max(value, earlier, math.ulp(0.0))


def _own_writes(edit: Edit, here: Evaluation) -> float:
    """Views of one of DDP's buckets count each other's writes."""
    bucket = view_base(edit.gradient)
    if edit.writes < 2 or bucket is None:
        return edit.writes
    return edit.writes / max(sum(view_base(v.grad) is bucket for v in here.variables), 1)
