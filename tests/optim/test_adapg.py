"""AdaPG on a fixed objective: what it accepts, and what it survives."""

import math
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torch_adapg import AdaPG, AdaPGWarning, NonFiniteError, minimize, prox, weight_groups
from torch_adapg.operators import Matrix

from ..problems import Lasso, assert_same, closure_of, run, snapshot, soft, variable

both_modes = pytest.mark.parametrize("accelerate", [False, True])
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def fit(x, g, function, **options):
    optimizer = AdaPG([x], g, **options)
    return minimize(optimizer, closure_of(optimizer, function))


@both_modes
@both_dtypes
def test_scale_of_the_objective_does_not_matter(accelerate, dtype, device):
    problem, steps = Lasso(dtype=dtype, device=device), []
    for scale in (1.0, 1e-8, 1e-3, 1e4, 1e8):
        x = variable(20, dtype=dtype, device=device)
        result = fit(x, prox.L1(2.0 * scale), lambda: scale * problem.f(x), accelerate=accelerate)
        error = (x - problem.solution).abs().max()
        assert result.converged and error < (1e-3 if dtype is torch.float32 else 1e-6)
        assert torch.equal(x == 0, problem.solution == 0) and x.dtype is dtype
        steps.append(result.steps)
    assert max(steps) <= 1.5 * steps[0] and steps[0] < (80 if accelerate else 500)


@both_modes
def test_complex_parameters(accelerate):
    target, x = torch.randn(6, dtype=torch.complex128), variable(6, dtype=torch.complex128)
    scales = torch.linspace(1, 5, 6)
    fit(
        x, prox.L1(0.8), lambda: (scales * (x - target).abs() ** 2).sum() / 2, accelerate=accelerate
    )
    torch.testing.assert_close(x.detach(), soft(target, 0.8 / scales.double()), atol=1e-6, rtol=0)


@both_modes
def test_odd_parameters(accelerate):
    frozen, unused, empty = torch.ones(3), variable(3, value=1.0), variable(0, 2)
    scalar, strided = variable(), torch.zeros(4, 3, dtype=torch.float64).T.requires_grad_()
    table = nn.Embedding(5, 2, sparse=True, dtype=torch.float64)
    optimizer = AdaPG(
        [frozen, unused, empty, scalar, strided, table.weight], prox.L1(0.5), accelerate=accelerate
    )

    def loss():
        parts = scalar, strided, empty, table(torch.tensor([1, 3]))
        return sum((part - 2).square().sum() for part in parts) / 2

    assert minimize(optimizer, closure_of(optimizer, loss)).converged
    assert (frozen == 1).all() and (unused == 1).all() and (table.weight[::2] == 0).all()
    for part in (scalar, strided, table.weight[1::2]):
        torch.testing.assert_close(part.detach(), torch.full_like(part, 1.5))


@pytest.mark.parametrize("g", [prox.L1(0.1), lambda x, step: soft(x, 0.1 * step)])
def test_large_tensors_are_cut_into_blocks_without_changing_the_step(g):
    shapes = [(3, 400_000), (20_000,), (7,), (5, 3)]
    targets = [torch.randn(shape, dtype=torch.float64) for shape in shapes]
    xs = [torch.zeros(shape[::-1]).double().t().requires_grad_() for shape in shapes]
    optimizer = AdaPG(xs, g, initial_step=0.1, stochastic=False)
    run(optimizer, lambda: sum(((x - t) ** 2).sum() for x, t in zip(xs, targets)), 2)
    assert (optimizer.curvature, optimizer.lipschitz) == pytest.approx((2, 2))
    step = optimizer.step_size
    for x, target in zip(xs, targets):
        first = soft(0.2 * target, 0.01)
        torch.testing.assert_close(
            x.detach(), soft(first - 2 * step * (first - target), 0.1 * step)
        )


def test_step_on_existing_gradients_finds_its_own_step_size():
    # As with torch.optim, it needs no requires_grad.
    problem, x = Lasso(), torch.zeros(20).double()
    optimizer = AdaPG([x], prox.L1(2e6), stochastic=False)
    for _ in range(500):
        x.grad = 1e6 * problem.gradient(x.detach())
        assert optimizer.step() is None
    torch.testing.assert_close(x.detach(), problem.solution)
    assert not optimizer.stochastic


