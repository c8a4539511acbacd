"""AdaPG's defaults beside tuned AdamW and Prodigy, on networks from scratch and pretrained ones.

Each figure is the mean of three seeds. The peers' runs are read from `peers.csv` if it has them.
"""

import statistics
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from ..report import arguments, print_machine, print_table
from .loop import METHODS, PEERS, TUNED, Outcome, Run, train
from .peers import Train, best_rate, cached
from .tasks import TASKS

SEEDS = range(3)
TABLES = {
    "defaults": ("AdamW", "Prodigy", "AdaPG", "bfloat16"),
    "l1": ("AdamW", "AdaPG"),
    "orthogonalize": ("AdamW", "Muon", "orthogonalized"),
}


def outcomes(train: Train, run: Run) -> tuple[Run, list[Outcome]]:
    if run.method in TUNED:
        run = run._replace(rate=best_rate(train, run))
    train = partial(cached, train) if run.method in PEERS else train
    return run, [train(run._replace(seed=seed)) for seed in SEEDS]


def cell(run: Run, found: list[Outcome]) -> str:
    """The mean and the range over seeds, and a peer's rate or our share of zeros."""
    digits = 1 if run.goes_by_accuracy else 3
    values = [each.accuracy if run.goes_by_accuracy else each.objective for each in found]
    mean, low, high = (f"{f(values):.{digits}f}" for f in (statistics.fmean, min, max))
    zeros = f", {statistics.fmean(each.zeros for each in found):.2g}% zeros" if run.l1 else ""
    return f"{mean} ({low}–{high})" + (f" at {run.rate:g}" if run.rate else zeros)


def rows_of(table: str, names: list[str]) -> Iterator[tuple[str, float]]:
    for name in names:
        if table == "l1":
            yield from ((name, weight) for weight in TASKS[name].l1_weights)
        elif table == "defaults" or TASKS[name].orthogonalize:
            yield name, 0.0


def label(run: Run) -> str:
    measure = (
        f"L1({run.l1:g})" if run.l1 else "%" if run.goes_by_accuracy else TASKS[run.task].metric
    )
    return f"{run.task}, {measure}" + (", held out" if TASKS[run.task].held_out else "")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--workers", type=int, default=2, help="runs at once, one thread each")
    args = parser.parse_args()
    print_machine(args.device)
    work = partial(outcomes, partial(train, folder=args.data, device=args.device))
    with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
        for table in args.tables:
            methods = [method for method in TABLES[table] if method in args.methods]
            rows = list(rows_of(table, args.tasks))
            done = pool.map(work, [Run(name, each, l1) for name, l1 in rows for each in methods])
            print_table(
                ["task", *methods],
                ([label(Run(n, "", l1)), *(cell(*next(done)) for _ in methods)] for n, l1 in rows),
            )
