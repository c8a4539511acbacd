"""What the forms work out once about the tensors of a group, and keep while those stay alike."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from ... import _compiled as compiled
from ...prox import Operator
from ..constants import is_recording
from .blocks import Block, in_blocks
from .operands import Operands, Sample


def takes_parts(g: Operator) -> bool:
    """Whether this prox can be applied to one part of a tensor after another, and cannot fail."""
    return g._acts_on_pieces() and not g._runs_users_code()


class Layout:
    """A group's shapes and blocks. Holds no operand on a GPU, so moving state frees memory.

    Attributes:
        cuts: Whether the group's callbacks can take a part of a tensor.
        joins: Whether they can take several tensors at once. Ranks have parts of different sizes,
            so they cannot if they take collectives, on whose order all must agree.
        kinds: The positions of the variables of each device and dtype.
    """

    def __init__(
        self, operands: Operands, samples: Sequence[Sample], *, cuts: bool, joins: bool
    ) -> None:
        self.samples = samples
        self.cuts = cuts
        self.joins = joins
        self.kinds: dict[tuple[torch.device, torch.dtype], list[int]] = {}
        for position, x in enumerate(operands.points):
            self.kinds.setdefault((x.device, x.dtype), []).append(position)
        self.sizes = [x.numel() for x in operands.points]
        self.strides = [x.stride() for x in operands.points]
        self.dtypes = [x.dtype for x in operands.points]
        self.has_shared_starts = any([each.skipped is not None for each in samples])  # noqa: C419
        self.patterns = [tuple(sample[:3]) for sample in samples]
        self.runs = list(map(_runs, operands.points, samples))
        self.memory: dict[str, tuple[list[int], list[Any]]] = {}  # Kept by the C++ form.
        self._is_plain: bool | None = None
        self._blocks: list[Block] = []

    def blocks(self, operands: Operands) -> list[Block]:
        """The torch form's blocks. The first call moves their buffers into flat memory."""
        if not (self._blocks and all([b.holds(operands) for b in self._blocks])):  # noqa: C419
            # A graph would repeat that move, and a compiler fuses each tensor's work by itself.
            joins = self.joins and not is_recording()
            self._blocks = in_blocks(operands, self.samples, cuts=self.cuts, joins=joins)
        return self._blocks

    def note_write(self, operands: Operands) -> None:
        """Autograd must learn what a kernel writes, or it would use stale parameters in silence."""
        pairs = zip(operands.points, operands.gradients)
        torch.autograd.graph.increment_version([x for x, gradient in pairs if gradient is not None])

    def as_plain_memory(self, operands: Operands) -> Operands | None:
        """Operands through all of whose tensors one index runs, or `None` if there are none."""
        if self.has_shared_starts:
            starts = map(Sample.own, self.samples, operands.starts, operands.points)
            operands = operands._replace(starts=list(starts))
        if self._is_plain is None:
            self._is_plain = all(map(_is_plain, *operands))
        if not self._is_plain:
            return None
        gradients = operands.gradients
        # Autograd lays a gradient out as its parameter, so this quick test nearly always holds.
        if not (
            compiled.are_memory(gradients)
            and list(map(Tensor.stride, gradients)) == self.strides
            and list(map(attrgetter("dtype"), gradients)) == self.dtypes
        ):
            if any(g is not None and g.dtype is not d for g, d in zip(gradients, self.dtypes)):
                return None
            gradients = list(map(_laid_out, gradients, operands.points))
        masks = operands.masks
        if set(map(type, masks)) != {type(None)}:
            masks = list(map(_laid_out, masks, operands.points))
        return operands._replace(gradients=gradients, masks=masks)


def _runs(x: Tensor, sample: Sample) -> tuple[int, int, int, int]:
    """The stride and the length of the sampled dimension, and the sample's first and stride."""
    if sample.stride == 1 or not x.numel():
        return 1, 1, 0, 1
    length = x.shape[sample.dim]
    return x.stride(sample.dim) if length > 1 else 1, length, sample.first, sample.stride


def _is_plain(
    x: Tensor, _: Any, m: Any, v: Any, u: Any, remainder: Any, __: Any, start: Any
) -> bool:
    buffers = [buffer for buffer in (m, v, u, remainder) if buffer is not None]
    if any(buffer.shape != x.shape for buffer in buffers):
        return False
    if remainder is not None and remainder.dtype is not torch.int16:
        return False
    is_start_alike = start.is_contiguous() if x.is_contiguous() else compiled.is_dense(start)
    return is_start_alike and compiled.share_a_layout([x, *buffers])


def _laid_out(tensor: Tensor | None, x: Tensor) -> Tensor | None:
    if tensor is None or compiled.share_a_layout([x, tensor]):
        return tensor
    return torch.empty_like(x, dtype=tensor.dtype).copy_(tensor)
