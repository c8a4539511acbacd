"""Mini-batch steps against their formulas, written out again in NumPy."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from torch_adapg import AdaPG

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
