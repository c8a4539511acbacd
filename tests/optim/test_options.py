"""Options that people bring from other optimizers: weight decay and cycled momentum."""

import copy

import pytest
import torch
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger
from torch.optim import lr_scheduler as schedulers
from torch.testing import assert_close

from torch_adapg import AdaPG, minimize, prox

from ..models import INPUTS, MODES, TARGETS, train, trained
from ..problems import Lasso, assert_identical, closure_of, run, variable
from ..saving import through_dcp, through_flat_dcp, through_torch_save
from .test_lightning import fit_with_lightning


def test_weight_decay_on_a_fixed_objective_is_a_term_of_the_loss():
    problem, x, y = Lasso(), variable(20, value=1.0), variable(20, value=1.0)
    ours = AdaPG([x], prox.L1(2.0), weight_decay=3.0, initial_step=1e-3)
    losses = run(ours, lambda: problem.f(x), 20)
    run(AdaPG([y], prox.L1(2.0), initial_step=1e-3), lambda: problem.f(y) + 1.5 * y @ y, 20)
    assert_close(x, y)
    assert losses[0] == problem.f(torch.ones_like(x))


@pytest.mark.parametrize("accelerate", [False, True])
def test_weight_decay_of_a_group_gives_ridge_regression(accelerate):
    problem, a, b = Lasso(), variable(12), variable(8)
    groups = [{"params": [a]}, {"params": [b], "weight_decay": 0.0}]
    optimizer = AdaPG(groups, weight_decay=5, accelerate=accelerate, stochastic=False)
    closure = closure_of(optimizer, lambda: problem.f(torch.cat([a, b])))
    for _ in range(5):
        assert closure().item() == pytest.approx(optimizer.step(closure).item())
    result, matrix = minimize(optimizer, closure), problem.matrix
    ridge = torch.tensor([5.0] * 12 + [0.0] * 8).diag()
    best = torch.linalg.solve(matrix.T @ matrix + ridge, matrix.T @ problem.target)
    assert_close(torch.cat([a, b]).detach(), best, atol=1e-5, rtol=0)
    assert result.objective == pytest.approx((problem.f(best) + 2.5 * best[:12] @ best[:12]).item())
    assert_close(torch.cat([a.grad, b.grad]), problem.gradient(best), atol=1e-3, rtol=0)


@pytest.mark.parametrize("g", [None, prox.L2Ball(9.0)])
def test_weight_decay_on_mini_batches_is_decoupled(g):
    x, idle = variable(3), variable(2, value=1.0)
    groups = [{"params": [x]}, {"params": [idle], "weight_decay": 0.3, "lr": 0.5, "prox": g}]
    optimizer, expected = AdaPG(groups, stochastic=True), 1.0
    for _ in range(40):
        run(optimizer, lambda: 1e3 * (x - 2 - torch.randn(3)).square().sum() + 0 * idle.sum(), 1)
        expected *= 1 - 0.5 * optimizer.step_size * 0.3
    assert idle.tolist() == pytest.approx([expected] * 2) and expected < 0.9


@pytest.mark.parametrize("route", [through_torch_save, through_dcp, through_flat_dcp])
def test_weight_decay_is_saved(route, tmp_path, monkeypatch):
    monkeypatch.setitem(MODES, "mini-batch", lambda m: AdaPG(m.parameters(), weight_decay=0.1))
    resumed = route("mini-batch", *trained("mini-batch", 4), tmp_path)
    expected = trained("mini-batch", 8)[0].parameters()
    assert_identical(train("mini-batch", *resumed, range(4, 8)), expected)


def test_weight_decay_comes_from_the_checkpoint():
    optimizers = [AdaPG([variable(2)], weight_decay=value) for value in (0.0, 0.1)]
    for optimizer, state in zip(optimizers, [each.state_dict() for each in optimizers[::-1]]):
        optimizer.load_state_dict(state)
    assert [copy.deepcopy(each).param_groups[0]["weight_decay"] for each in optimizers] == [0.1, 0]


def test_one_cycle_with_its_defaults_cycles_the_momentum():
    ends = []
    for options in ({}, {"cycle_momentum": False}):
        model, optimizer = trained("mini-batch, found out", 0)
        scheduler = schedulers.OneCycleLR(optimizer, 1.0, 100, **options)
        for step in range(99):
            weight, _ = train("mini-batch", model, optimizer, [step])
            scheduler.step()
        ends.append(weight)
    assert not torch.equal(*ends)
    assert_close(*ends, atol=0.02, rtol=0)


@pytest.mark.parametrize("mode", ["mini-batch", "AdaAMA"])
def test_lightnings_monitor(mode, tmp_path):
    monitor = LearningRateMonitor("step", log_weight_decay=True)
    options = {"callbacks": [monitor], "logger": CSVLogger(tmp_path), "log_every_n_steps": 1}
    fit_with_lightning(mode, [(INPUTS, TARGETS)] * 2, **options)
    assert [set(values) for values in monitor.lrs.values()] == [{1.0}] * 2
    assert set(monitor.last_weight_decay_values.values()) == {0.0}
