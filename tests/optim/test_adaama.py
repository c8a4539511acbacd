import math

import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import torch
from torch.testing import assert_close

from torch_adapg import PRESETS, AdaAMA, AdaPG, AdaPGWarning, argmin, minimize, operators, prox
from torch_adapg.operators import Difference, Stack

from ..optional import cp
from ..problems import assert_same, closure_of, run, snapshot, solve, variable

both_modes = pytest.mark.parametrize("accelerate", [False, True])
rng = np.random.default_rng(0)
SIGNAL = np.repeat([0.0, 2.0, -1.0], 10) + 0.4 * rng.normal(size=30)
IMAGE = np.kron(np.eye(2), np.ones((4, 4))) + 0.3 * rng.normal(size=(8, 8))
DESIGN, LABELS = rng.normal(size=(40, 8)), rng.choice([-1.0, 1.0], 40)
FACES, MOMENTS = rng.normal(size=(12, 30)), np.linspace(0, 1, 30) ** np.arange(3)[:, None]
OVERLAPS = [[0, 1, 2, 3], [2, 3, 4], [4, 5, 6, 7]]


def near(x, center=SIGNAL):
    return cp.sum_squares(x - center) / 2


def isotropic(x):
    down = cp.vstack([cp.diff(x, axis=0), np.zeros((1, 8))])
    across = cp.hstack([cp.diff(x, axis=1), np.zeros((8, 1))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), axis=0))


def ridge(x, rows=40):
    return cp.sum_squares(DESIGN[:rows] @ x - LABELS[:rows]) / 2 + cp.sum_squares(x) / 4


# The shape of x, ψ2, A, the argmin, and the same problem for cvxpy.
PROBLEMS = {
    "1-D total variation": (
        (30,),
        prox.L1(0.8),
        Difference(),
        argmin.Distance(SIGNAL),
        lambda x: (near(x) + 0.8 * cp.tv(x), []),
    ),
    "2-D total variation": (
        (8, 8),
        prox.L2(0.2, dim=0),
        Difference(dim=(0, 1)),
        argmin.Distance(IMAGE),
        lambda x: (near(x, IMAGE) + 0.2 * isotropic(x), []),
    ),
    "trend filtering": (
        (30,),
        prox.L1(0.7),
        Difference(2),
        argmin.Distance(SIGNAL),
        lambda x: (near(x) + 0.7 * cp.norm1(cp.diff(x, 2)), []),
    ),
    "weighted and nonsmooth": (
        (30,),
        prox.L1(0.8),
        lambda x: x.diff(),
        argmin.Distance(SIGNAL, 1 + MOMENTS[1], prox.L1(0.3)),
        lambda x: (
            (1 + MOMENTS[1]) @ (x - SIGNAL) ** 2 / 2 + 0.3 * cp.norm1(x) + 0.8 * cp.tv(x),
            [],
        ),
    ),
    "overlapping groups": (
        (8,),
        prox.L2(3.0),
        Stack([lambda x, g=g: x[g] for g in OVERLAPS]),
        argmin.Ridge(DESIGN, LABELS, 0.5),
        lambda x: (ridge(x) + 3 * sum(cp.norm(x[g]) for g in OVERLAPS), []),
    ),
    "wide ridge, two proxes": (
        (8,),
        [prox.L1(0.1), prox.L1(0.2)],
        Stack([None, Difference()]),
        argmin.Ridge(DESIGN[:5], LABELS[:5], 0.5),
        lambda x: (ridge(x, 5) + 0.1 * cp.norm1(x) + 0.2 * cp.tv(x), []),
    ),
    "polyhedron": (
        (30,),
        prox.Box(upper=-1.0),
        scipy.sparse.csr_array(FACES),
        argmin.Distance(SIGNAL),
        lambda x: (near(x), [FACES @ x <= -1]),
    ),
    "maximum entropy": (
        (30,),
        prox.Box([1, 0.3, 0.13], [1, 0.3, 0.13]),
        torch.tensor(MOMENTS),
        argmin.NegativeEntropy(),
        lambda x: (-cp.sum(cp.entr(x)), [MOMENTS @ x == [1, 0.3, 0.13]]),
    ),
    "maximum entropy on the simplex": (
        (30,),
        prox.Box(upper=0.3),
        MOMENTS[1:2],
        argmin.NegativeEntropy(total=1.0),
        lambda x: (-cp.sum(cp.entr(x)), [cp.sum(x) == 1, MOMENTS[1] @ x <= 0.3]),
    ),
}


