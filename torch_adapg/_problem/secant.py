"""What one evaluation says about the problem: curvature, sizes, and whether it is finite."""

import math
from dataclasses import dataclass

from .._distributed import GlobalSums
from .._kernels import proximal_gradient as kernels
from .._kernels.plain_blocks import SECANT_SUMS
from .._kernels.proximal_gradient import Operands, times
from .variables import Evaluation, Problem

SHORT_MOVE = 1e-2  # Up to this share of ‖x‖, a move's curvature describes the point where it ends.
UNDERFLOW = 0.4  # The squares of gradients under the least number to this power begin to underflow.


@dataclass(slots=True)
class Secant:
    """Norms in the metric, over all ranks, with s = x − last x and d = ∇f − last ∇f."""

    loss: float | None
    point_norm: float
    gradient_norm: float
    s_norm: float
    d_norm: float
    s_dot_d: float
    squared_moves: list[tuple[int, float]]  # Each group's index and ‖s‖², if known.
    complete: bool  # Whether every variable has a last point.
    eps: float  # Of the narrowest dtype, as is `largest`.
    largest: float

    @property
    def finite(self) -> bool:
        norms = self.point_norm + self.gradient_norm + self.s_norm + self.d_norm
        return math.isfinite(norms + (self.loss or 0.0))

    @property
    def known_loss(self) -> float:
        return math.nan if self.loss is None else self.loss

    @property
    def curvature(self) -> float:
        """The paper's ℓ."""
        return self.s_dot_d / self.s_norm / self.s_norm if self.s_norm else 0.0

    @property
    def lipschitz(self) -> float:
        """The paper's L. It is at least |ℓ| by Cauchy–Schwarz, also once ‖d‖² underflows."""
        return max(self.d_norm / self.s_norm, abs(self.curvature)) if self.s_norm else 0.0

    def describe_fault(self) -> str:
        return describe_fault(self.point_norm, self.loss, self.gradient_norm)


def describe_fault(point_norm: float, loss: float | None, gradient_norm: float) -> str:
    if not math.isfinite(point_norm):
        return (
            f"the norm of the parameters is {point_norm}: they were not finite, the prox "
            f"returned NaN, or the objective is unbounded below"
        )
    if loss is not None and not math.isfinite(loss):
        return f"the loss is not finite ({loss})"
    return f"the gradient is not finite, or too large to square (its norm is {gradient_norm})"


def measure(problem: Problem, evaluation: Evaluation, *, compare: bool = True) -> Secant:
    """One pass over the variables, one transfer to the host, and one collective.

    With `compare=False`, the buffers are not read, and s and d are zero.
    """
    secant = _measure(problem, evaluation, compare, 1.0)
    tiny = evaluation.precision.tiny
    if secant.loss and max(secant.gradient_norm, secant.d_norm, abs(secant.loss)) < tiny**UNDERFLOW:
        return _measure(problem, evaluation, compare, 2.0 ** -math.frexp(tiny**0.6)[1])
    return secant


def _measure(problem: Problem, evaluation: Evaluation, compare: bool, gain: float) -> Secant:
    """Gradients are multiplied by the gain before they are squared."""
    groups = evaluation.groups
    totals = GlobalSums(problem.ranks, len(groups) + 1, SECANT_SUMS)
    compared = 0
    uncompared = 0
    for row, group in enumerate(groups):
        by_share: dict[float, list[Operands]] = {}
        for v in group.variables:
            grad = times(v.grad, gain)
            buffers = v.buffers
            if compare and buffers.was_stepped:
                own = Operands(v.x, grad, buffers.last_point, times(buffers.last_gradient, gain))
                compared += 1
            else:
                own = Operands(v.x, grad, v.x, grad)
                uncompared += 1
            if evaluation.scaled:
                totals.add(row, v.share, kernels.scaled_secant_sums(own, v.scale))
            else:
                by_share.setdefault(v.share, []).append(own)
        for share, variables in by_share.items():
            for part in kernels.secant_sums(variables):
                totals.add(row, share, part)
    has_loss = evaluation.add_loss(totals, len(groups))
    is_split = problem.ranks.is_split
    if is_split:
        totals.add(len(groups), 1.0, [0.0, float(compared), float(uncompared)])
    *table, (loss, *counts) = totals.read()
    if is_split:
        compared = int(counts[0])
        uncompared = int(counts[1])

    xx, gg, ss, dd, sd = map(sum, zip([0.0] * SECANT_SUMS, *table))
    squared_moves = [(group.index, row[2]) for group, row in zip(groups, table)]
    precision = evaluation.precision
    return Secant(
        loss=loss if has_loss else None,
        point_norm=xx**0.5,
        gradient_norm=gg**0.5 / gain,
        s_norm=ss**0.5,
        d_norm=dd**0.5 / gain,
        s_dot_d=sd / gain,
        squared_moves=squared_moves if compared else [],
        complete=not uncompared,
        eps=precision.eps,
        largest=precision.max,
    )
