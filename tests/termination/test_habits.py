"""Verdicts under what users write: clipping, SI units, distributions, and very flat problems."""

import math
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import distributions
from torch.nn import functional
from torch.testing import assert_close

from benchmarks import composite_problems, curve_fits
from benchmarks.raw_problems import ALLOWED_ERROR, draw
from benchmarks.smooth_problems import PROBLEMS
from torch_adapg import AdaPG, AdaPGWarning, PrimalDual, minimize, prox, solve

from ..problems import Lasso, closure_of, outcome, variable

# `torch.compile` turns the default of this option off, for the rest of the process.
Normal, MultivariateNormal = (
    partial(kind, validate_args=True)
    for kind in (distributions.Normal, distributions.MultivariateNormal)
)
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
OPTIMIZERS = {
    "plain": partial(AdaPG, stochastic=False),
    "momentum": lambda *given: AdaPG(*given, accelerate="momentum"),
    "accelerated": lambda *given: AdaPG(*given, accelerate=True),
    "primal-dual": lambda x, g: PrimalDual(x, terms=[(g, None)]),
}
each_optimizer = pytest.mark.parametrize("build", OPTIMIZERS.values(), ids=OPTIMIZERS)


@both_dtypes
@each_optimizer
@pytest.mark.parametrize("fault", ["norm", "value", "scaled", "detached"])
def test_a_gradient_that_is_not_the_losss_is_named(fault, build, dtype):
    problem, x = Lasso(dtype=dtype), variable(20, dtype=dtype)
    optimizer = build([x], prox.L1(problem.weight))

    def closure():
        optimizer.zero_grad()
        loss = problem.f(x) + (fault == "detached") * 3 * (x.detach() - 1).square().sum()
        (loss * (0.5 if fault == "scaled" else 1)).backward()
        if fault == "norm":
            torch.nn.utils.clip_grad_norm_([x], 5.0)
        if fault == "value":
            torch.nn.utils.clip_grad_value_([x], 1.0)
        return loss

    with pytest.warns(AdaPGWarning, match="gradient is not that of the loss.*clip"):
        assert minimize(optimizer, closure, max_steps=3000).reason == "stalled"


@each_optimizer
def test_a_closure_with_no_zero_grad_finds_the_solution(build):
    problem, x = Lasso(), variable(20)
    x.grad = torch.ones_like(x)

    def closure():
        (loss := problem.f(x)).backward()
        return loss

    assert minimize(build([x], prox.L1(problem.weight)), closure, tol=1e-9).converged
    assert_close(x.detach(), problem.solution, atol=1e-4, rtol=0)


SAMPLE = 0.3 + 0.01 * torch.randn(50, generator=torch.Generator().manual_seed(0)).double()
LIKELIHOODS = {
    "Normal": lambda p: -Normal(p[0], p[1]).log_prob(SAMPLE).mean(),
    "MultivariateNormal": lambda p: (
        -MultivariateNormal(p[:1], p[1:, None] ** 3 / p[1].abs()).log_prob(SAMPLE[:, None]).mean()
    ),
    "gaussian_nll_loss": lambda p: functional.gaussian_nll_loss(
        p[0].expand(50), SAMPLE, (p[1] * p[1].abs()).expand(50)
    ),
    "math": lambda p: (
        0 * math.log(p[1].item()) + p[1].log() + ((SAMPLE - p[0]) / p[1]).square().mean() / 2
    ),
}


@each_optimizer
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_point_outside_the_domain_is_retried_shorter(name, build):
    p, rejected = torch.tensor([0.3, 1.0], dtype=torch.float64, requires_grad=True), []

    def loss():
        rejected.append(p[1].item() <= 0)
        return LIKELIHOODS[name](p)

    optimizer = build([p], prox.Box(-10.0, 10.0))
    assert minimize(optimizer, closure_of(optimizer, loss)).converged and any(rejected)
    assert p.tolist() == pytest.approx([SAMPLE.numpy().mean(), SAMPLE.numpy().std()], rel=1e-2)


def test_an_error_at_the_start_or_of_another_kind_or_from_a_batch_is_raised():
    with pytest.raises(ValueError, match="to satisfy the constraint"):
        solve(LIKELIHOODS["Normal"], torch.tensor([0.0, -1.0]))
    with pytest.raises(ValueError, match="invalid literal"):
        solve(lambda x: (x - 1).square().sum() + (x[0] > 0.5 and int("one")), torch.zeros(1))
    optimizer = AdaPG([x := variable(1)], stochastic=True)
    optimizer.step(closure_of(optimizer, lambda: -Normal(x, 1.0).log_prob(SAMPLE).mean()))
    with pytest.raises(ValueError, match="within the support"):
        optimizer.step(
            closure_of(optimizer, lambda: -Normal(x, 1.0).log_prob(SAMPLE * math.nan).mean())
        )


