"""`solve`: the forms of x that it takes, its answers beside cvxpy's, and what it refuses."""

from collections import namedtuple

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from benchmarks.composite_problems import standard_problems
from torch_adapg import AdaPGWarning, operators, prox, solve

from . import problems
from .optional import cp
from .problems import Lasso, outcome, soft

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
PROBLEMS = {problem.name: problem for problem in standard_problems(size=16)}
SLOW = (
    "least absolute deviations, raw diabetes",
    "fused logistic, raw wine",
    "L1 SVM, breast cancer",
)
VARIATION = prox.L1(0.4), operators.Difference()


@both_dtypes
@pytest.mark.parametrize("name", [name for name in PROBLEMS if name not in SLOW])
@pytest.mark.usefixtures("without_newton")
def test_matches_cvxpy(name, dtype, device):
    result, error = PROBLEMS[name].fit(dtype, device)
    assert result.converged and error < 1e-4
    assert result.objective == pytest.approx(PROBLEMS[name].optimum, rel=1e-4)
    assert (result.x.dtype, result.x.device.type) == (dtype, device.type)


@both_dtypes
@pytest.mark.parametrize("name", SLOW)
@pytest.mark.usefixtures("without_newton")
def test_an_ill_conditioned_problem_is_solved_or_says_that_it_is_not(name, dtype):
    result = outcome(lambda: solve(*PROBLEMS[name].arguments(dtype), max_steps=1500))
    assert result.reason in ("converged", "max_steps") and "accelerate" not in result.message
    # Each start has an error above 2.
    assert PROBLEMS[name].error(result.x) < (1e-4 if result.converged else 0.1)


def test_without_terms_it_solves_raw_columns_and_leaves_the_start():
    scales, x0 = torch.logspace(-3, 4, 20).double(), torch.ones(20).double()
    problem = Lasso()
    result = solve(lambda x: problem.f(x * scales), x0, prox.L1(problem.weight * scales))
    assert result.converged and (x0 == 1).all() and not (x0.requires_grad or result.x.requires_grad)
    assert_close(result.x * scales, problem.solution, atol=1e-5, rtol=0)
    assert torch.equal(result.x == 0, problem.solution.abs() < 1e-8)


Pair = namedtuple("Pair", "w b")


@pytest.mark.parametrize("kind", [tuple, list, dict, Pair])
@pytest.mark.parametrize("operator", ["function", "with an adjoint", "matrix"])
@pytest.mark.usefixtures("each_method")
def test_several_tensors_with_a_prox_each_and_a_term_that_couples_them(kind, operator):
    X, y = torch.randn(40, 5).double(), torch.randn(40).double() + 3
    w, b = cp.Variable(5), cp.Variable()
    least = problems.solve(cp.norm1(X.numpy() @ w + b - y.numpy()) + 4 * cp.norm1(w) + b**2)

    def build(*parts):
        return {dict: dict(zip("wb", parts)), Pair: Pair(*parts)}.get(kind) or kind(parts)

    def parts(x):
        assert type(x) is kind
        return (x["w"], x["b"]) if kind is dict else x

    def predict(x):
        return X @ parts(x)[0] + parts(x)[1]

    A = {
        "function": predict,
        "with an adjoint": operators.Function(predict, lambda r: build(X.T @ r, r.sum())),
        "matrix": torch.cat([X, torch.ones(40, 1)], 1),
    }[operator]
    g = {"w": prox.L1(4.0)} if kind is dict else (prox.L1(4.0), None)
    x0, term = (
        build(torch.zeros(5).double(), torch.zeros(()).double()),
        (prox.Translated(prox.L1(), y), A),
    )
    result = solve(lambda x: parts(x)[1] ** 2, x0, g, [term])
    assert result.converged and result.objective == pytest.approx(least, rel=1e-5)
    assert parts(result.x)[0].tolist() == pytest.approx(w.value, abs=1e-3)


@pytest.mark.usefixtures("each_method")
def test_a_dict_of_one_tensor_and_a_stack():
    y, v = torch.randn(12).double(), cp.Variable(12)
    problems.solve(cp.sum_squares(v - y.numpy()) + 0.4 * cp.tv(v) + 0.3 * cp.norm1(v))
    stack = operators.Stack([lambda x: x["v"].diff(), None])
    terms = [([prox.L1(0.4), prox.L1(0.3)], stack)]
    result = solve(lambda x: (x["v"] - y).square().sum(), {"v": y}, terms=terms, tol=1e-9)
    assert result.x["v"].tolist() == pytest.approx(v.value, abs=1e-4)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.usefixtures("each_method")
