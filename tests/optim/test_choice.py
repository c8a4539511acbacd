"""Which steps AdaPG takes: by its options, by the form of the loop, and on proof."""

import copy
import io
import json
import math
import random
import warnings

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss
from torch.testing import assert_close

from torch_adapg import AdaPG, AdaPGWarning, minimize, prox

from ..problems import Lasso, assert_identical, closure_of, run, variable


def method_of(optimizer):
    return json.loads(optimizer.state_dict()["param_groups"][0]["run"]["numbers"])["method"]


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 8), nn.ReLU(), nn.Linear(8, 2))


def steady(now):
    return now.q, now.r


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ("mini-batch", "accelerated", "accelerated")),
        ({"accelerate": False}, ("mini-batch", "plain", "plain")),
        ({"stochastic": True, "q": 2.0}, ("mini-batch",) * 2),
        ({"step_size": 0.01, "initial_step": 0.1}, ("mini-batch",) * 2),
        ({"accelerate": "momentum", "initial_step": 1e-3}, ("momentum",) * 3),
        ({"stochastic": False}, ("plain",) * 3),
        ({"q": 1.5}, ("plain",) * 3),
        ({"r": 0.75}, ("plain",) * 3),
        ({"initial_step": 1e-3}, ("plain",) * 3),
        ({"schedule": steady}, ("plain",) * 3),
    ],
)
def test_the_table_for_step_step_with_a_closure_and_minimize(options, expected):
    problem = Lasso()
    for loop, method in zip(("step", "closure", "minimize"), expected):
        optimizer = AdaPG([x := variable(20)], prox.L1(2.0), **options)
        closure = closure_of(optimizer, lambda: problem.f(x))
        if loop == "minimize":
            assert minimize(optimizer, closure).converged
        for _ in range(0 if loop == "minimize" else 3):
            closure()
            optimizer.step(closure if loop == "closure" else None)
        assert method_of(optimizer) == method and optimizer.stochastic == (method == "mini-batch")


HABITS = "same batch", "new batch", "no gradient", "NaN", "shrink", "half", "accumulate", "save"


def odd_loop(seed, **options):
    """A random sequence of things that a loop may do, with no closure."""
    draw, model = random.Random(seed), network()
    groups = [{"params": model[0].parameters()}, {"params": model[2].parameters(), "lr": 0.5}]
    g, decay = draw.choice([None, prox.L1(0.01), prox.TopK(9)]), draw.choice([0, 0.1])
    optimizer = AdaPG(groups, g, weight_decay=decay, **options)
    inputs = torch.randn(16, 6)
    for habit in ["same batch", *draw.choices(draw.sample(HABITS, 2), k=12)]:
        inputs = torch.randn(16, 6) if habit == "new batch" else inputs
        if habit != "accumulate":
            optimizer.zero_grad(set_to_none=draw.random() < 0.5)
        if habit != "no gradient":
            mse_loss(model(inputs), inputs[:, :2]).backward()
        if habit == "half":  # Networks take turns.
            model[draw.choice([0, 2])].zero_grad()
        if habit == "NaN" and draw.random() < 0.5:
            model[0].bias.grad[0] = math.nan
        if habit == "save":
            optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            optimizer.step()
        yield [p.detach().clone() for p in model.parameters()], [str(w.message) for w in caught]
        if habit == "shrink":
            for p in model.parameters():
                p.data.mul_(0.999)
        if habit == "NaN":
            optimizer.zero_grad()


@pytest.mark.parametrize("seed", range(40))
def test_no_loop_without_a_closure_differs_from_stochastic_true(seed):
    steps = zip(list(odd_loop(seed)), list(odd_loop(seed, stochastic=True)), strict=True)
    for (found, said), (expected, declared_said) in steps:
        assert_identical(found, expected)
        assert said == declared_said


@pytest.mark.parametrize(
    "change", ["batch", "dropout", "weights", "no loss", "clipping", "freed graph", "accumulation"]
)
def test_a_closure_with_no_proof_takes_the_steps_of_stochastic_true(change):
    def final(**options):
        model, calls, done = network(), [], []
        optimizer, inputs = (
            AdaPG(model.parameters(), prox.L1(0.01), **options),
            torch.randn(4096, 6),
        )

        def loss():
            rows = inputs[len(done) % 2 :: 2] if change == "batch" else inputs
            hidden = nn.functional.dropout(model[0](rows), 0.01 * (change == "dropout"))
            return mse_loss(model[1:](hidden), rows[:, :2])

        def closure():
            calls.append(1)
            (value := built if change == "freed graph" else loss()).backward()
            if change == "clipping":
                nn.utils.clip_grad_norm_(model.parameters(), 0.1)
            return None if change == "no loss" else value

        for _ in range(6):
            optimizer.zero_grad()
            built = loss()
            if change == "accumulation":
                built.backward()
            optimizer.step(closure)
            done.append(1)
            if change == "weights":
                model[0].weight.data.mul_(0.99)
        assert optimizer.stochastic and len(calls) <= 7
        return model.parameters()

    assert_identical(final(), final(stochastic=True))


