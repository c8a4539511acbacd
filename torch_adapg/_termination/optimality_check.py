"""Spends a few fresh evaluations to learn how far from optimal a point is.

Nothing here is taken from the run's history, so neither a wild start nor an earlier objective can
colour the result.
"""

import math

import torch
from torch import Tensor

from .._problem import (
    LONG_STEP_EXPONENT,
    PROBE_EXPONENT,
    Neighbourhood,
    Scale,
    Scaling,
    equilibrate,
)
from .._rounding import CHAIN_ERROR, SUM_ERROR
from .coordinate_probes import CoordinateProbes
from .decrement import Decrement, Model, newton_decrement
from .diagnosis import has_kink, has_wrong_gradient
from .optimality import Optimality, Thresholds

CLEAR_OF_NOISE = 1e3  # A probe has this times the energy of the noise.
# So much of a smooth f's third derivative is not mistaken for noise.
THIRD_DERIVATIVE_ALLOWANCE = 1e3
RELATIVE_PROBES = 3
SHARE_OF_G = 1e-2  # A probe has met g if that makes this share of the residual's change.
LEAP = 1e-2  # No rounding explains a change of the loss by this share of its size.
CLOSE_POINT = 1e-6  # A small problem's objective counts as zero only within this error of x.
SHORTEST_NONCONVEX_STEP = 1e-2  # Under this share of an entry's scale, rounding loses a step.


