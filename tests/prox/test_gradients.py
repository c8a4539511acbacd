"""Autograd through every prox, against finite differences."""

import pytest
import torch
from torch.testing import assert_close

from torch_adapg import prox

from ..prox_table import ALL

NUDGE = 1e-6


def special_points(shape):
    """Zeros and ties are where square roots, signs and decompositions have no derivative."""
    random = 2 * torch.randn(shape, dtype=torch.float64)
    zero_row, zero_column = random.clone(), random.clone()
    zero_row[0], zero_column[..., 1] = 0, 0
    points = [random, random / 30, zero_row, zero_column, 0 * random, 1.7 * random.sign()]
    return points + ([2.3 * torch.eye(*shape).double()] if len(shape) == 2 else [])


def slope_if_smooth(function, x, direction):
    """The derivative along a direction; `None` at a kink or a jump."""

    def one_sided(along):
        return (function(x + NUDGE * along) - function(x)) / NUDGE

    other, forward = torch.randn_like(x), one_sided(direction)
    misses = (
        forward + one_sided(-direction),
        forward + one_sided(other) - one_sided(direction + other),
    )
    return forward if max(miss.abs().max() for miss in misses) < 1e-4 else None


@pytest.mark.parametrize("name", ALL)
def test_derivative_in_x_wherever_there_is_one(name, device):
    g, smooth_points = ALL[name].g, 0
    for step in (0.7, 3.3):
        for point in special_points(ALL[name].shape):
            point = point.to(device)
            directions = [torch.randn_like(point) for _ in range(4)]
            slopes = [slope_if_smooth(lambda x: g.prox(x, step), point, d) for d in directions]
            if any(slope is None for slope in slopes):
                continue
            smooth_points += 1
            x, weights = point.clone().requires_grad_(), torch.randn_like(point)
            result = g.prox(x, step)
            assert_close(result.detach(), g.prox(point, step))
            (gradient,) = torch.autograd.grad(result, x, weights)
            found = torch.stack([(gradient * direction).sum() for direction in directions])
            expected = torch.stack([(weights * slope).sum() for slope in slopes])
            assert_close(found, expected, atol=1e-3, rtol=0)
    assert smooth_points >= 2


@pytest.mark.parametrize("name", ALL)
def test_derivative_in_a_learnt_step(name):
    g, shape = ALL[name].g, ALL[name].shape
    x = 2 * torch.randn(shape, dtype=torch.float64, requires_grad=True)
    for step_shape in [(), shape] if g.elementwise else [()]:
        step = (0.2 + 4 * torch.rand(step_shape, dtype=torch.float64)).requires_grad_()
        assert torch.autograd.gradcheck(g.prox, (x, step), fast_mode=True)


def test_derivative_through_a_function_inside_a_rule():
    g = prox.Translated(lambda x, step: x / (1 + step), 1.0)
    x = torch.zeros(3, requires_grad=True)
    g.prox(x, 3.0).sum().backward()
    assert x.grad.tolist() == [0.25] * 3
