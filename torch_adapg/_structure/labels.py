"""Labels say which channel each entry of a tensor belongs to. This is their algebra.

A label is a tensor of channel numbers that broadcasts to its tensor, with length 1 along each
dimension over which it is constant. A view of a tensor then has the same view of its labels.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

MEETS_A_CONSTANT = "meets an input, an embedding or a constant"


class Operand(NamedTuple):
    labels: list[Tensor]
    spans: set[int]  # The dimensions along which its values may vary.


def varying(label: Tensor) -> frozenset[int]:
    return frozenset(dim for dim, length in enumerate(label.shape) if length > 1)


def compressed(label: Tensor) -> Tensor:
    for dim in sorted(varying(label), key=label.stride):
        first = label.narrow(dim, 0, 1)
        if not label.stride(dim) or (label == first).all():
            label = first
    return label.contiguous()


class Channels:
    """Channel numbers, of which some can only be removed together, and some not at all."""

    def __init__(self) -> None:
        self.count = 1  # Channel 0 stands for whatever has no label.
        self._pairs = [torch.zeros(2, 1, dtype=torch.int64)]
        self._fixed = [(self._pairs[0], MEETS_A_CONSTANT)]

    def new(self, count: int) -> Tensor:
        self.count += count
        return torch.arange(self.count - count, self.count)

    def join(self, first: Tensor, second: Tensor) -> None:
        if first is not second:
            self._pairs.append(torch.stack(torch.broadcast_tensors(first, second)).view(2, -1))

    def fix(self, labels: Iterable[Tensor], reason: str) -> None:
        self._fixed += [(label, reason) for label in labels]

    def mix(self, labels: Iterable[Tensor], dims: Iterable[int]) -> list[Tensor]:
        """Join all along these dimensions, and return the labels of a sum over them."""
        results = []
        dims = set(dims)
        for label in labels:
            first = label[tuple(slice(1 if dim in dims else None) for dim in range(label.ndim))]
            if first.shape != label.shape:
                self.join(label, first)
            results += [first] if varying(first) else []
        return results

    def align(self, operands: Sequence[Operand]) -> list[Tensor]:
        """The labels of an elementwise result. Entries that meet are joined."""
        results: dict[frozenset[int], Tensor] = {}
        labels = (label for operand in operands for label in operand.labels)
        for label in sorted(labels, key=lambda label: -len(varying(label))):
            dims = varying(label)
            wider = next(filter(dims.intersection, results), None)
            if wider is None:
                results[dims] = label
            elif dims <= wider and min(wider) in dims:
                self.join(results[wider], label)
            else:  # All heads share it, as they do the scale of a norm on queries.
                self.fix([label] if dims <= wider else [label, results[wider]], MEETS_A_CONSTANT)
        for operand in operands:
            unlabelled = operand.spans.difference(*map(varying, operand.labels))
            self.fix([results[dims] for dims in results if dims <= unlabelled], MEETS_A_CONSTANT)
        return list(results.values())

    def units(self) -> tuple[Tensor, dict[int, str]]:
        """The least channel that each one is joined to, and why some of those must stay."""
        pairs = torch.cat(self._pairs, 1)
        roots = torch.arange(self.count, device="cpu")
        while True:
            pairs = pairs[:, pairs[0] != pairs[1]]
            if not pairs.numel():
                break
            roots.scatter_reduce_(0, pairs.amax(0), pairs.amin(0), "amin")
            while not torch.equal(roots, roots[roots]):
                roots = roots[roots]
            pairs = roots[pairs]
        fixed = reversed(self._fixed)
        return roots, {root: why for label, why in fixed for root in roots[label].unique().tolist()}