def denoiser(scale=1.0, **options):
    x, matrix = torch.zeros(30).double(), scale * torch.eye(30).double().diff(dim=0)
    return AdaAMA(
        [x], prox.L1(0.8 / scale), operator=matrix, argmin=argmin.Distance(SIGNAL), **options
    ), x


@pytest.mark.parametrize("pair", PRESETS.values(), ids=PRESETS)
def test_iterates_are_those_of_adapg_on_the_dual(pair):
    optimizer, x = denoiser(initial_step=0.01, **pair)
    y, matrix, signal = variable(29), torch.eye(30).double().diff(dim=0), torch.tensor(SIGNAL)
    dual = AdaPG([y], prox.Box(-0.8, 0.8), initial_step=0.01, stochastic=False, **pair)
    for _ in range(30):
        primal = signal - matrix.T @ y.detach()
        run(dual, lambda: (signal - matrix.T @ y).square().sum() / 2, 1)
        assert optimizer.step().item() == pytest.approx((primal - signal).square().sum() / 2)
        assert_close((x, optimizer.dual[0]), (primal, y.detach()), atol=1e-9, rtol=0)


@both_modes
def test_step_count_ignores_the_scale_of_the_operator(accelerate):
    steps = [minimize(denoiser(scale, accelerate=accelerate)[0]).steps for scale in (1, 0.01, 100)]
    assert max(steps) <= 1.3 * min(steps)


@both_modes
@pytest.mark.parametrize("name", PROBLEMS)
def test_matches_cvxpy(name, accelerate, device):
    shape, g, operator, solver, model = PROBLEMS[name]
    x, reference = torch.zeros(shape, device=device).double(), cp.Variable(shape)
    least = solve(*model(reference))
    optimizer = AdaAMA([x], g, operator=operator, argmin=solver, accelerate=accelerate)
    result = minimize(optimizer)
    assert result.converged and result.objective == pytest.approx(least, rel=1e-6)
    assert_close(x.cpu(), torch.tensor(reference.value), atol=1e-4, rtol=0)
    assert optimizer.primal_residual < 1e-5


@both_modes
def test_closure_gives_a_logistic_generalized_lasso(accelerate):
    x, reference, margins = variable(8), cp.Variable(8), -LABELS[:, None] * DESIGN
    smooth = cp.sum(cp.logistic(margins @ reference)) + cp.sum_squares(reference)
    least = solve(smooth + 1.5 * cp.tv(reference))
    optimizer = AdaAMA([x], prox.L1(1.5), operator=Difference(), accelerate=accelerate)
    softplus, margins = torch.nn.functional.softplus, torch.tensor(margins)
    result = minimize(optimizer, closure_of(optimizer, lambda: softplus(margins @ x).sum() + x @ x))
    assert result.converged and result.steps < 200
    assert result.objective == pytest.approx(least, rel=1e-6)


@both_modes
def test_bare_functions_for_everything(accelerate):
    x, signal = torch.zeros(30).double(), torch.tensor(SIGNAL)
    optimizer = AdaAMA(
        [x],
        lambda z, step: torch.nn.functional.softshrink(z, 0.8 * step),
        operator=lambda x: x.diff(),
        argmin=lambda v: signal - v,
        accelerate=accelerate,
    )
    result = minimize(optimizer)
    assert result.converged and math.isnan(result.objective) and optimizer.duality_gap is None
    assert_close(x, prox.TotalVariation1D(0.8).prox(signal, 1), atol=1e-6, rtol=0)


