"""The peers' runs, which are cached since they take hours, and the search for their rates.

`peers.csv` has a line for each run. Delete a task's lines when you change the task.
"""

import csv
import math
from collections.abc import Callable
from pathlib import Path

from ..network_training import tuned
from .loop import Outcome, Run
from .tasks import TASKS

CACHE = Path(__file__).with_name("peers.csv")

Train = Callable[[Run], Outcome]


def cached(train: Train, run: Run) -> Outcome:
    with CACHE.open(newline="") as file:
        for row in csv.reader(file):
            if row[: len(run)] == [*map(str, run)]:
                return Outcome(*map(float, row[len(run) :]))
    outcome = train(run)
    with CACHE.open("a") as file:
        file.write(",".join([*map(str, run), *(f"{each:.5g}" for each in outcome)]) + "\n")
    return outcome


def merit(run: Run, outcome: Outcome) -> float:
    value = outcome.accuracy if run.goes_by_accuracy else -outcome.objective
    return value if math.isfinite(value) else -math.inf


def best_rate(train: Train, run: Run) -> float:
    """The rate that beats both its neighbours on the first seed."""

    def merit_at(rate: float, seed: int) -> float:
        return merit(run, cached(train, run._replace(rate=rate, seed=seed)))

    return tuned(merit_at, 1, TASKS[run.task].guess)[0]
