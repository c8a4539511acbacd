"""The paper's nine problems. Each counts its calls to the matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_adapg import prox

from ..datasets import load_binary

# From skglm, and from the secular equation.
OPTIMA = {
    "mushrooms": (0.22872348505707485, -0.23434260911380178),
    "a5a": (0.4415348790749773, -0.1739855758709168),
    "phishing": (0.5156517027129679, -0.02266735820627286),
}


@dataclass
class Problem:
    """f(x) = h(x, Ax): the value takes one call to the matrix, the gradient maybe another."""

    name: str
    matrix: Tensor
    value: Callable[[Tensor, Tensor], Tensor]
    gradient: Callable[[Tensor, Tensor], Tensor]
    gradient_calls: int
    g: prox.Operator | None
    lipschitz: float | None
    optimum: float


def lasso(rows: int, columns: int) -> Problem:
    """Section 6 of Nesterov's "Gradient methods for minimizing composite functions", weight 1."""
    rng, used = np.random.default_rng(0), columns // 10
    residual = rng.uniform(size=rows)
    residual /= np.linalg.norm(residual)
    matrix = rng.uniform(-1, 1, (rows, columns))
    matrix = matrix[:, np.argsort(-np.abs(residual @ matrix))]
    correlations = residual @ matrix
    sizes = np.abs(correlations)
    factors = np.where(sizes <= 0.1, 1, rng.uniform(size=columns) / sizes)
    factors[:used] = 1 / sizes[:used]
    matrix *= factors
    solution = np.zeros(columns)
    solution[:used] = rng.uniform(0, used**-0.5, used) * np.sign(correlations[:used])
    a, b = torch.tensor(matrix), torch.tensor(residual + matrix @ solution)
    return Problem(
        f"lasso {rows} × {columns}",
        a,
        lambda x, ax: (ax - b).square().sum() / 2,
        lambda x, ax: a.T @ (ax - b),
        1,
        prox.L1(1.0),
        torch.linalg.matrix_norm(a, 2).item() ** 2,
        0.5 + np.abs(solution).sum(),
    )


def logistic(name: str, a: Tensor, y: Tensor) -> Problem:
    return Problem(
        f"logistic {name}",
        a,
        lambda x, ax: torch.nn.functional.binary_cross_entropy_with_logits(ax, y),
        lambda x, ax: a.T @ (ax.sigmoid() - y) / len(y),
        1,
        prox.L1(0.01),
        torch.linalg.matrix_norm(a, 2).item() ** 2 / (4 * len(y)),
        OPTIMA[name][0],
    )


def cubic(name: str, a: Tensor, y: Tensor) -> Problem:
    hessian, slope = a.T @ a / (4 * len(y)), a.T @ (0.5 - y) / len(y)
    return Problem(
        f"cubic {name}",
        hessian,
        lambda x, qx: x @ (qx / 2 + slope) + x.norm() ** 3 / 6,
        lambda x, qx: qx + slope + x.norm() / 2 * x,
        0,
        None,
        None,
        OPTIMA[name][1],
    )


def all_problems(folder: Path) -> Iterator[Problem]:
    yield from (lasso(*size) for size in [(100, 300), (500, 1000), (4000, 1000)])
    data = {}
    for name in OPTIMA:
        features, labels = load_binary(folder, name)
        with_ones = np.column_stack([features.toarray(), np.ones(len(labels))])
        data[name] = torch.tensor(with_ones), torch.tensor(labels)
    yield from (build(name, *data[name]) for build in (logistic, cubic) for name in OPTIMA)
