"""A method from outside the package, which has only the protocol and the table to go by."""

import io
import math
from dataclasses import dataclass
from typing import ClassVar

import pytest
import torch
from torch.testing import assert_close

from torch_adapg import AdaAMA, AdaPG, argmin, minimize, prox
from torch_adapg._methods import METHODS
from torch_adapg._methods.protocol import Method
from torch_adapg._methods.shared.moves import advance
from torch_adapg._problem.buffers import LastEvaluation
from torch_adapg._problem.report import Report, Status
from torch_adapg._problem.secant import measure

from ..problems import Lasso, closure_of, soft, variable


@dataclass
class FixedStep(Method):
    """Proximal gradient steps of size `initial_step`."""

    Buffers: ClassVar = LastEvaluation
    accelerate: ClassVar = "fixed step"

    iteration: int = 0
    loss: float = math.nan
    residual: float = math.inf
    step_size: float = 0.0
    point_norm: float = 0.0

    def step(self, problem):
        here = problem.evaluate()
        secant, step = measure(problem, here), problem.settings.initial_step
        advance(here, step)
        self.residual = secant.s_norm / step if self.iteration else math.inf
        self.loss, self.point_norm, self.step_size = secant.known_loss, secant.point_norm, step
        self.iteration += 1
        return Report(here, secant=secant, secant_step_size=step)

    @property
    def status(self):
        numbers = self.iteration, self.loss, self.residual, self.step_size
        return Status(*numbers, point_norm=self.point_norm)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(METHODS, "fixed step", FixedStep)


def lasso_run(x, saved=None, **options):
    problem = Lasso()
    step = 1 / problem.lipschitz
    optimizer = AdaPG([x], prox.L1(problem.weight), accelerate="fixed step", initial_step=step)
    if saved:
        optimizer.load_state_dict(torch.load(io.BytesIO(saved), weights_only=True))
    result = minimize(optimizer, closure_of(optimizer, lambda: problem.f(x)), **options)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    return result, file.getvalue()


def test_a_new_method_takes_its_own_steps():
    problem, expected = Lasso(), torch.zeros(20, dtype=torch.float64)
    for _ in range(5):
        step = 1 / problem.lipschitz
        expected = soft(expected - step * problem.gradient(expected), step * problem.weight)
    lasso_run(x := variable(20), callback=lambda result: result.steps == 5)
    assert_close(x.detach(), expected)


def test_a_new_method_converges_under_minimize_across_a_checkpoint():
    whole, _ = lasso_run(x := variable(20))
    assert whole.converged
    assert_close(x.detach(), Lasso().solution, atol=1e-5, rtol=0)

    first, saved = lasso_run(y := variable(20), callback=lambda result: result.steps == 9)
    second, _ = lasso_run(y, saved)
    assert second.converged and first.steps + second.steps == whole.steps and torch.equal(x, y)


def test_a_new_method_runs_on_the_dual_too():
    x, center = torch.zeros(5).double(), torch.randn(5).double()
    options = {"argmin": argmin.Distance(center), "accelerate": "fixed step", "initial_step": 0.5}
    assert minimize(AdaAMA([x], prox.L1(0.3), **options)).converged
    assert_close(x, soft(center, 0.3))
