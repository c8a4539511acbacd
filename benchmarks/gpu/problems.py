"""Logistic problems that are generated on their device, for the fits and the count of traffic."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import torch
from torch import Tensor

from torch_adapg import _compiled
from torch_adapg.linear_model import SparseLogisticRegression

ROWS, COLUMNS, INFORMATIVE = 1_000_000, 1000, 50
SPARSE_COLUMNS, STORED_IN_A_ROW = 20_000, 50
FACTORS = 20  # Correlated columns share so many.
RIDGE_ALPHA = 1e-4


class Problem(NamedTuple):
    columns: str = "correlated"  # Or "independent", or "sparse".
    share: float | None = None  # Alpha over its largest value, for L1. `None` is ridge.
    classes: int = 2
    dtype: torch.dtype = torch.float32
    alphas: int = 1  # More make a path, down to that share.


PROBLEMS = {
    "L1, sparse solution, independent columns": Problem("independent", 0.05),
    "L1, sparse solution": Problem(share=0.05),
    "L1, sparse solution, bfloat16": Problem(share=0.05, dtype=torch.bfloat16),
    "L1, dense solution": Problem(share=2e-4),
    "ridge, independent columns": Problem("independent"),
    "ridge": Problem(),
    "L1, path of 20": Problem(share=0.01, alphas=20),
    "L1, 10 classes": Problem(share=0.1, classes=10),
    "ridge, 10 classes": Problem(classes=10),
    "L1, CSR": Problem("sparse", 0.01),
    "ridge, CSR": Problem("sparse"),
}


def generate(problem: Problem, rows: int, device: str) -> tuple[Tensor, Tensor]:
    """X and labels that follow a logistic model of its first columns."""
    torch.manual_seed(0)
    if problem.columns == "sparse":
        X = sparse_features(rows, device)
        informative = SPARSE_COLUMNS // 20
    else:
        X = torch.randn(rows, COLUMNS, device=device)
        informative = INFORMATIVE
    if problem.columns == "correlated":
        loadings = torch.randn(FACTORS, COLUMNS, device=device) / FACTORS**0.5
        X.addmm_(torch.randn(rows, FACTORS, device=device), loadings)
    truth = torch.randn(X.shape[1], problem.classes, device=device)
    truth[informative:] = 0
    scores = X @ truth
    noise = torch.empty_like(scores).exponential_().log_()
    return X.to(problem.dtype), (2 * scores / scores.std() - noise).argmax(1)


def sparse_features(rows: int, device: str) -> Tensor:
    """Each row has one entry in each band of columns, of which the first are the most common."""
    band = SPARSE_COLUMNS // STORED_IN_A_ROW
    within = (band * torch.rand(rows, STORED_IN_A_ROW, device=device) ** 2).long()
    columns = (within + band * torch.arange(STORED_IN_A_ROW, device=device)).ravel()
    starts = STORED_IN_A_ROW * torch.arange(rows + 1, device=device)
    values = torch.rand(len(columns), device=device)
    shape = rows, SPARSE_COLUMNS
    with torch.sparse.check_sparse_tensor_invariants():
        return torch.sparse_csr_tensor(starts, columns, values, shape)


def estimator(problem: Problem, X: Tensor, y: Tensor) -> SparseLogisticRegression:
    if problem.share is None:
        return SparseLogisticRegression(RIDGE_ALPHA, l1_ratio=0.0)
    return SparseLogisticRegression(problem.share * SparseLogisticRegression().alpha_max(X, y))


def fit(problem: Problem, model: SparseLogisticRegression, X: Tensor, y: Tensor) -> tuple:
    """The coefficients and the intercept at the model's alpha."""
    if problem.alphas == 1:
        model.fit(X, y)
        return model.coef_, model.intercept_
    path = model.path(X, y, alphas=problem.alphas, eps=problem.share)
    return path.coefs[-1], path.intercepts[-1]


def objective(model: SparseLogisticRegression, X: Tensor, y: Tensor, solution: tuple) -> float:
    """In float64, by torch's own loss."""
    weights, intercept = (torch.as_tensor(each).to(X.device, torch.float64) for each in solution)
    parts = [X] if X.is_sparse_csr else X.split(50_000)
    scores = torch.cat([part.double() @ weights.T for part in parts]) + intercept
    if len(weights) == 1:
        scores = torch.nn.functional.pad(scores, (1, 0))
    penalty = weights.abs().sum() if model.l1_ratio else weights.square().sum() / 2
    return (torch.nn.functional.cross_entropy(scores, y) + model.alpha * penalty).item()


@contextmanager
def as_on_cuda() -> Iterator[None]:
    """Fits on the CPU take the torch operations that they would take on CUDA with no Triton."""
    is_local = "torch_adapg.linear_model._data.design.is_local"
    with mock.patch(is_local, lambda device: False), _compiled.allowed(False):
        yield
