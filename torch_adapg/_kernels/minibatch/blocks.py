"""A group in blocks of bounded size, each of which the torch form treats as one tensor."""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, Protocol

import torch
from torch import Tensor

from ... import _compiled as compiled
from ..._compat import foreach
from ..blocks import list_block, unbound
from ..constants import constants, uploaded
from .operands import Check, Number, Operands, Sample

WIDTH = 128  # A packed block has rows of so many entries. Longer ones pad the state too much.
PACKS = ("cpu", "cuda", "xpu")  # The devices with true views and `segment_reduce`.
# Where launches cannot be few anyway, a tensor that fills this much of a block is not copied.
ALONE_SHARE = 1 / 32
PACKED_BUFFERS = "gradient_averages", "mean_squares", "negative_subgradients", "remainders"

Column = Sequence[Tensor | None]


class Block(Protocol):
    positions: list[int]  # The places of its variables in the group.
    dim: int | None  # `totals` takes sums over this dimension.
    gathers_copies: bool

    def holds(self, operands: Operands) -> bool:
        """Whether the buffers still lie where it has put them."""

    def gather(self, column: Column) -> Any:
        """The block's part of these tensors, perhaps as a copy. `None` if it has none of them."""

    def scatter(self, column: Column, values: Tensor) -> None:
        """Write back what `gather` gave."""

    def buffer(self, column: Column) -> Any:
        """The block's part of these buffers, in their own memory."""

    def views(self, values: Tensor) -> list[Tensor]:
        """The part of each variable."""

    def joined(self, parts: dict[int, Tensor]) -> Tensor:
        """The opposite of `views`, from parts by their position. A missing one counts as zero."""

    def spread(self, number: Number, like: Tensor) -> Any:
        """A coefficient, as it combines with the block."""

    def sample(self, values: Tensor) -> Tensor:
        """A copy of the entries whose start is kept."""

    def start(self, operands: Operands, x: Tensor, restarts: Number) -> Tensor:
        """The start of those entries. Where `restarts`, that becomes x, which is their value."""

    def totals(self, sums: list[Tensor], *, of_sample: bool = False) -> Tensor:
        """A table with a row for each variable."""


class Alone:
    """One tensor as it is, or the part of it that `narrow(*cut)` gives."""

    dim: int | None = None
    gathers_copies = False

    def __init__(self, position: int, sample: Sample, cut: tuple[int, int, int] | None) -> None:
        self.positions = [position]
        self.sampling = sample
        self.cut = cut

    def holds(self, operands: Operands) -> bool:
        return True

    def gather(self, column: Column) -> Any:
        tensor = column[self.positions[0]]
        return tensor if tensor is None or self.cut is None else tensor.narrow(*self.cut)

    buffer = gather

    def scatter(self, column: Column, values: Tensor) -> None:
        self.gather(column).copy_(values)

    def views(self, values: Tensor) -> list[Tensor]:
        return [values]

    def joined(self, parts: dict[int, Tensor]) -> Tensor:
        return parts[self.positions[0]]

    def spread(self, number: Number, like: Tensor) -> Any:
        if isinstance(number, Tensor):
            return _cast(number[self.positions[0]] if number.ndim else number, like)
        return number[self.positions[0]] if isinstance(number, list) else number

    def sample(self, values: Tensor) -> Tensor:
        return self.sampling.of(values).clone()

    def start(self, operands: Operands, x: Tensor, restarts: Number) -> Tensor:
        position = self.positions[0]
        sample = self.sampling
        start = sample.own(operands.starts[position], operands.points[position])
        if self.cut is not None:
            dim, begin, length = self.cut
            if dim == sample.dim:
                begin = sample.slices(begin)
                length = sample.slices(length)
            start = start.narrow(dim, begin, length)
        restarts = self.spread(restarts, x)
        if isinstance(restarts, Tensor):
            return start.copy_(x.where(restarts, start))
        return start.copy_(x) if restarts else start

    def totals(self, sums: list[Tensor], *, of_sample: bool = False) -> Tensor:
        return torch.stack(sums)[None]


