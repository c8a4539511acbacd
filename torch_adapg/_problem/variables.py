"""Variables in groups, their evaluation, and the problem that evaluates them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _compiled as compiled
from .._distributed import GlobalSums, Ranks, is_sharded, part_of, whole
from .._errors import is_domain_error
from .._kernels.batched_prox import batched_prox, check_finite
from .._kernels.proximal_gradient import Scale, plus, refined_residual, step_with_residual
from .._rule import Schedule
from ..prox import Joint, Operator
from ..prox._arithmetic import by_entry, split
from ..prox._foreign import Zero
from ..prox._forms import Shrinkage

Tensors = Sequence[Tensor]
Closure = Callable[[], Any]
SINGLE = torch.finfo(torch.float32)
DOUBLE = torch.finfo(torch.float64)
PROJECTION_EXPONENT = 0.4  # A prox whose step is the least number to this power only projects.
LONG_STEP_EXPONENT = 0.75  # A long step is 1/eps to this power times the usual one.
ENDLESS_STEP = 1e30  # With this step, a prox goes to where its function is least.


@dataclass(eq=False, slots=True)
class Variable:
    """One tensor that is being optimized, with its gradient at one evaluation."""

    tensor: Tensor
    buffers: Any  # Of the class that the method in use asks for.
    share: float  # One over the number of ranks that hold this part.
    x: Tensor  # This rank's part of the tensor.
    grad: Tensor
    scale: Scale = 1.0  # d of a diagonal metric.
    mask: Tensor | None = None  # The pruned entries.
    flattened: Tensors = ()  # The tensors that it stands for, if several.

    @property
    def tensors(self) -> Tensors:
        return self.flattened or (self.tensor,)


class Stepped(NamedTuple):
    """The end of a proximal gradient step, for each variable of a group."""

    points: Tensors
    residuals: Tensors  # Each is ∇f at the start, plus a subgradient of g at the end.


class BatchOptions(NamedTuple):
    """The options of a group that only mini-batch steps use."""

    betas: tuple[float, float] = 0.9, 0.99
    eps: float = 0.0
    step_size: float | None = None
    orthogonalize: bool = False


NO_OPTIONS = BatchOptions()


@dataclass(eq=False, slots=True)
class Group:
    """Variables that share a prox and a multiplier on the step."""

    index: int  # Its place among the optimizer's parameter groups.
    g: Operator
    lr: float
    variables: list[Variable]
    weight_decay: float = 0.0
    options: BatchOptions = NO_OPTIONS

    def prox(self, points: Tensors, step: float | Sequence[Any]) -> list[Tensor]:
        """The prox at this rank's parts of one point for each variable; steps may differ."""
        steps: Sequence[Any] = step if isinstance(step, Sequence) else [step] * len(points)
        tensors = [variable.tensor for variable in self.variables]
        if not any(map(is_sharded, tensors)) or self.g._acts_on_pieces():
            return self._prox_whole(points, steps)
        steps = [whole(s, t) if by_entry(s) else s for s, t in zip(steps, tensors)]
        results = self._prox_whole(list(map(whole, points, tensors)), steps)
        return list(map(part_of, results, tensors))

    def finite_prox(self, points: Tensors, step: float | Sequence[Any]) -> list[Tensor]:
        """`prox`, for results that become the parameters with no evaluation to test them."""
        results = self.prox(points, step)
        check_finite(self.g, points, results)
        return results

    def steps(self, step: float) -> list[Scale]:
        """The step of each variable in the metric."""
        return [step * v.scale * v.scale for v in self.variables]

    def forward_backward(
        self, points: Tensors, gradients: Tensors, steps: Sequence[Scale], *, precise: bool
    ) -> Stepped:
        """A step from these points.

        Its residual carries the rounding of x over the step, which can drown the gradient along
        flat directions. `precise` removes most of that with a second prox: for a convex g and a
        subgradient u at p, prox(p + long·u) is p at any step, however long.
        """
        ends, residuals = self._step(points, gradients, steps)
        if isinstance(self.g, Zero) or not (precise and self.g.convex):
            return Stepped(ends, residuals)
        longs = self.long_steps(steps)
        inputs = [plus(p, r - grad, t) for p, r, grad, t in zip(ends, residuals, gradients, longs)]
        rows = zip(residuals, ends, self.prox(inputs, longs), steps, longs)
        refined = [
            refined_residual(residual=r, stepped=end, again=again, step=step, long_step=long)
            for r, end, again, step, long in rows
        ]
        return Stepped(ends, refined)

    def _step(self, points: Tensors, gradients: Tensors, steps: Sequence[Scale]) -> Stepped:
        rows = list(zip(points, gradients, steps))
        form = self.g._form()
        if isinstance(self.g, Zero) or not rows:
            return Stepped([plus(x, grad, -step) for x, grad, step in rows], gradients)
        if isinstance(form, Shrinkage) and all(compiled.takes(*row) for row in rows):
            pairs = (step_with_residual(point=x, gradient=g, step=t, form=form) for x, g, t in rows)
            return Stepped(*zip(*pairs))
        ends = self.prox([plus(x, grad, -step) for x, grad, step in rows], steps)
        return Stepped(ends, [(x - end).div_(step) for x, end, step in zip(points, ends, steps)])

    def long_steps(self, steps: Sequence[Scale]) -> list[Scale]:
        """Steps that turn a move of one rounding into one that is still small beside x."""
        limits = Evaluation(None, [self]).precision
        factor = limits.eps**-LONG_STEP_EXPONENT
        longest = limits.max**0.9
        longs = (step * factor for step in steps)
        return [t.clamp(max=longest) if isinstance(t, Tensor) else min(t, longest) for t in longs]

    def _prox_whole(self, points: Tensors, steps: Sequence[Any]) -> list[Tensor]:
        if not (isinstance(self.g, Joint) and points):
            return batched_prox(self.g, points, steps)
        result = self.g._unchecked_prox(concatenated(points), steps[0])
        parts = split(result, [point.numel() for point in points])
        return [part.reshape(point.shape).to(point) for part, point in zip(parts, points)]

    def add_value(self, totals: GlobalSums, row: int, points: Tensors) -> None:
        """Add g at these points to a row."""
        if self.g._acts_on_pieces():
            for variable, point in zip(self.variables, points):
                totals.add(row, variable.share, [self.g(point)])
            return
        full = [whole(point, variable.tensor) for point, variable in zip(points, self.variables)]
        arguments = [concatenated(full)] if isinstance(self.g, Joint) else full
        for v, point in zip(self.variables, arguments):
            share = 1 / totals.ranks.size if is_sharded(v.tensor) else v.share
            totals.add(row, share, [self.g(point)])

    def only(self, variables: list[Variable]) -> Group:
        return replace(self, variables=variables)


