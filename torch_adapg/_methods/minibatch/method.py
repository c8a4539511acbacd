"""Steps on mini-batches. The paper's theorem does not cover them.

With u a running subgradient of g, h = ∇f + u, m the average of ∇f, and D the root mean square
of h, entry by entry:

    z = x + τ·u − (lr·η / D)·(m + u),    x⁺ = prox_{τg}(z),    u⁺ = (z − x⁺) / τ,    τ = LAG·η / D

An entry at zero leaves it only when its gradient outweighs the penalty over about LAG steps, so
noise does not undo sparsity. η, the length of a step in one entry, comes from `step_length`.
"""

import math
import warnings
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from ..._distributed import GlobalSums
from ..._errors import AdaPGWarning, NonFiniteError
from ..._kernels import minibatch as kernels
from ..._kernels.minibatch.operands import SumOperands
from ..._problem import Evaluation, Problem, Report, Status, Variable, measure
from ..protocol import Method
from .step_length import StepLength, Sums
from .update import SQUARE_DECAY, MiniBatchBuffers, Scales, newest_weight, update

# D is at least this share of its tensor's typical h. Without that, an entry with next to no
# gradient takes full steps: a tiny penalty erases it, and a fitted model drifts for ever.
FLOOR = 1 / 30
SMALLEST_FLOOR = 1e-8  # This is relative to the largest gradient so far.
BACK_OFFS = 10


class Measured(NamedTuple):
    sums: dict[Variable, Sums]
    total: Sums
    entries: int
    correlation: float  # It is weighted by each group's lr.
    loss: float


@dataclass
class MiniBatch(Method):
    Buffers: ClassVar = MiniBatchBuffers
    stochastic: ClassVar = True

    iteration: int = 0
    length: StepLength = field(default_factory=StepLength)
    peak_gradient: float = 0.0  # This is the largest root mean square of h.
    failures: int = 0  # It counts non-finite batches in a row.
    loss: float = math.nan
    subgradient_norm: float = math.inf  # This is ‖h‖.

    def step(self, problem: Problem) -> Report:
        """One evaluation; a second one only to recover from a non-finite first."""
        here = problem.evaluate()
        if here.groups and not self._advance(problem, here):
            return Report(self._recover(problem, here))
        return Report(here)

    def _advance(self, problem: Problem, here: Evaluation) -> bool:
        """Take the step, unless anything is not finite."""
        if (measured := _measure(problem, here)) is None:
            return False
        sums, total, entries, correlation, self.loss = measured
        length = self.length.choose(total, entries, max(group.lr for group in here.groups))
        self.peak_gradient = max(self.peak_gradient, math.sqrt(total.squares / entries))
        self.subgradient_norm = math.sqrt(total.squares)
        peak = max(self.peak_gradient, here.precision.tiny**0.5 / SMALLEST_FLOOR)
        scales = {v: _scales(v, sums[v], peak, problem.ranks.entries(v.tensor)) for v in sums}

        update(here.groups, length, scales)
        for group in here.groups:
            for v in group.variables:
                own: MiniBatchBuffers = v.buffers
                # A jump into the feasible set is no travel, and gives no subgradient.
                if not own.batches:
                    own.start.copy_(v.x)
                    own.subgradient.zero_()
                own.typical_square, own.batches = scales[v].typical_square, own.batches + 1
                own.mark_stored()
        self.length.record(correlation)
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
            here.restore_last_point()
            return here
        entry = here.copy_points()
        try:
            here.restore_last_point()
            if not self._advance(problem, before := problem.probe()):
                message = f"{fault}, before the last step too. Check this batch."
                raise before.error or NonFiniteError(message)
        except BaseException:
            here.assign(entry)
            raise
        return before

    @property
    def status(self) -> Status:
        return Status(self.iteration, self.loss, self.subgradient_norm, self.length.current)


def _measure(problem: Problem, here: Evaluation) -> Measured | None:
    """`None` if anything is not finite."""
    variables, ranks = here.variables, problem.ranks
    totals = GlobalSums(ranks.holders, len(variables) + 1, len(Sums._fields))
    for row, parts in enumerate(kernels.distance_sums([*map(_sum_operands, variables)])):
        for terms in parts:
            totals.add(row, 1.0 if ranks.is_split else variables[row].share, terms)
    has_loss = here.add_loss(totals, len(variables))
    *table, (loss, *_) = totals.read()
    sums = {variable: Sums(*row) for variable, row in zip(variables, table)}
    correlation = sum(g.lr * sums[v].correlation for g in here.groups for v in g.variables)
    entries = sum(ranks.entries(v.tensor) for v in variables)
    numbers = [entries, correlation, *map(sum, zip([0.0] * len(Sums._fields), *table))]
    if ranks.is_split:
        shares = [loss / ranks.size, *(number / ranks.copies for number in numbers)]
        loss, *numbers = ranks.sum_numbers(shares)
    # A rank that steps with no collective must not act on what the others cannot see.
    if not math.isfinite(sum(numbers) + (0.0 if ranks.is_replicated else loss)):
        return None
    total = Sums(*numbers[2:])
    return Measured(sums, total, round(numbers[0]) or 1, numbers[1], loss if has_loss else math.nan)


def _sum_operands(v: Variable) -> SumOperands:
    own: MiniBatchBuffers = v.buffers
    start, floor = own.start if own.batches else v.x, FLOOR * math.sqrt(own.typical_square)
    return SumOperands(v.x, v.grad, own.subgradient, start, own.mean_square, floor)


def _scales(variable: Variable, sums: Sums, peak_gradient: float, entries: int) -> Scales:
    own: MiniBatchBuffers = variable.buffers
    newest = (sums.squares / sums.magnitudes) ** 2 if sums.magnitudes else 0.0
    typical_square = own.typical_square + (newest - own.typical_square) / (own.batches + 1)
    # Until u has settled, an entry with no gradient must not get a long step either.
    at_first = peak_gradient * max((own.batches + 1) ** -3, SMALLEST_FLOOR)
    weight = newest_weight(SQUARE_DECAY, own.batches)
    squares = sums.mean_squares + weight * (sums.squares - sums.mean_squares)
    return Scales(
        typical_square=typical_square,
        floor=FLOOR * math.sqrt(typical_square) + at_first,
        root_mean_square=math.sqrt(squares / (entries or 1)) + at_first,
    )
