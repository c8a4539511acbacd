import math
import pickle

import numpy as np
import pytest
import torch
from sklearn.isotonic import isotonic_regression
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

from torch_adapg import AdaPG, minimize, prox

from ..optional import cp
from ..problems import closure_of, run, soft, solve, variable
from ..prox_table import ALL, CONVEX, NONCONVEX

STEPS = (0.01, 1.0, 30.0)
# These loop until the data says stop, which a tensor without values cannot do.
READS_FROM_THE_DEVICE = ("Slope", "TotalVariation1D", "FusedLasso", "Monotone", "variation")
BY_MOREAUS_IDENTITY = prox.Operator._conjugate_prox
# These need an order of the numbers, or are built on one that does.
REAL_ONLY = {
    *("Hinge", "Pinball", "LogBarrier", "NegativeEntropy", "TotalVariation1D", "FusedLasso", "Box"),
    *("Box of numbers", "NonNegative", "Simplex", "HalfSpace", "SecondOrderCone", "Monotone"),
    *("Monotone down", "Scaled", "Translated", "Conjugate of a set", "Conjugate of a box"),
    *("SeparableSum", "OrthogonalComposition", "L1 + Box", "L1 + variation"),
}


def each(table):
    return pytest.mark.parametrize("case", table.values(), ids=table)


def draw(case, dtype=torch.float64):
    return 2 * torch.randn(case.shape, dtype=dtype)


def minimize_with_cvxpy(case, smooth):
    """The minimizer of smooth + g, and the least value."""
    x = cp.Variable(case.shape)
    model = case.model(x)
    if not isinstance(model, tuple):
        model = (0, model) if isinstance(model, list) else (model, [])
    value = solve(smooth(x) + model[0], model[1])
    return torch.tensor(x.value), value


def test_the_table_covers_every_operator():
    assert {type(case.g).__name__ for case in ALL.values()} >= set(prox.__all__) - {"Operator"}
    assert all(case.g.convex == (name in CONVEX) for name, case in ALL.items())


@each(CONVEX)
def test_convex_operator_matches_cvxpy(case, device):
    for step in STEPS:
        v = draw(case)
        expected, least = minimize_with_cvxpy(
            case, lambda x, v=v, step=step: cp.sum_squares(x - v.numpy()) / (2 * step)
        )
        point = case.g.prox(v.to(device), step)
        assert_close(point.cpu(), expected, atol=1e-4, rtol=0)
        value = case.g(point).cpu() + (point.cpu() - v).square().sum() / (2 * step)
        assert value.item() == pytest.approx(least, rel=1e-7, abs=1e-7)
        if not isinstance(case.g, prox.Joint):  # Moreau's identity, with cvxpy's side of it
            dual = prox.Conjugate(case.g).prox(v.to(device) / step, 1 / step)
            assert_close(step * dual.cpu(), v - expected, atol=1e-4, rtol=0)


@each(CONVEX)
def test_firm_nonexpansiveness(case):
    for step in STEPS * 5:
        x, y = draw(case), draw(case)
        gap = case.g.prox(x, step) - case.g.prox(y, step)
        assert gap.square().sum() <= (gap * (x - y)).sum() + 1e-10


@each({n: c for n, c in CONVEX.items() if type(c.g)._conjugate_prox is not BY_MOREAUS_IDENTITY})
def test_conjugate_prox_of_its_own_obeys_moreaus_identity(case):
    for step in STEPS * 5:
        dual = prox.Conjugate(case.g).prox((x := draw(case)) / step, 1 / step)
        assert_close(case.g.prox(x, step) + step * dual, x)


@each(NONCONVEX)
@pytest.mark.parametrize("step", [0.01, 1.0, 2.7, 3.0, 3.5, 4.2, 30.0])
def test_nonconvex_operator_matches_brute_force(case, step):
    if case.candidates:
        x = draw(case)
        nearest = min(np.square(point - x.numpy()).sum() for point in case.candidates(x.numpy()))
        found = (case.g.prox(x, step) - x).square().sum().item()
        assert found == pytest.approx(nearest, abs=1e-5)
        assert case.g(x) == math.inf
        return
    x, grid = torch.linspace(-12, 12, 241).double(), np.arange(-13_000, 13_001)[:, None] / 1000
    least = (case.value(grid) + (grid - x.numpy()) ** 2 / (2 * step)).min(0)
    for steps in (step, torch.full_like(x, step)):
        point = case.g.prox(x, steps).numpy()
        assert (case.value(point) + (point - x.numpy()) ** 2 / (2 * step) <= least + 1e-9).all()
    assert case.g(x).item() == pytest.approx(case.value(x.numpy()).sum())


