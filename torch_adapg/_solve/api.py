"""One call for a fixed objective: it checks the arguments, and picks the method."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._optim.adapg import AdaPG
from .._optim.primal_dual import PrimalDual
from .._termination.driver import MAX_STEPS, drive, warn_unless_done
from .._termination.result import Result
from .._validation import count, single
from .arguments import Form, count_problems, groups_of, terms_on_tensors, variable
from .batch.solver import BatchSolver
from .choice import InTurn, head_start, is_for_newton
from .faults import refuse_learnt_proxes
from .first_order import FirstOrder
from .implicit import with_gradient
from .objective import Objective
from .smooth import Smooth
from .solution import Solver


def solve(
    f: Callable[[Any], Tensor] | None,
    x0: Any,
    prox: Any = None,
    terms: Sequence[tuple[Any, Any]] = (),
    *,
    batched: bool = False,
    differentiable: bool = False,
    tol: float | None = None,
    max_steps: int = MAX_STEPS,
    progress: bool | None = None,
    callback: Callable[[Result], bool | None] | None = None,
) -> Result:
    """Minimize f(x) + g(x) + Σ hᵢ(Aᵢx), starting from `x0`. The solution is the result's `x`.

    Without terms it takes `AdaPG`'s accelerated steps. With terms it takes Newton's, for up to a
    few thousand unknowns, and otherwise `PrimalDual`'s. It warns with `AdaPGWarning` if it does not
    converge.

    Args:
        f: A smooth function of x that returns one real number, or `None` beside terms. Autograd
            gives its derivatives.
        x0: A tensor, or a tuple, list or dict of them. It is left as it is.
        prox: g, in any form that `AdaPG` accepts. It applies to each tensor. To tell them apart,
            give a tuple with a prox or `None` for each, or a dict with those that have one.
        terms: The pairs `(h, A)`, with a convex h. A function A gets x as f does, and a matrix or
            `None` gets the joined entries of all its tensors.
        batched: Whether the first dimension of x counts independent problems. f then returns a
            value for each, and the prox sees one at a time. A batch takes no terms.
        differentiable: Whether the result's `x` and `duals` have a gradient with respect to all
            that f, the prox and the terms depend on.
        tol: As in `minimize`. With terms, the default is 1e-6 in double precision.
        max_steps: The most steps to take.
        progress: Whether to show a progress bar. By default it appears on a terminal after 2 s.
        callback: Called with the result so far after each step, or each five of a batch. Returning
            `True` stops the run.

    Examples:
        >>> import torch
        >>> from torch_adapg import operators, prox, solve
        >>> y = torch.tensor([0.0, 0.2, 3.0, 3.2], dtype=torch.float64)
        >>> variation = prox.L1(0.4), operators.Difference()
        >>> result = solve(lambda x: (x - y).square().sum() / 2, y, prox.Box(0, 2.5), [variation])
        >>> result.converged, [round(value, 3) for value in result.x.tolist()]
        (True, [0.3, 0.3, 2.5, 2.5])
    """
    if f is not None and not callable(f):
        raise TypeError(f"f must be a function of x, or None, got {f!r}")
    has_terms = not isinstance(terms, Sequence) or len(terms) > 0
    if f is None and not has_terms:
        raise ValueError("there is nothing to solve: got f=None and no terms")
    if batched and has_terms:
        raise ValueError(
            "batched=True takes no terms. Give a constraint or a penalty as the prox, or solve the "
            "problems one by one."
        )
    tol = None if tol is None else single("tol", tol)
    max_steps = count("max_steps", max_steps, 1)
    is_recorded = torch.is_grad_enabled()

    with torch.inference_mode(False), torch.no_grad():
        form = Form(x0)
        tensors = [variable(name, value) for name, value in zip(form.names, form.parts(x0))]
        problems = count_problems(form, tensors) if batched else None
        smooth = None if f is None else Smooth(f, form, tensors, problems, uses_all=not has_terms)
        groups = groups_of(form, tensors, prox)
        terms = terms_on_tensors(form, terms)
        objective = Objective(smooth, groups, terms, is_batch=batched)
        solver = _solver(objective, terms, tol, max_steps)
        if is_recorded and not differentiable:
            refuse_learnt_proxes(objective)

        @torch.enable_grad()
        def watch(result: Result) -> bool | None:
            result.x = form.build(solver.tensors())
            return callback(result) if callback else None

        result = drive(solver, max_steps, progress, watch if callback else None)
        result.x = form.build(solver.tensors())
        result.duals = solver.duals()
        warn_unless_done(result)
        if is_recorded and differentiable:
            solution, result.duals = with_gradient(objective, solver, result.evaluations)
            result.x = form.build(solution)
    return result


def _solver(objective: Objective, terms: Any, tol: float | None, max_steps: int) -> Solver:
    if objective.batch_dims:
        return BatchSolver(objective, tol)
    if not objective.maps:
        return FirstOrder(AdaPG(objective.groups, accelerate=True), objective.f, tol)

    def first_order() -> FirstOrder:
        return FirstOrder(PrimalDual(objective.groups, terms=terms), objective.f, tol)

    if not is_for_newton(objective):
        return first_order()
    return InTurn(objective, tol, head_start(objective, max_steps), first_order)