@both_dtypes
@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("spectral line", [4, 4.996e-7, 1e-9]),
        ("spectral line", [4, 4.998e-7, 7e-10]),
        ("refractive index", [1.4, 3e-15]),
        ("Arrhenius", [3e12, 9500]),
    ],
)
def test_parameters_in_si_units_are_fitted(name, start, dtype):
    function, ends, truth, _ = curve_fits.CURVES[name]
    inputs, truth = torch.linspace(*ends, 200).double(), torch.tensor(truth, dtype=torch.float64)
    clean = function(truth, inputs)
    targets = clean + 0.02 * clean.std() * torch.randn(200)
    best = scipy.optimize.least_squares(
        lambda shares: (function(truth * torch.tensor(shares), inputs) - targets) / clean.std(),
        np.ones(len(truth)),
    )
    inputs, targets = inputs.to(dtype), targets.to(dtype)
    result = solve(
        lambda b: (function(b, inputs) - targets).square().sum(), torch.tensor(start, dtype=dtype)
    )
    assert result.converged
    assert result.objective == pytest.approx(2 * best.cost * clean.var().item(), rel=1e-3)


def test_a_plateau_that_rounding_hides_is_stalled_and_an_unused_entry_is_not():
    inputs = torch.arange(1.0, 11)
    targets = 200 * (1 - (-inputs / 2).exp())

    def f(b):
        return (b[0] * (1 - (-b[1] * inputs).exp()) - targets).square().mean()

    with pytest.warns(AdaPGWarning, match="stalled.*plateau.*float64"):
        assert solve(f, torch.tensor([150.0, 120.0])).reason == "stalled"
    assert solve(lambda b: (b[0] - targets).square().mean(), torch.tensor([150.0, 120.0])).converged


@pytest.mark.parametrize("start", [[1500, 45, 1.18], [2000, 50, 1.25]])
def test_a_bent_valley_is_followed_to_its_end_or_stalled(start):
    function, ends, truth, _ = curve_fits.CURVES["power law"]
    inputs = torch.linspace(*ends, 150)
    targets = function(torch.tensor(truth), inputs) + 1e-3 * torch.randn(150)

    def f(b):
        return (function(b, inputs) - targets).square().mean()

    result = outcome(lambda: solve(f, torch.tensor(start), max_steps=1000))
    # Even a run that gives up must reach the valley's floor. The start is 1e8 times as high.
    assert result.objective <= (1.001 if result.converged else 100) * f(torch.tensor(truth))


@pytest.mark.parametrize("size", [3, 10, 40, 80])
@pytest.mark.parametrize("condition", [1e8, 1e10, 1e12])
def test_one_very_flat_direction_is_found_or_the_result_is_not_sure(condition, size):
    left, right = (torch.linalg.qr(torch.randn(n, size).double()).Q for n in (200, size))
    values = torch.cat([torch.linspace(1, 0.3, size - 1), torch.tensor([1 / condition])])
    matrix, targets = left * values @ right, left.sum(1) + 0.3 * torch.randn(200)
    least = (targets - left @ (left.T @ targets)).square().sum()
    result = outcome(
        lambda: solve(lambda x: (matrix @ x - targets).square().sum(), 0 * right[0], max_steps=200)
    )
    is_sure = result.converged and "unless a direction is far flatter" not in result.message
    without_flat_direction = least + (left[:, -1] @ targets).square()
    assert result.objective <= 1.001 * (least if is_sure else without_flat_direction)


def test_the_more_garbow_hillstrom_functions_reach_their_published_minima():
    minima = {"bard": 8.21487e-3, "kowalik osborne": 3.07505e-4, "brown dennis": 85822.2}
    minima |= {"osborne 1": 5.46489e-5, "osborne 2": 4.01377e-2, "watson": 2.28767e-3}
    minima |= {"rosenbrock": 0, "wood": 0, "helical valley": 0, "brown badly scaled": 0}
    for name, least in minima.items():
        f, start = PROBLEMS[name]
        result = solve(f, torch.tensor(start, dtype=torch.float64))
        assert result.converged and result.objective == pytest.approx(least, rel=1e-5, abs=1e-8), (
            name
        )


@pytest.mark.slow
@both_dtypes
@pytest.mark.repeated
@pytest.mark.usefixtures("each_method")
def test_the_sweeps_of_terms_and_of_curves_find_no_false_verdict(dtype):
    fits = [(composite_problems.draw(seed), 1500, 1e-4) for seed in range(8)]
    fits += [(curve_fits.draw(seed), 300, ALLOWED_ERROR[dtype]) for seed in range(14)]
    converged = 0
    for problem, steps, allowed in fits:
        errors = []

        def work():
            result, error = problem.fit(dtype, max_steps=steps)
            errors.append(error)
            return result

        result = outcome(work)
        converged += result.converged
        assert result.reason not in ("infeasible", "unbounded"), problem.name
        assert not result.converged or errors[0] < allowed, problem.name
    assert converged >= 8


@pytest.mark.slow
@both_dtypes
def test_plain_adaama_does_not_take_weak_rows_for_infeasible_ones(dtype):
    result = outcome(lambda: draw(499).fit(dtype, accelerate=False, max_steps=1000)[0])
    assert result.reason in ("max_steps", "stalled")
