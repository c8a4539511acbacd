"""What plain steps do where the paper's rule is silent: at rest, at lr = 0, or after a NaN."""

import math

import pytest
import torch

from torch_adapg import AdaPG, prox

from ..problems import Lasso, run, variable


def plain(x, g=None, **options):
    return AdaPG([x], g, accelerate=False, stochastic=False, **options)


def test_the_residual_is_the_norm_of_the_gradient_at_any_lr():
    problem, x = Lasso(), variable(20, value=1.0)
    optimizer = plain(x, lr=0.25)
    run(optimizer, lambda: problem.f(x), 5)
    expected = problem.gradient(x.detach()).norm().item()
    run(optimizer, lambda: problem.f(x), 2)  # A move is measured in the step after it.
    assert optimizer.residual == pytest.approx(expected)


def test_steps_with_a_nonconvex_prox_stay_under_one_over_l():
    problem, x = Lasso(), variable(20, value=1.0)
    optimizer = plain(x, prox.L0(0.1))
    run(optimizer, lambda: problem.f(x), 1)
    for _ in range(30):
        run(optimizer, lambda: problem.f(x), 1)
        assert 0 < optimizer.step_size * optimizer.lipschitz < 1


def test_the_step_size_stops_growing_at_a_fixed_point():
    problem, x = Lasso(), variable(20, value=1.0)
    optimizer = plain(x, prox.L1(1e4))
    run(optimizer, lambda: problem.f(x), 30)
    step_size = optimizer.step_size
    run(optimizer, lambda: problem.f(x), 30)
    assert not x.any() and optimizer.step_size == step_size


def test_the_step_size_fits_the_dtype_while_the_gradient_fades():
    x = variable(1, dtype=torch.float32)
    optimizer = plain(x)
    for _ in range(400):
        run(optimizer, lambda: (-x).exp().sum(), 1)
        assert optimizer.step_size < torch.finfo(torch.float32).max
    assert 50 < x.item() < math.inf


def test_a_pause_at_lr_zero_leaves_the_step_size_alone():
    problem, x = Lasso(), variable(20, value=1.0)
    optimizer = plain(x)
    run(optimizer, lambda: problem.f(x), 5)
    optimizer.param_groups[0]["lr"] = 0.0
    run(optimizer, lambda: problem.f(x), 1)
    before = optimizer.step_size, optimizer.lipschitz, x.tolist()
    run(optimizer, lambda: problem.f(x), 20)
    assert (optimizer.step_size, optimizer.lipschitz, x.tolist()) == before


def test_only_failures_in_a_row_count_against_a_run_with_no_closure():
    problem, x = Lasso(), variable(20, value=1.0)
    optimizer = plain(x, prox.L1(problem.weight))
    for k in range(1, 1000):
        x.grad = problem.gradient(x.detach()) * (1 if k % 20 else math.nan)
        optimizer.step()
    torch.testing.assert_close(x.detach(), problem.solution, rtol=0, atol=1e-6)
