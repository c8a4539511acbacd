"""`PrimalDual` on f + g + h(Ax): its error, its products beside tuned Condat–Vũ, and its time."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pylops
import pyproximal
import torch
from scipy import sparse
from threadpoolctl import threadpool_limits

from torch_adapg import AdaPGWarning, Result, operators, prox, solve

from .composite_problems import Composite, imaging, regression, standard_problems, without_newton
from .datasets import load_binary
from .report import THREADS, arguments, geometric_mean, print_machine, print_table, side_by_side

ACCURACY, PERIOD, MOST_STEPS = 1e-4, 5, 20_000
CURVATURES = {"squared": 1.0, "logistic": 0.25}


def norm(matrix: Any) -> float:
    return sparse.linalg.svds(sparse.csr_matrix(matrix), 1, random_state=0)[1][0]


def with_adjoint(operator: Any) -> Any:
    return operator if callable(operator) else operators.Matrix(operator)


def condat_vu(problem: Composite, ratio: float, limit: float) -> float:
    """Its steps to the accuracy, with σ = ratio/‖A‖ and the longest τ that the theory allows."""
    f, x, g, [(h, operator)] = problem.arguments(torch.float64)
    operator, size, smooth = with_adjoint(operator), norm(problem.terms[0].matrix), problem.f
    lipschitz = smooth and CURVATURES[smooth.loss] * norm(smooth.matrix) ** 2 / smooth.targets.size
    sigma, conjugate = ratio / size, prox.Conjugate(h)
    tau, y = 0.99 / ((lipschitz or 0.0) / 2 + sigma * size**2), torch.zeros_like(operator(x))
    for step in range(1, int(min(limit, MOST_STEPS)) + 1):
        slope = operator.adjoint(y) + (gradient(f, x) if f else 0)
        last, x = x, g.prox(x - tau * slope, tau) if g else x - tau * slope
        y = conjugate.prox(y + sigma * operator(2 * x - last), sigma)
        if step % max(PERIOD, step // 100) == 0 and problem.error(x) <= ACCURACY:
            return step
    return math.inf


def gradient(f: Callable[[torch.Tensor], torch.Tensor], x: torch.Tensor) -> torch.Tensor:
    return torch.autograd.grad(f(leaf := x.detach().requires_grad_()), leaf)[0]


def tuned_condat_vu(problem: Composite) -> float:
    """The fewest products over step ratios from 1e-7 to 1e3, at factors of √10."""
    best, exponents = math.inf, sorted(np.arange(-7, 3.5, 0.5), key=lambda e: abs(e + 2))
    for limit in (MOST_STEPS / 20, MOST_STEPS):  # The short runs give a bound for the others.
        for exponent in exponents if best == math.inf else ():
            best = min(best, condat_vu(problem, 10**exponent, min(limit, best)))
    return 2 * best


def until_accurate(problem: Composite) -> Callable[[Result], bool]:
    return lambda result: result.steps % PERIOD == 0 and problem.error(result.x) <= ACCURACY


def our_products(problem: Composite) -> float:
    """All with A or its adjoint, those for the estimates and for the stopping test included."""
    f, x0, g, [(h, operator)] = problem.arguments(torch.float64)
    operator, counter = with_adjoint(operator), itertools.count()

    def counted(product: Any) -> Any:
        return lambda x: (next(counter), product(x))[1]

    terms = [(h, operators.Function(counted(operator), counted(operator.adjoint)))]
    result = solve(f, x0, g, terms, callback=until_accurate(problem))
    return next(counter) if problem.error(result.x) <= ACCURACY else math.inf


def product_rows(folder: Path) -> Iterator[list[object]]:
    ratios = []
    features, labels = load_binary(folder, "a5a")
    sparse_svm = regression("L1 SVM", ", a5a", features.toarray(), labels > 0, 1e-3)
    for problem in [*standard_problems(), sparse_svm]:
        fits = (problem.fit(dtype) for dtype in (torch.float64, torch.float32))
        endings = [f"{r.reason}, {r.steps:,} ({error:.0e})" for r, error in fits]
        counts = our_products(problem), tuned_condat_vu(problem)
        shown = [f"{count:,}" if count < math.inf else "–" for count in counts]
        if is_known := counts[1] < math.inf:
            ratios.append(counts[0] / counts[1])
        yield [problem.name, *endings, *shown, f"{ratios[-1]:.2f}×" if is_known else "–"]
    yield ["geometric mean", "", "", "", "", f"{geometric_mean(ratios):.2f}×"]


def pyproximal_run(problem: Composite, steps: int, callback: Any = None) -> None:
    """Its tutorials' steps, τ = μ = 0.95/‖K‖, with the blur in K: that needs no inner solver."""
    shape, pixels = problem.start.shape, problem.start.size
    operator = pylops.Gradient(shape, edge=False, kind="forward", dtype="float32")
    weight, bound = problem.terms[0].h.operator.weight, 8.0
    dual = pyproximal.L21(ndim=2, sigma=weight * (pixels if problem.f else 1))
    if smooth := problem.f:
        kernel = smooth.operator.kernel.float().numpy()
        middle = [size // 2 for size in kernel.shape]
        blur = pylops.signalprocessing.Convolve2D(shape, kernel, middle, dtype="float32")
        fit = pyproximal.L2(b=smooth.targets.ravel().astype("float32"))
        operator, bound = pylops.VStack([blur, operator]), 9.0
        dual = pyproximal.VStack([fit, dual], nn=[pixels, 2 * pixels])
    lower, upper = (np.broadcast_to(b, pixels).astype("float32") for b in problem.g[2:])
    start, step = problem.start.ravel().astype("float32"), 0.95 / bound**0.5
    pyproximal.optimization.primaldual.PrimalDual(
        pyproximal.Box(lower, upper),
        dual,
        operator,
        start,
        step,
        step,
        niter=steps,
        callback=callback,
    )


def pyproximal_steps(problem: Composite) -> int:
    steps = 0

    def check(x: np.ndarray) -> None:
        nonlocal steps
        steps += 1
        if steps % (5 * PERIOD) == 0 and problem.error(torch.tensor(x)) <= ACCURACY:
            raise StopIteration

    with suppress(StopIteration):
        pyproximal_run(problem, MOST_STEPS, check)
    return steps


def time_rows(size: int) -> Iterator[list[object]]:
    for problem in imaging(size)[:2]:
        problem.optimum = solve(*problem.arguments(torch.float64)).objective
        ours = partial(solve, *problem.arguments(torch.float32))
        steps = ours(callback=until_accurate(problem)).steps, pyproximal_steps(problem)
        works = {
            "PyProximal": partial(pyproximal_run, problem, steps[1]),
            "`solve`": partial(ours, max_steps=steps[0]),
            "`solve`, until it has shown `tol=1e-4`": partial(ours, tol=ACCURACY),
        }
        columns: list[list[object]] = [[f"{n:,}" for n in (*steps[::-1], ours(tol=ACCURACY).steps)]]
        for threads in THREADS:
            torch.set_num_threads(threads)
            with threadpool_limits(threads):
                times = side_by_side(works, 3, warm_up=False)
            columns.append([f"{t:.2f} ({t / times['PyProximal']:.2f}×)" for t in times.values()])
        yield from ([problem.name, *row] for row in zip(works, *columns))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--parts", nargs="+", default=["products", "time"])
    parts = (args := parser.parse_args()).parts
    warnings.simplefilter("ignore", AdaPGWarning)  # The table gives the reasons.
    print_machine("cpu")
    if "products" in parts:
        torch.set_num_threads(1)
        header = ["", "float64", "float32", "products", "tuned Condat–Vũ", "ratio"]
        with without_newton():
            print_table(header, product_rows(args.data))
    if "time" in parts:
        header = ["256 × 256", "solver", "steps", "seconds, 1 thread", "seconds, 2 threads"]
        print_table(header, time_rows(256))


if __name__ == "__main__":
    main()
