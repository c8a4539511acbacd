"""Sums that come out the same on every rank."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .sharding import is_sharded

DISTRIBUTED = dist.is_available()


class Ranks:
    """The ranks that step together: a process group, all ranks (`None`), or one (`False`)."""

    def __init__(self, process_group: Any) -> None:
        joined = process_group is not False and DISTRIBUTED and dist.is_initialized()
        self.group = process_group
        self.size = dist.get_world_size(process_group) if joined else 1

    def share(self, tensor: Any) -> float:
        """One over the number of ranks that hold a copy of this rank's part."""
        if self.size == 1 or not is_sharded(tensor):
            return 1 / self.size
        distinct = 1
        for axis, placement in enumerate(tensor.placements):
            distinct *= 1 if placement.is_replicate() else tensor.device_mesh.size(axis)
        return distinct / self.size


class Totals:
    """A table of sums over tensors, devices and ranks, read with one transfer and one collective.

    Every branch of an iteration is taken on these numbers, so that all ranks take the same one.
    """

    def __init__(self, ranks: Ranks, rows: int, columns: int) -> None:
        self.ranks = ranks
        self.table = [[0.0] * columns for _ in range(rows)]
        self.terms: list[Tensor] = []
        self.places: list[tuple[int, float, int]] = []

    def add(self, row: int, share: float, terms: Sequence[Tensor] | Tensor) -> None:
        """Add the real parts of 0-D tensors, or of one vector, to the first columns of a row."""
        vector = terms if isinstance(terms, Tensor) else torch.stack(tuple(terms))
        self.terms.append(vector.real if vector.is_complex() else vector)
        self.places.append((row, share, vector.shape[0]))

    def read(self) -> list[list[float]]:
        if not self.terms:
            return self.table
        terms = self.terms
        if len(terms) > 1:
            terms = [term.to(terms[0].device) for term in terms]
        if self.ranks.size > 1:
            table = terms[0].new_zeros(len(self.table), len(self.table[0]), dtype=torch.float64)
            for (row, share, width), term in zip(self.places, terms):
                table[row, :width].add_(term, alpha=share)
            dist.all_reduce(table, group=self.ranks.group)
            return table.tolist()
        values = iter((torch.cat(terms) if len(terms) > 1 else terms[0]).tolist())
        for row, _, width in self.places:
            sums = self.table[row]
            for column in range(width):
                sums[column] += next(values)
        return self.table
