"""Seeded convex problems on raw, badly scaled data, each with its optimum from cvxpy.

All data is rounded to float32, so that both precisions solve the same problem. cvxpy gets each
problem in well-scaled coordinates, and every objective is computed in float64.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from scipy.special import expit
from sklearn import datasets
from torch.nn import functional

from torch_adapg import AdaAMA, AdaPG, Result, argmin, minimize, prox, solve

LOSSES = ("squared", "logistic", "Poisson", "Huber")
PENALTIES = ("none", "L1", "group lasso", "bounds")
STARTS = ("zero", "near", "far", "unscaled")
GROUP_SIZE = 3
ALLOWED_ERROR = {torch.float32: 1e-3, torch.float64: 1e-6}
TORCH_LOSSES = {
    "squared": lambda z, y: (z - y).square().mean() / 2,
    "logistic": functional.binary_cross_entropy_with_logits,
    "Poisson": lambda z, y: (z.exp() - y * z).mean(),
    "Huber": functional.huber_loss,
}
CVXPY_LOSSES = {
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "logistic": lambda z, y: cp.logistic(z) - cp.multiply(y, z),
    "Poisson": lambda z, y: cp.exp(z) - cp.multiply(y, z),
    "Huber": lambda z, y: cp.huber(z - y) / 2,
}


def single(values: Any) -> np.ndarray:
    return np.asarray(values, np.float32).astype(float)


def least(objective: Any, constraints: list[Any]) -> float:
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise RuntimeError(f"cvxpy ended with {problem.status}")
    return float(problem.solution.opt_val)


def raw_columns(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """Features, a sparse linear score of them, the spread of each, and a description."""
    rows, columns = rng.integers(150, 400), rng.integers(3, 25)
    correlation, offset = rng.choice([0, 0.5, 0.9, 0.99]), rng.choice([0, 3, 30, 300])
    common, own = rng.normal(size=(rows, 1)), rng.normal(size=(rows, columns))
    standard = correlation**0.5 * common + (1 - correlation) ** 0.5 * own
    spreads = 10 ** rng.uniform(-3, 5, columns)
    features = (standard + offset * rng.uniform(0, 1, columns)) * spreads
    truth = rng.normal(size=columns) * (rng.random(columns) < 0.6)
    scores = standard @ truth
    scores = scores / (scores.std() or 1.0) + 0.5
    return features, scores, spreads, f", correlation {correlation}, means to {offset} spreads"


class Regression:
    """mean loss(Xw + b, y) + penalty(w), for AdaPG."""

    def __init__(self, features: Any, targets: Any, loss: str, penalty: str, alpha: float) -> None:
        self.features, self.targets = single(features), single(targets)
        self.loss, self.penalty, self.alpha = loss, penalty, float(single(alpha))
        self.means, self.spreads = self.features.mean(0), self.features.std(0)
        self.labels = np.arange(len(self.means)) // GROUP_SIZE
        self.lower, self.upper = single(-0.2 / self.spreads), single(0.4 / self.spreads)
        self.start = np.zeros(len(self.means) + 1)
        self.name = f"{loss}, {penalty}"

    @classmethod
    def draw(cls, seed: int) -> Regression:
        rng = np.random.default_rng(seed)
        loss, penalty, start = LOSSES[seed % 4], PENALTIES[seed // 4 % 4], STARTS[seed // 16 % 4]
        features, scores, spreads, description = raw_columns(rng)
        rows, columns = features.shape
        noise = rng.choice([0.1, 1.0]) * rng.standard_t(3, rows)
        targets = {
            "logistic": rng.random(rows) < expit(scores),
            "Poisson": rng.poisson(np.exp(scores / 2)),
        }.get(loss, 3 * scores + noise + rng.choice([0, 100]))
        # A weight that matters for columns of some scale between the extremes.
        problem = cls(features, targets, loss, penalty, 0.02 * rng.choice(spreads))
        problem.name += f", {start} start{description}"
        if start == "unscaled" and loss != "Poisson":  # as torch's layers begin; exp would overflow
            problem.start = rng.uniform(-1, 1, columns + 1) / columns**0.5
        elif start != "zero":
            size = 0.1 if start == "near" else 2.0 if loss == "Poisson" else 100.0
            weights = size * rng.normal(size=columns) / spreads / columns**0.5
            if penalty == "bounds":
                weights = weights.clip(problem.lower, problem.upper)
            problem.start = np.r_[weights, size - problem.means @ weights]
        return problem

    def model(self, scaled_weights: Any, centered_intercept: Any) -> tuple[Any, list[Any]]:
        scores = (self.features - self.means) / self.spreads @ scaled_weights + centered_intercept
        value = cp.sum(CVXPY_LOSSES[self.loss](scores, self.targets)) / len(self.targets)
        pulls = cp.multiply(self.alpha / self.spreads, scaled_weights)
        if self.penalty == "L1":
            value += cp.norm1(pulls)
        if self.penalty == "group lasso":
            value += sum(cp.norm2(pulls[self.labels == g]) for g in np.unique(self.labels))
        lower, upper = self.lower * self.spreads, self.upper * self.spreads
        bounded = self.penalty == "bounds"
        return value, [scaled_weights >= lower, scaled_weights <= upper] if bounded else []

    @cached_property
    def optimum(self) -> float:
        return least(*self.model(cp.Variable(len(self.means)), cp.Variable()))

    @cached_property
    def null(self) -> float:
        """The objective of the best model with an intercept alone."""
        return least(self.model(cp.Constant(0 * self.means), cp.Variable())[0], [])

    def error(self, point: np.ndarray) -> float:
        weights, intercept = (
            cp.Constant(point[:-1] * self.spreads),
            point[-1] + self.means @ point[:-1],
        )
        excess = self.model(weights, intercept)[0].value - self.optimum
        return excess / max(abs(self.optimum), self.null - self.optimum)

    def fit(
        self, dtype: torch.dtype, accelerate: bool, device: Any = "cpu", **options: Any
    ) -> tuple[Result, float]:
        """The result, and its true relative error."""
        features, targets, start = self.tensors(dtype, device)
        weights, intercept = start[:-1].clone().requires_grad_(), start[-1].clone().requires_grad_()
        groups = [{"params": [weights], "prox": self.prox()}, {"params": [intercept]}]
        optimizer = AdaPG(groups, accelerate=accelerate)

        def closure() -> torch.Tensor:
            optimizer.zero_grad()
            loss = TORCH_LOSSES[self.loss](features @ weights + intercept, targets)
            loss.backward()
            return loss

        result = minimize(optimizer, closure, **options)
        return result, self.error(np.r_[weights.tolist(), intercept.item()])

    def fit_in_a_batch(
        self, dtype: torch.dtype, device: Any = "cpu", **options: Any
    ) -> tuple[Result, float]:
        """The same from `solve`, as the one problem of a batch."""
        features, targets, start = self.tensors(dtype, device)

        def f(x: tuple[torch.Tensor, torch.Tensor]) -> torch.Tensor:
            return TORCH_LOSSES[self.loss](features @ x[0][0] + x[1], targets)[None]

        result = solve(
            f, (start[None, :-1], start[-1:]), (self.prox(), None), batched=True, **options
        )
        return result, self.error(np.r_[result.x[0][0].tolist(), result.x[1].item()])

    def tensors(self, dtype: torch.dtype, device: Any) -> list[torch.Tensor]:
        arrays = self.features, self.targets, self.start
        return [torch.tensor(array).to(device, dtype) for array in arrays]

    def prox(self) -> Any:
        return {
            "L1": prox.L1(self.alpha),
            "group lasso": prox.GroupLasso(self.alpha, groups=torch.tensor(self.labels)),
            "bounds": prox.Box(self.lower, self.upper),
        }.get(self.penalty)


class Projection:
    """½‖x − c‖² + ψ2(Ax) for AdaAMA, where the rows of A differ in scale."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.penalty = ("bounds", "L1", "group lasso")[seed % 3]
        columns, rows = rng.integers(4, 20), GROUP_SIZE * rng.integers(1, 8)
        self.scales = 10 ** rng.uniform(-3, 5, rows)
        self.matrix = single(self.scales[:, None] * rng.normal(size=(rows, columns)))
        inside = rng.normal(size=columns)
        self.center = single(inside + rng.choice([1, 30, 1000]) * rng.normal(size=columns))
        slack = self.scales * rng.uniform(0.1, 1, (2, rows))
        self.lower, self.upper = single(self.matrix @ inside + [[-1], [1]] * slack)
        self.weights = single(rng.uniform(0.1, 1, rows) / self.scales)
        self.group_weights = self.weights.reshape(-1, GROUP_SIZE).min(1)
        self.name = f"AdaAMA, {self.penalty}"

    def model(self, x: Any) -> tuple[Any, list[Any]]:
        value, image = cp.sum_squares(x - self.center) / 2, self.matrix / self.scales[:, None] @ x
        if self.penalty == "bounds":
            return value, [image >= self.lower / self.scales, image <= self.upper / self.scales]
        if self.penalty == "L1":
            return value + cp.norm1(cp.multiply(self.weights * self.scales, image)), []
        pulls = cp.multiply(self.group_weights.repeat(GROUP_SIZE) * self.scales, image)
        return value + cp.sum(cp.norm(cp.reshape(pulls, (-1, GROUP_SIZE), "C"), axis=1)), []

    @cached_property
    def optimum(self) -> float:
        return least(*self.model(cp.Variable(len(self.center))))

    def error(self, x: np.ndarray) -> float:
        """That of the objective, or the worst violation relative to the terms of its row."""
        value, constraints = self.model(cp.Constant(x))
        violation = max((np.max(c.violation()) for c in constraints), default=0.0)
        excess = value.value - self.optimum
        return max(excess / max(self.optimum, 1e-3), violation / np.linalg.norm(x))

    def fit(
        self, dtype: torch.dtype, accelerate: bool, device: Any = "cpu", **options: Any
    ) -> tuple[Result, float]:
        labels = torch.arange(len(self.scales)) // GROUP_SIZE
        g = {
            "bounds": prox.Box(self.lower, self.upper),
            "L1": prox.L1(self.weights),
            "group lasso": prox.GroupLasso(self.group_weights, groups=labels),
        }[self.penalty]
        x, near = torch.zeros(len(self.center)).to(device, dtype), argmin.Distance(self.center)
        optimizer = AdaAMA([x], g, operator=self.matrix, argmin=near, accelerate=accelerate)
        return minimize(optimizer, **options), self.error(np.array(x.tolist()))


def draw(seed: int) -> Regression | Projection:
    """Every fifth problem is for AdaAMA."""
    return Projection(seed // 5) if seed % 5 == 4 else Regression.draw(seed - seed // 5)


def real_problems() -> dict[str, Regression]:
    """L1 fits to three tables that ship with scikit-learn, with their columns as measured."""
    cancer, wine = datasets.load_breast_cancer(), datasets.load_wine()
    diabetes = datasets.load_diabetes(scaled=False)
    return {
        "breast cancer": Regression(cancer.data, cancer.target, "logistic", "L1", 0.01),
        "wine": Regression(wine.data, wine.target == 1, "logistic", "L1", 0.01),
        "diabetes": Regression(diabetes.data, diabetes.target, "squared", "L1", 1.0),
    }
