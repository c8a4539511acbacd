"""The Triton source of the passes over a dense matrix. `matrix.py` launches them.

They read the matrix in its own dtype and compute in float64, which costs a pass no time where
memory binds it. A length comes as a count of runs of RUN entries, since Triton vectorizes loads
only if it knows such a factor.
"""

import triton
import triton.language as tl


@triton.jit
def _load_wide(pointers, inside):
    entries = tl.load(pointers, mask=inside, other=0)
    if entries.dtype != tl.float64:
        entries = entries.to(tl.float32)
    return entries.to(tl.float64)


@triton.jit(do_not_specialize=["lines", "runs"])
def matrix_times_vector(
    matrix, vector, row_centres, column_centres, partial, lines, runs,
    RUN: tl.constexpr, BY_ROWS: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    """With centres, an entry counts by its squared distance from its centre.

    Memory has `lines` rows if BY_ROWS, and else columns. The grid's second axis shares them out.
    """
    length = runs * RUN
    height = lines if BY_ROWS else length
    width = length if BY_ROWS else lines
    rows = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    first = tl.program_id(1).to(tl.int64) * COLUMNS
    sums = tl.zeros((ROWS, COLUMNS), tl.float64)
    while first < width:
        columns = tl.multiple_of(first, COLUMNS) + tl.arange(0, COLUMNS)
        if BY_ROWS:
            places = rows[:, None] * length + columns[None, :]
        else:
            places = rows[:, None] + columns[None, :] * length
        x = _load_wide(matrix + places, (rows < height)[:, None] & (columns < width)[None, :])
        if row_centres is not None:
            x -= tl.load(row_centres + rows, mask=rows < height, other=0)[:, None]
            x *= x
        if column_centres is not None:
            x -= tl.load(column_centres + columns, mask=columns < width, other=0)[None, :]
            x *= x
        sums += x * tl.load(vector + columns, mask=columns < width, other=0)[None, :]
        first += tl.num_programs(1) * COLUMNS
    own = partial + tl.program_id(1).to(tl.int64) * height
    tl.store(own + rows, tl.sum(sums, 1), mask=rows < height)


@triton.jit(do_not_specialize=["height", "runs"])
def logistic_pass(
    matrix, move, targets, weights, scores, slopes, partial, height, runs,
    RUN: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    """A tile has whole rows, so it serves the gradient as soon as it has given the scores.

    The move ends with the intercept's. A program's sums are the gradient in both, and the loss.
    """
    width = runs * RUN
    columns = tl.arange(0, COLUMNS)
    factors = tl.load(move + columns, mask=columns < width, other=0)
    intercept = tl.load(move + width)
    gradient = tl.zeros((COLUMNS,), tl.float64)
    slope_sums = tl.zeros((ROWS,), tl.float64)
    losses = tl.zeros((ROWS,), tl.float64)
    first = tl.program_id(0).to(tl.int64) * ROWS
    while first < height:
        rows = first + tl.arange(0, ROWS)
        inside = rows < height
        places = rows[:, None] * width + columns[None, :]
        x = _load_wide(matrix + places, inside[:, None] & (columns < width)[None, :])
        target = tl.load(targets + rows, mask=inside, other=0)
        weight = tl.load(weights + rows, mask=inside, other=0)
        score = tl.load(scores + rows, mask=inside, other=0)

        score += tl.sum(x * factors[None, :], 1) + intercept
        margin = score * target
        odds = tl.exp(-tl.abs(margin))
        total = 1 + odds
        larger_chance = 1 / total
        # The second term is what rounding took from the total, so the two make log1p(odds).
        loss = tl.log(total) + (odds - (total - 1)) * larger_chance - tl.minimum(margin, 0.0)
        slope = -weight * target * larger_chance * tl.where(margin > 0, odds, 1.0)

        tl.store(scores + rows, score, mask=inside)
        tl.store(slopes + rows, slope, mask=inside)
        gradient += tl.sum(x * slope[:, None], 0)
        slope_sums += slope
        losses += weight * loss
        first += tl.num_programs(0) * ROWS
    own = partial + tl.program_id(0) * (width + 2)
    tl.store(own + columns, gradient, mask=columns < width)
    tl.store(own + width, tl.sum(slope_sums))
    tl.store(own + width + 1, tl.sum(losses))