class OptimalityCheck:
    def __init__(self, near: Neighbourhood, loss: float, objective: float) -> None:
        self.near = near
        self.eps = near.precision.eps
        known = [abs(value) for value in (objective, loss) if math.isfinite(value)]
        self.objective = known[0] if known else 0.0
        self.loss = loss
        self.size_of_f = max(known, default=0.0)
        self.is_close = False  # Whether each entry has been probed by itself.
        self.has_met_g = False  # Whether a probe has met a kink or the curvature of g.
        self._use(equilibrate(near, loss))

    def _use(self, found: Scaling) -> None:
        near = self.near
        self.found = found
        self.scales = _for_each_prox(near, found.scales)
        self.roots = near.flat(self.scales)  # The square roots of the entries' steps.
        self.weights = torch.where(found.curved, found.scales / self.roots, 1.0).clamp(min=1)
        self.residual = near.residual(near.point, near.gradient, self.scales)
        self.size, slope = near.sums(
            (near.point / found.scales).abs().square() * found.curved,
            (near.gradient * self.roots * (found.curved & near.active)).abs().square(),
        )
        # The squared size of the gradient's terms.
        self.terms = slope + self.size_of_f
        self.rounding = self.eps**2 * (self.size + self.terms)  # In units of the objective.

    def check(self, thresholds: Thresholds) -> Optimality:
        by_objective = thresholds.objective * self.objective
        # A fit can be this good and still be far from the best one, so x has to be closer then.
        point = max(min(thresholds.point, CLOSE_POINT), CHAIN_ERROR * self.eps)
        loose = max(by_objective, thresholds.point**2 * self.size)
        probes = self._look_closely(point) if self._decrease_of_one_step() <= loose else None
        if probes and probes.find_plateau(by_objective):
            return Optimality(False, by_objective, fault="flat")
        free_entries = len(probes.indices) if probes else 0
        point = min(point, thresholds.point) if free_entries else thresholds.point
        enough = max(by_objective, point**2 * self.size)
        energy = max(enough, CLEAR_OF_NOISE * SUM_ERROR**2 * self.rounding)
        noise = self._noise(energy, self.terms)
        gap = self._decrease_of_one_step()
        worst = gap + self._unresolved()
        found = Decrement(0.0, 0.0, 0.0)
        if gap <= enough:
            model = self._model(max(energy, CLEAR_OF_NOISE * noise))
            model = model._replace(free_entries=free_entries, draw=self._draw)
            model = model._replace(is_smooth=lambda: self.is_close and not self.has_met_g)
            found = newton_decrement(model, enough)
            gap = max(gap, found.decrease)
            worst = max(worst, found.bound)
        passed = worst + noise <= by_objective
        if not passed and enough > by_objective:
            # So close a look may have missed rounding that is coarser than the dtype's.
            noise = max(noise, self._noise(self.eps ** (2 * PROBE_EXPONENT) * self.size, self.size))
            is_near = found.distance**2 <= thresholds.entry**2 * self.size
            passed = worst + noise <= enough and is_near
        if passed:
            passed = self.found.is_reliable and self._each_entry_has_converged(thresholds.entry)
        if not noise and has_wrong_gradient(self.near, self.loss, self.found.scales):
            return Optimality(False, math.inf, fault="wrong gradient")
        if passed and noise and has_kink(self.near, self.loss):  # Scales mean nothing at a kink.
            return Optimality(False, gap + noise, fault="kink")
        is_about_zero = 0 < by_objective < enough
        if passed and is_about_zero and self._falls_outward(abs(self.objective) / 2):
            return Optimality(False, abs(self.objective), fault="no minimum")
        return Optimality(
            passed=passed or self._zero_is_optimal(thresholds.zero),
            gap=gap + noise,
            at_precision=gap + noise <= CHAIN_ERROR**2 * self.rounding,
            noise=math.sqrt(noise / self.rounding) if noise else 0.0,
            fault=found.fault,
            is_partial=found.is_partial,
        )

    def _look_closely(self, point: float) -> CoordinateProbes | None:
        """Mend the scales of a small problem, unless its objective is zero to within this of x."""
        if not (self.objective and CoordinateProbes.are_affordable(self.near)):
            return None
        probes = CoordinateProbes(self.near, self.size_of_f)
        found = self.found
        scales = probes.scales(found.scales, CLEAR_OF_NOISE * self.rounding)
        self._use(found._replace(scales=scales, curved=found.curved | (scales != found.scales)))
        if self.objective > point**2 * self.size:
            self.is_close = True
            return probes
        self._use(found)
        return None

    def _falls_outward(self, enough: float) -> bool:
        """The gradient of a saturated loss rounds to zero, although the loss still falls."""
        near = self.near
        return near.objective_at(near.feasible(near.point)) < self.objective - enough

    def _draw(self) -> Tensor:
        return self.near.random_signs() * self.near.active

    def _decrease_of_one_step(self) -> float:
        """An entry that the step takes to a kink of g gains in proportion to its distance."""
        near = self.near
        move = self.roots.square() * self.residual
        return max(near.sums(move.conj() * near.own_residual, move.conj() * self.residual)) / 2

    def _unresolved(self) -> float:
        """What rounding may hide where the prox has one step, far too short for some entries."""
        moves = self.eps ** (1 + LONG_STEP_EXPONENT) * self.near.point.abs() / self.roots
        return self.near.sums((moves * self.weights).square())[0] / 2

    def _noise(self, energy: float, reach: float) -> float:
        """The squared error of the scaled gradient, or 0 if its dtype explains that.

        It shows in the second difference along a probe of this energy. So does the bend of a
        smooth f, which is taken to be near a quadratic up to an energy of `reach`.
        """
        near = self.near
        free = self.near.active
        if not (energy and reach and self.rounding):
            return 0.0
        length = math.sqrt(energy / max(near.sums(free)[0], 1))
        end = near.feasible(length * self.roots * free * near.random_signs())
        middle = (near.point + end) / 2
        far = near.gradient_at(end)
        halfway = None if far is None else near.gradient_at(middle)
        if far is None or halfway is None:
            return 0.0
        bend = ((far - halfway) - (halfway - near.gradient)) * self.roots * free
        noise = near.dot(bend, bend) / 6
        explained = (
            CHAIN_ERROR**2 * self.rounding + THIRD_DERIVATIVE_ALLOWANCE * energy * energy / reach
        )
        return noise if noise > explained else 0.0

    def _change_of_residual(self, point: Tensor) -> Tensor | None:
        near = self.near
        found = near.evaluate_at(point)
        if found is None:
            return None
        loss, gradient = found
        if self.is_close and abs(loss - self.loss) > LEAP * self.terms:
            slopes = (abs(near.dot(point - near.point, g)) for g in (near.gradient, gradient))
            if abs(loss - self.loss) > 2 * max(slopes):  # The probe has leapt to a plateau.
                return None
        change = near.residual(point, gradient, self.scales) - self.residual
        of_f = gradient - near.gradient
        weights = self.roots * near.active
        size, by_g = near.sums(*((part * weights).abs().square() for part in (of_f, change - of_f)))
        self.has_met_g |= by_g > SHARE_OF_G**2 * size + CHAIN_ERROR**2 * self.eps**2 * self.terms
        return change

    def _model(self, energy: float) -> Model:
        near = self.near
        roots = self.roots

        def probe(move: Tensor) -> tuple[Tensor, Tensor] | None:
            point = near.feasible(roots * move)
            change = self._change_of_residual(point)
            return None if change is None else ((point - near.point) / roots, change * roots)

        return Model(
            residual=self.residual * roots,
            probe=probe,
            dot=near.dot,
            weights=self.weights,
            entries=near.entries * (2 if near.point.is_complex() else 1),
            energy=energy,
            radius=math.sqrt(max(self.size + self.terms, energy)),
            rounding=(SUM_ERROR * self.eps) ** 2 * self.terms,
        )

    def _each_entry_has_converged(self, share: float) -> bool:
        """Whether a change of x by this share would explain the residual of every entry.

        The objective hardly notices an entry that is small or flat beside the others.
        """
        near = self.near
        residual = self.residual.abs()
        floor = share**2 * math.sqrt(self.size) * self.roots  # For entries that tend to 0.
        reach = share * torch.maximum(near.point.abs(), floor)
        own_root = self.roots * self.weights
        explained = reach / own_root / own_root + share * near.gradient.abs()
        if self.size <= (CHAIN_ERROR * self.eps) ** 2 * self.terms:  # All of x is rounding.
            explained = explained + SUM_ERROR * self.eps * math.sqrt(self.terms) / own_root
        for _ in range(RELATIVE_PROBES):
            if not near.sums(residual > explained)[0]:
                return True
            change = self._change_of_residual(near.feasible(reach * near.random_signs()))
            explained = explained if change is None else explained + change.abs()
        return not near.sums(residual > explained)[0]

    def _zero_is_optimal(self, norm: float) -> bool:
        """If x and the objective tend to zero, no relative error falls. So try zero itself."""
        near = self.near
        if near.dot(near.point, near.point) > norm * norm:
            return False
        origin = near.feasible(-near.point)
        if near.sums(origin.abs())[0]:
            return False
        gradient = near.gradient_at(origin)
        return gradient is not None and not near.sums(gradient.abs())[0]


def _for_each_prox(near: Neighbourhood, scales: Tensor) -> list[Scale]:
    """Under a nonconvex g, a longer step than the run's may jump to another basin."""
    if not all(group.g.convex for group in near.groups):
        scales = near.flat(near.own_scales).clamp(SHORTEST_NONCONVEX_STEP * scales, scales)
    return near.admissible(scales)
