"""Logistic fits with the data on the device, beside our CPU path and torch's L-BFGS"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from torch_adapg import _compiled

from ..report import print_table, seconds, side_by_side
from . import problems
from .part import Part, require
from .problems import PROBLEMS

ROUNDS = 7
CPU_SECONDS = 3  # The CPU's fit is repeated only while its runs have taken less.
ERROR = 1e-6  # Both solvers of the ridge problem reach this relative error of the objective.
MOST_ITERATIONS = 200


def on_device(part: Part, work: Callable[[], object]) -> object:
    with problems.as_on_cuda() if part.device == "cpu" else nullcontext():
        return work()


def against_the_cpu(part: Part, name: str) -> list[object]:
    problem = PROBLEMS[name]
    X, y = problems.generate(problem, problems.ROWS // part.shrink, part.device)
    model = problems.estimator(problem, X, y)
    fit = partial(on_device, part, partial(problems.fit, problem, model, X, y))
    found = fit()
    own = side_by_side({"own": fit}, ROUNDS if part.device != "cpu" else 1, warm_up=False)["own"]

    # The C++ kernels take no bfloat16, so the CPU gets the same numbers in float32.
    host_data = X.float().cpu(), y.cpu()
    solutions, times = [], []
    while len(times) < ROUNDS and sum(times) < CPU_SECONDS:
        times.append(seconds(lambda: solutions.append(problems.fit(problem, model, *host_data))))
    host = float(np.median(times))
    values = [problems.objective(model, X, y, each) for each in (found, solutions[0])]
    difference = abs(values[0] / values[1] - 1)
    require(difference <= model.tol, f"the objective is {difference:.1e} off the CPU's")
    milliseconds = f"{1e3 * own:,.0f}", f"{1e3 * host:,.0f}"
    return [np.count_nonzero(found[0]), *milliseconds, f"{host / own:.1f}×", f"{difference:.0e}"]


def lbfgs(X: Tensor, y: Tensor, iterations: int, line_search: str | None) -> tuple[Tensor, Tensor]:
    weights = X.new_zeros(X.shape[1], requires_grad=True)
    intercept = X.new_zeros((), requires_grad=True)
    targets = y.to(X.dtype)
    optimizer = torch.optim.LBFGS(
        [weights, intercept],
        max_iter=iterations,
        max_eval=10 * iterations,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn=line_search,
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        scores = X @ weights + intercept
        loss = torch.nn.functional.binary_cross_entropy_with_logits(scores, targets)
        loss = loss + problems.RIDGE_ALPHA / 2 * weights.square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    return weights.detach()[None], intercept.detach()


def against_lbfgs(part: Part, name: str) -> list[object]:
    """Each solver stops as early as the error allows, which is found with hindsight."""
    problem = PROBLEMS[name]
    X, y = problems.generate(problem, problems.ROWS // part.shrink, part.device)
    model = problems.estimator(problem, X, y)

    def own(tol: float) -> object:
        return on_device(part, partial(problems.fit, problem, model.set_params(tol=tol), X, y))

    def is_close(solution: tuple) -> bool:
        return problems.objective(model, X, y, solution) <= (1 + ERROR) * optimum

    optimum = problems.objective(model, X, y, own(ERROR / 1000))
    tol = next(tol for tol in ERROR * 10.0 ** np.arange(4, -1, -1) if is_close(own(tol)))
    works = {"own": partial(own, tol), "certified": partial(own, ERROR)}
    for line_search in ("strong_wolfe", None):
        count = fewest_iterations(lambda n, search=line_search: is_close(lbfgs(X, y, n, search)))
        if count:
            works[f"{count}, {line_search or 'no line search'}"] = partial(
                lbfgs, X, y, count, line_search
            )
    times = side_by_side(works, ROUNDS if part.device != "cpu" else 1)
    ours = times.pop("own"), times.pop("certified")
    require(bool(times), f"L-BFGS does not reach the error in {MOST_ITERATIONS} iterations")
    best = min(times, key=times.get)
    milliseconds = (f"{1e3 * each:,.1f}" for each in (*ours, times[best]))
    return [*milliseconds, best, f"{times[best] / ours[0]:.2f}×"]


def fewest_iterations(is_enough: Callable[[int], bool]) -> int | None:
    too_few, enough = 0, 8
    while not is_enough(enough):
        too_few, enough = enough, 2 * enough
        if enough > MOST_ITERATIONS:
            return None
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if is_enough(middle) else (middle, enough)
    return enough


def main() -> None:
    warnings.simplefilter("error", ConvergenceWarning)
    warnings.filterwarnings("ignore", "Sparse CSR tensor support")
    part = Part(__doc__)
    path = "torch operations, for lack of the C++ kernels" if _compiled.LOAD_ERROR else "the C++"
    print(f"{problems.ROWS // part.shrink:,} rows. The CPU's fits take {path}.\n")
    header = ["fit", "nonzeros", "device, ms", "CPU, ms", "CPU / device", "objectives differ by"]
    print_table(header, part.rows(PROBLEMS, partial(against_the_cpu, part)))
    header = [f"to an error of {ERROR:.0e}", "ours, ms", "with a certificate of it", "L-BFGS, ms"]
    names = "ridge, independent columns", "ridge"
    rows = part.rows(names, partial(against_lbfgs, part))
    print_table([*header, "its iterations", "L-BFGS / ours"], rows)
    part.exit()


if __name__ == "__main__":
    main()
