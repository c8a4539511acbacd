"""Finding out, with `stochastic=None`, whether the objective changes between steps."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from torch_adapg import AdaPG, AdaPGWarning, prox

from ..problems import Lasso, closure_of, variable

both_loops = pytest.mark.parametrize("with_closure", [False, True])


def loop(optimizer, function, steps, with_closure):
    closure = closure_of(optimizer, function)
    for _ in range(steps):
        if not with_closure:
            closure()
        optimizer.step(closure if with_closure else None)


@both_loops
@pytest.mark.parametrize("initial_step", [None, 1e-3])
@pytest.mark.parametrize("batch", [1, 16, 2048])
@pytest.mark.parametrize("mean", [0.0, 1.0])
def test_batches_of_any_size_are_noticed_within_ten_steps(mean, batch, initial_step, with_closure):
    model = nn.Sequential(nn.Linear(10, 16), nn.ReLU(), nn.Linear(16, 1))
    optimizer = AdaPG(model.parameters(), prox.L1(1e-4), initial_step=initial_step)

    def loss():
        inputs = torch.randn(batch, 10)
        return mse_loss(model(inputs + mean), inputs[:, :1] + torch.randn(batch, 1) + mean)

    loop(optimizer, loss, 10, with_closure)
    assert optimizer.stochastic


@both_loops
def test_batches_as_quiet_as_rounding_are_noticed_once_the_gradient_has_fallen(with_closure):
    problem, x = Lasso(), variable(20)
    optimizer, noise = AdaPG([x], initial_step=1e-9), 0.002 * problem.gradient(x.detach()).norm()
    with pytest.warns(AdaPGWarning, match="Switching to mini-batch"):
        loop(optimizer, lambda: problem.f(x) + noise * torch.randn_like(x) @ x, 100, with_closure)


@both_loops
@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("noise", ["order", "bfloat16", "bfloat16 in any order", "one percent"])
def test_a_noisy_gradient_is_no_changing_objective(noise, warm, with_closure):
    problem, generator = Lasso(dtype=torch.float32), torch.Generator().manual_seed(0)
    x = (problem.solution if warm else torch.zeros(20)).clone().requires_grad_()
    optimizer = AdaPG([x], prox.L1(2.0))
    if noise == "one percent":
        x.register_hook(lambda grad: grad * (1 + 0.01 * torch.randn(20, generator=generator)))

    def loss():
        rows = torch.randperm(40, generator=generator) if "order" in noise else slice(None)
        with torch.autocast("cpu", enabled="bfloat16" in noise, cache_enabled=False):
            scores = torch.cat([part @ x[:, None] for part in problem.matrix[rows].chunk(4)])
        return (scores[:, 0] - problem.target[rows]).square().sum() / 2

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AdaPGWarning)
        loop(optimizer, loss, 400, with_closure)
    assert not optimizer.stochastic and (x - problem.solution).abs().max() < 0.05
    assert all("half precision" in str(each.message) for each in caught)
    assert noise not in ("order", "bfloat16") or not caught


def test_with_no_closure_a_fixed_objective_costs_one_idle_step():
    problem, ends = Lasso(), []
    for stochastic, steps in [(False, 30), (None, 31)]:
        x = variable(20)
        loop(AdaPG([x], prox.L1(2.0), stochastic=stochastic), lambda: problem.f(x), steps, False)
        ends.append(x.tolist())
    assert ends[0] == ends[1]


def test_parameters_that_the_user_moves_are_no_changing_objective():
    problem, x = Lasso(), variable(20)
    optimizer = AdaPG([x])
    for _ in range(6):
        loop(optimizer, lambda: problem.f(x), 1, False)
        x.data += 1
    assert not optimizer.stochastic


@pytest.mark.parametrize("noise", [0.0, 0.01, 1.0])
def test_resume_while_finding_out(noise):
    problem, factors, ends = Lasso(), 1 + noise * torch.randn(12, 20), []
    for resumes in (False, True):
        optimizer = AdaPG([x := variable(20)])
        for factor in factors:
            x.grad = problem.gradient(x.detach()) * factor
            optimizer.step()
            if resumes:
                saved, optimizer = copy.deepcopy(optimizer.state_dict()), AdaPG([x])
                optimizer.load_state_dict(saved)
        ends.append((x.tolist(), optimizer.stochastic))
    assert ends[0] == ends[1] and ends[0][1] == (noise == 1)


@both_loops
@pytest.mark.parametrize("fixed_steps", [10, 1000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_change_that_starts_late_is_noticed(fixed_steps, dtype, with_closure):
    problem, x = Lasso(dtype=dtype), variable(20, dtype=dtype)
    optimizer = AdaPG([x], prox.L1(2.0))
    loop(optimizer, lambda: problem.f(x), fixed_steps, with_closure)
    with pytest.warns(AdaPGWarning, match="stochastic=True"):
        loop(optimizer, lambda: problem.f(x) + torch.randn_like(x) @ x, 150, with_closure)
    assert optimizer.stochastic
