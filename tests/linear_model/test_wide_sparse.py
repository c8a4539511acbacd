"""Wide sparse data, where clusters of short columns creep. The optimality conditions judge."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.base import clone

from torch_adapg.linear_model import Lasso, MultiTaskLasso, SparseLogisticRegression

from ..linear_problems import MODELS, fitted, needs_kernels


def check_thousands_of_sparse_columns(share, seed):
    rng = np.random.default_rng(seed)
    data = scipy.sparse.random_array((2000, 20_000), density=0.0005, format="csc", random_state=rng)
    y = rng.random(2000) < 0.5
    model = SparseLogisticRegression(tol=1e-10)
    alpha = share * model.alpha_max(data, y)
    model.set_params(alpha=alpha).fit(data, y)
    pulls = data.T @ (y - model.predict_proba(data)[:, 1]) / len(y)
    used = model.coef_[0] != 0
    assert used.sum() > 500
    assert_allclose(pulls[used], alpha * np.sign(model.coef_[0, used]), rtol=1e-3)
    assert np.abs(pulls).max() < alpha * 1.001


@pytest.mark.parametrize("share", [0.3, 0.003])
def test_thousands_of_sparse_columns_with_an_entry_or_two(share):
    check_thousands_of_sparse_columns(share, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("solver_path", ["as on a device"], indirect=True)
def test_a_device_does_not_creep_between_thousands_of_sparse_columns(solver_path):
    check_thousands_of_sparse_columns(0.003, seed=2)


@needs_kernels
def test_of_two_sparse_columns_that_are_all_but_equal_the_longer_takes_the_weight():
    """So many columns are in use that the solver has no Hessian, and sweeps alone would creep."""
    rows, twins, ratio, threshold = 5000, 10, 1 + 1e-6, 0.1
    identity = scipy.sparse.identity(rows, format="csc")
    data = scipy.sparse.hstack([identity, ratio * identity[:, :twins]], format="csc")
    targets = 1 + np.random.default_rng(0).random(rows)
    model = Lasso(threshold / rows, fit_intercept=False, tol=1e-10, max_iter=7).fit(data, targets)

    expected = np.r_[targets - threshold, (targets[:twins] - threshold / ratio) / ratio]
    expected[:twins] = 0
    assert_allclose(model.coef_, expected, rtol=1e-6)


@needs_kernels
def test_the_longer_of_two_such_columns_takes_the_weight_of_every_task():
    rows, twins, ratio, threshold = 5000, 10, 1 + 1e-4, 0.1
    identity = scipy.sparse.identity(rows, format="csc")
    data = scipy.sparse.hstack([identity, ratio * identity[:, :twins]], format="csc")
    targets = 1 + np.random.default_rng(0).random((2, rows))
    model = MultiTaskLasso(threshold / rows, fit_intercept=False, tol=1e-10, max_iter=9)
    model.fit(data, targets.T)

    pulls = threshold * targets / np.linalg.norm(targets, axis=0)
    expected = np.c_[targets - pulls, (targets - pulls / ratio)[:, :twins] / ratio]
    expected[:, :twins] = 0
    assert_allclose(model.coef_, expected, rtol=1e-4)


def residuals(model, data, y):
    """Minus the derivative of each sample's loss, with a column for each output."""
    if hasattr(model, "classes_"):
        errors = (y[:, None] == model.classes_) - model.predict_proba(data)
        return errors[:, 1:] if len(model.classes_) == 2 else errors
    delta = getattr(model, "delta", np.inf)
    return (y - model.predict(data)).clip(-delta, delta).reshape(len(y), -1)


@needs_kernels
@pytest.mark.parametrize("density", [0.001, 0.01])
@pytest.mark.parametrize(
    ("name", "options"), [*((name, {}) for name in MODELS), ("multinomial", {"groups": 1})]
)
def test_every_model_on_columns_that_all_but_interpolate(name, options, density):
    rng = np.random.default_rng(0)
    shape = 2000, int(12 / density)
    data = scipy.sparse.random_array(shape, density=density, format="csc", random_state=rng)
    y = rng.choice(MODELS[name][1], 2000)
    shares = rng.dirichlet(np.full(2000, 5.0))
    alpha = 0.02 * clone(MODELS[name][0]).set_params(**options).alpha_max(data, y, shares)
    model = fitted(name, data, y, shares, alpha=alpha, max_iter=40, **options)

    errors = shares[:, None] * residuals(model, data, y)
    ratio = getattr(model, "l1_ratio", 1)
    coefficients = np.atleast_2d(model.coef_).T
    pulls = (data.T @ errors / alpha - (1 - ratio) * coefficients) / ratio
    size = 3 if options or name == "group lasso" else 1
    size = errors.shape[1] if name == "multi-task" else size
    groups, pulls = coefficients.reshape(-1, size), pulls.reshape(-1, size)
    norms = np.linalg.norm(groups, axis=1)
    used = norms > 0
    assert used.sum() > 300
    assert_allclose(errors.sum(0), 0, atol=1e-3 * alpha)
    assert_allclose(pulls[used], groups[used] / norms[used, None], atol=1e-3)
    assert np.linalg.norm(pulls, axis=1).max() < 1.001
