"""What people bring from other optimizers: learning rates, weight decay and schedulers."""

import copy
import warnings

import pytest
import torch
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.optim import lr_scheduler as schedulers
from torch.testing import assert_close

from torch_adapg import AdaPG, AdaPGWarning, minimize, prox

from .models import INPUTS, MODES, TARGETS, new_model, train, trained
from .problems import Lasso, assert_identical, closure_of, run, variable
from .saving import through_dcp, through_flat_dcp, through_torch_save
from .test_contract import fit_with_lightning


def warm_up(optimizer):
    return schedulers.LambdaLR(optimizer, lambda step: min(step / 30, 1) * 0.8 ** max(step - 30, 0))


class ByHand:
    def __init__(self, optimizer):
        self.group, self.rates = (
            optimizer.param_groups[0],
            iter([1e-3] * 9 + [1.0] * 9 + [1e-3] * 50),
        )
        self.step()

    def step(self):
        self.group["lr"] = next(self.rates)


@pytest.mark.parametrize("stochastic", [True, None])
@pytest.mark.parametrize(
    ("lr", "schedule", "peak"),
    [
        (1e-3, None, "0.001"),
        (0.01, lambda o: schedulers.CosineAnnealingLR(o, 60), "0.01"),
        (5e-5, warm_up, "5e-05"),
        (1.0, lambda o: schedulers.OneCycleLR(o, 1e-2, 61), "0.01"),
        (1.0, lambda o: schedulers.CyclicLR(o, 1e-4, 1e-2, 20), "0.01"),
        (0.1, None, None),
        (1.0, warm_up, None),
        (1.0, ByHand, None),
        (1.0, lambda o: schedulers.ExponentialLR(o, 0.5), None),
        (1e-3, lambda o: schedulers.OneCycleLR(o, 1.0, 61), None),
        (1.0, lambda o: schedulers.CyclicLR(o, 1e-4, 1.0, 20), None),
    ],
)
def test_an_lr_meant_for_adam_is_named_once(lr, schedule, peak, stochastic):
    x = variable(3, value=1.0)
    optimizer = AdaPG([x], lr=lr, stochastic=stochastic)
    scheduler = schedule and schedule(optimizer)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in range(60):
            run(optimizer, lambda: (x - torch.randn(3)).square().sum(), 1)
            if scheduler:
                scheduler.step()
            if step == 40:
                optimizer.reset()
    said = [str(each.message) for each in caught if each.category is AdaPGWarning]
    assert len(said) == bool(peak)
    assert all(f"at most {peak}," in text and "multiplier" in text for text in said)


def test_a_low_lr_for_one_group_is_deliberate():
    a, b = variable(1, value=1.0), variable(1, value=1.0)
    run(AdaPG([{"params": [a], "lr": 1e-3}, {"params": [b]}]), lambda: (a * a + b * b).sum(), 5)
    assert b.abs() < 0.1 < 0.9 < a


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
    optimizer = AdaPG(groups, weight_decay=5, accelerate=accelerate)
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
    for _ in range(30):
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


def test_a_scheduler_on_adaama_is_named():
    optimizer = MODES["AdaAMA"](new_model())
    warm_up(optimizer)
    with pytest.warns(AdaPGWarning, match="no lr"):
        optimizer.step()


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("g", [prox.L1, lambda weight: prox.GroupLasso(weight, groups="rows")])
def test_a_tiny_penalty_spares_the_rows_that_training_never_touches(g, sparse):
    model = nn.Sequential(nn.EmbeddingBag(2000, 8, sparse=sparse), nn.Linear(8, 3))
    optimizer, before = AdaPG(model.parameters(), g(1e-9)), model[0].weight.detach().clone()
    for words in torch.randint(50, (300, 16, 2)):
        run(optimizer, lambda: nn.functional.cross_entropy(model(words), words[:, 0] % 3), 1)
    change = (model[0].weight - before).abs()
    assert change[50:].max() < 1e-3 and change[:50].mean() > 0.1
