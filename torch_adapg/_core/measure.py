"""What one evaluation says about the problem: curvature, sizes, and whether it is finite."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from .blocks import blocks, flat
from .problem import Evaluation, Problem, dot
from .sharding import Totals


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
    dtypes = {variable.x.dtype for variable in evaluation.variables}
    return torch.finfo(torch.float64 if dtypes <= _DOUBLE else torch.float32)


def measure(problem: Problem, evaluation: Evaluation) -> Measurement:
    """One pass over the variables, one transfer to the host, and one collective."""
    groups = evaluation.groups
    totals = Totals(problem.ranks, len(groups) + 1, 5)
    for index, group in enumerate(groups):
        rows: dict[float, list[tuple[torch.Tensor, ...]]] = {}
        for v in group.variables:
            before = (v["previous"], v["previous_grad"]) if v.state["known"] else (v.x, v.grad)
            rows.setdefault(v.share, []).append((v.x, v.grad, *before))
        for share, sharing in rows.items():
            for block in blocks(sharing):
                x, grad, previous, previous_grad = map(flat, block)
                s, d = x - previous, grad - previous_grad
                products = dot(x, x), dot(grad, grad), dot(s, s), dot(d, d), dot(s, d)
                totals.add(index, share, products)
    has_loss = evaluation.add_loss(totals, len(groups))
    *sums, (loss, *_) = totals.read()

    xx, gg, ss, dd, sd = map(sum, zip(*sums))
    strides = [
        row[2] / lr / lr for row, group in zip(sums, groups) if (lr := group.options["last_lr"])
    ]
    known = [variable.state["known"] for variable in evaluation.variables]
    stride = math.sqrt(sum(strides)) if strides and any(known) else math.inf
    info = precision(evaluation)
    norms = math.sqrt(xx), math.sqrt(gg), math.sqrt(ss), math.sqrt(dd)
    return Measurement(loss if has_loss else None, *norms, sd, stride, all(known), info.eps, info.max)


_DOUBLE = {torch.float64, torch.complex128}
