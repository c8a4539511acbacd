"""PrimalDual as a torch optimizer."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._distributed import is_sharded
from .._methods.primal_dual.method import HalpernSplitting, PrimalBuffers
from .._methods.protocol import Method
from .._problem import Closure, CompositeTerm, Neighbourhood, Prefixed, Settings, TermBuffers
from .._run import FixedRun, copy_record
from .._termination.diagnosis import fault_of_f
from .._termination.optimality import Fault, Optimality, Thresholds
from .._termination.primal_dual_check import PrimalDualCheck
from ..operators._joint_map import JointMap
from ..prox import Operator
from .base import ProximalOptimizer
from .composite import CompositeProblem, bind, pairs_of
from .monitor import Monitor
from .options import DEFAULT_Q, DEFAULT_R, NEUTRAL, check_dtype, check_neutral

# On images the error falls only as a power of the steps, so 1e-8 would take too long.
DEFAULT_TOL = 1e-6
OBJECTIVE_PERIOD = 10  # The objective takes a product with each A, which a step does not make.
CLOSURE_CHANGES = (
    "PrimalDual needs a fixed f, but the closure changes between steps. With dropout, call "
    "model.eval(); after changing the data, call reset()."
)


class PrimalDual(ProximalOptimizer[FixedRun]):
    """Minimizes f(x) + g(x) + Σ hᵢ(Aᵢx), told no step size, no ‖A‖ and no Lipschitz constant.

    f is smooth, and may be absent. g and each h are convex, with a cheap prox. A step takes one
    gradient of f, and one product with each A and with its adjoint. The first step only moves x to
    the domain of g, and measures the problem. `solve` is the shorter way to use it.

    Args:
        params: The tensors x, or groups with their own `prox`.
        prox: g, in any form that `AdaPG` accepts.
        terms: The pairs `(h, A)`. h is in any such form too, and A is anything that `AdaAMA` takes
            as its `operator`. With several tensors, a function gets their tuple, and a matrix or
            `None` their joined entries.
        process_group: As in `AdaPG`. All ranks must hold all of x.

    Examples:
        >>> import torch
        >>> from torch_adapg import PrimalDual, minimize, prox
        >>> x = torch.zeros(3, dtype=torch.float64)
        >>> equals_four = prox.Box(4.0, 4.0), torch.tensor([[1.0, 2.0, 0.5]])
        >>> minimize(PrimalDual([x], prox.L1(1.0), terms=[equals_four])).converged
        True
        >>> [round(value, 3) for value in x.tolist()]
        [0.0, 2.0, 0.0]
    """

    _name = "PrimalDual"
    _pairs: Sequence[tuple[str, Any, Any]] = ()
    _bound: Sequence[tuple[Operator, JointMap]] = ()
    _bound_to: Any = None

    def __init__(
        self,
        params: ParamsT,
        prox: Any = None,
        *,
        terms: Sequence[tuple[Any, Any]],
        process_group: Any = None,
    ) -> None:
        pairs = list(pairs_of(terms))
        if not pairs:
            raise ValueError(f"PrimalDual needs a term (h, A), got {terms=}: for f + g, use AdaPG")
        super().__init__(params, {"prox": prox, **NEUTRAL}, None, process_group, None)
        self._pairs = pairs
        self._restart(self._run)

    @property
    def dual(self) -> list[Tensor]:
        """A copy of y for each term, shaped as Ax. Each part of a `Stack` counts as a term."""
        if not self._run.method.status.iteration:
            return [term.buffers.dual.clone() for term in self._terms()]
        return self._call(lambda: self._check(None).duals())

    @property
    def primal_residual(self) -> float:
        """‖Ax − w‖, where y is a subgradient of h at w. It bounds a constraint's violation."""

        def parts(check: PrimalDualCheck) -> list[Tensor]:
            return [image - point for image, point in zip(check.images, check.split_points())]

        return self._norm_of(parts)

    @property
    def dual_residual(self) -> float:
        """‖∇f(x) + Σ Aᵢᵀyᵢ + a subgradient of g‖."""
        return self._norm_of(lambda it: [it.lagrangian(it.duals(), self.step_size).own_residual])

    @property
    def fused(self) -> bool:
        """Always `False`: the compiled kernels serve its operators and proxes only."""
        return False

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return f at the new parameters, or `None` if there is no f.

        The closure computes f and its gradient. If the step raises, the run can go on.
        """
        return self._step_with_all_ranks(closure)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Refused after construction, since the operators are bound to the parameters."""
        if self._pairs:
            raise ValueError("PrimalDual's operators are bound to its parameters: build a new one")
        super().add_param_group(param_group)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_pairs": self._pairs}

    def _step(self, closure: Closure | None) -> Any:
        if closure is None and any(p.grad is not None for p in self._parameters()):
            raise ValueError(
                "PrimalDual takes f from step(closure), but got no closure and found a gradient in "
                ".grad. Pass a closure, or call zero_grad() if there is no f."
            )
        run = copy_record(self._run)
        problem = self._problem(closure, run)
        if any(group["lr"] != 1 for group in self.param_groups):
            run.warn_once("lr", "PrimalDual has no lr, so a scheduler has no effect on it")
        iteration = run.method.status.iteration
        if iteration == 1 and run.closure_check.closure_changed(problem, self.step_size):
            raise ValueError(CLOSURE_CHANGES)
        try:
            report = run.method.step(problem)
        except BaseException:
            if not iteration:
                self._restart(self._run)
            raise
        run.evaluations += closure is None
        self._commit(run)
        if problem.probed:
            problem.restore_gradients()
        return closure and report.start.loss

    def _problem(self, closure: Closure | None, run: FixedRun) -> CompositeProblem:
        ranks = self._ranks()
        if ranks.is_split or ranks.whole_sizes:
            raise ValueError(
                "PrimalDual needs the same parameters on every rank, but got other ones on each: "
                "use DistributedDataParallel, or pass process_group=False"
            )
        groups = [group | NEUTRAL for group in self.param_groups]
        access = self._optimizes, self._state_of, self._convex
        problem = CompositeProblem(groups, *access, {}, ranks, run, closure, called=True)
        problem.settings = self._settings()
        problem.composite_terms = self._terms()
        return problem

    def _convex(self, prox: Any) -> Operator:
        g = self._operator(prox)
        if not g.convex:
            raise ValueError(f"beside terms h(Ax), the prox must be convex: got {g!r}")
        return g

    def _terms(self) -> list[CompositeTerm]:
        state = self._state_of(self.param_groups[0], self._parameters()[0])
        terms = []
        for index, (h, bound) in enumerate(self._bound_terms()):
            buffers = TermBuffers(Prefixed(state, _prefix(index)))
            terms.append(CompositeTerm(h, bound, buffers, buffers.scale))
        return terms

    def _bound_terms(self) -> Sequence[tuple[Operator, JointMap]]:
        """The parameters may have been moved or cast since the last call."""
        parameters = self._parameters()
        kinds = [(p.dtype, p.device) for p in parameters]
        if kinds != self._bound_to:
            self._bound = [bind(*pair, parameters) for pair in self._pairs]
            self._bound_to = kinds
        return self._bound

    def _check(self, closure: Closure | None) -> PrimalDualCheck:
        method = cast("HalpernSplitting", self._run.method)
        problem = self._problem(closure, self._run)
        here = method.in_metric(problem.stored())
        here.loss = method.loss
        return PrimalDualCheck(problem, here, method.sizes.duals)

    def _norm_of(self, parts: Callable[[PrimalDualCheck], list[Tensor]]) -> float:
        if not self._run.method.status.iteration:
            return math.inf
        found = self._call(lambda: parts(self._check(None)))
        return math.hypot(*(torch.linalg.vector_norm(part).item() for part in found))

    def _check_optimality(
        self, closure: Closure | None, objective: float, thresholds: Thresholds
    ) -> Optimality:
        sizes = cast("HalpernSplitting", self._run.method).sizes
        check = self._check(closure)
        try:
            bounds = sizes.lipschitz, *sizes.norms
            return check.check(check.objective(), thresholds, sizes.primal, bounds)
        finally:
            cast("CompositeProblem", check.problem).restore_gradients()

    def _monitor(self, closure: Closure | None) -> Monitor:
        return replace(super()._monitor(closure), least_default_tol=DEFAULT_TOL)

    def _diagnose(self, closure: Closure | None) -> Fault | None:
        check = self._check(closure)
        try:
            near = Neighbourhood(check.problem, check.here, self.step_size, seed=0)
            return fault_of_f(near, check.here.loss)
        finally:
            cast("CompositeProblem", check.problem).restore_gradients()

    def _entry_steps(self) -> list[Any]:
        check = self._check(None)
        primal = [step for group in check.here.groups for step in group.steps(self.step_size)]
        return [*primal, *check.steps]

    def _has_changed(self, closure: Closure | None) -> bool:
        problem = self._problem(closure, self._run)
        return self._run.closure_check.closure_changed(problem, self.step_size)

    def _objective(self, closure: Closure | None, final: bool) -> float:
        iteration = self._run.method.status.iteration
        noted = self._run.stopping
        is_recent = noted.iteration and 0 <= iteration - noted.iteration <= 1
        if is_recent and iteration % OBJECTIVE_PERIOD and not final:
            return noted.objective
        return self._check(closure).objective()

    def _first_method(self, options: dict[str, Any]) -> type[Method]:
        return HalpernSplitting

    def _settings(self) -> Settings:
        return Settings((DEFAULT_Q, DEFAULT_R), None, None)

    def _optimizes(self, parameter: Tensor) -> bool:
        return True

    def _check_group(self, group: dict[str, Any]) -> None:
        check_neutral(self._name, group, "the closure")
        for p in group["params"]:
            check_dtype(p, refusal_of_half=self._name)
            self._convex(group["prox"])._check_input(p)
            if is_sharded(p):
                raise ValueError(
                    "PrimalDual needs whole parameters, but got a sharded one. "
                    "Use DistributedDataParallel."
                )
            if isinstance(p, torch.nn.Parameter) and not p.requires_grad:
                raise ValueError(
                    f"PrimalDual moves all its parameters, but got a frozen one of shape "
                    f"{tuple(p.shape)}: leave it out"
                )

    def _fresh_state(
        self, group: dict[str, Any], parameter: Tensor, run: FixedRun
    ) -> dict[str, Any]:
        """The first parameter holds the state of the terms too."""
        check_dtype(parameter, refusal_of_half=self._name)
        state = PrimalBuffers.fresh(parameter)
        if self._pairs and parameter is self._parameters()[0]:
            for index, (_, bound) in enumerate(self._bound_terms()):
                fresh = TermBuffers.fresh(bound.zero_image())
                state |= {_prefix(index) + key: value for key, value in fresh.items()}
        return state

    def _restarted_state(self, group: dict[str, Any], parameter: Tensor) -> dict[str, Any]:
        """The old duals are a warm start."""
        state = self._fresh_state(group, parameter, self._run)
        old = self.state[parameter]
        for key in (key for key in old if key.endswith("_dual")):
            state[key].copy_(old[key])
        return state

    def _load(self, saved_groups: list[dict[str, Any]], saved_state: dict[Any, Any]) -> None:
        extra = _prefix(len(self._pairs))
        if any(key.startswith(extra) for state in saved_state.values() for key in state):
            raise ValueError(
                f"the checkpoint has more terms than the {len(self._pairs)} here. "
                "Give the terms of the run that saved it."
            )
        super()._load(saved_groups, saved_state)


def _prefix(index: int) -> str:
    return f"term_{index}_"
