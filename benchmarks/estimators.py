"""Whole fits and paths to a relative objective error of 1e-6, beside glmnet, adelie and others.

Each solver runs at the loosest of its tolerances that reaches that error at every alpha, after a
warm-up, in the set-up that suits it best. A peer is stopped when one run takes half as long again
as the best peer's, or 12 times as long as ours: 5 times with several classes or tasks.
"""

from __future__ import annotations

import math
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from . import estimator_solvers, multiclass_solvers
from .datasets import LOGISTIC, generated_genes, generated_text, load_binary
from .estimator_solvers import GROUP_SIZE, Problem, Setup, Solution, layouts
from .multiclass_sets import MULTICLASS
from .report import arguments, geometric_mean, in_bursts, print_machine, print_table, seconds

ACCURACY = 1e-6
LONG_RUN = 3.0  # seconds: a row with one is timed once
PATH = np.geomspace(1, 0.01, 50)
SETS = [*LOGISTIC, "fashion", "generated text"]
GENERATED = {"generated text": generated_text, "generated genes": generated_genes}
TABLES = {  # the task, whether it is a path, and the data
    "logistic": ("logistic", False, SETS),
    "lasso": ("lasso", False, SETS),
    "logistic path": ("logistic", True, SETS),
    "lasso path": ("lasso", True, SETS),
    "group lasso path": ("group lasso", True, ["ALLAML.mat", "generated genes"]),
    **{task: (task, False, list(MULTICLASS)) for task in multiclass_solvers.TASKS},
    "multinomial path": ("multinomial", True, list(MULTICLASS)),
}
PEERS = "glmnet", "adelie", "scikit-learn", "skglm", "celer"


def solvers(task: str) -> Any:
    return multiclass_solvers if task in multiclass_solvers.TASKS else estimator_solvers


def make_problem(args: Any, task: str, is_path: bool, name: str) -> Problem:
    if task in multiclass_solvers.TASKS:
        features, labels = MULTICLASS[name](args.data)
        targets, norms = multiclass_solvers.indicators(labels), multiclass_solvers.norms
    else:
        features, labels = GENERATED[name]() if name in GENERATED else load_binary(args.data, name)
        targets, norms = labels[:, None], group_norms
    largest = norms(task, (features.T @ (targets - targets.mean(0))).T / len(labels)).max()
    if task == "multinomial ridge":  # This is scikit-learn's default, C = 1.
        return Problem(task, features, labels, np.array([1 / len(labels)]), 10 * largest)
    return Problem(task, features, labels, largest * (PATH if is_path else PATH[-1:]), largest)


def group_norms(task: str, rows: np.ndarray) -> np.ndarray:
    starts = np.arange(0, rows.shape[1], GROUP_SIZE if task == "group lasso" else 1)
    return np.sqrt(np.add.reduceat(rows**2, starts, axis=1))


def dense_coefs(solution: Solution) -> np.ndarray:
    coefs, intercepts = solution
    return coefs.toarray() if scipy.sparse.issparse(coefs) else coefs.reshape(len(intercepts), -1)


def objectives(problem: Problem, solution: Solution) -> np.ndarray:
    intercepts = solution[1]
    if len(intercepts) != len(problem.alphas):  # the solver gave up on the way
        return np.full(len(problem.alphas), np.inf)
    if problem.task in multiclass_solvers.TASKS:
        return np.array(list(multiclass_solvers.objectives(problem, solution)))
    coefs = dense_coefs(solution)
    scores, labels = problem.features @ coefs.T + np.ravel(intercepts), problem.labels[:, None]
    if problem.task == "logistic":
        losses = np.logaddexp(0, scores) - labels * scores
    else:
        losses = (scores - labels) ** 2 / 2
    return losses.mean(0) + problem.alphas * group_norms(problem.task, coefs).sum(1)


def tolerance(
    problem: Problem, optima: np.ndarray, setup: Setup, alive: Callable[[], None]
) -> float | None:
    """The loosest tolerance that reaches the accuracy. Calls `alive` after each run."""
    tol = setup.first_tol
    while tol > 1e-16:
        errors = objectives(problem, setup.solve(tol)) / optima - 1
        alive()
        assert errors.min() > -1e-8, f"{setup.solver} beat the optimum by {-errors.min()}"
        if errors.max() <= ACCURACY:
            return tol
        tol /= 10 if errors.max() > 30 * ACCURACY else 10**0.5
    return None


