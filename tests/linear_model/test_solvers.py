"""The fit routine on hard problems, along paths, and as a device sees it."""

import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from torch_adapg import _compiled, prox
from torch_adapg._progress import Progress
from torch_adapg.linear_model import (
    ElasticNet,
    GroupLasso,
    Lasso,
    SparseLogisticRegression,
)
from torch_adapg.linear_model._solvers import gram
from torch_adapg.linear_model._solvers.proximal_newton import ProximalNewton
from torch_adapg.linear_model._solvers.working_sets import WorkingSetSolver

from ..audit import audited
from ..linear_problems import (
    LABELS,
    MODELS,
    X,
    Y,
    each_model,
    fitted,
    make_data,
    needs_kernels,
    objective_value,
    relative_error,
)

YEARS = np.arange(1990.0, 2026)
TREND = ((YEARS - 2008) / 10) ** 3 + 0.1 * np.random.default_rng(0).normal(size=36)
each_layout = pytest.mark.parametrize(
    "layout", [np.ascontiguousarray, np.asfortranarray, scipy.sparse.csc_array]
)
with_a_hessian = pytest.mark.parametrize(
    "solver_path", ["compiled", "as on a device"], indirect=True
)


def least_squares(degree):
    errors = np.polynomial.Polynomial.fit(YEARS, TREND, degree)(YEARS) - TREND
    return errors @ errors


