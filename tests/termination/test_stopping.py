"""A run that says "converged" is done, and a run that is done says so."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from sklearn import datasets
from sklearn.linear_model import Lasso as ReferenceLasso
from torch.testing import assert_close

from torch_adapg import AdaAMA, AdaPG, AdaPGWarning, argmin, minimize, operators, prox

from ..optional import cp
from ..problems import Lasso, closure_of, outcome, soft, solve, variable

both_modes = pytest.mark.parametrize("accelerate", [False, True])
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
ALLOWED = {torch.float32: 1e-3, torch.float64: 1e-6}


def fit(x, g, function, accelerate=True, **options):
    optimizer = AdaPG([x], g, accelerate=accelerate)
    return minimize(optimizer, closure_of(optimizer, function), **options)


def attempt(*arguments, **options):
    """A fit that is allowed to give up, as long as it says so."""
    return outcome(lambda: fit(*arguments, **options))


@both_dtypes
def test_rosenbrock_from_far_away(dtype):
    def rosenbrock():
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    start = torch.tensor([40.0, 90, 15, 5000], dtype=dtype)
    x = start.clone().requires_grad_()
    assert fit(x, None, rosenbrock).converged
    assert np.abs(scipy.optimize.rosen_der(x.detach().double().numpy())).max() < 1e-2
    x = start.clone().requires_grad_()
    assert not attempt(x, None, rosenbrock, accelerate=False, max_steps=500).converged


@both_modes
def test_a_start_at_the_minimum_converges_whatever_the_step(accelerate):
    """The check starts its search for the scales from the step, which may be far too long."""
    curvature = torch.tensor([1.0, 3, 10, 30])
    for step in np.geomspace(1e-4, 1e4, 33):
        x = variable(4, value=1.0)
        optimizer = AdaPG([x], accelerate=accelerate, initial_step=step)
        closure = closure_of(optimizer, lambda: (curvature * (x - 1) ** 2).sum() / 2)
        assert minimize(optimizer, closure).converged


def test_a_run_that_is_done_stops():
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(200), rng.uniform(500, 4000, 200), rng.integers(1, 6, 200)]
    y = X @ [50, 0.1, 20] + 5 * rng.normal(size=200)
    A, b, w = torch.tensor(X).float(), torch.tensor(y).float(), variable(3, dtype=torch.float32)
    result = fit(w, None, lambda: (A @ w - b).square().mean())
    assert result.converged and result.evaluations < 150
    assert w.tolist() == pytest.approx(np.linalg.lstsq(X, y)[0], rel=1e-3)


@both_modes
@pytest.mark.parametrize("scale", [1e-25, 1e-12, 1e12])
def test_tiny_and_huge_losses(scale, accelerate):
    x, target = variable(2, dtype=torch.float32), torch.tensor([2.0, -1.0])
    assert fit(x, None, lambda: scale * (x - target).square().sum(), accelerate).converged
    assert_close(x.detach(), target)


@pytest.mark.parametrize(
    ("dtype", "alpha", "steps", "within_reach"),
    [
        (torch.float32, 1e-6, 400, False),
        (torch.float64, 1e-9, 400, False),
        (torch.float32, 1e-3, 3000, True),
        (torch.float64, 1e-4, 3000, True),
    ],
)
def test_a_tiny_penalty_is_not_taken_for_none(dtype, alpha, steps, within_reach):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 60))
    y = X[:, :3] @ [2, -1, 0.5] + 0.3 * rng.normal(size=20)
    pursuit = scipy.optimize.linprog(np.ones(120), A_eq=np.c_[X, -X], b_eq=y).fun
    A, b, w = torch.tensor(X, dtype=dtype), torch.tensor(y, dtype=dtype), variable(60, dtype=dtype)
    result = attempt(w, prox.L1(alpha), lambda: (A @ w - b).square().mean() / 2, max_steps=steps)
    assert result.converged == within_reach == (result.objective <= 1.001 * alpha * pursuit)


@both_modes
@both_dtypes
@pytest.mark.parametrize("offset", [0.0, 1.0])
@pytest.mark.parametrize(("curvature", "target"), [([1e6, 1e-6], [1, 1]), ([1, 1], [1e6, 1e-3])])
def test_each_coordinate_is_judged_at_its_own_scale(curvature, target, offset, dtype, accelerate):
    x, (h, c) = variable(2, dtype=dtype), torch.tensor([curvature, target], dtype=dtype)
    result = attempt(x, None, lambda: (h * (x - c) ** 2).sum() + offset, accelerate, max_steps=300)
    assert result.converged or not accelerate
    assert not result.converged or x.tolist() == pytest.approx(target, rel=1e-2)


@both_modes
@both_dtypes
@pytest.mark.parametrize("kind", ["exact fit", "duplicate columns", "zero in the solution", "wide"])
def test_degenerate_problems_converge(kind, dtype, accelerate):
    matrix, truth = torch.randn(30, 8, dtype=dtype), torch.randn(8, dtype=dtype)
    if kind == "duplicate columns":
        matrix[:, 4:] = matrix[:, :4]
    elif kind == "zero in the solution":
        truth[::2] = 0
    elif kind == "wide":
        matrix = matrix[:5]
    target = matrix @ truth + (kind == "duplicate columns") * torch.randn(len(matrix))
    x = variable(8, value=0.5, dtype=dtype)
    assert fit(x, None, lambda: (matrix @ x - target).square().sum(), accelerate).converged
    best = np.linalg.lstsq(matrix.double(), target.double(), rcond=None)[0]
    assert_close((matrix @ x).double(), matrix.double() @ torch.as_tensor(best), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("scales", "accelerate", "within_reach"),
    [
        ([1e4, 1.0, 1e-2], False, False),
        ([1e4, 1.0, 1e-2], True, False),
        ([1e2, 1.0, 1e-1], True, True),
        ([1.5, 1.0, 0.7], False, True),
    ],
)
def test_a_bare_function_converges_unless_rounding_hides_a_column(scales, accelerate, within_reach):
    scales = torch.tensor(scales)
    matrix = torch.randn(50, 3) * scales
    target, x = matrix @ (1 / scales), variable(3, dtype=torch.float32)
    best, units = cp.Variable(3), 1 / scales.double().numpy()
    misfit = (matrix.double().numpy() * units) @ best - target.double().numpy()
    solve(cp.sum_squares(misfit) / 100 + 1e-4 * units @ cp.abs(best))

    def g(x, step):
        return soft(x, 1e-4 * step)

    result = attempt(
        x, g, lambda: (matrix @ x - target).square().mean() / 2, accelerate, max_steps=300
    )
    assert result.converged == within_reach
    assert not result.converged or x.tolist() == pytest.approx(best.value * units, rel=1e-2)


def test_a_run_that_cannot_go_on_stalls_promptly_with_advice():
    x, c = variable(2, dtype=torch.float32, value=300.0), torch.tensor([0.1, 1.0])
    mixing = torch.tensor([[1.0, 0.0], [1.0, 1e-6]])
    with pytest.warns(AdaPGWarning, match=r"stalled.*accelerate=True.*float64"):
        result = fit(x, None, lambda: (mixing @ x - c).square().sum(), accelerate=False)
    assert (result.converged, result.reason) == (False, "stalled") and result.evaluations < 1000


@both_modes
def test_a_tolerance_beyond_the_dtype_ends_at_its_precision(accelerate):
    problem, x = Lasso(dtype=torch.float32), variable(20, dtype=torch.float32)
    result = fit(x, prox.L1(2.0), lambda: problem.f(x), accelerate, tol=0.0)
    assert result.converged and result.steps < 1500
    assert_close(x.detach(), problem.solution, atol=1e-4, rtol=0)


def test_a_loose_tolerance_saves_steps_and_still_holds():
    problem, results = Lasso(), []
    for tol in (1e-2, None):
        x = variable(20)
        results.append(fit(x, prox.L1(2.0), lambda: problem.f(x), False, tol=tol))
    assert results[0].steps < results[1].steps / 2
    assert results[0].objective == pytest.approx(problem.objective(problem.solution), rel=1e-2)


def ten_bits(x):
    """What TF32 does to the input of a product."""
    mantissa, exponent = torch.frexp(x.detach())
    return x + (torch.ldexp((mantissa * 2**11).round() / 2**11, exponent) - x.detach())


@both_modes
@pytest.mark.parametrize(
    ("misfit", "reasons"),
    [(0.0, {"stalled"}), (0.3, {"stalled", "converged"}), (1.0, {"converged"})],
)
def test_noisy_gradients_are_named_and_not_taken_for_the_dtype(misfit, reasons, accelerate):
    matrix, truth = torch.randn(200, 40), torch.randn(40)
    target, x = matrix @ truth + misfit * torch.randn(200), variable(40, dtype=torch.float32)
    optimizer = AdaPG([x], accelerate=accelerate)
    closure = closure_of(optimizer, lambda: (matrix @ ten_bits(x) - target).square().mean())
    result = outcome(lambda: minimize(optimizer, closure))
    if misfit < 1:  # Beyond that, the noise may be within `tol`.
        assert "noisier than its dtype" in result.message
    assert "precision of" not in result.message
    assert result.reason in reasons and result.steps < 1000
    best = torch.linalg.lstsq(matrix, target).solution
    assert_close(x.detach(), best, atol=1e-2, rtol=0)
    found, least = ((matrix.double() @ v.double() - target).square().mean() for v in (x, best))
    assert not result.converged or found <= (1 + 1e-4) * least


@both_modes
def test_sums_in_a_random_order_are_noise_and_no_mini_batches(accelerate):
    problem, x = Lasso(dtype=torch.float32), variable(20, dtype=torch.float32)
    # It is never replayed.
    draw = partial(torch.randn, 20, generator=torch.Generator().manual_seed(0))
    result = fit(x, None, lambda: problem.f(x) + 3e-3 * draw() @ (x - x.detach()), accelerate)
    assert result.converged
    best = torch.linalg.lstsq(problem.matrix, problem.target).solution
    assert_close(x.detach(), best, atol=5e-3, rtol=0)


@both_modes
@pytest.mark.parametrize("change", ["prox", "prox in place", "data"])
def test_a_changed_objective_never_inherits_the_verdict(change, accelerate):
    X, y = datasets.load_diabetes(return_X_y=True)
    A, b, w = torch.tensor(X * 442**0.5), torch.tensor(y - y.mean()), variable(10)
    optimizer = AdaPG([w], prox.L1(weight := torch.full((10,), 40.0)), accelerate=accelerate)
    closure = closure_of(optimizer, lambda: (A @ w - b).square().mean() / 2)
    assert minimize(optimizer, closure).converged
    if change == "prox":
        optimizer.param_groups[0]["prox"] = prox.L1(10.0)
    else:
        (b if change == "data" else weight).mul_(4 if change == "data" else 0.25)
    result = minimize(optimizer, closure)
    alpha = 40.0 if change == "data" else 10.0
    expected = ReferenceLasso(alpha, fit_intercept=False, tol=1e-12).fit(A, b).coef_
    assert result.converged and w.tolist() == pytest.approx(expected, abs=1e-4)


@both_modes
def test_adaama_notices_new_data(accelerate):
    x, center = torch.zeros(5).double(), torch.randn(5).double()
    optimizer = AdaAMA([x], prox.L1(0.3), argmin=argmin.Distance(center), accelerate=accelerate)
    minimize(optimizer)
    center.copy_(torch.randn(5))
    assert minimize(optimizer).converged
    assert_close(x, soft(center, 0.3))


@both_modes
def test_minimize_in_two_parts_is_minimize_in_one(accelerate):
    def parts(*limits):
        problem, x, saved = Lasso(), variable(20), None
        for limit in limits:
            optimizer = AdaPG([x], prox.L1(2.0), accelerate=accelerate)
            if saved:
                optimizer.load_state_dict(saved)
            closure = closure_of(optimizer, lambda: problem.f(x))
            minimize(optimizer, closure, callback=lambda result: result.steps == limit)
            saved = optimizer.state_dict()
        return x

    assert torch.equal(parts(None), parts(7, 9, None))


@both_modes
@both_dtypes
def test_adaama_is_not_converged_outside_its_constraints(dtype, accelerate):
    rng = np.random.default_rng(4)
    center = np.round(rng.normal(size=4) * 1000)
    A = np.r_[np.round(rng.normal(size=(3, 4)) * 1000), np.ones((1, 4)), np.eye(4)]
    lower = np.r_[A[:3].mean(1) - 100, 1, np.zeros(4)]
    upper, v = np.r_[[np.inf] * 3, 1, np.ones(4)], cp.Variable(4)
    solve(cp.sum_squares(v) / 2 - center @ v, [A @ v >= lower, A[3:] @ v <= upper[3:]])
    x, near = torch.zeros(4, dtype=dtype), argmin.Distance(center)
    optimizer = AdaAMA([x], prox.Box(lower, upper), operator=A, argmin=near, accelerate=accelerate)
    result = outcome(lambda: minimize(optimizer, max_steps=1500))
    assert result.converged or not accelerate
    assert not result.converged or x.tolist() == pytest.approx(v.value, abs=2e-3)


@both_modes
@both_dtypes
def test_adaama_converges_where_the_solution_is_zero(dtype, accelerate):
    matrix = torch.randn(4, 4, dtype=dtype) + 6 * torch.eye(4)
    x, near = torch.ones(4, dtype=dtype), argmin.Distance(-matrix.T @ torch.rand(4, dtype=dtype))
    optimizer = AdaAMA([x], prox.NonNegative(), operator=matrix, argmin=near, accelerate=accelerate)
    assert minimize(optimizer).converged and x.abs().max() < 1e-4


@both_dtypes
def test_adaama_closure_on_raw_columns(dtype):
    scales = np.array([1e3, 1.0, 1e-2, 30.0])
    rng = np.random.default_rng(0)
    X, y, v = rng.normal(size=(40, 4)) * scales, rng.normal(size=40), cp.Variable(4)
    least = solve(cp.sum_squares(X / scales @ v - y) + 0.5 * cp.tv(v / scales))
    x, A, b = variable(4, dtype=dtype), torch.tensor(X, dtype=dtype), torch.tensor(y, dtype=dtype)
    optimizer = AdaAMA([x], prox.L1(0.5), operator=operators.Difference(), accelerate=True)
    result = minimize(optimizer, closure_of(optimizer, lambda: (A @ x - b).square().sum()))
    assert result.converged and result.objective == pytest.approx(least, rel=ALLOWED[dtype])


def test_an_ill_conditioned_subproblem_is_not_asked_for_a_ridge(monkeypatch):
    monkeypatch.setattr("torch_adapg._optim.subproblem.MOST_STEPS", 250)
    hilbert, x = torch.tensor(scipy.linalg.hilbert(60)), variable(60)
    target = torch.randn(60, dtype=torch.float64)
    optimizer = AdaAMA([x], prox.L1(0.01), operator=operators.Difference())
    closure = closure_of(optimizer, lambda: (hilbert @ x - target).square().sum() + 1e-12 * x @ x)
    with pytest.raises(RuntimeError, match="too ill-conditioned") as raised:
        optimizer.step(closure)
    assert "ridge" not in str(raised.value)


def test_a_slope_that_rounding_hides_from_a_bare_function_is_not_taken_for_zero():
    scales = torch.tensor([1e4, 1e-2])
    x = torch.tensor([1e-4, 96.0], requires_grad=True)  # The second entry belongs at 99.

    def g(x, step):
        return soft(x, 1e-4 * step)

    def loss():
        return (scales * x - 1).square().sum() / 2

    optimizer = AdaPG([x], g, initial_step=1e-8)
    result = outcome(lambda: minimize(optimizer, closure_of(optimizer, loss), max_steps=100))
    assert result.reason == "stalled" and x[1].item() < 98

    # An elementwise operator gets a step for each entry, and so it finds that slope.
    optimizer = AdaPG([x], prox.L1(1e-4), initial_step=1e-8, accelerate=True)
    assert minimize(optimizer, closure_of(optimizer, loss), max_steps=100).converged
    assert x[1].item() == pytest.approx(99, rel=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("accelerate", [False, True, "momentum"])
@pytest.mark.parametrize("seed", range(4))
def test_the_mean_of_centred_data_converges_to_zero(seed, accelerate, dtype):
    data = torch.randn(30, 2, dtype=dtype, generator=torch.Generator().manual_seed(seed))
    data -= data.mean(0)
    x = torch.zeros(2, dtype=dtype, requires_grad=True)
    optimizer = AdaPG([x], accelerate=accelerate)
    assert minimize(optimizer, closure_of(optimizer, lambda: (x - data).square().mean())).converged
    assert x.abs().max() < 10 * torch.finfo(dtype).eps
