"""`step(closure)` with no options, on raw tables and on full-batch networks."""

import numpy as np
import pytest
import torch
from sklearn import datasets
from torch import nn

from benchmarks import full_batch, full_batch_tasks
from torch_adapg import AdaPG, AdaPGWarning, prox
from torch_adapg._methods.accelerated.lbfgs import MEMORY, PRODUCTS, ROWS, CurvaturePairs

from ..problems import closure_of, run

each_mode = pytest.mark.parametrize(
    "options",
    [
        {},
        {"stochastic": False},
        {"accelerate": "momentum"},
        {"stochastic": True},
        {"capturable": True},
    ],
    ids=str,
)


@pytest.mark.parametrize("table", ["breast_cancer", "wine", "digits"])
def test_logistic_regression_on_raw_tables_is_within_a_percent_in_300_calls(table):
    X, y = getattr(datasets, f"load_{table}")(return_X_y=True)
    X, y = (X[:500], y[:500]) if table == "digits" else (X, y)  # cvxpy takes long on all of it.
    outputs = 1 if y.max() == 1 else y.max() + 1
    optimum = full_batch.least_objective(X, y, outputs)
    for seed in range(2):
        assert full_batch.calls_to_a_percent(X, y, outputs, optimum, seed) <= 300


@pytest.mark.slow
@pytest.mark.parametrize("task", ["poisson_equation", "autoencoder"])
def test_networks_are_not_behind_lbfgs(task):
    task = getattr(full_batch_tasks, task)
    ours, theirs = (full_batch.final_loss(task, name, 0) for name in ("AdaPG", "LBFGS"))
    assert ours < 2 * theirs


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("task", ["curve", "poisson_equation"])
def test_a_step_never_raises_the_loss_by_much(task, seed):
    """Gradients say nothing of a hill between two points, and probes must not wake dead units."""
    torch.manual_seed(seed + 2)
    model, loss = getattr(full_batch_tasks, task)()
    losses = torch.stack(run(AdaPG(model.parameters()), loss, 100)).detach()
    assert (losses[3:] <= 1.05 * losses[2:-1]).all() and losses[-1] < losses[0] / 30


@pytest.mark.parametrize("products", [(0.0, 0.0, 1.0), (1.0, -1.0, 1.0), (1.0, 1.0, np.inf)])
def test_a_pair_whose_products_left_the_range_of_the_dtype_gives_no_model(products):
    table = [0.0] * PRODUCTS
    table[0], table[MEMORY], table[MEMORY * ROWS + MEMORY] = products
    assert CurvaturePairs(slots=(0,)).inverse_hessian_times(table, is_cautious=True) is None


@each_mode
def test_an_erased_layer_is_reported_in_every_mode(options):
    model, inputs = nn.Linear(6, 2), torch.randn(20, 6)
    optimizer = AdaPG(model.parameters(), prox.L1(9.0), **options)
    with pytest.warns(AdaPGWarning, match=r"no nonzero entry in a weight of shape \(2, 6\)"):
        run(optimizer, lambda: (model(inputs) - inputs[:, :2]).square().mean(), 200)
        optimizer.state_dict()  # A capturable step cannot look before that.


class Flaky(prox.Operator):
    elementwise, fails = True, False

    def compute_prox(self, x, step):
        return x / (1 + step) * (torch.nan if self.fails else 1)


@pytest.mark.parametrize("form", ["function", "subclass", "joint"])
@pytest.mark.parametrize("fused", [None, False])
@each_mode
def test_a_prox_that_returns_nan_loses_no_weights(options, fused, form):
    model, inputs, flaky = nn.Linear(6, 2), torch.randn(20, 6), Flaky()
    g = {"function": flaky.compute_prox, "subclass": flaky, "joint": prox.Joint(flaky)}[form]
    optimizer = AdaPG(model.parameters(), g, fused=fused, **options)
    closure = closure_of(optimizer, lambda: (model(inputs) - inputs[:, :2]).square().mean())
    first = [optimizer.step(closure) for _ in range(3)][0]  # noqa: RUF015
    flaky.fails, before = True, [p.detach().clone() for p in model.parameters()]
    if options.get("capturable"):
        optimizer.step(closure)
    else:
        with pytest.raises(FloatingPointError, match=r"prox.*returned NaN"):
            optimizer.step(closure)
    assert all(map(torch.equal, model.parameters(), before))
    flaky.fails = False
    assert [optimizer.step(closure) for _ in range(20)][-1] < first
