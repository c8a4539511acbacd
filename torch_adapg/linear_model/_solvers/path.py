"""A path of alphas: where each fit starts, and its way back to the user's units."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

import numpy as np
import torch

from ..._progress import Progress
from .._data import Standardization, upload
from .._penalties import FoldedConcave, Penalty, SeparablePenalty
from .gram import GramSolver
from .problem import Fit, Point, Problem, Solver
from .table import Case, build_solver, choose
from .threads import serial_openblas

POLISHED = 1e-13
POLISH_ROUNDS = 12
Start = tuple[np.ndarray, np.ndarray]  # The coefficients and the intercept.


class PathSolver:
    """Solves for falling alphas, each from the last solution. It speaks the user's units."""

    def __init__(
        self, problem: Problem, penalty: Penalty, standardize: bool, bar: Progress
    ) -> None:
        self.units = None
        if standardize:
            self.units = Standardization(
                problem.design, problem.loss.weights, problem.fit_intercept
            )
            problem = problem._replace(design=self.units.design)
        self.problem = problem
        self.penalty = penalty
        self.bar = bar
        self.solver: Solver | None = None

    @property
    def has_alpha_max(self) -> bool:
        return isinstance(self.penalty, SeparablePenalty) and self.penalty.slope_at_zero > 0

    def alpha_max(self) -> float:
        if not (isinstance(self.penalty, SeparablePenalty) and self.has_alpha_max):
            raise ValueError("a custom prox or l1_ratio=0 has no alpha_max: list the alphas")
        self.solver = build_solver(Case(self.problem, self.penalty))
        return self.solver.largest_dual_norm(self.bar) / self.penalty.slope_at_zero

    def solve(
        self, alphas: list[float], tol: float, max_rounds: int, start: Start | None = None
    ) -> list[Fit]:
        fits = self._solve_by_gram(alphas, tol, max_rounds)
        start = self.units.from_user(*start) if self.units and start else start
        penalty = self.penalty
        width = self.problem.design.shape[1]
        for alpha in alphas[len(fits) :]:
            if not alpha and penalty is self.penalty:
                penalty = penalty.at_alpha_zero()
                self.solver = self.solver if penalty is self.penalty else None
            if self.solver is None:
                if fits:
                    start = fits[-1].coefficients(width), fits[-1].intercept
                point = self._point(penalty, alpha, start)
                self.solver = build_solver(Case(self.problem, penalty, point))
            self.alpha = alpha if penalty is self.penalty else 1.0
            fit = self.solver.solve(self.alpha, tol, max_rounds, self.bar)
            if self._is_separable(penalty, fit):  # The infimum is 0, so the relative gap is 1.
                fit = fit._replace(certificate=1.0, is_separable=True)
            fits.append(fit)
        return [self._for_user(fit) for fit in fits]

    def polished(self, fit: Fit) -> Fit:
        """The last fit after some more rounds, if they help."""
        assert self.solver is not None
        finer = self._for_user(self.solver.solve(self.alpha, POLISHED, POLISH_ROUNDS, self.bar))
        return finer._replace(rounds=fit.rounds) if finer.certificate < fit.certificate else fit

    def _is_separable(self, penalty: Penalty, fit: Fit) -> bool:
        """Whether the fit's unpenalized part alone puts every sample in its class."""
        loss = self.problem.loss
        if not (loss.classifies and isinstance(penalty, SeparablePenalty) and len(penalty.free)):
            return False
        is_free = np.isin(fit.features, penalty.subset(penalty.free).features)
        free_part = fit._replace(rows=fit.rows * is_free[:, None])
        coefficients = free_part.coefficients(self.problem.design.shape[1])
        scores = self.problem.point(coefficients, fit.intercept).scores
        # Under this loss, a sample's own class has more than half of the chance.
        return loss.mean(loss.terms(scores) >= math.log(2)).item() == 0

    def _for_user(self, fit: Fit) -> Fit:
        if self.units is None:
            return fit
        rows, intercept = self.units.to_user(fit.features, fit.rows, fit.intercept)
        return fit._replace(rows=rows, intercept=intercept)

    def _solve_by_gram(self, alphas: list[float], tol: float, max_rounds: int) -> list[Fit]:
        """As many of the first fits as the Gram matrix can give."""
        fits: list[Fit] = []
        case = Case(self.problem, self.penalty, alphas=len(alphas))
        if len(alphas) > 1 and choose(case).solver is GramSolver:
            solver = build_solver(case)
            for alpha in filter(None, alphas):
                fit = solver.solve(alpha, tol, max_rounds, self.bar)
                if fit is None:
                    break
                fits.append(fit)
                self.solver = None
        return fits

    def _point(self, penalty: Penalty, alpha: float, start: Start | None) -> Point | None:
        """The start, unless it is worse than having no features. Steps only go down from there."""
        if start is None:
            return None
        as_prox = penalty.as_prox(self.problem.design.device)
        allowed = np.zeros_like(start[0])
        g = as_prox.g
        rows = start[0][as_prox.features]
        allowed[as_prox.features] = rows = rows.clip(min=0) if penalty.positive else rows
        point = self.problem.point(allowed, start[1])
        cost = 0.0
        if isinstance(penalty, FoldedConcave):
            subset = penalty.subset(np.flatnonzero(penalty.weights < np.inf))
            cost = penalty.value(subset, penalty.norms(subset, rows), alpha)
        else:
            with suppress(NotImplementedError):
                cost = alpha * g(upload(rows.T, self.problem.design.device).squeeze(0)).item()
        is_better = self.problem.loss.value(point.scores).item() + cost <= self.problem.null_loss()
        return point if self.problem.design.ranks.from_first_rank(is_better) else None


@contextmanager
def path_solver(
    problem: Problem, penalty: Penalty, standardize: bool, label: str, progress: bool | None
) -> Iterator[PathSolver]:
    device_type = "cuda" if problem.design.device.type == "cuda" else "cpu"
    is_autocast = torch.is_autocast_enabled(device_type)
    with (
        torch.no_grad(),
        torch.autocast(device_type, enabled=False) if is_autocast else nullcontext(),
        serial_openblas(),
        Progress(label, None, progress) as bar,
    ):
        yield PathSolver(problem, penalty, standardize, bar)
