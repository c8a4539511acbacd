"""PrimalDual's problem: AdaPG's, with terms h(Ax) added, and with an f that may be absent."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._problem import Evaluation, Group
from ..operators import Stack
from ..operators._joint_map import JointMap
from ..prox import Operator
from ..prox._foreign import as_operator
from .fixed_objective import FixedProblem

EXPECTED_TERMS = (
    "terms must be a list of pairs (h, A), such as [(prox.L1(0.1), operators.Difference())]"
)


@dataclass(eq=False)
class CompositeProblem(FixedProblem):
    """All parameters take part in each step, also those on which f does not depend."""

    can_flatten = False

    def _evaluate(self) -> Evaluation:
        here = super()._evaluate()
        if self.closure is None:
            here.loss = 0.0
        elif all(p.grad is None for p in self.parameters()):
            raise ValueError("the closure gave no parameter a gradient: it must call backward()")
        return here

    def stored(self) -> Evaluation:
        return Evaluation(None, super()._groups(lambda _, buffers: buffers.last_gradient))

    def _groups(self, gradient: Callable[[Any, Any], Tensor | None]) -> list[Group]:
        return super()._groups(
            lambda p, buffers: torch.zeros_like(p) if p.grad is None else gradient(p, buffers)
        )


def pairs_of(terms: Any) -> Iterator[tuple[str, Any, Any]]:
    """The name, h and A of each term. Each part of a `Stack` is a term of its own."""
    if not isinstance(terms, Sequence):
        raise TypeError(f"{EXPECTED_TERMS}, got {terms!r}")
    for index, term in enumerate(terms):
        if not isinstance(term, Sequence) or len(term) != 2:
            raise TypeError(f"{EXPECTED_TERMS}, but terms[{index}] is {term!r}")
        yield from _unstacked(f"terms[{index}]", *term)


def _unstacked(name: str, h: Any, operator: Any) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(operator, Operator):
        raise TypeError(f"{EXPECTED_TERMS}, but {name} has the prox {operator!r} in the place of A")
    if not isinstance(operator, Stack):
        yield name, h, operator
        return
    parts = operator.parts
    each = h if isinstance(h, (list, tuple)) else [h] * len(parts)
    if len(each) != len(parts):
        raise ValueError(f"{name} has {len(each)} proxes, for a Stack of {len(parts)} operators")
    for pair in zip(each, parts):
        yield from _unstacked(name, *pair)


@torch.no_grad()
def bind(name: str, h: Any, operator: Any, likes: Sequence[Tensor]) -> tuple[Operator, JointMap]:
    """h and A of a term, for these tensors. Tries both once, to refuse a misfit early."""
    shapes = " and ".join(str(tuple(like.shape)) for like in likes)
    try:
        function = as_operator(h)
        bound = JointMap(operator, likes)
        if not function.convex:
            raise ValueError(f"the method works on the dual, so h must be convex: got {function!r}")
        function.prox(bound.zero_image(), 1.0)
    except (TypeError, ValueError, RuntimeError, IndexError, KeyError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name}, for x of shape {shapes}: {error}") from error
    return function, bound
