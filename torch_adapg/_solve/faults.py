"""Looks for faults of f and of the proxes that would give a wrong result in silence."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._problem import PROBE_EXPONENT
from .._problem.variables import concatenated
from .._rounding import BEYOND_ROUNDING, CHAIN_ERROR
from .._termination.diagnosis import PROPORTION
from ..prox import Joint
from ..prox._foreign import as_operator
from .objective import Objective, Point
from .separable import Separable
from .vectors import dot, random_signs


def refuse_learnt_proxes(objective: Objective) -> None:
    """Raise if g or an h depends on a tensor that requires a gradient."""
    calls: list[tuple[Any, Callable[[], Tensor]]] = []
    for block, linear_map in zip(objective.h.blocks, objective.maps):
        calls.append((block.g, partial(block.g.prox, linear_map.zero_image(), 1.0)))
    if objective.batch_dims:
        start = objective.start()
        calls.append((objective.g, partial(objective.g.prox, start, torch.ones_like(start))))
    else:  # A large x is not copied to float64 just for this.
        for group in objective.groups:
            g = as_operator(group["prox"])
            points = [parameter.detach() for parameter in group["params"]]
            points = [concatenated(points)] if isinstance(g, Joint) else points
            calls += [(g, partial(g.prox, point, 1.0)) for point in points]
    for g, prox in calls:
        with torch.enable_grad():
            is_learnt = prox().requires_grad
        if is_learnt:
            raise ValueError(
                f"{getattr(g, 'source', g)!r} depends on a tensor that requires a gradient, which "
                "the solution would not pass on. Pass differentiable=True. If you want no "
                "gradient, detach that tensor, or solve under torch.no_grad()."
            )


def require_differentiable_proxes(objective: Objective, x: Tensor) -> None:
    """Raise if autograd loses its way in a user's own prox."""
    for block in (*objective.g.blocks, *objective.h.blocks):
        if not block.g._runs_users_code():
            continue
        alone = Separable([block])
        ones = x.new_ones(*x.shape[:-1], alone.size)
        with torch.enable_grad():
            is_followed = alone.prox(ones.clone().requires_grad_(), ones).requires_grad
        if not is_followed:
            raise RuntimeError(f"autograd must be able to differentiate the prox {alone!r}")


def require_independent_problems(objective: Objective, x: Tensor) -> None:
    """Raise if the values of every other problem of a batch depend on the rest."""
    assert objective.f is not None
    with torch.enable_grad():
        leaf = x.detach().requires_grad_()
        values = objective.f(objective.tensors(leaf))
        (gradient,) = torch.autograd.grad(values[::2].sum(), leaf, materialize_grads=True)
    if gradient[1::2].nan_to_num(0.0, 0.0, 0.0).any():
        raise ValueError(
            "with batched=True, each value of f must depend on its own row of x alone, but some "
            "depend on other rows. Look for a sum or a mean over the first dimension."
        )


def has_wrong_gradient(objective: Objective, here: Point, steps: Tensor) -> Tensor:
    """For each problem, what `_termination.diagnosis.has_wrong_gradient` says of a single one."""
    here, terms, unit_move = _probe(objective, here, steps)
    noise = CHAIN_ERROR * objective.eps * terms
    is_wrong = here.is_finite
    mismatches = []
    for share in (1.0, 0.5):
        there = _evaluate_near(objective, here.x + share * objective.eps**0.25 * unit_move)
        first, last = (dot(point.gradient, there.x - here.x) for point in (here, there))
        mismatches.append(there.loss - here.loss - (first + last) / 2)
        is_wrong = is_wrong & (mismatches[-1].abs() > (last - first).abs() + noise)
        if not is_wrong.any():
            return is_wrong
    return is_wrong & ((2 * mismatches[1] / mismatches[0] - 1).abs() < PROPORTION)


def has_wrong_hessian(objective: Objective, point: Point, steps: Tensor) -> Tensor:
    """Whether a short probe meets over twice the curvature that the point's graph gives."""
    here, terms, unit_move = _probe(objective, point, steps)
    there = _evaluate_near(objective, here.x + objective.eps**PROBE_EXPONENT * unit_move)
    move = there.x - here.x
    noise = BEYOND_ROUNDING * objective.eps * (terms * dot(move, move / steps)).sqrt()
    expected = dot(point.hessian_times(move), move)
    return dot(there.gradient - here.gradient, move).abs() > 2 * expected.abs() + noise


def _probe(objective: Objective, point: Point, steps: Tensor) -> tuple[Point, Tensor, Tensor]:
    """The point as f saw it, the size of the terms of f, and a random move of that energy."""
    x, loss, gradient = point.detached()
    # The loss may have cancelled, so the size of x counts too.
    terms = loss.abs() + dot(gradient, steps * gradient) + dot(x, x / steps)
    signs = random_signs(x, torch.Generator().manual_seed(0))
    here = Point(objective.rounded(x), loss, gradient)
    return here, terms, signs * (terms * steps / x.shape[-1]).sqrt()


def _evaluate_near(objective: Objective, x: Tensor) -> Point:
    return objective.try_point(objective.rounded(objective.g.project(x)))
