"""Safeguarded quasi-Newton steps that need nothing of g but its prox.

At the anchor x, the AdaPG step is e = prox(x − γ∇f) − x, with the residual r = −e/γ. L-BFGS on r
gives a correction δ to that step, and the trial is prox(x − γ∇f + tδ). The trial is kept if a
bound on the change of f + g shows enough descent. Else t shrinks, down to the AdaPG step at t = 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..._errors import NonFiniteError
from ...prox._foreign import Zero
from ..kernels import quasi_newton as kernels
from ..kernels.blocks import dot
from ..kernels.proximal_gradient import squared_distance
from ..problem.buffers import Buffer, LastEvaluation
from ..problem.measure import Secant, measure
from ..problem.report import Readings, Report
from ..problem.sharding import stacked_zeros
from ..problem.totals import Totals
from ..problem.variables import Evaluation, Group, Problem
from .lbfgs import MEMORY, ROWS, History
from .shared.back_off import BACK_OFFS, back_off
from .shared.first_step import FirstStepSearch, first_step
from .shared.moves import advance, proximal_point
from .shared.step_sizes import Settings, StepSizes, step_ceiling

SUFFICIENT = 1e-4  # of the decrease that the AdaPG step predicts
TRIALS = 2  # evaluations that may fail before the AdaPG step is taken
SHRINK = 0.3  # of t, after a failed trial
SMALLEST_FRACTION = 1e-3  # a t under this is not worth a trial
FRACTION_AFTER_FAILURE = 1e-2  # at least, so that t recovers within a few steps
MOST_SHRINK = 100.0  # of γ at once, since a long move may overstate L
LOSS_ROUNDINGS = 16.0  # the error of a loss, in units of eps times its terms


class AnchorBuffers(LastEvaluation):
    """The last point is the anchor."""

    __slots__ = ()
    anchor_residual = Buffer()
    correction = Buffer()
    history = Buffer(lambda like: stacked_zeros(like.detach(), ROWS))


class Trial(NamedTuple):
    points: list[Tensor]
    predicted_change: float  # an upper bound on ⟨∇f, s⟩ + g(x + s) − g(x)
    slope: float  # ⟨∇f, s⟩


@dataclass
class Accelerated:
    Buffers: ClassVar = AnchorBuffers

    sizes: StepSizes = field(default_factory=StepSizes)
    history: History = field(default_factory=History)
    anchored: bool = False  # whether the buffers describe the point that the variables hold
    fraction: float = 1.0  # the t to try first
    predicted_decrease: float = 0.0  # γ‖r‖², of the AdaPG step from the anchor
    nonconvex_decrease: float = 0.0  # the part of it that is due to groups with a nonconvex g
    first_loss: float = 0.0  # since the history began
    loss: float = math.nan
    residual: float = math.inf

    def step(self, problem: Problem, settings: Settings) -> Report:
        anchor = problem.recall()
        if not (self.anchored and anchor.groups and _still_at(problem, anchor)):
            return self._find_anchor(problem, settings)
        if not math.isnan(self.loss):
            anchor.loss = anchor.variables[0].x.real.new_full((), self.loss)
        try:
            here, secant = self._search(problem, anchor)
            if [id(v.tensor) for v in here.variables] != [id(v.tensor) for v in anchor.variables]:
                self.anchored = False  # the closure now reaches other parameters
                return Report(anchor)
            return self._move_anchor(problem, settings, anchor, here, secant)
        except BaseException:
            anchor.go_back()
            raise

    def _find_anchor(self, problem: Problem, settings: Settings) -> Report:
        """An anchor must be feasible, so it is the end of an AdaPG step."""
        sizes, here = self.sizes, problem.evaluate()
        if not here.groups:
            return Report(here)
        if not sizes.iteration:
            start, probed = first_step(problem, settings, here, sizes, FirstStepSearch())
            self.loss, self.residual = start.known_loss, start.gradient_norm
            return Report(here, probed_lipschitz=probed)
        secant = measure(problem, here)
        if not secant.finite:
            here, secant = back_off(problem, sizes, here, secant)
        elif not self.anchored:
            return self._move_anchor(problem, settings, here, here, secant)

        # The variables were written by hand, perhaps to a point outside the feasible set.
        report = Report(here, secant_step_size=sizes.current)
        self.loss, self.residual = secant.known_loss, sizes.residual(secant)
        if self.residual < math.inf:
            report.secant, convex = secant, all(group.g.convex for group in here.groups)
            sizes.adapt(secant, settings, step_ceiling(secant, sizes.current, convex=convex))
        advance(here, sizes.current)
        sizes.count_step(here)
        self.anchored = False
        return report

    def _search(self, problem: Problem, anchor: Evaluation) -> tuple[Evaluation, Secant]:
        """Move the variables to the first acceptable point."""
        needed = -SUFFICIENT * self.predicted_decrease
        fraction, trials = self.fraction, TRIALS if self.history.slots else 0
        while trials and fraction > SMALLEST_FRACTION:
            trial = self._trial(problem, anchor, fraction)
            if trial.predicted_change < needed:  # else f, if convex, cannot make up for it
                trials -= 1
                here, secant = _evaluate_at(problem, anchor, trial)
                if secant.finite and trial.predicted_change + self._excess(secant, trial) <= needed:
                    self.fraction = min(1.0, fraction / SHRINK)
                    return here, secant
            fraction *= SHRINK
        self.fraction = min(1.0, max(fraction, FRACTION_AFTER_FAILURE) / SHRINK)
        return self._backtrack(problem, anchor)

    def _backtrack(self, problem: Problem, anchor: Evaluation) -> tuple[Evaluation, Secant]:
        """The AdaPG step, with γ cut until it descends."""
        for attempt in range(1, BACK_OFFS + 1):
            trial = self._trial(problem, anchor, 0.0)
            here, secant = _evaluate_at(problem, anchor, trial)
            # For a convex f, ⟨s, d⟩ bounds the excess with no help from a noisy loss.
            bound = secant.s_dot_d if secant.s_dot_d > 0 else math.inf
            excess = min(self._excess(secant, trial), bound)
            descends = excess <= -(1 - SUFFICIENT) * trial.predicted_change
            if secant.finite and (descends or secant.s_norm <= 4 * secant.eps * secant.point_norm):
                return here, secant
            shorter = self.sizes.current / 2 ** (1 if secant.finite else attempt)
            if secant.finite and secant.lipschitz:
                shorter = max(min(shorter, 1 / secant.lipschitz), shorter / MOST_SHRINK)
            self.sizes.restart_at(shorter)
        if secant.finite:
            return here, secant
        raise NonFiniteError(f"{secant.describe_fault()}, and a shorter step does not cure it")

    def _trial(self, problem: Problem, anchor: Evaluation, fraction: float) -> Trial:
        """The bound needs no value of a convex g: each prox gives a subgradient at its result."""
        count = len(anchor.groups)
        totals = Totals(problem.ranks, 3 * count, 2)  # the sums, then g after, then g before
        steps = [self.sizes.current * self.sizes.last_lr(group.index) for group in anchor.groups]
        points: list[Tensor] = []
        for row, (group, step) in enumerate(zip(anchor.groups, steps)):
            starts = [v.buffers.last_point for v in group.variables]
            inputs = [
                kernels.trial_input(
                    anchor=x,
                    gradient=v.grad,
                    correction=v.buffers.correction,
                    step=step,
                    fraction=fraction,
                )
                for v, x in zip(group.variables, starts)
            ]
            results = group.prox(inputs, step) if step else starts
            points += results
            for v, x, result in zip(group.variables, starts, results):
                sums = kernels.trial_sums(
                    trial=result,
                    anchor=x,
                    gradient=v.grad,
                    residual=v.buffers.anchor_residual,
                    correction=v.buffers.correction,
                    step=step,
                    fraction=fraction,
                )
                totals.add(row, v.share, sums)
            if not group.g.convex:
                group.add_value(totals, count + row, results)
                group.add_value(totals, 2 * count + row, starts)

        table = totals.read()
        change = self.nonconvex_decrease - self.predicted_decrease if fraction else 0.0
        for row, (group, step) in enumerate(zip(anchor.groups, steps)):
            (slope, fall), (after, _), (before, _) = table[row::count]
            if not group.g.convex:
                change += slope + after - before
            elif step:
                change -= fall / step
        return Trial(points, change, sum(slope for slope, _ in table[:count]))

    def _excess(self, secant: Secant, trial: Trial) -> float:
        """f(x + s) − f(x) − ⟨∇f, s⟩: from the losses, or within their noise from the gradients."""
        trapezoid = secant.s_dot_d / 2
        if secant.loss is None or math.isnan(self.loss):
            return trapezoid
        excess = secant.loss - self.loss - trial.slope
        size = abs(secant.loss) + abs(self.loss) + secant.gradient_norm * secant.point_norm
        if not 0 <= excess <= secant.s_dot_d:  # impossible for a convex f: the loss has cancelled
            size += abs(self.first_loss)
        return (
            trapezoid if abs(excess - trapezoid) <= LOSS_ROUNDINGS * secant.eps * size else excess
        )

    def _move_anchor(
        self,
        problem: Problem,
        settings: Settings,
        start: Evaluation,
        here: Evaluation,
        secant: Secant,
    ) -> Report:
        """Make the evaluated point the anchor, and prepare the next correction."""
        sizes, continues = self.sizes, start is not here
        report = Report(start, here, secant_step_size=sizes.current)
        if sizes.residual(secant) < math.inf:
            report.secant = secant
            sizes.adapt(secant, settings, step_ceiling(secant, sizes.current))
        found = [_residuals(group, sizes.current) for group in here.groups]

        # No user code runs from here on, so the buffers change as a whole.
        if not continues:
            self.history, self.fraction, self.first_loss = History(), 1.0, secant.loss or 0.0
        slot = self.history.next_slot()
        totals = Totals(problem.ranks, 2 + len(here.groups), ROWS + 1)
        for row, (group, (residuals, masks)) in enumerate(zip(here.groups, found), 2):
            for v, residual, free in zip(group.variables, residuals, masks):
                if continues:
                    products = kernels.record_pair_(
                        history=v.buffers.history,
                        s_row=slot,
                        y_row=MEMORY + slot,
                        point=v.x,
                        anchor=v.buffers.last_point,
                        residual=residual,
                        anchor_residual=v.buffers.anchor_residual,
                        free=free,
                    )
                    totals.add(0, v.share, products[0])
                    totals.add(1, v.share, products[1])
                totals.add(row, v.share, [dot(residual, residual)])
                v.buffers.store(v.x, v.grad)
                v.buffers.anchor_residual.copy_(residual)
        with_y, with_residual, *rest = totals.read()
        squares = [row[0] for row in rest]

        if continues:
            self.history.record(slot, with_y)
        if self.history.slots:
            scale, weights = self.history.inverse_hessian_times(with_residual)
            for group, (residuals, masks) in zip(here.groups, found):
                for v, residual, free in zip(group.variables, residuals, masks):
                    kernels.write_correction_(
                        correction=v.buffers.correction,
                        history=v.buffers.history,
                        row_weights=weights,
                        residual=residual,
                        residual_weight=scale - sizes.current * group.lr,
                        free=free,
                    )
        decreases = {g: square * sizes.current * g.lr for g, square in zip(here.groups, squares)}
        self.predicted_decrease = sum(decreases.values())
        self.nonconvex_decrease = sum(d for group, d in decreases.items() if not group.g.convex)
        self.residual = math.sqrt(sum(squares)) if any(g.lr for g in here.groups) else math.inf
        self.loss, self.anchored = secant.known_loss, True
        sizes.count_step(here)
        return report

    @property
    def readings(self) -> Readings:
        sizes = self.sizes
        estimates = sizes.current, sizes.curvature, sizes.lipschitz
        return Readings(sizes.iteration, self.loss, self.residual, *estimates, self.anchored)


def _still_at(problem: Problem, anchor: Evaluation) -> bool:
    """Whether nobody has written to the variables since the last step."""
    totals = Totals(problem.ranks, 1, 1)
    for v in anchor.variables:
        totals.add(0, v.share, [squared_distance(v.x, v.buffers.last_point)])
    return totals.read()[0][0] == 0


def _evaluate_at(problem: Problem, anchor: Evaluation, trial: Trial) -> tuple[Evaluation, Secant]:
    anchor.assign(trial.points)
    here = problem.evaluate()
    return here, measure(problem, here)


def _residuals(group: Group, step_size: float) -> tuple[list[Tensor], list[kernels.Mask]]:
    """The residual of each variable, and its free entries.

    An entry is pinned, at zero or at a bound, if a step twice as long leaves it in the same place.
    """
    step, variables = step_size * group.lr, group.variables
    if step == 0:
        return [torch.zeros_like(v.x) for v in variables], [0] * len(variables)
    if isinstance(group.g, Zero):
        return [v.grad for v in variables], [1] * len(variables)
    nears, fars = proximal_point(group, step_size), proximal_point(group, 2 * step_size)
    residuals = [
        kernels.fixed_point_residual(point=v.x, stepped=near, step=step)
        for v, near in zip(variables, nears)
    ]
    return residuals, [kernels.free_entries(near=near, far=far) for near, far in zip(nears, fars)]
