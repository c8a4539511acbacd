"""Mini-batch steps against their formulas, written out again in NumPy."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from torch_adapg import AdaPG, AdaPGWarning, SparsityScheduler, prox

from ..problems import variable

ENTRIES = 40  # So few that the optimizer keeps the start of each.
SCHEDULES = {"constant": lambda k: 1.0, "warm-up and decay": lambda k: min(k / 20, 1 - k / 1000)}


def root_mean_square(values):
    return np.sqrt(np.mean(np.square(values)))


def noisy_regression(scale, lr_at, fused, steps):
    """The points, gradients, step sizes and lrs of a run. There is one more point than steps."""
    rng = np.random.default_rng(0)
    solution = rng.normal(size=ENTRIES)
    x = torch.tensor(scale * rng.normal(size=ENTRIES), requires_grad=True)
    optimizer = AdaPG([x], fused=fused)
    points = [x.detach().numpy().copy()]
    gradients, lengths, lrs = [], [], []
    for k in range(1, steps + 1):
        batch = rng.normal(size=(8, ENTRIES))
        gradients.append(batch.T @ (batch @ (points[-1] - solution) + rng.normal(size=8)))
        lrs.append(lr_at(k))
        x.grad = torch.tensor(gradients[-1])
        optimizer.param_groups[0]["lr"] = lrs[-1]
        optimizer.step()
        lengths.append(optimizer.step_size)
        points.append(x.detach().numpy().copy())
    return points, gradients, lengths, lrs


def expected_lengths(points, gradients, lrs):
    first_size = root_mean_square(points[0])
    unit = np.linalg.norm(gradients[0] * points[0]) / np.abs(gradients[0]).sum()
    unit = min(unit, 0.01 * first_size)
    multiple, growth = 0.25, 1.0
    correlations = []
    steps_at_peak = 0
    for k, (gradient, lr) in enumerate(zip(gradients, lrs), 1):
        steps_at_peak += lr == max(lrs[: k - 1], default=0)
        annealing = 1 / np.clip(steps_at_peak / 300, 1, 10)
        yield unit * multiple * (1 - 0.9**k) * growth * annealing

        start = points[min(k - 1, 1)]  # The way counts from the end of the first step.
        correlations.append(gradient @ (start - points[k - 1]))
        typical = root_mean_square(correlations)
        score = np.clip(correlations[-1] / typical, -1, 1) if typical else 1
        bias = np.clip(np.log(40 / multiple), -0.35, 0.35) * annealing
        gain = 4 / (k + 10) * lr / max(lrs[:k])
        size = root_mean_square(points[k]) / first_size
        growth = max(size / 20, 1)
        limit = (k + 1) / 4 * max(size / growth, 1)
        multiple = min(multiple * np.exp(gain * (score + bias)), limit)


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("scale", [1.0, 0.01], ids=["a start of the right size", "a tiny start"])
def test_the_length_follows_its_formula(scale, schedule, fused):
    points, gradients, lengths, lrs = noisy_regression(scale, SCHEDULES[schedule], fused, 500)
    assert_allclose(lengths, list(expected_lengths(points, gradients, lrs)), rtol=1e-9)


@pytest.mark.parametrize("fused", [None, False])
def test_the_direction_is_nadams(fused):
    points, gradients, lengths, lrs = noisy_regression(
        1.0, SCHEDULES["warm-up and decay"], fused, 60
    )
    for k in range(10, 61):  # Before that, a floor on the divisor may act.
        ages = np.arange(k)[::-1]
        average = np.average(gradients[:k], 0, 0.9**ages)
        mean_square = np.average(np.square(gradients[:k]), 0, 0.99**ages)
        ahead = average + (gradients[k - 1] - average) / (0.9**ages).sum()
        move = lrs[k - 1] * lengths[k - 1] * ahead / np.sqrt(mean_square)
        assert_allclose(points[k - 1] - points[k], move, rtol=1e-8)


class Recorder(prox.Operator):
    """The prox of zero, which keeps the steps that it is given."""

    def __init__(self, *, convex, elementwise):
        self.convex = convex
        self.elementwise = elementwise
        self.steps = []

    def compute_prox(self, x, step):
        self.steps.append(torch.as_tensor(step).clone())
        return x.clone()


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("decays", [False, True])
@pytest.mark.parametrize(("convex", "lag"), [(True, 30), (False, 1)])
def test_the_step_of_the_prox_rises_along_a_cubic_to_its_lag(convex, lag, decays, fused):
    x, g = variable(ENTRIES, value=1.0), Recorder(convex=convex, elementwise=True)
    optimizer = AdaPG([x], g, step_size=0.01, fused=fused)
    for k in range(1, 251):
        lr = 1 - (k - 1) / 300 * decays
        optimizer.param_groups[0]["lr"] = lr
        x.grad = torch.full_like(x, 4.0)  # So D is 4.
        optimizer.step()
        ramp = min(max(k / 200, 2 * (1 - lr)), 1)  # It also ends once lr has halved.
        assert_allclose(g.steps[-1], lag * 0.01 / 4 * ramp**3, rtol=1e-9)


@pytest.mark.parametrize("fused", [None, False])
def test_no_entry_steps_further_than_a_prox_with_one_step_reaches(fused):
    x = variable(2, value=1.0)
    optimizer = AdaPG([x], Recorder(convex=False, elementwise=False), step_size=0.01, fused=fused)
    gradient = np.array([7.0, 1.0])  # Its root mean square is 5.
    for _ in range(200):
        before = x.detach().numpy().copy()
        x.grad = torch.tensor(gradient)
        optimizer.step()
    assert_allclose(before - x.detach().numpy(), 0.01 * gradient / [7, 5], rtol=1e-5)


@pytest.mark.parametrize("fused", [None, False])
def test_a_decay_past_zero_stops_at_zero(fused):
    x = variable(ENTRIES, value=1.0)
    optimizer = AdaPG([x], step_size=0.5, weight_decay=10.0, fused=fused)
    x.grad = torch.ones_like(x)
    optimizer.step()
    assert_allclose(x.detach(), -0.5)


@pytest.mark.parametrize("fused", [None, False])
def test_the_length_grows_with_the_root_of_one_over_the_density(fused):
    def length_at(sparsity):
        x = variable(10, 10, value=1.0)
        optimizer = AdaPG([x], fused=fused)
        SparsityScheduler(optimizer, sparsity, total_steps=20).attach()
        for _ in range(22):  # The gradient keeps its direction, so S stays at its limit.
            x.grad = torch.ones_like(x)
            optimizer.step()
        return optimizer.step_size

    assert length_at(0.75) == pytest.approx(2 * length_at(0.0))


def test_the_length_halves_when_two_batches_in_a_row_are_not_finite():
    def length_after(failures):
        x = variable(ENTRIES, value=1.0)
        optimizer = AdaPG([x])
        for gradient in [1.0] * 10 + [np.nan] * failures + [1.0]:
            x.grad = torch.full_like(x, gradient)
            optimizer.step()
        return optimizer.step_size

    with pytest.warns(AdaPGWarning, match="skipped"):
        assert length_after(2) == pytest.approx(length_after(1) / 2)


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize(("weight", "divisor"), [(1e-8, 1 / 30), (1e-2, 1e-2)])
def test_only_a_tiny_penalty_moves_an_idle_entry_by_short_steps(weight, divisor, fused):
    """D is the idle entry's own h, or else the floor: a thirtieth of the others' gradient."""
    x = variable(ENTRIES, value=1.0)
    optimizer = AdaPG([x], prox.L1(weight), step_size=1e-4, fused=fused)
    for k in range(1000):
        before = x[0].item()
        x.grad = torch.full_like(x, (-1) ** k)
        x.grad[0] = 0.0
        optimizer.step()
    assert before - x[0].item() == pytest.approx(1e-4 * weight / divisor, rel=0.05)
