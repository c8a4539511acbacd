"""Draws the paper's 3 × 3 figure, and counts calls to the matrix to a relative error of 1e-8."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib import pyplot

from torch_adapg import PRESETS

from ..report import arguments, geometric_mean, print_table
from . import methods
from .problems import Problem, all_problems

ACCURACY, LIMIT = 1e-8, 20_000


def compare(problem: Problem) -> dict[str, methods.Oracle | None]:
    def run(method: object, limit: float = LIMIT, **options: object) -> methods.Oracle:
        return methods.Oracle(problem, ACCURACY, min(limit, LIMIT)).run(partial(method, **options))

    runs = {f"AdaPG ({name})": run(methods.adapg, **pair) for name, pair in PRESETS.items()}
    runs["AdaPG accelerated"] = run(methods.adapg, accelerate=True)
    best = run(methods.backtracking, growth=1.5)
    for growth in (2, 1.3, 1.1, 1):
        rival = run(methods.backtracking, best.cost, growth=growth)
        best = rival if rival.cost < best.cost else best
    runs["backtracking, best b"] = best
    runs["Nesterov, 1/L"] = run(methods.momentum, adaptive=False) if problem.lipschitz else None
    runs["earlier adaPG"] = run(methods.earlier_rule, brake=methods.adapg_2023)
    runs["Malitsky–Mishchenko"] = run(methods.earlier_rule, brake=methods.malitsky_mishchenko)
    runs["FISTA with restart"] = run(methods.momentum, adaptive=True)
    for name, schedule in methods.SCHEDULES.items():
        runs[f"schedule: {name}"] = run(methods.adapg, schedule=schedule, q=1.5, r=0.75)
    return runs


def draw(results: dict[str, dict[str, methods.Oracle | None]], path: Path) -> None:
    figure, axes = pyplot.subplots(3, 3, figsize=(12, 10), layout="constrained")
    for ax, (title, runs) in zip(axes.flat, results.items()):
        for index, (name, run) in enumerate(runs.items()):
            if run and "schedule" not in name:
                style = (
                    "k-" if "accel" in name else f"C{index}-" if index < 6 else f"C{index - 7}--"
                )
                best_so_far = np.minimum.accumulate(run.errors).clip(ACCURACY / 10)
                ax.semilogy(run.calls, best_so_far, style, label=name, linewidth=1.2)
        width = 1.6 * max(run.spent for name, run in runs.items() if run and "AdaPG" in name)
        ax.set(title=title, xlim=(0, width), ylim=(ACCURACY, None))
    figure.supxlabel("calls to the matrix")
    figure.supylabel("relative objective error, best so far")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=85)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--figure", type=Path, default=Path("output/paper.png"))
    args = parser.parse_args()
    results = {problem.name: compare(problem) for problem in all_problems(args.data)}
    draw(results, args.figure)
    rows = []
    for name in next(iter(results.values())):
        runs = [each[name] for each in results.values()]
        cells = ["–" if not r else r.cost if r.cost < math.inf else f"> {LIMIT}" for r in runs]
        ratios = [
            r.spent / each["AdaPG (3/2,3/4)"].spent for r, each in zip(runs, results.values()) if r
        ]
        rows.append([name, *cells, f"{geometric_mean(ratios):.2f}"])
    print_table(["", *results, "over (3/2,3/4)"], rows)
    for title, each in results.items():
        if short := [
            name for name, run in each.items() if "AdaPG" in name and run.cost == math.inf
        ]:
            raise SystemExit(f"{short} did not reach the optimum of {title}")


if __name__ == "__main__":
    main()
