"""Sums that come out the same on every rank."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import torch
import torch.distributed as dist
from torch import Tensor

from ..kernels.blocks import Terms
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
        self.has_numbers = False  # from compiled loops, which go straight into the table
        self.terms: list[Tensor] = []
        self.places: list[tuple[int, float, int]] = []

    def add(self, row: int, share: float, terms: Terms) -> None:
        """Add the real parts of the terms to the first columns of a row."""
        if not isinstance(terms, Tensor) and isinstance(terms[0], float):
            sums, self.has_numbers = self.table[row], True
            for column, term in enumerate(cast("Sequence[float]", terms)):
                sums[column] += share * term
            return
        vector = terms if isinstance(terms, Tensor) else torch.stack(cast("Any", tuple(terms)))
        self.terms.append(vector.real if vector.is_complex() else vector)
        self.places.append((row, share, vector.shape[0]))

    def read(self) -> list[list[float]]:
        if not (self.terms or (self.has_numbers and self.ranks.size > 1)):
            return self.table
        terms = self.terms
        if len(terms) > 1:
            terms = [term.to(terms[0].device) for term in terms]
        if self.ranks.size > 1:
            device = terms[0].device if terms else "cpu"
            shape = len(self.table), len(self.table[0])
            table = torch.zeros(shape, dtype=torch.float64, device=device)
            if self.has_numbers:
                table.copy_(torch.tensor(self.table, dtype=torch.float64, device="cpu"))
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
