"""The conditions of optimality as a fixed point, with their derivative at one point.

With q = (x, y) and F(q) = (∇f(x) + Aᵀy, −Ax), a solution has q = P(q − T·F(q)) for any steps T,
where P is the prox of g beside that of h*. In coordinates in which T is the identity, the
Jacobian J of P is symmetric, and so is M = S·F′, where S changes the sign of y. Newton's step and
the gradient of the solution then both take a solve with one symmetric matrix:

    K = S·J·(I − J) + J·M·J
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .minres import minres
from .objective import Objective, Point, transposed_jacobian_times
from .solution import Steps
from .vectors import ratio

EXACT_STEPS = 500  # A system up to this size gets the steps that solve it exactly.
MAX_ORTHOGONAL_UNKNOWNS = 2000  # Beyond, orthogonal vectors would cost more than the products.


class Solved(NamedTuple):
    vector: Tensor
    residual: Tensor


class Linearization:
    """The fixed-point map and its derivative, at one point.

    Attributes:
        mapped: P(q − T·F(q)), in a graph that reaches all that the problem depends on.
        move: That minus q, in the scaled coordinates.
    """

    def __init__(
        self, objective: Objective, joined: Tensor, steps: Steps, point: Point | None = None
    ) -> None:
        """`point` is x with a graph, if the caller has that."""
        self.objective = objective
        self.joined = joined
        self.unknowns = steps.primal.shape[-1]
        self.roots = torch.cat(steps, -1).sqrt()
        self.signs = torch.cat([torch.ones_like(steps.primal), -torch.ones_like(steps.dual)], -1)
        x, y = self._split(joined)
        self.point = point or objective.evaluate(x, keeps_graph=True)
        with torch.enable_grad():
            gradient = self.point.gradient.where(self.point.is_finite, 0.0)
            forward = x - steps.primal * gradient
            if objective.maps:
                forward = forward - steps.primal * objective.adjoint(y)
                forward = torch.cat([forward, y + steps.dual * objective.images(x)])
            self.forward = forward if forward.requires_grad else forward.requires_grad_()
            primal, dual = self._split(self.forward)
            self.mapped = objective.g.prox(primal, steps.primal)
            if objective.maps:
                self.mapped = torch.cat([self.mapped, objective.h.conjugate_prox(dual, steps.dual)])
        self.move = (self.mapped.detach() - joined) / self.roots

    def newton_step(self, enough: Tensor, most_steps: int) -> Solved:
        """The move of q, in the scaled coordinates, to the fixed point of the linearized map."""
        found = self._solve(self.signs * self.move - self._curved(self.move), enough, most_steps)
        return found._replace(vector=self.move + found.vector)

    def adjoint(self, gradient: Tensor, accuracy: float, most_steps: int) -> Solved:
        """From a gradient with respect to the fixed point, that with respect to `mapped`.

        The accuracy and the residual are relative.
        """
        target = gradient * self.roots
        norm = self._jacobian_times(target).norm(dim=-1, keepdim=True)
        free = self._solve(target, accuracy * norm, most_steps).vector
        total = target + self.signs * free - self._curved(free)
        # On a singular system, the residual that MINRES keeps track of falls all the same.
        residual = self._jacobian_times(total) - self.signs * free
        return Solved(total / self.roots, ratio(residual.norm(dim=-1, keepdim=True), norm))

    def _solve(self, target: Tensor, enough: Tensor, most_steps: int) -> Solved:
        """J·K⁻¹·J·target."""
        target = self._jacobian_times(target)
        is_small = self.unknowns <= MAX_ORTHOGONAL_UNKNOWNS
        solution, residual = minres(
            self._product, target, enough, most_steps, keeps_orthogonal=is_small
        )
        return Solved(self._jacobian_times(solution), residual)

    def _product(self, vector: Tensor) -> Tensor:
        free = self._jacobian_times(vector)
        return self._jacobian_times(self.signs * (vector - free) + self._curved(free))

    def _jacobian_times(self, vector: Tensor) -> Tensor:
        return self.roots * transposed_jacobian_times(
            self.mapped, self.forward, vector / self.roots
        )

    def _curved(self, vector: Tensor) -> Tensor:
        """M·vector."""
        x, y = self._split(self.roots * vector)
        product = self.point.hessian_times(x)
        if self.objective.maps:
            product = torch.cat([product + self.objective.adjoint(y), self.objective.images(x)])
        return self.roots * product

    def _split(self, joined: Tensor) -> tuple[Tensor, Tensor]:
        return joined[..., : self.unknowns], joined[..., self.unknowns :]
