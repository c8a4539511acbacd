"""The solvers of several classes or tasks, each with the set-ups that may suit it best.

Coefficients come with a row for each class. A task is one class's indicator.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse
import scipy.special
import torch
from sklearn import linear_model as sklearn_models
from threadpoolctl import ThreadpoolController

from torch_adapg import linear_model

from .estimator_solvers import LEAD_IN, MANY, Problem, Setup, Solution, layouts, peer

TASKS = "multinomial ridge", "multinomial", "grouped multinomial", "multi-task"
JOINED = TASKS[2:]  # These have a norm for each feature.
LARGEST_HESSIAN = 3000  # Beyond so many rows, one step of newton-cholesky outlasts any cap.
LIBRARIES = ThreadpoolController()


def indicators(labels: np.ndarray) -> np.ndarray:
    return np.eye(labels.max() + 1)[labels]


def norms(task: str, coef: np.ndarray) -> np.ndarray:
    return np.linalg.norm(coef, axis=0) if task in JOINED else np.abs(coef)


def objectives(problem: Problem, solution: Solution) -> Iterator[float]:
    targets = indicators(problem.labels)
    for alpha, coef, intercept in zip(problem.alphas, *solution):
        coef = coef.toarray() if scipy.sparse.issparse(coef) else coef
        scores = problem.features @ coef.T + intercept
        if problem.task == "multi-task":
            losses = (scores - targets) ** 2 / 2
        else:
            losses = -scipy.special.log_softmax(scores, 1) * targets
        penalty = norms(problem.task, coef) if _l1_ratio(problem) else coef**2 / 2
        yield losses.sum(1).mean() + alpha * penalty.sum()


def ours(problem: Problem, device: str, X: Any, tol: float) -> Solution:
    options, y = {"alpha": problem.alphas[0], "tol": tol, "device": device}, problem.labels
    if problem.task == "multi-task":
        return _of(linear_model.MultiTaskLasso(**options).fit(X, indicators(y)))
    options.update(l1_ratio=_l1_ratio(problem), groups=1 if problem.task in JOINED else None)
    model = linear_model.SparseLogisticRegression(**options)
    if len(problem.alphas) == 1:
        return _of(model.fit(X, y))
    path = model.path(X, y, alphas=problem.alphas)
    return path.coefs, path.intercepts


def glmnet(problem: Problem, alphas: np.ndarray, X: Any, tol: float) -> Solution:
    options = {"standardize": False, "n_splits": 0, "tol": tol, "max_iter": MANY}
    model = peer("glmnet").LogitNet(alpha=_l1_ratio(problem), lambda_path=alphas, **options)
    with _glmnet_joining_classes() if problem.task in JOINED else contextlib.nullcontext():
        model.fit(X, problem.labels)
    wanted = slice(len(alphas) - len(problem.alphas), None)
    return model.coef_path_.transpose(2, 0, 1)[wanted], model.intercept_path_.T[wanted]


def _glmnet_joining_classes() -> Any:
    """R's type.multinomial="grouped". Python's wrapper always passes 0 for that last argument."""

    def grouped(routine: Any) -> Any:
        return lambda *arguments: routine(*arguments[:-1], 2)

    wrapper = peer("glmnet").logistic
    routines = {name: grouped(getattr(wrapper, name)) for name in ("lognet", "splognet")}
    return mock.patch.multiple(wrapper, **routines)


def adelie(problem: Problem, alphas: np.ndarray, threads: int, X: Any, tol: float) -> Solution:
    ad, targets = peer("adelie"), indicators(problem.labels)
    (width, outputs), wanted = (X.shape[1], targets.shape[1]), len(alphas) - len(problem.alphas)
    matrix = (ad.matrix.sparse if scipy.sparse.issparse(X) else ad.matrix.dense)(
        X, n_threads=threads
    )
    state = ad.grpnet(
        matrix,
        (ad.glm.multigaussian if problem.task == "multi-task" else ad.glm.multinomial)(targets),
        alpha=_l1_ratio(problem),
        penalty=np.ones(width),
        lmda_path=alphas / outputs,  # Its loss is a mean over the outputs too.
        tol=tol,
        irls_tol=tol,
        max_iters=MANY,
        early_exit=False,
        progress_bar=False,
        n_threads=threads,
    )
    coefs = [row.reshape((width, outputs)).T for row in state.betas[wanted:]]
    return coefs, state.intercepts[wanted:]


def sklearn_logistic(problem: Problem, solver: str, threads: int, X: Any, tol: float) -> Solution:
    options = {"l1_ratio": _l1_ratio(problem), "max_iter": MANY, "random_state": 0, "tol": tol}
    strength = 1 / (problem.alphas[0] * len(problem.labels))
    model = sklearn_models.LogisticRegression(C=strength, solver=solver, **options)
    with LIBRARIES.limit(limits=threads, user_api="blas"):
        return _of(model.fit(X, problem.labels))


def multi_task(problem: Problem, library: Any, threads: int, X: Any, tol: float) -> Solution:
    model = library.MultiTaskLasso(problem.alphas[0], tol=tol, max_iter=MANY // 10)
    with LIBRARIES.limit(limits=threads, user_api="blas"):
        return _of(model.fit(X, indicators(problem.labels)))


def _l1_ratio(problem: Problem) -> float:
    return 0.0 if problem.task == "multinomial ridge" else 1.0


def _of(model: Any) -> Solution:
    return model.coef_[None], model.intercept_[None]


def setups(problem: Problem, device: str) -> Iterator[Setup]:
    """Ours come first, and then the peers that are likely to be fastest."""
    task, single, (_, width) = problem.task, len(problem.alphas) == 1, problem.features.shape
    by_columns, by_rows = (next(layouts(problem.features, by_rows=k)) for k in (False, True))

    def on_any_threads(name: str, first_tol: float, solve: Any, *options: Any, X: Any) -> Setup:
        counts = 1, torch.get_num_threads()
        alone, threaded = (partial(solve, problem, *options, count, X) for count in counts)
        return Setup(name, alone, first_tol, threaded)

    for X in [by_columns] if scipy.sparse.issparse(by_rows) else [by_columns, by_rows]:
        yield Setup("ours", partial(ours, problem, device, X), 1e-2)
    if task == "multinomial ridge":
        is_small = width * (problem.labels.max() + 1) <= LARGEST_HESSIAN
        for solver in ("newton-cholesky", "newton-cg", "lbfgs")[not is_small :]:
            yield on_any_threads("scikit-learn", 1e-3, sklearn_logistic, solver, X=by_rows)
    if task == "multi-task":
        yield on_any_threads("scikit-learn", 1e-2, multi_task, sklearn_models, X=by_columns)
    grids = [np.geomspace(problem.alpha_max, problem.alphas[0], LEAD_IN)] * single
    for alphas in [*grids, problem.alphas]:
        if task != "multi-task" and peer("glmnet"):
            yield Setup("glmnet", partial(glmnet, problem, alphas, by_columns), 1e-6)
        if task != "multinomial" and peer("adelie"):  # It always joins a feature's classes.
            yield on_any_threads("adelie", 1e-6, adelie, alphas, X=by_columns)
    if single and task not in JOINED:
        yield Setup("scikit-learn", partial(sklearn_logistic, problem, "saga", 1, by_rows), 1e-2)
