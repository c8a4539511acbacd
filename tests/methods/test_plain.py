"""The paper's iteration and its theorems, along real runs."""

import math
from itertools import pairwise

import pytest
import torch

from torch_adapg import PRESETS, AdaPG, prox

from ..problems import Lasso, closure_of, soft, variable

each_preset = pytest.mark.parametrize("pair", PRESETS.values(), ids=PRESETS)


def trace(problem, steps, initial_step=1e-4, **options):
    """x^{-1}, x^0, ... and γ_{-1}, γ_0, ..."""
    x = variable(20, value=1.0)
    optimizer = AdaPG(
        [x], prox.L1(problem.weight), initial_step=initial_step, stochastic=False, **options
    )
    closure = closure_of(optimizer, lambda: problem.f(x))
    points, sizes = [x.detach().clone()], [initial_step]
    for _ in range(steps):
        optimizer.step(closure)
        points.append(x.detach().clone())
        sizes.append(optimizer.step_size)
    return points, sizes


def lyapunov(problem, points, sizes, pairs):
    """U_1, U_2, ..., given (q_k, r_k) for k = 0, 1, ..."""
    best, values = problem.objective(problem.solution), []
    for k in range(1, len(points) - 1):
        (q, r), x, before = pairs[k], points[k + 1], points[k]
        step, ratio = sizes[k + 1], sizes[k + 1] / sizes[k]
        distances = (x - problem.solution).square().sum() + (q / r - 1) * (
            x - before
        ).square().sum()
        values.append(
            distances.item() / 2 + step * (1 + q * ratio) * (problem.objective(before) - best)
        )
    return values


def test_presets_are_table_1():
    table = [(10 / 9, 5 / 6), (8 / 5, 24 / 25), (5 / 3, 5 / 6), (1.5, 0.75), (1, 0.5), (2.5, 1)]
    assert [(pair["q"], pair["r"]) for pair in PRESETS.values()] == table


@each_preset
def test_each_step_is_one_iteration_of_the_paper(pair, device):
    problem, q, r = Lasso(device=device), pair["q"], pair["r"]
    x, calls = variable(20, value=1.0, device=device), []
    optimizer = AdaPG([x], prox.L1(2.0), initial_step=1e-3, stochastic=False, **pair)
    closure = closure_of(optimizer, lambda: calls.append(1) or problem.f(x))
    old, step, old_step = x.detach().clone(), 1e-3, 1e-3
    new = soft(old - step * problem.gradient(old), step * 2.0)
    assert optimizer.step(closure).item() == pytest.approx(problem.f(old).item())
    for _ in range(30):
        s, d = new - old, problem.gradient(new) - problem.gradient(old)
        ell, big_l = (d @ s / (s @ s)).item(), (d.norm() / s.norm()).item()
        excess = max(0, step**2 * big_l**2 + 2 * step * ell * (r - 1) - (2 * r - 1))
        brake = math.sqrt((1 - r / q) / excess) if excess else math.inf
        step, old_step = step * min(math.sqrt(1 / q + step / old_step), brake), step
        old, new = new, soft(new - step * problem.gradient(new), step * 2.0)
        optimizer.step(closure)
        torch.testing.assert_close(x.detach(), new, rtol=0, atol=1e-9)
        readings = optimizer.step_size, optimizer.curvature, optimizer.lipschitz, optimizer.residual
        assert readings == pytest.approx((step, ell, big_l, s.norm().item() / old_step), rel=1e-6)
    assert len(calls) == 31


@each_preset
@pytest.mark.parametrize("seed", range(3))
def test_lyapunov_function_never_rises_and_bounds_the_rate(pair, seed):
    problem = Lasso(seed)
    points, sizes = trace(problem, 150, **pair)
    values = lyapunov(problem, points, sizes, [(pair["q"], pair["r"])] * 150)
    assert all(after <= before + 1e-13 for before, after in pairwise(values))
    assert values[-1] < 1e-3 * values[0]
    errors = [problem.objective(x) - problem.objective(problem.solution) for x in points[1:]]
    for last in range(1, 148):
        assert min(errors[: last + 1]) <= values[0] / sum(sizes[2 : last + 3]) + 1e-12


def trace_under_a_varying_schedule(problem, steps):
    """As `trace`, and (q_k, r_k) for k = 0, 1, ..."""
    pairs = [(1.5, 0.75)]

    def schedule(now):
        assert (now.k, now.q, now.r) == (len(pairs) - 1, *pairs[-1])
        q = min(now.q + 1, 3) if now.step_size * now.curvature >= 1 else max(0.9 * now.q, 1)
        pairs.append((q, 0.5 + (q - 0.5) * (0.1 + 0.2 * (now.k % 4))))
        return pairs[-1]

    points, sizes = trace(problem, steps, schedule=schedule, q=1.5, r=0.75)
    assert any(after[0] > before[0] for before, after in pairwise(pairs))
    return points, sizes, pairs


@pytest.mark.parametrize("seed", range(3))
def test_a_varying_schedule_gets_the_step_sizes_of_algorithm_1(seed):
    problem = Lasso(seed)
    points, sizes, pairs = trace_under_a_varying_schedule(problem, 40)
    brakes = []
    for k, ((q, r), (q_next, r_next)) in enumerate(pairwise(pairs)):
        s = points[k + 1] - points[k]
        d = problem.matrix.T @ problem.matrix @ s
        ell, big_l = (d @ s / (s @ s)).item(), (d.norm() / s.norm()).item()
        last_step, step, next_step = sizes[k : k + 3]
        growth = math.sqrt((1 + q * step / last_step) / q_next)
        excess = max(0, step**2 * big_l**2 + 2 * step * ell * (r_next - 1) - (2 * r_next - 1))
        brake = math.sqrt(r_next / q_next * (q / r - 1) / excess) if excess else math.inf
        assert next_step == pytest.approx(step * min(growth, brake), rel=1e-6)
        brakes.append(brake < growth)
    assert any(brakes) and not all(brakes)


@pytest.mark.parametrize("seed", range(3))
def test_lyapunov_function_never_rises_under_a_varying_schedule(seed):
    problem = Lasso(seed)
    values = lyapunov(problem, *trace_under_a_varying_schedule(problem, 150))
    assert all(after <= before + 1e-13 for before, after in pairwise(values))


@each_preset
@pytest.mark.parametrize("initial_step", [1e-8, 1e-3, 1.0])
def test_step_size_respects_the_lower_bound(pair, initial_step):
    problem, q, r = Lasso(), pair["q"], pair["r"]
    _, sizes = trace(problem, 120, initial_step, **pair)
    warm_up = 2 * max(0, math.ceil(math.log(1 / (initial_step * problem.lipschitz), 1 + 1 / q)))
    assert min(sizes[warm_up + 1 :]) >= math.sqrt((1 - r / q) / max(1, q)) / problem.lipschitz


@pytest.mark.parametrize(
    ("answer", "message"),
    [((2.0, 0.75), "raised q"), ((1.0, 1.0), "q > r"), ((1.0, 0.4), "r=0.4"), (1.0, "a pair")],
)
def test_schedule_conditions_are_enforced(answer, message):
    with pytest.raises(ValueError, match=message):
        trace(Lasso(), 3, 1e-6, schedule=lambda now: answer)
