"""Which method solves a problem with terms: Newton's, `PrimalDual`, or both in turn."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._optim.primal_dual import DEFAULT_TOL
from .._termination.driver import Standing
from .._termination.optimality import Tolerance
from .._termination.result import Result
from .faults import require_differentiable_proxes
from .first_order import FirstOrder
from .newton.method import Newton
from .objective import Objective
from .solution import Solver, Steps

MAX_UNKNOWNS = 4000
MAX_DENSE_ENTRIES = 2**25  # Newton's method holds about five float64 matrices of this size.
# Newton's method takes some fifty factorizations. A first-order step takes as long as so many of
# their multiplications, and under a hundred such steps would solve nothing.
FACTORIZATIONS = 50
MULTIPLICATIONS_PER_STEP = 1e7
FEWEST_STEPS = 100


def is_for_newton(objective: Objective) -> bool:
    """Whether its matrices fit, and autograd can give them."""
    unknowns = objective.size
    entries = (objective.h.size + unknowns) * unknowns
    if not (objective.h.size and 0 < unknowns <= MAX_UNKNOWNS and entries <= MAX_DENSE_ENTRIES):
        return False
    start = objective.start()
    try:
        # A user's prox gets the user's dtype, and Newton's method needs float64 of it.
        functions = objective.g, objective.h
        if not all(each.convex and each.narrowest(start) == torch.float64 for each in functions):
            return False
        require_differentiable_proxes(objective, start)
        objective.evaluate(objective.g.project(start), keeps_graph=True).hessian_times(start)
    except (RuntimeError, ValueError, ArithmeticError):
        return False  # If the problem itself is at fault, `PrimalDual` says so.
    return True


def head_start(objective: Objective, max_steps: int) -> int:
    """The steps that `PrimalDual` gets first: half as long as Newton's method would take.

    It solves a well-scaled problem, such as an image, far sooner than a few thousand unknowns can
    be factorized. Nothing else tells whether a problem is one of those.
    """
    multiplications = FACTORIZATIONS * objective.size**2 * (objective.h.size + objective.size / 3)
    steps = int(multiplications / MULTIPLICATIONS_PER_STEP / 2)
    return min(steps, max_steps // 2) if steps >= FEWEST_STEPS else 0


class InTurn(Solver):
    """`PrimalDual` for its head start, then Newton's method, and `PrimalDual` if that gives up."""

    def __init__(
        self,
        objective: Objective,
        tol: float | None,
        head_start: int,
        build_first_order: Callable[[], FirstOrder],
    ) -> None:
        self.objective = objective
        self.tolerance = Tolerance.of(tol, {slot.dtype for slot in objective.slots}, DEFAULT_TOL)
        self.steps_to_newton = head_start
        # A process's first optimizer takes torch seconds to set up, so it is built only if needed.
        self.build_first_order = build_first_order
        self.first_order = build_first_order() if head_start else None
        self.active: Solver = self.first_order or Newton(objective, self.tolerance)

    def advance(self, steps_left: int) -> Standing:
        if self.steps_to_newton == 0 and self.active is self.first_order:
            self.active = Newton(self.objective, self.tolerance)
        self.steps_to_newton -= 1
        standing = self.active.advance(steps_left)
        if isinstance(self.active, Newton) and self.active.has_given_up:
            self.first_order = self.first_order or self.build_first_order()
            self.active = self.first_order
            standing = self.active.advance(steps_left)
        return standing._replace(evaluations=self._evaluations())

    def conclude(self, result: Result) -> None:
        self.active.conclude(result)
        result.evaluations = self._evaluations()

    @property
    def is_second_order(self) -> bool:
        return isinstance(self.active, Newton)

    def tensors(self) -> list[Tensor]:
        return self.active.tensors()

    def duals(self) -> list[Tensor]:
        return self.active.duals()

    def steps(self) -> Steps:
        return self.active.steps()

    def _evaluations(self) -> int:
        of_optimizer = self.first_order.monitor.evaluations if self.first_order else 0
        return self.objective.evaluations + of_optimizer
