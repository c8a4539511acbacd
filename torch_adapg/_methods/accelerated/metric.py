"""The diagonal metric of accelerated steps: entry i steps by γ·dᵢ², as if x were d·θ."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..._problem import Evaluation, Neighbourhood, Problem, Scale, equilibrate

FIRST_UPDATE = 20  # An easy problem is nearly solved after so many steps.
FAST = 1e-3  # There is no update if the predicted decrease fell by this much in that many steps.
BY_ENTRY = 0.0  # In place of a variable's scale, it says that its buffer has one for each entry.


@dataclass
class Metric:
    """The scales are normalized so that Σ d⁻² = 1, which keeps γ safe as a step for all entries."""

    scales: tuple[float, ...] = ()  # There is one for each variable, or none for the identity.
    next_update: int = FIRST_UPDATE
    last_update: int = 0
    decrease_at_update: float = 0.0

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
        able = [takes for g, count in counts for takes in [g._takes_entry_steps()] * count]
        if len(self.scales) not in (0, len(able)):
            return False
        return all(takes == (scale == BY_ENTRY) for takes, scale in zip(able, self.scales))

    def attach(self, evaluation: Evaluation) -> Evaluation:
        if self.scales and self.fits(evaluation):
            evaluation.scaled = True
            position = 0
            for v in evaluation.variables:
                scale, position = self.scales[position], position + len(v.tensors)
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
        fast = decrease < FAST**periods * self.decrease_at_update
        asked = not self.next_update
        self.last_update, self.decrease_at_update = iteration, 0.0
        self.next_update = iteration + (FIRST_UPDATE if fast else max(iteration, FIRST_UPDATE))
        return asked or (decrease > 0 and not fast)

    def update(
        self, problem: Problem, here: Evaluation, loss: float, step_size: float, seed: int
    ) -> float | None:
        """Measure the scales. If they have changed, give them to `here` and return the new γ."""
        one_step = len(here.variables) == 1 and not here.groups[0].g._takes_entry_steps()
        if (one_step and not problem.ranks.is_split) or not any(group.lr for group in here.groups):
            return None
        near = Neighbourhood(problem, here, step_size, seed)
        for v in here.variables:  # Probes may reuse the memory of the gradients.
            v.grad = v.grad.clone()
        found = equilibrate(near, loss)
        if found.was_uniform:
            return None
        scales = near.admissible(found.scales)
        step_size = 1 / near.sums(near.flat(scales).pow(-2))[0]
        for v, scale in zip(near.variables, scales):
            v.scale = scale / step_size**0.5
        here.scaled = True
        return step_size

    def store(self, here: Evaluation) -> None:
        stored = [(_stored(v.scale, v.buffers.scale), len(v.tensors)) for v in here.variables]
        self.scales = tuple(scale for scale, count in stored for _ in range(count))
        self.decrease_at_update = 0.0


def _stored(scale: Scale, buffer: Tensor) -> float:
    if isinstance(scale, Tensor):
        buffer.copy_(scale)
        return BY_ENTRY
    return scale