def test_complex_basis_pursuit_recovers_a_sparse_spectrum(dtype, device):
    truth = torch.zeros(64, dtype=dtype)
    truth[[3, 20, 41]] = torch.randn(3, dtype=dtype)
    truth, kept = truth.to(device), torch.randperm(64)[:28].to(device)

    def measure(x):
        return torch.fft.ifft(x)[kept]

    equal = prox.Translated(prox.L2Ball(0.0), measure(truth))
    result = solve(None, torch.zeros_like(truth), prox.L1(), [(equal, measure)])
    assert result.converged
    assert_close(result.x, truth, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "x0",
    [np.array([0, 10, 200], "uint8"), torch.tensor([0, 10, 200]), [0.0, 10.0, 200.0]],
    ids=["8-bit array", "integers", "numbers"],
)
@pytest.mark.usefixtures("each_method")
def test_the_start_need_not_be_a_floating_point_tensor(x0):
    y = torch.tensor([0.0, 10.0, 200.0])
    result = solve(lambda x: (x - y).square().sum() / 2, x0, terms=[VARIATION])
    assert result.converged and result.x.tolist() == pytest.approx([0.4, 10, 199.6], abs=1e-2)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_runs_where_autograd_is_off_and_leaves_other_gradients(mode):
    center = torch.nn.Parameter(torch.randn(4).double())
    with mode():
        result = solve(
            lambda x: (x - center).square().sum() / 2, torch.zeros(4).double(), prox.L1(0.3)
        )
    assert_close(result.x, soft(center.detach(), 0.3))
    assert center.grad is None


def test_a_callback_sees_each_point_and_a_warning_names_the_caller():
    problem, seen = Lasso(), []
    with pytest.warns(AdaPGWarning, match="did not converge after 3 steps") as caught:
        result = solve(
            problem.f, torch.zeros(20).double(), max_steps=3, callback=lambda r: seen.append(r.x)
        )
    assert caught[0].filename == __file__
    assert len(seen) == 3 and torch.equal(seen[-1], result.x) and not torch.equal(*seen[1:])


def square(x):
    return x.square().sum()


ONES = torch.ones(4)
BAD = {
    "nothing to solve": (None, ONES),
    "f must be a function": (3.0, ONES),
    r"f must return a scalar, got shape \(4,\)": (torch.square, ONES),
    "f must return a tensor": (lambda x: square(x).item(), ONES),
    "f must return a real scalar": (lambda x: 1j * square(x), ONES),
    "f has no gradient: its value": (lambda x: square(x.detach()), ONES, None, [VARIATION]),
    r"no gradient with respect to x0\['b'\]": (lambda x: square(x["w"]), {"w": ONES, "b": ONES}),
    "x0 must be finite": (square, ONES / 0),
    r"x0\[1\] must be a tensor": (square, (ONES, "b")),
    "solve needs float32 or float64": (square, ONES.bfloat16()),
    r"prox has the entries \['v'\]": (square, {"w": ONES}, {"v": prox.L1()}),
    r"terms\[0\], for x of shape \(4,\).*cannot act": (
        None,
        ONES,
        None,
        [(prox.L1(), torch.ones(3, 5))],
    ),
    r"terms\[1\], for x of shape \(4,\)": (
        None,
        ONES,
        None,
        [VARIATION, (prox.L1(), lambda x: torch.ones(3, 5) @ x)],
    ),
    "does not broadcast": (None, ONES, None, [(prox.L1(torch.ones(4)), operators.Difference())]),
    "h must be convex: got MCP": (square, ONES, None, [(prox.MCP(1.0), None)]),
    "the prox must be convex: got L0": (square, ONES, prox.L0(1.0), [VARIATION]),
    "is not linear": (None, ONES, None, [(prox.L1(), lambda x: x - 1)]),
    "must be a list of pairs": (square, ONES, None, VARIATION),
    "in the place of A": (square, ONES, None, [VARIATION[::-1]]),
    "acts on one tensor, but there are 2": (None, (ONES, ONES), None, [VARIATION]),
}


@pytest.mark.parametrize("message", BAD)
@pytest.mark.usefixtures("each_method")
def test_bad_input_is_refused_by_name_before_the_first_step(message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(*BAD[message], callback=lambda result: pytest.fail("it took a step"))
