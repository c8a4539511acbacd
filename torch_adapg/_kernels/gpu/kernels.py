"""The Triton source. `launcher.py` has the layout of the table, and the torch forms the formulas.

Each program takes one block of one tensor. A whole, aligned block takes a branch of its own, with
no mask and with a hint, since only then are its loads vectorized.
"""

import triton
import triton.language as tl

ADDRESSES = tl.constexpr(3)  # The place in a line of the table where they begin.
COEFFICIENTS = tl.constexpr(12)


@triton.jit
def _locate(table, rows, WIDTH: tl.constexpr, BLOCK: tl.constexpr):
    """This program's row, its line, its first entry, the row's size, and if the block is whole."""
    program = tl.program_id(0)
    low = program * 0
    high = program * 0 + rows
    while high - low > 1:
        middle = (low + high) // 2
        is_past = tl.load(table + middle * WIDTH) > program
        low = tl.where(is_past, low, middle)
        high = tl.where(is_past, middle, high)
    line = table + low * WIDTH
    begin = (program - tl.load(line).to(tl.int32)) * BLOCK
    size = tl.load(line + 1).to(tl.int32)
    return low, line, begin, size, (tl.load(line + 2) != 0) & (begin + BLOCK <= size)


@triton.jit
def _pointers(line, place, index, dtype: tl.constexpr, WHOLE: tl.constexpr):
    first = tl.load(line + ADDRESSES + place).to(tl.pointer_type(dtype))
    if WHOLE:
        first = tl.multiple_of(first, 16)
    return first + index


@triton.jit
def _load(line, place, index, inside, dtype: tl.constexpr, WHOLE: tl.constexpr):
    return tl.load(_pointers(line, place, index, dtype, WHOLE), mask=inside, other=0)


@triton.jit
def _store(line, place, index, inside, values, WHOLE: tl.constexpr):
    tl.store(_pointers(line, place, index, values.dtype, WHOLE), values, mask=inside)


@triton.jit
def _entries(begin, size, BLOCK: tl.constexpr, WHOLE: tl.constexpr):
    index = tl.multiple_of(begin, BLOCK) + tl.arange(0, BLOCK)
    return index, tl.full((BLOCK,), 1, tl.int1) if WHOLE else index < size


@triton.jit
def _shrunk(z, step, l1, l2, lower, upper):
    """The comparisons pass on a NaN, and give exact zeros under fused multiply-adds."""
    limit = step * l1
    x = tl.where(tl.abs(z) <= limit, 0.0, z - tl.where(z > 0, limit, -limit)) / (1 + step * l2)
    x = tl.where(x < lower, lower, x)
    return tl.where(x > upper, upper, x)


@triton.jit
def add_up(table, partial, totals, SUMS: tl.constexpr, WIDTH: tl.constexpr, BLOCK: tl.constexpr):
    row = tl.program_id(0)
    column = tl.program_id(1)
    begin = tl.load(table + row * WIDTH)
    end = begin + (tl.load(table + row * WIDTH + 1) + BLOCK - 1) // BLOCK
    sums = tl.zeros((BLOCK,), tl.float32)
    while begin < end:
        index = begin + tl.arange(0, BLOCK)
        sums += tl.load(partial + index * SUMS + column, mask=index < end, other=0)
        begin += BLOCK
    tl.store(totals + row * SUMS + column, tl.sum(sums))


# The plain step. A row has x, ∇f, and the last of both.


@triton.jit
def _secant_block(line, begin, size, sums, BLOCK: tl.constexpr, WHOLE: tl.constexpr):
    index, inside = _entries(begin, size, BLOCK, WHOLE)
    x = _load(line, 0, index, inside, tl.float32, WHOLE)
    g = _load(line, 1, index, inside, tl.float32, WHOLE)
    s = x - _load(line, 2, index, inside, tl.float32, WHOLE)
    d = g - _load(line, 3, index, inside, tl.float32, WHOLE)
    tl.store(sums, tl.sum(x * x))
    tl.store(sums + 1, tl.sum(g * g))
    tl.store(sums + 2, tl.sum(s * s))
    tl.store(sums + 3, tl.sum(d * d))
    tl.store(sums + 4, tl.sum(s * d))


