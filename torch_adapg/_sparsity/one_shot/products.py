"""Recognizes the product of a weight with its inputs among torch's operations.

A linear layer, a convolution and a stack of experts are all seen alike: as a matrix for each
group, which multiplies rows of inputs.
"""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compat import memory_owner
from ..._limits import LARGE_TEMPORARY
from ..._structure.trace import GROUPED_PRODUCT


class Layout(NamedTuple):
    """How a weight holds its matrices."""

    input_dim: int
    groups: int
    is_stack: bool = False
    is_transposed_convolution: bool = False

    def arranged(self, weight: Tensor) -> Tensor:
        """A view of shape (groups, outputs, ..., inputs). A kernel's positions are in between."""
        if self.is_transposed_convolution:
            return weight.unflatten(0, (self.groups, -1)).movedim(1, -1)
        inputs_last = weight.movedim(self.input_dim, -1)
        return inputs_last if self.is_stack else inputs_last.unflatten(0, (self.groups, -1))


class Rows(NamedTuple):
    """Samples for some groups. The tensors are (groups, samples, width)."""

    groups: slice
    inputs: Tensor
    outputs: Tensor


@dataclass
class Product:
    """One use of a weight. `layout` has the fewest groups that can describe this use."""

    weight: Tensor
    layout: Layout
    inputs: Tensor

    def rows(self, outputs: Tensor, layout: Layout) -> Iterator[Rows]:
        """The inputs beside these values, which have the shape of the operation's result."""
        raise NotImplementedError


@dataclass
class MatrixProduct(Product):
    """A product with the share from `start` to `stop` of a weight's outputs, or of its experts."""

    start: float
    stop: float
    is_weight_first: bool

    def rows(self, outputs: Tensor, layout: Layout) -> Iterator[Rows]:
        groups = slice(round(self.start * layout.groups), round(self.stop * layout.groups))
        count = groups.stop - groups.start
        outputs = outputs.mT if self.is_weight_first else outputs
        if layout.is_stack and count > 1:
            yield Rows(groups, self.inputs, outputs)
            return
        inputs = self.inputs.flatten(0, -2).expand(count, -1, -1)
        yield Rows(groups, inputs, outputs.flatten(0, -2).unflatten(1, (count, -1)).movedim(1, 0))


@dataclass
class GroupedProduct(Product):
    """Each expert takes a run of the rows."""

    ends: Tensor

    def rows(self, outputs: Tensor, layout: Layout) -> Iterator[Rows]:
        ends = self.ends.tolist()
        for expert, (start, end) in enumerate(zip([0, *ends], ends)):
            run = slice(start, end)
            yield Rows(slice(expert, expert + 1), self.inputs[None, run], outputs[None, run])


@dataclass
class Convolution(Product):
    stride: list[int]
    padding: list[int]
    dilation: list[int]
    output_padding: list[int]

    def rows(self, outputs: Tensor, layout: Layout) -> Iterator[Rows]:
        per_sample = outputs[0, 0].numel() * self.inputs.shape[1] * self.weight[0, 0].numel()
        samples = max(LARGE_TEMPORARY // per_sample, 1)
        for images, results in zip(self.inputs.split(samples), outputs.split(samples)):
            results = results.movedim(1, -1).flatten(0, -2).unflatten(1, (layout.groups, -1))
            # Shape: (groups, samples, positions..., taps..., channels).
            patches = self._patches(images).unflatten(1, (layout.groups, -1))
            patches = patches.movedim((1, 2), (0, -1))
            inputs = patches.reshape(layout.groups, len(results), -1)
            yield Rows(slice(None), inputs, results.movedim(1, 0))

    def _patches(self, x: Tensor) -> Tensor:
        """What each tap of the kernel meets, as (samples, channels, positions..., taps...)."""
        taps = self.weight.shape[2:]
        options = self.stride, self.padding, self.dilation, self.output_padding
        # One number may stand for all dimensions.
        per_dim = zip(taps, *(each * (len(taps) // len(each)) for each in options))
        for dim, (length, stride, padding, dilation, extra) in enumerate(per_dim, 2):
            span = dilation * (length - 1) + 1
            later_dims = [0, 0] * (x.ndim - 1 - dim)
            if self.layout.is_transposed_convolution:
                # A transposed convolution is one of the spread-out input with the mirrored kernel.
                margin = span - 1 - padding
                x = _spread(x, dim, stride)
                x = torch.nn.functional.pad(x, [*later_dims, margin, margin + extra])
                x = x.unfold(dim, span, 1)[..., ::dilation].flip(-1)
            else:
                x = torch.nn.functional.pad(x, [*later_dims, padding, padding])
                x = x.unfold(dim, span, stride)[..., ::dilation]
        return x


def product_in(name: str, args: Any, kwargs: Any, weights: Collection[Tensor]) -> Product | None:
    """The product that an operation makes with one of these weights, if it makes one."""
    if name == "convolution" and args[1] in weights:
        x, weight, _, stride, padding, dilation, is_transposed, output_padding, groups = args
        layout = Layout(0 if is_transposed else 1, groups, False, is_transposed)
        return Convolution(weight, layout, x, stride, padding, dilation, output_padding)
    if name in ("mm", "bmm", "addmm", "baddbmm"):
        left, right = args[-2:]
        if memory_owner(right) in weights:
            return _matrix_product(memory_owner(right), right, left, is_weight_first=False)
        if memory_owner(left) in weights:
            return _matrix_product(memory_owner(left), left.mT, right.mT, is_weight_first=True)
    if re.fullmatch(GROUPED_PRODUCT, name) and memory_owner(args[1]) in weights:
        whole = _matrix_product(memory_owner(args[1]), args[1], args[0], is_weight_first=False)
        ends = args[2] if len(args) > 2 else kwargs.get("offs")
        if whole is None or ends is None:
            return whole
        return GroupedProduct(whole.weight, whole.layout, whole.inputs, ends)
    return None


def _matrix_product(
    weight: Tensor, view: Tensor, inputs: Tensor, *, is_weight_first: bool
) -> Product | None:
    """`view` is (..., inputs, outputs). Its strides tell which part of the weight it is."""
    if weight.ndim not in (2, 3) or not inputs.numel():
        return None
    is_stack = weight.ndim == 3
    own = [*zip(weight.shape, weight.stride())][-2:]
    inner = view.shape[-2], view.stride(-2)
    if inner not in own:
        return None
    input_dim = weight.ndim - 2 + own.index(inner)
    outputs, output_stride = own[1 - own.index(inner)]
    offset = int(view.storage_offset() - weight.storage_offset())
    if is_stack:
        if view.shape[-1] != outputs:
            return None
        total = len(weight)
        groups = total
        start = offset // weight.stride(0)
        stop = start + (len(view) if view.ndim == 3 and view.stride(0) else 1)
    else:  # Cross-attention gives other inputs to the rows of its queries than to the rest.
        if view.ndim == 3 and len(view) > 1 and view.stride(0):
            return None
        total = outputs
        start = offset // output_stride
        stop = start + view.shape[-1]
        groups = total // math.gcd(total, start, stop)
    layout = Layout(input_dim, groups, is_stack)
    return MatrixProduct(weight, layout, inputs, start / total, stop / total, is_weight_first)


def _spread(x: Tensor, dim: int, stride: int) -> Tensor:
    """The same entries, with zeros between them."""
    shape = [*x.shape]
    shape[dim] = (shape[dim] - 1) * stride + 1
    spread = x.new_zeros(shape)
    spread.movedim(dim, 0)[::stride] = x.movedim(dim, 0)
    return spread
