"""Every option of every estimator against cvxpy, on each solver_path to a solution."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from sklearn import linear_model as sklearn_models
from sklearn.base import clone

from torch_adapg import prox
from torch_adapg.linear_model import (
    GroupLasso,
    HuberRegression,
    Lasso,
    MultiTaskLasso,
    PoissonRegression,
    SparseLogisticRegression,
)

from ..linear_problems import (
    COUNTS,
    MODELS,
    TASKS,
    X,
    Y,
    each_model,
    fitted,
    loss,
    objective_value,
    optimum,
    relative_error,
)
from ..optional import cp
from ..problems import solve

INF = np.inf
SAMPLE_WEIGHTS = 0.5 + np.arange(80) % 4
OFFSET = np.sin(np.arange(80))
BY_FEATURE = [1, 0, 2, INF, 0.3, 1, 0, 1, 5, 1, 1, 0.5]
GROUPS = [4, 0, 0, 1, 4, 1, 2, 2, 3, 3, 3, 0]
OPTIONS = {
    "default": {},
    "penalty weights": {"penalty_weights": BY_FEATURE},
    "penalty weights and ridge": {"penalty_weights": BY_FEATURE, "l1_ratio": 0.4},
    "positive": {"positive": True},
    "positive and free": {"positive": True, "penalty_weights": BY_FEATURE},
    "positive with no penalty": {"positive": True, "alpha": 0.0},
    "groups": {"groups": GROUPS},
    "group weights": {"groups": GROUPS, "weights": [1, INF, 0, 3, 0.5]},
    "positive groups": {"groups": GROUPS, "positive": True, "fit_intercept": False},
    "groups and ridge": {"groups": 4, "l1_ratio": 0.5},
}
CASES = [
    (name, option)
    for name, (model, _) in MODELS.items()
    for option, settings in OPTIONS.items()
    if settings.keys() <= model.get_params().keys()
]


def fit_with_weights(name, option, data, device):
    model, y = MODELS[name]
    model = clone(model).set_params(tol=1e-7, device=device, **OPTIONS[option])
    more = {"offset": OFFSET} if name == "Poisson" else {}
    return model.fit(data, y, SAMPLE_WEIGHTS, **more), (X, y, SAMPLE_WEIGHTS, more.get("offset"))


@cache
def least(name, option):
    model, problem = fit_with_weights(name, option, X, "cpu")
    return optimum(model, *problem)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "option"), CASES)
def test_reaches_the_optimum_dense_and_sparse(name, option, solver_path, device):
    if solver_path != "tensors" and name == "multinomial" and option == "positive with no penalty":
        pytest.skip("AdaPG takes it on every solver_path")
    for data in (X, scipy.sparse.csr_array(X)):
        model, problem = fit_with_weights(name, option, data, device)
        assert objective_value(model, *problem) == pytest.approx(least(name, option), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "option"), [case for case in CASES if "no penalty" not in case[1]]
)
def test_alpha_max_is_where_the_first_penalized_coefficient_leaves_zero(name, option):
    model, y = clone(MODELS[name][0]).set_params(tol=1e-9, **OPTIONS[option]), MODELS[name][1]
    weights = np.array(OPTIONS[option].get("penalty_weights", np.ones(12)))
    if "weights" in OPTIONS[option]:
        weights = np.array(model.weights)[GROUPS]
    largest = model.alpha_max(X, y, SAMPLE_WEIGHTS)
    path = model.path(X, y, SAMPLE_WEIGHTS, alphas=[1.001 * largest, 0.99 * largest])
    assert not path.coefs[0][..., weights > 0].any() and path.coefs[1][..., weights > 0].any()


@pytest.mark.parametrize(
    "name", [name for name in MODELS if name not in ("logistic", "multinomial")]
)
def test_a_regressor_takes_any_prox(name):
    (model, y), data = MODELS[name], X * np.linspace(0.5, 3, 12) + 5
    model = type(model)(0.1, prox=prox.Box(-0.3, 0.4) + prox.L1(2.0), tol=1e-7)
    shares = SAMPLE_WEIGHTS / SAMPLE_WEIGHTS.sum()
    w, b = cp.Variable((12, y.size // 80)), cp.Variable((1, y.size // 80))
    scores = data @ w + np.ones((80, 1)) @ b
    solve(loss(model, scores, y, shares) + 0.2 * cp.sum(cp.abs(w)), [w >= -0.3, w <= 0.4])
    for layout in (np.asarray, scipy.sparse.csr_array):
        model.fit(layout(data), y, SAMPLE_WEIGHTS)
        assert_allclose(np.atleast_2d(model.coef_).T, w.value, atol=1e-5)


def test_a_prox_may_zero_everything():
    model = Lasso(50.0, prox=prox.L1(1.0)).fit(X, Y)
    assert not model.coef_.any() and model.intercept_ == pytest.approx(Y.mean())


def test_many_free_features_need_no_basis(monkeypatch):
    monkeypatch.setattr("torch_adapg.linear_model._solvers.dual_point.MOST_FREE_ENTRIES", 1)
    model = fitted("logistic", penalty_weights=BY_FEATURE, tol=1e-7)
    assert abs(relative_error(model, X, MODELS["logistic"][1])) < 1e-6


def test_multi_task_matches_scikit_learn():
    ours, theirs = (
        kind(alpha=0.1, tol=1e-12).fit(X, TASKS)
        for kind in (MultiTaskLasso, sklearn_models.MultiTaskLasso)
    )
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-6)
    assert ours.path(X, TASKS, alphas=3).coefs.shape == (3, 2, 12)


def test_counts_with_an_exposure_are_rates_weighted_by_it():
    exposure, penalty = np.exp(OFFSET), {"alpha": 0.05, "tol": 1e-12}
    ours = PoissonRegression(l1_ratio=0, **penalty).fit(X, COUNTS, offset=OFFSET)
    penalty["alpha"] /= exposure.mean()
    theirs = sklearn_models.PoissonRegressor(solver="newton-cholesky", **penalty)
    theirs.fit(X, COUNTS / exposure, exposure)
    assert_allclose(ours.predict(X, OFFSET), theirs.predict(X) * exposure, rtol=1e-6)
    assert_allclose(ours.predict(torch.tensor(X)), theirs.predict(X), rtol=1e-6)
    assert ours.score(X, COUNTS) == pytest.approx(theirs.score(X, COUNTS))


@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_huber_far_from_its_delta(scale):
    y = scale * (Y + np.random.default_rng(0).standard_cauchy(80))
    model = HuberRegression(0.01 * min(scale, 1), tol=1e-7).fit(X, y)
    assert abs(relative_error(model, X, y)) < 1e-6


@each_model
def test_a_warm_start_obeys_new_options(name):
    model = fitted(name, warm_start=True, tol=1e-8)
    first = "weights" if isinstance(model, GroupLasso) else "penalty_weights"
    weights = [INF, 1, 1, 1] if isinstance(model, GroupLasso) else [INF] + [1] * 11
    model.set_params(positive=True, **{first: weights}).fit(X, MODELS[name][1])
    assert abs(relative_error(model, X, MODELS[name][1])) < 1e-6


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (Lasso(penalty_weights=[1, 2]), (Y,), r"penalty_weights.*\(2,\).*12 features"),
        (Lasso(penalty_weights=[-1] * 12), (Y,), "penalty_weights.*-1"),
        (GroupLasso(groups=6, weights=[1, np.nan]), (Y,), "weights.*nan"),
        (Lasso(positive="yes"), (Y,), "positive.*yes"),
        (Lasso(prox=prox.L1(), positive=True), (Y,), "prox.*positive"),
        (GroupLasso(prox=prox.L1(), groups=3), (Y,), "prox.*groups"),
        (HuberRegression(groups=3, penalty_weights=BY_FEATURE), (Y,), "groups and penalty_weights"),
        (SparseLogisticRegression(weights=BY_FEATURE), (Y > 0,), "groups=None"),
        (HuberRegression(delta=0), (Y,), "delta.*0"),
        (MultiTaskLasso(), (Y,), r"each task.*\(80,\)"),
        (PoissonRegression(), (COUNTS - 1,), "at least 0, got -1"),
        (PoissonRegression(), (0 * COUNTS,), "every count"),
        (PoissonRegression(), (COUNTS, None, OFFSET[:3]), r"offset.*\(3,\)"),
        (PoissonRegression(), (COUNTS, None, -INF), "offset.*-inf"),
    ],
)
def test_bad_options_are_named(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, *arguments)
    assert not hasattr(model, "n_features_in_")