@each(ALL)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_awkward_inputs(case, dtype):
    random = draw(case, dtype)
    zero_row = random.clone()
    zero_row[0] = 0
    strided = random.flip(0).t().contiguous().t()
    for x in (random, 1e4 * random, 1e-4 * random, zero_row, 0 * random, random.sign(), strided):
        before = x.clone()
        for step in (1e-6, 1.0, 1e6):
            point = case.g.prox(x, step)
            assert point.shape == x.shape and point.dtype is dtype and point.isfinite().all()
            assert case.g(point).isfinite() and case.g(point).shape == ()
            point += 1
            assert torch.equal(x, before)
    empty = torch.empty(0, case.shape[-1], dtype=dtype)
    assert case.g.prox(empty, 1.0).shape == empty.shape and case.g(empty) == 0


@each(ALL)
@pytest.mark.parametrize("size", [3e19, 1e-25])
def test_entries_whose_squares_are_out_of_range(case, size):
    x = size * draw(case, torch.float32)
    step = min(size, 1.0)
    expected = case.g.prox(x.double(), step)
    scale = max(expected.abs().max().item(), min(size, 1.0))
    assert_close(case.g.prox(x, step).double(), expected, atol=1e-4 * scale, rtol=0)


@pytest.mark.parametrize("size", [1e19, 8e37])
def test_ball_keeps_the_direction_of_a_huge_point(size):
    assert_close(prox.L2Ball().prox(size * torch.tensor([3.0, 4.0]), 1), torch.tensor([0.6, 0.8]))


@each({name: case for name, case in CONVEX.items() if case.g._takes_entry_steps()})
def test_a_step_for_each_entry_matches_cvxpy(case, device):
    v, steps = draw(case), (2 * torch.randn(case.shape).double()).exp()
    expected, _ = minimize_with_cvxpy(
        case, lambda x: cp.sum_squares(cp.multiply(steps.numpy() ** -0.5, x - v.numpy())) / 2
    )
    v, steps = v.to(device), steps.to(device)
    dual = prox.Conjugate(case.g)._unchecked_prox(v / steps, 1 / steps)
    for point in (case.g._unchecked_prox(v, steps), v - steps * dual):
        assert_close(point.cpu(), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_group_steps_over_twenty_decades_meet_the_optimality_condition(dtype):
    steps = 10 ** (20 * torch.rand(200, 8, dtype=dtype) - 14)
    v = torch.randn_like(steps) * steps.sqrt() + 0.3 * steps
    point = prox.GroupLasso(0.3)._unchecked_prox(v, steps)
    assert_close(
        point + steps * 0.3 * point / point.norm(dim=1, keepdim=True), v, atol=0, rtol=1e-5
    )


@each({name: case for name, case in ALL.items() if hasattr(case.g, "_project")})
def test_a_projected_point_is_feasible_and_stays(case):
    for _ in range(20):
        point = case.g.prox(30 * draw(case, torch.float32), 1.0)
        assert case.g(point) == 0
        assert_close(case.g.prox(point, 1.0), point, atol=1e-5 * point.abs().max(), rtol=0)
    assert any(case.g(5 * draw(case)) == math.inf for _ in range(5))


@each({name: ALL[name] for name in sorted(REAL_ONLY)})
def test_complex_input_is_refused_where_it_has_no_meaning(case):
    with pytest.raises(TypeError, match="complex"):
        case.g.prox(draw(case, torch.complex128), 0.7)


@each({name: case for name, case in ALL.items() if name not in REAL_ONLY})
def test_complex_input_is_solved(case):
    x = draw(case, torch.complex128)
    point = case.g.prox(x, 0.7)

    def cost(p):
        return case.g(p) + (p - x).abs().square().sum() / 1.4

    for spread in (1e-3, 0.1, 1.0) * 7:
        rival = case.g.prox(x + spread * draw(case, torch.complex128), 0.7)
        assert cost(point) <= cost(rival) + 1e-9 < math.inf


@each(ALL)
def test_second_device(case, second_device):
    x = draw(case)
    point = case.g.prox(x.to(second_device), 0.7)
    assert point.device == case.g(point).device == second_device
    assert_close(point.cpu(), pickle.loads(pickle.dumps(case.g)).prox(x, 0.7))


@each(
    {name: c for name, c in ALL.items() if not any(word in name for word in READS_FROM_THE_DEVICE)}
)
@pytest.mark.skipif(
    torch.__version__ < "2.14" and not torch.cuda.is_available(),
    reason="older fake tensors need a CUDA driver",
)
def test_no_host_read_on_cuda_tensors(case):
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.empty(case.shape, device="cuda")
        assert case.g.prox(x, 0.7).is_cuda and case.g(x).is_cuda


@each(ALL)
@pytest.mark.parametrize("accelerate", [False, True])
def test_drives_adapg(case, accelerate):
    target, scales = draw(case), 1 + (4 if case.g.convex else 0.3) * torch.rand(case.shape).double()
    x = variable(*case.shape, value=0.1)
    optimizer = AdaPG([x], case.g, accelerate=accelerate)
    closure = closure_of(optimizer, lambda: (scales * (x - target)).square().sum() / 2)
    result = minimize(optimizer, closure, max_steps=1000)
    if case.g.convex:
        _, least = minimize_with_cvxpy(
            case, lambda x: cp.sum_squares(cp.multiply(scales.numpy(), x - target.numpy())) / 2
        )
        assert result.objective == pytest.approx(least, rel=1e-6)
    else:
        closure()
        assert_close(case.g.prox(x.detach() - 1e-3 * x.grad, 1e-3), x.detach())


@each(CONVEX)
def test_drives_mini_batch_steps(case):
    target, x = draw(case), variable(*case.shape, value=0.1)
    optimizer = AdaPG([x], case.g, stochastic=True)
    run(optimizer, lambda: (x - target).square().sum() / 2, 250)
    best, found = (case.g(p) + (p - target).square().sum() / 2 for p in (case.g.prox(target, 1), x))
    start = case.g.prox(torch.full_like(x, 0.1), 1e-6)
    worst = case.g(start) + (start - target).square().sum() / 2
    assert found - best <= 0.02 * (worst - best) + 1e-6


@each(NONCONVEX)
def test_mini_batch_steps_reach_a_local_minimum(case):
    target, x = draw(case), variable(*case.shape, value=0.1)
    optimizer = AdaPG([x], case.g, stochastic=True)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 500)
    for _ in range(500):
        run(optimizer, lambda: (x - target - torch.randn_like(x)).square().sum() / 2, 1)
        scheduler.step()
    local = x.detach()
    for _ in range(1000):  # Short proximal gradient steps stay in the basin.
        local = case.g.prox(local - 0.01 * (local - target), 0.01)
    start = case.g.prox(torch.full_like(x, 0.1), 1e-6)
    found, least, worst = (case.g(p) + (p - target).square().sum() / 2 for p in (x, local, start))
    assert found - least <= 0.02 * (worst - least)


