import math

import pytest
import torch

from torch_adapg import AdaPG, AdaPGWarning, minimize, prox

from .problems import Lasso, closure_of, soft, variable


def lasso_run(g=None, start=0.0, **options):
    problem, x = Lasso(), variable(20, value=start)
    optimizer, calls = AdaPG([x], g or prox.L1(2.0), **options), []
    return optimizer, closure_of(optimizer, lambda: calls.append(1) or problem.f(x)), x, calls


@pytest.mark.parametrize("accelerate", [False, True])
def test_result_describes_the_run(accelerate, capsys):
    optimizer, closure, _, calls = lasso_run(accelerate=accelerate)
    result, problem = minimize(optimizer, closure, progress=True), Lasso()
    assert (result.converged, result.reason, result.evaluations) == (True, "converged", len(calls))
    assert result.objective == pytest.approx(problem.objective(problem.solution), rel=1e-12)
    assert {len(column) for column in result.history.values()} == {result.steps}
    assert result.history["objective"][0] == pytest.approx(problem.f(torch.zeros(20).double()))
    assert len(result.plot().lines) == 2 and "minimize" in capsys.readouterr().err
    assert minimize(optimizer, closure).steps < 10


def test_stopping_short_warns_and_a_callback_does_not():
    with pytest.warns(AdaPGWarning, match="accelerate=True"):
        result = minimize(*lasso_run(accelerate=False)[:2], max_steps=5)
    assert (result.converged, result.reason, result.steps) == (False, "max_steps", 5)
    result = minimize(*lasso_run()[:2], callback=lambda so_far: so_far.steps == 3)
    assert (result.converged, result.reason, result.steps) == (False, "callback", 3)


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize(
    "options", [{"initial_step": 1e-25, "start": 1.0}, {"initial_step": 1e6}, {"start": 1e7}]
)
def test_extreme_starts_do_not_fool_the_stopping_test(options, accelerate):
    optimizer, closure, x, _ = lasso_run(accelerate=accelerate, **options)
    assert minimize(optimizer, closure).converged
    torch.testing.assert_close(x.detach(), Lasso().solution, atol=1e-5, rtol=0)


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_converges_at_zero_and_from_the_optimum(dtype, accelerate):
    problem = Lasso(dtype=dtype)
    x = problem.solution.clone().requires_grad_()
    for g, function in [
        (prox.L1(2.0), problem.f),
        (None, lambda x: (problem.matrix @ x).square().sum()),
        (prox.L1(1e4), problem.f),
        (prox.L1(1e4), problem.f),
    ]:
        optimizer = AdaPG([x], g, accelerate=accelerate)
        assert minimize(optimizer, closure_of(optimizer, lambda f=function: f(x))).steps < 3000


def test_a_bare_prox_has_no_objective():
    result = minimize(*lasso_run(lambda x, step: soft(x, 2 * step))[:2])
    assert result.converged and math.isnan(result.objective)


@pytest.mark.parametrize("accelerate", [False, True])
def test_unbounded_objective_is_reported(accelerate):
    x = variable(3, dtype=torch.float32)
    optimizer = AdaPG([x], accelerate=accelerate)
    with pytest.warns(AdaPGWarning, match="unbounded"):
        assert minimize(optimizer, closure_of(optimizer, x.sum)).reason == "unbounded"


def test_bad_calls_are_named():
    optimizer, closure, *_ = lasso_run()
    for call, message in [
        (lambda: minimize(optimizer), "closure"),
        (lambda: minimize(optimizer, closure, tol=-1), "tol.*-1"),
        (lambda: minimize(optimizer, closure, max_steps=0), "max_steps.*0"),
        (lambda: minimize(optimizer, lambda: 1.0), "gradient"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
