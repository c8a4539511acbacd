"""Our estimators and their peers behind one call, each with the set-ups that may suit it best."""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from sklearn import linear_model as sklearn_models

from torch_adapg import linear_model

MANY = 1_000_000
GROUP_SIZE = 10
LEAD_IN = 8  # alphas from alpha_max on, for solvers that reach one alpha sooner along a path
LARGEST_DENSE_COPY = 1e7  # entries
Solution = tuple[Any, Any]  # coefficients and intercepts, with a first dimension for the alphas


class Problem(NamedTuple):
    task: str  # "logistic", "lasso" or "group lasso"
    features: Any
    labels: np.ndarray
    alphas: np.ndarray
    alpha_max: float


class Setup(NamedTuple):
    solver: str
    solve: Callable[[float], Solution]  # takes a tolerance
    first_tol: float = 0.1
    with_threads: Callable[[float], Solution] | None = None  # a forked process cannot run it


@cache
def peer(name: str) -> Any:
    os.environ["OMP_PROC_BIND"] = "FALSE"  # or adelie pins the whole process to one core
    try:
        return importlib.import_module(name)
    except ImportError as error:
        print(f"{name} is left out: {error}\n")
        return None


def layouts(features: Any, *, by_rows: bool = False) -> Iterator[Any]:
    if scipy.sparse.issparse(features):
        sparse = (scipy.sparse.csr_matrix if by_rows else scipy.sparse.csc_matrix)(features)
        sparse.indices, sparse.indptr = (a.astype("i4") for a in (sparse.indices, sparse.indptr))
        yield sparse
        if np.prod(features.shape, dtype=float) > LARGEST_DENSE_COPY:
            return
        features = features.toarray()
    yield np.asarray(features, order="C" if by_rows else "F")


def ours(problem: Problem, device: str, X: Any, tol: float) -> Solution:
    build = {
        "logistic": linear_model.SparseLogisticRegression,
        "lasso": linear_model.Lasso,
        "group lasso": partial(linear_model.GroupLasso, groups=GROUP_SIZE),
    }[problem.task]
    model = build(problem.alphas[0], tol=tol, device=device)
    if len(problem.alphas) == 1:
        return _of(model.fit(X, problem.labels))
    path = model.path(X, problem.labels, alphas=problem.alphas)
    return path.coefs, path.intercepts


def glmnet(problem: Problem, alphas: np.ndarray, X: Any, tol: float) -> Solution:
    build = peer("glmnet").LogitNet if problem.task == "logistic" else peer("glmnet").ElasticNet
    model = build(lambda_path=alphas, standardize=False, n_splits=0, tol=tol, max_iter=MANY)
    model.fit(X, problem.labels)
    wanted = slice(len(alphas) - len(problem.alphas), None)
    return model.coef_path_.reshape(X.shape[1], -1).T[wanted], model.intercept_path_.ravel()[wanted]


def adelie(problem: Problem, alphas: np.ndarray, threads: int, X: Any, tol: float) -> Solution:
    ad, logistic = peer("adelie"), problem.task == "logistic"
    groups = np.arange(0, X.shape[1], GROUP_SIZE if problem.task == "group lasso" else 1)
    wrap = ad.matrix.sparse if scipy.sparse.issparse(X) else ad.matrix.dense
    state = ad.grpnet(
        wrap(X, n_threads=threads),
        (ad.glm.binomial if logistic else ad.glm.gaussian)(problem.labels),
        groups=groups,
        penalty=np.ones(len(groups)),
        lmda_path=alphas,
        tol=tol,
        irls_tol=tol,
        max_iters=MANY,
        early_exit=False,
        progress_bar=False,
        n_threads=threads,
    )
    wanted = slice(len(alphas) - len(problem.alphas), None)
    return state.betas[wanted], state.intercepts[wanted]


def sklearn_logistic(problem: Problem, solver: str, X: Any, tol: float) -> Solution:
    # liblinear penalizes its intercept, which a large scaling makes harmless.
    options = {"l1_ratio": 1.0, "intercept_scaling": 1e3, "max_iter": MANY, "random_state": 0}
    strength = 1 / (problem.alphas[0] * len(problem.labels))
    model = sklearn_models.LogisticRegression(C=strength, solver=solver, tol=tol, **options)
    return _of(model.fit(X, problem.labels))


def sklearn_lasso(problem: Problem, gram: bool, X: Any, tol: float) -> Solution:
    y, options = problem.labels, {"tol": tol, "max_iter": MANY, "precompute": gram}
    if len(problem.alphas) == 1:
        return _of(sklearn_models.Lasso(problem.alphas[0], **options).fit(X, y))
    means = np.asarray(X.mean(0)).ravel()  # `lasso_path` has no intercept
    if scipy.sparse.issparse(X):
        options.update(X_offset=means, X_scale=np.ones_like(means))
    else:
        X = X - means
    coefs = sklearn_models.lasso_path(X, y - y.mean(), alphas=problem.alphas, **options)[1].T
    return coefs, y.mean() - coefs @ means


def single_fit(problem: Problem, build: Any, X: Any, tol: float) -> Solution:
    return _of(build(problem.alphas[0], tol=tol, max_iter=1000).fit(X, problem.labels))


def _of(model: Any) -> Solution:
    return np.atleast_2d(model.coef_), np.ravel(model.intercept_)


def setups(problem: Problem, device: str) -> Iterator[Setup]:
    """Ours come first."""
    task, single = problem.task, len(problem.alphas) == 1
    by_columns = list(layouts(problem.features))
    grids = [problem.alphas]
    if single:
        grids.insert(0, np.geomspace(problem.alpha_max, problem.alphas[0], LEAD_IN))
    yield from (Setup("ours", partial(ours, problem, device, X)) for X in by_columns)
    for X in by_columns[::-1] if task == "lasso" else ():
        if isinstance(X, np.ndarray) and X.shape[0] > X.shape[1]:
            yield Setup("scikit-learn", partial(sklearn_lasso, problem, True, X))
        yield Setup("scikit-learn", partial(sklearn_lasso, problem, False, X))
    for X, alphas in ((X, alphas) for alphas in grids for X in by_columns):
        if task != "group lasso" and peer("glmnet"):
            yield Setup("glmnet", partial(glmnet, problem, alphas, X), 1e-5)
        if peer("adelie"):
            alone, threaded = (
                partial(adelie, problem, alphas, n, X) for n in (1, torch.get_num_threads())
            )
            yield Setup("adelie", alone, 1e-5, threaded)
    if single and task == "logistic":
        for solver, X in (
            (s, X) for s in ("liblinear", "saga") for X in layouts(problem.features, by_rows=True)
        ):
            yield Setup("scikit-learn", partial(sklearn_logistic, problem, solver, X))
    # celer's logistic regression has no intercept.
    for name in ("skglm", "celer")[: single * (1 + (task == "lasso"))]:
        if peer(name):
            build = getattr(peer(name), "Lasso" if task == "lasso" else "SparseLogisticRegression")
            yield from (Setup(name, partial(single_fit, problem, build, X)) for X in by_columns)
