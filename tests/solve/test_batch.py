"""`batched=True`: each problem ends as it would alone."""

import math

import numpy as np
import pytest
import torch
from sklearn import datasets
from sklearn.linear_model import Lasso, LogisticRegression
from torch.nn import functional
from torch.testing import assert_close

from benchmarks.launches import counted
from benchmarks.raw_problems import ALLOWED_ERROR, Regression
from torch_adapg import AdaPGWarning, operators, prox, solve
from torch_adapg._solve.batch.method import BatchMethod

from ..audit import audited
from ..problems import outcome, soft
from ..prox_table import ALL

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def lassos(count, dtype=torch.float64, device="cpu"):
    """f, x0 and the prox of problems whose data spans six decades, and scikit-learn's answers."""
    scales = torch.logspace(-3, 3, count).double()
    X = torch.randn(count, 30, 10).double()
    y = X[:, :, :3].sum(2) + 0.3 * torch.randn(count, 30)
    X, alphas = X * scales[:, None, None], 0.1 * scales
    rows = zip(X.numpy(), y.numpy(), alphas.tolist())
    fits = [Lasso(alpha, fit_intercept=False, tol=1e-13).fit(A, b).coef_ for A, b, alpha in rows]
    X, y = X.to(device, dtype), y.to(device, dtype)

    def f(w):
        return ((X * w[:, None]).sum(2) - y).square().mean(1) / 2

    return f, 0 * X[:, 0], prox.L1(alphas[:, None]), torch.tensor(np.array(fits))


def errors(found, expected):
    return (found.cpu() - expected).norm(dim=1) / expected.norm(dim=1)


@both_dtypes
def test_512_lassos_whose_scales_span_six_decades(dtype, device):
    *arguments, expected = lassos(512, dtype, device)
    result = solve(*arguments, batched=True)
    assert result.converged and result.reasons == ["converged"] * 512
    assert errors(result.x, expected).max() < (1e-6 if dtype is torch.float64 else 2e-4)
    assert torch.equal(result.x.cpu() == 0, expected == 0)
    assert (result.x.dtype, result.x.device.type) == (dtype, device.type)
    f, _, g = arguments
    values = f(expected.to(result.x)).cpu() + (g.weight * expected.abs()).sum(1)
    assert_close(result.objectives.cpu().double(), values.double(), atol=0, rtol=1e-5)
    assert result.objective == pytest.approx(values.sum().item(), rel=1e-5)


@both_dtypes
def test_raw_logistic_regressions_on_bootstrap_samples(dtype):
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    counts = torch.poisson(torch.ones(4, len(labels))).double()
    X, y = torch.tensor(features), torch.tensor(labels).double()

    def losses(w, b):
        scores = w @ X.to(w).T + b[:, None]
        terms = functional.softplus(scores) - y.to(w) * scores
        return (counts.to(w) * terms).sum(1)

    x0 = {"w": torch.zeros(4, 30, dtype=dtype), "b": torch.zeros(4, dtype=dtype)}
    result = solve(lambda x: losses(**x), x0, {"w": prox.SquaredL2(1.0)}, batched=True)
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    rows = [np.r_[peer.fit(X, y, row).coef_[0], peer.intercept_] for row in counts.numpy()]
    expected = torch.tensor(np.array(rows))
    found = torch.cat([result.x["w"], result.x["b"][:, None]], 1).double()
    least, value = (
        losses(x[:, :-1], x[:, -1]) + x[:, :-1].square().sum(1) / 2 for x in (expected, found)
    )
    assert_close(value, least, atol=0, rtol=1e-8 if dtype is torch.float64 else 1e-4)


@pytest.mark.slow
@pytest.mark.repeated
@both_dtypes
def test_the_sweep_of_raw_regressions_finds_no_false_convergence(dtype):
    converged = []
    for problem in map(Regression.draw, range(0, 64, 9)):
        found = []

        def work():
            result, error = problem.fit_in_a_batch(dtype, max_steps=500)
            found.append(error)
            return result

        converged.append(outcome(work).converged)
        assert not converged[-1] or found[0] < ALLOWED_ERROR[dtype], problem.name
    assert np.mean(converged) > 0.75


