"""Exact 1-D total variation and isotonic regression, vectorized over entries and rows.

Both solutions are the slopes of a string pulled taut near the running sums of the input. Between
two points where it touches its bounds, it also touches where the straight line breaks them most.
So every stretch is split at once, round by round, with one look from the host at each round.
On the CPU, compiled algorithms take linear time instead.
"""

import torch
from torch import Tensor

from .. import _compiled as compiled
from ._arithmetic import where_float64_is


def total_variation(rows: Tensor, amount: float) -> Tensor:
    """argmin_p ½‖p − x‖² + amount·Σ |pᵢ₊₁ − pᵢ| for each row x."""
    if (found := compiled.map_rows("total_variation", rows, amount)) is not None:
        return found
    steps = rows.diff()
    # No entry moves by more than 2·amount, so larger jumps survive.
    return _taut_string(rows, steps.abs() > 4 * amount, steps.sign(), amount, two_sided=True)


def isotonic(rows: Tensor) -> Tensor:
    """The nearest non-decreasing sequence to each row."""
    if (found := compiled.map_rows("isotonic", rows)) is not None:
        return found
    highest_before = rows.cummax(-1).values[..., :-1]
    lowest_after = rows.flip(-1).cummin(-1).values.flip(-1)[..., 1:]
    in_order = highest_before <= lowest_after
    fitted = _taut_string(rows, in_order, torch.zeros_like(lowest_after), 0.0, two_sided=False)
    return fitted.cummax(-1).values  # Rounding must not break the order.


def _taut_string(
    rows: Tensor, touches: Tensor, sides: Tensor, width: float, *, two_sided: bool
) -> Tensor:
    """`touches` marks gaps between entries where the string is known to lie at `sides`·width."""
    pad, device = torch.nn.functional.pad, rows.device
    rows, touches, sides = map(where_float64_is, (rows, touches, sides))
    # The running sums span all rows, so one NaN would spoil the others.
    finite = rows.isfinite().all(-1, keepdim=True)
    values, sides = rows.double().where(finite, 0), sides.where(finite, 0)
    # Points are the gaps before each entry, and the end. Each row starts at a fixed point.
    fixed = pad(pad(touches, (1, 0), value=True).flatten(), (0, 1), value=True)
    offset = pad(pad(sides.double() * touches * width, (1, 0)).flatten(), (0, 1))
    sums = pad((values - values.mean(-1, keepdim=True)).flatten().cumsum(0), (1, 0))

    points = torch.arange(len(sums), device=rows.device)
    while len(points):
        ends = fixed[points]
        stretch = ends.cumsum(0) - 1
        knots = points[ends]
        heights = sums[knots] + offset[knots]
        slopes = pad(heights.diff() / knots.diff(), (0, 1))
        line = heights[stretch] + slopes[stretch] * (points - knots[stretch])
        gap = line - sums[points]
        breach = ((gap.abs() if two_sided else gap) - width).masked_fill(ends, 0)
        worst = torch.zeros_like(slopes).scatter_reduce(0, stretch, breach, "amax")
        touching = (breach > 0) & (breach == worst[stretch])
        new = points[touching]
        fixed = fixed.index_fill(0, new, True)
        offset = offset.index_copy(0, new, gap[touching].sign() * width)
        unsettled = (worst > 0)[stretch]
        points = points[unsettled | unsettled.roll(1)]  # A stretch needs its right end too.

    # Averaging each stretch afresh is more accurate than differencing the running sums.
    stretch, knots = fixed[:-1].cumsum(0) - 1, fixed.nonzero()[:, 0]
    means = offset[knots].diff().index_add(0, stretch, values.flatten()) / knots.diff()
    return means[stretch].reshape(rows.shape).where(finite, torch.nan).to(rows.dtype).to(device)
