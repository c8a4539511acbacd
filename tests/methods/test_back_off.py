"""First steps that stay downhill, and losses that raise outside their domain."""

import numpy as np
import pytest
import torch
from sklearn.covariance import graphical_lasso
from sklearn.datasets import load_wine

from torch_adapg import AdaPG, minimize, prox

from ..problems import assert_same, closure_of, run, snapshot, variable

both_modes = pytest.mark.parametrize("accelerate", [False, True])

# Misra1a, from NIST's Statistical Reference Datasets, with its certified residual sum of squares.
PRESSURE = [
    77.6,
    114.9,
    141.1,
    190.8,
    239.9,
    289.0,
    332.8,
    378.4,
    434.8,
    477.3,
    536.8,
    593.1,
    689.1,
    760.0,
]
VOLUME = [
    10.07,
    14.73,
    17.94,
    23.93,
    29.61,
    35.18,
    40.02,
    44.82,
    50.76,
    55.05,
    61.01,
    66.40,
    75.47,
    81.78,
]
CERTIFIED = 0.12455138894


@both_modes
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("start", [[500, 1e-4], [250, 5e-4]])
def test_first_step_does_not_jump_over_a_hill(start, dtype, accelerate):
    b = torch.tensor(start, dtype=dtype, requires_grad=True)
    pressure, volume = b.new_tensor(PRESSURE), b.new_tensor(VOLUME)
    optimizer = AdaPG([b], accelerate=accelerate)
    closure = closure_of(
        optimizer, lambda: (b[0] * -(-b[1] * pressure).expm1() - volume).square().sum()
    )
    assert optimizer.step(closure) > closure()
    if accelerate:
        assert minimize(optimizer, closure).objective == pytest.approx(CERTIFIED, rel=1e-3)


def log_determinant(matrix):
    return 2 * torch.linalg.cholesky((matrix + matrix.T) / 2).diagonal().log().sum()


@both_modes
@pytest.mark.parametrize("initial_step", [None, 100.0])
def test_graphical_lasso_backs_off_from_a_failed_cholesky(initial_step, accelerate):
    correlation = np.corrcoef(load_wine().data.T)
    expected = graphical_lasso(correlation, 0.1, tol=1e-8, enet_tol=1e-10, max_iter=500)[1]
    sample, precision = torch.tensor(correlation), torch.eye(13).double().requires_grad_()
    g = prox.L1(0.1 * (1 - torch.eye(13).double()))
    optimizer = AdaPG([precision], g, initial_step=initial_step, accelerate=accelerate)
    closure = closure_of(optimizer, lambda: (sample * precision).sum() - log_determinant(precision))
    assert minimize(optimizer, closure).converged
    torch.testing.assert_close(precision.detach(), torch.tensor(expected), atol=1e-4, rtol=0)


def test_mini_batch_steps_back_off_from_a_failed_cholesky():
    x, failures = variable(1, 1, value=1.0), []
    optimizer = AdaPG([x], stochastic=True)
    run(
        optimizer, lambda: failures.append(x.item() <= 0) or 300 * x.sum() - log_determinant(x), 600
    )
    assert any(failures) and x.item() == pytest.approx(1 / 300, rel=0.5)


@both_modes
@pytest.mark.parametrize("steps", [0, 3])
def test_a_point_that_the_user_chose_lets_the_error_through(steps, accelerate):
    x = variable(1, 1, value=2.0)
    optimizer = AdaPG([x], accelerate=accelerate)
    run(optimizer, lambda: x.sum() - log_determinant(x), steps)
    x.data.fill_(-1.0)
    before = snapshot(optimizer)
    with pytest.raises(torch.linalg.LinAlgError):
        run(optimizer, lambda: x.sum() - log_determinant(x), 1)
    assert_same(before, snapshot(optimizer))
