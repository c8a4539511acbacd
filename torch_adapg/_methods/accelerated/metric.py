"""The diagonal metric of accelerated steps: entry i steps by γ·dᵢ², as if x were d·θ.

Every few steps it learns from the stored pairs. At rarer times probes measure it afresh, which
bridges the many decades between raw columns at once.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ..._problem import Evaluation, Neighbourhood, Problem, equilibrate
from .lbfgs import MEMORY
from .pair_scales import balancing_factors, distortion

FIRST_UPDATE = 20  # Steps, after which an easy problem is nearly solved.
UPDATE_SPACING = 8  # The next update comes at this multiple of the steps so far.
LEARNING_PERIOD = MEMORY // 2  # Steps, which renew half of the pairs.
# Probes that cross kinks, or wake dead units, find scales that fit the real moves this much worse.
MOST_DISTORTION = 10.0
# No update if the predicted decrease fell by this factor in FIRST_UPDATE steps.
FAST_PROGRESS = 1e-3
BY_ENTRY = 0.0  # In place of a variable's scale: its buffer has one for each entry.


@dataclass
class Metric:
    """The scales are normalized so that Σ d⁻² = 1, which keeps γ safe as a step for all entries."""

    scales: tuple[float, ...] = ()  # One for each variable, or none for the identity.
    next_update: int = FIRST_UPDATE
    last_update: int = 0
    decrease_at_update: float = 0.0
    has_learnt: bool = False  # Whether pairs have changed it, as they do with many entries.

    @classmethod
    def starting_at(cls, iteration: int) -> Metric:
        return cls(next_update=iteration + FIRST_UPDATE, last_update=iteration)

    def fits(self, evaluation: Evaluation) -> bool:
        """Whether the proxes, which the user may swap, are of the kinds that it was measured for.

        An elementwise prox may have its tensors joined, which leaves no room for one scale each.
        """
        counts = (
            (group.g, sum(len(v.tensors) for v in group.variables)) for group in evaluation.groups
        )
        takes_entry_steps = []
        for g, count in counts:
            takes_entry_steps += [g._takes_entry_steps()] * count
        if len(self.scales) not in (0, len(takes_entry_steps)):
            return False
        pairs = zip(takes_entry_steps, self.scales)
        return all(takes == (scale == BY_ENTRY) for takes, scale in pairs)

    def attach(self, evaluation: Evaluation) -> Evaluation:
        if self.scales and self.fits(evaluation):
            evaluation.scaled = True
            position = 0
            for v in evaluation.variables:
                scale = self.scales[position]
                position = position + len(v.tensors)
                v.scale = v.buffers.scale.real if scale == BY_ENTRY else scale
        return evaluation

    def request_update(self) -> None:
        self.next_update = 0

    def is_due(self, iteration: int, decrease: float) -> bool:
        """Updates come ever more rarely, and not while progress is fast."""
        self.decrease_at_update = self.decrease_at_update or decrease
        if iteration < self.next_update:
            return False
        periods = (iteration - self.last_update) / FIRST_UPDATE
        fast = decrease < FAST_PROGRESS**periods * self.decrease_at_update
        asked = not self.next_update
        self.last_update = iteration
        self.decrease_at_update = 0.0
        self.next_update = max(iteration + FIRST_UPDATE, 0 if fast else UPDATE_SPACING * iteration)
        return asked or (decrease > 0 and not fast)

    def update(
        self,
        problem: Problem,
        here: Evaluation,
        pairs: dict[int, float],
        loss: float,
        step_size: float,
        seed: int,
    ) -> float | None:
        """Measure the scales. If they are better, give them to `here` and return the new γ."""
        if not _can_be_scaled(problem, here):
            return None
        near = Neighbourhood(problem, here, step_size, seed)
        for v in here.variables:  # Probes may reuse the memory of the gradients.
            v.grad = v.grad.clone()
        found = equilibrate(near, loss)
        if found.was_uniform or (self.has_learnt and not found.is_reliable):
            return None
        factors = found.scales / near.flat(near.own_scales)
        if distortion(near, pairs, factors) > MOST_DISTORTION:
            return None
        return _adopt(near, here, found.scales)

    def learn(
        self, problem: Problem, here: Evaluation, pairs: dict[int, float], step_size: float
    ) -> float | None:
        """As `update`, from the stored pairs instead of probes."""
        if len(pairs) < LEARNING_PERIOD or not _can_be_scaled(problem, here):
            return None
        near = Neighbourhood(problem, here, step_size, seed=0)
        # Where the pairs span all directions, they leave the metric nothing to do.
        factors = balancing_factors(near, pairs) if near.entries > MEMORY else None
        if factors is None:
            return None
        self.has_learnt = True
        scales = near.flat([v.scale * math.sqrt(step_size) for v in near.variables])
        return _adopt(near, here, scales * factors)

    def store(self, here: Evaluation) -> None:
        scales = []
        for group in here.groups:
            for v in group.variables:
                by_entry = group.g._takes_entry_steps()
                if by_entry:
                    v.buffers.scale.copy_(v.scale)
                scales += [BY_ENTRY if by_entry else float(v.scale)] * len(v.tensors)
        self.scales = tuple(scales)


def _can_be_scaled(problem: Problem, here: Evaluation) -> bool:
    one_step = len(here.variables) == 1 and not here.groups[0].g._takes_entry_steps()
    return (problem.ranks.is_split or not one_step) and any(group.lr for group in here.groups)


def _adopt(near: Neighbourhood, here: Evaluation, roots_of_steps: Tensor) -> float | None:
    """Split the steps into γ and the scales. `None` if the dtype cannot hold them."""
    roots = near.admissible(roots_of_steps)
    (curvature,) = near.sums(near.flat(roots).pow(-2))
    if not 0 < curvature < math.inf:
        return None
    for v, root in zip(near.variables, roots):
        v.scale = root * math.sqrt(curvature)
    here.scaled = True
    return 1 / curvature
