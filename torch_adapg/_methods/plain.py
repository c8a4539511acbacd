"""The paper's iteration, AdaPG^{q,r}."""

import math
from dataclasses import dataclass

from .._problem import Evaluation, Problem, Report, Secant, measure
from .shared.adaptive_method import SecantMethod
from .shared.moves import advance
from .shared.step_sizes import step_ceiling


@dataclass
class Plain(SecantMethod):
    def step(self, problem: Problem) -> Report:
        here = problem.evaluate()  # ∇f(x^k)
        if here.groups and self.sizes.iteration:
            secant = measure(problem, here)  # ℓ_k and L_k
            if secant.finite and not self.search.probes_left:
                return self._iterate(problem, here, secant)
            return self._recover(problem, here, secant)
        return self._start(problem, here, self.search)

    def _iterate(self, problem: Problem, here: Evaluation, secant: Secant) -> Report:
        sizes = self.sizes
        step_size = self.sizes.current
        self.loss = secant.known_loss
        self.residual = sizes.residual(secant)
        self.point_norm = secant.point_norm
        moved = self.residual < math.inf  # With every lr at 0 there is nothing to learn from.
        if moved:
            convex = all(group.g.convex for group in here.groups)
            ceiling = step_ceiling(secant, step_size, convex=convex)
            sizes.adapt(secant, problem.settings, ceiling)  # γ_{k+1}
        advance(here, sizes.current)  # x^{k+1} = prox_{γ_{k+1} g}(x^k − γ_{k+1} ∇f(x^k)).
        sizes.count_step(here)
        self.failures = 0
        return Report(here, secant=secant if moved else None, secant_step_size=step_size)
