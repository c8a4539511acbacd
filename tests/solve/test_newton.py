"""The second-order method for terms: raw data, every prox, its multipliers, and its way out."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from sklearn import datasets
from sklearn.linear_model import QuantileRegressor
from torch.nn import functional
from torch.testing import assert_close

from benchmarks.composite_problems import draw, standard_problems
from benchmarks.quadratic_programs import NAMES, QuadraticProgram
from benchmarks.raw_problems import CVXPY_LOSSES, TORCH_LOSSES
from torch_adapg import AdaPGWarning, NonFiniteError, operators, prox, solve

from .. import problems
from ..audit import audited
from ..optional import cp
from ..prox_table import CONVEX

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
FEW = 20  # No first-order method solves any of these problems in so many steps.
STANDARD = {problem.name: problem for problem in standard_problems(size=8)}
DIABETES, PROGRESSION = datasets.load_diabetes(return_X_y=True, scaled=False)
DIABETES = np.c_[DIABETES, np.ones(len(DIABETES))]


@both_dtypes
@pytest.mark.parametrize("name", [name for name in STANDARD if name != "basis pursuit"])
def test_the_standard_problems(name, dtype, device):
    result, error = STANDARD[name].fit(dtype, device, max_steps=FEW)
    assert result.converged and error < 1e-5
    assert result.objective == pytest.approx(STANDARD[name].optimum, rel=1e-5)
    assert (result.x.dtype, result.x.device.type) == (dtype, device.type)


@both_dtypes
@pytest.mark.parametrize("seed", [*range(100, 112), 350])
def test_raw_columns_and_rows(seed, dtype):
    result, error = draw(seed).fit(dtype, max_steps=FEW)
    assert result.converged and error < 1e-5


@pytest.mark.parametrize("name", NAMES)
def test_maros_and_meszaros(name, data_folder):
    problem = QuadraticProgram.load(data_folder, name)
    result = problem.fit(max_steps=FEW)
    assert result.converged and problem.error(result.x) < 1e-5


@pytest.mark.parametrize("seed", range(8))
def test_degenerate_quadratic_programs_with_rows_and_columns_of_any_size(seed):
    rng = np.random.default_rng(seed)
    A = scipy.sparse.random(45, 30, 0.15, random_state=seed, data_rvs=rng.standard_normal).toarray()
    A = np.r_[A, A[:5] + A[5:10], np.eye(30)]
    root, images = rng.normal(size=(seed, 30)), A @ rng.normal(size=30).clip(0)
    lower, upper = images + [[-1], [1]] * rng.integers(0, 3, (2, len(A))) * (
        rng.random(len(A)) < 0.8
    )
    parts = scipy.sparse.csr_array(root.T @ root), rng.normal(size=30), 0.0
    plain = QuadraticProgram(*parts, scipy.sparse.csr_array(A), lower, upper)
    rows, columns = (10 ** rng.uniform(-4, 4, size) for size in A.shape)
    raw = QuadraticProgram(
        plain.P * columns * columns[:, None],
        plain.q * columns,
        0.0,
        rows[:, None] * A * columns,
        rows * lower,
        rows * upper,
    )
    result = raw.fit(max_steps=FEW)
    assert result.converged and plain.error(result.x.numpy() * columns) < 1e-6


@both_dtypes
def test_constrained_least_squares_on_raw_diabetes_with_its_multipliers(dtype):
    rows, w = np.eye(11)[[4, 3]] - np.eye(11)[[5, 2]], cp.Variable(11)
    problems.solve(cp.sum_squares(DIABETES @ w - PROGRESSION) / 442, [ordered := rows @ w >= 0])
    X, y = (torch.tensor(each).to(dtype) for each in (DIABETES, PROGRESSION))
    terms = [(prox.NonNegative(), rows)]
    result = solve(lambda w: (X @ w - y).square().mean(), 0 * X[0], terms=terms, max_steps=FEW)
    assert result.x.tolist() == pytest.approx(w.value, rel=1e-3)
    assert result.duals[0].tolist() == pytest.approx(-ordered.dual_value, rel=1e-3)


@pytest.mark.usefixtures("each_method")
def test_each_term_has_a_multiplier_in_the_shape_of_its_image():
    y, v = torch.randn(3, 4).double(), cp.Variable((3, 4))
    constraints = [cp.sum(v, axis=0) == 1, cp.diff(v, axis=1) <= 0.2]
    problems.solve(cp.sum_squares(v - y.numpy()) / 2, constraints)
    terms = [(prox.Box(1, 1), lambda x: x.sum(0)), (prox.Box(upper=0.2), operators.Difference())]
    result = solve(lambda x: (x - y).square().sum() / 2, y, terms=terms, tol=1e-9)
    for found, constraint in zip(result.duals, constraints, strict=True):
        assert_close(found, torch.tensor(constraint.dual_value), atol=1e-4, rtol=0)
    assert solve(lambda x: (x - y).square().sum(), y).duals == []


@pytest.mark.parametrize("condition", [1.0, 1e4, 1e9])
@pytest.mark.parametrize("quantile", [0.1, 0.75])
def test_no_mixing_of_the_columns_changes_a_quantile_fit(quantile, condition):
    X, y = torch.randn(150, 6).double(), torch.randn(150).double()
    expected = QuantileRegressor(quantile=quantile, alpha=0, fit_intercept=False).fit(X, y)
    left, right = (torch.linalg.qr(torch.randn(6, 6).double()).Q for _ in range(2))
    mixed = X @ (left * torch.logspace(0, np.log10(condition), 6) @ right)
    term = prox.Translated(prox.Pinball(1.0, quantile), -y), -mixed
    result = solve(None, 0 * X[0], terms=[term], max_steps=FEW)
    assert (mixed @ result.x).tolist() == pytest.approx(expected.predict(X), abs=1e-4)


@pytest.mark.parametrize("name", ["simplex", "L1 ball", "L2 ball"])
def test_a_set_that_couples_columns_of_eight_decades(name):
    standard, scales, u = torch.randn(200, 8).double() + 3, np.logspace(-2, 6, 8), cp.Variable(8)
    y, w = 3 * standard[:, :5].sum(1) + torch.randn(200), u / scales
    g, constraints = {
        "simplex": (prox.Simplex(), [u >= 0, cp.sum(w) == 1]),
        "L1 ball": (prox.L1Ball(0.5), [cp.norm1(w) <= 0.5]),
        "L2 ball": (prox.L2Ball(0.5), [cp.norm(w) <= 0.5]),
    }[name]
    misfit = cp.sum_squares(standard.numpy() @ u - y.numpy())
    least = problems.solve(misfit, [*constraints, w <= 0.45])
    X, terms = standard * torch.tensor(scales), [(prox.Box(upper=0.45), None)]
    result = solve(lambda w: (X @ w - y).square().sum(), 0 * X[0], g, terms, max_steps=FEW)
    assert result.objective == pytest.approx(least, rel=1e-6)


@both_dtypes
def test_columns_that_repeat_others_leave_the_weights_small(dtype):
    dummies = functional.one_hot(torch.arange(90) % 3).to(dtype)
    first, second = torch.randn(2, 90, 1, dtype=dtype)
    X = torch.cat([dummies, torch.ones_like(first), first, second, first / 3 + second], 1)
    y = torch.randn(90, dtype=dtype)
    expected = QuantileRegressor(alpha=0).fit(X[:, [0, 1, 4, 5]], y).predict(X[:, [0, 1, 4, 5]])
    result = solve(None, 0 * X[0], terms=[(prox.Translated(prox.L1(), y), X)], max_steps=FEW)
    assert result.objective == pytest.approx(abs(expected - y.numpy()).sum(), rel=1e-5)
    assert result.x.abs().max() < 2


def test_float32_columns_whose_hessian_is_singular_in_float32():
    X = torch.randn(300, 4) + torch.tensor([3e3, 5e3, -4e3, 0.0])
    X[:, 3] = 1
    y = (X[:, :3] - X[:, :3].mean(0)) @ torch.tensor([1.0, -2, 0.5]) + 10 * torch.randn(300)
    basis = np.linalg.inv(np.linalg.qr(X.double().numpy()).R)
    w = basis @ cp.Variable(4)
    least = problems.solve(cp.sum_squares(X.double().numpy() @ w - y.numpy()), [w[0] <= w[1]])
    term = prox.NonNegative(), torch.tensor([[-1.0, 1, 0, 0]])
    result = solve(lambda w: (X @ w - y).square().sum(), 0 * X[0], terms=[term], max_steps=FEW)
    assert (X.double() @ result.x.double() - y).square().sum() == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("name", CONVEX)
def test_each_convex_prox_as_a_term(name):
    g, _, shape = CONVEX[name]
    y = 2 * torch.randn(shape).double()
    result = solve(lambda x: (x - y).square().sum() / 2, 0 * y, terms=[(g, None)], max_steps=3)
    assert_close(result.x, g.prox(y, 1.0), atol=1e-5, rtol=0)  # The catalogue holds that to cvxpy.


@both_dtypes
@pytest.mark.parametrize("start", [0.0, 3.0])
@pytest.mark.parametrize("loss", ["Huber", "logistic", "Poisson"])
def test_a_loss_that_is_far_from_its_quadratic_model(loss, start, dtype):
    X, w = torch.randn(120, 5, dtype=dtype), cp.Variable(5)
    y = {"Huber": 100 * X[:, 0] + 30, "logistic": X[:, 0] > X[:, 1] ** 3, "Poisson": X[:, 0] > 0}
    y = y[loss].to(dtype)
    value = cp.sum(CVXPY_LOSSES[loss](X.double().numpy() @ w, y.double().numpy())) / 120
    least = problems.solve(value, [cp.sum(w) == 1])
    terms = [(prox.Box(1, 1), torch.ones(1, 5))]
    result = solve(
        lambda w: TORCH_LOSSES[loss](X @ w, y), 0 * X[0] + start, None, terms, max_steps=50
    )
    assert result.objective == pytest.approx(least, rel=1e-5)


@both_dtypes
@pytest.mark.usefixtures("each_method")
@pytest.mark.parametrize("weight", [0.1, None])
def test_poisson_counts_of_zero_whose_gradient_is_nan_on_the_bound(weight, dtype):
    counts, v = torch.tensor([0.0, 0, 4, 6, 5, 0], dtype=dtype), cp.Variable(6, nonneg=True)
    cost = cp.sum(v) - counts[2:5].numpy() @ cp.log(v[2:5]) + (weight or 0) * cp.tv(v)
    terms = [(prox.L1(weight), operators.Difference())] if weight else []
    x0 = torch.ones_like(counts)
    result = solve(lambda x: (x - torch.xlogy(counts, x)).sum(), x0, prox.NonNegative(), terms)
    assert result.objective == pytest.approx(problems.solve(cost), rel=1e-5)
    assert torch.equal(result.x == 0, counts == 0)


@pytest.mark.parametrize("seed", [*range(8), 27, 47, 79])
def test_a_raw_linear_program_gets_no_other_verdict_than_scipys(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(3, 40), rng.integers(3, 25)
    A = rng.normal(size=shape) * (rng.random(shape) < 0.6)
    limits, costs = rng.normal(size=len(A)) + rng.choice(3), rng.normal(size=shape[1])
    expected = scipy.optimize.linprog(costs, A, limits, bounds=((0, None)[seed % 2], None))
    rows, columns = (10 ** rng.uniform(-3, 3, size) for size in shape)
    c, g = torch.tensor(costs * columns), (prox.NonNegative(), None)[seed % 2]
    terms = [(prox.Box(upper=limits * rows), rows[:, None] * A * columns)]
    result = problems.outcome(lambda: solve(c.dot, 0 * c, g, terms, max_steps=FEW))
    # An unbounded one goes on to PrimalDual, whose certificate takes more steps.
    reasons = {0: ["converged"], 2: ["infeasible"], 3: ["max_steps", "unbounded"]}
    assert result.reason in reasons[expected.status]
    assert not result.converged or result.objective == pytest.approx(expected.fun, rel=1e-6)


def test_a_barrier_that_falls_without_end_does_not_converge():
    with pytest.warns(AdaPGWarning, match="did not converge"):
        solve(None, torch.ones(3).double(), terms=[(prox.LogBarrier(), None)], max_steps=100)


def test_a_nonconvex_f_ends_at_a_local_minimum():
    def f(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    constraint = scipy.optimize.LinearConstraint(np.ones(3), ub=2)
    expected = scipy.optimize.minimize(f, np.zeros(3), constraints=constraint, tol=1e-14).x
    terms = [(prox.Box(upper=2), torch.ones(1, 3))]
    result = solve(f, torch.zeros(3).double(), terms=terms, max_steps=50)
    assert result.x.tolist() == pytest.approx(expected, abs=1e-4)


class Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.square().sum() / 2

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0]


@pytest.mark.parametrize("obstacle", ["no second derivative", "a prox in NumPy", "a sparse f"])
def test_what_autograd_cannot_do_is_solved_all_the_same(obstacle):
    y, identity = torch.randn(6).double(), operators.Matrix(torch.eye(6).to_sparse())
    f = {
        "no second derivative": lambda x: Square.apply(x - y),
        "a sparse f": lambda x: (identity @ x - y).square().sum() / 2,
    }.get(obstacle, lambda x: (x - y).square().sum() / 2)

    def in_numpy(z, step):
        return torch.tensor(z.detach().numpy().clip(0))

    h = in_numpy if obstacle == "a prox in NumPy" else prox.NonNegative()
    assert_close(solve(f, y, terms=[(h, None)], tol=1e-10).x, y.relu(), atol=1e-5, rtol=0)


def test_faults_of_f_are_named_as_they_are_without_terms():
    X, y = torch.randn(30, 4).double(), torch.randn(30).double()
    x0, terms = 0 * X[0], [(prox.Box(upper=10.0), torch.ones(1, 4))]

    def detached(w):
        return (X @ w - y).square().mean() + (w.detach() - 1).square().sum()

    with pytest.warns(AdaPGWarning, match="gradient is not that of the loss"):
        solve(detached, x0, terms=terms)
    with pytest.warns(AdaPGWarning, match="f is not smooth"):
        solve(lambda w: (X @ w - y).abs().mean(), x0, terms=terms, max_steps=600)
    with pytest.raises(NonFiniteError, match="at the starting point"):
        solve(lambda w: w.log().sum(), x0, terms=terms)
    with pytest.raises(ValueError, match="changes between steps"):
        solve(lambda w: (w - torch.randn(4)).square().sum(), x0, terms=terms)


def test_primal_dual_has_a_head_start_where_a_factorization_is_dear(monkeypatch):
    monkeypatch.setattr("torch_adapg._solve.choice.MULTIPLICATIONS_PER_STEP", 1e4)
    hard = STANDARD["least absolute deviations, raw diabetes"]
    result, error = hard.fit(torch.float64)
    assert 100 < result.steps < 200 and error < 1e-7
    easy = STANDARD["fused logistic"]
    assert len(set(easy.fit(torch.float64)[0].history["step_size"])) > 2  # Newton's are 1.


def test_it_uses_nothing_that_cuda_lacks():
    with audited() as audit:
        assert STANDARD["fused logistic, raw wine"].fit(torch.float32, max_steps=FEW)[0].converged
    assert len(audit.records) > 20 and not audit.faults()
