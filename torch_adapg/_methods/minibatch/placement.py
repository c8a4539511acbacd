"""Where the numbers of a step are: on the host, or, if it is capturable, on the device."""

from collections.abc import Sequence
from itertools import chain, islice, repeat
from operator import itemgetter
from typing import Any, cast

import torch
from torch import Tensor

from ..._compat import foreach
from ..._distributed import Ranks, is_sharded
from ..._kernels.constants import constants
from ..._kernels.minibatch.operands import Number, Table
from .arithmetic import Vector, total, vector, where
from .rule import GradientStatistics

States = Sequence[dict[str, Any]]
Shares = Sequence[float]  # For each row, one over the number of ranks that hold its part.
Columns = list[Number]


def loss_table(loss: Any) -> Table | None:
    """A table of one entry, or `None` if the closure returned no single number."""
    if isinstance(loss, Tensor) and loss.numel() == 1:
        return (loss.full_tensor() if is_sharded(loss) else loss).reshape(1, 1)  # type: ignore[attr-defined]
    return [[loss]] if isinstance(loss, float) else None


class OnHost:
    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks

    def number(self, number: Number) -> Any:
        return number

    def numbers(self, values: Sequence[Any]) -> Number:
        """From a Python number for each variable."""
        return vector(values)

    def history(self, states: States) -> GradientStatistics:
        batches, *others = zip(*map(itemgetter(*GradientStatistics._fields), states))
        # Most variables have had the same number of batches, and then share most coefficients.
        is_shared = batches.count(batches[0]) == len(batches)
        return GradientStatistics(
            batches[0] if is_shared else Vector(batches), *map(vector, others)
        )

    def store(
        self, states: States, old: GradientStatistics, new: GradientStatistics, is_chosen: Number
    ) -> None:
        # A state that has been started anew since the update takes nothing from it.
        states = [state if state.get("was_stepped") else {} for state in states]
        for key, before, after in zip(GradientStatistics._fields, old, new):
            if type(is_chosen) is not Vector or not all(is_chosen):
                after = where(is_chosen, after, before)
            for state, number in zip(states, after if type(after) is Vector else repeat(after)):
                state[key] = number

    def summed(self, tables: Sequence[Table], shares: Sequence[Shares]) -> list[Columns]:
        """Each table, summed over the ranks that hold its variables, in one read of the device."""
        tensors = [table for table in tables if isinstance(table, Tensor)]
        if tensors:
            values = iter(_joined(tensors).tolist())
            tables = [_rows(values, t.shape) if isinstance(t, Tensor) else t for t in tables]
        if self.ranks.holders.size > 1:
            pairs = zip(chain(*tables), chain(*shares))
            weighted = [share * number for row, share in pairs for number in row]
            values = iter(self.ranks.sum_numbers(weighted))
            tables = [_rows(values, (len(table), len(table[0]))) for table in tables]
        return [list(map(vector, zip(*table))) for table in tables]

    def column_totals(self, tables: Sequence[Sequence[Number]], width: int) -> list[Number]:
        return [sum([total(table[k]) for table in tables], 0.0) for k in range(width)]

    def over_split_ranks(self, numbers: list[Number]) -> list[Number]:
        return self.ranks.sum_numbers(numbers)


class OnDevice(OnHost):
    def __init__(self, ranks: Ranks, like: Tensor) -> None:
        self.ranks = ranks
        self.like = like

    def numbers(self, values: Sequence[Any]) -> Number:
        numbers = constants(values, self.like)
        return numbers > 0 if type(values[0]) is bool else numbers

    def history(self, states: States) -> GradientStatistics:
        numbers = [state[key] for key in GradientStatistics._fields for state in states]
        return GradientStatistics(*torch.stack(numbers).view(-1, len(states)).unbind())

    def store(
        self, states: States, old: GradientStatistics, new: GradientStatistics, is_chosen: Number
    ) -> None:
        before, after = (torch.stack(cast("list[Tensor]", list(each))) for each in (old, new))
        table = where(is_chosen, after, before)
        kept = [state[key] for key in GradientStatistics._fields for state in states]
        foreach.copy_(kept, table.flatten().unbind())

    def summed(self, tables: Sequence[Table], shares: Sequence[Shares]) -> list[Columns]:
        tensors = [self._table(table) for table in tables]
        if self.ranks.holders.size > 1 and tensors:
            pairs = zip(tensors, shares)
            weighted = [table * constants(own, self.like)[:, None] for table, own in pairs]
            parts = self.ranks.sum(_joined(weighted)).split([t.numel() for t in tensors])
            tensors = [part.view(table.shape) for part, table in zip(parts, tensors)]
        return [list(table.unbind(1)) for table in tensors]

    def column_totals(self, tables: Sequence[Sequence[Number]], width: int) -> list[Number]:
        if not tables:
            return list(self.like.new_zeros(width).unbind())
        columns: list[Any] = [table[k] for k in range(width) for table in tables]
        return list(torch.cat(columns).view(width, -1).sum(1).unbind())

    def over_split_ranks(self, numbers: list[Number]) -> list[Number]:
        return list(self.ranks.sum(torch.stack([self.number(n) for n in numbers])).unbind())

    def number(self, number: Any) -> Any:
        if isinstance(number, Tensor):
            return number.detach().to(self.like)
        return self.like.new_full((), number)

    def _table(self, table: Table) -> Tensor:
        if isinstance(table, Tensor):
            return self.number(table)
        numbers = [number for row in table for number in row]
        return constants(numbers, self.like).view(len(table), -1)


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    vectors = [tensor.real.flatten().to(tensors[0].device) for tensor in tensors]
    return torch.cat(vectors) if len(vectors) > 1 else vectors[0]


def _rows(values: Any, shape: Sequence[int]) -> list[Any]:
    """The next rows from an iterator of numbers."""
    return list(islice(zip(*[values] * shape[1]), shape[0]))
