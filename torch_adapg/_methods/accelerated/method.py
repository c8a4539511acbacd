"""Safeguarded quasi-Newton steps that need nothing of g but its prox.

At the base point x, the AdaPG step is e = prox(x − γ∇f) − x, with the residual r = −e/γ. L-BFGS
on r gives a correction δ to that step, and the trial is prox(x − γ∇f + tδ − (1 − t)e). It is
kept if a bound on the change of f + g shows enough descent. Else t shrinks, or e is taken.
Each entry gets a step of its own: see `metric`.
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import torch

from ..._distributed import GlobalSums, stacked_zeros
from ..._errors import NonFiniteError
from ..._kernels import quasi_newton as kernels
from ..._kernels.proximal_gradient import plus, times
from ..._kernels.quasi_newton import Residual
from ..._problem import Evaluation, Group, Problem, Report, Secant, flattened, measure
from ..._problem.buffers import Buffer, LastEvaluation
from ..._rounding import CHAIN_ERROR, SUM_ERROR
from ...prox._foreign import Zero
from ..shared.adaptive_method import AdaptiveMethod
from ..shared.back_off import BACK_OFFS, back_off
from ..shared.first_step import LOSS_NOISE, MOST_SHRINK, FirstStepSearch
from ..shared.moves import advance, operands, squared_distance_to
from ..shared.step_sizes import step_ceiling
from .lbfgs import MEMORY, PRODUCTS, ROWS, CurvaturePairs
from .metric import LEARNING_PERIOD, Metric
from .trial import Correction, Trial, make_trial

# A trial must give this share of the decrease that the AdaPG step predicts.
SUFFICIENT_DECREASE = 1e-4
MAX_FAILED_TRIALS = 3  # Then the plain AdaPG step is taken.
SHRINK = 0.3  # When nothing tells by how much, t shrinks by this factor.
SHRINK_RANGE = 0.01, 0.5  # Bounds on the factor when t moves to the minimum of a parabola.
SMALLEST_FRACTION = 1e-6  # A t under this is not worth a trial.


class QuasiNewtonBuffers(LastEvaluation):
    """The last point is the base point. δ waits in the history's row for the next s."""

    last_residual = Buffer()
    scale = Buffer()
    history = Buffer(lambda like: stacked_zeros(like.detach(), ROWS))