@triton.jit(do_not_specialize=["rows"])
def secant_sums(table, rows, partial, WIDTH: tl.constexpr, BLOCK: tl.constexpr):
    _, line, begin, size, is_whole = _locate(table, rows, WIDTH, BLOCK)
    sums = partial + tl.program_id(0) * 5
    if is_whole:
        _secant_block(line, begin, size, sums, BLOCK, True)
    else:
        _secant_block(line, begin, size, sums, BLOCK, False)


@triton.jit
def _plain_block(
    line, begin, size, step, l1, l2, lower, upper, BLOCK: tl.constexpr, WHOLE: tl.constexpr
):
    index, inside = _entries(begin, size, BLOCK, WHOLE)
    x = _load(line, 0, index, inside, tl.float32, WHOLE)
    g = _load(line, 1, index, inside, tl.float32, WHOLE)
    _store(line, 2, index, inside, x, WHOLE)
    _store(line, 3, index, inside, g, WHOLE)
    _store(line, 0, index, inside, _shrunk(x - step * g, step, l1, l2, lower, upper), WHOLE)


@triton.jit(do_not_specialize=["rows"])
def plain_step(
    table, rows, partial, step, l1, l2, lower, upper, WIDTH: tl.constexpr, BLOCK: tl.constexpr
):
    _, line, begin, size, is_whole = _locate(table, rows, WIDTH, BLOCK)
    if is_whole:
        _plain_block(line, begin, size, step, l1, l2, lower, upper, BLOCK, True)
    else:
        _plain_block(line, begin, size, step, l1, l2, lower, upper, BLOCK, False)


# The mini-batch step. HALF is 0 for float32, 1 for bfloat16 and 2 for float16. Halves are moved as
# integers, so that every target rounds alike. A row has these tensors, and a check the first four.
POINT, GRADIENT, REMAINDER, MASK, AVERAGE, SQUARE, SUBGRADIENT, START = map(tl.constexpr, range(8))


@triton.jit
def _decoded(bits, HALF: tl.constexpr):
    if HALF == 1:
        return (bits.to(tl.int32) << 16).to(tl.float32, bitcast=True)
    else:
        return bits.to(tl.float16, bitcast=True).to(tl.float32)


@triton.jit
def _encoded(x, HALF: tl.constexpr):
    if HALF == 1:
        bits = x.to(tl.int32, bitcast=True)
        return tl.where(x != x, 0x7FC0, (bits + 0x7FFF + ((bits >> 16) & 1)) >> 16).to(tl.int16)
    else:
        return x.to(tl.float16).to(tl.int16, bitcast=True)


@triton.jit
def _unit(rounded, HALF: tl.constexpr):
    power = (rounded.to(tl.int32, bitcast=True) & 0x7F800000).to(tl.float32, bitcast=True)
    if HALF == 1:
        return power * 2.0**-23
    else:
        return tl.maximum(power, 2.0**-14) * 2.0**-26


@triton.jit
def _load_float(line, place, index, inside, HALF: tl.constexpr, WHOLE: tl.constexpr):
    if HALF == 0:
        return _load(line, place, index, inside, tl.float32, WHOLE)
    else:
        return _decoded(_load(line, place, index, inside, tl.int16, WHOLE), HALF)


@triton.jit
def _load_point(line, index, inside, HALF: tl.constexpr, WHOLE: tl.constexpr):
    x = _load_float(line, POINT, index, inside, HALF, WHOLE)
    if HALF != 0:
        x += _unit(x, HALF) * _load(line, REMAINDER, index, inside, tl.int16, WHOLE).to(tl.float32)
    return x


