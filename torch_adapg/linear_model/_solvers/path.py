"""Which solver takes each alpha of a path, and where it starts."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from ..._progress import Progress
from .._data.design import read, upload
from .._penalties.norms import CustomPenalty, GroupElasticNet, GroupElasticNetProx, Penalty
from . import gram as gram
from .dual_point import can_project_dual
from .full_gradient import FullGradientSolver
from .problem import Fit, Point, Problem
from .working_sets import WorkingSetSolver

POLISHED, POLISH_ROUNDS = 1e-13, 12
NULL_TOL, NULL_ROUNDS = 1e-10, 100  # of the fit with only unpenalized features
Start = tuple[np.ndarray, np.ndarray]  # coefficients and intercept


class PathSolver:
    """Solves for falling alphas, each from the last solution."""

    def __init__(self, problem: Problem, penalty: Penalty, bar: Progress) -> None:
        self.problem, self.penalty, self.bar = problem, penalty, bar
        self.solver: WorkingSetSolver | FullGradientSolver | None = None

    def alpha_max(self) -> float:
        if isinstance(self.penalty, CustomPenalty) or not self.penalty.l1_ratio:
            raise ValueError("a custom prox or l1_ratio=0 has no alpha_max: list the alphas")
        penalty, (design, loss, _) = self.penalty, self.problem
        if self._has_gap(penalty):
            self.solver = WorkingSetSolver(self.problem, penalty)
            return self.solver.alpha_max(self.bar)
        free = FullGradientSolver(self.problem, self._as_custom(penalty, penalty.free))
        fit = free.solve(1.0, NULL_TOL, NULL_ROUNDS, self.bar)
        scores = self.problem.point(fit.coefficients(design.shape[1]), fit.intercept).scores
        (gradient,) = read(design.correlate(loss.derivative(scores) * loss.weights))
        return float(penalty.dual_norms(gradient).max()) / penalty.l1_ratio

    def solve(
        self, alphas: list[float], tol: float, max_rounds: int, start: Start | None = None
    ) -> list[Fit]:
        fits = self._solve_by_gram(alphas, tol, max_rounds)
        penalty, width = self.penalty, self.problem.design.shape[1]
        for alpha in alphas[len(fits) :]:
            if isinstance(penalty, GroupElasticNet) and not alpha and penalty is self.penalty:
                penalty, self.solver = penalty.at_alpha_zero(), None
            if self.solver is None:
                if fits:
                    start = fits[-1].coefficients(width), fits[-1].intercept
                self.solver = self._solver(penalty, self._point(penalty, alpha, start))
            self.alpha = alpha if penalty is self.penalty else 1.0
            fits.append(self.solver.solve(self.alpha, tol, max_rounds, self.bar))
        return fits

    def polished(self, fit: Fit) -> Fit:
        """The last fit after some more rounds, if they help."""
        assert self.solver is not None
        finer = self.solver.solve(self.alpha, POLISHED, POLISH_ROUNDS, self.bar)
        return finer._replace(rounds=fit.rounds) if finer.certificate < fit.certificate else fit

    def _solve_by_gram(self, alphas: list[float], tol: float, max_rounds: int) -> list[Fit]:
        """As many of the first fits as the Gram matrix can give."""
        fits: list[Fit] = []
        if isinstance(self.penalty, GroupElasticNet) and gram.is_cheaper(
            self.problem, self.penalty, len(alphas)
        ):
            solver = gram.GramSolver(self.problem, self.penalty)
            for alpha in filter(None, alphas):
                if (fit := solver.solve(alpha, tol, max_rounds, self.bar)) is None:
                    break
                fits.append(fit)
                self.solver = None
        return fits

    def _solver(
        self, penalty: Penalty, point: Point | None
    ) -> WorkingSetSolver | FullGradientSolver:
        if isinstance(penalty, CustomPenalty):
            return FullGradientSolver(self.problem, penalty, point)
        if self._has_gap(penalty):
            return WorkingSetSolver(self.problem, penalty, point)
        return FullGradientSolver(self.problem, self._as_custom(penalty), point)

    def _has_gap(self, penalty: GroupElasticNet) -> bool:
        free, outputs = len(penalty.free), self.problem.loss.targets.shape[1]
        # Under bounds, each output would have free features of its own.
        return not free or (
            can_project_dual(self.problem, free) and not (penalty.positive and outputs > 1)
        )

    def _as_custom(
        self, penalty: GroupElasticNet, groups: np.ndarray | None = None
    ) -> CustomPenalty:
        groups = np.flatnonzero(penalty.weights < math.inf) if groups is None else groups
        subset = penalty.subset(groups)
        return CustomPenalty(
            GroupElasticNetProx(penalty, subset, self.problem.design.device), subset.features
        )

    def _point(self, penalty: Penalty, alpha: float, start: Start | None) -> Point | None:
        """The start, unless it is worse than having no features. Steps only go down from there."""
        if start is None:
            return None
        g, features = penalty if isinstance(penalty, CustomPenalty) else self._as_custom(penalty)
        rows, allowed = start[0][features], np.zeros_like(start[0])
        allowed[features] = rows = rows.clip(min=0) if getattr(penalty, "positive", False) else rows
        point, cost = self.problem.point(allowed, start[1]), 0.0
        with suppress(NotImplementedError):
            cost = alpha * g(upload(rows.T, self.problem.design.device).squeeze(0)).item()
        is_better = self.problem.loss.value(point.scores).item() + cost <= self.problem.null_loss()
        return point if self.problem.design.ranks.from_first_rank(is_better) else None


@contextmanager
def path_solver(
    problem: Problem, penalty: Penalty, label: str, progress: bool | None
) -> Iterator[PathSolver]:
    # OpenBLAS runs inside the kernels' threads, and its own idle ones would spin against torch's.
    with torch.no_grad(), _openblas().limit(limits=1), Progress(label, None, progress) as bar:
        yield PathSolver(problem, penalty, bar)


@cache
def _openblas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")
