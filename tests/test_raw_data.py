"""Unscaled data: the metric of accelerated steps, and a quick part of the convergence sweep."""

import copy

import numpy as np
import pytest
import torch

from benchmarks.raw_problems import ALLOWED_ERROR, Regression, draw, real_problems
from torch_adapg import AdaPG, minimize, prox

from .problems import assert_identical, closure_of, outcome, run, variable

both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@both_dtypes
@pytest.mark.parametrize("name", ["breast cancer", "wine", "diabetes"])
def test_real_tables_converge_within_400_calls(name, dtype, device):
    result, error = real_problems()[name].fit(dtype, accelerate=True, device=device)
    assert result.converged and result.evaluations <= 400 and error < ALLOWED_ERROR[dtype]


@both_dtypes
def test_income_column(dtype):
    rng, rows = np.random.default_rng(0), 400
    X = np.c_[
        rng.lognormal(10.5, 0.5, rows), rng.uniform(18, 70, rows), rng.integers(0, 2, (rows, 2))
    ]
    y = X @ [2e-5, 0.03, 1.5, -1] - 2.5 + rng.logistic(size=rows) > 0
    problem = Regression(X, y, "logistic", "L1", 0.002)
    problem.start = rng.uniform(-0.5, 0.5, 5)
    result, error = problem.fit(dtype, accelerate=True)
    assert result.converged and error < ALLOWED_ERROR[dtype]
    assert not outcome(lambda: problem.fit(dtype, accelerate=False, max_steps=300)[0]).converged


@pytest.mark.slow
@both_dtypes
@pytest.mark.parametrize("accelerate", [False, True])
def test_sweep_finds_no_false_convergence(accelerate, dtype):
    converged = []
    for seed in range(0, 98, 7):
        problem, errors = draw(seed), []

        def work():
            result, error = problem.fit(dtype, accelerate, max_steps=600 if accelerate else 150)
            errors.append(error)
            return result

        converged.append(outcome(work).converged)
        assert not converged[-1] or errors[0] < ALLOWED_ERROR[dtype], problem.name
    assert not accelerate or np.mean(converged) > 0.75


@both_dtypes
@pytest.mark.parametrize("seed", [0, 7, 14, 21, 28, 35])
def test_plain_steps_converge_on_the_sweep_once_it_is_standardized(seed, dtype):
    """On the raw columns they almost never do, so the sweep says little about their verdicts."""
    raw = Regression.draw(seed)
    features = (raw.features - raw.means) / raw.spreads
    problem = Regression(features, raw.targets, raw.loss, raw.penalty, 0.02)
    result, error = problem.fit(dtype, accelerate=False)
    assert result.converged and error < ALLOWED_ERROR[dtype], problem.name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "accelerate", "steps"),
    [(67, False, 300), (397, False, 100), (76, True, 250), (24, False, 1000)],
    ids=[
        "probes meet an exponential",
        "the rounds run out",
        "bounds bend a flat valley",
        "a slow dual is feasible",
    ],
)
def test_hard_problems_of_the_sweep_end_honestly(seed, accelerate, steps):
    errors = []

    def work():
        result, error = draw(seed).fit(torch.float32, accelerate, max_steps=steps)
        errors.append(error)
        return result

    result = outcome(work)
    assert result.reason != "infeasible"
    assert not result.converged or errors[0] < ALLOWED_ERROR[torch.float32]


def raw_run(g):
    generator = torch.Generator().manual_seed(0)
    scales = torch.logspace(-2, 4, 6).double()
    matrix = (torch.randn(30, 6, generator=generator).double() + 1) * scales
    target, x, other = torch.randn(30, generator=generator).double(), variable(3), variable(3)
    optimizer = AdaPG([x, other], g, accelerate=True)
    return optimizer, lambda: (matrix @ torch.cat([x, other]) - target).square().sum(), [x, other]


@pytest.mark.parametrize("g", [prox.L1(0.01), prox.L2(0.01), prox.L1Ball(3.0)], ids=repr)
def test_resume_and_interrupt_across_a_change_of_metric(g):
    optimizer, loss, expected = raw_run(g)
    state = torch.get_rng_state()
    run(optimizer, loss, 50)
    assert optimizer._run.method.metric.scales and torch.equal(state, torch.get_rng_state())

    optimizer, loss, found = raw_run(g)
    for _ in range(50):
        calls = []

        def interrupted():
            calls.append(1)
            if len(calls) == 6:  # only the probes of a review come this far
                raise KeyboardInterrupt
            return loss()

        try:
            run(optimizer, interrupted, 1)
        except KeyboardInterrupt:
            run(optimizer, loss, 1)
        saved = copy.deepcopy(optimizer.state_dict())
        optimizer = AdaPG(found, g, accelerate=True)
        optimizer.load_state_dict(saved)
    assert_identical(found, expected)


def test_gradients_after_probes_are_those_of_the_parameters():
    optimizer, loss, parameters = raw_run(prox.L1(0.01))
    for _ in range(45):
        run(optimizer, loss, 1)
    minimize(optimizer, closure_of(optimizer, loss))
    assert_identical([p.grad for p in parameters], torch.autograd.grad(loss(), parameters))


def test_a_prox_with_one_step_may_replace_one_with_a_step_for_each_entry():
    optimizer, loss, parameters = raw_run(prox.L1(0.01))
    run(optimizer, loss, 45)
    optimizer.param_groups[0]["prox"] = prox.Simplex(1e-3)
    run(optimizer, loss, 5)
    assert [p.sum().item() for p in parameters] == pytest.approx([1e-3, 1e-3])


def test_an_elementwise_prox_may_replace_one_with_one_step():
    optimizer, loss, parameters = raw_run(prox.L1Ball(3.0))
    run(optimizer, loss, 45)
    assert min(optimizer._run.method.metric.scales) > 0  # one for each tensor
    optimizer.param_groups[0]["prox"] = prox.Box(1e-9, 1e-9)
    run(optimizer, loss, 5)
    assert all((p == 1e-9).all() for p in parameters)
