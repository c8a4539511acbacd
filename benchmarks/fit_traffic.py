"""What a logistic fit would ask of a GPU with no Triton, counted on the CPU: traffic and launches.

Traffic is the bytes of every operation's arguments and results, over the bytes of X.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator

import numpy as np

from tests.audit import audited

from .gpu import problems
from .report import print_table

DENSE = [name for name, problem in problems.PROBLEMS.items() if problem.columns != "sparse"]


def table(names: list[str], rows: int) -> Iterator[list[object]]:
    for name in names:
        problem = problems.PROBLEMS[name]
        X, y = problems.generate(problem, rows, "cpu")
        model = problems.estimator(problem, X, y)
        with problems.as_on_cuda(), audited() as audit:
            found = problems.fit(problem, model, X, y)
        solutions = found, problems.fit(problem, model, X, y)
        own, expected = (problems.objective(model, X, y, each) for each in solutions)
        counts = f"{audit.traffic / X.nbytes:.1f}×", f"{audit.launches.total():,}", audit.reads
        yield [name, np.count_nonzero(found[0]), *counts, f"{abs(own / expected - 1):.0e}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=problems.ROWS)
    parser.add_argument("--fits", nargs="+", default=DENSE, choices=DENSE, metavar="NAME")
    args, _ = parser.parse_known_args()  # `make benchmarks` passes a folder of data.
    header = ["fit", "nonzeros", "traffic / X", "launches", "reads", "off the CPU's objective"]
    print_table(header, table(args.fits, args.rows))


if __name__ == "__main__":
    main()
