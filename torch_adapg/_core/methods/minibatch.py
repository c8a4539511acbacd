"""Steps on mini-batches. The paper's theorem does not cover them.

With u a running subgradient of g, h = ∇f + u, m the average of ∇f, and D the root mean square
of h, entry by entry:

    z = x + τ·u − (lr·η / D)·(m + u),    x⁺ = prox_{τg}(z),    u⁺ = (z − x⁺) / τ,    τ = LAG·η / D

An entry at zero leaves it only when its gradient outweighs the penalty over about LAG steps, so
noise does not undo sparsity. η, the length of a step in one entry, comes from `step_length`.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..._errors import AdaPGWarning, NonFiniteError
from ...prox import Joint
from ...prox._foreign import Zero
from ..kernels import minibatch as kernels
from ..kernels.blocks import blocks_with_sources
from ..problem.buffers import Buffer, LastPoint, Number
from ..problem.measure import measure
from ..problem.report import Readings, Report
from ..problem.totals import Totals
from ..problem.variables import Evaluation, Group, Problem, Variable
from .shared.step_sizes import Settings
from .step_length import StepLength, Sums

SQUARE_DECAY = 0.99
LAG = 30.0
# D is at least this share of its tensor's typical h. Without that, an entry with next to no
# gradient takes full steps: a tiny penalty erases it, and a fitted model drifts for ever.
FLOOR = 1 / 30
SMALLEST_FLOOR = 1e-8  # relative to the largest gradient so far
BACK_OFFS = 10


class MiniBatchBuffers(LastPoint):
    __slots__ = ()
    gradient_average = Buffer()  # m
    start = Buffer()
    subgradient = Buffer()  # u
    mean_square = Buffer()  # of h
    batches = Number(0)
    typical_square = Number(0.0)  # (‖h‖² / ‖h‖₁)², which idle entries do not dilute, over all steps


class Scales(NamedTuple):
    """Of one variable's h, with this batch taken in."""

    typical_square: float
    floor: float  # of D
    root_mean_square: float


class Operands(NamedTuple):
    """The gradients, then all that a step writes: of one variable, or of a block."""

    gradients: kernels.Tensors
    points: kernels.Tensors
    last_points: kernels.Tensors
    gradient_averages: kernels.Tensors
    mean_squares: kernels.Tensors
    subgradients: kernels.Tensors

    @classmethod
    def of(cls, variables: list[Variable]) -> Operands:
        def row(v: Variable, own: MiniBatchBuffers) -> tuple[Tensor, ...]:
            averages = own.gradient_average, own.mean_square, own.subgradient
            return v.grad, v.x, own.last_point, *averages

        return cls(*zip(*(row(v, v.buffers) for v in variables)))

    def copy(self) -> Operands:
        return Operands(self.gradients, *(tuple(t.clone() for t in column) for column in self[1:]))


@dataclass
class MiniBatch:
    Buffers: ClassVar = MiniBatchBuffers

    iteration: int = 0
    length: StepLength = field(default_factory=StepLength)
    peak_gradient: float = 0.0  # the largest root mean square of h
    failures: int = 0  # non-finite batches in a row
    loss: float = math.nan
    subgradient_norm: float = math.inf  # ‖h‖

    def step(self, problem: Problem, settings: Settings) -> Report:
        """One evaluation; a second one only to recover from a non-finite first."""
        here = problem.evaluate()
        if here.groups and not self.advance(problem, here):
            return Report(self._recover(problem, here))
        return Report(here)

    def advance(self, problem: Problem, here: Evaluation) -> bool:
        """Take the step, unless anything is not finite."""
        if (measured := _measure(problem, here)) is None:
            return False
        sums, self.loss = measured
        total = Sums(*map(sum, zip(*sums.values())))
        entries = sum(variable.tensor.numel() for variable in here.variables) or 1
        length = self.length.choose(total, entries, max(group.lr for group in here.groups))
        self.peak_gradient = max(self.peak_gradient, math.sqrt(total.squares / entries))
        self.subgradient_norm = math.sqrt(total.squares)
        peak = max(self.peak_gradient, here.precision.tiny**0.5 / SMALLEST_FLOOR)
        scales = {v: _scales(v, sums[v], peak) for v in sums}

        # A prox that may raise works on copies, so that an error changes nothing.
        staged = {
            group: _updated_copies(group, length, scales)
            for group in here.groups
            if not group.g._acts_on_pieces()
        }
        for group in here.groups:
            if group in staged:
                for v, updated in zip(group.variables, staged[group]):
                    torch._foreach_copy_(sum(Operands.of([v])[1:], ()), sum(updated[1:], ()))
            else:
                _update_in_place(group, length, scales)
            for v in group.variables:
                own: MiniBatchBuffers = v.buffers
                if not own.batches:  # a jump into the feasible set is no travel, and no force
                    own.start.copy_(v.x)
                    own.subgradient.zero_()
                own.typical_square, own.batches = scales[v].typical_square, own.batches + 1
                own.mark_stored()
        self.length.record(
            sum(group.lr * sums[v].correlation for group in here.groups for v in group.variables)
        )
        self.iteration, self.failures = self.iteration + 1, 0
        return True

    def _recover(self, problem: Problem, here: Evaluation) -> Evaluation:
        """Undo the last step and halve the length. With a closure, retry this batch from there."""
        fault = measure(problem, here, compare=False).describe_fault()
        if self.iteration == 0 or self.failures >= BACK_OFFS:
            raise here.error or NonFiniteError(f"{fault}, and no shorter step can cure it")
        self.failures += 1
        self.length.halve()
        if not problem.repeatable:
            message = f"{fault}: skipped this batch, undid the last step and halved the step size"
            warnings.warn(message, AdaPGWarning, stacklevel=2)
            here.go_back()
            return here
        entry = here.copy_points()
        try:
            here.go_back()
            if not self.advance(problem, before := problem.probe()):
                message = f"{fault}, before the last step too. Check this batch."
                raise before.error or NonFiniteError(message)
        except BaseException:
            here.assign(entry)
            raise
        return before

    @property
    def readings(self) -> Readings:
        return Readings(self.iteration, self.loss, self.subgradient_norm, self.length.current)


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
            mean_square=own.mean_square,
            floor=FLOOR * math.sqrt(own.typical_square),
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