def test_kernels_by_filter_channel_and_as_a_matrix():
    kernel = torch.randn(4, 3, 2, 2, dtype=torch.float64)
    for groups, dims in [("filters", (1, 2, 3)), ("channels", (0, 2, 3))]:
        norms = kernel.square().sum(dims, keepdim=True).sqrt()
        assert_close(
            prox.GroupLasso(3.0, groups=groups).prox(kernel, 1), kernel / norms * soft(norms, 3)
        )
    nuclear = prox.NuclearNorm(1.0)
    assert_close(
        prox.NuclearNorm(flatten=True).prox(kernel, 1).flatten(1),
        nuclear.prox(kernel.flatten(1), 1),
    )
    assert_close(nuclear.prox(kernel, 1)[2, 1], nuclear.prox(kernel[2, 1], 1))


@pytest.mark.parametrize("total", [0.0, 1.0, 1e6])
def test_long_vectors_on_the_simplex(total):
    for x in (torch.randn(50_000).double(), torch.full((50_000,), 0.1).double()):
        point = prox.Simplex(total).prox(x, 1)
        assert point.sum() == pytest.approx(total)
        assert_close(point, (x - (x - point).max()).relu())


def test_long_sequences():
    x = torch.randn(20_000, dtype=torch.float64).cumsum(0) / 30 + torch.randn(20_000)
    assert_close(prox.Monotone().prox(x, 1), torch.tensor(isotonic_regression(x.numpy())))
    point = prox.TotalVariation1D(2.0).prox(x, 1)
    dual, jumps = (point - x).cumsum(0)[:-1], point.diff()
    assert dual.abs().max() <= 2 + 1e-9
    assert_close(dual[jumps.abs() > 1e-9], 2 * jumps[jumps.abs() > 1e-9].sign())


@pytest.mark.parametrize("options", [{}, {"accelerate": True}, {"stochastic": True}])
def test_joint_prox_spans_the_tensors_of_a_group(options):
    a, b = variable(2, 2), variable(3)
    optimizer = AdaPG([a, b], prox.Joint(prox.Simplex(3.0)), **options)
    run(optimizer, lambda: (a - 1).square().sum() + (b + 1).square().sum(), 300)
    assert a.flatten().tolist() == pytest.approx([0.75] * 4, abs=1e-3) and not b.any()


