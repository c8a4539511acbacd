"""AdaPG as a torch optimizer: it gathers the tensors, and picks the iteration."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._core import stochastic as minibatch
from ._core.accelerated import accelerated_step
from ._core.optimizer import DEFAULT_Q, DEFAULT_R, ProximalOptimizer, iteration_state
from ._core.plain import plain_step
from ._core.primal import PrimalProblem
from ._core.run import Run
from ._core.sharding import Totals
from ._errors import AdaPGWarning
from ._rule import Schedule

CHANGING = "the gradient keeps changing however short the steps become"


class AdaPG(ProximalOptimizer):
    """Adaptive proximal gradient: minimizes f + g with no learning rate.

    With s = x^k − x^{k−1} and d = ∇f(x^k) − ∇f(x^{k−1}) over all parameters:

        ℓ = ⟨d, s⟩ / ‖s‖²,    L = ‖d‖ / ‖s‖
        D = [γ_k² L² + 2 γ_k ℓ (r − 1) − (2r − 1)]₊
        γ_{k+1} = γ_k · min{ √(1/q + γ_k/γ_{k−1}), √((1 − r/q) / D) }
        x^{k+1} = prox_{γ_{k+1} g}(x^k − γ_{k+1} ∇f(x^k))

    With `stochastic=False` and an `initial_step`, each `step` is one such iteration and one call
    of the closure. It departs from the paper only in that γ stops growing at a fixed point, a
    step that ends at a non-finite loss or gradient is taken again, shorter, and γ stays under 1/L
    if g is nonconvex.

    Args:
        params: Parameters, or groups of them. A group may set its own `prox` and `lr`.
        prox: g, applied to each tensor: `None`, an object with `.prox(x, step)`, or a function
            `(x, step) -> Tensor`. The closure computes f only.
        q: The paper's q, with q > r. `PRESETS` has the pairs of its Table 1.
        r: The paper's r, at least 1/2.
        initial_step: γ_0. `None` finds it, with a few more calls of the closure in the first step.
        lr: A multiplier on the adaptive step, for schedulers. 1 is the paper.
        schedule: Maps a `ScheduleInput` to (q_{k+1}, r_{k+1}): the paper's general framework.
        accelerate: Safeguarded quasi-Newton steps, for a fixed objective. Needs a closure, and
            24 tensors of state for each parameter instead of 2.
        stochastic: Whether f changes between steps (mini-batches, dropout). `None` finds out.
            `True` uses another rule, beyond the paper's theorem, which ignores `q`, `r`,
            `schedule` and `initial_step`.
        process_group: The ranks that step together once `torch.distributed` is initialized:
            all by default. `False` keeps this optimizer to its own process.

    Examples:
        >>> import torch
        >>> from torch_adapg import AdaPG, prox
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = AdaPG([x], prox=prox.L1(1.0))
        >>> for _ in range(20):
        ...     optimizer.zero_grad()
        ...     (0.5 * (x - torch.tensor([3.0, 0.5])).square().sum()).backward()
        ...     optimizer.step()
        >>> [round(value, 4) for value in x.tolist()]
        [2.0, 0.0]
    """

    _name = "AdaPG"

    def __init__(
        self,
        params: ParamsT,
        prox: Any = None,
        *,
        q: float = DEFAULT_Q,
        r: float = DEFAULT_R,
        initial_step: float | None = None,
        lr: float = 1.0,
        schedule: Schedule | None = None,
        accelerate: bool = False,
        stochastic: bool | None = None,
        process_group: Any = None,
    ) -> None:
        if stochastic is not None and not isinstance(stochastic, bool):
            raise TypeError(f"stochastic must be True, False or None, got {stochastic!r}")
        if stochastic and accelerate:
            raise ValueError("accelerate=True needs a fixed objective, but got stochastic=True")
        defaults = {"prox": prox, "lr": lr, "q": q, "r": r, "initial_step": initial_step}
        defaults.update(accelerate=accelerate, stochastic=stochastic)
        super().__init__(params, defaults, schedule, process_group)

    @property
    def stochastic(self) -> bool:
        """Whether mini-batch steps are in use, as told or as found out."""
        return bool(self.param_groups[0]["stochastic"]) or self._run.stochastic

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the closure's loss at the point that it started from.

        Without a closure, it uses the gradients in `.grad`. If it raises, the run can go on.

        Raises:
            NonFiniteError: If the loss or gradient is not finite, and backing off does not help.
        """
        with torch.set_grad_enabled(False):  # cheaper than the decorator
            return self._step(PrimalProblem(self, closure, self._run.copy()))

    def _step(self, problem: PrimalProblem) -> Any:
        options = self.param_groups[0]
        run, told = problem.run, options["stochastic"]
        if told is None and run.suspicious and not run.stochastic:
            self._find_out(problem)
            run = problem.run
        elif told is False and run.suspicious:
            self._warn_once(
                run,
                f"{CHANGING}, so the step size has collapsed to {run.step_size:.1e}. With "
                f"mini-batches, dropout or a loss with kinks, pass stochastic=True.",
            )
        run.suspicious = False

        if told or run.stochastic:
            run.stochastic = True
            loss = minibatch.stochastic_step(problem).loss
        else:
            loss = self._fixed_step(problem)
        self._commit(run)
        return loss

    def _fixed_step(self, problem: PrimalProblem) -> Any:
        run, settings, options = problem.run, self._settings(), self.param_groups[0]
        first = run.iteration == 0 and problem.repeatable
        if first and settings.initial_step is None:
            problem.expect_probes()
        if options["accelerate"] and problem.repeatable:
            loss_before = run.loss
            here, _ = accelerated_step(problem, settings)
            if here.loss is None and not math.isnan(loss_before):  # known from the last step
                here.loss = here.variables[0].x.real.new_full((), loss_before)
        else:
            if options["accelerate"]:
                self._warn_once(run, "accelerate=True needs step(closure); taking plain steps")
            here = plain_step(problem, settings)
        if first and run.iteration:
            run.suspicious = options["stochastic"] is None  # the next step compares closures
            if settings.initial_step is None:
                problem.restore_gradients(here)
        return here.loss

    def _find_out(self, problem: PrimalProblem) -> None:
        """Settle a doubt about whether the objective is fixed."""
        run, routine = problem.run, problem.run.iteration == 1
        if problem.repeatable:
            problem.expect_probes()
            if not problem.closure_changed():
                if not routine:
                    self._warn_once(
                        run,
                        f"{CHANGING}, although the closure is fixed. The loss is probably not "
                        f"smooth (ReLU, abs, max): move that term to a prox, or pass "
                        f"stochastic=True.",
                    )
                return
        elif routine:
            return
        if self.param_groups[0]["accelerate"]:
            raise ValueError(
                "accelerate=True needs a fixed objective, but the closure changes between steps. "
                "With mini-batches or dropout, leave it out; after changing the data, call reset()."
            )
        if not routine:
            warnings.warn(
                f"{CHANGING}, so the objective differs between steps. Switching to mini-batch "
                f"steps: pass stochastic=True to use them from the start.",
                AdaPGWarning,
                stacklevel=2,
            )
        problem.run = Run(stochastic=True, evaluations=run.evaluations)
        self._commit(problem.run.copy())
        for group in self.param_groups:
            for parameter in filter(self.state.__contains__, group["params"]):
                self.state[parameter] = self._fresh_state(group, parameter)

    @staticmethod
    def _warn_once(run: Run, message: str) -> None:
        if not run.warned:
            warnings.warn(message, AdaPGWarning, stacklevel=2)
        run.warned = True

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        g = self._operator(group["prox"])
        for parameter in filter(self._optimizes, group["params"]):
            g._check_input(parameter)

    def _fresh_state(self, group: dict[str, Any], parameter: Tensor) -> dict[str, Any]:
        state = iteration_state(parameter, group["accelerate"])
        if group["stochastic"] is not False and not group["accelerate"]:
            # Undecided runs hold a number in each buffer's place, so that their keys never change.
            needed = group["stochastic"] or group["run"].stochastic
            for name in minibatch.BUFFERS:
                state[name] = torch.zeros_like(parameter) if needed else 0
            state.update(batches=0, level=0.0)
        return state

    def _saved_state(self, state: dict[str, Any]) -> dict[str, Any]:
        # torch.distributed.checkpoint loads into the tensors that a fresh optimizer offers.
        unused = [name for name in minibatch.BUFFERS if isinstance(state.get(name), int)]
        return {**state, **{name: torch.zeros_like(state["previous"]) for name in unused}}

    @torch.no_grad()
    def _objective(self, closure: Callable[[], Any] | None, *, final: bool) -> float:
        problem = PrimalProblem(self, closure, self._run)
        totals = Totals(problem.ranks, 1, 1)
        evaluate = final and not problem.run.anchored
        here = problem.probe() if evaluate else problem.recall()
        if not here.groups or (evaluate and not here.add_loss(totals, 0)):
            return math.nan
        try:
            for group in here.groups:
                points = [v.x if evaluate else v["previous"] for v in group.variables]
                group.add_value(totals, 0, points)
        except NotImplementedError:
            return math.nan
        return totals.read()[0][0] + (0.0 if evaluate else problem.run.loss)