class Rows:
    """Tensors one after another in a matrix, each in whole rows, with zeros in between.

    So a column gives each tensor its own coefficient, and sums over rows add up to each tensor's.
    The first row is all zeros.
    """

    def __init__(self, positions: list[int], likes: list[Tensor], orders: list[list[int]]) -> None:
        self.positions = positions
        self.orders = orders
        self.shapes = [like.shape for like in likes]
        self.strides = list(map(_dense_strides, self.shapes, orders))
        counts = [-(-like.numel() // WIDTH) for like in likes]
        *firsts, self.height = accumulate(counts, initial=1)
        self.offsets = [WIDTH * first for first in firsts]
        self.zeros = likes[0].new_zeros(WIDTH)
        counts[0] += 1
        integers = likes[0].new_empty(0, dtype=torch.int64)
        lengths = constants(counts, integers)
        owners = constants(positions, integers)
        self.owners = owners.repeat_interleave(lengths, output_size=self.height)
        self.bounds = constants([*accumulate(counts * len(Check._fields), initial=0)], integers)

    def gather(self, column: Column) -> Any:
        parts = []
        gaps = []
        filled = 0
        for position, order, offset in zip(self.positions, self.orders, self.offsets):
            tensor = column[position]
            if tensor is not None:
                is_in_order = order == sorted(order)
                parts.append((tensor if is_in_order else tensor.permute(order)).reshape(-1))
                gaps.append(offset - filled)
                filled = offset + tensor.numel()
        if not parts:
            return None
        gaps.append(self.height * WIDTH - filled)
        zeros = self.zeros
        if zeros.dtype is not parts[0].dtype or len(zeros) < max(gaps):
            zeros = parts[0].new_zeros(max(gaps))
        padding = {gap: zeros[:gap] for gap in set(gaps)}
        pieces = [piece for gap, part in zip(gaps, parts) for piece in (padding[gap], part)]
        pieces = [piece for piece in (*pieces, padding[gaps[-1]]) if piece.numel()]
        return torch.cat(pieces).view(self.height, WIDTH)

    def views(self, matrix: Tensor) -> list[Tensor]:
        return list(map(matrix.as_strided, self.shapes, self.strides, self.offsets))

    def pack(self, column: Column) -> None:
        """Move these buffers into one matrix. Each stays the same Python object."""
        with torch.inference_mode(False), torch.no_grad():
            matrix = self.gather(column)
            if matrix is not None:
                for position, view in zip(self.positions, self.views(matrix)):
                    column[position].data = view  # type: ignore[union-attr]

    def holds(self, column: Column) -> bool:
        buffers: list[Any] = [column[position] for position in self.positions]
        if buffers[0] is None:
            return True
        storage = buffers[0].untyped_storage()
        is_shared = all(buffer.untyped_storage() is storage for buffer in buffers)
        return is_shared and [buffer.storage_offset() for buffer in buffers] == self.offsets

    def buffer(self, column: Column) -> Any:
        first = column[self.positions[0]]
        return None if first is None else first.as_strided((self.height, WIDTH), (WIDTH, 1), 0)

    def spread(self, number: Number, like: Tensor) -> Any:
        if isinstance(number, list):
            dtype = torch.bool if type(number[0]) is bool else like.dtype
            number = uploaded(number, dtype, like.device)
        if not isinstance(number, Tensor):
            return number
        number = _cast(number, like)
        return number.index_select(0, self.owners)[:, None] if number.ndim else number

    def totals(self, sums: list[Tensor]) -> Tensor:
        # `index_add` would round differently from run to run on a GPU, and so from rank to rank.
        bounds = self.bounds[: len(sums) * len(self.positions) + 1]
        totals = torch.segment_reduce(torch.cat(sums), "sum", offsets=bounds, unsafe=True)
        return totals.view(len(sums), -1).T


class Packed:
    """Many tensors as one matrix. Their buffers live in such matrices, and x and ∇f are copied."""

    dim: int | None = 1
    gathers_copies = True

    def __init__(self, positions: list[int], operands: Operands, samples: Sequence[Sample]) -> None:
        points = [operands.points[position] for position in positions]
        starts = [operands.starts[position] for position in positions]
        orders = list(map(_memory_order, points))
        self.positions = positions
        self.rows = Rows(positions, points, orders)
        self.sampled_rows = Rows(positions, starts, orders)
        self.gather = self.rows.gather
        self.buffer = self.rows.buffer
        self.views = self.rows.views
        self.spread = self.rows.spread
        for name in PACKED_BUFFERS:
            self.rows.pack(getattr(operands, name))
        self.sampled_rows.pack(operands.starts)

        # Each entry of the sample gets its place in the matrix. Where none is, 0 points at a zero.
        options: dict[str, Any] = {"dtype": torch.int32, "device": points[0].device}
        places = self.rows.views(torch.arange(self.rows.height * WIDTH, **options))
        self.index = torch.zeros(self.sampled_rows.height * WIDTH, **options)
        for position, own, index in zip(positions, places, self.sampled_rows.views(self.index)):
            sample = samples[position]
            sample.own(index, own).copy_(sample.of(own))

    def holds(self, operands: Operands) -> bool:
        columns = (getattr(operands, name) for name in PACKED_BUFFERS)
        return all(map(self.rows.holds, columns)) and self.sampled_rows.holds(operands.starts)

    def scatter(self, column: Column, values: Tensor) -> None:
        pairs = zip((column[position] for position in self.positions), self.views(values))
        foreach.copy_(*zip(*(pair for pair in pairs if pair[0] is not None)))

    def joined(self, parts: dict[int, Tensor]) -> Tensor:
        return self.gather([parts.get(position) for position in range(self.positions[-1] + 1)])

    def sample(self, values: Tensor) -> Tensor:
        return values.view(-1).index_select(0, self.index).view(-1, WIDTH)

    def start(self, operands: Operands, x: Tensor, restarts: Number) -> Tensor:
        start = self.sampled_rows.buffer(operands.starts)
        if restarts is False:
            return start
        is_own = self.index.view(-1, WIDTH) > 0
        return torch.where(is_own & self.sampled_rows.spread(restarts, x), x, start, out=start)

    def totals(self, sums: list[Tensor], *, of_sample: bool = False) -> Tensor:
        return (self.sampled_rows if of_sample else self.rows).totals(sums)


def in_blocks(
    operands: Operands, samples: Sequence[Sample], *, cuts: bool, joins: bool
) -> list[Block]:
    blocks: list[Any] = []
    filling: dict[Any, tuple[list[int], float]] = {}
    packable = _packable(operands.points) if joins else set()
    entries = sum([x.numel() for x in operands.points])
    for position, x in enumerate(operands.points):
        limit = list_block(x)
        is_large = entries > limit and x.numel() > ALONE_SHARE * limit
        if is_large or position not in packable:
            parts = _cuts(x, samples[position], limit) if cuts and x.numel() > limit else [None]
            blocks += [Alone(position, samples[position], cut) for cut in parts]
            continue
        remainder = operands.remainders[position]
        kind = x.device, x.dtype, None if remainder is None else remainder.dtype
        positions, room = filling.get(kind, ([], -1))
        if x.numel() > room:
            positions = []
            room = limit
            blocks.append(positions)
        positions.append(position)
        filling[kind] = positions, room - x.numel()
    return [_block(each, operands, samples) if type(each) is list else each for each in blocks]


def by_variable(blocks: list[tuple[Block, Tensor]], operands: Operands, width: int) -> Tensor:
    """Adds up the `totals` of blocks. A variable that is in none of them gets zeros."""
    count = len(operands.points)
    if len(blocks) == 1 and len(blocks[0][0].positions) == count:
        return blocks[0][1]
    device = operands.points[0].device
    rows: dict[int, Tensor] = {}
    for block, table in blocks:
        for position, row in zip(block.positions, unbound(table.to(device))):
            rows[position] = rows[position] + row if position in rows else row
    zeros = blocks[0][1].new_zeros(width, device=device) if len(rows) < count else None
    return torch.stack([rows.get(position, zeros) for position in range(count)])  # type: ignore[misc]


def _block(positions: list[int], operands: Operands, samples: Sequence[Sample]) -> Block:
    if len(positions) == 1:
        return Alone(positions[0], samples[positions[0]], None)
    return Packed(positions, operands, samples)


def _packable(points: Sequence[Tensor]) -> set[int]:
    """The positions of those that can be copied. Of weights tied by `.data`, none can."""
    places = {
        position: (x.untyped_storage(), x.storage_offset())
        for position, x in enumerate(points)
        if x.device.type in PACKS and not x.is_complex() and compiled.is_dense(x)
    }
    counts = Counter(places.values())
    return {position for position, place in places.items() if counts[place] == 1}


def _cuts(x: Tensor, sample: Sample, limit: float) -> list[Any]:
    """Along the outermost dimension, and only where the pattern of the sample repeats."""
    dim = next(dim for dim in _memory_order(x) if x.shape[dim] > 1)
    period = sample.stride if dim == sample.dim else 1
    length = x.shape[dim]
    part = period * max(int(limit * length / x.numel()) // period, 1)
    return [(dim, begin, min(part, length - begin)) for begin in range(0, length, part)]


def _memory_order(x: Tensor) -> list[int]:
    """The dimensions of x, from the outermost to the innermost."""
    dims = list(range(x.ndim))
    return dims if x.is_contiguous() else sorted(dims, key=x.stride, reverse=True)


def _dense_strides(shape: torch.Size, order: list[int]) -> list[int]:
    strides = [0] * len(shape)
    filled = 1
    for dim in reversed(order):
        strides[dim] = filled
        filled *= max(shape[dim], 1)
    return strides


def _cast(number: Tensor, like: Tensor) -> Tensor:
    dtype = like.real.dtype if number.is_floating_point() else number.dtype
    return number.to(like.device, dtype)
