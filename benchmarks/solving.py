"""`solve` on small constrained problems, on batches, and through its solution, beside peers."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from sklearn import datasets
from sklearn.linear_model import Lasso, LogisticRegression, QuantileRegressor
from threadpoolctl import threadpool_limits
from torch import Tensor
from torch.nn import functional

from torch_adapg import Result, operators, prox, solve

from .quadratic_programs import NAMES, QuadraticProgram
from .report import (
    arguments,
    peak_bytes,
    print_machine,
    print_table,
    seconds,
    side_by_side,
)

ACCURACY = 1e-4
# A peer gets the first of these tolerances that reaches the accuracy.
PEER_TOLERANCES = 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10
PEERS: dict[str, Callable[[float], dict[str, float]]] = {
    "OSQP": lambda tol: {"eps_abs": tol, "eps_rel": tol, "max_iter": 200_000},
    "SCS": lambda tol: {"eps_abs": tol, "eps_rel": tol, "max_iters": 200_000},
    "CLARABEL": lambda tol: {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol},
}
DTYPES = {"float32": torch.float32, "float64": torch.float64}


def peer_seconds(problem: QuadraticProgram, name: str) -> float:
    for tol in PEER_TOLERANCES:
        x, taken = problem.fit_with(name, **PEERS[name](tol))
        if problem.error(x) <= ACCURACY:
            return taken
    return np.inf


def program_rows(folder: Path, names: list[str]) -> Iterator[list[object]]:
    def shown(times: Any) -> list[str]:
        return [f"{1e3 * taken:,.1f}" if taken < np.inf else "–" for taken in times]

    totals = np.zeros(1 + len(PEERS))
    for name in names:
        problem = QuadraticProgram.load(folder, name)
        result = problem.fit()
        times = [side_by_side({"": problem.fit}, 3, warm_up=False)[""]]
        times += [peer_seconds(problem, peer) for peer in PEERS]
        totals += times
        size = f"{problem.A.shape[1]}, {problem.A.shape[0]}"
        yield [name, size, f"{result.reason} ({problem.error(result.x):.0e})", *shown(times)]
    yield ["together", "", "", *shown(totals)]


def regression_rows() -> Iterator[list[object]]:
    """The 0.9 quantile, and least squares with ordered weights. Each has an intercept."""
    rng = np.random.default_rng(0)
    drawn = (rng.normal(size=(5000, 20)) + rng.normal(size=(5000, 1)) + 5) * np.logspace(-2, 4, 20)
    tables = {
        "diabetes": datasets.load_diabetes(return_X_y=True, scaled=False),
        "5,000 × 20": (drawn, (drawn / drawn.std(0))[:, :5].sum(1) + rng.standard_t(3, 5000)),
    }
    for name, (features, y) in tables.items():
        X = np.c_[features, np.ones(len(y))]
        for kind, works in {"quantile": quantile_works, "ordered": ordered_works}.items():
            peer, ours, value = works(X, y)
            times = side_by_side({"peer": peer, **ours}, 3)
            errors = [
                value(work().x.double().numpy()) / value(peer()) - 1 for work in ours.values()
            ]
            cells = [f"{1e3 * times[key]:.0f} ({error:.0e})" for key, error in zip(ours, errors)]
            yield [f"{kind}, {name}", *cells, f"{1e3 * times['peer']:.0f}"]


def quantile_works(X: np.ndarray, y: np.ndarray) -> tuple[Any, dict[str, Any], Any]:
    def ours(dtype: torch.dtype) -> Result:
        term = prox.Translated(prox.Pinball(quantile=0.9), -y), -X
        return solve(None, torch.zeros(X.shape[1], dtype=dtype), terms=[term])

    def peer() -> np.ndarray:
        model = QuantileRegressor(quantile=0.9, alpha=0, fit_intercept=False, solver="highs-ipm")
        return model.fit(X, y).coef_

    def value(w: np.ndarray) -> float:
        return np.maximum(0.9 * (y - X @ w), -0.1 * (y - X @ w)).sum()

    return peer, {name: partial(ours, dtype) for name, dtype in DTYPES.items()}, value


def ordered_works(X: np.ndarray, y: np.ndarray) -> tuple[Any, dict[str, Any], Any]:
    rows = np.diff(np.eye(X.shape[1])[:-1], axis=0)

    def ours(dtype: torch.dtype) -> Result:
        A, b = torch.tensor(X, dtype=dtype), torch.tensor(y, dtype=dtype)
        return solve(
            lambda w: (A @ w - b).square().mean(), 0 * A[0], terms=[(prox.NonNegative(), rows)]
        )

    def peer() -> np.ndarray:
        u, sizes = cp.Variable(X.shape[1]), np.linalg.norm(X, axis=0)
        orthogonal, triangle = np.linalg.qr(X / sizes)
        scaled = rows / sizes / np.linalg.norm(rows / sizes, axis=1, keepdims=True)
        misfit = cp.sum_squares(triangle @ u - orthogonal.T @ y) / len(y)
        cp.Problem(cp.Minimize(misfit), [scaled @ u >= 0]).solve(cp.CLARABEL)
        return u.value / sizes

    works = {name: partial(ours, dtype) for name, dtype in DTYPES.items()}
    return peer, works, lambda w: np.square(X @ w - y).mean()


class Lassos:
    """Their data and penalties span six decades. They share one matrix, or each has its own."""

    def __init__(self, count: int, rows: int, columns: int, is_shared: bool) -> None:
        generator = torch.Generator().manual_seed(0)
        draw = partial(torch.randn, generator=generator, dtype=torch.float64)
        scales = torch.logspace(-3, 3, count, dtype=torch.float64)[:, None]
        self.X = draw(1 if is_shared else count, rows, columns)
        truth = draw(count, 1, columns) * (draw(count, 1, columns) > 0.85)
        self.y = ((truth @ self.X.mT)[:, 0] + 0.3 * draw(count, rows)) * scales
        self.alphas = 0.05 * scales
        if not is_shared:
            self.X, self.alphas = self.X * scales[..., None], self.alphas * scales
        self.exact = self.loop(1e-14, torch.float64, is_checked=True)()

    def loop(self, tol: float, dtype: torch.dtype, is_checked: bool) -> Callable[[], np.ndarray]:
        """scikit-learn is at its best with columns in memory order, and no check of its input."""
        matrices = self.X.to(dtype).mT.contiguous().mT.expand(len(self.y), -1, -1).numpy()
        rows = list(zip(matrices, self.y.to(dtype).numpy(), self.alphas[:, 0].tolist()))

        def fit(X: np.ndarray, y: np.ndarray, alpha: float) -> np.ndarray:
            return (
                Lasso(alpha, fit_intercept=False, tol=tol).fit(X, y, check_input=is_checked).coef_
            )

        return lambda: np.array([fit(*row) for row in rows])

    def work(self, dtype: torch.dtype) -> Callable[[], Result]:
        X, y = self.X.to(dtype).squeeze(0), self.y.to(dtype)

        def f(w: Tensor) -> Tensor:
            return ((w[:, None] @ X.mT)[:, 0] - y).square().mean(1) / 2

        x0 = torch.zeros(self.exact.shape, dtype=dtype)
        return partial(solve, f, x0, prox.L1(self.alphas), batched=True)

    def error(self, weights: Any) -> float:
        sizes = np.maximum(np.linalg.norm(self.exact, axis=1), self.alphas.min().item() ** 2)
        return (np.linalg.norm(np.asarray(weights) - self.exact, axis=1) / sizes).max()


def lasso_rows() -> Iterator[list[object]]:
    shapes = [(512, 50, 20, False), (5120, 50, 20, False), (512, 100, 40, True)]
    shapes += [(512, 100, 40, False), (512, 400, 100, False)]
    for count, rows, columns, is_shared in shapes:
        lassos = Lassos(count, rows, columns, is_shared)
        name = f"{count:,} of {rows} × {columns}" + ", one matrix" * is_shared
        for label, dtype in DTYPES.items():
            tol = 1e-6 if dtype is torch.float32 else 1e-8
            loops = {"usual": lassos.loop(tol, dtype, True), "best": lassos.loop(tol, dtype, False)}
            ours = lassos.work(dtype)
            result = ours()
            assert result.converged, result.message
            errors = f"{lassos.error(result.x):.0e}, {lassos.error(loops['best']()):.0e}"
            times = side_by_side({"ours": ours, **loops}, 5, warm_up=False)
            cells = [f"{times[key]:.2f} ({times[key] / times['ours']:.1f}×)" for key in loops]
            yield [name, label, f"{times['ours']:.2f}", *cells, errors]


def logistic_rows(count: int = 128) -> Iterator[list[object]]:
    """Ridge fits to bootstrap samples of the raw breast cancer table."""
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    counts = np.random.default_rng(0).poisson(1.0, (count, len(labels))).astype(float)

    def losses(x: tuple[Tensor, Tensor], X: Tensor, y: Tensor, weights: Tensor) -> Tensor:
        scores = x[0] @ X.T + x[1][:, None]
        return (weights * (functional.softplus(scores) - y * scores)).sum(1)

    def objectives(x: Any) -> Tensor:
        w, b = (torch.as_tensor(np.array(part)).double() for part in x)
        tensors = (torch.tensor(each).double() for each in (features, labels, counts))
        return losses((w, b), *tensors) + w.square().sum(1) / 2

    def loop() -> Any:
        model = partial(LogisticRegression, solver="newton-cholesky", tol=1e-8)
        fits = [model().fit(features, labels, row) for row in counts]
        return [fit.coef_[0] for fit in fits], [fit.intercept_[0] for fit in fits]

    for label, dtype in DTYPES.items():
        X, y, weights = (torch.tensor(each).to(dtype) for each in (features, labels, counts))
        x0 = X.new_zeros(count, X.shape[1]), X.new_zeros(count)
        f = partial(losses, X=X, y=y, weights=weights)
        ours = partial(solve, f, x0, (prox.SquaredL2(1.0), None), batched=True)
        result, times = ours(), side_by_side({"ours": ours, "loop": loop}, 1, warm_up=False)
        error = (objectives([part.numpy() for part in result.x]) / objectives(loop()) - 1).max()
        done = f"{result.reasons.count('converged')} of {count}"
        yield [label, done, f"{error:.0e}", f"{times['ours']:.2f}", f"{times['loop']:.2f}"]


def gradient_rows() -> Iterator[list[object]]:
    """The derivative of a function of the solution, with respect to the weight of the penalty."""
    torch.manual_seed(0)
    X = torch.randn(500, 200).double()
    Y = X[:, :20].sum(1) + torch.randn(64, 500)
    image = torch.rand(8, 8).double().kron(torch.ones(16, 16)) + 0.1 * torch.randn(128, 128)

    def misfit(y: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda w: (w @ X.T - y).square().mean(-1) / 2

    edges = operators.Difference(dim=(0, 1))
    problems: dict[str, Callable[..., Result]] = {
        "lasso, 500 × 200": lambda a, **given: solve(misfit(Y[0]), 0 * X[0], prox.L1(a), **given),
        "64 of those": lambda a, **given: solve(
            misfit(Y), 0 * X[:64], prox.L1(a), batched=True, **given
        ),
        "fused, as a term": lambda a, **given: solve(
            misfit(Y[0]), 0 * X[0], terms=[(prox.L1(a), operators.Difference())], **given
        ),
        "total variation, 128²": lambda a, **given: solve(
            lambda x: (x - image).square().sum() / 2,
            image,
            terms=[(prox.L2(a, dim=0), edges)],
            **given,
        ),
    }
    for name, problem in problems.items():
        weight = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
        forward, backward = [], []
        for _ in range(3):
            start = time.perf_counter()
            value = problem(weight, differentiable=True).x.square().sum()
            forward.append(time.perf_counter() - start)
            weight.grad = None
            backward.append(seconds(value.backward))
        ends = [problem(0.05 + side, tol=1e-8).x.square().sum() for side in (1e-4, -1e-4)]
        error = abs(weight.grad * 2e-4 / (ends[0] - ends[1]) - 1)
        memory = peak_bytes(problem(weight, differentiable=True).x.square().sum().backward)
        times = f"{1e3 * median(forward):.0f}", f"{1e3 * median(backward):.0f}"
        yield [name, *times, f"{memory / 1e6:.1f}", f"{error:.0e}"]


def main() -> None:
    parser = arguments(__doc__)
    parts = ["programs", "regressions", "batches", "gradients"]
    parser.add_argument("--parts", nargs="+", default=parts, choices=parts)
    parser.add_argument("--programs", nargs="+", default=NAMES, help="names in Maros and Mészáros")
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # The tables give the reasons and the errors.
    print_machine("cpu")
    torch.set_num_threads(1)
    with threadpool_limits(1, "blas"):
        if "programs" in args.parts:
            header = [
                "ms",
                "unknowns, rows",
                "ending (error)",
                "`solve`",
                "OSQP",
                "SCS",
                "Clarabel",
            ]
            print_table(header, list(program_rows(args.data, args.programs)))  # OSQP prints too.
        if "regressions" in args.parts:
            print_table(["ms (error)", *DTYPES, "peer"], regression_rows())
        if "gradients" in args.parts:
            header = ["", "ms to solve", "ms backward", "its MB", "error"]
            print_table(header, gradient_rows())
        if "batches" in args.parts:
            header = ["raw logistic", "converged", "worst error", "seconds", "scikit-learn"]
            print_table(header, logistic_rows())
            header = [
                "seconds",
                "",
                "`solve`",
                "a loop",
                "with no checks",
                "errors: ours, theirs",
            ]
            print_table(header, lasso_rows())


if __name__ == "__main__":
    main()
