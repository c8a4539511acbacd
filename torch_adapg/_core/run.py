"""The numbers that an optimizer carries from step to step."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._rule import Schedule, ScheduleInput, next_step_size, scheduled_pair


@dataclass
class Run:
    """Plain Python data, shared by all groups. Its fields are part of the checkpoint format."""

    iteration: int = 0
    evaluations: int = 0
    step_size: float = 0.0
    previous_step_size: float = 0.0
    q: float = 0.0
    r: float = 0.0
    curvature: float = 0.0
    lipschitz: float = 0.0
    residual: float = math.inf
    loss: float = math.nan  # over all ranks, at the latest point that was evaluated and kept
    probes_left: int = 0  # of the search for the first step size
    failures: int = 0  # non-finite evaluations in a row

    # The stopping test
    error: float = math.inf
    first_residual: float = 0.0
    first_norm: float = 0.0
    norm: float = 0.0
    peak_norm: float = 0.0
    stiffness: float = 0.0

    # The watch for a closure that changes
    stochastic: bool = False
    suspicious: bool = False
    warned: bool = False
    peak_step_size: float = 0.0
    peak_gradient: float = 0.0
    watched_step_size: float = 0.0
    watched_steps: int = 0
    strikes: int = 0
    change: float = 0.0
    peak_change: float = 0.0

    # Quasi-Newton steps
    anchored: bool = False  # whether the state describes the point that the parameters hold
    first_loss: float = 0.0
    slots: tuple[int, ...] = ()  # of the pairs in the history, oldest first
    gram: tuple[float, ...] = ()
    reach: float = 1.0  # the fraction of the quasi-Newton move to try first
    descent: float = 0.0  # what the AdaPG step from the anchor gains at least

    # Mini-batch steps
    correlation: float = 0.0
    distance: float = 0.0  # to a solution, estimated from below
    travel: float = 0.0  # the farthest from the start so far
    effort: float = 0.0  # Σ lr²

    # AdaAMA's subproblem, when a closure gives it
    inner_step_size: float = 0.0
    inner_loss: float = 0.0

    def copy(self) -> Run:
        twin = Run.__new__(Run)
        twin.__dict__.update(self.__dict__)
        return twin

    def restart_at(self, step_size: float) -> None:
        """Make this step size γ_0 = γ_{−1}."""
        self.step_size = self.previous_step_size = step_size

    def adapt(self, pair: tuple[float, float], schedule: Schedule | None, ceiling: float) -> None:
        """Move from γ_k to γ_{k+1}, by the rule and the latest ℓ_k and L_k."""
        step, estimates = self.step_size, (self.curvature, self.lipschitz)
        if schedule is not None:
            now = ScheduleInput(self.iteration - 1, self.q, self.r, step, *estimates)
            pair = scheduled_pair(schedule, now)
        proposed = next_step_size(step, self.previous_step_size, *estimates, (self.q, self.r), pair)
        self.previous_step_size = step
        self.step_size = max(min(proposed, ceiling), 1e-300)
        self.q, self.r = pair