@dataclass(eq=False)
class Evaluation:
    """f and its gradient at one point. Variables that got no gradient are left out."""

    loss: Any
    groups: list[Group]
    error: Exception | None = None  # What f raised, if the point is outside its domain.
    scaled: bool = False  # Whether the variables have scales.
    decay: Sequence[tuple[float, Tensor]] = ()  # Terms to add to the loss, each with its share.

    @property
    def variables(self) -> list[Variable]:
        return [variable for group in self.groups for variable in group.variables]

    @property
    def precision(self) -> torch.finfo:
        """The limits of the narrowest dtype in which a variable is stepped."""
        for group in self.groups:
            for variable in group.variables:
                if variable.x.dtype not in (torch.float64, torch.complex128):
                    return SINGLE
        return DOUBLE

    def copy_points(self) -> list[Tensor]:
        return [variable.x.clone() for variable in self.variables]

    def assign(self, points: Tensors) -> None:
        for variable, point in zip(self.variables, points):
            variable.x.copy_(point)

    def project(self, points: Tensors) -> list[Tensor]:
        """The nearest points in the domain of g."""
        step = self.precision.tiny**PROJECTION_EXPONENT
        parts = iter(points)
        ends = []
        for group in self.groups:
            ends += group.prox([next(parts) for _ in group.variables], group.steps(step))
        return ends

    def restore_last_point(self) -> None:
        """Return to the stored point."""
        for variable in self.variables:
            if variable.buffers.was_stepped:
                variable.x.copy_(variable.buffers.last_point)

    def add_loss(self, totals: GlobalSums, row: int) -> bool:
        """Add the loss, averaged over ranks, to a row; say whether there was one."""
        loss = self.loss
        if isinstance(loss, Tensor) and loss.numel() == 1:
            loss = loss.full_tensor() if is_sharded(loss) else loss  # type: ignore[attr-defined]
        elif not isinstance(loss, float):
            return False
        term = [loss] if isinstance(loss, float) else loss.reshape(1)
        totals.add(row, 1 / totals.ranks.size, term)
        for share, decay in self.decay:
            totals.add(row, share, decay)
        return True


class Settings(NamedTuple):
    """The user's options."""

    pair: tuple[float, float]
    schedule: Schedule | None
    initial_step: float | None


class Problem(ABC):
    """Lives for one call of `step`."""

    ranks: Ranks
    settings: Settings
    composite_terms: Sequence[Any] = ()  # Each is a `CompositeTerm`, to be added to f + g.
    can_flatten = False  # Whether an evaluation may be rebuilt with other variables.
    repeatable = True  # Whether f can be evaluated at more than one point in a step.
    # In a capturable step, ∇f is to be multiplied by this, and 0 says that it has overflowed.
    gradient_scale: Tensor | float = 1.0
    clip_factor = 1.0  # On average, clipping has multiplied ∇f by this.

    def evaluate(self) -> Evaluation:
        """Evaluate f at the values that the variables hold now.

        An error that means "outside the domain" is a loss of NaN, given a point to go back to.
        """
        try:
            return self._evaluate()
        except (ValueError, RuntimeError, ArithmeticError) as error:
            if not is_domain_error(error):
                raise
            stored = self.stored()
            if not stored.groups:
                raise
            return Evaluation(math.nan, stored.groups, error)

    @abstractmethod
    def _evaluate(self) -> Evaluation: ...

    @abstractmethod
    def stored(self) -> Evaluation:
        """The variables that took part in the last step, with the gradients it stored."""

    def expect_probes(self) -> None:  # noqa: B027
        """Call this before the first evaluation of a step that will make several."""

    def probe(self) -> Evaluation:
        """Evaluate f once more in this step, and leave as little trace as possible."""
        return self.evaluate()


def concatenated(tensors: Tensors) -> Tensor:
    return torch.cat([tensor.reshape(-1).to(tensors[0].device) for tensor in tensors])
