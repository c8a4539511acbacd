"""Whole fits and paths to a relative objective error of 1e-6, beside glmnet, adelie and others.

Each solver runs at the loosest of its tolerances that reaches that error at every alpha, after a
warm-up, in the set-up that suits it best. A peer is stopped when one run takes half as long again
as the best peer's, or 12 times as long as ours: 5 times with several classes or tasks.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import multiclass_solvers
from .datasets import LOGISTIC, generated_genes, generated_text, load_binary
from .estimator_solvers import Problem
from .multiclass_sets import MULTICLASS
from .race import Limits, Reference, alpha_max, dense_coefs, race, reference
from .report import arguments, geometric_mean, in_bursts, print_machine, print_table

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


def make_problem(args: Any, task: str, is_path: bool, name: str) -> Problem:
    if task in multiclass_solvers.TASKS:
        features, labels = MULTICLASS[name](args.data)
    else:
        features, labels = GENERATED[name]() if name in GENERATED else load_binary(args.data, name)
    largest = alpha_max(task, features, labels)
    if task == "multinomial ridge":  # scikit-learn's default, C = 1
        return Problem(task, features, labels, np.array([1 / len(labels)]), 10 * largest)
    return Problem(task, features, labels, largest * (PATH if is_path else PATH[-1:]), largest)


def times(problem: Problem, exact: Reference, args: Any) -> tuple[dict[str, float], float]:
    """The seconds of each solver, ∞ if it was stopped, and the last cap."""
    patience = 5 if problem.task in multiclass_solvers.TASKS else 12
    entrants, cap = race(problem, exact, args.device, Limits(patience, 0.5, args.cap))
    finished = {name: each for name, each in entrants.items() if each}
    found = {name: each.seconds for name, each in finished.items()}
    if max(found.values()) <= LONG_RUN:
        found = in_bursts({name: each.run for name, each in finished.items()})
    return dict.fromkeys(entrants, math.inf) | found, cap


def table(args: Any, task: str, is_path: bool, names: list[str]) -> Iterator[list[str]]:
    ratios = []
    for name in names:
        problem = make_problem(args, task, is_path, name)
        exact = reference(problem, args.device, 1e-9)
        found, cap = times(problem, exact, args)
        cells = {
            solver: f"{1e3 * time:,.{int(time < 0.01)}f}"
            if time < math.inf
            else f"> {1e3 * cap:,.0f}"
            for solver, time in found.items()
        }
        mine, fastest = found.pop("ours"), min(found.values(), default=math.inf)
        ratios.append((fastest if fastest < math.inf else cap) / mine)
        ratio = f"{'> ' * (fastest == math.inf)}{ratios[-1]:.2f}×"
        nonzero = f"{np.count_nonzero(dense_coefs(exact.solution)[-1]):,}"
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
