"""AdaAMA as a torch optimizer: AdaPG's iteration, run on the dual."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._distributed import local
from .._kernels.blocks import dot
from .._problem import Closure, Neighbourhood, measure
from .._rule import Schedule
from .._run import FixedRun, copy_record
from .._termination.optimality import Optimality, Thresholds
from ..operators import Stack
from ..operators._linear_map import LinearMap
from ..prox import Operator
from . import dual_check
from .base import ProximalOptimizer
from .dual import DualBuffers, DualProblem, Stacked, Term, by_function, smooth_value
from .dual_check import duality_gap, looks_infeasible
from .monitor import Monitor
from .options import (
    DEFAULT_Q,
    DEFAULT_R,
    DTYPES,
    NEUTRAL,
    check_dtype,
    check_neutral,
    checked_defaults,
)
from .subproblem import solve_subproblem


class AdaAMA(ProximalOptimizer[FixedRun]):
    """Adaptive alternating minimization: minimizes ψ1(x) + ψ2(Ax) with no step size and no ‖A‖.

    ψ1 is locally strongly convex, and ψ2 is convex with a cheap prox. It is `AdaPG` on the dual y,
    with s = y^k − y^{k−1} and d = −(Ax^k − Ax^{k−1}):

        x^k     = argmin ψ1(x) + ⟨y^k, Ax⟩
        z^{k+1} = prox_{ψ2/γ_{k+1}}(y^k/γ_{k+1} + Ax^k)
        y^{k+1} = y^k + γ_{k+1} (Ax^k − z^{k+1})

    y starts at zero, and after the first `step` the parameters hold x^{−1}. L_k is ‖d‖ / ‖s‖, as
    the duality requires; the paper prints a ratio of squares.

    Args:
        params: The primal x, or groups with their own `prox`, `operator` and `argmin`. Those are
            applied to each tensor of the group.
        prox: ψ2, in any form that `AdaPG` accepts; for a `Stack`, a list with one for each part.
        operator: A: a dense or sparse matrix, a linear function, an object with `__call__` and
            `adjoint`, or `None` for the identity. See `torch_adapg.operators`.
        argmin: Maps v to argmin ψ1(x) + ⟨v, x⟩. See `torch_adapg.argmin`. With `None`, the closure
            of `step` gives ψ1, and the optimizer solves that subproblem itself.
        q: The paper's q, with q > r. `PRESETS` has the pairs of its Table 1.
        r: The paper's r, at least 1/2.
        initial_step: γ_0. `None` finds it.
        schedule: Maps a `ScheduleInput` to (q_{k+1}, r_{k+1}): the paper's general framework.
        accelerate: `"momentum"` is the fastest where ψ1 and A are cheap, as for images. `True`
            takes quasi-Newton steps, which also suit rows of A that differ much in scale.
        process_group: The ranks that step together, as in `AdaPG`. `False` is this one alone.
        fused: Whether to use the compiled kernels, as in `AdaPG`. `None` does where they apply.

    Examples:
        >>> import torch
        >>> from torch_adapg import AdaAMA, argmin, minimize, operators, prox
        >>> x = torch.zeros(4, dtype=torch.float64)
        >>> near = argmin.Distance(torch.tensor([0.0, 0.2, 3.0, 3.2]))
        >>> optimizer = AdaAMA([x], prox.L1(0.4), operator=operators.Difference(), argmin=near)
        >>> minimize(optimizer).converged
        True
        >>> [round(value, 4) for value in x.tolist()]
        [0.3, 0.3, 2.9, 2.9]
    """

    _name = "AdaAMA"

    def __init__(
        self,
        params: ParamsT,
        prox: Any = None,
        *,
        operator: Any = None,
        argmin: Callable[[Tensor], Tensor] | None = None,
        q: float = DEFAULT_Q,
        r: float = DEFAULT_R,
        initial_step: float | None = None,
        schedule: Schedule | None = None,
        accelerate: bool | Literal["momentum"] = False,
        process_group: Any = None,
        fused: bool | None = None,
    ) -> None:
        self._maps: dict[Tensor, LinearMap] = {}
        defaults = {"prox": prox, "operator": operator, "argmin": argmin, "q": q, "r": r}
        defaults.update(initial_step=initial_step, accelerate=accelerate, **NEUTRAL)
        super().__init__(
            params, checked_defaults(defaults, schedule), schedule, process_group, fused
        )

    @property
    def dual(self) -> list[Tensor]:
        """A copy of y for each parameter, shaped as Ax. For a `Stack` it is one joined vector."""
        return [term.dual.clone() for term in self._terms()]

    @property
    def primal_residual(self) -> float:
        """‖Ax − z‖ at the parameters: for a constraint, a bound on how far Ax is outside it."""
        if not self._run.method.status.iteration:
            return math.inf
        gaps = (image - z for _, image, z in self._split_points())
        return math.sqrt(self._call(sum, (dot(gap, gap).real.item() for gap in gaps)))

    @property
    def duality_gap(self) -> float | None:
        """A bound on the objective's error, or `None` if ψ2 or its conjugate has no known value.

        It is ψ2(Ax) + ψ2*(y) − ⟨y, Ax⟩, so it is infinite while Ax is outside a constraint.
        """
        if not self._run.method.status.iteration:
            return math.inf
        return self._call(duality_gap, *self._stored())

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return ψ1 at the new parameters, or `None` if it is not known.

        The closure computes ψ1 and its gradient for the groups that have no `argmin`. If there are
        none, it is called once, after the step, for its value only.
        """
        return self._step_with_all_ranks(closure)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._maps = {}
        super().__setstate__({**state, "_pruned": None})

    def _monitor(self, closure: Closure | None) -> Monitor:
        looks = partial(self._call, self._looks_infeasible, closure)
        return replace(super()._monitor(closure), looks_infeasible=looks)

    def _looks_infeasible(self, closure: Closure | None) -> bool:
        gap = self.duality_gap
        if gap is not None and gap < math.inf:
            return False
        problem = self._problem(closure, copy_record(self._run))
        return looks_infeasible(problem, *self._stored()[1:], self.step_size)

    def _step(self, closure: Closure | None) -> Any:
        problem = self._problem(closure, copy_record(self._run))
        terms = problem.terms
        if problem.implicit and closure is None:
            raise ValueError("AdaAMA needs an argmin, or a closure that computes ψ1: got neither")
        if not terms:
            return None
        if any(group["lr"] != 1 for group in self.param_groups):
            problem.run.warn_once("lr", "AdaAMA has no lr, so a scheduler has no effect on it")
        run = problem.run
        start_points = [local(term.parameter).clone() for term in problem.implicit]
        try:
            report = run.method.step(problem)
        except BaseException:
            for term, x in zip(problem.implicit, start_points):
                local(term.parameter).copy_(x)
            raise
        primal = problem.primal[report.end or report.start]
        for term, x in zip(terms, primal.points):
            term.write(x)
        run.subproblem.loss = primal.closure_loss
        run.observe(report, run.method.status)
        self._commit(run)
        if closure is None or problem.implicit:
            return primal.psi1
        with torch.enable_grad():
            return closure()

    def _terms(self) -> list[Term]:
        terms = []
        for index, group in enumerate(self.param_groups):
            for p in filter(self._optimizes, group["params"]):
                state = self._state_of(group, p)
                linear_map = self._map(group, p)
                psi2 = self._psi2(group, linear_map)
                term = Term(p, index, group["argmin"], state, linear_map, psi2)
                terms.append(term)
                if term.dual.shape != linear_map.image_shape:
                    raise ValueError(
                        f"the operator now gives shape {tuple(linear_map.image_shape)}, but the "
                        f"dual has shape {tuple(term.dual.shape)}: call reset()"
                    )
        return terms

    def _map(self, group: dict[str, Any], p: Tensor) -> LinearMap:
        known = self._maps.get(p)
        if known and known.source is group["operator"]:
            is_stale = (known.dtype, known.device) != (p.dtype, p.device)
            if not is_stale:
                return known
        self._maps[p] = LinearMap(group["operator"], p)
        return self._maps[p]

    def _psi2(self, group: dict[str, Any], linear_map: LinearMap) -> Operator:
        prox = group["prox"]
        parts = len(linear_map.parts)
        if not parts:
            return self._operator(prox)
        proxes = prox if isinstance(prox, (list, tuple)) else [prox] * parts
        if len(proxes) != parts:
            raise ValueError(f"prox has {len(proxes)} entries, for a Stack of {parts} operators")
        return Stacked([self._operator(each) for each in proxes], linear_map)

    def _stored(self) -> tuple[list[Term], list[Tensor], list[Tensor]]:
        """The terms, with the y from which the parameters were found, and their Ax."""
        terms = self._terms()
        duals = [term.stored.last_point for term in terms]
        return terms, duals, [-term.stored.last_gradient for term in terms]

    def _split_points(self) -> Iterator[tuple[Operator, Tensor, Tensor]]:
        """Each ψ2, with its Ax and its z."""
        terms, duals, images = self._stored()
        stored = self._run.method.in_metric(self._problem(None, self._run).stored())
        scales = [v.scale for v in stored.variables] or [1.0] * len(terms)
        steps = [self.step_size * d * d * torch.ones_like(y.real) for d, y in zip(scales, duals)]
        pairs = zip(by_function(terms, duals, images), by_function(terms, steps, steps))
        for (g, y, image), (_, step, _) in pairs:
            inverse = 1 / step if g._takes_entry_steps() else 1 / step.mean().nan_to_num(1.0).item()
            yield g, image, g._unchecked_prox(y * inverse + image, inverse)

    def _problem(
        self, closure: Closure | None, run: FixedRun, *, checked: bool = False
    ) -> DualProblem:
        solver = partial(solve_subproblem, closure, checked=checked)
        ranks = self._ranks()
        if ranks.is_split or ranks.whole_sizes:
            raise ValueError(
                "AdaAMA needs the same parameters on every rank, but got other ones on each: use "
                "DistributedDataParallel or fully_shard, or pass process_group=False"
            )
        return DualProblem(self._terms(), solver, run, ranks, self._settings())

    def _check_optimality(
        self, closure: Closure | None, objective: float, thresholds: Thresholds
    ) -> Optimality:
        run = self._run
        status = self._run.method.status
        problem = self._problem(closure, run, checked=True)
        stored = problem.stored()
        duals = stored.copy_points()
        points = [term.x().clone() for term in problem.terms]
        loss = run.subproblem.loss
        try:
            stored.restore_last_point()
            here = self._run.method.in_metric(problem.evaluate())
            if not measure(problem, here, compare=False).finite:
                return Optimality(False, math.inf)
            primal = problem.primal[here]
            points = primal.points
            loss = primal.closure_loss
            problem.solve_subproblem = partial(solve_subproblem, closure)
            near = Neighbourhood(problem, here, status.step_size, seed=status.iteration)
            return dual_check.check(problem.terms, primal, near, objective, thresholds)
        finally:
            stored.assign(duals)
            for term, x in zip(problem.terms, points):
                term.write(x)
            run.subproblem.loss = loss

    def _has_changed(self, closure: Closure | None) -> bool:
        problem = self._problem(closure, self._run)
        # Solving the subproblem again would move x. The optimality check notices a change.
        check = self._run.closure_check
        return not problem.implicit and check.closure_changed(problem, self.step_size)

    def _objective(self, closure: Callable[[], Any] | None, final: bool) -> float:
        terms = self._terms()
        psi1 = smooth_value(terms, [term.x() for term in terms], self._run.subproblem.loss)
        if psi1 is None and final and closure is not None:
            with torch.enable_grad():
                psi1 = closure()
        total = math.nan if psi1 is None else float(psi1)
        try:
            values = [g(image).item() for g, _, image in by_function(*self._stored())]
            if math.inf in values:  # Ax meets a constraint only in the limit, so count it at z.
                at_z = (g(z).item() for g, _, z in self._split_points())
                values = [value if value < math.inf else z for value, z in zip(values, at_z)]
        except NotImplementedError:
            return math.nan
        return total + sum(values)

    def _optimizes(self, parameter: Tensor) -> bool:
        return parameter.requires_grad or not isinstance(parameter, torch.nn.Parameter)

    def _stepped_tensor(self, parameter: Tensor, state: dict[str, Any]) -> Tensor:
        return DualBuffers(state).dual

    def _check_group(self, group: dict[str, Any]) -> None:
        check_neutral(self._name, group, "the closure, or in the argmin")
        if isinstance(group["operator"], (list, tuple)):
            raise TypeError(f"operator got a list: for several operators, use {Stack.__name__}")
        if group["argmin"] is not None and not callable(group["argmin"]):
            raise TypeError(f"argmin must be callable, got {group['argmin']!r}")
        for p in filter(self._optimizes, group["params"]):
            if group["argmin"] is None and not p.requires_grad:
                raise ValueError("with no argmin, parameters need requires_grad=True: got False")
            if p.dtype not in DTYPES:
                continue
            g = self._psi2(group, self._map(group, p))
            if not g.convex:
                raise ValueError(f"AdaAMA works on the dual, so it needs a convex prox: got {g!r}")

    def _fresh_state(
        self, group: dict[str, Any], parameter: Tensor, run: FixedRun
    ) -> dict[str, Any]:
        check_dtype(parameter, refusal_of_half="AdaAMA")
        bound = self._map(group, parameter)
        dual = torch.zeros(bound.image_shape, dtype=bound.image_dtype, device=parameter.device)
        return DualBuffers.fresh(dual) | run.method.Buffers.fresh(dual)

    def _restarted_state(self, group: dict[str, Any], parameter: Tensor) -> dict[str, Any]:
        state = self._fresh_state(group, parameter, self._run)
        new, old = (DualBuffers(each).dual for each in (state, self.state[parameter]))
        if new.shape == old.shape:
            new.copy_(old)  # The old dual is a warm start.
        return state
