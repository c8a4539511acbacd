"""Steps an optimizer until it has converged."""

from collections.abc import Callable
from typing import Any

from ._optim.base import ProximalOptimizer, monitor_of
from ._optim.goals import ToOptimum
from ._termination.driver import MAX_STEPS, drive, warn_unless_done
from ._termination.result import Result
from ._validation import single


def minimize(
    optimizer: ProximalOptimizer,
    closure: Callable[[], Any] | None = None,
    *,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    progress: bool | None = None,
    callback: Callable[[Result], bool | None] | None = None,
) -> Result:
    """Step an optimizer to convergence. Warns with `AdaPGWarning` if it stops short.

    When a step moves x by less than `tol` of its size, or no step helps any more, the point is
    checked with a few fresh evaluations. It has converged if they show that the objective is
    within `tol` of its least value, relative to that value, and that each entry is settled at its
    own scale. A run that can go no further may be off by ten times the default `tol`.

    Args:
        optimizer: An `AdaPG`, an `AdaAMA` or a `PrimalDual`. It goes on from its present state.
            An `AdaPG` whose options select no kind of step takes accelerated ones.
        closure: As for `step`. `AdaAMA` with an `argmin` and `PrimalDual` with no f need none.
        tol: By default 1e-8 (1e-6 for `PrimalDual`), or 1e-5 if any parameter has single precision.
        max_steps: The most steps to take.
        progress: Whether to show a progress bar. By default it appears on a terminal after 2 s.
        callback: Called with the result so far after each step. Returning `True` stops the run;
            in a distributed run, all ranks must agree.

    Examples:
        >>> import torch
        >>> from torch_adapg import AdaPG, minimize, prox
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = AdaPG([x], prox.NonNegative())
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (x - torch.tensor([2.0, -1.0])).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> minimize(optimizer, closure).converged, [round(value, 3) for value in x.tolist()]
        (True, [2.0, 0.0])
    """
    if not isinstance(optimizer, ProximalOptimizer):
        found = type(optimizer).__name__
        raise TypeError(f"minimize needs an AdaPG or an AdaAMA, or a PrimalDual, got {found}")
    tol = None if tol is None else single("tol", tol)
    iteration = ToOptimum(monitor_of(optimizer, closure), tol)
    result = drive(iteration, max_steps, progress, callback)
    warn_unless_done(result)
    return result
