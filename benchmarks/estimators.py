"""Whole `fit` calls to a relative objective error of 1e-6, beside scikit-learn, skglm and celer.

Each solver runs at the loosest of its tolerances that reaches that error, after a warm-up, on the
input layout that suits it best. `alpha` is 1% of the smallest value that gives w = 0.
"""

from __future__ import annotations

import multiprocessing
import statistics
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import celer
import numpy as np
import scipy.sparse
import skglm
from sklearn import linear_model as sklearn_models

from torch_adapg import linear_model

from .datasets import LOGISTIC, load_binary
from .report import arguments, print_machine, seconds

ACCURACY = 1e-6
TOLERANCES = [10 ** (-power / 2) for power in range(2, 25)]
MANY = 100_000
Factory = Callable[[float], Any]


def solvers(task: str, alpha: float, rows: int, device: str) -> dict[str, Factory]:
    def sklearn_logistic(solver: str, **options: Any) -> Factory:
        options.update(solver=solver, l1_ratio=1.0, C=1 / (alpha * rows), random_state=0)
        return lambda tol: sklearn_models.LogisticRegression(tol=tol, max_iter=MANY, **options)

    if task == "logistic":
        # celer's logistic regression has no intercept. liblinear penalizes its intercept, which a
        # large scaling makes harmless.
        return {
            "ours": lambda tol: linear_model.SparseLogisticRegression(
                alpha, tol=tol, device=device
            ),
            "liblinear": sklearn_logistic("liblinear", intercept_scaling=1e3),
            "saga": sklearn_logistic("saga"),
            "skglm": lambda tol: skglm.SparseLogisticRegression(alpha, tol=tol, max_iter=1000),
        }
    return {
        "ours": lambda tol: linear_model.Lasso(alpha, tol=tol, device=device),
        "scikit-learn": lambda tol: sklearn_models.Lasso(alpha, tol=tol, max_iter=MANY),
        "scikit-learn, Gram": lambda tol: sklearn_models.Lasso(
            alpha, tol=tol, max_iter=MANY, precompute=True
        ),
        "skglm": lambda tol: skglm.Lasso(alpha, tol=tol, max_iter=1000),
        "celer": lambda tol: celer.Lasso(alpha, tol=tol, max_iter=1000),
    }


def layouts(name: str, features: Any) -> list[Any]:
    rows, columns = features.shape
    if "Gram" in name and columns > rows:
        return []
    by_rows = name in ("liblinear", "saga")
    found = []
    if scipy.sparse.issparse(features):
        if "Gram" not in name:
            sparse = features.tocsr() if by_rows else features.tocsc()
            sparse.indices, sparse.indptr = (
                a.astype("i4") for a in (sparse.indices, sparse.indptr)
            )
            found.append(sparse)
        if rows * columns > 1e7:
            return found
        features = features.toarray()
    return [*found, np.asarray(features, order="C" if by_rows else "F")]


def objective(task: str, model: Any, features: Any, labels: np.ndarray, alpha: float) -> float:
    weights = np.ravel(model.coef_)
    scores = features @ weights + np.ravel(model.intercept_)
    if task == "logistic":
        losses = np.logaddexp(0, scores) - labels * scores
    else:
        losses = (scores - labels) ** 2 / 2
    return losses.mean() + alpha * np.abs(weights).sum()


def problem(args: Any, task: str, name: str) -> tuple[Any, np.ndarray, float]:
    features, labels = load_binary(args.data, name)
    if task == "logistic" and name in LOGISTIC:
        return features, labels, LOGISTIC[name][0]
    return (
        features,
        labels,
        0.01 * np.abs(features.T @ (labels - labels.mean())).max() / len(labels),
    )


def fit_times(
    args: Any, task: str, name: str, solver: str, optimum: float
) -> Iterator[float | None]:
    """`None` after each fit, as a sign of life, and a time for each layout that succeeds."""
    features, labels, alpha = problem(args, task, name)
    make = solvers(task, alpha, len(labels), args.device)[solver]
    for layout in layouts(solver, features):
        few = layout[:: len(labels) // 50, :20]
        few = (
            np.asfortranarray(few) if isinstance(few, np.ndarray) and np.isfortran(layout) else few
        )
        make(0.1).fit(few, labels[:: len(labels) // 50])  # compiles what needs compiling
        yield None
        for tol in TOLERANCES:
            model = make(tol)
            first = seconds(lambda model=model, layout=layout: model.fit(layout, labels))
            yield None
            error = objective(task, model, features, labels, alpha) / optimum - 1
            if error <= ACCURACY:
                times = [] if first < 2 else [first]
                while sum(times) < 1 and len(times) < 15:
                    times.append(seconds(lambda t=tol, data=layout: make(t).fit(data, labels)))
                yield statistics.median(times)
                break


def serve(pipe: Any, *job: Any) -> None:
    warnings.simplefilter("ignore")
    for time in fit_times(*job):
        pipe.send(time)
    pipe.close()


def capped_time(args: Any, *job: Any) -> float:
    """The best time over the layouts, from a process that is stopped if one fit passes the cap."""
    context = multiprocessing.get_context("spawn")
    mine, theirs = context.Pipe(duplex=False)
    process = context.Process(target=serve, args=(theirs, args, *job))
    process.start()
    theirs.close()
    best, patience = np.inf, 300.0
    try:
        while mine.poll(patience):
            best, patience = min(best, mine.recv() or np.inf), args.cap
    except EOFError:
        pass
    process.kill()
    process.join()
    return best


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--tasks", nargs="+", default=["logistic", "lasso"])
    parser.add_argument("--sets", nargs="+", default=[*LOGISTIC, "fashion"])
    parser.add_argument("--cap", type=float, default=30, help="seconds for one fit")
    args = parser.parse_args()
    print_machine(args.device)
    raise SystemExit


if __name__ == "__main__":
    main()
