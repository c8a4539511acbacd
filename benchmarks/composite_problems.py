"""Problems f + g + Σ h(Ax), each stated twice: for `solve`, and for cvxpy.

All data is rounded to float32, so that both precisions solve the same problem.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple
from unittest import mock

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse
from scipy.special import expit
from sklearn import datasets

from torch_adapg import Result, operators, prox, solve
from torch_adapg._solve import choice

from .raw_problems import CVXPY_LOSSES, TORCH_LOSSES, least, raw_columns, single


def without_newton() -> Any:
    """In this context `solve` treats every problem with terms as a large one, for `PrimalDual`."""
    return mock.patch.object(choice, "MAX_UNKNOWNS", 0)


class Penalty(NamedTuple):
    operator: Any
    value: Callable[[Any], Any] = lambda z: 0
    lower: Any = None
    upper: Any = None


class Term(NamedTuple):
    h: Penalty
    matrix: Any  # It acts on x as one vector.
    operator: Any = None  # `solve` gets this if it is given, and else the matrix.


class Smooth(NamedTuple):
    """The mean loss of matrix @ x."""

    loss: str
    matrix: Any
    targets: Any
    operator: Any = None


def l1(weight: float, center: Any = None) -> Penalty:
    if center is None:
        return Penalty(prox.L1(weight), lambda z: weight * cp.norm1(z))
    moved = prox.Translated(prox.L1(weight), center)
    return Penalty(moved, lambda z: weight * cp.norm1(z - center.ravel()))


def box(lower: Any, upper: Any) -> Penalty:
    return Penalty(prox.Box(lower, upper), lower=np.ravel(lower), upper=np.ravel(upper))


def hinge(weight: float) -> Penalty:
    return Penalty(prox.Hinge(weight), lambda z: weight * cp.sum(cp.pos(1 - z)))


def total_variation(weight: float, size: int) -> Term:
    along, same = (
        sparse.diags([-np.r_[np.ones(size - 1), 0], np.ones(size - 1)], [0, 1]),
        sparse.eye(size),
    )
    matrix = sparse.vstack([sparse.kron(along, same), sparse.kron(same, along)]).tocsr()

    def value(z: Any) -> Any:
        return weight * cp.sum(cp.norm(cp.reshape(z, (2, size * size), "C"), axis=0))

    return Term(Penalty(prox.L2(weight, dim=0), value), matrix, operators.Difference(dim=(0, 1)))


@dataclass
class Composite:
    name: str
    start: np.ndarray
    f: Smooth | None
    g: Penalty
    terms: list[Term]
    basis: Any = None  # cvxpy solves for x in these well-scaled coordinates.

    def arguments(self, dtype: torch.dtype, device: Any = "cpu") -> tuple[Any, ...]:
        """Those of `solve`."""
        f = None
        if smooth := self.f:
            targets = torch.tensor(smooth.targets).to(device, dtype).flatten()
            matrix, loss = operators.Matrix(smooth.matrix), TORCH_LOSSES[smooth.loss]
            scores = smooth.operator or (lambda x: matrix(x.flatten()))

            def f(x: torch.Tensor) -> torch.Tensor:
                return loss(scores(x).flatten(), targets)

        terms = [(term.h.operator, term.operator or term.matrix) for term in self.terms]
        return f, torch.tensor(self.start).to(device, dtype), self.g.operator, terms

    def model(self, x: Any, basis: Any) -> tuple[Any, list[Any]]:
        images = [(self.g, basis @ x), *((t.h, (t.matrix @ basis) @ x) for t in self.terms)]
        value, constraints = sum(h.value(z) for h, z in images), []
        for (h, z), rows in zip(images, (basis, *(t.matrix @ basis for t in self.terms))):
            if h.lower is not None:
                norms = sparse.linalg.norm(sparse.csr_matrix(rows), axis=1)
                constraints += [(z - h.lower) / norms >= 0, (z - h.upper) / norms <= 0]
        if self.f:
            losses = CVXPY_LOSSES[self.f.loss]((self.f.matrix @ basis) @ x, self.f.targets.ravel())
            value += cp.sum(losses) / self.f.targets.size
        return value, constraints

    @cached_property
    def optimum(self) -> float:
        basis = sparse.eye(self.start.size) if self.basis is None else self.basis
        value, constraints = self.model(cp.Variable(self.start.size), basis)
        least(value, constraints)
        return float(value.value)  # The solver's own figure can be lower than any x attains.

    @cached_property
    def _evaluator(self) -> tuple[Any, Any, list[Any]]:
        x = cp.Variable(self.start.size)
        return x, *self.model(x, sparse.eye(self.start.size))

    def error(self, point: torch.Tensor) -> float:
        """That of the objective, or the worst violation relative to the terms of its row."""
        x, value, constraints = self._evaluator
        x.value = point.detach().flatten().cpu().double().numpy()
        violation = max((np.max(c.violation()) for c in constraints), default=0.0)
        excess = (value.value - self.optimum) / abs(self.optimum)
        return max(
            abs(excess) if constraints else excess, violation / (np.linalg.norm(x.value) or 1.0)
        )

    def fit(self, dtype: torch.dtype, device: Any = "cpu", **options: Any) -> tuple[Result, float]:
        result = solve(*self.arguments(dtype, device), **options)
        return result, self.error(result.x)


def photograph(size: int) -> np.ndarray:
    """scikit-learn's temple, in grey."""
    grey = torch.tensor(datasets.load_sample_image("china.jpg")[:, :427].mean(2) / 255)
    return single(torch.nn.functional.adaptive_avg_pool2d(grey[None], size)[0].numpy())


