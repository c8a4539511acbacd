"""The paper's baselines, AdaPG, and some schedules. Each runs until its oracle stops it."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torch_adapg import AdaPG, ScheduleInput

from .problems import Problem


class Finished(Exception):
    pass


class Oracle:
    """Records the relative objective error of each point against the calls to the matrix."""

    def __init__(self, problem: Problem, accuracy: float, limit: int) -> None:
        self.problem, self.accuracy, self.limit = problem, accuracy, limit
        self.spent, self.calls, self.errors = 0, [], []
        self.start = problem.matrix.new_zeros(problem.matrix.shape[1])
        # Every method that needs a first step gets this one, from the curvature along ∇f(0).
        g0 = problem.gradient(self.start, problem.matrix @ self.start)
        s = -1e-3 * g0 / g0.norm()
        self.first_step = (s.norm() / (problem.gradient(s, problem.matrix @ s) - g0).norm()).item()

    def at(self, x: Tensor, image: Tensor | None = None) -> tuple[float, Tensor]:
        """f(x) and Ax. An image that is a combination of known ones costs no call."""
        problem = self.problem
        if image is not None:
            return problem.value(x, image).item(), image
        image, self.spent = problem.matrix @ x, self.spent + 1
        value = problem.value(x, image).item()
        objective = value + (problem.g(x).item() if problem.g else 0.0)
        self.calls.append(self.spent)
        self.errors.append((objective - problem.optimum) / abs(problem.optimum))
        if self.errors[-1] <= self.accuracy or self.spent >= self.limit:
            raise Finished
        return value, image

    def gradient(self, x: Tensor, image: Tensor) -> Tensor:
        self.spent += self.problem.gradient_calls
        return self.problem.gradient(x, image)

    def step(self, x: Tensor, gradient: Tensor, size: float) -> Tensor:
        x = x - size * gradient
        return self.problem.g.prox(x, size) if self.problem.g else x

    def run(self, method: Callable[[Oracle], None]) -> Oracle:
        with suppress(Finished):
            method(self)
        return self

    @property
    def cost(self) -> float:
        return self.spent if self.errors[-1] <= self.accuracy else math.inf


def adapg(oracle: Oracle, **options: Any) -> None:
    x = oracle.start.clone().requires_grad_()
    optimizer = AdaPG(
        [x], oracle.problem.g, initial_step=oracle.first_step, stochastic=False, **options
    )

    def closure() -> float:
        value, image = oracle.at(x.detach())
        x.grad = oracle.gradient(x.detach(), image)
        return value

    while True:
        optimizer.step(closure)


def _backtrack(
    oracle: Oracle, x: Tensor, value: float, image: Tensor, size: float
) -> tuple[Any, ...]:
    gradient = oracle.gradient(x, image)
    while True:
        trial = oracle.step(x, gradient, size)
        trial_value, trial_image = oracle.at(trial)
        if trial_value <= value + (trial - x) @ (gradient + (trial - x) / (2 * size)):
            return trial, trial_value, trial_image, size
        size /= 2


def backtracking(oracle: Oracle, growth: float) -> None:
    x, size = oracle.start, oracle.first_step
    value, image = oracle.at(x)
    while True:
        x, value, image, size = _backtrack(oracle, x, value, image, growth * size)


def momentum(oracle: Oracle, adaptive: bool) -> None:
    """Nesterov's method with the step 1/L, or FISTA with backtracking and gradient restarts."""
    x = ahead = oracle.start
    value, image = oracle.at(x)
    ahead_image, t, size = image, 1.0, oracle.first_step
    while True:
        if adaptive:
            new, _, new_image, size = _backtrack(oracle, ahead, value, ahead_image, 1.1 * size)
            t = 1.0 if (ahead - new) @ (new - x) > 0 else t
        else:
            new = oracle.step(
                ahead, oracle.gradient(ahead, ahead_image), 1 / oracle.problem.lipschitz
            )
            new_image = oracle.at(new)[1]
        t, before = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        ahead, ahead_image = (
            torch.lerp(a, b, 1 + (before - 1) / t) for a, b in [(x, new), (image, new_image)]
        )
        x, image, value = new, new_image, oracle.at(ahead, ahead_image)[0]


def earlier_rule(oracle: Oracle, brake: Callable[[float, float, float], float]) -> None:
    x, size, ratio = oracle.start, oracle.first_step, 1.0
    gradient = oracle.gradient(x, oracle.at(x)[1])
    while True:
        new = oracle.step(x, gradient, size)
        new_gradient = oracle.gradient(new, oracle.at(new)[1])
        s, d = new - x, new_gradient - gradient
        ratio = min(
            math.sqrt(1 + ratio),
            brake(size, (d @ s / (s @ s)).item(), (d.norm() / s.norm()).item()),
        )
        x, gradient, size = new, new_gradient, size * ratio


def adapg_2023(size: float, curvature: float, lipschitz: float) -> float:
    excess = (size * lipschitz) ** 2 - size * curvature
    return 1 / (2 * math.sqrt(excess)) if excess > 0 else math.inf


def malitsky_mishchenko(size: float, curvature: float, lipschitz: float) -> float:
    return 1 / (2 * size * lipschitz)


def _sawtooth(now: ScheduleInput, highest: float, decay: float) -> float:
    """q rises whenever the framework allows, and falls in between."""
    return (
        min(now.q + 1, highest) if now.step_size * now.curvature >= 1 else max(decay * now.q, 1.0)
    )


SCHEDULES: dict[str, Callable[[ScheduleInput], tuple[float, float]]] = {
    "q up to 2.5, quick decay, r = q/2": lambda now: (q := _sawtooth(now, 2.5, 0.7), q / 2),
    "q up to 1.5, slow decay, r = q/2": lambda now: (q := _sawtooth(now, 1.5, 0.95), q / 2),
    "q = 1.5, r = 1 after a long step, else 1/2": lambda now: (
        1.5,
        1.0 if now.step_size * now.curvature >= 1 else 0.5,
    ),
}
