"""Whole `fit` calls to a relative objective error of 1e-6, beside scikit-learn, skglm and celer.

Each solver runs at the loosest of its tolerances that reaches that error, after a warm-up, on the
input layout that suits it best. `alpha` is 1% of the smallest value that gives w = 0.
A peer is stopped when one fit takes twice as long as the best peer, or 20 times as long as ours.
"""

from __future__ import annotations

import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import celer
import numpy as np
import scipy.sparse
import skglm
from sklearn import linear_model as sklearn_models

from torch_adapg import linear_model

from .datasets import LOGISTIC, load_binary
from .report import arguments, geometric_mean, print_machine, print_table, seconds, side_by_side

ACCURACY = 1e-6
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
            "skglm": lambda tol: skglm.SparseLogisticRegression(alpha, tol=tol, max_iter=1000),
            "saga": sklearn_logistic("saga"),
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


class Problem:
    def __init__(self, args: Any, task: str, name: str) -> None:
        self.task, (self.features, self.labels) = task, load_binary(args.data, name)
        correlations = self.features.T @ (self.labels - self.labels.mean())
        alpha, optimum = 0.01 * np.abs(correlations).max() / len(self.labels), None
        self.alpha, optimum = LOGISTIC.get(name if task == "logistic" else "", (alpha, optimum))
        self.solvers = solvers(task, self.alpha, len(self.labels), args.device)
        # With no published optimum, a duality gap of 1e-10 certifies one.
        self.optimum = optimum or self.objective(
            self.solvers["ours"](1e-10).fit(self.features, self.labels)
        )

    def objective(self, model: Any) -> float:
        weights = np.ravel(model.coef_)
        scores = self.features @ weights + np.ravel(model.intercept_)
        if self.task == "logistic":
            losses = np.logaddexp(0, scores) - self.labels * scores
        else:
            losses = (scores - self.labels) ** 2 / 2
        return losses.mean() + self.alpha * np.abs(weights).sum()

    def fit(self, solver: str, layout: Any, tol: float) -> Any:
        return self.solvers[solver](tol).fit(layout, self.labels)

    def tolerance(self, solver: str, layout: Any, alive: Callable[[], None]) -> float | None:
        """The loosest tolerance that reaches the accuracy. Calls `alive` after each fit."""
        tol = 0.01
        while tol > 1e-12:
            error = self.objective(self.fit(solver, layout, tol)) / self.optimum - 1
            alive()
            assert error > -1e-9, f"{solver} beat the optimum by {-error}"
            if error <= ACCURACY:
                return tol
            tol /= 10 if error > 1e3 * ACCURACY else 10**0.5
        return None

    def capped_tolerance(self, solver: str, layout: Any, cap: float) -> float | None:
        """The same from a forked process, which is stopped if one fit passes the cap."""
        rows = slice(None, None, len(self.labels) // 50)
        sample = layout[rows, :20]
        sample = sample if scipy.sparse.issparse(sample) else np.asfortranarray(sample)
        self.solvers[solver](0.1).fit(sample, self.labels[rows])  # compiles what needs compiling
        context = multiprocessing.get_context("fork")
        mine, theirs = context.Pipe(duplex=False)

        def search() -> None:
            theirs.send(self.tolerance(solver, layout, lambda: theirs.send("alive")))

        process = context.Process(target=search)
        process.start()
        answer = "alive"
        while answer == "alive":
            answer = mine.recv() if mine.poll(cap) else None
        process.kill()
        process.join()
        return answer

    def times(self, cap: float) -> tuple[dict[str, float], float]:
        """The seconds of each solver that finished on its best layout, and the cap that held."""
        fits, slowest = {}, 0.0
        for solver in self.solvers:
            for index, layout in enumerate(layouts(solver, self.features)):
                if solver == "ours":
                    tol = self.tolerance(solver, layout, lambda: None)
                else:
                    tol = self.capped_tolerance(solver, layout, cap)
                if tol is not None:
                    fit = fits[solver, index] = partial(self.fit, solver, layout, tol)
                    slowest = max(slowest, time := seconds(fit))
                    cap = min(cap, max(1.0, (20 if solver == "ours" else 2) * time))
        medians = side_by_side(fits, 7 if slowest < 1 else 3 if slowest < 3 else 1, warm_up=False)
        ranked = sorted(medians.items(), key=lambda item: -item[1])
        return {solver: time for (solver, _), time in ranked}, cap


def table(args: Any, task: str) -> Iterator[list[str]]:
    ratios = []
    for name in args.sets:
        problem = Problem(args, task, name)
        times, cap = problem.times(args.cap)
        cells = [
            f"{1e3 * times[s]:,.0f}" if s in times else f"> {1e3 * cap:,.0f}"
            for s in problem.solvers
        ]
        cells = [c if layouts(s, problem.features) else "–" for c, s in zip(cells, problem.solvers)]
        ratios.append(
            min((t for s, t in times.items() if s != "ours"), default=cap) / times["ours"]
        )
        yield [name, *cells, f"{ratios[-1]:.2f}×"]
    yield ["geometric mean", *[""] * len(cells), f"{geometric_mean(ratios):.2f}×"]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--tasks", nargs="+", default=["logistic", "lasso"])
    parser.add_argument("--sets", nargs="+", default=[*LOGISTIC, "fashion"])
    parser.add_argument("--cap", type=float, default=40, help="seconds for one fit, at most")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print_machine(args.device)
    for task in args.tasks:
        names = solvers(task, 1.0, 1, args.device)
        print_table([f"{task}, ms", *names, "fastest peer / ours"], table(args, task))


if __name__ == "__main__":
    main()
