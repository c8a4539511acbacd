"""The rows of a group in blocks, as the torch form of the kernels works on them."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compat import foreach
from ..blocks import Tensors, blocks, mapped, unbound
from ..half_precision import narrowed, wide_dtype, widened
from ..masking import zero_all_
from .operands import Coefficients, Row, Rule

# These are weights of `lerp`, which torch 2.6 wants complex if its tensors are.
WEIGHTS = "gradient_weight", "moves", "restarts"


class Pieces(NamedTuple):
    """Each field of `tensors` has a piece of each source row, or none if those rows lack it."""

    sources: list[int]
    tensors: Row

    def own(self, columns: Coefficients) -> Coefficients:
        """For each coefficient, a list with that of each piece."""
        like, lists = self.tensors.point[0], []
        for name, column in zip(columns._fields, columns):
            if isinstance(column, Tensor) and like.is_complex() and name in WEIGHTS:
                column = column.to(like.dtype)
            numbers = unbound(column.to(like.device)) if isinstance(column, Tensor) else column
            lists.append([numbers[source] for source in self.sources])
        return Coefficients(*lists)

    def gradients(self, scale: Any) -> Tensors:
        """∇f in full precision, scaled and masked. They are copies only if that changes them."""
        gradients, masks = self.tensors.gradient, self.tensors.mask
        dtype, is_scaled = wide_dtype(self.tensors.point[0].dtype), isinstance(scale, Tensor)
        scale = scale.to(gradients[0].device) if is_scaled else scale

        def prepared(gradient: Tensor, mask: Tensor | None = None) -> Tensors:
            gradient = gradient.to(dtype)
            if is_scaled:
                gradient = torch.where(scale > 0, gradient * scale, 0).to(dtype)
            return [gradient if mask is None else gradient.masked_fill(mask, 0)]

        if not (masks or is_scaled) and gradients[0].dtype is dtype:
            return gradients
        return mapped(prepared, *[column for column in (gradients, masks) if column])[0]

    def points(self) -> Tensors:
        """x in full precision. They are copies if it has half precision."""
        points, remainders = self.tensors.point, self.tensors.remainder
        return mapped(lambda *x: [widened(*x)], points, remainders)[0] if remainders else points

    def store_(self, points: Tensors) -> None:
        """Finish the change of what `points` gave."""
        own = self.tensors
        if own.mask:
            zero_all_(points, own.mask)
        if own.remainder:
            dtypes = own.point[0].dtype, own.remainder[0].dtype
            weights, remainders = mapped(lambda wide: narrowed(wide, *dtypes), points)
            foreach.copy_(own.point, weights)
            foreach.copy_(own.remainder, remainders)


def in_blocks(rows: Sequence[Row], *, cuts: bool = True) -> list[Pieces]:
    kinds: dict[Any, list[int]] = {}
    for position, row in enumerate(rows):
        kind = tuple(None if tensor is None else tensor.dtype for tensor in row)
        kinds.setdefault(kind, []).append(position)
    found = []
    for kind, members in kinds.items():
        present = [field for field, dtype in enumerate(kind) if dtype is not None]
        columns = [[rows[position][field] for position in members] for field in present]
        for sources, block in blocks(*columns, joins=False, cuts=cuts):
            fields = dict(zip(present, block))
            tensors = Row(*[fields.get(field, ()) for field in range(len(kind))])
            found.append(Pieces([members[source] for source in sources], tensors))
    return found


def for_callbacks(rows: Sequence[Row], rule: Rule) -> list[Pieces]:
    """Blocks that the callbacks of the rule can take."""
    if not rule.communicates:
        return in_blocks(rows, cuts=rule.g._acts_on_pieces() and not rule.precondition)
    # Ranks have parts of different sizes, and must agree on the order of their collectives.
    return [Pieces([k], in_blocks([row], cuts=False)[0].tensors) for k, row in enumerate(rows)]


def by_row(parts: Iterable[tuple[Pieces, Tensor]], like: Sequence[Row]) -> Tensor:
    """Adds up tables that have a column for each piece, to one that has a row for each row."""
    sums: dict[int, Tensor] = {}
    for pieces, table in parts:
        for source, terms in zip(pieces.sources, unbound(table.to(like[0].point.device), 1)):
            sums[source] = sums[source] + terms if source in sums else terms
    return torch.stack([sums[source] for source in range(len(like))])
