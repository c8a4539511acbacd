"""The terms h(Ax) of a problem f + g + Σ hᵢ(Aᵢx), each with its dual variable y."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._distributed import GlobalSums, global_sum
from .._kernels.blocks import dot
from .._kernels.proximal_gradient import Scale, plus
from ..operators._joint_map import JointMap
from ..prox import Conjugate, Operator
from .buffers import Buffer, Buffers, Number
from .variables import PROJECTION_EXPONENT, Evaluation, Problem, Variable


class ScaledBuffers(Buffers):
    """Buffers for the scales d of a diagonal metric."""

    entry_scales = Buffer()
    common_scale = Number(1.0)  # 0 if each entry has its own.

    @property
    def scale(self) -> Scale:
        return self.common_scale or self.entry_scales.real

    @scale.setter
    def scale(self, scale: Scale) -> None:
        if isinstance(scale, Tensor):
            self.entry_scales.copy_(scale)
        self.common_scale = 0.0 if isinstance(scale, Tensor) else scale


class TermBuffers(ScaledBuffers):
    dual = Buffer()
    anchor = Buffer()  # y at the last restart


@dataclass
class Prefixed:
    """The entries of a parameter's state that belong to one term."""

    state: dict[str, Any]
    prefix: str

    def __getitem__(self, key: str) -> Any:
        return self.state[self.prefix + key]

    def __setitem__(self, key: str, value: Any) -> None:
        self.state[self.prefix + key] = value


@dataclass(eq=False)
class CompositeTerm:
    h: Operator
    map: JointMap
    buffers: TermBuffers
    scale: Scale  # The rows of A are multiplied by this.

    def steps(self, step: float) -> Scale:
        return step * self.scale * self.scale

    def ascend(self, image: Tensor, steps: Scale) -> Tensor:
        """prox_{σh*}(y + σ·image)."""
        return Conjugate(self.h)._unchecked_prox(plus(self.buffers.dual, image, steps), steps)

    def project(self, image: Tensor) -> Tensor:
        """The nearest point in the domain of h."""
        with suppress(NotImplementedError):  # However short its step, a prox moves a tiny image.
            if self.h(image).isfinite():
                return image
        step = torch.finfo(image.dtype).tiny ** PROJECTION_EXPONENT
        return self.h._unchecked_prox(image, step / self.scale / self.scale)


def adjoint_sum(terms: Sequence[CompositeTerm], duals: Sequence[Tensor]) -> list[Tensor]:
    """Σ Aᵢᵀyᵢ, for each variable."""
    products = (term.map.adjoint(y) for term, y in zip(terms, duals))
    return [sum(parts[1:], parts[0]) for parts in zip(*products)]


def scaled_norms(
    problem: Problem,
    variables: Sequence[Variable],
    parts: Sequence[Tensor],
    duals: Sequence[Tensor],
) -> list[float]:
    """The norm of a point like x, and that of one like each y, in their metrics."""
    totals = GlobalSums(problem.ranks, 1 + len(duals), 1)
    terms = problem.composite_terms
    rows = [0] * len(parts) + [*range(1, 1 + len(duals))]
    for row, owner, tensor in zip(rows, (*variables[: len(parts)], *terms), (*parts, *duals)):
        share = 1 / problem.ranks.size
        if isinstance(owner.scale, Tensor):
            scaled = tensor / owner.scale
            totals.add(row, share, [dot(scaled, scaled)])
        else:
            totals.add(row, share / owner.scale / owner.scale, [dot(tensor, tensor)])
    return [math.sqrt(square) for (square,) in totals.read()]


def replicated_sum(problem: Problem, values: Sequence[Tensor]) -> float:
    """The sum of numbers that every rank has computed, with the same rounding on all."""
    return global_sum(problem.ranks, ((1 / problem.ranks.size, [value]) for value in values))


def composite_value(problem: Problem, here: Evaluation, images: Sequence[Tensor]) -> float:
    """f + g at the variables, plus each h at its image. NaN if one of them has no known value."""
    totals = GlobalSums(problem.ranks, 1, 1)
    if not here.add_loss(totals, 0):
        return math.nan
    try:
        for group in here.groups:
            group.add_value(totals, 0, [v.x for v in group.variables])
        for term, image in zip(problem.composite_terms, images):
            totals.add(0, 1 / problem.ranks.size, [term.h(image)])
    except NotImplementedError:
        return math.nan
    return totals.read()[0][0]
