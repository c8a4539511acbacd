"""Variables in groups, their evaluation, and the problem that evaluates them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...prox import Joint, Operator
from ...prox._arithmetic import split
from .sharding import is_sharded, part_of, whole
from .totals import Ranks, Totals

SINGLE, DOUBLE = torch.finfo(torch.float32), torch.finfo(torch.float64)


@dataclass(eq=False, slots=True)
class Variable:
    """One tensor that is being optimized, with its gradient at one evaluation."""

    tensor: Tensor
    buffers: Any  # of the class that the method in use asks for
    share: float  # one over the number of ranks that hold this part
    x: Tensor  # this rank's part of the tensor
    grad: Tensor


@dataclass(eq=False, slots=True)
class Group:
    """Variables that share a prox and a multiplier on the step."""

    index: int  # among the optimizer's parameter groups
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
            return [self.g._unchecked_prox(point, step) for point, step in zip(points, steps)]
        parts = split(
            self.g._unchecked_prox(_joined(points), steps[0]), [p.numel() for p in points]
        )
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

    def assign(self, points: Sequence[Tensor]) -> None:
        for variable, point in zip(self.variables, points):
            variable.x.copy_(point)

    def only(self, variables: list[Variable]) -> Group:
        return Group(self.index, self.g, self.lr, variables)


@dataclass(eq=False, slots=True)
class Evaluation:
    """f and its gradient at one point. Variables that got no gradient are left out."""

    loss: Any
    groups: list[Group]

    @property
    def variables(self) -> list[Variable]:
        return [variable for group in self.groups for variable in group.variables]

    @property
    def precision(self) -> torch.finfo:
        """The limits of the narrowest dtype among the variables."""
        for group in self.groups:
            for variable in group.variables:
                if variable.x.dtype in (torch.float32, torch.complex64):
                    return SINGLE
        return DOUBLE

    def copy_points(self) -> list[Tensor]:
        return [variable.x.clone() for variable in self.variables]

    def assign(self, points: Sequence[Tensor]) -> None:
        for variable, point in zip(self.variables, points):
            variable.x.copy_(point)

    def go_back(self) -> None:
        """Return to the stored point."""
        for variable in self.variables:
            if variable.buffers.has_last_point:
                variable.x.copy_(variable.buffers.last_point)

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


class Problem(ABC):
    """Lives for one call of `step`."""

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


def _joined(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1).to(tensors[0].device) for tensor in tensors])