def test_lr_multiplies_the_step_of_its_group_and_is_never_written():
    a, b, c = (variable(2, value=1.0) for _ in range(3))
    groups = [{"params": [a]}, {"params": [b], "lr": 0.5}, {"params": [c], "lr": 0.0}]
    optimizer = AdaPG(groups, prox.L1(1.0), initial_step=0.1, stochastic=False)
    run(optimizer, lambda: (a + b + c).sum(), 1)
    assert [t[0].item() for t in (a, b, c)] == pytest.approx([0.8, 0.9, 1.0])
    assert [group["lr"] for group in optimizer.param_groups] == [1.0, 0.5, 0.0]


@both_modes
def test_groups_added_and_objectives_changed_in_mid_run(accelerate):
    a, b = variable(3), variable(3)
    optimizer = AdaPG([a], prox.L1(0.5), accelerate=accelerate)
    run(optimizer, lambda: (a - 2).square().sum() / 2, 8)
    optimizer.add_param_group({"params": [b], "prox": prox.Box(-1, 1)})
    run(optimizer, lambda: (a - 2).square().sum() / 2 + 9 * (b - 3).square().sum(), 150)
    assert [a[0].item(), b[0].item()] == pytest.approx([1.5, 1.0])
    optimizer.reset()
    run(optimizer, lambda: 1e6 * ((a + 2).square().sum() + b.square().sum()), 30)
    assert [a[0].item(), b[0].item()] == pytest.approx([-2, 0], abs=1e-6)


def test_weight_groups_spare_biases_and_norm_layers():
    model = nn.Sequential(
        nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.LayerNorm((2, 2)), nn.Linear(2, 2)
    )
    penalized, spared = weight_groups(model, g := prox.L1(1.0))
    assert list(map(id, penalized["params"])) == [id(model[0].weight), id(model[3].weight)]
    assert (penalized["prox"], spared["prox"], len(spared["params"])) == (g, None, 6)


@both_dtypes
@pytest.mark.parametrize(
    "case", ["converges", "starts at the optimum", "all zero", "flat", "linear"]
)
@both_modes
@pytest.mark.slow
def test_stays_put_past_convergence(case, dtype, accelerate):
    problem = Lasso(dtype=dtype)
    x, g, function = variable(20, dtype=dtype), prox.L1(2.0), problem.f
    expected = problem.solution
    if case == "starts at the optimum":
        x.data.copy_(expected)
    elif case == "all zero":
        g, expected = prox.L1(1e4), torch.zeros_like(expected)
    elif case == "flat":
        function, expected = (lambda x: 0 * x.sum()), torch.zeros_like(expected)
    elif case == "linear":
        g, function, expected = prox.L2Ball(20**0.5), torch.sum, -torch.ones_like(expected)
    # Without it, the first step would be a mini-batch one, which leaves an optimum.
    optimizer = AdaPG([x], g, accelerate=accelerate, stochastic=False)
    closure = closure_of(optimizer, lambda: function(x))
    steps = 10_000 if dtype is torch.float32 and not accelerate else 200
    for step in range((settled := 100 if accelerate else 600) + steps):
        optimizer.step(closure)
        if step >= settled or case == "starts at the optimum":
            assert (x - expected).abs().max() < (1e-4 if dtype is torch.float32 else 1e-11)
    assert 0 < optimizer.step_size < 1e12


@both_modes
def test_negative_curvature(accelerate):
    x = variable(2, value=0.01)
    assert fit(x, None, lambda: (x**2 - 1).square().sum(), accelerate=accelerate).converged
    assert x.abs().tolist() == pytest.approx([1, 1])


