"""A problem f + g as the iterations see it: variables in groups, and a way to evaluate f."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._rule import Schedule
from ..prox import Joint, Operator
from ..prox._arithmetic import split
from .run import Run
from .sharding import Ranks, Totals, is_sharded, local, part_of, whole

Row = tuple[Tensor, Tensor, Tensor, Tensor]  # x, its gradient, and the previous two


@dataclass(eq=False, slots=True)
class Variable:
    """One tensor that is being optimized, with its state and the gradient at one evaluation."""

    tensor: Tensor
    state: dict[str, Any]
    share: float
    x: Tensor  # this rank's part of the tensor
    grad: Tensor

    def __getitem__(self, name: str) -> Tensor:
        return local(self.state[name])

    def row(self) -> Row:
        return self.x, self.grad, local(self.state["previous"]), local(self.state["previous_grad"])


@dataclass(eq=False, slots=True)
class Group:
    """Variables that share a prox and a multiplier on the step."""

    options: dict[str, Any]
    g: Operator
    lr: float
    variables: list[Variable]

    def prox(self, points: Sequence[Tensor], step: float | Sequence[Any]) -> list[Tensor]:
        """The prox at this rank's parts of one point for each variable; steps may differ."""
        steps = step if isinstance(step, Sequence) else [step] * len(points)
        tensors = [variable.tensor for variable in self.variables]
        if not any(map(is_sharded, tensors)) or self.g._acts_on_pieces():
            return self._prox_whole(points, steps)
        steps = [whole(s, t) if isinstance(s, Tensor) else s for s, t in zip(steps, tensors)]
        results = self._prox_whole(list(map(whole, points, tensors)), steps)
        return list(map(part_of, results, tensors))

    def _prox_whole(self, points: Sequence[Tensor], steps: Sequence[Any]) -> list[Tensor]:
        if not isinstance(self.g, Joint):
            return [self.g.prox(point, step) for point, step in zip(points, steps)]
        parts = split(self.g.prox(_joined(points), steps[0]), [p.numel() for p in points])
        return [part.reshape(point.shape).to(point) for part, point in zip(parts, points)]

    def add_value(self, totals: Totals, row: int, points: Sequence[Tensor]) -> None:
        """Add g at these points to a row."""
        if self.g._acts_on_pieces():
            for variable, point in zip(self.variables, points):
                totals.add(row, variable.share, [self.g(point)])
            return
        full = [whole(point, variable.tensor) for point, variable in zip(points, self.variables)]
        for point in [_joined(full)] if isinstance(self.g, Joint) else full:
            totals.add(row, 1 / totals.ranks.size, [self.g(point)])

    def only(self, variables: list[Variable]) -> Group:
        return Group(self.options, self.g, self.lr, variables)


@dataclass(eq=False, slots=True)
class Evaluation:
    """f and its gradient at one point. Variables that got no gradient are left out."""

    loss: Any
    groups: list[Group]
    primal: list[Tensor] | None = None  # what AdaAMA found on the way

    @property
    def variables(self) -> list[Variable]:
        return [variable for group in self.groups for variable in group.variables]

    def pairs(self) -> Iterator[tuple[Group, Variable]]:
        return ((group, variable) for group in self.groups for variable in group.variables)

    def add_loss(self, totals: Totals, row: int) -> bool:
        """Add the loss, averaged over ranks, to a row; say whether there was one."""
        loss = self.loss
        if isinstance(loss, Tensor) and loss.numel() == 1:
            loss = loss.full_tensor() if is_sharded(loss) else loss  # type: ignore[attr-defined]
        elif isinstance(loss, float):
            loss = torch.full((), loss, dtype=torch.float64, device=self.variables[0].x.device)
        else:
            return False
        totals.add(row, 1 / totals.ranks.size, loss.reshape(1))
        return True


class Settings(NamedTuple):
    pair: tuple[float, float]
    schedule: Schedule | None
    initial_step: float | None


class Problem(ABC):
    """Lives for one call of `step`."""

    run: Run
    ranks: Ranks
    repeatable = True  # whether f can be evaluated at more than one point in a step

    @abstractmethod
    def evaluate(self) -> Evaluation:
        """Evaluate f at the values that the variables hold now."""

    @abstractmethod
    def recall(self) -> Evaluation:
        """The variables that took part in the last step, with the gradients it stored."""

    def probe(self) -> Evaluation:
        """Evaluate f once more in this step, and leave as little trace as possible."""
        return self.evaluate()


def dot(a: Tensor, b: Tensor) -> Tensor:
    """⟨a, b⟩, of which `Totals` keeps the real part."""
    if a.ndim != 1:
        a, b = a.reshape(-1), b.reshape(-1)
    return torch.vdot(a, b) if a.is_complex() else torch.dot(a, b)


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1).to(tensors[0].device) for tensor in tensors])