@dataclass
class Accelerated(AdaptiveMethod):
    Buffers: ClassVar = QuasiNewtonBuffers
    accelerate: ClassVar = True
    line_search: ClassVar = True
    has_metric: ClassVar = True

    history: CurvaturePairs = field(default_factory=CurvaturePairs)
    metric: Metric = field(default_factory=Metric)
    # Whether the buffers describe the point that the variables hold.
    at_last_point: bool = False
    has_correction: bool = False
    precise: bool = False  # Whether the AdaPG step is so short that its rounding matters.
    predicted_decrease: float = 0.0  # γ‖r‖², for the AdaPG step from the base point.
    nonconvex_decrease: float = 0.0  # The part of that from groups with a nonconvex g.
    first_loss: float = 0.0  # The loss where the history began.

    def step(self, problem: Problem) -> Report:
        stored = problem.stored()
        if self.at_last_point and stored.groups and self.metric.fits(stored):
            with flattened(problem, stored) as view:
                base = self.metric.attach(stored if view is problem else view.stored())
                # The user may have written to the variables since the last step.
                last_points = [v.buffers.last_point for v in base.variables]
                if squared_distance_to(view, base, last_points) == 0:
                    return self._step_from(view, base)
        rescaled = bool(self.metric.scales)
        if rescaled:
            self.metric = Metric.starting_at(self.sizes.iteration)
        report = self._find_base_point(problem)
        report.rescaled |= rescaled
        return report

    def in_metric(self, evaluation: Evaluation) -> Evaluation:
        return self.metric.attach(evaluation)

    def after_failed_check(self) -> None:
        self.metric.request_update()

    def _step_from(self, problem: Problem, base: Evaluation) -> Report:
        if not math.isnan(self.loss):
            base.loss = base.variables[0].x.real.new_full((), self.loss)
        try:
            here, secant = self._search(problem, base)
            if not _same_variables(here, base):
                self.at_last_point = False  # The closure now reaches other parameters.
                return Report(base)
            return self._accept(problem, base, here, secant)
        except BaseException:
            base.restore_last_point()
            raise

    def _find_base_point(self, problem: Problem) -> Report:
        """A base point must be feasible, so it is the end of an AdaPG step."""
        sizes = self.sizes
        here = problem.evaluate()
        if not (here.groups and sizes.iteration):
            return self._start(problem, here, FirstStepSearch())
        secant = measure(problem, here)
        if not secant.finite:
            here, secant = back_off(problem, sizes, here, secant)
        elif not self.at_last_point:
            return self._accept(problem, here, here, secant)

        # The variables were written by hand, perhaps to a point outside the feasible set.
        report = Report(here, secant_step_size=sizes.current)
        self.loss = secant.known_loss
        self.residual = sizes.residual(secant)
        self.point_norm = secant.point_norm
        if self.residual < math.inf:
            report.secant = secant
            convex = all(group.g.convex for group in here.groups)
            ceiling = step_ceiling(secant, sizes.current, convex=convex)
            sizes.adapt(secant, problem.settings, ceiling)
        advance(here, sizes.current)
        sizes.count_step(here)
        self.at_last_point = False
        return report

    def _search(self, problem: Problem, base: Evaluation) -> tuple[Evaluation, Secant]:
        """Move the variables to the first acceptable point."""
        fraction = 1.0
        trials = MAX_FAILED_TRIALS if self.has_correction else 0
        while trials and fraction > SMALLEST_FRACTION:
            trial = self._trial(problem, base, fraction)
            shrink = SHRINK
            needed = -SUFFICIENT_DECREASE * fraction * self.predicted_decrease
            if trial.predicted_change < needed:  # Otherwise a convex f cannot make up for it.
                trials -= 1
                here, secant = self._evaluate_at(problem, base, trial)
                if secant.finite:
                    excess = self._excess(secant, trial)
                    if trial.predicted_change + excess <= needed:
                        return here, secant
                    least, most = SHRINK_RANGE
                    shrink = min(max(-trial.predicted_change / excess / 2, least), most)
            fraction *= shrink
        return self._backtrack(problem, base)

    def _backtrack(self, problem: Problem, base: Evaluation) -> tuple[Evaluation, Secant]:
        """The AdaPG step, with γ cut until it descends."""
        for attempt in range(1, BACK_OFFS + 1):
            trial = self._trial(problem, base, 0.0)
            here, secant = self._evaluate_at(problem, base, trial)
            # For a convex f, ⟨s, d⟩ bounds the excess with no help from a noisy loss.
            excess = self._excess(secant, trial)
            is_real_rise = excess - secant.s_dot_d > self._most_noise(secant)
            if 0 < secant.s_dot_d < excess and not is_real_rise:
                excess = secant.s_dot_d
            descends = excess <= -(1 - SUFFICIENT_DECREASE) * trial.predicted_change
            # A move that is lost in the rounding of ‖x‖ may still be long in a flat entry.
            is_lost = secant.s_norm <= SUM_ERROR * secant.eps * secant.point_norm
            is_lost &= not (secant.s_norm and excess > self._most_noise(secant))
            if secant.finite and (descends or is_lost):
                return here, secant
            shorter = self.sizes.current / 2 ** (1 if secant.finite else attempt)
            if secant.finite and secant.lipschitz:
                shorter = max(min(shorter, 1 / secant.lipschitz), shorter / MOST_SHRINK)
            self.sizes.restart_at(shorter)
        if secant.finite:
            return here, secant
        fault = f"{secant.describe_fault()}, and a shorter step does not cure it"
        raise here.error or NonFiniteError(fault)

    def _trial(self, problem: Problem, base: Evaluation, fraction: float) -> Trial:
        steps = [self.sizes.current * self.sizes.last_lr(group.index) for group in base.groups]
        decrease = self.predicted_decrease - self.nonconvex_decrease
        correction = Correction(fraction, self.history.next_slot(), decrease, self.precise)
        return make_trial(problem, base, steps, correction if fraction else None)

    def _evaluate_at(
        self, problem: Problem, base: Evaluation, trial: Trial
    ) -> tuple[Evaluation, Secant]:
        base.assign(trial.points)
        here = problem.evaluate()
        if _same_variables(here, base):
            self.metric.attach(here)
        return here, measure(problem, here)

    def _excess(self, secant: Secant, trial: Trial) -> float:
        """f(x + s) − f(x) − ⟨∇f, s⟩: from the losses, or within their noise from the gradients."""
        trapezoid = secant.s_dot_d / 2
        if secant.loss is None or math.isnan(self.loss):
            return trapezoid
        excess = secant.loss - self.loss - trial.slope
        size = abs(secant.loss) + abs(self.loss) + secant.gradient_norm * secant.point_norm
        # Terms of f may cancel, as with columns of large means, and then x's rounding counts too.
        size += secant.point_norm * math.sqrt(abs(self.loss) / self.sizes.current)
        # A convex f cannot leave this range, so terms of the loss have cancelled.
        if not 0 <= excess <= secant.s_dot_d:
            size += abs(self.first_loss)
        noise = min(CHAIN_ERROR * secant.eps * size, self._most_noise(secant))
        return trapezoid if abs(excess - trapezoid) <= noise else excess

    def _most_noise(self, secant: Secant) -> float:
        """A larger rise of the loss is real, whatever the gradients at its ends say."""
        return LOSS_NOISE * abs(self.loss) + secant.eps**0.5 * abs(self.first_loss)

    def _accept(
        self, problem: Problem, start: Evaluation, here: Evaluation, secant: Secant
    ) -> Report:
        """Make the evaluated point the base point, and prepare the next correction."""
        sizes = self.sizes
        continues = start is not here
        report = Report(start, here, secant_step_size=sizes.current)
        if sizes.residual(secant) < math.inf:
            report.secant = secant
            sizes.adapt(secant, problem.settings, step_ceiling(secant, sizes.current))
        move = math.sqrt(self.predicted_decrease * sizes.current)
        self.precise = move <= secant.eps**0.5 * secant.point_norm
        old_scales = [v.scale for v in here.variables]
        had_scales = bool(self.metric.scales)
        step_size = None
        is_measured = False
        if continues:
            step_size, is_measured = self._new_metric(problem, here, secant)
        if step_size:
            sizes.restart_at(step_size)
        if step_size and (is_measured or not had_scales):  # Learning changes lengths only a little.
            report.secant = None
            report.rescaled = True
        found = [_residuals(group, sizes.current, self.precise) for group in here.groups]

        # No user code runs from here on, so the buffers change as a whole.
        if step_size:
            for v, old in zip(here.variables, old_scales):
                kernels.rescale_(history=v.buffers.history, ratio=v.scale / old)
            self.metric.store(here)
        if not continues:
            self.history = CurvaturePairs()
            self.first_loss = secant.loss or 0.0
        products, sums = self._store_base_point(problem, here, found, continues)
        has_prox = any(type(group.g) is not Zero for group in here.groups)
        is_cautious = self.metric.has_learnt and not has_prox
        model = self.history.inverse_hessian_times(products, is_cautious)
        self.has_correction = model is not None
        if model is not None:
            scale, weights = model
            slot = self.history.next_slot()
            for group, residuals in zip(here.groups, found):
                weight = scale - sizes.current * group.lr
                for v, r in zip(group.variables, residuals):
                    kernels.write_correction_(v.buffers.history, slot, r, weight, weights)
        decreases = {g: row[0] * sizes.current * g.lr for g, row in zip(here.groups, sums)}
        self.predicted_decrease = sum(decreases.values())
        self.nonconvex_decrease = sum(d for group, d in decreases.items() if not group.g.convex)
        scaled, self.residual, self.point_norm = (math.sqrt(sum(column)) for column in zip(*sums))
        if any(group.lr for group in here.groups):
            report.scaled_residual = scaled
        else:
            self.residual = math.inf
        self.loss = secant.known_loss
        self.at_last_point = True
        sizes.count_step(here)
        return report

    def _new_metric(
        self, problem: Problem, here: Evaluation, secant: Secant
    ) -> tuple[float | None, bool]:
        """The new γ if `here` has got new scales, and whether probes have measured them."""
        metric = self.metric
        pairs = self.history.whole_pairs()
        sizes = self.sizes
        if metric.is_due(sizes.iteration, self.predicted_decrease):
            loss = secant.known_loss
            seed = sizes.iteration
            return metric.update(problem, here, pairs, loss, sizes.current, seed), True
        if sizes.iteration % LEARNING_PERIOD == 0:
            return metric.learn(problem, here, pairs, sizes.current), False
        return None, False

    def _store_base_point(
        self, problem: Problem, here: Evaluation, found: list[list[Residual]], continues: bool
    ) -> tuple[list[float], list[list[float]]]:
        """Returns the products of the history, and each group's ‖d·r‖², ‖r‖² and ‖x‖²."""
        slot = self.history.next_slot()
        products = []
        totals = GlobalSums(problem.ranks, 1 + len(here.groups), PRODUCTS)
        for row, (group, residuals) in enumerate(zip(here.groups, found), 1):
            for v, r in zip(group.variables, residuals):
                own = v.buffers
                s = own.history[slot]
                y = own.history[MEMORY + slot]
                norms = kernels.record_pair_(operands(v), r, s, y, own.last_residual)
                totals.add(row, v.share, norms)
                own.mark_stored()
                if continues:
                    products.append(times(kernels.history_products(own.history, r), v.share))
                else:
                    own.history.zero_()
        if continues:
            totals.add(0, 1.0, sum((p.to(products[0].device) for p in products[1:]), products[0]))
        table, *sums = totals.read()
        if continues:
            self.history.record(slot, table)
        return table, [row[:3] for row in sums]


def _same_variables(first: Evaluation, second: Evaluation) -> bool:
    return [id(v.tensor) for v in first.variables] == [id(v.tensor) for v in second.variables]


def _residuals(group: Group, step_size: float, precise: bool) -> list[Residual]:
    """An entry is pinned, at zero or at a bound, if a longer step leaves it in the same place."""
    variables = group.variables
    steps = group.steps(step_size * group.lr)
    points = [v.x for v in variables]
    gradients = [v.grad for v in variables]
    if not group.lr:
        return [Residual(torch.zeros_like(v.x), 0, v.scale) for v in variables]
    if isinstance(group.g, Zero):
        return [Residual(v.grad, 1, v.scale) for v in variables]
    nears, residuals = group.forward_backward(points, gradients, steps, precise=precise)
    longer = group.long_steps(steps) if precise and group.g.convex else [2 * t for t in steps]
    fars = group.prox([plus(x, grad, -t) for x, grad, t in zip(points, gradients, longer)], longer)
    masks = (kernels.free_entries(near=near, far=far) for near, far in zip(nears, fars))
    return [Residual(r, free, v.scale) for r, free, v in zip(residuals, masks, variables)]