def imaging(size: int) -> list[Composite]:
    rng, image, pixels = np.random.default_rng(0), photograph(size), size * size
    taps = np.exp(-((np.arange(-3, 4) / 1.5) ** 2) / 2)
    taps /= taps.sum()
    along = sparse.diags(list(taps), range(-3, 4), (size, size))
    blur, kernel = sparse.kron(along, along).tocsr(), torch.tensor(np.outer(taps, taps))
    blurred = single(blur @ image.ravel() + 0.02 * rng.normal(size=pixels)).reshape(size, size)
    sharpness = Smooth("squared", blur, blurred, operators.Convolution(kernel))

    known = rng.random(image.shape) < 0.4
    kept = box(np.where(known, image, 0.0), np.where(known, image, 1.0))
    speckled = np.where(rng.random(image.shape) < 0.2, rng.random(image.shape) < 0.5, image)

    rows, columns = np.mgrid[:size, :size].reshape(2, -1) - size / 2
    angles, bins = np.arange(size // 4)[:, None] * np.pi / (size // 4), 3 * size // 2 + 1
    rays = (rows * np.cos(angles) + columns * np.sin(angles) + bins / 2).astype(int)
    rays += bins * np.arange(len(angles))[:, None]
    radon = sparse.csr_matrix(
        (np.ones(rays.size), (rays.ravel(), np.tile(np.arange(pixels), len(angles))))
    )
    sinogram = Smooth(
        "squared", radon, single(radon @ image.ravel() + 0.3 * rng.normal(size=radon.shape[0]))
    )

    def variation(weight: float) -> list[Term]:
        return [total_variation(weight, size)]

    return [
        Composite("deblurring", blurred, sharpness, box(0.0, 1.0), variation(0.003 / pixels)),
        Composite("inpainting", image * known, None, kept, variation(1.0)),
        Composite("TV-L1", speckled, None, l1(1.0, speckled), variation(0.6)),
        Composite(
            "tomography", 0 * image, sinogram, box(0.0, 1.0), variation(0.5 / radon.shape[0])
        ),
    ]


def regression(kind: str, name: str, features: Any, targets: Any, weight: float) -> Composite:
    """A column of ones is added for the intercept, which no penalty spares."""
    features, targets = single(features), single(targets)
    design, count = np.c_[features, np.ones(len(features))], features.shape[1] + 1
    basis = np.diag(1 / np.maximum(np.r_[features.std(0), 1.0], weight))
    basis[-1, :-1] = -features.mean(0) * basis.diagonal()[:-1] * (weight < 1)
    share = 1 / len(design)
    parts = {
        "least absolute deviations": (None, Penalty(None), [Term(l1(share, targets), design)]),
        "L1 SVM": (None, l1(weight), [Term(hinge(share), (2 * targets - 1)[:, None] * design)]),
        "fused logistic": (
            Smooth("logistic", design, targets),
            l1(weight / 5),
            [Term(l1(weight), np.diff(np.eye(count)[:-1], axis=0))],
        ),
    }[kind]
    return Composite(kind + name, np.zeros(count), *parts, basis)


def basis_pursuit(
    rng: np.random.Generator, rows: int, columns: int, scales: Any = 1.0
) -> Composite:
    matrix = single(rng.normal(size=(rows, columns)) * scales)
    measured = single(
        matrix @ (rng.normal(size=columns) * (rng.random(columns) < 0.07) + np.eye(columns)[0])
    )
    equations = Term(box(measured, measured), matrix)
    return Composite("basis pursuit", np.zeros(columns), None, l1(1.0), [equations])


def standard_problems(size: int = 48) -> list[Composite]:
    rng, deviations = np.random.default_rng(1), "least absolute deviations"
    features = rng.normal(size=(300, 30))
    targets = features @ rng.normal(size=30) + rng.standard_t(2, 300)
    signals = rng.normal(size=(200, 100))
    signals += 0.9 * np.roll(signals, 1, 1) + 0.5 * rng.normal(size=(200, 1))
    labels = rng.random(200) < expit(signals @ np.repeat([0, 0.5, 0, -0.5, 0], 20))
    cancer, diabetes = datasets.load_breast_cancer(), datasets.load_diabetes(scaled=False)
    standardized = (cancer.data - cancer.data.mean(0)) / cancer.data.std(0)
    wine = datasets.load_wine()
    return [
        *imaging(size),
        regression(deviations, "", features, targets, 0.0),
        regression(deviations, ", raw diabetes", diabetes.data, diabetes.target, 0.0),
        basis_pursuit(rng, 80, 250),
        regression("L1 SVM", ", breast cancer", standardized, cancer.target, 0.01),
        regression("fused logistic", "", signals, labels, 0.01),
        regression("fused logistic", ", raw wine", wine.data, wine.target == 1, 0.01),
    ]


def draw(seed: int) -> Composite:
    """One of four kinds, on the columns of `raw_problems`, or with rows over the same scales."""
    rng = np.random.default_rng(seed)
    if seed % 4 == 3:
        rows = rng.integers(10, 40)
        return basis_pursuit(rng, rows, 3 * rows, 10 ** rng.uniform(-3, 5, (rows, 1)))
    features, scores, spreads, description = raw_columns(rng)
    kind = ("least absolute deviations", "L1 SVM", "fused logistic")[seed % 4]
    targets = rng.random(len(scores)) < expit(scores)
    if not seed % 4:
        targets = 3 * scores + rng.standard_t(3, len(scores)) + rng.choice([0, 100])
    return regression(kind, description, features, targets, 0.02 * rng.choice(spreads))
