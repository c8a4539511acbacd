"""Times our estimators and their peers on one problem, to a relative objective error of 1e-6.

Each solver runs at the loosest of its tolerances that reaches that error at every alpha, after a
warm-up, in the set-up that suits it best.
"""

from __future__ import annotations

import math
import multiprocessing
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from . import estimator_solvers, multiclass_solvers
from .estimator_solvers import GROUP_SIZE, Problem, Setup, Solution, layouts
from .report import seconds

ACCURACY = 1e-6


class Limits(NamedTuple):
    """A peer is stopped when one run passes these, or takes half as long again as the best peer."""

    patience: float  # times our own run
    least: float  # seconds that every run may take
    most: float  # seconds


class Entrant(NamedTuple):
    run: Callable[[], Any]
    seconds: float


class Reference(NamedTuple):
    """Our solution at a duality gap that certifies it. No peer may get further below it."""

    solution: Solution
    gap: float


def solvers(task: str) -> Any:
    return multiclass_solvers if task in multiclass_solvers.TASKS else estimator_solvers


def alpha_max(task: str, features: Any, labels: np.ndarray) -> float:
    if task in multiclass_solvers.TASKS:
        targets, norms = multiclass_solvers.indicators(labels), multiclass_solvers.norms
    else:
        targets, norms = labels[:, None], group_norms
    return norms(task, (features.T @ (targets - targets.mean(0))).T / len(labels)).max()


def reference(problem: Problem, device: str, gap: float) -> Reference:
    features = next(layouts(problem.features))
    return Reference(solvers(problem.task).ours(problem, device, features, gap), gap)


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
    setup: Setup, errors_of: Callable[[Solution], np.ndarray], alive: Callable[[], None]
) -> float | None:
    """The loosest tolerance that reaches the accuracy. Calls `alive` after each run."""
    tol = setup.first_tol
    while tol > 1e-16:
        try:
            solution = setup.solve(tol)
        except (RuntimeError, ValueError) as error:
            if setup.solver == "ours":
                raise
            print(f"{setup.solver} gave up: {error}", file=sys.stderr)
            return None
        error = errors_of(solution).max()
        alive()
        if error <= ACCURACY:
            return tol
        tol /= 10 if error > 30 * ACCURACY else 10**0.5
    return None


def capped_tolerance(
    setup: Setup, errors_of: Callable[[Solution], np.ndarray], cap: float
) -> float | None:
    """The same from a forked process, which is stopped if one run and its check pass the cap."""
    context = multiprocessing.get_context("fork")
    mine, theirs = context.Pipe(duplex=False)

    def search() -> None:
        theirs.send("alive")
        theirs.send(tolerance(setup, errors_of, lambda: theirs.send("alive")))

    process = context.Process(target=search)
    process.start()
    answer = mine.recv()
    while answer == "alive":
        answer = mine.recv() if mine.poll(cap) else None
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
        if setup.solver == "skglm":
            setup.solve(0.1)


def race(
    problem: Problem, exact: Reference, device: str, limits: Limits
) -> tuple[dict[str, Entrant | None], float]:
    """Each solver in its best set-up, or `None` if it was stopped, and the last cap in seconds."""
    warm_up(problem, device)
    optima = objectives(problem, exact.solution)
    # A forked process is slow at first, and has to find its error too.
    slack = limits.least / 2 + 2 * seconds(lambda: objectives(problem, exact.solution))

    def errors_of(solution: Solution) -> np.ndarray:
        errors = objectives(problem, solution) / optima - 1
        assert not errors.min() < -2 * exact.gap, f"the optimum was beaten by {-errors.min()}"
        return errors

    best: dict[str, Entrant | None] = {}
    cap = limits.most
    for setup in solvers(problem.task).setups(problem, device):
        is_ours = setup.solver == "ours"
        best.setdefault(setup.solver, None)
        if is_ours:
            tol = tolerance(setup, errors_of, lambda: None)
        else:
            tol = capped_tolerance(setup, errors_of, cap + slack)
        if tol is None:
            continue
        for solve in filter(None, (setup.solve, setup.with_threads)):
            run = partial(solve, tol)
            time = seconds(run)
            if time < limits.least:
                time = min(time, seconds(run), seconds(run))
            if time < getattr(best[setup.solver], "seconds", math.inf):
                best[setup.solver] = Entrant(run, time)
            cap = min(cap, max(limits.least, (limits.patience if is_ours else 1.5) * time))
    return best, cap