@triton.jit
def _store_point(line, index, inside, x, HALF: tl.constexpr, WHOLE: tl.constexpr):
    if HALF == 0:
        _store(line, POINT, index, inside, x, WHOLE)
    else:
        largest: tl.constexpr = 3.3895313892515355e38 if HALF == 1 else 65504.0
        x = tl.where(x > largest, largest, tl.where(x < -largest, -largest, x))
        bits = _encoded(x, HALF)
        rounded = _decoded(bits, HALF)
        unit = _unit(rounded, HALF)
        units = tl.where((unit > 0) & (x == x), (x - rounded) / tl.where(unit > 0, unit, 1.0), 0.0)
        units = tl.minimum(tl.maximum(units, -32768.0), 32767.0)
        _store(line, POINT, index, inside, bits, WHOLE)
        # Adding this number rounds to a whole one.
        _store(
            line, REMAINDER, index, inside, ((units + 12582912.0) - 12582912.0).to(tl.int16), WHOLE
        )


@triton.jit
def _load_gradient(line, index, inside, scale, HALF: tl.constexpr, WHOLE: tl.constexpr):
    has_mask = tl.load(line + ADDRESSES + MASK) != 0
    masked = _load(line, MASK, index, inside & has_mask, tl.int8, WHOLE) != 0
    g = tl.where(masked, 0.0, _load_float(line, GRADIENT, index, inside, HALF, WHOLE))
    return tl.where(scale > 0, g, 0.0) * scale, masked


@triton.jit
def _check_block(
    line, begin, size, sums, numbers, HALF: tl.constexpr, BLOCK: tl.constexpr, WHOLE: tl.constexpr
):
    measures = tl.load(numbers).to(tl.int32) != 0
    scale = tl.load(numbers + 1)
    index, inside = _entries(begin, size, BLOCK, WHOLE)
    g, masked = _load_gradient(line, index, inside, scale, HALF, WHOLE)
    x = _load_point(line, index, inside & measures, HALF, WHOLE)
    tl.store(sums, tl.sum(tl.abs(g)))
    tl.store(sums + 1, tl.sum(masked.to(tl.float32)))
    tl.store(sums + 2, tl.sum(g * g))
    tl.store(sums + 3, tl.sum(x * x))
    tl.store(sums + 4, tl.sum((g * x) * (g * x)))


@triton.jit(do_not_specialize=["rows"])
def check_batch(
    table, rows, partial, numbers, HALF: tl.constexpr, WIDTH: tl.constexpr, BLOCK: tl.constexpr
):
    _, line, begin, size, is_whole = _locate(table, rows, WIDTH, BLOCK)
    sums = partial + tl.program_id(0) * 5
    if is_whole:
        _check_block(line, begin, size, sums, numbers, HALF, BLOCK, True)
    else:
        _check_block(line, begin, size, sums, numbers, HALF, BLOCK, False)


@triton.jit
def _sampled_before(index, inner, length, first, stride, runs):
    along = index // inner % length - first
    passed = index // inner // length * runs + (along + stride - 1) // stride
    return passed * inner + tl.where((along >= 0) & (along % stride == 0), index % inner, 0)


