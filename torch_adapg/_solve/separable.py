"""A sum of functions with a prox, each on its own slice of a vector."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._held_tensors import in_problem
from .._problem.variables import PROJECTION_EXPONENT
from ..prox import Operator
from ..prox._arithmetic import readable
from ..prox._foreign import Zero
from .vectors import Slot, packed, pieces


class Block(NamedTuple):
    g: Operator
    slot: Slot

    @property
    def is_diagonal(self) -> bool:
        """Whether each entry of the prox depends on one entry of the vector."""
        return self.g.elementwise and not self.slot.dtype.is_complex

    def argument(self, piece: Tensor) -> Tensor:
        """A user's function may hold tensors of the user's dtype, so it gets that."""
        tensor = self.slot.shaped(piece)
        return tensor.to(self.slot.dtype) if self.g._runs_users_code() else tensor

    def prox(self, piece: Tensor, steps: Tensor) -> Tensor:
        x = self.argument(piece)
        return packed([self.g._unchecked_prox(x, self._step(steps, x))], piece.ndim - 1)

    def conjugate_prox(self, piece: Tensor, steps: Tensor) -> Tensor:
        y = self.argument(piece)
        return packed([self.g._conjugate_prox(y, self._step(steps, y))])

    def value(self, piece: Tensor) -> Tensor:
        try:
            return self.g(self.argument(piece)).to(piece.dtype)
        except NotImplementedError:
            return piece.new_full((), math.nan)

    def admissible(self, steps: Tensor) -> Tensor:
        """The harmonic mean of those that the prox cannot tell apart."""
        shared = (2 if self.slot.dtype.is_complex else 1) if self.g._takes_entry_steps() else None
        if shared == 1 or not self.slot.size:
            return steps
        groups = steps.unflatten(-1, (-1, shared or self.slot.size))
        return (1 / (1 / groups).mean(-1, keepdim=True)).expand(groups.shape).flatten(-2)

    def _step(self, steps: Tensor, x: Tensor) -> Any:
        is_even = steps.ndim == 1 and readable(steps) and bool((steps == steps[:1]).all())
        if self.g._takes_entry_steps() and not is_even:  # One step is cheaper for a group prox.
            return self.slot.shaped(steps).real.to(x.real.dtype)
        step = steps[:1].sum().to(x.real.dtype)
        return step.item() if readable(step) else step  # Compiled loops take only a float.


class Separable:
    """Steps have the shape of the vector. In a batch, each function sees one problem at a time."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = list(blocks)
        self.slots = [block.slot for block in blocks]
        self.size = sum(slot.size for slot in self.slots)
        self.convex = all(block.g.convex for block in blocks)

    def prox(self, vector: Tensor, steps: Tensor) -> Tensor:
        if all(b.g.elementwise and not b.g._runs_users_code() for b in self.blocks):
            return self._joined(Block.prox, vector, steps)  # No `vmap` is needed.
        return self._by_blocks(Block.prox, vector, steps)

    def conjugate_prox(self, vector: Tensor, steps: Tensor) -> Tensor:
        return self._by_blocks(Block.conjugate_prox, vector, steps)

    def project(self, vector: Tensor) -> Tensor:
        """The nearest point of the domain."""
        step = torch.finfo(self.narrowest(vector)).tiny ** PROJECTION_EXPONENT
        return self.prox(vector, torch.full_like(vector, step))

    def value(self, vector: Tensor) -> Tensor:
        """The sum of the functions' values, or NaN if one has no known value."""
        values = self._by_blocks(lambda block, piece: block.value(piece)[None], vector)
        return values.sum(-1, keepdim=True)

    def admissible(self, steps: Tensor) -> Tensor:
        return torch.cat([b.admissible(own) for b, own in zip(self.blocks, self.pieces(steps))], -1)

    def pieces(self, vector: Tensor) -> list[Tensor]:
        return pieces(vector, self.slots)

    def narrowest(self, vector: Tensor) -> torch.dtype:
        """The least precision in which any of the functions gets this vector."""
        users = [b.slot.dtype.to_real() for b in self.blocks if b.g._runs_users_code()]
        return min([vector.dtype, *users], key=lambda dtype: dtype.itemsize)

    def _by_blocks(self, work: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        if vectors[0].ndim == 1:
            return self._joined(work, *vectors)
        problems = len(vectors[0])

        def on_row(index: Tensor, *rows: Tensor) -> Tensor:
            with in_problem(index, problems):
                return self._joined(work, *rows)

        try:
            return torch.vmap(on_row)(torch.arange(problems, device=vectors[0].device), *vectors)
        except RuntimeError as error:
            raise RuntimeError(
                f"with batched=True, the prox must run under torch.vmap, with a tensor as its step "
                f"and no branch on a value, but {self!r} raised: {error}"
            ) from error

    def _joined(self, work: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        results = list(map(work, self.blocks, *map(self.pieces, vectors)))
        return torch.cat(results, -1) if len(results) > 1 else results[0]

    def __repr__(self) -> str:
        return " or ".join(
            repr(getattr(b.g, "source", b.g)) for b in self.blocks if type(b.g) is not Zero
        )
