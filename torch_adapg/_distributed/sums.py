"""Sums that come out the same on every rank."""

from collections.abc import Iterable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from .._kernels.blocks import Terms
from .ranks import Ranks


class GlobalSums:
    """A table of sums over tensors, devices and ranks, read with one transfer and one collective.

    Every branch of an iteration is taken on these numbers, so that all ranks take the same one.
    """

    def __init__(self, ranks: Ranks, rows: int, columns: int) -> None:
        self.ranks = ranks
        self.table = [[0.0] * columns for _ in range(rows)]
        self.terms: list[Tensor] = []
        self.places: list[tuple[int, float, int]] = []

    def add(self, row: int, share: float, terms: Terms) -> None:
        """Add the real parts of the terms to the first columns of a row."""
        if not isinstance(terms, Tensor) and isinstance(terms[0], float):
            sums = self.table[row]  # Numbers from compiled loops go straight in.
            for column, term in enumerate(cast("Sequence[float]", terms)):
                sums[column] += share * term
            return
        vector = terms if isinstance(terms, Tensor) else torch.stack(cast("Any", tuple(terms)))
        self.terms.append(vector.real if vector.is_complex() else vector)
        self.places.append((row, share, vector.shape[0]))

    def read(self) -> list[list[float]]:
        """The host adds them up, so that the device needs no float64."""
        terms = self.terms
        if len(terms) > 1:
            terms = [torch.cat([term.to(terms[0].device) for term in terms])]
        values = iter(terms[0].tolist() if terms else ())
        for row, share, width in self.places:
            sums = self.table[row]
            for column in range(width):
                sums[column] += share * next(values)
        return self.ranks.sum_numbers(self.table) if self.table else self.table


def global_sum(ranks: Ranks, terms: Iterable[tuple[float, Terms]]) -> float:
    """One such sum, from pairs of a share and a term."""
    totals = GlobalSums(ranks, 1, 1)
    for share, term in terms:
        totals.add(0, share, term)
    return totals.read()[0][0]