def _scales(variable: Variable, sums: Sums, peak_gradient: float) -> Scales:
    own: MiniBatchBuffers = variable.buffers
    newest = (sums.squares / sums.magnitudes) ** 2 if sums.magnitudes else 0.0
    typical_square = own.typical_square + (newest - own.typical_square) / (own.batches + 1)
    # Until u has settled, an entry with no gradient must not get a long step either.
    at_first = peak_gradient * max((own.batches + 1) ** -3, SMALLEST_FLOOR)
    weight = _newest_weight(SQUARE_DECAY, own.batches)
    squares = sums.mean_squares + weight * (sums.squares - sums.mean_squares)
    return Scales(
        typical_square=typical_square,
        floor=FLOOR * math.sqrt(typical_square) + at_first,
        root_mean_square=math.sqrt(squares / (variable.tensor.numel() or 1)) + at_first,
    )


def _lag(group: Group) -> float:
    # Only for a convex g does x stay the prox of x + τ·u however large τ is.
    return LAG if group.g.convex else 1.0


def _take_in_batch(
    block: Operands, group: Group, batches: int, length: float, floors: list[float]
) -> kernels.Tensors:
    """Store x, decay it, update the averages, and return D."""
    torch._foreach_copy_(block.last_points, block.points)
    if group.weight_decay:
        torch._foreach_mul_(block.points, max(1 - group.lr * length * group.weight_decay, 0.0))
    return kernels.update_averages_(
        gradients=block.gradients,
        subgradients=block.subgradients,
        gradient_averages=block.gradient_averages,
        mean_squares=block.mean_squares,
        gradient_weight=_newest_weight(group.momentum, batches),
        square_weight=_newest_weight(SQUARE_DECAY, batches),
        floors=floors,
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


def _update_in_place(group: Group, length: float, scales: dict[Variable, Scales]) -> None:
    for batches in {v.buffers.batches for v in group.variables}:
        alike = [v for v in group.variables if v.buffers.batches == batches]
        for sources, columns in blocks_with_sources(*Operands.of(alike)):
            block, floors = Operands._make(columns), [scales[alike[i]].floor for i in sources]
            roots = _take_in_batch(block, group, batches, length, floors)
            if not group.lr:
                continue
            steps = _to_prox_input(block, roots, length, group)
            if not isinstance(group.g, Zero):
                for z, u, step in zip(block.points, block.subgradients, steps):
                    result = group.g._unchecked_prox(z, step)
                    kernels.take_prox_result_(point=z, subgradient=u, result=result, prox_step=step)


def _updated_copies(group: Group, length: float, scales: dict[Variable, Scales]) -> list[Operands]:
    variables, selects = group.variables, group.g._selects_entries()
    copies = [Operands.of([v]).copy() for v in variables]
    tensor_roots = [scales[v].root_mean_square for v in variables]
    if isinstance(group.g, Joint):
        tensor_roots = [sum(tensor_roots) / len(variables)] * len(variables)
    steps: list[Tensor | float] = []
    for v, copy, tensor_root in zip(variables, copies, tensor_roots):
        roots = _take_in_batch(copy, group, v.buffers.batches, length, [scales[v].floor])
        if group.lr and (group.g.elementwise or selects):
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
    if not group.lr:
        return copies
    inputs = [copy.points[0] for copy in copies]
    if selects:
        # The projection in the metric keeps the largest z²·D. The floor of the first steps would
        # flatten D just when most entries go.
        squares = [copy.mean_squares[0].real for copy in copies]
        metrics = [v.sqrt() + torch.finfo(v.dtype).tiny ** 0.5 for v in squares]
        kept = group.prox([z * metric.sqrt() for z, metric in zip(inputs, metrics)], 1.0)
        results = [z.where(each != 0, 0) for z, each in zip(inputs, kept)]
    else:
        results = group.prox(inputs, steps)
    for z, copy, result, prox_step in zip(inputs, copies, results, steps):
        u = copy.subgradients[0]
        kernels.take_prox_result_(point=z, subgradient=u, result=result, prox_step=prox_step)
    return copies
