"""Steps on mini-batches. The paper's theorem does not cover them.

With u a running subgradient of g, h = ∇f + u, m the average of ∇f, and D the root mean square
of h, entry by entry:

    z = x + τ·u − (lr·η / D)·(m + u),    x⁺ = prox_{τg}(z),    u⁺ = (z − x⁺) / τ,    τ = LAG·η / D

An entry at zero leaves it only when its gradient outweighs the penalty over about LAG steps, so
noise does not undo sparsity. η, the length of a step in one entry, is the smaller of two
bounds: a lower estimate of the distance from the start to a solution, after Prodigy (Mishchenko and
Defazio), and the distance travelled over the root of the steps taken, after DoG (Ivgi et al.).
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..._errors import AdaPGWarning, NonFiniteError
from ...prox import Joint
from ...prox._foreign import Zero
from ..kernels import minibatch as kernels
from ..kernels.blocks import blocks
from ..problem.buffers import Buffer, LastPoint, Number
from ..problem.measure import measure
from ..problem.report import Readings, Report
from ..problem.totals import Totals
from ..problem.variables import Evaluation, Group, Problem, Variable
from .shared.step_sizes import Settings

GRADIENT_DECAY = 0.9
SQUARE_DECAY = 0.99
DISTANCE_DECAY = SQUARE_DECAY**0.5
DISTANCE_MULTIPLE = 4.0
PACE_MULTIPLE = 2.0
LAG = 30.0
FIRST_STEP = 1e-3  # relative to the root mean square of x
SIZE_OF_ZERO = 1e-2  # stands in for that root mean square when x starts at zero
SMALLEST_FLOOR = 1e-8  # of D, relative to the largest gradient so far
BACK_OFFS = 10


class MiniBatchBuffers(LastPoint):
    __slots__ = ()
    gradient_average = Buffer()  # m
    start = Buffer()
    subgradient = Buffer()  # u
    mean_square = Buffer()  # of h
    weighted_sum = Buffer()  # of h, weighted by the step lengths
    batches = Number(0)
    tensor_mean_square = Number(0.0)  # of h, over all the entries


class Sums(NamedTuple):
    """Over one variable."""

    squares: float  # ‖h‖²
    correlation: float  # ⟨h, start − x⟩
    weighted_sum: float  # its L1 norm
    point_squares: float  # ‖x‖²
    magnitudes: float  # ‖h‖₁
    weighted_travel: float  # ⟨|h|, |start − x|⟩


class Operands(NamedTuple):
    """The gradients, then all that a step writes: of one variable, or of a block."""

    gradients: kernels.Tensors
    points: kernels.Tensors
    last_points: kernels.Tensors
    gradient_averages: kernels.Tensors
    mean_squares: kernels.Tensors
    subgradients: kernels.Tensors
    weighted_sums: kernels.Tensors

    @classmethod
    def of(cls, variables: list[Variable]) -> Operands:
        def row(v: Variable, own: MiniBatchBuffers) -> tuple[Tensor, ...]:
            averages = own.gradient_average, own.mean_square, own.subgradient, own.weighted_sum
            return v.grad, v.x, own.last_point, *averages

        return cls(*zip(*(row(v, v.buffers) for v in variables)))

    def copy(self) -> Operands:
        return Operands(self.gradients, *(tuple(t.clone() for t in column) for column in self[1:]))


@dataclass
class MiniBatch:
    Buffers: ClassVar = MiniBatchBuffers

    iteration: int = 0
    length: float = 0.0  # η
    correlation: float = 0.0  # of h with start − x, weighted as `weighted_sum` is
    distance: float = 0.0  # to a solution, estimated from below
    travel: float = 0.0  # the farthest from the start so far
    sum_of_squared_lr: float = 0.0
    peak_gradient: float = 0.0  # the largest root mean square of h
    failures: int = 0  # non-finite batches in a row
    loss: float = math.nan
    subgradient_norm: float = math.inf  # ‖h‖

    def step(self, problem: Problem, settings: Settings) -> Report:
        """One evaluation; a second one only to recover from a non-finite first."""
        here = problem.evaluate()
        if here.groups and not self._advance(problem, here):
            return Report(self._recover(problem, here))
        return Report(here)

    def _advance(self, problem: Problem, here: Evaluation) -> bool:
        """Take the step, unless anything is not finite."""
        if (measured := _measure(problem, here)) is None:
            return False
        sums, self.loss = measured
        self._choose_length(here, Sums(*map(sum, zip(*sums.values()))))
        scale = max(self.peak_gradient, here.precision.tiny**0.5 / SMALLEST_FLOOR)
        mean_squares = {v: _tensor_mean_square(v, sums[v]) for v in sums}

        # A prox that may raise works on copies, so that an error changes nothing.
        staged = {
            group: _updated_copies(group, self.length, scale, mean_squares)
            for group in here.groups
            if not group.g._acts_on_pieces()
        }
        self.correlation *= DISTANCE_DECAY
        for group in here.groups:
            if group in staged:
                for v, updated in zip(group.variables, staged[group]):
                    torch._foreach_copy_(sum(Operands.of([v])[1:], ()), sum(updated[1:], ()))
            else:
                _update_in_place(group, self.length, scale)
            for v in group.variables:
                own: MiniBatchBuffers = v.buffers
                if not own.batches:  # a jump into the feasible set is no travel, and no force
                    own.start.copy_(v.x)
                    own.subgradient.zero_()
                self.correlation += self.length * group.lr * sums[v].correlation
                own.tensor_mean_square, own.batches = mean_squares[v], own.batches + 1
                own.mark_stored()
        self.iteration, self.failures = self.iteration + 1, 0
        return True

    def _choose_length(self, here: Evaluation, total: Sums) -> None:
        entries = sum(variable.tensor.numel() for variable in here.variables) or 1
        if not self.distance:
            size = math.sqrt(total.point_squares / entries) or SIZE_OF_ZERO
            self.distance = self.travel = FIRST_STEP * size
        if total.weighted_sum:
            self.distance = max(self.distance, self.correlation / total.weighted_sum)
        if total.magnitudes:
            self.travel = max(self.travel, total.weighted_travel / total.magnitudes)
        self.sum_of_squared_lr += max(group.lr for group in here.groups) ** 2
        pace = self.travel / math.sqrt(max(self.sum_of_squared_lr, 1.0))
        self.length = min(DISTANCE_MULTIPLE * self.distance, PACE_MULTIPLE * pace)
        self.peak_gradient = max(self.peak_gradient, math.sqrt(total.squares / entries))
        self.subgradient_norm = math.sqrt(total.squares)

    def _recover(self, problem: Problem, here: Evaluation) -> Evaluation:
        """Undo the last step and halve the length. With a closure, retry this batch from there."""
        fault = measure(problem, here, compare=False).describe_fault()
        if self.iteration == 0 or self.failures >= BACK_OFFS:
            raise here.error or NonFiniteError(f"{fault}, and no shorter step can cure it")
        self.failures, self.length, self.correlation = self.failures + 1, self.length / 2, 0.0
        self.distance = self.length / DISTANCE_MULTIPLE
        if not problem.repeatable:
            message = f"{fault}: skipped this batch, undid the last step and halved the step size"
            warnings.warn(message, AdaPGWarning, stacklevel=2)
            here.go_back()
            return here
        entry = here.copy_points()
        try:
            here.go_back()
            if not self._advance(problem, before := problem.probe()):
                message = f"{fault}, before the last step too. Check this batch."
                raise before.error or NonFiniteError(message)
        except BaseException:
            here.assign(entry)
            raise
        return before

    @property
    def readings(self) -> Readings:
        return Readings(self.iteration, self.loss, self.subgradient_norm, self.length)


def _measure(problem: Problem, here: Evaluation) -> tuple[dict[Variable, Sums], float] | None:
    """The sums of each variable, and the loss. `None` if anything is not finite."""
    variables = here.variables
    totals = Totals(problem.ranks, len(variables) + 1, len(Sums._fields))
    for row, v in enumerate(variables):
        own: MiniBatchBuffers = v.buffers
        for terms in kernels.distance_sums(
            point=v.x,
            gradient=v.grad,
            subgradient=own.subgradient,
            start=own.start if own.batches else v.x,
            weighted_sum=own.weighted_sum,
        ):
            totals.add(row, v.share, terms)
    has_loss = here.add_loss(totals, len(variables))
    table = totals.read()
    if not math.isfinite(sum(map(sum, table))):
        return None
    sums = {variable: Sums(*row) for variable, row in zip(variables, table)}
    return sums, table[-1][0] if has_loss else math.nan


def _newest_weight(decay: float, batches: int) -> float:
    """The weight of the newest term in an average that is free of start-up bias."""
    return (1 - decay) / (1 - decay ** (batches + 1))


def _tensor_mean_square(variable: Variable, sums: Sums) -> float:
    own: MiniBatchBuffers = variable.buffers
    newest, mean = sums.squares / (variable.tensor.numel() or 1), own.tensor_mean_square
    return mean + _newest_weight(SQUARE_DECAY, own.batches) * (newest - mean)


def _floor(scale: float, batches: int) -> float:
    """Added to D. Until u has settled, an entry with no gradient must not get an endless step."""
    return scale * max((batches + 1) ** -3, SMALLEST_FLOOR)


def _lag(group: Group) -> float:
    # Only for a convex g does x stay the prox of x + τ·u however large τ is.
    return LAG if group.g.convex else 1.0


def _take_in_batch(block: Operands, batches: int, step: float, scale: float) -> kernels.Tensors:
    """Store x, update the averages, and return D."""
    torch._foreach_copy_(block.last_points, block.points)
    return kernels.update_averages_(
        gradients=block.gradients,
        subgradients=block.subgradients,
        gradient_averages=block.gradient_averages,
        mean_squares=block.mean_squares,
        weighted_sums=block.weighted_sums,
        gradient_weight=_newest_weight(GRADIENT_DECAY, batches),
        square_weight=_newest_weight(SQUARE_DECAY, batches),
        sum_decay=DISTANCE_DECAY,
        sum_weight=step,
        floor=_floor(scale, batches),
    )


def _to_prox_input(
    block: Operands, roots: kernels.Tensors, length: float, group: Group
) -> kernels.Tensors:
    return kernels.to_prox_input_(
        points=block.points,
        gradient_averages=block.gradient_averages,
        subgradients=block.subgradients,
        roots=roots,
        length=length,
        lag=_lag(group),
        lr=group.lr,
    )


def _update_in_place(group: Group, length: float, scale: float) -> None:
    for batches in {v.buffers.batches for v in group.variables}:
        alike = Operands.of([v for v in group.variables if v.buffers.batches == batches])
        for block in map(Operands._make, blocks(*alike)):
            roots = _take_in_batch(block, batches, length * group.lr, scale)
            if not group.lr:
                continue
            steps = _to_prox_input(block, roots, length, group)
            if not isinstance(group.g, Zero):
                for z, u, step in zip(block.points, block.subgradients, steps):
                    result = group.g._unchecked_prox(z, step)
                    kernels.take_prox_result_(point=z, subgradient=u, result=result, prox_step=step)


def _updated_copies(
    group: Group, length: float, scale: float, mean_squares: dict[Variable, float]
) -> list[Operands]:
    variables = group.variables
    copies = [Operands.of([v]).copy() for v in variables]
    tensor_roots = [
        math.sqrt(mean_squares[v]) + _floor(scale, v.buffers.batches) for v in variables
    ]
    if isinstance(group.g, Joint):
        tensor_roots = [sum(tensor_roots) / len(variables)] * len(variables)
    steps: list[Tensor | float] = []
    for v, copy, tensor_root in zip(variables, copies, tensor_roots):
        roots = _take_in_batch(copy, v.buffers.batches, length * group.lr, scale)
        if group.lr and group.g.elementwise:
            steps += _to_prox_input(copy, roots, length, group)
        elif group.lr:
            step = kernels.to_prox_input_with_one_step_(
                point=copy.points[0],
                gradient_average=copy.gradient_averages[0],
                subgradient=copy.subgradients[0],
                root=roots[0],
                tensor_root=tensor_root,
                length=length,
                lag=_lag(group),
                lr=group.lr,
            )
            steps.append(step)
    if group.lr:
        results = group.prox([copy.points[0] for copy in copies], steps)
        for copy, result, prox_step in zip(copies, results, steps):
            z, u = copy.points[0], copy.subgradients[0]
            kernels.take_prox_result_(point=z, subgradient=u, result=result, prox_step=prox_step)
    return copies
