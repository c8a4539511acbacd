"""Verdicts on unscaled data: real tables, and a quick part of the convergence sweep."""

import numpy as np
import pytest
import torch

from benchmarks.raw_problems import ALLOWED_ERROR, Regression, draw, real_problems

from ..problems import outcome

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
@pytest.mark.repeated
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
    assert result.objective < result.history["objective"][1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [211, 228, 286, 311, 366])
def test_accelerated_steps_descend_where_rounding_hides_the_subgradient_of_a_long_move(seed):
    result = outcome(lambda: draw(seed).fit(torch.float32, accelerate=True, max_steps=250)[0])
    objectives = np.array(result.history["objective"][1:])
    assert (objectives < 1.1 * np.minimum.accumulate(objectives)).all()