@pytest.mark.filterwarnings("error:There is a performance drop")  # vmap would loop over problems.
@pytest.mark.parametrize("name", ALL)
def test_each_prox_sees_one_problem_at_a_time(name):
    g, y = ALL[name].g, 2 * torch.randn(5, *ALL[name].shape).double()
    expected = torch.stack([g.prox(row, 1.0) for row in y])  # The catalogue holds that to cvxpy.
    result = solve(lambda x: (x - y).square().flatten(1).sum(1) / 2, y, g, batched=True)
    assert_close(result.x, expected, atol=1e-6, rtol=0)


def test_a_bare_prox_a_joint_one_and_complex_entries():
    y = torch.randn(3, 4, dtype=torch.complex64)

    def distance(x):
        return (x - y).abs().square().sum(1) / 2

    result = solve(distance, 0 * y, prox.L1(0.5), batched=True)
    assert_close(result.x, y.sgn() * (y.abs() - 0.5).relu(), atol=1e-4, rtol=0)
    y = y.real.contiguous()
    result = solve(distance, 0 * y, lambda x, step: soft(x, 0.5 * step), batched=True)
    assert_close(result.x, soft(y, 0.5), atol=1e-4, rtol=0)
    assert math.isnan(result.objective)
    halves = y[:, :2], y[:, 2:]
    ball = prox.Joint(prox.L2Ball(0.1))
    result = solve(lambda x: distance(torch.cat(x, 1)), halves, ball, batched=True)
    assert_close(torch.cat(result.x, 1), 0.1 * functional.normalize(y), atol=1e-4, rtol=0)


def test_a_nonconvex_set_ends_at_the_best_fit_on_its_own_support():
    X, Y = torch.randn(50, 8).double(), torch.randn(40, 50).double()
    result = solve(lambda W: (W @ X.T - Y).square().mean(1), 0 * X[:40], prox.TopK(3), batched=True)
    for w, y in zip(result.x, Y):
        assert w[w != 0].tolist() == pytest.approx(np.linalg.lstsq(X[:, w != 0], y)[0], abs=1e-6)
    assert result.x.count_nonzero() == 3 * 40


def test_each_problem_may_have_its_own_center():
    centers = torch.randn(5, 3).double()
    g = prox.Translated(prox.L2Ball(0.1), centers)
    result = solve(lambda x: x.square().sum(1), 0 * centers, g, batched=True)
    assert_close(result.x, centers - 0.1 * functional.normalize(centers))


@both_dtypes
def test_bad_problems_get_their_own_verdicts_and_spoil_no_other(dtype):
    f, x0, _, _ = lassos(6, dtype)
    alone = solve(f, x0, batched=True).x
    rows = torch.randn(20, 10, dtype=dtype)
    rows[:, 0] = rows[:, 0].abs() + 1

    def with_bad_ones(w):
        bad = [
            (math.nan * w[6]).sum(),
            w[7].sum(),
            functional.softplus(-rows @ w[8]).mean(),
            (w[9] - 1).square().sum() + (w[9].detach() - 2).square().sum(),
        ]
        return torch.cat([f(w[:6]), torch.stack(bad)])

    with pytest.warns(AdaPGWarning, match="4 of 10 problems did not converge") as caught:
        result = solve(
            with_bad_ones, torch.zeros(10, 10, dtype=dtype), batched=True, max_steps=3000
        )
    assert not result.converged and len(caught) == 1
    assert result.reasons == ["converged"] * 6 + ["not_finite", "unbounded", "stalled", "stalled"]
    assert "problem 8, the loss has no minimum" in result.message
    assert "problem 9, the gradient is not that of the loss" in result.message
    assert errors(result.x[:6], alone).max() < 1e-3 and result.x.isfinite().all()