def polynomial_excess(model, degree):
    """The error of a fit to powers of the year over that of least squares, and if it warned."""
    powers = YEARS[:, None] ** np.arange(1, degree + 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        errors = model.fit(powers, TREND).predict(powers) - TREND
    return errors @ errors / least_squares(degree) - 1, bool(caught)


@with_a_hessian
@pytest.mark.parametrize("model", [Lasso(0), Lasso(penalty_weights=0), GroupLasso(0, groups=2)])
def test_a_cubic_in_calendar_years_reaches_least_squares(model, solver_path):
    excess, warned = polynomial_excess(model, 3)
    assert abs(excess) < 1e-5 and not warned


@pytest.mark.slow
@pytest.mark.parametrize("degree", [3, 4, 5])
@pytest.mark.parametrize(
    "model",
    [
        Lasso(0),
        Lasso(1e-18),
        *(Lasso(prox=g) for g in (prox.Box(-1e20, 1e20), prox.L2Ball(1e30), lambda w, step: w)),
    ],
)
def test_nearly_dependent_columns_are_solved_or_warned_of(model, degree):
    excess, warned = polynomial_excess(clone(model).set_params(max_iter=20), degree)
    assert excess < 1e-3 or warned
    # A fit that warns must still be as good as a cubic, whose columns are far enough apart.
    assert (1 + excess) * least_squares(degree) < 1.001 * least_squares(3)


@pytest.mark.parametrize("g", [prox.L1(1.0), lambda w, step: w - w.clamp(-step, step)])
def test_a_penalty_that_rules_out_a_flat_direction_gives_no_warning(g):
    # It is dependent but for its rounding.
    data = np.c_[X, X[:, 0] + 0.3 * X[:, 1]].astype(np.float32)
    found, expected = (model.fit(data, Y) for model in (Lasso(0.05, prox=g), Lasso(0.05)))
    assert_allclose(found.predict(data), expected.predict(data), atol=1e-3)


@with_a_hessian
def test_a_column_that_is_constant_but_for_rounding_gets_no_weight(solver_path):
    column = 1000.1 + np.spacing(1000.1) * (Y > 1)
    model = Lasso(0).fit(np.c_[X, column], Y)
    assert np.ptp(column) > 0 and model.coef_[-1] == 0


@with_a_hessian
def test_a_free_feature_that_separates_some_samples(solver_path):
    rare = LABELS * (np.arange(80) % 9 == 0) * np.linspace(1, 2, 80)
    model = fitted("logistic", np.c_[X, rare], penalty_weights=[1] * 12 + [0], tol=1e-7)
    rest = fitted("logistic", X[rare == 0], LABELS[rare == 0], alpha=0.01 / np.mean(rare == 0))
    assert_allclose(model.coef_[:, :12], rest.coef_, atol=1e-3)


@each_model
@pytest.mark.parametrize("change", [lambda x: 0 * x + 30, lambda x: x + 30, lambda x: -1e3 * x])
def test_a_warm_start_survives_a_changed_column(name, change):
    changed, y = np.c_[change(X[:, 0]), X[:, 1:]], MODELS[name][1]
    null = objective_value(fitted(name, changed, alpha=1e9), changed, y)
    hurried = fitted(name, warm_start=True).set_params(max_iter=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # One round may or may not do.
        assert objective_value(hurried.fit(changed, y), changed, y) <= null
    model = fitted(name, warm_start=True, tol=1e-8).fit(changed, y)
    assert abs(relative_error(model, changed, y)) < 1e-6


@with_a_hessian
@pytest.mark.parametrize("seed", range(2))
def test_wide_group_lasso_at_a_tiny_alpha(seed, solver_path):
    wide, y = make_data(30, 400, seed, density=1)
    model = GroupLasso(groups=5, tol=1e-7)
    model.set_params(alpha=1e-4 * model.alpha_max(wide, y)).fit(wide, y)
    assert abs(relative_error(model, wide, y)) < 1e-6


@each_model
@pytest.mark.parametrize(("rows", "columns"), [(80, 12), (30, 90)])
def test_every_point_of_a_path_is_its_own_fit(name, rows, columns):
    data, y = np.c_[X, make_data(80, 78, 1)[0]][:rows, :columns], MODELS[name][1][:rows]
    path = clone(MODELS[name][0]).set_params(tol=1e-8).path(data, y, alphas=25, eps=0.01)
    assert path.certificates.max() <= 1e-8
    for index in (1, 9, 24):
        model = fitted(name, data, y, alpha=path.alphas[index])
        alone = objective_value(model, data, y)
        model.coef_, model.intercept_ = path.coefs[index], path.intercepts[index]
        assert objective_value(model, data, y) == pytest.approx(alone, rel=2e-8)
    assert abs(relative_error(model, data, y)) < 1e-6


@needs_kernels
@pytest.mark.parametrize("noise", [1.0, 1e-6])
@pytest.mark.parametrize(
    "model", [ElasticNet(positive=True), Lasso(fit_intercept=False), GroupLasso(groups=3)]
)
def test_a_tall_path_leaves_the_gram_matrix_when_that_is_too_coarse(model, noise, monkeypatch):
    found, solve = [], gram.GramSolver.solve
    monkeypatch.setattr(
        gram.GramSolver, "solve", lambda *given: found.append(solve(*given)) or found[-1]
    )
    data = np.c_[X, X[:, 0] - X[:, 1], np.full(80, 7.0), np.zeros(80)]
    y, weights = X[:, :2] @ [2, 1] + noise * Y[::-1], 1.0 + np.arange(80) % 3
    model = clone(model).set_params(tol=1e-7)
    path = model.path(
        scipy.sparse.csc_array(data),
        y,
        weights,
        alphas=np.geomspace(1, 1e-8 if noise < 1 else 1e-3, 9),
    )
    assert found[0] is not None and (found[-1] is None) == (noise < 1)
    for alpha, coef, intercept in zip(path.alphas, path.coefs, path.intercepts):
        with _compiled.allowed(False):
            expected = objective_value(
                model.set_params(alpha=alpha).fit(data, y, weights), data, y, weights
            )
        model.coef_, model.intercept_ = coef, intercept
        assert objective_value(model, data, y, weights) == pytest.approx(expected, rel=2e-7, abs=0)


@needs_kernels
@pytest.mark.parametrize(("rows", "density"), [(9001, 0.05), (1537, 0.3)])
def test_the_hessian_of_sparse_columns_is_their_covariance(rows, density, monkeypatch):
    """A wrong one could only slow a fit down. These have several bands, and a full column."""
    found, hessian = [], gram.CoordinateDescent.hessian
    monkeypatch.setattr(
        gram.CoordinateDescent, "hessian", lambda own: found.append(hessian(own)) or found[-1]
    )
    rng, weights = np.random.default_rng(0), 1 + np.arange(rows) % 3
    data = rng.normal(1, 1, (rows, 71)) * (rng.random((rows, 71)) < density)
    data[:, 5], data[: rows // 2, 6] = rng.normal(50, 1, rows), 0
    Lasso().path(scipy.sparse.csc_array(data), data[:, :9].sum(1), weights, alphas=30)
    ((matrix, means),) = found
    assert_allclose(matrix, np.cov(data.T, fweights=weights, bias=True), rtol=0, atol=1e-12)
    assert_allclose(means, np.average(data, 0, weights), rtol=1e-12)


@needs_kernels
@each_layout
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("rows", "columns"), [(300, 20), (3000, 400)])
def test_each_round_of_a_lasso_has_the_gradient_of_its_point(
    rows, columns, fit_intercept, layout, monkeypatch
):
    """The certificate rests on it, and the kernels reuse what their last step has measured."""
    (data, y), shares = make_data(rows, columns), (1 + np.arange(rows) % 3) / (2 * rows)
    data, errors, measure = data + (data != 0), [], WorkingSetSolver._measure_gap_terms

    def checked(solver, **options):
        terms, point = measure(solver, **options), solver.point
        residuals = data @ point.coefficients[:, 0] - y
        residuals -= fit_intercept * (shares @ residuals)
        errors.append(abs(terms.dual.gradient[:, 0] - data.T @ (shares * residuals)).max())
        return terms

    monkeypatch.setattr(WorkingSetSolver, "_measure_gap_terms", checked)
    Lasso(1e-3, fit_intercept=fit_intercept).fit(layout(data), y, shares)
    assert len(errors) > 1 and max(errors) < 1e-11


@needs_kernels
@each_layout
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("rows", "columns"), [(9001, 131), (531, 2051)])
def test_large_fits_match_the_tensor_path_on_any_number_of_threads(rows, columns, dtype, layout):
    data, scores = make_data(rows, columns, density=0.98)
    data, model = layout(data.astype(dtype)), SparseLogisticRegression(0.02, tol=1e-10)
    expected = model.fit(data, scores > 1).coef_
    try:
        torch.set_num_threads(3)
        assert_array_equal(model.fit(data, scores > 1).coef_, expected)
    finally:
        torch.set_num_threads(1)
    with _compiled.allowed(False):
        assert_allclose(model.fit(data, scores > 1).coef_, expected, atol=1e-4)


@each_layout
@pytest.mark.parametrize("threads", [2, 3, 4])
def test_threads_share_out_a_few_long_columns(threads, layout):
    data, y = make_data(100_000, 12, density=0.9)
    expected = np.linalg.lstsq(np.c_[data, np.ones(len(y))], y, rcond=None)[0][:-1]
    try:
        torch.set_num_threads(threads)
        model = Lasso(1e-9, tol=1e-9).fit(layout(data), y)
    finally:
        torch.set_num_threads(1)
    assert_allclose(model.coef_, expected, atol=1e-4)


@pytest.mark.slow
@each_model
@pytest.mark.parametrize("solver_path", ["as on a device", "with no Hessian"], indirect=True)
@pytest.mark.parametrize("sparse", [False, True])
def test_a_newton_step_and_the_rest_of_a_round_each_read_three_times_at_most(
    name, sparse, solver_path, monkeypatch
):
    data = np.c_[X, make_data(80, 78, 1, density=0.02)[0]]
    monkeypatch.setattr(
        "torch_adapg.linear_model._data.block.SMALL_TEMPORARY", 1
    )  # Blocks stay sparse.
    model, reads = most_reads(monkeypatch, name, scipy.sparse.csr_array(data) if sparse else data)
    assert 0 < reads <= 3
    assert abs(relative_error(model, data, MODELS[name][1])) < 1e-6


@pytest.mark.parametrize("solver_path", ["as on a device"], indirect=True)
@pytest.mark.parametrize("name", ["lasso", "logistic"])
def test_unpenalized_features_that_leave_their_bound_cost_no_read(name, solver_path, monkeypatch):
    model, reads = most_reads(monkeypatch, name, X, positive=True, penalty_weights=[0, 0, 1] * 4)
    assert 0 < reads <= 3
    assert abs(relative_error(model, X, MODELS[name][1])) < 1e-6


def most_reads(monkeypatch, name, data, **options):
    """In one Newton step, or in one round apart from its steps. The first sets things up."""
    rounds, steps, take_step = [], [], ProximalNewton._take_step

    def counted_step(*arguments):
        before = audit.reads
        gain = take_step(*arguments)
        steps.append(audit.reads - before)
        return gain

    monkeypatch.setattr(ProximalNewton, "_take_step", counted_step)
    monkeypatch.setattr(
        Progress, "advance", lambda *_, **__: rounds.append(audit.reads - sum(steps))
    )
    with audited() as audit:
        model = fitted(name, data, tol=1e-7, **options)
    return model, max(*steps[1:], *np.diff(rounds), 0)