def test_labels_that_change_under_a_head_of_zeros_are_no_fixed_closure():
    """Every batch then has the same loss, and mirrored labels give gradients of the same size."""
    optimizer, inputs = AdaPG([w := variable(5)]), torch.randn(9, 5).double()
    for sign in (1, -1, 1):
        run(optimizer, lambda: nn.functional.softplus(sign * inputs @ w).mean(), 1)
    assert optimizer.stochastic


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sums_in_another_order_are_no_change(dtype):
    problem, x = Lasso(dtype=dtype), variable(20, dtype=dtype)
    optimizer = AdaPG([x], prox.L1(2.0))

    def loss():
        parts = torch.randperm(40).chunk(4)
        return sum((problem.matrix[k] @ x - problem.target[k]).square().sum() for k in parts) / 2

    run(optimizer, loss, 200)
    assert not optimizer.stochastic
    assert_close(x.detach(), problem.solution, atol=1e-3, rtol=0)


@pytest.mark.parametrize("accelerate", [None, False])
@pytest.mark.parametrize("fixed_steps", [10, 200])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_change_that_starts_late_ends_the_steps_for_good(fixed_steps, dtype, accelerate):
    problem, x = Lasso(dtype=dtype), variable(20, dtype=dtype)
    optimizer = AdaPG([x], prox.L1(2.0), accelerate=accelerate)
    run(optimizer, lambda: problem.f(x), fixed_steps)
    before, other = x.detach().clone(), Lasso(1, dtype)
    with pytest.warns(AdaPGWarning, match="closure changes.*stochastic=True"):
        run(optimizer, lambda: other.f(x), 1)
    assert optimizer.stochastic and (x - before).abs().max() < 0.01
    run(optimizer, lambda: other.f(x), 5)
    assert optimizer.stochastic


@pytest.mark.parametrize("repeats", [2, 3, 5])
def test_several_steps_on_each_batch_end_at_the_second_batch(repeats):
    optimizer = AdaPG((model := network()).parameters())
    for batch, inputs in enumerate(torch.randn(3, 16, 6)):
        run(optimizer, lambda: mse_loss(model(inputs), inputs[:, :2]), repeats)
        assert optimizer.stochastic == (batch > 0)


def test_a_rare_edit_by_hand_is_a_new_start_and_a_clamp_after_each_step_is_a_habit():
    problem, x = Lasso(), variable(20)
    run(optimizer := AdaPG([x], prox.L1(2.0)), lambda: problem.f(x), 10)
    for start in (3.0, -1.0, 0.5):
        x.data.fill_(start)
        run(optimizer, lambda: problem.f(x), 100)
    assert_close(x.detach(), problem.solution)
    with pytest.warns(AdaPGWarning, match="weights keep being edited"):
        for _ in range(9):
            x.data.clamp_(-0.1, 0.1)
            run(optimizer, lambda: problem.f(x), 1)
    assert optimizer.stochastic


def test_a_step_with_no_closure_ends_them_too_and_reset_asks_again():
    problem, x = Lasso(), variable(20)
    run(optimizer := AdaPG([x]), lambda: problem.f(x), 3)
    optimizer.step()
    assert optimizer.stochastic
    optimizer.reset()
    run(optimizer, lambda: problem.f(x), 2)
    assert not optimizer.stochastic


def test_minimize_polishes_what_mini_batch_steps_began():
    problem, x = Lasso(), variable(20)
    optimizer = AdaPG([x], prox.L1(2.0))
    closure = closure_of(optimizer, lambda: problem.f(x))
    for _ in range(5):
        closure()
        optimizer.step()
    assert minimize(optimizer, closure).converged
    assert_close(x.detach(), problem.solution, atol=1e-5, rtol=0)


def test_weight_decay_on_a_fixed_closure_is_refused_with_both_spellings():
    optimizer = AdaPG([x := variable(3, value=1.0)], weight_decay=0.1)
    run(optimizer, lambda: x @ x, 1)
    before = x.detach().clone()
    for _ in range(2):
        with pytest.raises(
            ValueError, match=r"weight_decay=0.1.*stochastic=True.*SquaredL2\(0.1\)"
        ):
            run(optimizer, lambda: x @ x, 1)
    assert torch.equal(x, before)


def test_only_the_steps_in_use_have_buffers():
    def copies(**options):
        optimizer = AdaPG([x := variable(11_000, value=1.0)], **options)
        for steps in (0, 3):
            run(optimizer, lambda: x @ x, steps)
            tensors = filter(torch.is_tensor, optimizer.state[x].values())
            yield round(sum(t.numel() for t in tensors) / len(x), 1)

    assert [*copies()] == [2.1, 24] and [*copies(accelerate=False)] == [2.1, 2]
    assert [*copies(stochastic=True)] == [2.1, 2.1] and [*copies(stochastic=False)] == [2, 2]


@pytest.mark.parametrize("options", [{}, {"stochastic": False}, {"stochastic": True}], ids=str)
def test_groups_are_plain_data_and_a_checkpoint_is_linear_in_them(options):
    sizes = []
    for count in (20, 200):
        xs = [variable(2, value=1.0) for _ in range(count)]
        optimizer = AdaPG([{"params": [x]} for x in xs], **options)
        run(optimizer, lambda: torch.cat(xs).square().sum(), 3)
        json.dumps([group | {"params": []} for group in optimizer.param_groups])
        torch.save(optimizer.state_dict(), file := io.BytesIO())
        sizes.append(len(file.getvalue()))
    assert sizes[1] < 10.5 * sizes[0]


def test_a_loss_with_kinks_that_stops_the_steps_is_named():
    problem, x = Lasso(), variable(20)
    with pytest.warns(AdaPGWarning, match="probably not smooth.*stochastic=True"):
        run(AdaPG([x]), lambda: (problem.matrix @ x - problem.target).abs().sum(), 400)
