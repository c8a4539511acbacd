"""f + g + Σ hᵢ(Aᵢx) as functions of one vector, with the derivatives that autograd gives."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._errors import is_domain_error
from .._optim.composite import bind, pairs_of
from ..operators import Matrix
from ..prox import Joint
from ..prox._foreign import as_operator
from .separable import Block, Separable
from .smooth import Smooth
from .vectors import Slot, dot, packed, unpacked


class Point(NamedTuple):
    """f at x. The loss has a last dimension of length 1, and is NaN outside the domain."""

    x: Tensor
    loss: Tensor
    gradient: Tensor

    @property
    def is_finite(self) -> Tensor:
        return (self.loss + self.gradient.abs().sum(-1, keepdim=True)).isfinite()

    def detached(self) -> "Point":
        return Point(self.x.detach(), self.loss.detach(), self.gradient.detach())

    def hessian_times(self, vectors: Tensor) -> Tensor:
        """The Hessian's product with each vector. The point must have a graph."""
        try:
            return transposed_jacobian_times(self.gradient, self.x, vectors)
        except RuntimeError as error:
            raise RuntimeError(
                f"autograd must be able to differentiate f twice: {error}"
            ) from error


def transposed_jacobian_times(
    output: Tensor, argument: Tensor, vectors: Tensor, *, is_stacked: bool = False
) -> Tensor:
    """Stacked vectors have one more dimension in front."""
    if not output.requires_grad:
        return torch.zeros_like(vectors)
    (product,) = torch.autograd.grad(
        output, argument, vectors, retain_graph=True, allow_unused=True, is_grads_batched=is_stacked
    )
    return torch.zeros_like(vectors) if product is None else product


class Objective:
    """The problem on one vector. Only `evaluate` changes whether autograd is on."""

    def __init__(
        self, f: Smooth | None, groups: list[dict[str, Any]], terms: Any, *, is_batch: bool
    ) -> None:
        tensors = [tensor for group in groups for tensor in group["params"]]
        self.f = f
        self.batch_dims = int(is_batch)
        self.slots = [Slot.of(tensor, self.batch_dims) for tensor in tensors]
        self.size = sum(slot.size for slot in self.slots)
        self.eps = max(torch.finfo(tensor.dtype).eps for tensor in tensors)
        self.groups = groups
        bound = [bind(*pair, tensors) for pair in pairs_of(terms)]
        self.maps = [linear_map for _, linear_map in bound]
        self.h = Separable([Block(h, Slot.of(each.zero_image())) for h, each in bound])
        self.evaluations = 0

    @cached_property
    def g(self) -> Separable:
        return Separable([block for group in self.groups for block in self._blocks(group)])

    def start(self) -> Tensor:
        """What the tensors hold: x0, or where an optimizer has taken it."""
        return self.packed([tensor.detach() for group in self.groups for tensor in group["params"]])

    def packed(self, tensors: Sequence[Tensor]) -> Tensor:
        return packed(tensors, self.batch_dims)

    def tensors(self, x: Tensor) -> list[Tensor]:
        return unpacked(x, self.slots)

    def duals(self, y: Tensor) -> list[Tensor]:
        return unpacked(y, self.h.slots) if self.maps else []

    def images(self, x: Tensor) -> Tensor:
        tensors = self.tensors(x)
        return packed([linear_map(tensors) for linear_map in self.maps])

    def matrix(self, identity: Tensor) -> Tensor:
        """All A stacked, from their products with the rows of the identity."""
        blocks = []
        is_real = not any(slot.dtype.is_complex for slot in (*self.slots, *self.h.slots))
        for linear_map in self.maps:
            source = linear_map.map.operator
            if isinstance(source, Matrix) and linear_map.map.flattens and is_real:
                blocks.append(source(identity.to(linear_map.map.dtype)).to(identity))
            else:
                columns = [packed([linear_map(self.tensors(row))]) for row in identity]
                blocks.append(torch.stack(columns, 1))
        return torch.cat(blocks)

    def adjoint(self, y: Tensor) -> Tensor:
        products = [each.adjoint(dual) for each, dual in zip(self.maps, self.duals(y))]
        return torch.stack([packed(parts) for parts in products]).sum(0)

    def evaluate(self, x: Tensor, *, keeps_graph: bool = False) -> Point:
        """f and its gradient. With a graph, the point has products with the Hessian too."""
        x = x.detach()
        if self.f is None:
            return Point(x, x.new_zeros(1), torch.zeros_like(x))
        self.evaluations += 1
        with torch.enable_grad():
            leaf = x.detach().requires_grad_()
            tensors = self.tensors(leaf)
            value = self.f(tensors)
            parts = torch.autograd.grad(
                value.sum(), tensors, create_graph=keeps_graph, allow_unused=True
            )
            self.f.check_use(parts)
            self.f.note_edges(value, parts)
            if not self.batch_dims and self.f.starts_to_nudge():
                return self.evaluate(x, keeps_graph=keeps_graph)
            pairs = zip(tensors, parts)
            gradient = self.packed([torch.zeros_like(t) if g is None else g for t, g in pairs])
        return Point(leaf if keeps_graph else x, value.detach().to(x)[..., None], gradient)

    def try_point(self, x: Tensor) -> Point:
        """`evaluate`, where an error that means "outside the domain" is a loss of NaN."""
        try:
            return self.evaluate(x)
        except (ValueError, RuntimeError, ArithmeticError) as error:
            if not is_domain_error(error):
                raise
            return Point(x, torch.full_like(x[..., :1], math.nan), torch.zeros_like(x))

    def excess(self, start: Point, end: Point) -> Tensor:
        """How far f at the end is above its tangent at the start, or NaN if it is not finite.

        The losses say so, unless they differ from what the gradients say by mere noise.
        """
        move = end.x - start.x
        by_losses = end.loss - start.loss - dot(start.gradient, move)
        by_gradients = dot(end.gradient - start.gradient, move) / 2
        noise = self.eps**0.5 * (start.loss.abs() + dot(start.gradient.abs(), start.x.abs()))
        excess = by_losses.where((by_losses - by_gradients).abs() > noise, by_gradients)
        return excess.where(end.is_finite, math.nan)

    def rounded(self, x: Tensor) -> Tensor:
        """x as f sees it."""
        return self.packed(self.tensors(x))

    def _blocks(self, group: dict[str, Any]) -> list[Block]:
        g = as_operator(group["prox"])
        slots = [Slot.of(tensor, self.batch_dims) for tensor in group["params"]]
        if not isinstance(g, Joint):
            return [Block(g, slot) for slot in slots]
        if len({slot.dtype.is_complex for slot in slots}) > 1:
            raise ValueError(
                f"{g!r} cannot join real tensors with complex ones in a batch or a gradient"
            )
        entries = sum(slot.shape.numel() for slot in slots)
        return [Block(g.g, slots[0]._replace(shape=torch.Size([entries])))]
