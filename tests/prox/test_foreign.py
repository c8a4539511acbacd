"""Operators from other libraries, and users' own functions."""

import math

import pytest
import torch
from proxtorch import constraints, operators
from torch.testing import assert_close

from torch_adapg import AdaAMA, AdaPG, argmin, minimize

from ..optional import cp
from ..problems import closure_of, solve, variable

both_modes = pytest.mark.parametrize("accelerate", [False, True])
TARGET = torch.tensor([[3.0, -0.2], [0.7, 1.1], [-2.0, 0.9]]).double()


def nearest(g, target, accelerate):
    x = variable(*target.shape, value=1.0)
    optimizer = AdaPG([x], g, accelerate=accelerate)
    result = minimize(optimizer, closure_of(optimizer, lambda: (x - target).square().sum() / 2))
    return x.detach(), result


@both_modes
@pytest.mark.parametrize(
    ("g", "model"),
    [
        (operators.L1(0.5), lambda x: (0.5 * cp.sum(cp.abs(x)), [])),
        (constraints.Box(0, 1), lambda x: (0, [x >= 0, x <= 1])),
        # ProxTorch's own prox of these three is not that of their value.
        (operators.Huber(2.0, 0.5), lambda x: (cp.sum(cp.huber(x, 0.5)), [])),
        (operators.FusedLasso(0.4), lambda x: (0.4 * cp.sum(cp.abs(cp.diff(x))), [])),
        (constraints.TraceNorm(4.0), lambda x: (0, [cp.normNuc(x) <= 4])),
    ],
)
def test_proxtorch_objects_give_the_optimum_of_their_value(g, model, accelerate):
    penalty, limits = model(reference := cp.Variable((3, 2)))
    least = solve(cp.sum_squares(reference - TARGET.numpy()) / 2 + penalty, limits)
    x, result = nearest(g, TARGET, accelerate)
    assert_close(x, torch.tensor(reference.value), atol=1e-4, rtol=0)
    assert result.objective == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("g", [constraints.L0Ball(2), constraints.Rank(1)])
def test_proxtorch_nonconvex_sets_are_known_for_that(g):
    with pytest.raises(ValueError, match="convex"):
        AdaAMA([torch.zeros(3, 2)], g, argmin=argmin.Distance(0.0))


@pytest.mark.parametrize("kind", [operators.GraphNet2D, operators.GraphNet3D])
def test_graphnet_is_refused_with_a_cure(kind):
    with pytest.raises(TypeError, match=r"GraphNet.*l1_prox"):
        AdaPG([variable(3, 3)], kind(1.0, 0.5))


def test_pyproximal_is_refused_at_once():
    base = type("ProxOperator", (), {"__module__": "pyproximal.ProxOperator"})
    subclass = type("L1", (base,), {"prox": lambda self, x, tau: x})
    with pytest.raises(TypeError, match=r"PyProximal's L1.*NumPy"):
        AdaPG([variable(3)], subclass())


def hard_threshold(x, step):
    return x * (x.abs() > math.sqrt(step))


class HardThreshold:
    convex, prox = False, staticmethod(hard_threshold)


hard_threshold.convex = False


@both_modes
@pytest.mark.parametrize("g", [hard_threshold, HardThreshold()])
def test_nonconvex_prox_without_a_value(g, accelerate):
    target = torch.tensor([3.0, -0.01, -5.0]).double()
    x, result = nearest(g, target, accelerate)
    assert result.converged and x.tolist() == pytest.approx([3, 0, -5])
