"""Exact 1-D total variation and isotonic regression, vectorized over entries and rows.

Both solutions are the slopes of a string pulled taut near the running sums of the input. Between
two points where it touches its bounds, it also touches where the straight line breaks them most.
So every stretch is split at once, round by round, with one look from the host at each round.
On the CPU, compiled algorithms take linear time instead.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _compiled as compiled
from .._compat import is_transformed
from .._validation import Scalar
from ._arithmetic import where_float64_is


def total_variation(rows: Tensor, amount: Scalar) -> Tensor:
    """argmin_p ½‖p − x‖² + amount·Σ |pᵢ₊₁ − pᵢ| for each row x."""
    found = compiled.map_rows("total_variation", rows, amount)
    if found is not None:
        return found
    steps = rows.diff()
    # No entry moves by more than 2·amount, so larger jumps survive.
    return _taut_string(rows, steps.abs() > 4 * amount, steps.sign(), amount, two_sided=True)


def isotonic(rows: Tensor) -> Tensor:
    """The nearest non-decreasing sequence to each row."""
    found = compiled.map_rows("isotonic", rows)
    if found is not None:
        return found
    highest_before = rows.cummax(-1).values[..., :-1]
    lowest_after = rows.flip(-1).cummin(-1).values.flip(-1)[..., 1:]
    in_order = highest_before <= lowest_after
    fitted = _taut_string(rows, in_order, torch.zeros_like(lowest_after), 0.0, two_sided=False)
    return fitted.cummax(-1).values  # Rounding must not break the order.


def _taut_string(
    rows: Tensor, touches: Tensor, sides: Tensor, width: Scalar, *, two_sided: bool
) -> Tensor:
    """`touches` marks gaps between entries where the string is known to lie at `sides`·width."""
    device = rows.device
    rows, touches, sides = map(where_float64_is, (rows, touches, sides))
    # The running sums span all rows, so one NaN would spoil the others.
    finite = rows.isfinite().all(-1, keepdim=True)
    values = rows.double().where(finite, 0)
    widths = values.new_zeros(values.shape) + (
        width.to(values) if isinstance(width, Tensor) else width
    )
    # Points are the gaps before each entry. Each row starts at a fixed point.
    fixed = pad(touches, (1, 0), value=True)
    sides = pad(sides.detach().double().where(finite, 0) * touches, (1, 0))
    search = _Knots.apply if is_transformed() else _Knots.forward
    fixed, sides = search(values.detach(), fixed, sides, widths.detach(), two_sided)

    # Averaging each stretch afresh is more accurate than differencing the running sums.
    stretch = fixed.cumsum(-1) - 1
    zeros = torch.zeros_like(values)
    sums = zeros.scatter_add(-1, stretch, values + pad(sides * widths, (0, 1)).diff())
    counts = zeros.scatter_add(-1, stretch, torch.ones_like(values))
    means = sums.gather(-1, stretch) / counts.gather(-1, stretch)
    return means.where(finite, torch.nan).to(rows.dtype).to(device)


class _Knots(torch.autograd.Function):
    """Finds all points where the string touches, and on which side. `vmap` only adds rows."""

    @staticmethod
    def forward(
        values: Tensor, fixed: Tensor, sides: Tensor, widths: Tensor, two_sided: bool
    ) -> tuple[Tensor, Tensor]:
        fixed = pad(fixed.flatten(), (0, 1), value=True)
        sides = pad(sides.flatten(), (0, 1))
        widths = pad(widths.flatten(), (0, 1))
        sums = pad((values - values.mean(-1, keepdim=True)).flatten().cumsum(0), (1, 0))
        points = torch.arange(len(sums), device=values.device)
        while len(points):
            ends = fixed[points]
            stretch = ends.cumsum(0) - 1
            knots = points[ends]
            heights = sums[knots] + sides[knots] * widths[knots]
            slopes = pad(heights.diff() / knots.diff(), (0, 1))
            line = heights[stretch] + slopes[stretch] * (points - knots[stretch])
            gap = line - sums[points]
            breach = ((gap.abs() if two_sided else gap) - widths[points]).masked_fill(ends, 0)
            worst = torch.zeros_like(slopes).scatter_reduce(0, stretch, breach, "amax")
            touching = (breach > 0) & (breach == worst[stretch])
            new = points[touching]
            fixed = fixed.index_fill(0, new, True)
            sides = sides.index_copy(0, new, gap[touching].sign())
            unsettled = (worst > 0)[stretch]
            points = points[unsettled | unsettled.roll(1)]  # A stretch needs its right end too.
        return fixed[:-1].reshape(values.shape), sides[:-1].reshape(values.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> Any:
        *tensors, two_sided = arguments
        rows = [
            t.expand(info.batch_size, *t.shape) if dim is None else t.movedim(dim, 0)
            for t, dim in zip(tensors, in_dims)
        ]
        return _Knots.apply(*rows, two_sided), (0, 0)
