"""AdaAMA's problem: minimize ψ1*(−Aᵀy) + ψ2*(y), where the first term has the gradient −Ax."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._adapg import AdaPG
from ._core.problem import Evaluation, Group, Problem, Variable, dot
from ._core.run import Run
from ._core.sharding import Ranks, local, part_of, whole
from ._errors import NonFiniteError
from .operators._linear_map import LinearMap
from .prox import Conjugate, Joint, Operator, PlusLinear

INNER_STEPS = 3000


class Term(NamedTuple):
    """One parameter x, with its group, its state, its A and its ψ2."""

    parameter: Tensor
    options: dict[str, Any]
    state: dict[str, Any]
    map: LinearMap
    g: Operator

    def x(self) -> Tensor:
        return whole(local(self.parameter), self.parameter)

    def write(self, x: Tensor) -> None:
        local(self.parameter).copy_(part_of(x, self.parameter))


class DualProblem(Problem):
    """The duals are held whole on every rank."""

    def __init__(
        self, terms: list[Term], closure: Callable[[], Any] | None, run: Run, process_group: Any
    ) -> None:
        self.terms, self.closure, self.run = terms, closure, run
        self.ranks = Ranks(process_group)
        self.implicit = [term for term in terms if term.options["argmin"] is None]
        self.psi1: dict[Evaluation, Tensor | None] = {}
        self.inner_losses: dict[Evaluation, float] = {}

    def evaluate(self) -> Evaluation:
        slopes = {id(term): term.map.adjoint(term.state["dual"]) for term in self.terms}
        inner_loss = self._solve_subproblem(slopes) if self.implicit else 0.0
        self.run.evaluations += not self.implicit
        primal = [
            term.x().clone() if term.options["argmin"] is None else _argmin(term, slopes[id(term)])
            for term in self.terms
        ]
        gradients = [term.map(-x) for term, x in zip(self.terms, primal)]
        psi1 = smooth_value(self.terms, primal, inner_loss)
        loss = psi1
        if psi1 is not None and self.terms[0].options["accelerate"]:
            products = (dot(t.state["dual"], grad).real for t, grad in zip(self.terms, gradients))
            loss = sum((product.to(psi1.device) for product in products), -psi1)
        here = Evaluation(loss, self._groups(gradients), primal)
        self.psi1[here], self.inner_losses[here] = psi1, inner_loss
        return here

    def recall(self) -> Evaluation:
        known = all(term.state["known"] for term in self.terms)
        gradients = [term.state["previous_grad"] for term in self.terms]
        return Evaluation(None, self._groups(gradients) if known else [])

    def _groups(self, gradients: list[Tensor]) -> list[Group]:
        groups: list[Group] = []
        for term, grad in zip(self.terms, gradients):
            dual = term.state["dual"]
            variable = Variable(dual, term.state, 1 / self.ranks.size, dual, grad)
            if groups and groups[-1].options is term.options and not term.map.parts:
                groups[-1].variables.append(variable)
            else:
                g = term.g
                conjugate = Joint(Conjugate(g.g)) if isinstance(g, Joint) else Conjugate(g)
                groups.append(Group(term.options, conjugate, 1.0, [variable]))
        return groups

    def _solve_subproblem(self, slopes: dict[int, Tensor]) -> float:
        """Minimize ψ1(x) + ⟨v, x⟩ in the parameters, from where they are. Returns ψ1."""
        run = self.run
        inner = AdaPG(
            [
                {"params": [term.parameter], "prox": PlusLinear(None, slopes[id(term)])}
                for term in self.implicit
            ],
            initial_step=run.inner_step_size or None,
            accelerate=True,
            stochastic=False,
            process_group=self.ranks.group,
        )
        eps = max(torch.finfo(term.parameter.dtype).eps for term in self.implicit)
        # A warm start is off by about the last move of x. A tolerance relative to that keeps the
        # error of x small beside the differences from which the curvature is estimated.
        tolerance = min(eps ** (1 / 3), 1e-3) if run.inner_step_size else eps**0.75
        reach = (1 + sum(float(term.x().abs().sum()) for term in self.implicit)) / eps
        for _ in range(INNER_STEPS):
            try:
                inner.step(self.closure)
            except NonFiniteError:
                if inner._run.norm <= math.sqrt(reach):
                    raise
                break
            if inner._run.iteration == 0 or not all(s["known"] for s in inner.state.values()):
                raise ValueError(
                    "the closure must give a gradient to each parameter with no argmin"
                )
            if inner._run.norm > reach:
                break
            if inner._run.error <= tolerance:
                run.evaluations += inner._run.evaluations
                run.inner_step_size = 1 / max(1 / inner.step_size, inner._run.stiffness)
                return inner._run.loss
        raise RuntimeError(
            f"AdaAMA's subproblem runs away: after {inner._run.iteration} steps, x has norm "
            f"{inner._run.norm:.3g} and residual {inner.residual:.3g}. The closure must be "
            f"strongly convex: add a ridge term, weight/2 * |x|^2."
        )


def smooth_value(terms: list[Term], primal: list[Tensor], inner_loss: float) -> Tensor | None:
    """ψ1 at these points, if every argmin knows its value."""
    values = []
    for term, x in zip(terms, primal):
        if (argmin := term.options["argmin"]) is not None:
            value = None
            with suppress(NotImplementedError):
                value = argmin.value(x) if hasattr(argmin, "value") else None
            if value is None:
                return None
            values.append(torch.as_tensor(value, device=primal[0].device))
    if math.isnan(inner_loss):
        return None
    if inner_loss or not values:
        values.append(primal[0].real.new_full((), inner_loss))
    return sum(values[1:], values[0])


def _argmin(term: Term, slope: Tensor) -> Tensor:
    shared = term.map.operator is None  # the slope is the dual itself
    x = term.options["argmin"](slope.clone() if shared else slope)
    if not isinstance(x, Tensor) or x.shape != term.parameter.shape:
        found = f"shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
        raise ValueError(
            f"argmin returned {found} for a parameter of shape {tuple(term.parameter.shape)}"
        )
    return x.detach().to(slope)


class Stacked(Operator):
    """Σⱼ gⱼ(yⱼ), on the joined outputs of a stack."""

    def __init__(self, terms: list[Operator], linear_map: LinearMap) -> None:
        self.terms, self._map = terms, linear_map
        self.convex = all(term.convex for term in terms)

    def _each(self, y: Tensor) -> zip[tuple[Operator, Tensor]]:
        return zip(self.terms, self._map.split(y))

    def compute_value(self, x: Tensor) -> Tensor:
        return torch.stack([g(part) for g, part in self._each(x)]).sum()

    def compute_conjugate_value(self, y: Tensor) -> Tensor:
        return torch.stack([Conjugate(g)(part) for g, part in self._each(y)]).sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        return torch.cat([g.prox(part, step).flatten() for g, part in self._each(x)])

    def _conjugate_prox(self, y: Tensor, step: Any) -> Tensor:
        return torch.cat([Conjugate(g).prox(part, step).flatten() for g, part in self._each(y)])
