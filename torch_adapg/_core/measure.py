"""What one evaluation says about the problem: curvature, sizes, and whether it is finite."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .blocks import blocks, flat
from .problem import Evaluation, Problem, Row
from .sharding import Totals

SINGLE, DOUBLE = torch.finfo(torch.float32), torch.finfo(torch.float64)


@dataclass(slots=True)
class Measurement:
    """Norms over all variables and ranks; s = x − previous x and d = ∇f − previous ∇f."""

    loss: float | None
    x: float
    gradient: float
    s: float
    d: float
    sd: float  # ⟨s, d⟩
    stride: float  # ‖s‖ with each group's multiplier divided out; ∞ if nothing could move
    complete: bool  # whether every variable has a previous point
    eps: float
    largest: float  # the largest number of the narrowest dtype

    @property
    def finite(self) -> bool:
        return math.isfinite(self.x + self.gradient + self.s + self.d + (self.loss or 0.0))

    @property
    def curvature(self) -> float:
        return self.sd / self.s / self.s if self.s else 0.0

    @property
    def lipschitz(self) -> float:
        # L ≥ |ℓ| by Cauchy–Schwarz, which matters once ‖d‖² underflows.
        return max(self.d / self.s, abs(self.curvature)) if self.s else 0.0

    def at_rest(self, step: float) -> bool:
        """Whether a step of this size, long enough not to be lost in rounding, moved nothing."""
        pushed = step * self.gradient
        if pushed == 0:
            return self.s == 0
        return pushed >= self.x and self.s <= 2 * self.eps * (self.x + pushed)

    def longest_step(self) -> float:
        """The largest step size that cannot overflow."""
        return min(self.largest**0.5 / (self.gradient or 1e-300), self.largest**0.9)

    def ceiling(self, step: float) -> float:
        """The largest next step size: at a fixed point, the rule would grow it without end."""
        return min(step if self.at_rest(step) else math.inf, self.longest_step())

    def describe_fault(self) -> str:
        if not math.isfinite(self.x):
            return (
                f"the norm of the parameters is {self.x}: they were not finite, the prox returned "
                f"NaN, or the objective is unbounded below"
            )
        if self.loss is not None and not math.isfinite(self.loss):
            return f"the loss is not finite ({self.loss})"
        return f"the gradient is not finite, or too large to square (its norm is {self.gradient})"


def precision(evaluation: Evaluation) -> torch.finfo:
    """The limits of the narrowest dtype among the variables."""
    for group in evaluation.groups:
        for variable in group.variables:
            if variable.x.dtype in (torch.float32, torch.complex64):
                return SINGLE
    return DOUBLE


def measure(problem: Problem, evaluation: Evaluation) -> Measurement:
    """One pass over the variables, one transfer to the host, and one collective."""
    groups = evaluation.groups
    totals = Totals(problem.ranks, len(groups) + 1, 5)
    known = unknown = 0
    for index, group in enumerate(groups):
        by_share: dict[float, list[Row]] = {}
        for v in group.variables:
            if v.state["known"]:
                known, row = known + 1, v.row()
            else:
                unknown, row = unknown + 1, (v.x, v.grad, v.x, v.grad)
            by_share.setdefault(v.share, []).append(row)
        for share, rows in by_share.items():
            totals.add(index, share, _products(rows))
    has_loss = evaluation.add_loss(totals, len(groups))
    table = totals.read()

    xx = gg = ss = dd = sd = strides = 0.0
    could_move = False
    for sums, group in zip(table, groups):
        xx, gg, ss, dd, sd = xx + sums[0], gg + sums[1], ss + sums[2], dd + sums[3], sd + sums[4]
        if lr := group.options["last_lr"]:
            strides, could_move = strides + sums[2] / lr / lr, known > 0
    info, loss = precision(evaluation), table[-1][0] if has_loss else None
    stride = strides**0.5 if could_move else math.inf
    norms = xx**0.5, gg**0.5, ss**0.5, dd**0.5
    return Measurement(loss, *norms, sd, stride, not unknown, info.eps, info.max)


def _products(rows: list[Row]) -> Tensor:
    """‖x‖², ‖∇f‖², ‖s‖², ‖d‖² and ⟨s, d⟩."""
    terms: list[Tensor] = []
    s = d = None
    for block in blocks(rows):
        x, grad, previous, previous_grad = map(flat, block)
        if s is not None and (s.shape, s.dtype, s.device) != (x.shape, x.dtype, x.device):
            s = d = None  # else the last block's memory serves again, still in cache
        inner = torch.vdot if x.is_complex() else torch.dot
        s, xx = torch.sub(x, previous, out=s), inner(x, x)
        d, gg = torch.sub(grad, previous_grad, out=d), inner(grad, grad)
        terms += xx, gg, inner(s, s), inner(d, d), inner(s, d)
    if len(terms) == 5:
        return torch.stack(terms)
    return torch.stack([term.to(terms[0].device) for term in terms]).view(-1, 5).sum(0)
