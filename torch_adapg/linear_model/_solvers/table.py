"""Which solver takes which problem. `SOLVERS`, at the end, makes every such choice."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ... import _compiled as compiled
from .._data import DenseDesign
from .._losses import Logistic, LossWithDual
from .._penalties import FoldedConcave, GroupElasticNet
from .coordinate_descent import COMPILED_LOSSES, CoordinateDescent, lapack_routines
from .dense import MatrixProducts
from .dual_point import can_project_dual
from .full_gradient import FullGradientSolver
from .gram import GramSolver
from .problem import Point, Problem, Solver
from .proximal_newton import ProximalNewton
from .row_space import RowSpaceSolver
from .working_sets import WorkingSetSolver

LARGEST_COMPILED_GROUP = 1000  # Each group gets a block of the Hessian.

LARGEST_GRAM_MATRIX = 2000  # columns
PASS_COST = 40  # One stored entry at one alpha costs so many of the Gram matrix's multiply-adds.

LARGEST_ROW_SPACE = 3000  # rows
ROWS_PER_OUTPUT = 150  # Beyond this, the rows' inner products cost more than all that they save.

FEWEST_ENTRIES = 300  # Under this, a whole Hessian costs less than the iterations that it saves.
# A solution with an L1 term is dense from so many entries on, if they are this share of all. The
# share doubles as the ridge term vanishes.
MANY_ENTRIES = 2000
DENSE_SHARE = 0.25
# On a device, a working set's copy in float64 is soon more work than passes over data of so many
# entries. That is from so many nonzero coefficients on, if they are this share of its columns.
LARGE_DATA = 2**22
MANY_ON_A_DEVICE = 100
SHARE_ON_A_DEVICE = 0.125


class Case(NamedTuple):
    """What the choice depends on."""

    problem: Problem
    penalty: Any
    point: Point | None = None  # The start. Its nonzeros tell whether the solution is dense.
    alphas: int = 1  # So many fits are to come.


def has_duality_gap(case: Case) -> bool:
    problem = case.problem
    penalty = case.penalty
    # A subclass may be another function, so the penalty's type must be exact.
    if type(penalty) not in (GroupElasticNet, FoldedConcave):
        return False
    if not isinstance(problem.loss, LossWithDual):
        return False
    if not len(penalty.free):
        return True
    # Under bounds, each output would have free features of its own.
    is_bounded = penalty.positive and problem.loss.outputs > 1
    return not is_bounded and can_project_dual(problem, len(penalty.free))


def is_compiled(case: Case) -> bool:
    design, loss, _ = case.problem
    if type(loss) not in COMPILED_LOSSES or not has_duality_gap(case):
        return False
    if case.penalty.largest_group > (LARGEST_COMPILED_GROUP if loss.outputs == 1 else 1):
        return False
    is_on_host = design.ranks.size == 1 and compiled.reads(loss.weights)
    return bool(is_on_host and design.has_short_indices and lapack_routines())


def is_least_squares_path(case: Case) -> bool:
    loss = case.problem.loss
    penalty = case.penalty
    if case.alphas == 1 or not loss.quadratic or loss.outputs > 1 or not is_compiled(case):
        return False
    return penalty.convex and penalty.l1_ratio > 0 and not len(penalty.free)


def is_tall(case: Case) -> bool:
    """Whether one Gram matrix costs less than reading the data at every alpha."""
    rows, columns = case.problem.design.shape
    passes = PASS_COST * (case.alphas - 1) * case.problem.design.stored
    return columns <= min(rows / 4, LARGEST_GRAM_MATRIX) and rows * columns**2 / 2 <= passes


def is_smooth_in_orthants(case: Case) -> bool:
    """Whether L-BFGS applies: several outputs, or two classes on a device, with L1 or ridge."""
    design, loss, _ = case.problem
    penalty = case.penalty
    if loss.outputs == 1 and (design.is_local or type(loss) is not Logistic):
        return False
    if design.ranks.size > 1 or not has_duality_gap(case):
        return False
    # The norm of a small group curves so sharply that L-BFGS loses to block descent.
    has_norms = penalty.labels is not None or (penalty.joins_outputs and loss.outputs > 1)
    return penalty.convex and not penalty.positive and (penalty.is_smooth or not has_norms)


def has_dense_solution(case: Case) -> bool:
    design, loss, _ = case.problem
    entries = design.shape[1] * loss.outputs
    is_large = isinstance(design, DenseDesign) and design.stored >= LARGE_DATA
    favours_passes = is_large and not design.is_local
    if case.penalty.is_smooth:
        return entries >= FEWEST_ENTRIES or favours_passes
    least = max(MANY_ENTRIES, DENSE_SHARE * (1 + case.penalty.l1_ratio) * entries)
    if favours_passes:
        least = max(MANY_ON_A_DEVICE, SHARE_ON_A_DEVICE * design.shape[1])
    if entries < least or case.point is None:
        return False
    return bool(np.count_nonzero(case.point.coefficients) >= least)


def is_uniform_ridge(case: Case) -> bool:
    if not is_smooth_in_orthants(case) or case.penalty.l1_ratio:
        return False
    return bool(0 < case.penalty.weights.min() == case.penalty.weights.max() < math.inf)


def is_wide_and_dense(case: Case) -> bool:
    design, loss, _ = case.problem
    rows, columns = design.shape
    most = min(LARGEST_ROW_SPACE, ROWS_PER_OUTPUT * loss.outputs, 2 * columns // 3)
    return isinstance(design, DenseDesign) and 1 < rows <= most


def is_convex(case: Case) -> bool:
    return case.penalty.convex


def always(case: Case) -> bool:
    return True


class Row(NamedTuple):
    solver: type
    can_solve: Callable[[Case], bool]
    is_quicker: Callable[[Case], bool]  # than the rows below it


# Solvers that pose a smaller problem, and give that to the working sets.
REDUCTIONS = (
    Row(GramSolver, is_least_squares_path, is_tall),
    Row(RowSpaceSolver, is_uniform_ridge, is_wide_and_dense),
)
# Solvers that take the steps of a `WorkingSetSolver`, which asks again before each round.
INNER_SOLVERS = (
    Row(MatrixProducts, is_smooth_in_orthants, has_dense_solution),
    Row(CoordinateDescent, is_compiled, always),
    Row(ProximalNewton, has_duality_gap, always),
)
# The first row that can solve a problem, and is the quicker, takes it.
SOLVERS = (*REDUCTIONS, *INNER_SOLVERS, Row(FullGradientSolver, is_convex, always))


def choose(case: Case, rows: tuple[Row, ...] = SOLVERS) -> Row:
    for row in rows:
        if row.can_solve(case) and row.is_quicker(case):
            return row
    raise ValueError(
        "MCP and SCAD cannot go with so many unpenalized features, or with positive=True on "
        "unpenalized features of several outputs: give those features a small weight"
    )


def build_solver(case: Case) -> Solver:
    row = choose(case)
    if row in INNER_SOLVERS:
        return working_sets(case.problem, case.penalty, case.point)
    if row in REDUCTIONS:
        return row.solver(case.problem, case.penalty, case.point, working_sets)
    return row.solver(case.problem, case.penalty, case.point)


def working_sets(problem: Problem, penalty: Any, start: Point | None) -> WorkingSetSolver:
    rows = [row for row in INNER_SOLVERS if row.can_solve(Case(problem, penalty))]

    def choose_inner(point: Point, current: type | None, gave_up: bool) -> type:
        """A fit moves up the table as its solution grows, and down only if a solver gives up."""
        if gave_up:
            rows[:] = [row for row in rows if row.solver is not current]
        case = Case(problem, penalty, point)
        return next(row.solver for row in rows if row.solver is current or row.is_quicker(case))

    return WorkingSetSolver(problem, penalty, start, choose_inner)