def test_duality_gap_bounds_the_error():
    (optimizer, x), reference = denoiser(), cp.Variable(30)
    least = solve(near(reference) + 0.8 * cp.tv(reference))
    for _ in range(400):
        error = optimizer.step().item() + 0.8 * x.diff().abs().sum().item() - least
        assert error <= optimizer.duality_gap + 1e-9
    assert optimizer.duality_gap < 1e-8


@both_modes
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("inner", [None, prox.Box(-5, -4)])
@pytest.mark.parametrize("center", [[3, 0], [3.01, -0.02], [2.97, 0.01]])
def test_infeasible_constraints_never_converge(center, inner, dtype, accelerate):
    matrix, solver = torch.tensor([[1.0, 1.0], [-1.0, -1.0]]), argmin.Distance(center, prox=inner)
    g = prox.Box(upper=torch.tensor([-1.0, -0.5]))
    optimizer = AdaAMA(
        [torch.zeros(2, dtype=dtype)], g, operator=matrix, argmin=solver, accelerate=accelerate
    )
    with pytest.warns(AdaPGWarning, match="infeasible"):
        assert minimize(optimizer, max_steps=1000).reason == "infeasible"
    assert optimizer.primal_residual > 0.1


@pytest.mark.parametrize("function", [lambda x: x.sum(), lambda x: (x.sum() - 1) ** 2 + x[0]])
def test_runaway_subproblem_is_named_and_changes_nothing(function):
    x = variable(3, value=1.0)
    optimizer = AdaAMA([x], prox.L1(), operator=Difference())
    before = snapshot(optimizer)
    with pytest.raises(RuntimeError, match="strongly convex"):
        run(optimizer, lambda: function(x), 1)
    assert_same(before, snapshot(optimizer))


def test_complex_image_of_a_real_parameter():
    x, signal = torch.zeros(30).double(), torch.tensor(SIGNAL)
    fourier = lambda x: torch.fft.fft(x, norm="ortho")  # noqa: E731
    minimize(AdaAMA([x], prox.L1(0.5), operator=fourier, argmin=argmin.Distance(signal)))
    assert_close(x, torch.fft.ifft(prox.L1(0.5).prox(fourier(signal), 1), norm="ortho").real)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"operator": lambda x: x + 1}, "not linear"),
        ({"operator": torch.relu}, "not linear"),
        ({"operator": lambda x: x.clamp(-50, 50)}, "not linear"),
        ({"operator": operators.Function(lambda x: x.roll(1), lambda y: y.roll(1))}, "dot-product"),
        ({"operator": operators.Function(lambda x: x, lambda y: 1.01 * y)}, "dot-product"),
        ({"operator": torch.ones(3, 7)}, r"\(3, 7\).*\(5,\)"),
        ({"operator": "D"}, "operator.*'D'"),
        ({"operator": Stack([None, None]), "prox": [None]}, "1 entries"),
        ({"prox": prox.L0()}, "convex"),
        ({"argmin": lambda v: v[:2]}, r"argmin returned shape \(2,\)"),
        ({"argmin": None}, "argmin, or a closure"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        AdaAMA([variable(5)], **{"argmin": argmin.Distance(0.0), **options}).step()


def test_ridge_refuses_a_singular_problem():
    with pytest.raises(ValueError, match="strongly convex"):
        argmin.Ridge(DESIGN[:5], LABELS[:5])


@pytest.mark.parametrize(("key", "message"), [("lr", "no lr"), ("weight_decay", "in the closure")])
def test_options_of_adapg_are_refused_in_a_group(key, message):
    with pytest.raises(ValueError, match=message):
        AdaAMA([{"params": [variable(3)], key: 0.5}], prox.L1())
