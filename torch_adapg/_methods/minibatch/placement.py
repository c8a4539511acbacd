"""Where the numbers of a step are: on the host, or, if it is capturable, on the device.

The rule runs over a list of records for each group. On the host there is a record of floats for
each variable. On the device there is one in all, of vectors with an entry for each variable.
"""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from ..._compat import foreach
from ..._distributed import GlobalSums, Ranks, is_sharded
from ..._kernels.blocks import Terms
from ..._kernels.constants import constants
from ..._kernels.minibatch.operands import Number
from ..._problem import Evaluation, Group
from .arithmetic import where

Records = list[Any]


class OnHost:
    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks

    def records(self, kind: Any, rows: Sequence[Any]) -> Records:
        """From the numbers of each variable."""
        return [tuple.__new__(kind, row) for row in rows]

    def rows(self, records: Records, count: int) -> Sequence[Terms]:
        return records

    def store(self, group: Group, old: Records, new: Records, chosen: list[Number]) -> None:
        for v, history, is_chosen in zip(group.variables, new, chosen):
            if is_chosen:
                v.buffers.storage.update(zip(history._fields, history))

    def summed(
        self, kind: Any, here: Evaluation, terms: list[Sequence[Terms]], *, with_loss: bool
    ) -> tuple[list[Records], Number]:
        """Each group's records, summed over the ranks that hold its variables; and the loss."""
        ranks = self.ranks
        totals = GlobalSums(ranks.holders, 1, len(kind._fields))
        has_loss = with_loss and here.add_loss(totals, 0)
        for group, rows in zip(here.groups, terms):
            totals.extend([1.0 if ranks.is_split else v.share for v in group.variables], rows)
        (loss, *_), *table = totals.read()
        found = iter(self.records(kind, table))
        return [list(islice(found, len(own))) for own in terms], loss if has_loss else None

    def over_split_ranks(self, numbers: list[Number]) -> list[Number]:
        return self.ranks.sum_numbers(numbers)


class OnDevice(OnHost):
    def __init__(self, ranks: Ranks, like: Tensor) -> None:
        self.ranks, self.like = ranks, like

    def records(self, kind: Any, rows: Sequence[Any]) -> Records:
        return [kind(*self._table(rows).unbind(1))] if len(rows) else []

    def rows(self, records: Records, count: int) -> Sequence[Terms]:
        if not records:
            return []
        columns = [self.tensor(number).expand(count) for number in records[0]]
        return torch.stack(columns, 1).unbind()

    def store(self, group: Group, old: Records, new: Records, chosen: list[Number]) -> None:
        for before, after, is_chosen in zip(old, new, chosen):
            table = where(is_chosen, torch.stack(list(after)), torch.stack(list(before)))
            kept = [v.buffers.storage[name] for name in after._fields for v in group.variables]
            foreach.copy_(kept, table.flatten().unbind())

    def summed(
        self, kind: Any, here: Evaluation, terms: list[Sequence[Terms]], *, with_loss: bool
    ) -> tuple[list[Records], Number]:
        ranks, loss = self.ranks.holders, here.loss if with_loss else None
        if isinstance(loss, Tensor) and is_sharded(loss):
            loss = loss.full_tensor()  # type: ignore[attr-defined]
        has_loss = isinstance(loss, float) or (isinstance(loss, Tensor) and loss.numel() == 1)
        last = self.tensor(loss if has_loss else 0.0).reshape(1).expand(len(kind._fields))
        table = self._table([*[row for own in terms for row in own], last])
        if ranks.size > 1:
            shares = constants([*[v.share for v in here.variables], 1 / ranks.size], self.like)
            table = ranks.sum(table * shares[:, None])
        parts = table.split([*[len(own) for own in terms], 1])
        records = [[kind(*part.unbind(1))] if len(part) else [] for part in parts[:-1]]
        return records, table[-1, 0] if has_loss else None

    def over_split_ranks(self, numbers: list[Number]) -> list[Number]:
        return list(self.ranks.sum(torch.stack([self.tensor(n) for n in numbers])).unbind())

    def tensor(self, number: Number) -> Any:
        if isinstance(number, Tensor):
            return number.detach().to(self.like)
        return self.like.new_full((), number)

    def _table(self, rows: Sequence[Any]) -> Tensor:
        """A row is a vector, or a sequence of numbers or of tensors with one each."""
        if isinstance(rows[0], Tensor):
            return torch.stack([row.to(self.like) for row in rows])
        numbers = [number for row in rows for number in row]
        is_on_device = isinstance(numbers[0], Tensor)
        vector = torch.stack(numbers) if is_on_device else constants(numbers, self.like)
        return vector.view(len(rows), -1)