def capped_tolerance(
    problem: Problem, optima: np.ndarray, setup: Setup, cap: float, slack: float
) -> float | None:
    """The same from a forked process, which is stopped if one run passes the cap.

    It has `slack` more seconds, in which to find the error.
    """
    context = multiprocessing.get_context("fork")
    mine, theirs = context.Pipe(duplex=False)
    process = context.Process(
        target=lambda: theirs.send(tolerance(problem, optima, setup, lambda: theirs.send("alive")))
    )
    process.start()
    answer = "alive"
    while answer == "alive":
        answer = mine.recv() if mine.poll(cap + slack) else None
    process.kill()
    process.join()
    if process.exitcode == 1:
        raise RuntimeError(f"{setup.solver} failed")
    return answer


def warm_up(problem: Problem, device: str) -> None:
    """Compiles what needs compiling, before any fork."""
    rows = slice(None, None, len(problem.labels) // 50)
    small = problem._replace(features=problem.features[rows, :20], labels=problem.labels[rows])
    for setup in solvers(problem.task).setups(small, device):
        if setup.solver in ("skglm", "celer"):
            setup.solve(0.1)


def times(
    problem: Problem, exact: Solution, device: str, cap: float
) -> tuple[dict[str, float], float]:
    """The seconds of each solver in its best set-up, ∞ if it was stopped, and the last cap."""
    warm_up(problem, device)
    optima, slack = (
        objectives(problem, exact),
        0.3 + 2 * seconds(lambda: objectives(problem, exact)),
    )
    runs: dict[str, Callable[[], Any]] = {}
    best: dict[str, float] = {}
    patience = 5 if problem.task in multiclass_solvers.TASKS else 12
    for setup in solvers(problem.task).setups(problem, device):
        solver = setup.solver
        best.setdefault(solver, math.inf)
        if solver == "ours":
            tol = tolerance(problem, optima, setup, lambda: None)
        else:
            tol = capped_tolerance(problem, optima, setup, cap, slack)
        for solve in filter(None, (setup.solve, setup.with_threads) if tol else ()):
            if (time := seconds(run := partial(solve, tol))) < 0.5:
                time = min(time, seconds(run), seconds(run))
            if time < best[solver]:
                runs[solver], best[solver] = run, time
            cap = min(cap, max(0.5, (patience if solver == "ours" else 1.5) * time))
    if max(best[solver] for solver in runs) > LONG_RUN:
        return best, cap
    return best | in_bursts(runs), cap


def table(args: Any, task: str, is_path: bool, names: list[str]) -> Iterator[list[str]]:
    ratios = []
    for name in names:
        problem = make_problem(args, task, is_path, name)
        # A duality gap of 1e-9 certifies this, and no peer may get below it.
        exact = solvers(task).ours(problem, args.device, next(layouts(problem.features)), 1e-9)
        found, cap = times(problem, exact, args.device, args.cap)
        cells = {
            solver: f"{1e3 * time:,.{int(time < 0.01)}f}"
            if time < math.inf
            else f"> {1e3 * cap:,.0f}"
            for solver, time in found.items()
        }
        mine, fastest = found.pop("ours"), min(found.values(), default=math.inf)
        ratios.append((fastest if fastest < math.inf else cap) / mine)
        ratio = f"{'> ' * (fastest == math.inf)}{ratios[-1]:.2f}×"
        nonzero = f"{np.count_nonzero(dense_coefs(exact)[-1]):,}"
        yield [name, nonzero, *(cells.get(solver, "–") for solver in ("ours", *PEERS)), ratio]
    yield ["geometric mean", *[""] * (len(PEERS) + 2), f"{geometric_mean(ratios):.2f}×"]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--tables", nargs="+", default=list(TABLES), choices=list(TABLES))
    parser.add_argument("--sets", nargs="+", choices=sorted({*SETS, *MULTICLASS}))
    parser.add_argument("--cap", type=float, default=60, help="seconds for one run, at most")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print_machine(args.device)
    for title in args.tables:
        task, is_path, names = TABLES[title]
        if names := [name for name in names if name in (args.sets or names)]:
            header = [f"{title}, ms", "nonzero", "ours", *PEERS, "fastest peer / ours"]
            print_table(header, table(args, task, is_path, names))


if __name__ == "__main__":
    main()
