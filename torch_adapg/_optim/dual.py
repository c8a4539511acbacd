"""AdaAMA's problem: minimize ψ1*(−Aᵀy) + ψ2*(y), where the first term has the gradient −Ax."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._distributed import Ranks, local, part_of, whole
from .._kernels.blocks import dot
from .._kernels.denoising import fused_denoising
from .._problem import Evaluation, Group, Problem, Settings, Variable
from .._problem.buffers import Buffer, Buffers, LastEvaluation
from .._run import FixedRun
from ..operators._linear_map import LinearMap
from ..prox import Conjugate, Joint, Operator
from ..prox._arithmetic import by_entry

Slopes = list[tuple[Tensor, Tensor]]
SubproblemSolver = Callable[[Slopes, FixedRun, Ranks], float]


class DualBuffers(Buffers):
    dual = Buffer()


class Term(NamedTuple):
    """One parameter x, with its group, its state, its A and its ψ2."""

    parameter: Tensor
    group_index: int
    argmin: Any
    state: dict[str, Any]
    map: LinearMap
    g: Operator

    @property
    def dual(self) -> Tensor:
        return DualBuffers(self.state).dual

    @property
    def stored(self) -> LastEvaluation:
        """The y from which the parameter was found, and the gradient −Ax there."""
        return LastEvaluation(self.state)

    def x(self) -> Tensor:
        return whole(local(self.parameter), self.parameter)

    def write(self, x: Tensor) -> None:
        local(self.parameter).copy_(part_of(x, self.parameter))


class Primal(NamedTuple):
    """What an evaluation of the dual found on its way."""

    points: list[Tensor]
    psi1: Tensor | None
    closure_loss: float


@dataclass(eq=False)
class DualProblem(Problem):
    """The duals are held whole on every rank."""

    terms: list[Term]
    solve_subproblem: SubproblemSolver
    run: FixedRun
    ranks: Ranks
    settings: Settings

    def __post_init__(self) -> None:
        self.implicit = [term for term in self.terms if term.argmin is None]
        self.primal: WeakKeyDictionary[Evaluation, Primal] = WeakKeyDictionary()
        # Only a line search and the first step compare losses. Elsewhere ψ1 stands in, to save a
        # pass.
        self.needs_loss = self.run.method.line_search or not self.run.method.status.iteration

    def _evaluate(self) -> Evaluation:
        primal, gradients = self._fused_evaluation() or self._term_by_term()
        psi1 = primal.psi1
        loss = psi1
        if psi1 is not None and self.needs_loss:
            products = (dot(term.dual, grad).real for term, grad in zip(self.terms, gradients))
            loss = sum((product.to(psi1.device) for product in products), -psi1)
        here = Evaluation(loss, self._groups(gradients))
        self.primal[here] = primal
        return here

    def _fused_evaluation(self) -> tuple[Primal, list[Tensor]] | None:
        term, *others = self.terms
        parts = {"argmin": term.argmin, "operator": term.map.operator, "dual": term.dual}
        found = None if others else fused_denoising(**parts)
        if found is None:
            return None
        self.run.evaluations += 1
        return Primal([found.point], found.point.new_tensor(found.psi1), 0.0), [found.gradient]

    def _term_by_term(self) -> tuple[Primal, list[Tensor]]:
        slopes = [term.map.adjoint(term.dual) for term in self.terms]
        closure_loss = 0.0
        if self.implicit:
            pairs = [(t.parameter, v) for t, v in zip(self.terms, slopes) if t.argmin is None]
            closure_loss = self.solve_subproblem(pairs, self.run, self.ranks)
        else:
            self.run.evaluations += 1
        points = [
            term.x().clone() if term.argmin is None else _argmin(term, slope)
            for term, slope in zip(self.terms, slopes)
        ]
        del slopes  # An image is large.
        gradients = [term.map(-x) for term, x in zip(self.terms, points)]
        psi1 = smooth_value(self.terms, points, closure_loss)
        return Primal(points, psi1, closure_loss), gradients

    def stored(self) -> Evaluation:
        stored = [term.stored for term in self.terms]
        if not all(each.was_stepped for each in stored):
            return Evaluation(None, [])
        return Evaluation(None, self._groups([each.last_gradient for each in stored]))

    def _groups(self, gradients: list[Tensor]) -> list[Group]:
        groups: list[Group] = []
        for term, grad in zip(self.terms, gradients):
            buffers = self.run.method.Buffers(term.state)
            variable = Variable(term.dual, buffers, 1 / self.ranks.size, term.dual, grad)
            if groups and groups[-1].index == term.group_index and not term.map.parts:
                groups[-1].variables.append(variable)
            else:
                g = term.g
                conjugate = Joint(Conjugate(g.g)) if isinstance(g, Joint) else Conjugate(g)
                groups.append(Group(term.group_index, conjugate, 1.0, [variable]))
        return groups


def by_function(
    terms: list[Term], first: list[Tensor], second: list[Tensor]
) -> Iterator[tuple[Operator, Tensor, Tensor]]:
    """Each ψ2, with its part of two lists that have a tensor for each term."""
    for _, rows in groupby(zip(terms, first, second), lambda row: row[0].group_index):
        members, *columns = zip(*rows)
        joint = members[0].g
        if isinstance(joint, Joint):
            left, right = (torch.cat([t.flatten() for t in column]) for column in columns)
            yield joint.g, left, right
        else:
            yield from zip((term.g for term in members), *columns)


def smooth_value(terms: list[Term], primal: list[Tensor], closure_loss: float) -> Tensor | None:
    """ψ1 at these points, if every argmin knows its value."""
    values = []
    for term, x in zip(terms, primal):
        argmin = term.argmin
        if argmin is not None:
            value = None
            with suppress(NotImplementedError):
                value = argmin.value(x) if hasattr(argmin, "value") else None
            if value is None:
                return None
            values.append(torch.as_tensor(value, device=primal[0].device))
    if math.isnan(closure_loss):
        return None
    if closure_loss or not values:
        values.append(primal[0].real.new_full((), closure_loss))
    return sum(values[1:], values[0])


def _argmin(term: Term, slope: Tensor) -> Tensor:
    shared = term.map.operator is None  # The slope is then the dual itself.
    x = term.argmin(slope.clone() if shared else slope)
    if not isinstance(x, Tensor) or x.shape != term.parameter.shape:
        found = f"shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
        raise ValueError(
            f"argmin returned {found} for a parameter of shape {tuple(term.parameter.shape)}"
        )
    return x.detach().to(slope)


class Stacked(Operator):
    """Σⱼ gⱼ(yⱼ), on the joined outputs of a stack."""

    def __init__(self, terms: list[Operator], linear_map: LinearMap) -> None:
        self.terms = terms
        self._map = linear_map
        self.convex = all(term.convex for term in terms)

    def _each(self, y: Tensor) -> zip[tuple[Operator, Tensor]]:
        return zip(self.terms, self._map.split(y))

    def compute_value(self, x: Tensor) -> Tensor:
        return torch.stack([g(part) for g, part in self._each(x)]).sum()

    def compute_conjugate_value(self, y: Tensor) -> Tensor:
        return torch.stack([Conjugate(g)(part) for g, part in self._each(y)]).sum()

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        return self._each_prox(self.terms, x, step)

    def _conjugate_prox(self, y: Tensor, step: Any) -> Tensor:
        return self._each_prox([Conjugate(g) for g in self.terms], y, step)

    def _each_prox(self, terms: Sequence[Operator], x: Tensor, step: Any) -> Tensor:
        steps = self._map.split(step) if by_entry(step) else [step] * len(terms)
        parts = zip(terms, self._map.split(x), steps)
        return torch.cat([g._unchecked_prox(part, step).flatten() for g, part, step in parts])

    def _takes_entry_steps(self) -> bool:
        return all(term._takes_entry_steps() for term in self.terms)
