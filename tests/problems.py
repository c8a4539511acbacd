"""Small problems, and their solutions from cvxpy."""

import copy
import warnings
from functools import cache

import numpy as np
import torch

from torch_adapg import AdaPGWarning

from .optional import cp


def solve(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    if problem.status == cp.OPTIMAL_INACCURATE and sum(v.size for v in problem.variables()) < 100:
        # On some processors, Clarabel stops with a point that is off by 4e-4.
        polished = cp.Problem(problem.objective, problem.constraints)
        found = [(v, v.value) for v in problem.variables()]
        polished.solve(solver=cp.SCS, eps=1e-11, max_iters=5000)
        if polished.status == cp.OPTIMAL:
            return polished.solution.opt_val
        for variable, value in found:
            variable.save_value(value)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return problem.solution.opt_val


def closure_of(optimizer, function):
    def closure():
        optimizer.zero_grad()
        loss = function()
        loss.backward()
        return loss

    return closure


def run(optimizer, function, steps):
    closure = closure_of(optimizer, function)
    return [optimizer.step(closure) for _ in range(steps)]


def outcome(work):
    """The result of a `minimize` that may give up, if it warns exactly when it does."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AdaPGWarning)
        result = work()
    said = [str(each.message) for each in caught if each.category is AdaPGWarning]
    assert said == ([] if result.converged else [result.message])
    return result


def variable(*shape, value=0.0, dtype=torch.float64, device="cpu"):
    return torch.full(shape, value, dtype=dtype, device=device, requires_grad=True)


def soft(x, threshold):
    return x.sgn() * (x.abs() - threshold).clamp(min=0)


class Lasso:
    """½‖Ax − b‖² + weight·‖x‖₁ with correlated columns."""

    weight = 2.0

    def __init__(self, seed=0, dtype=torch.float64, device="cpu"):
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(40, 20)) + rng.normal(size=(40, 1))
        target = matrix[:, :4] @ rng.normal(size=4) + 0.3 * rng.normal(size=40)
        self.arrays, self.seed = (matrix, target), seed
        self.matrix, self.target = (torch.tensor(a, dtype=dtype).to(device) for a in self.arrays)
        self.lipschitz = np.linalg.norm(matrix, 2) ** 2

    def f(self, x):
        return (self.matrix @ x - self.target).square().sum() / 2

    def gradient(self, x):
        return self.matrix.T @ (self.matrix @ x - self.target)

    def objective(self, x):
        return (self.f(x) + self.weight * x.abs().sum()).item()

    @property
    def solution(self):
        return _lasso_solution(self.seed).to(self.matrix)


@cache
def _lasso_solution(seed):
    """cvxpy finds the signs, and the optimality condition then gives the values exactly."""
    (matrix, target), x = Lasso(seed).arrays, cp.Variable(20)
    solve(cp.sum_squares(matrix @ x - target) / 2 + Lasso.weight * cp.norm1(x))
    used, exact = np.abs(x.value) > 1e-7, np.zeros(20)
    pull = matrix[:, used].T @ target - Lasso.weight * np.sign(x.value[used])
    exact[used] = np.linalg.solve(matrix[:, used].T @ matrix[:, used], pull)
    return torch.tensor(exact)


def snapshot(optimizer):
    """The parameters and the whole state, in a form for `assert_same`."""
    parameters = [p.detach().clone() for group in optimizer.param_groups for p in group["params"]]
    state = copy.deepcopy(optimizer.state_dict())
    return parameters, state["state"], repr(state["param_groups"])


def assert_same(first, second):
    torch.testing.assert_close(first[:2], second[:2], rtol=0, atol=0)
    assert first[2] == second[2]


def assert_identical(first, second):
    torch.testing.assert_close(list(first), list(second), rtol=0, atol=0)
