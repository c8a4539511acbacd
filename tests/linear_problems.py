"""Data for the estimators, and their stated objectives in cvxpy."""

import numpy as np
import pytest
from sklearn.base import clone

from torch_adapg import _compiled, linear_model

from .optional import cp
from .problems import solve


def make_data(rows=80, columns=12, seed=0, density=0.6):
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))) * (
        rng.random((rows, columns)) < density
    )
    return X, X[:, :4] @ [2, -1, 1, 0.5] + rng.normal(size=rows) + 1


X, Y = make_data()
LABELS, THREE = Y > 1, np.digitize(Y, [0, 2])
COUNTS = np.random.default_rng(1).poisson(np.exp(Y / 4)) * 1.0
TASKS = np.c_[Y, X[:, 1] - X[:, 5] + np.cos(np.arange(80))]
MODELS = {
    "lasso": (linear_model.Lasso(0.05), Y),
    "elastic net": (linear_model.ElasticNet(0.05), Y),
    "group lasso": (linear_model.GroupLasso(0.05, groups=3), Y),
    "logistic": (linear_model.SparseLogisticRegression(0.01), LABELS),
    "multinomial": (linear_model.SparseLogisticRegression(0.01, l1_ratio=0.7), THREE),
    "Poisson": (linear_model.PoissonRegression(0.05), COUNTS),
    "Huber": (linear_model.HuberRegression(0.02, delta=0.7), Y),
    "multi-task": (linear_model.MultiTaskLasso(0.05), TASKS),
}
each_model = pytest.mark.parametrize("name", MODELS)
needs_kernels = pytest.mark.skipif(bool(_compiled.LOAD_ERROR), reason=_compiled.LOAD_ERROR)


def fitted(name, X=X, y=None, sample_weight=None, **options):
    model, default_y = MODELS[name]
    model = clone(model).set_params(**{"tol": 1e-10, **options})
    return model.fit(X, default_y if y is None else y, sample_weight)


def loss(model, scores, y, shares):
    if isinstance(model, linear_model.PoissonRegression):
        terms = cp.exp(scores[:, 0]) - cp.multiply(y, scores[:, 0])
        terms += y * np.log(np.where(y > 0, y, 1)) - y  # This makes it half the deviance.
    elif isinstance(model, linear_model.HuberRegression):
        terms = cp.huber(scores[:, 0] - y, model.delta) / 2
    elif not hasattr(model, "classes_"):
        return (
            cp.sum_squares(cp.multiply(shares[:, None] ** 0.5, scores - y.reshape(len(y), -1))) / 2
        )
    elif len(model.classes_) == 2:
        terms = cp.logistic(cp.multiply(1 - 2.0 * y, scores[:, 0]))
    else:
        chosen = cp.multiply(np.eye(len(model.classes_))[y], scores)
        terms = cp.log_sum_exp(scores, axis=1) - cp.sum(chosen, axis=1)
    return shares @ terms


def weighted_groups(model, features):
    groups = getattr(model, "groups", None)
    weights = model.penalty_weights if groups is None else model.weights
    labels = np.arange(features) // (groups or 1) if np.ndim(groups) == 0 else np.array(groups)
    members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    return list(zip(members, np.ones(len(members)) if weights is None else weights))


def penalty(model, w):
    ratio, total = getattr(model, "l1_ratio", 1.0), 0
    joined = getattr(model, "groups", None) is not None or isinstance(
        model, linear_model.MultiTaskLasso
    )
    for members, weight in weighted_groups(model, w.shape[0]):
        if 0 < weight < np.inf and model.alpha:
            part = cp.vec(w[members], order="C")
            total += weight * ratio * cp.norm(part, 2 if joined else 1) if ratio else 0
            total += weight * (1 - ratio) / 2 * cp.sum_squares(part) if ratio < 1 else 0
    return model.alpha * total


def _objective(model, X, y, sample_weight, offset, w, b):
    shares = np.ones(len(X)) if sample_weight is None else sample_weight
    scores = X @ w + np.ones((len(X), 1)) @ b + (0 if offset is None else offset[:, None])
    return loss(model, scores, y, shares / shares.sum()) + penalty(model, w)


def _allowed(model, features):
    allowed = np.ones((features, 1))
    for members, weight in weighted_groups(model, features):
        allowed[members] = weight < np.inf
    return allowed


def objective_value(model, X, y, sample_weight=None, offset=None):
    """At the model's coefficients, which must be feasible."""
    w, b = np.atleast_2d(model.coef_).T, np.atleast_2d(model.intercept_)
    assert not (w * (1 - _allowed(model, len(w)))).any() and not (model.positive and w.min() < 0)
    assert model.fit_intercept or not b.any()
    return _objective(model, X, y, sample_weight, offset, cp.Constant(w), cp.Constant(b)).value


def optimum(model, X, y, sample_weight=None, offset=None):
    """By cvxpy. It gets standardized variables, which leaves the optimal value as it is."""
    shape, scales = np.atleast_2d(model.coef_).T.shape, np.maximum(X.std(0), 1)[:, None]
    w = cp.multiply(_allowed(model, shape[0]) / scales, cp.Variable(shape, nonneg=model.positive))
    b = cp.Variable((1, shape[1])) if model.fit_intercept else np.zeros((1, shape[1]))
    return solve(
        _objective(model, X - X.mean(0) * model.fit_intercept, y, sample_weight, offset, w, b)
    )


def relative_error(model, *problem):
    return objective_value(model, *problem) / optimum(model, *problem) - 1
