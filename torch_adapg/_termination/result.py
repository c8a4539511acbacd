"""What a run returns."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

from .._plotting import axes

Reason = Literal[
    "running",
    "converged",
    "stalled",
    "max_steps",
    "callback",
    "infeasible",
    "unbounded",
    "not_finite",
]


@dataclass
class Result:
    """What `solve` or `minimize` found.

    Attributes:
        converged: Whether the stopping test was met.
        reason: "converged", "stalled" (steps no longer help, and the point could not be shown to
            be optimal), "max_steps", "callback", "infeasible" or "unbounded"; "running" in a
            callback.
        message: The reason in words, with what to try.
        steps: The number of steps taken.
        evaluations: Calls of the closure, or of AdaAMA's `argmin` if it has no closure.
        objective: f + g at the parameters. NaN if a term has no known value, as when the prox is a
            bare function. A constraint on Ax counts as met: see `primal_residual`.
        history: Lists with an entry for each step, under "objective", "residual", "step_size" and
            "evaluations". The objective is that of the last point which the step evaluated;
            `PrimalDual` renews it at every tenth step. A batch has an entry for each five steps.
        x: From `solve`, the last point, in the form of `x0`. Otherwise it is in the parameters.
        duals: From `solve`, a multiplier y for each term, shaped as Ax. It is a subgradient of h
            there, and ∇f + Σ Aᵀy is minus one of g. Each part of a `Stack` counts as a term.
        reasons: For a batch, the reason of each problem, which may also be "not_finite". `reason`
            is then the most frequent one of those that failed.
        objectives: For a batch, the objective of each problem. `objective` is their sum.

    Examples:
        >>> import torch
        >>> from torch_adapg import Result, prox, solve
        >>> result: Result = solve(lambda x: (x - 3).square().sum(), torch.zeros(1), prox.L1(2.0))
        >>> result.reason, round(result.x.item(), 3), round(result.objective, 3)
        ('converged', 2.0, 5.0)
    """

    converged: bool = False
    reason: Reason = "running"
    message: str = ""
    steps: int = 0
    evaluations: int = 0
    objective: float = math.nan
    history: dict[str, list[float]] = field(default_factory=dict, repr=False)
    x: Any = field(default=None, repr=False, compare=False)
    duals: Any = field(default=None, repr=False, compare=False)
    reasons: Any = field(default=None, repr=False, compare=False)
    objectives: Any = field(default=None, repr=False, compare=False)

    def plot(self, ax: Any = None) -> Any:
        """Draw the residual and the objective's excess over its best value. Returns the axes."""
        ax = axes(ax)
        calls = self.history["evaluations"]
        objective = self.history["objective"]
        ax.semilogy(calls, [r or math.nan for r in self.history["residual"]], label="residual")
        known = [value for value in objective if math.isfinite(value)]
        if known:
            best = min(known)
            ax.semilogy(calls, [v - best or math.nan for v in objective], label="objective − best")
        ax.set_xlabel("evaluations")
        ax.legend()
        return ax
