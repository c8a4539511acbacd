"""`accelerate="momentum"`, against cvxpy and closed forms."""

import pytest
import torch
from torch.testing import assert_close

from torch_adapg import AdaAMA, AdaPG, argmin, minimize, prox
from torch_adapg.operators import Difference

from ..optional import cp
from ..problems import assert_identical, closure_of, solve


def lasso(device="cpu", dtype=torch.float64):
    """Its curvature spans three decades."""
    matrix = torch.randn(60, 20).double() * torch.logspace(0, -1.5, 20)
    target = matrix @ torch.randn(20).double() + 0.1 * torch.randn(60)
    best = cp.Variable(20)
    least = solve(
        cp.sum_squares(matrix.numpy() @ best - target.numpy()) / 2 + 0.01 * cp.norm1(best)
    )
    matrix, target = matrix.to(device, dtype), target.to(device, dtype)
    return lambda x: (matrix @ x - target).square().sum() / 2, least


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("initial_step", [None, 1e-9, 1e3])
def test_lasso_matches_cvxpy_from_any_first_step(initial_step, dtype, device):
    loss, least = lasso(device, dtype)
    x = torch.zeros(20, dtype=dtype, device=device, requires_grad=True)
    optimizer = AdaPG([x], prox.L1(0.01), accelerate="momentum", initial_step=initial_step)
    result = minimize(optimizer, closure_of(optimizer, lambda: loss(x)))
    assert result.converged
    assert result.objective == pytest.approx(least, rel=1e-4 if dtype is torch.float32 else 1e-7)


def test_it_needs_no_closure_and_two_tensors_of_state():
    loss, least = lasso()
    x = torch.zeros(20, dtype=torch.float64, requires_grad=True)
    optimizer = AdaPG([x], penalty := prox.L1(0.01), accelerate="momentum")
    for _ in range(1500):
        closure_of(optimizer, lambda: loss(x))()
        optimizer.step()
    assert (loss(x) + penalty(x)).item() == pytest.approx(least, rel=1e-7)
    assert sum(map(torch.is_tensor, optimizer.state_dict()["state"][0].values())) == 2


@pytest.mark.parametrize("penalty", ["isotropic", "anisotropic"])
def test_denoising_matches_cvxpy_in_fewer_steps_than_plain(penalty, device):
    noisy = torch.randn(16, 16).double() / 5 + (torch.arange(16) > 6)
    best = cp.Variable((16, 16))
    down = cp.vstack([cp.diff(best, axis=0), torch.zeros(1, 16).numpy()])
    right = cp.hstack([cp.diff(best, axis=1), torch.zeros(16, 1).numpy()])
    pairs = cp.vstack([cp.vec(down, order="C"), cp.vec(right, order="C")])
    variation = cp.norm(pairs, 2 if penalty == "isotropic" else 1, axis=0)
    least = solve(cp.sum_squares(best - noisy.numpy()) / 2 + 0.3 * cp.sum(variation))
    g = prox.L2(0.3, dim=0) if penalty == "isotropic" else prox.L1(0.3)
    gradient, near = Difference(dim=(0, 1)), argmin.Distance(noisy)

    def steps_needed(accelerate):
        x = torch.zeros_like(noisy, device=device)
        optimizer = AdaAMA([x], g, operator=gradient, argmin=near, accelerate=accelerate)
        for step in range(3000):
            if optimizer.step() + g(gradient(x)) < least * (1 + 1e-5):
                return step
        raise AssertionError(f"{accelerate=} did not reach the optimum")

    assert steps_needed("momentum") < steps_needed(False)


def test_first_dual_step_is_near_one_over_the_curvature():
    """‖A‖² is under 8 for an image's gradient, and ψ1 has a curvature of 1."""
    x, near = torch.zeros(64, 64), argmin.Distance(torch.randn(64, 64))
    optimizer = AdaAMA([x], prox.L1(0.1), operator=Difference(dim=(0, 1)), argmin=near)
    optimizer.step()
    assert 1 / 32 < optimizer.step_size < 1


@pytest.mark.parametrize("raises", [False, True])
def test_momentum_that_leaves_the_domain_is_taken_back(raises):
    x, outside = torch.full((2,), 50.0, dtype=torch.float64, requires_grad=True), []
    optimizer = AdaPG([x], accelerate="momentum")

    def loss():
        outside.append(bool(x.min() <= 0))
        roots = torch.linalg.cholesky(x.diag()).diag() if raises else x.sqrt()
        return (x * x.new_tensor([10.0, 3.0]) - 2 * roots.log()).sum()

    assert minimize(optimizer, closure_of(optimizer, loss)).converged
    assert any(outside)
    assert_close(x.detach(), x.new_tensor([1 / 10, 1 / 3]), atol=1e-6, rtol=0)


def test_rosenbrock_reaches_its_minimum():
    x = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
    optimizer = AdaPG([x], accelerate="momentum")
    closure = closure_of(optimizer, lambda: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2)
    assert minimize(optimizer, closure).converged
    assert_close(x.detach(), torch.ones_like(x), atol=1e-5, rtol=0)


def test_a_jump_by_hand_is_not_repeated():
    loss, _ = lasso()
    x = torch.zeros(20, dtype=torch.float64, requires_grad=True)
    optimizer = AdaPG([x], accelerate="momentum")
    closure = closure_of(optimizer, lambda: loss(x))
    for _ in range(20):
        optimizer.step(closure)
    moved = x.data.add_(5).clone()
    optimizer.step(closure)
    assert_close(x.detach(), moved - optimizer.step_size * x.grad)


def test_a_prox_that_raises_changes_nothing():
    first, second = (torch.randn(4, requires_grad=True) for _ in range(2))
    groups = [{"params": [first]}, {"params": [second], "prox": lambda x, step: x[: len(x) - bad]}]
    optimizer, bad = AdaPG(groups, accelerate="momentum"), False
    closure = closure_of(optimizer, lambda: (first - second).cosh().sum())
    for _ in range(3):
        optimizer.step(closure)
    tensors = [first, second, *(t for s in optimizer.state.values() for t in s.values())]
    before, bad = [torch.as_tensor(t).detach().clone() for t in tensors], True
    with pytest.raises(ValueError, match="shape"):
        optimizer.step(closure)
    assert_identical(map(torch.as_tensor, tensors), before)


def test_mini_batches_are_refused():
    x = torch.zeros(4, requires_grad=True)
    with pytest.raises(ValueError, match="'momentum' needs a fixed objective"):
        AdaPG([x], accelerate="momentum", stochastic=True)
    with pytest.raises(TypeError, match="'nesterov'"):
        AdaPG([x], accelerate="nesterov")
    optimizer = AdaPG([x], accelerate="momentum")
    closure = closure_of(optimizer, lambda: (x - torch.randn(4)).square().sum())
    with pytest.raises(ValueError, match="'momentum' needs a fixed objective"):
        minimize(optimizer, closure)