@both_modes
@both_dtypes
@pytest.mark.parametrize("initial_step", [None, 1e3])
@pytest.mark.parametrize(
    ("function", "start", "solution"),
    [(lambda x: x.exp() - 50 * x, -20.0, math.log(50)), (lambda x: 9 * x - x.log(), 30.0, 1 / 9)],
)
def test_backs_off_from_overflow_and_from_leaving_the_domain(
    function, start, solution, initial_step, dtype, accelerate
):
    x = variable(2, value=start, dtype=dtype)
    result = fit(
        x, None, lambda: function(x).sum(), initial_step=initial_step, accelerate=accelerate
    )
    assert result.converged and x.tolist() == pytest.approx([solution] * 2, rel=1e-3)


def test_backs_off_without_a_closure():
    x = variable(1, value=30.0)
    optimizer = AdaPG([x], initial_step=1e3)
    for _ in range(200):
        x.grad = (9 - 1 / x.detach()) + 0 * x.detach().log()
        optimizer.step()
        assert x.isfinite().all()
    assert x.item() == pytest.approx(1 / 9)


@pytest.mark.parametrize("options", [{}, {"accelerate": True}, {"stochastic": True}])
@pytest.mark.parametrize("steps", [0, 5])
@pytest.mark.parametrize("fault", ["loss", "gradient"])
def test_incurable_nan_raises_and_changes_nothing(options, steps, fault):
    problem, x = Lasso(), variable(20, value=1.0)
    optimizer = AdaPG([x], prox.L1(2.0), **options)
    run(optimizer, lambda: problem.f(x), steps)
    before = snapshot(optimizer)
    poison = (lambda: math.nan) if fault == "loss" else (lambda: (0 * x).sqrt().sum())
    message = f"the {fault} is not finite"
    if steps and optimizer.stochastic:  # The next batch may be sound, so this one is skipped.
        with pytest.warns(AdaPGWarning, match=f"{message}.*skipped"):
            run(optimizer, lambda: problem.f(x) + poison(), 1)
        assert_close(before[:2], snapshot(optimizer)[:2], atol=0, rtol=0)
        return
    with pytest.raises(NonFiniteError, match=message):
        run(optimizer, lambda: problem.f(x) + poison(), 1)
    assert_same(before, snapshot(optimizer))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"q": 0.7}, "q=0.7"),
        ({"r": 0.4}, "r=0.4"),
        ({"q": math.nan}, "q=nan"),
        ({"initial_step": 0}, "initial_step.*0"),
        ({"initial_step": math.inf}, "initial_step.*inf"),
        ({"lr": -1}, "lr.*-1"),
        ({"prox": 0.1}, "prox.*step_size=0.1"),
        ({"prox": prox.L1}, "class L1"),
        ({"prox": [prox.L1(), prox.L2()]}, "AdaAMA"),
        ({"schedule": 3}, "schedule.*3"),
        ({"stochastic": "yes"}, "stochastic.*yes"),
        ({"stochastic": True, "accelerate": True}, "fixed objective"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        AdaPG([variable(2)], **options)


@pytest.mark.parametrize(
    ("group", "message"),
    [
        ({"porx": None}, "'porx'.*'prox'"),
        ({"weight_decay": -0.1}, "weight_decay.*-0.1"),
        ({"momentum": 1.0}, "momentum.*1.0"),
        ({"q": 2.0}, "shared"),
        ({"lr": -1.0}, "lr"),
        ({"params": [variable(2, dtype=torch.float8_e4m3fn)]}, "float8_e4m3fn"),
    ],
)
def test_bad_groups_are_refused_whole(group, message):
    optimizer = AdaPG([variable(2)])
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.add_param_group({"params": [variable(2)], **group})
    assert len(optimizer.param_groups) == len(optimizer.state) == 1


@pytest.mark.parametrize("options", [{}, {"accelerate": True}, {"stochastic": True}])
def test_prox_of_the_wrong_shape_raises_and_changes_nothing(options):
    problem, a, b = Lasso(), variable(10), variable(10)
    optimizer = AdaPG([{"params": [a]}, {"params": [b]}], prox.L1(2.0), **options)
    run(optimizer, lambda: problem.f(torch.cat([a, b])), 4)
    optimizer.param_groups[1]["prox"] = lambda x, step: x[:1]
    before = snapshot(optimizer)
    with pytest.raises(ValueError, match=r"shape \(1,\).*\(10,\)"):
        run(optimizer, lambda: problem.f(torch.cat([a, b])), 1)
    assert_same(before, snapshot(optimizer))


@pytest.mark.parametrize("g", [prox.L1(2.0), lambda x, step: soft(x, 2 * step)])
def test_accelerated_steps_descend_and_need_fewer_calls(g):
    problem, x = Lasso(), variable(20)
    plain = fit(x, g, lambda: problem.f(x), stochastic=False)
    x = variable(20)
    optimizer = AdaPG([x], g, accelerate=True)
    closure, values = closure_of(optimizer, lambda: problem.f(x)), []
    for _ in range(plain.evaluations // 3):
        loss_before = problem.f(x).item()
        assert optimizer.step(closure).item() == pytest.approx(loss_before)
        values.append(problem.objective(x))
    assert (np.diff(values) <= 1e-12).all()
    torch.testing.assert_close(x.detach(), problem.solution)


def test_accelerated_run_notices_parameters_written_by_hand():
    problem, x = Lasso(), variable(20)
    optimizer = AdaPG([x], prox.L1(2.0), accelerate=True)
    run(optimizer, lambda: problem.f(x), 10)
    x.data.fill_(3.0)
    expected = problem.f(x).item()
    assert run(optimizer, lambda: problem.f(x), 100)[0].item() == expected
    torch.testing.assert_close(x.detach(), problem.solution)


def test_accelerate_without_a_closure_says_so():
    x = variable(2)
    x.grad = torch.ones_like(x)
    with pytest.warns(AdaPGWarning, match="closure"):
        AdaPG([x], accelerate=True).step()


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.kernels, self.largest = [], 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.kernels.append(str(func))
            if isinstance(result, torch.Tensor) and not func._schema.is_mutable:
                self.largest = max(self.largest, result.numel())
        return result


def record_step(shapes, monkeypatch):
    xs = [torch.randn(shape, requires_grad=True) for shape in shapes]
    optimizer, reads = AdaPG(xs, prox.SquaredL2(0.1), initial_step=0.1, stochastic=False), []
    for x in xs:
        x.grad = torch.randn_like(x)
    optimizer.step()
    tolist = torch.Tensor.tolist
    monkeypatch.setattr(torch.Tensor, "tolist", lambda t: reads.append(1) or tolist(t))
    with Recorder() as recorder:
        optimizer.step()
    assert len(reads) + sum("scalar_dense" in name for name in recorder.kernels) == 1
    assert all(sum(map(torch.is_tensor, state.values())) == 2 for state in optimizer.state.values())
    return recorder


def test_plain_step_reads_once_with_few_kernels_and_small_temporaries(monkeypatch):
    few, many = (record_step([(10,)] * count, monkeypatch) for count in (3, 200))
    assert len(few.kernels) == len(many.kernels)
    assert record_step([(2000, 1000)], monkeypatch).largest < 300_000


@pytest.mark.parametrize("layout", ["scipy", "coo", "csr", "csc"])
def test_sparse_matrix_in_a_closure(layout, device):
    sparse = scipy.sparse.random(9, 5, 0.4, random_state=0)
    dense = torch.tensor(sparse.toarray())
    matrix = Matrix(sparse if layout == "scipy" else getattr(dense, f"to_sparse_{layout}")())
    for shape in [(5,), (5, 3)]:
        x = torch.randn(shape, dtype=torch.float64, device=device, requires_grad=True)
        torch.testing.assert_close(matrix @ x, dense.to(device) @ x)
        assert torch.autograd.gradcheck(matrix, x) and torch.autograd.gradgradcheck(matrix, x)


def test_core_needs_no_optional_package():
    program = """
import sys
sys.modules.update(dict.fromkeys(["numpy", "scipy", "sklearn", "matplotlib"]))
import torch
from torch_adapg import AdaAMA, argmin, minimize, prox
optimizer = AdaAMA([torch.zeros(2)], prox.L1(), argmin=argmin.Distance(3.0))
assert minimize(optimizer, progress=True).converged
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0 and "minimize: " in done.stderr, done.stderr
