"""`differentiable=True`, against finite differences and closed forms."""

import copy

import pytest
import torch
from sklearn.linear_model import Lasso
from torch.autograd import gradcheck
from torch.testing import assert_close

from torch_adapg import AdaPG, AdaPGWarning, operators, prox, solve

from .test_newton import Square

DRAWS = torch.Generator().manual_seed(0)
X, TARGETS, ROWS = (torch.randn(s, generator=DRAWS).double() for s in [(20, 6), (3, 20), (2, 6)])
ZEROS = torch.zeros(6).double()
PAIRS = [0, 0, 1, 1, 2, 2]
# Each makes a prox from one number. They all bind at the solution.
PROXES = {
    "L1": lambda a: prox.L1(a),
    "group lasso": lambda a: prox.GroupLasso(2 * a, groups=PAIRS),
    "box": lambda a: prox.Box(-a, a),
    "simplex": lambda a: prox.Simplex(3 * a),
    "linear constraint": lambda a: prox.AffineSet(ROWS + a, torch.stack([a, 2 * a])),
}
MORE_PROXES = {
    "weights": lambda a: prox.L1(a * torch.linspace(0.5, 2, 6).double()),
    "elastic net": lambda a: prox.ElasticNet(a, 5 * a),
    "sparse group lasso": lambda a: prox.SparseGroupLasso(a / 4, a, groups=PAIRS),
    "half space": lambda a: prox.HalfSpace(ROWS[0] + a, -9 * a),
    "L2": lambda a: prox.L2(a),
    "L2 ball": lambda a: prox.L2Ball(a),
    "L1 ball": lambda a: prox.L1Ball(2 * a),
    "largest entry": lambda a: prox.LInf(a),
    "exclusive lasso": lambda a: prox.ExclusiveLasso(a),
    "cubic": lambda a: prox.CubedL2(a),
    "fused lasso": lambda a: prox.FusedLasso(a / 10, a / 2),
    "slope": lambda a: prox.Slope(a * torch.linspace(1, 0.1, 6).double()),
    "a multiple": lambda a: a * prox.L1(),
    "a center": lambda a: prox.Translated(prox.L1(0.2), a),
    "an envelope": lambda a: prox.MoreauEnvelope(prox.L1(0.2), a),
    "MCP": lambda a: prox.MCP(a, 100 * a),
    "a function": lambda a: lambda x, step: x - x.clamp(-a * step, a * step),
}


def learnt(value):
    return torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_()


def misfit(y):
    return lambda w: (w @ X.T - y).square().mean(-1) / 2


def passes(function, *arguments):
    """It also fails if an argument has no effect, since then nothing would be checked."""
    arguments = [*map(learnt, arguments)]
    result = function(*arguments)
    gradients = torch.autograd.grad((result * torch.randn_like(result)).sum(), arguments)
    assert all(gradient.abs().max() > 1e-3 for gradient in gradients)
    return gradcheck(function, arguments, fast_mode=True)


@pytest.mark.parametrize("name", PROXES | MORE_PROXES)
def test_in_the_data_and_the_prox(name):
    build = (PROXES | MORE_PROXES)[name]
    assert passes(
        lambda y, a: solve(misfit(y), ZEROS, build(a), differentiable=True).x, TARGETS[0], 0.1
    )


@pytest.mark.parametrize("name", PROXES)
def test_in_a_batch(name):
    def solution(y, a):
        x0 = ZEROS.expand(3, 6)
        return solve(misfit(y), x0, PROXES[name](a), batched=True, differentiable=True).x

    assert passes(solution, TARGETS, 0.1)


@pytest.mark.usefixtures("each_method")
@pytest.mark.parametrize("name", PROXES)
def test_in_a_term(name):
    def solution(y, a):
        return solve(misfit(y), ZEROS, terms=[(PROXES[name](a), None)], differentiable=True).x

    assert passes(solution, TARGETS[0], 0.1)


@pytest.mark.usefixtures("each_method")
@pytest.mark.parametrize("form", ["tensor", "Matrix", "function"])
def test_in_the_matrix_of_a_constraint_and_of_its_multipliers_too(form):
    def solution(rows, levels):
        A = {"tensor": rows, "Matrix": operators.Matrix(rows), "function": rows.mv}[form]
        terms = [(prox.Box(levels, levels), A)]
        result = solve(misfit(TARGETS[0]), ZEROS, prox.L1(0.05), terms, differentiable=True)
        return torch.cat([result.x, *result.duals])

    assert passes(solution, ROWS, [0.1, 0.2])


