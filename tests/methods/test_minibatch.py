import copy
import math

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.testing import assert_close

from torch_adapg import AdaPG, AdaPGWarning, NonFiniteError, minimize, prox, weight_groups

from ..digits import DIGITS, PIXELS, held_out_accuracy
from ..problems import closure_of, run, snapshot, variable


def network(*middle):
    return nn.Sequential(nn.Linear(64, 48), *middle, nn.ReLU(), nn.Linear(48, 10))


def train(model, optimizer, steps=600, *, decay=True, use_closure=True, scale=1.0):
    """Returns the held-out accuracy."""
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    where = next(model.parameters()).device
    pixels, digits = PIXELS.to(where), DIGITS.to(where)
    for _ in range(steps):
        rows = torch.randint(1500, (32,))
        closure = closure_of(
            optimizer, lambda r=rows: scale * cross_entropy(model(pixels[r]), digits[r])
        )
        if not use_closure:
            closure()
        optimizer.step(closure if use_closure else None)
        if decay:
            scheduler.step()
    return held_out_accuracy(model)


@pytest.mark.parametrize("decay", [True, False])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_default_line_trains_a_sparse_network(decay, scale, device):
    model = network().to(device)
    optimizer = AdaPG(weight_groups(model, prox.L1(1e-3 * scale)))
    assert train(model, optimizer, decay=decay, scale=scale) > 0.86 and optimizer.stochastic
    assert (model[0].weight == 0).float().mean() > 0.5


def test_group_lasso_removes_whole_units():
    model = network()
    assert train(model, AdaPG(weight_groups(model, prox.GroupLasso(5e-3)))) > 0.86
    assert (model[0].weight == 0).all(1).sum() >= 10


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_regression_finds_the_support_in_any_unit(unit):
    inputs, truth = unit * torch.randn(2000, 30), torch.tensor([30.0, -20, 10] + [0] * 27) / unit
    targets, w = inputs @ truth + torch.randn(2000), variable(30, dtype=torch.float32)
    optimizer = AdaPG([w], prox.L1(0.4 * unit), stochastic=True)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 1000)
    for rows in torch.randint(2000, (1000, 32)):
        run(optimizer, lambda rows=rows: mse_loss(inputs[rows] @ w, targets[rows]), 1)
        scheduler.step()
    assert_close(unit * w.detach(), unit * truth, atol=0.4, rtol=0)
    assert torch.equal(w == 0, truth == 0)


def test_the_bare_line_trains_a_sparse_network():
    model = network()
    optimizer = AdaPG(model.parameters(), prox=prox.L1(1e-3))
    assert train(model, optimizer, use_closure=False) > 0.86
    assert (model[0].weight == 0).float().mean() > 0.5


def test_with_no_scheduler_the_step_anneals_and_the_weights_come_to_rest():
    model = network()
    optimizer = AdaPG(model.parameters())
    train(model, optimizer, 300, decay=False)
    early = optimizer.step_size
    train(model, optimizer, 1000, decay=False)
    before = model[0].weight.detach().clone()
    assert train(model, optimizer, 200, decay=False) > 0.86 and optimizer.step_size < early / 4
    assert (model[0].weight - before).norm() < 0.2 * before.norm()


def test_with_no_scheduler_the_step_follows_a_vanishing_gradient_down():
    def last_move(late_scale):
        torch.manual_seed(0)
        x = torch.ones(50, requires_grad=True)
        optimizer = AdaPG([x], stochastic=True)
        for step in range(1000):
            x.grad = (x.detach() + 3 * torch.randn(50)) * (1 if step < 400 else late_scale)
            before = x.detach().clone()
            optimizer.step()
        return (x - before).norm().item()

    assert last_move(0.7) == pytest.approx(last_move(1), rel=0.2)
    assert last_move(1e-3) < last_move(1) / 5


def test_mini_batches_declared_fixed_get_a_warning():
    model = network()
    with pytest.warns(AdaPGWarning, match="collapsed.*stochastic=True"):
        train(model, AdaPG(model.parameters(), stochastic=False), 150, decay=False)


@pytest.mark.parametrize("stochastic", [True, None])
def test_extra_calls_leave_no_trace(stochastic):
    model, calls = network(nn.BatchNorm1d(48), nn.Dropout()), []
    optimizer = AdaPG(model.parameters(), stochastic=stochastic)
    closure = closure_of(optimizer, lambda: calls.append(1) or cross_entropy(model(PIXELS), DIGITS))
    for step in range(4):
        random_state, buffers = torch.get_rng_state(), [b.clone() for b in model.buffers()]
        loss = closure()
        expected = (
            [p.grad.clone() for p in model.parameters()],
            [b.clone() for b in model.buffers()],
        )
        after_one_call = torch.get_rng_state()
        torch.set_rng_state(random_state)
        for buffer, value in zip(model.buffers(), buffers):
            buffer.copy_(value)
        calls.clear()
        assert optimizer.step(closure) == loss
        assert torch.equal(torch.get_rng_state(), after_one_call)
        assert_close(([p.grad for p in model.parameters()], list(model.buffers())), expected)
        assert len(calls) <= (1 if stochastic or step else 2)
    assert optimizer.stochastic