@triton.jit
def _add_sample(
    line, begin, size, sums, numbers,
    HAS_PROX: tl.constexpr, HALF: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """In memory, its entries come in runs of `inner`, of which a row of `length` has `runs`.

    It loads them a second time, since finding them among a block's would take five divisions each.
    """
    inner = tl.load(line + 11).to(tl.int32)
    length = tl.load(line + 12).to(tl.int32)
    first = tl.load(line + 13).to(tl.int32)
    stride = tl.load(line + 14).to(tl.int32)
    runs = (length + stride - 1 - first) // stride
    scale = tl.load(numbers + 8)
    restarts = tl.load(numbers + 11).to(tl.int32) != 0
    place = _sampled_before(begin, inner, length, first, stride, runs)
    end = _sampled_before(tl.minimum(begin + BLOCK, size), inner, length, first, stride, runs)
    correlations = tl.zeros((BLOCK // 8,), tl.float32)
    magnitudes = tl.zeros((BLOCK // 8,), tl.float32)
    while place < end:
        places = place + tl.arange(0, BLOCK // 8)
        inside = places < end
        run = places // inner
        index = (run // runs * length + first + run % runs * stride) * inner + places % inner
        g, _ = _load_gradient(line, index, inside, scale, HALF, False)
        x = _load_point(line, index, inside, HALF, False)
        u = (
            _load(line, SUBGRADIENT, index, inside, tl.float32, False)
            if HAS_PROX
            else tl.zeros_like(x)
        )
        start = tl.where(restarts, x, _load(line, START, places, inside, tl.float32, False))
        _store(line, START, places, inside & restarts, x, False)
        correlations += (g - u) * (start - x)
        magnitudes += tl.abs(u)
        place += BLOCK // 8
    tl.store(sums + 2, tl.sum(correlations))
    tl.store(sums + 3, tl.sum(magnitudes))
    tl.debug_barrier()  # Other threads are about to overwrite these entries.


@triton.jit
def _minibatch_block(
    line, begin, size, numbers, l1, l2, lower, upper,
    HAS_PROX: tl.constexpr, HALF: tl.constexpr, BLOCK: tl.constexpr, WHOLE: tl.constexpr,
):  # fmt: skip
    """Returns ‖h‖² and ‖x‖². `u` is the negative subgradient, and `numbers` the `Coefficients`."""
    kept = tl.load(numbers)
    newest = tl.load(numbers + 1)
    newest_square = tl.load(numbers + 2)
    move = tl.load(numbers + 3)
    reach = tl.load(numbers + 4)
    eps = tl.load(numbers + 5)
    floor = tl.load(numbers + 6)
    penalty = tl.load(numbers + 7)
    scale = tl.load(numbers + 8)
    moves = tl.load(numbers + 9).to(tl.int32) != 0
    history = tl.load(numbers + 10)

    index, inside = _entries(begin, size, BLOCK, WHOLE)
    g, masked = _load_gradient(line, index, inside, scale, HALF, WHOLE)
    x = _load_point(line, index, inside, HALF, WHOLE)
    m = _load(line, AVERAGE, index, inside, tl.float32, WHOLE)
    v = _load(line, SQUARE, index, inside, tl.float32, WHOLE)
    u = _load(line, SUBGRADIENT, index, inside, tl.float32, WHOLE) if HAS_PROX else tl.zeros_like(x)
    h = g - u

    m += newest * (g - m)
    v = v * (1 - newest_square) + newest_square * h * h
    _store(line, AVERAGE, index, inside, m, WHOLE)
    _store(line, SQUARE, index, inside, v, WHOLE)
    root = tl.maximum(tl.sqrt(v) + eps, floor)
    moved = kept * x - (move * (m + newest * (g - m) - u) + reach * u) / root
    if HAS_PROX:
        z = moved
        step = reach / root
        moved = _shrunk(z, step * penalty, l1, l2, lower, upper)
        _store(line, SUBGRADIENT, index, inside & moves, history * (moved - z) / step, WHOLE)
    x = tl.where(moves, tl.where(masked, 0.0, moved), x)
    _store_point(line, index, inside & moves, x, HALF, WHOLE)
    return tl.sum(h * h), tl.sum(tl.where(inside, x * x, 0.0))


@triton.jit(do_not_specialize=["rows"])
def minibatch_step(
    table, rows, partial, coefficients, l1, l2, lower, upper,
    HAS_PROX: tl.constexpr, HALF: tl.constexpr, WIDTH: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    row, line, begin, size, is_whole = _locate(table, rows, WIDTH, BLOCK)
    sums = partial + tl.program_id(0) * 4
    numbers = coefficients + row * COEFFICIENTS
    _add_sample(line, begin, size, sums, numbers, HAS_PROX, HALF, BLOCK)
    if is_whole:
        squares, point_squares = _minibatch_block(
            line, begin, size, numbers, l1, l2, lower, upper, HAS_PROX, HALF, BLOCK, True
        )
    else:  # Each masked entry takes registers for its own addresses, so few go at once.
        squares = 0.0
        point_squares = 0.0
        for part in range(4):
            at = begin + part * (BLOCK // 4)
            more_squares, more_point_squares = _minibatch_block(
                line, at, size, numbers, l1, l2, lower, upper, HAS_PROX, HALF, BLOCK // 4, False
            )
            squares += more_squares
            point_squares += more_point_squares
    tl.store(sums, squares)
    tl.store(sums + 1, point_squares)