def test_a_linear_program_a_kernel_a_matrix_variable_and_complex_entries():
    def deviations(y, features):
        terms = [(prox.Translated(prox.L1(), y), features)]
        return solve(None, ZEROS, terms=terms, differentiable=True).x

    def filtered(kernel):
        terms = [(prox.L1(0.05), operators.Convolution(kernel))]
        return solve(misfit(TARGETS[0]), ZEROS, terms=terms, differentiable=True).x

    def low_rank(y, a):
        f = misfit(y)
        return solve(lambda w: f(w).sum(), 0 * y[:, :6], prox.NuclearNorm(a), differentiable=True).x

    def spectrum(y, a):
        x0 = torch.zeros(6, dtype=torch.complex128)
        target = torch.complex(y[0], y[1])
        f = lambda w: (X.to(w) @ w - target).abs().square().mean()  # noqa: E731
        return torch.view_as_real(solve(f, x0, prox.L1(a), differentiable=True).x)

    assert passes(deviations, TARGETS[0], X)
    assert passes(filtered, [1.0, -0.7])
    assert passes(low_rank, TARGETS, 0.3)
    assert passes(spectrum, TARGETS[:2], 0.3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_penalty_on_raw_columns_follows_scikit_learn_as_it_is_tuned(dtype, device):
    features = (torch.randn(200, 8).double() + 2) * torch.logspace(-1, 3, 8)
    y = (features / features.std(0))[:, 2:6].sum(1) + torch.randn(200)

    def held_out(w):
        return (features[100:].to(w) @ w - y[100:].to(w)).square().mean()

    def by_scikit_learn(alpha):
        lasso = Lasso(alpha, fit_intercept=False, tol=1e-15, max_iter=10**5)
        return held_out(torch.tensor(lasso.fit(features[:100], y[:100]).coef_))

    A, b = features[:100].to(device, dtype), y[:100].to(device, dtype)
    g = prox.L1(alpha := learnt(0.3))  # It is built once, and has to see each new value.
    for value in (0.3, 0.1):
        alpha.detach().fill_(value)
        w = solve(lambda w: (A @ w - b).square().mean() / 2, 0 * A[0], g, differentiable=True).x
        expected = (by_scikit_learn(value + 1e-5) - by_scikit_learn(value - 1e-5)) / 2e-5
        (found,) = torch.autograd.grad(held_out(w), alpha)
        assert found.item() == pytest.approx(expected.item(), rel=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_quantile_fit_to_many_raw_rows_moves_with_the_rows_that_it_passes_through(dtype):
    features = ((torch.randn(3000, 6) + 3) * torch.logspace(-2, 3, 6)).to(dtype)
    y = torch.randn(3000, dtype=dtype, requires_grad=True)
    terms = [(prox.Translated(prox.Pinball(quantile=0.3), y), features)]
    w = solve(None, 0 * features[0], terms=terms, differentiable=True).x
    (features[0] @ w).backward()
    touched = (features @ w - y).abs().argsort()[:6]
    expected = torch.zeros(3000).double()
    expected[touched] = torch.linalg.solve(features[touched].T.double(), features[0].double())
    assert_close(y.grad.double(), expected, atol=1e-3, rtol=0)


def test_a_module_gets_the_gradient_and_the_start_gets_none():
    layer, x0 = torch.nn.Linear(6, 6).double(), learnt(ZEROS)
    centers = layer(ROWS[0])
    result = solve(
        lambda x: (x["a"] - centers).square().sum(),
        {"a": x0},
        prox.NonNegative(),
        differentiable=True,
    )
    result.x["a"].sum().backward()
    assert_close(layer.bias.grad, (centers > 0).double())
    assert x0.grad is None


def test_what_is_kept_for_the_backward_pass_does_not_grow_with_the_steps():
    def kept_and_steps(tol):
        y, alive = learnt(TARGETS[0]), []

        class Saved:
            def __init__(self, tensor):
                self.tensor = tensor.detach()
                alive.append(1)

            def __del__(self):
                alive.pop()

        with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
            result = solve(misfit(y), ZEROS, prox.L1(0.01), differentiable=True, tol=tol)
        return len(alive), result.steps

    (first, few), (second, many) = kept_and_steps(1e-2), kept_and_steps(1e-12)
    assert few < many and 0 < first == second


def test_a_second_derivative_that_autograd_lacks_is_refused():
    y = learnt(ROWS[0])
    with pytest.raises(RuntimeError, match="second derivative of f"):
        solve(lambda x: Square.apply(x - y), ZEROS, differentiable=True)


def test_a_solution_that_is_not_unique_draws_a_warning():
    y, twice = learnt(TARGETS[0]), torch.cat([X, X], 1)
    result = solve(lambda w: (twice @ w - y).square().sum(), 0 * twice[0], differentiable=True)
    with pytest.warns(AdaPGWarning, match=r"unreliable.*not unique"):
        result.x[0].backward()


@pytest.mark.parametrize("name", PROXES | MORE_PROXES)
def test_without_the_option_a_learnt_prox_is_refused(name):
    g = (PROXES | MORE_PROXES)[name](learnt(0.1))
    with pytest.raises(ValueError, match=r"requires a gradient.*differentiable=True"):
        solve(misfit(TARGETS[0]), ZEROS, g)


def test_the_refusal_covers_terms_and_batches_and_not_no_grad():
    g = prox.L1(learnt(0.1))
    with pytest.raises(ValueError, match="requires a gradient"):
        solve(misfit(TARGETS[0]), ZEROS, terms=[(g, ROWS)])
    with pytest.raises(ValueError, match="requires a gradient"):
        solve(misfit(TARGETS), ZEROS.expand(3, 6), g, batched=True)
    with torch.no_grad():
        found = solve(misfit(TARGETS[0]), ZEROS, g, differentiable=True).x
    expected = Lasso(0.1, fit_intercept=False, tol=1e-14).fit(X, TARGETS[0]).coef_
    assert not found.requires_grad and found.tolist() == pytest.approx(expected, abs=1e-6)


def test_an_optimizer_takes_weights_from_a_graph_as_constants():
    w = torch.nn.Parameter(torch.ones(6).double())
    optimizer = AdaPG([w], prox.L1(1 / w.abs()), initial_step=0.1)
    twin = copy.deepcopy(optimizer)
    for each in (optimizer, twin):
        (point,) = each.param_groups[0]["params"]
        point.grad = torch.zeros_like(point)
        each.step()
        assert_close(point.detach(), torch.full_like(point, 0.9))