def test_a_weight_changed_in_place_takes_effect():
    g = prox.L1(weight := torch.ones(2).double())
    assert g(torch.ones(2)) == 2
    weight *= 3
    assert g(torch.ones(2)) == 6


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: prox.L1(-1), "weight.*-1"),
        (lambda: prox.L1(torch.tensor([1, math.nan])), "weight.*nan"),
        (lambda: prox.L1("big"), "weight.*big"),
        (lambda: prox.L1(torch.ones(2, 3)).prox(torch.ones(3), 1), r"weight.*\(2, 3\)"),
        (lambda: prox.L1().prox(torch.ones(3), -1), "step.*-1"),
        (lambda: prox.L1().prox(torch.ones(2), torch.tensor([1.0, -2.0])), "step.*-2"),
        (lambda: prox.L2().prox(torch.ones(2), torch.tensor(-3.0)), "step.*-3"),
        (lambda: prox.L1().prox(torch.ones(2), torch.tensor([1.0, math.nan])), "step.*nan"),
        (lambda: prox.L1().prox(torch.arange(3), 1), "int64"),
        (lambda: prox.L2Ball(-2), "radius.*-2"),
        (lambda: prox.L2Ball(1, dim=3).prox(torch.ones(3), 1), "dim=3"),
        (lambda: prox.Box(2, 1), "lower.*upper"),
        (lambda: prox.Box(torch.tensor([0, 2]), 1), "2.0 > 1.0"),
        (lambda: prox.GroupLasso(groups=[[0, 1], [1]]), "overlap.*AdaAMA"),
        (lambda: prox.GroupLasso(groups=[0, 0, 1])(torch.ones(4)), "3 indices"),
        (lambda: prox.GroupLasso([1, 2])(torch.ones(3, 2)), "weight.*3 groups"),
        (lambda: prox.Slope([1, 2]), "weights"),
        (lambda: prox.AffineSet([[1, 1], [1, 1]], [0, 1]), "no solution"),
        (lambda: prox.HalfSpace([0, 0]), "normal"),
        (lambda: prox.NMSparsity()(torch.ones(6)), "m=4"),
        (lambda: prox.TopK(1.5), "k.*1.5"),
        (lambda: prox.SCAD(1, 1), "gamma"),
        (lambda: prox.NuclearNorm()(torch.ones(3)), "matrix"),
        (lambda: prox.Conjugate(prox.L0()), "convex"),
        (lambda: prox.OrthogonalComposition(prox.L1(), [[1, 1]]), "orthonormal"),
        (lambda: prox.L1() + prox.NuclearNorm(), "AdaAMA"),
    ],
)
def test_invalid_arguments_are_refused_by_name(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()


class Shrink(prox.Operator):
    def compute_prox(self, x, step):
        return soft(x, 0.5 * step)

    def compute_value(self, x):
        return 0.5 * x.abs().sum()


class ShrinkDirectly(prox.Operator):
    elementwise, prox, __call__ = True, Shrink.compute_prox, Shrink.compute_value


class HalfOfL1(prox.L1):
    def compute_prox(self, x, step):
        return super().compute_prox(x, step / 2)

    def compute_value(self, x):
        return super().compute_value(x) / 2


@pytest.mark.parametrize("subclass", [Shrink, ShrinkDirectly, HalfOfL1])
def test_a_users_subclass_drives_adapg_and_combines(subclass):
    target, x, g = torch.tensor([3.0, -0.2, 0.7]).double(), variable(3), subclass()
    optimizer = AdaPG([x], g)
    result = minimize(optimizer, closure_of(optimizer, lambda: (x - target).square().sum() / 2))
    assert_close(x.detach(), soft(target, 0.5))
    assert result.objective == pytest.approx(0.27 + 1.35)
    assert_close((2 * g + prox.SquaredL2()).prox(target, 1), soft(target, 1) / 2)
    assert_close(prox.Conjugate(g).prox(target, 3), target.clamp(-0.5, 0.5))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(40, 33), (2, 35, 50)])
@pytest.mark.parametrize("threshold", [1e-7, 2e-3, 0.3, 2.0])
def test_nuclear_norm_shrinks_the_known_spectrum_of_a_large_matrix(threshold, shape, dtype, device):
    wide, rank = torch.promote_types(dtype, torch.float64), min(shape[-2:])
    left, _, right = torch.linalg.svd(torch.randn(shape, dtype=wide), full_matrices=False)
    values = torch.logspace(0, -12, rank, dtype=torch.float64)
    x, expected = ((left * each) @ right for each in (values, (values - threshold).relu()))
    found = prox.NuclearNorm(threshold).prox(x.to(device, dtype), 1.0)
    assert (found.cpu() - expected).abs().max() < 100 * torch.finfo(dtype).eps


def test_a_missing_bound_does_not_make_infinity_finite(device):
    x = torch.tensor([-math.inf, math.inf], device=device)
    assert prox.NonNegative().prox(x, 1.0).tolist() == [0, math.inf]
    assert prox.Box(upper=2.0).prox(x, 1.0).tolist() == [-math.inf, 2]
