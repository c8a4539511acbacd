"""AdaAMA's subproblem, when a closure gives ψ1."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ._adapg import AdaPG
from ._core.optimizers.base import Closure
from ._core.problem.sharding import local, whole
from ._core.run import Run
from ._errors import NonFiniteError
from .prox import PlusLinear

MOST_STEPS = 3000
LOOSEST_TOLERANCE = 1e-3


def solve_subproblem(
    closure: Closure | None, slopes: list[tuple[Tensor, Tensor]], run: Run, process_group: Any
) -> float:
    """Minimize ψ1(x) + ⟨v, x⟩ for these pairs (x, v), from where x is. Returns ψ1."""
    parameters, warm = [x for x, _ in slopes], run.subproblem
    inner = AdaPG(
        [{"params": [x], "prox": PlusLinear(None, slope)} for x, slope in slopes],
        initial_step=warm.step_size or None,
        accelerate=True,
        stochastic=False,
        process_group=process_group,
    )
    eps = max(torch.finfo(x.dtype).eps for x in parameters)
    # A warm start is off by about the last move of x. A tolerance relative to that keeps the
    # error of x small beside the differences from which the curvature is estimated.
    tolerance = min(eps ** (1 / 3), LOOSEST_TOLERANCE) if warm.step_size else eps**0.75
    # Beyond this norm, the start has been rounded away.
    largest_norm = (1 + sum(float(whole(local(x), x).abs().sum()) for x in parameters)) / eps
    for _ in range(MOST_STEPS):
        inner._run.closure_watch.needs_check = False  # its advice is about AdaPG's options
        try:
            inner.step(closure)
        except NonFiniteError:
            if inner._run.stopping.norm <= math.sqrt(largest_norm):
                raise
            break
        readings, stopping = inner._run.method.readings, inner._run.stopping
        if not readings.iteration or any(x.grad is None for x in parameters):
            raise ValueError("the closure must give a gradient to each parameter with no argmin")
        if stopping.norm > largest_norm:
            break
        if stopping.error <= tolerance:
            run.evaluations += inner._run.evaluations
            warm.step_size = 1 / max(1 / inner.step_size, stopping.local_lipschitz)
            return readings.loss
    raise RuntimeError(
        f"AdaAMA's subproblem runs away: after {inner._run.method.readings.iteration} steps, x has "
        f"norm {inner._run.stopping.norm:.3g} and residual {inner.residual:.3g}. The closure must "
        f"be strongly convex: add a ridge term, weight/2 * |x|^2."
    )