def separable_batch(loss):
    rows = torch.randn(16, 40, 3) * 10.0 ** (torch.arange(16) % 4)[:, None, None]
    rows *= (rows @ torch.randn(16, 3, 1)).sign()
    return lambda w: loss(-rows @ w[..., None]).mean((1, 2))


def test_a_loss_that_underflows_to_zero_has_not_converged():
    f = separable_batch(functional.softplus)
    with pytest.warns(AdaPGWarning, match="In 16, such as problem 0, the loss has no minimum"):
        solve(f, torch.zeros(16, 3), batched=True, max_steps=2000)


def test_edges_of_the_domain_and_a_linear_f():
    counts = torch.poisson(torch.full((8, 5), 1.5)).double()

    def f(x):
        return (x - torch.xlogy(counts, x)).sum(1)

    assert_close(
        solve(f, 0 * counts + 9, prox.NonNegative(), batched=True).x, counts, atol=1e-5, rtol=0
    )
    costs = torch.randn(8, 5).double() * torch.logspace(-6, 6, 8)[:, None]
    result = solve(lambda x: (costs * x).sum(1), 0 * costs, prox.Simplex(), batched=True)
    assert_close(result.x, functional.one_hot(costs.argmin(1), 5).double())


@pytest.mark.parametrize(
    "g", [prox.L1(0.1), prox.GroupLasso(0.1, groups=[0, 1] * 5), prox.Simplex()]
)
def test_a_step_reads_nothing_and_its_launches_do_not_grow_with_the_batch(g, monkeypatch):
    step, seen = BatchMethod.step, []

    def counted_step(method):
        with counted() as launches:
            step(method)
        seen.append((launches.reads, launches.kernels.total()))

    monkeypatch.setattr(BatchMethod, "step", counted_step)
    runs = []
    for count in (2, 40):
        f, x0, *_ = lassos(count)
        solve(f, x0, g, batched=True, callback=lambda result: True)
        runs.append(seen[:])
        seen.clear()
    assert runs[0] == runs[1] and {reads for reads, _ in runs[0]} == {0} and runs[0][0][1] > 20


def test_a_run_that_is_cut_short_says_which_problems_are_left():
    f, x0, g, _ = lassos(4)
    with pytest.warns(AdaPGWarning, match="4 of 4 problems did not converge after 3 steps"):
        result = solve(f, x0, g, batched=True, max_steps=3)
    assert result.reasons == ["max_steps"] * 4 and result.reason == "max_steps"


def test_it_uses_nothing_that_cuda_lacks():
    *arguments, _ = lassos(3, torch.float32)
    with audited() as audit:
        assert solve(*arguments, batched=True).converged
    assert len(audit.records) > 20 and not audit.faults()


def squares(x):
    return (x - 1).square().sum(1)


ZEROS = torch.zeros(3, 4)
BAD = {
    "takes no terms": (squares, ZEROS, None, [(prox.L1(), operators.Difference())]),
    r"each of the 3 problems, got shape \(\)": (lambda x: squares(x).sum(), ZEROS),
    r"each of the 3 problems, got shape \(3, 4\)": (torch.square, ZEROS),
    r"x0\[1\] has shape \(2,\)": (lambda x: squares(x[0]), (ZEROS, torch.zeros(2))),
    r"x0 has shape \(\)": (squares, torch.zeros(())),
    "depend on other rows": (lambda x: squares(x - x.mean(0) / 2), ZEROS),
    r"shape \(3,\) does not broadcast": (squares, ZEROS, prox.L1(torch.ones(3))),
    r"shape \(2, 4\), for 3 problems": (squares, ZEROS, prox.Translated(prox.L2(), ZEROS[:2])),
    "differentiate the prox": (squares, ZEROS, lambda x, step: x.detach().relu()),
    "must run under torch.vmap": (squares, ZEROS, lambda x, step: x if x.sum() > 0 else -x),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_by_name_before_the_first_step(message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        solve(*BAD[message], batched=True, callback=lambda result: pytest.fail("it took a step"))
