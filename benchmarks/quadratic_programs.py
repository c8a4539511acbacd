"""Small problems of Maros and Mészáros: minimize ½xᵀPx + qᵀx + r with lower ≤ Ax ≤ upper."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.io
import torch

from torch_adapg import Result, prox, solve

from .datasets import fetch

URL = "https://github.com/osqp/osqp_benchmarks/raw/master/problem_classes/maros_meszaros_data"
NAMES = (
    *("CVXQP2_S", "DUALC5", "HS118", "HS21", "HS268"),
    *("PRIMALC1", "QAFIRO", "QRECIPE", "QSCAGR7", "QSHARE1B"),
)
NO_BOUND = 1e20


@dataclass
class QuadraticProgram:
    P: Any
    q: np.ndarray
    r: float
    A: Any
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def load(cls, folder: Path, name: str) -> QuadraticProgram:
        path = fetch(folder / "maros_meszaros", f"{name}.mat", f"{URL}/{name}.mat")
        content = scipy.io.loadmat(path)
        q, r, lower, upper = (content[key].ravel().astype(float) for key in "qrlu")
        lower[lower <= -NO_BOUND / 10], upper[upper >= NO_BOUND / 10] = -np.inf, np.inf
        return cls(content["P"].astype(float), q, r[0], content["A"].astype(float), lower, upper)

    def fit(self, **options: Any) -> Result:
        hessian, slope = torch.tensor(self.P.toarray()), torch.tensor(self.q)
        return solve(
            lambda x: x @ (hessian @ x) / 2 + slope @ x + self.r,
            torch.zeros_like(slope),
            terms=[(prox.Box(self.lower, self.upper), self.A)],
            **options,
        )

    def fit_with(self, solver: str, **options: Any) -> tuple[np.ndarray | None, float]:
        """A peer's x, and its own seconds, which leave out those of cvxpy."""
        x, rows, lower, upper = cp.Variable(len(self.q)), self.A.tocsr(), self.lower, self.upper
        equal = lower == upper
        below, above = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
        constraints = [rows[equal] @ x == lower[equal]] if equal.any() else []
        constraints += [rows[below] @ x >= lower[below]] if below.any() else []
        constraints += [rows[above] @ x <= upper[above]] if above.any() else []
        cost = cp.quad_form(x, cp.psd_wrap(self.P)) / 2 + self.q @ x
        problem = cp.Problem(cp.Minimize(cost), constraints)
        try:
            problem.solve(solver=solver, **options)
        except cp.SolverError:
            return None, np.inf
        stats = problem.solver_stats
        return x.value, stats.solve_time + (stats.setup_time or 0.0)

    def value(self, x: np.ndarray) -> float:
        return x @ (self.P @ x) / 2 + self.q @ x + self.r

    @cached_property
    def optimum(self) -> float:
        x, _ = self.fit_with(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        return np.nan if x is None else self.value(x)

    def error(self, x: Any) -> float:
        """That of the objective or of a constraint, relative to the larger of its terms and 1."""
        if x is None:
            return np.inf
        x = np.asarray(x, float)
        images = self.A @ x
        violations = abs(images - images.clip(self.lower, self.upper))
        worst = (violations / np.maximum(abs(self.A) @ abs(x), 1)).max()
        return max(abs(self.value(x) - self.optimum) / max(abs(self.optimum), 1), worst)
