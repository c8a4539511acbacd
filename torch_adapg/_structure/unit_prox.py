"""A group prox whose groups are units, each of which lies in several tensors."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..prox import Joint, Operator
from ..prox._foreign import as_operator
from .couplings import Coupling


class OnUnits(Operator):
    """g of a matrix with a row for each unit, from the joined tensors of a parameter group."""

    def __init__(self, g: Any, tensors: Sequence[Tensor], couplings: Sequence[Coupling]) -> None:
        self.g = as_operator(g)
        self._shapes = [tensor.shape for tensor in tensors]
        self.convex = self.g.convex
        place = {tensor: at for at, tensor in enumerate(tensors)}
        self._slices = [
            [(place[m.tensor], m.dim, m.places) for m in coupling.parameters if not m.reads]
            for coupling in couplings
        ]

    def compute_value(self, x: Tensor) -> Tensor:
        tensors = self._split(x)
        rows = (torch.cat(_rows(tensors, slices), 1) for slices in self._slices)
        return torch.stack([*map(self.g, rows)]).sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        result = x.clone()
        tensors = self._split(result)
        for slices in self._slices:
            parts = _rows(tensors, slices)
            shrunk = self.g._unchecked_prox(torch.cat(parts, 1), step)
            for (at, dim, index), part in zip(slices, shrunk.split([p.shape[1] for p in parts], 1)):
                moved = tensors[at].movedim(dim, 0)
                moved[index.flatten().to(x.device)] = part.reshape(-1, *moved.shape[1:])
        return result

    def _split(self, x: Tensor) -> list[Tensor]:
        sizes = [shape.numel() for shape in self._shapes]
        if x.numel() != sum(sizes):
            raise ValueError(
                f"a prox on coupled channels needs a gradient for each of its tensors, of shapes "
                f"{[*map(tuple, self._shapes)]}: freeze layers before you call weight_groups"
            )
        return [part.view(shape) for part, shape in zip(x.split(sizes), self._shapes)]


def unit_groups(g: Any, couplings: Sequence[Coupling]) -> list[dict[str, Any]]:
    """Each has the tensors that make some units. Couplings that share one share a group."""
    groups: list[tuple[dict[Tensor, None], list[Coupling]]] = []
    for coupling in couplings:
        tensors = dict.fromkeys(m.tensor for m in coupling.parameters if not m.reads)
        sharing = [group for group in groups if group[0].keys() & tensors.keys()]
        groups = [group for group in groups if not group[0].keys() & tensors.keys()]
        joined = {tensor: None for group in sharing for tensor in group[0]} | tensors
        groups.append((joined, [*(each for group in sharing for each in group[1]), coupling]))
    return [{"params": [*own], "prox": Joint(OnUnits(g, [*own], each))} for own, each in groups]


def _rows(tensors: list[Tensor], slices: list[tuple[int, int, Tensor]]) -> list[Tensor]:
    return [
        tensors[at].movedim(dim, 0)[index.to(tensors[at].device)].flatten(1)
        for at, dim, index in slices
    ]
