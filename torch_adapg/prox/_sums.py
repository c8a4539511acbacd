"""The rules behind `a * g`, and behind `g + h` where the prox of the sum is known."""

from typing import Any

from torch import Tensor

from ._base import Operator, add, multiply
from ._calculus import PlusQuadratic, Scaled
from ._elementwise import L1, ElasticNet, Hinge, Huber, Pinball, SquaredL2
from ._foreign import NO_SUM
from ._forms import Form, sum_of
from ._groups import GroupLasso
from ._sequences import FusedLasso
from ._sets import Box


class _InTurn(Operator):
    """first + second, for pairs where the prox of the sum is one prox after the other."""

    def __init__(self, first: Operator, second: Operator) -> None:
        self.first = first
        self.second = second
        self.elementwise = first.elementwise and second.elementwise

    def compute_value(self, x: Tensor) -> Tensor:
        return self.first(x) + self.second(x)

    def compute_prox(self, x: Tensor, step: Any) -> Tensor:
        return self.second._unchecked_prox(self.first._unchecked_prox(x, step), step)

    def _takes_entry_steps(self) -> bool:
        return self.first._takes_entry_steps() and self.second._takes_entry_steps()

    def _form(self) -> Form:
        return sum_of(self.first._form(), self.second._form())


multiply.register(Operator, Scaled)


@add.register(Operator)
def known_sum(left: Any, right: Any) -> Operator:
    for g, h in ((left, right), (right, left)):
        if not isinstance(g, Operator):
            continue
        if isinstance(h, SquaredL2) and (g.elementwise or not isinstance(h.weight, Tensor)):
            return PlusQuadratic(g, h.weight)
        if isinstance(h, Box) and isinstance(g, (L1, ElasticNet, Huber, Hinge, Pinball)):
            return _InTurn(g, h)
        if isinstance(g, L1) and isinstance(h, (L1, GroupLasso)):
            return _InTurn(g, h)
        if isinstance(g, FusedLasso) and isinstance(h, L1) and not isinstance(h.weight, Tensor):
            return _InTurn(g, h)
    raise TypeError(f"no prox is known for {left!r} + {right!r}. {NO_SUM}")
