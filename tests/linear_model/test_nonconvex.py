"""MCP and SCAD, against their closed forms and their conditions for a stationary point."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from torch_adapg import prox
from torch_adapg.linear_model import ElasticNet, Lasso, LassoCV

from ..linear_problems import MODELS, X, Y, each_model, fitted, make_data

each_penalty = pytest.mark.parametrize("nonconvex", ["mcp", "scad"])
_centred = X - X.mean(0)
ORTHONORMAL = np.linalg.qr(_centred)[0] * 80**0.5
SIZES = np.array([0.05, -0.15, 0.25, 0.3, -0.35, 0.45, 0.5, -0.55, 0.7, 0.8, -1.5, 3])


def thresholded(z, alpha, nonconvex, gamma):
    """From Breheny and Huang (2011)."""
    soft = lambda level: z - z.clip(-level, level)  # noqa: E731
    if nonconvex == "mcp":
        return np.where(abs(z) <= gamma * alpha, soft(alpha) / (1 - 1 / gamma), z)
    middle = soft(gamma * alpha / (gamma - 1)) / (1 - 1 / (gamma - 1))
    return np.where(abs(z) <= 2 * alpha, soft(alpha), np.where(abs(z) <= gamma * alpha, middle, z))


def violation(model, data, y):
    """The largest distance of a slope from a stationary one, over the L1 term's weight."""
    w, name = np.atleast_2d(model.coef_), type(model).__name__
    scores = data @ w.T + model.intercept_
    if len(w) > 2:
        errors = scipy.special.softmax(scores, 1) - np.eye(len(w))[y]
    else:
        link = {"SparseLogisticRegression": scipy.special.expit, "PoissonRegression": np.exp}
        errors = link.get(name, np.asarray)(scores) - y.reshape(len(y), -1)
        errors = errors.clip(-model.delta, model.delta) if hasattr(model, "delta") else errors
    l1 = model.alpha * getattr(model, "l1_ratio", 1)
    slopes = errors.T @ data / len(y) + (model.alpha - l1) * w
    size = getattr(model, "groups", None) or (name == "MultiTaskLasso") * 1

    def norms(a):
        return np.sqrt((a**2).sum(0).reshape(-1, size).sum(1)).repeat(size) if size else abs(a)

    t = norms(w)
    pull = (l1 - t / 3).clip(0) if model.nonconvex == "mcp" else ((3.7 * l1 - t) / 2.7).clip(0, l1)
    distances = np.where(t > 0, norms(slopes + pull * w / t.clip(1e-300)), norms(slopes) - l1)
    return max(distances.max(), abs(errors.mean(0)).max()) / l1


@each_penalty
@pytest.mark.parametrize("gamma", [None, 2.5])
def test_orthonormal_columns_give_the_thresholding_rule(nonconvex, gamma, solver_path, device):
    model = Lasso(0.2, nonconvex=nonconvex, gamma=gamma, tol=1e-9, device=device)
    expected = thresholded(SIZES, 0.2, nonconvex, gamma or {"mcp": 3, "scad": 3.7}[nonconvex])
    assert_allclose(model.fit(ORTHONORMAL, ORTHONORMAL @ SIZES + 1).coef_, expected, atol=1e-7)


@each_penalty
def test_the_knee_follows_alpha_along_a_path(nonconvex):
    model = Lasso(nonconvex=nonconvex, gamma=3, tol=1e-9)
    path = model.path(ORTHONORMAL, ORTHONORMAL @ SIZES, alphas=20, eps=0.01)
    assert path.alphas[0] == pytest.approx(3) and path.certificates.max() <= 1e-9
    assert_allclose(
        path.coefs, [thresholded(SIZES, a, nonconvex, 3) for a in path.alphas], atol=1e-7
    )


def test_a_prox_keeps_its_own_knee():
    """alpha times `MCP()` is flat from 3 on at any alpha."""
    model = Lasso(0.2, prox=prox.MCP(), tol=1e-9).fit(ORTHONORMAL, ORTHONORMAL @ SIZES)
    assert_allclose(model.coef_, thresholded(SIZES, 0.2, "mcp", 3 / 0.2), atol=1e-6)


@pytest.mark.slow
@each_model
@each_penalty
def test_each_model_ends_at_a_stationary_point(name, nonconvex, solver_path, device):
    y, options = MODELS[name][1], {"nonconvex": nonconvex, "tol": 1e-7, "device": device}
    alpha = 0.15 * MODELS[name][0].alpha_max(X, y)
    for data in (X, scipy.sparse.csr_array(X)):
        model = fitted(name, data, alpha=alpha, **options)
        assert model.coef_.any() and violation(model, X, y) < 1e-3


def test_weights_bounds_and_no_penalty():
    y, weights = ORTHONORMAL @ SIZES, np.array([0, np.inf] + [1] * 9 + [0.5])
    model = Lasso(0.2, nonconvex="MCP", penalty_weights=weights, positive=True, tol=1e-9)
    expected = np.r_[0.05, 0, thresholded(SIZES[2:], 0.2, "mcp", 3)].clip(0)
    assert_allclose(model.fit(ORTHONORMAL, y).coef_, expected, atol=1e-7)
    assert_allclose(Lasso(0, nonconvex="scad").fit(ORTHONORMAL, y).coef_, SIZES, atol=1e-6)


@each_penalty
def test_cross_validation_finds_the_support_and_refits_along_its_path(nonconvex):
    data, _ = make_data(100, 300, density=1)
    y = data[:, :5] @ [3, -3, 3, 3, -3] + 0.5 * np.random.default_rng(1).normal(size=100)
    model = LassoCV(nonconvex=nonconvex, standardize=True, one_standard_error=True).fit(data, y)
    oracle = np.linalg.lstsq(np.c_[data[:, :5], np.ones(100)], y, rcond=None)[0]
    assert np.flatnonzero(model.coef_).tolist() == list(range(5))
    assert_allclose(model.coef_[:5], oracle[:5], atol=1e-6)


def test_a_path_of_several_tasks_ends_at_least_squares():
    model, y = MODELS["multi-task"]
    path = clone(model).set_params(nonconvex="mcp", tol=1e-10).path(X, y, alphas=[0.3, 0])
    expected = np.linalg.lstsq(np.c_[X, np.ones(80)], y, rcond=None)[0]
    assert_allclose(path.coefs[1], expected[:-1].T, atol=1e-5)


def test_an_unfinished_fit_warns():
    wide = np.c_[X, make_data(80, 138, 1)[0]]
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        model = Lasso(0.01, nonconvex="mcp", max_iter=1).fit(wide, Y)
    assert model.certificate_ == pytest.approx(violation(model, wide, Y))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nonconvex": "l0"}, "nonconvex.*l0"),
        ({"nonconvex": "scad", "gamma": 1}, "gamma.*above 1.*got 1"),
        ({"nonconvex": "mcp", "gamma": 0}, "gamma.*got 0"),
        ({"gamma": 3}, "gamma=3 needs nonconvex"),
        ({"nonconvex": "mcp", "prox": prox.L1()}, "prox.*nonconvex"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ElasticNet(**options).fit(X, Y)


def test_what_has_no_solver_is_refused():
    model, y = MODELS["multinomial"]
    options = {"nonconvex": "mcp", "positive": True, "penalty_weights": [0] + [1] * 11}
    with pytest.raises(ValueError, match="MCP and SCAD cannot"):
        clone(model).set_params(**options).fit(X, y)