def test_accelerate_refuses_a_changing_closure():
    model = network()
    with pytest.raises(ValueError, match="fixed objective"):
        train(model, AdaPG(model.parameters(), accelerate=True), 3)


def test_minimize_says_why_it_cannot_converge():
    x = variable(3)
    optimizer = AdaPG([x])
    with pytest.warns(AdaPGWarning, match="changes between steps"):
        minimize(
            optimizer,
            closure_of(optimizer, lambda: (x - torch.randn(3)).square().sum()),
            max_steps=9,
        )


def test_steps_back_into_the_domain():
    x = variable(1, value=30.0)
    run(AdaPG([x], stochastic=True), lambda: (9 * x - x.log()).sum(), 600)
    assert x.item() == pytest.approx(1 / 9, rel=0.2)


def test_nan_batches_without_a_closure_are_skipped_then_refused():
    x = variable(3, value=1.0)
    optimizer = AdaPG([x], stochastic=True)
    run(optimizer, lambda: x @ x, 3)
    x.grad.fill_(math.nan)
    with pytest.warns(AdaPGWarning, match="skipped"), pytest.raises(NonFiniteError):
        for _ in range(20):
            optimizer.step()
    assert x.isfinite().all()


def test_one_warning_does_not_hide_another():
    x = variable(3)
    optimizer = AdaPG([x], accelerate=True, stochastic=False)
    with pytest.warns(AdaPGWarning) as caught:
        for _ in range(300):
            x.grad = x.detach() - torch.randn_like(x)
            optimizer.step()
    assert ["closure" in str(each.message) for each in caught] == [True, False]
    assert "collapsed" in str(caught[1].message)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("g", [prox.L1, lambda weight: prox.GroupLasso(weight, groups="rows")])
def test_a_tiny_penalty_spares_the_rows_that_training_never_touches(g, sparse):
    model = nn.Sequential(nn.EmbeddingBag(2000, 8, sparse=sparse), nn.Linear(8, 3))
    optimizer, before = AdaPG(model.parameters(), g(1e-9)), model[0].weight.detach().clone()
    for words in torch.randint(50, (300, 16, 2)):
        run(optimizer, lambda: nn.functional.cross_entropy(model(words), words[:, 0] % 3), 1)
    change = (model[0].weight - before).abs()
    assert change[50:].max() < 1e-3 and change[:50].mean() > 0.1


@pytest.mark.parametrize("special", [math.nan, math.inf])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("use_closure", [False, True])
def test_a_run_goes_on_as_if_a_non_finite_batch_had_not_come(special, dtype, use_closure):
    def final(slopes):
        optimizer = AdaPG(
            [x := variable(30, value=1.0, dtype=dtype)], prox.L1(0.1), stochastic=True
        )
        for slope in slopes.to(dtype):
            closure = closure_of(optimizer, lambda slope=slope: x @ slope)
            closure()
            optimizer.step(closure if use_closure else None)
        return snapshot(optimizer)[:2]

    slopes = torch.randn(20, 30)
    slopes[[7, 12], 3] = special
    with pytest.warns(AdaPGWarning, match="skipped"):
        found = final(slopes)
    assert_close(found, final(slopes[slopes.isfinite().all(1)]), atol=0, rtol=0)


def test_the_length_of_a_step_does_not_depend_on_its_own_batch():
    optimizer = AdaPG([x := variable(900, value=1.0)], stochastic=True)
    run(optimizer, lambda: (x - torch.randn(900)).square().sum(), 150)
    lengths = []
    for sign in (1, -1):
        twin = copy.deepcopy(optimizer)
        twin.param_groups[0]["params"][0].grad = torch.full_like(x, sign)
        lengths.append([twin.step() or twin.step_size for _ in range(2)])
    assert lengths[0][0] == lengths[1][0] and lengths[0][1] > lengths[1][1]


def test_a_penalty_spares_a_layer_until_it_has_had_a_gradient():
    early, late = (variable(4, 5, value=0.1) for _ in range(2))
    optimizer = AdaPG([early, late], prox.L1(0.1), stochastic=True)
    run(optimizer, lambda: (early - torch.randn(4, 5) - 1).square().sum() + 0 * late.sum(), 300)
    assert late.min() > 0.09


def test_a_layer_that_the_prox_erases_gets_a_warning():
    model = network()
    with pytest.warns(AdaPGWarning, match=r"no nonzero entry in a weight of shape \(48, 64\)"):
        train(model, AdaPG(weight_groups(model, prox.L1(1.0))), 200)
    assert not model[0].weight.any()


def test_a_constraint_holds_from_the_first_step():
    optimizer = AdaPG([x := variable(9, value=3.0)], prox.Box(-1, 1), stochastic=True)
    run(optimizer, lambda: -x.sum(), 1)
    assert x.tolist() == [1.0] * 9


def test_a_short_run_with_a_decay_ends_sparse():
    model = network()
    assert train(model, AdaPG(weight_groups(model, prox.L1(1e-3))), 100) > 0.7
    assert (model[0].weight == 0).float().mean() > 0.2
