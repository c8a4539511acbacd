"""The estimators against their fastest peer over generated shapes, so that a cliff shows.

Each cell is one fit to a relative objective error of 1e-6: our time, and the fastest peer's over
ours. A peer is stopped at 24 times our time or at 30 s, which gives a ratio with ">".
"""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .estimator_solvers import Problem
from .generated_shapes import Shape, generate
from .race import Limits, alpha_max, race, reference
from .report import arguments, geometric_mean, in_bursts, print_machine, print_table

SHARES = 0.5, 0.05, 0.001  # of alpha_max
LIMITS = Limits(patience=24, least=0.05, most=30)
LONG_RUN = 0.5  # seconds: a cell with one is timed once
DENSE = [
    (100, 10),
    (100, 1000),
    (100, 100_000),
    (1000, 1000),
    (10_000, 1000),
    (100_000, 10),
    (1_000_000, 10),
]
SPARSE = [
    (1000, 10_000),
    (10_000, 100_000),
    (100_000, 1_000_000),
    (10_000, 10_000),
    (100_000, 1000),
    (1_000_000, 1000),
]
SHAPES = [*(Shape(*each, False) for each in DENSE), *(Shape(*each, True) for each in SPARSE)]
MULTICLASS_SHAPES = [Shape(300, 3000, False), Shape(3000, 100, False), Shape(2000, 10_000, True)]
MODELS = {  # the task, the classes and the shapes
    "lasso": ("lasso", 0, SHAPES),
    "2 classes": ("logistic", 2, SHAPES),
    **{f"{count} classes": ("multinomial", count, MULTICLASS_SHAPES) for count in (3, 10, 100)},
}


class Cell(NamedTuple):
    model: str
    shape: Shape
    correlated: bool
    share: float


class Timing(NamedTuple):
    ours: float
    theirs: float
    peer: str | None  # `None` if all were stopped

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours

    def __str__(self) -> str:
        milliseconds = f"{1e3 * self.ours:,.{int(self.ours < 0.01)}f}"
        return f"{milliseconds} ms, {'>' * (not self.peer)}{self.ratio:.1f}× {self.peer or ''}"


def measure(problem: Problem, device: str) -> Timing:
    entrants, cap = race(problem, reference(problem, device, 1e-7), device, LIMITS)
    finished = {name: each for name, each in entrants.items() if each}
    peer = min(finished.keys() - {"ours"}, key=lambda name: finished[name].seconds, default=None)
    pair = {name: finished[name] for name in ("ours", peer) if name}
    found = {name: each.seconds for name, each in pair.items()}
    if max(found.values()) < LONG_RUN:
        found = in_bursts({name: each.run for name, each in pair.items()}, rounds=2)
    return Timing(found["ours"], found[peer] if peer else cap, peer)


def rows(args: Any, timings: dict[Cell, Timing]) -> Iterator[list[Any]]:
    """It fills `timings` as it goes."""
    for model, (task, classes, shapes) in MODELS.items():
        for shape in shapes:
            for correlated in (False, True):
                row: list[Any] = [model, shape, "correlated" if correlated else "independent"]
                if not re.search(args.only, " | ".join(map(str, row))):
                    continue
                features, labels = generate(shape, correlated, classes, args.seed)
                largest = alpha_max(task, features, labels)
                for share in SHARES:
                    problem = Problem(task, features, labels, np.array([share * largest]), largest)
                    row.append(measure(problem, args.device))
                    timings[Cell(model, shape, correlated, share)] = row[-1]
                yield row


def summary(timings: dict[Cell, Timing]) -> Iterator[list[Any]]:
    for model in (*MODELS, "all"):
        own = {cell: each for cell, each in timings.items() if model in (cell.model, "all")}
        if not own:
            continue
        ratios = [each.ratio for each in own.values()]
        stopped = Counter(each.peer for each in own.values())[None]
        yield [model, len(own), stopped, f"{min(ratios):.2f}×", f"{geometric_mean(ratios):.2f}×"]


def growth(timings: dict[Cell, Timing]) -> Iterator[list[Any]]:
    """Our time for ten times the rows, and so the nonzeros, with as many columns or ten times."""
    for small in SHAPES:
        for factor in (1, 10 if small.sparse else 0):
            large = Shape(10 * small.rows, factor * small.columns, small.sparse)
            ratios = [
                timings[cell._replace(shape=large)].ours / each.ours
                for cell, each in timings.items()
                if cell.shape == small and cell._replace(shape=large) in timings
            ]
            if ratios:
                over = f"{sum(each > 15 for each in ratios)} of {len(ratios)}"
                yield [small, large, f"{geometric_mean(ratios):.1f}×", f"{max(ratios):.1f}×", over]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", default="", help="a regular expression that selects rows")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print_machine(args.device)
    timings: dict[Cell, Timing] = {}
    header = ["model", "shape", "columns", *(f"{share:g} of alpha_max" for share in SHARES)]
    print_table(header, rows(args, timings))
    print_table(
        ["model", "cells", "all peers stopped", "least", "geometric mean"], summary(timings)
    )
    print_table(["from", "to", "geometric mean", "most", "cells over 15×"], growth(timings))


if __name__ == "__main__":
    main()
