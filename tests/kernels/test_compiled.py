"""The compiled kernels, held to the torch path."""

import copy
import itertools
import math
import os
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager
from functools import partial

import pytest
import torch
from torch.testing import assert_close

from torch_adapg import AdaAMA, AdaPG, NonFiniteError, _compiled, argmin, prox
from torch_adapg._kernels import proximal_gradient as passes
from torch_adapg._kernels import quasi_newton
from torch_adapg._kernels.denoising import fused_denoising
from torch_adapg.operators import Difference

from ..problems import assert_identical, closure_of

pytestmark = pytest.mark.skipif(bool(_compiled.LOAD_ERROR), reason=_compiled.LOAD_ERROR)
each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])

LENGTHS = 0, 1, 7, 63, 65, 4097, 9001
LAYOUTS = {
    "contiguous": lambda x: x,
    "transposed": lambda x: x.mT.contiguous().mT,
    "strided": lambda x: torch.stack([x, x], -1)[..., 0],
    "unaligned": lambda x: torch.cat([x.new_zeros(1), x.flatten()])[1:].view(x.shape),
}
FUSED_PROXES = {
    "none": None,
    "L1": prox.L1(0.3),
    "ridge": prox.SquaredL2(0.7),
    "elastic net": prox.ElasticNet(0.3, 0.7),
    "box": prox.Box(-0.2, 0.9),
    "ball": prox.LInfBall(0.5),
    "sum": 2 * (prox.L1(0.1) + prox.Box(0.1, 0.8)) + prox.SquaredL2(0.5),
    "conjugate": prox.Conjugate(prox.L1(0.4)),
}
PROXES = FUSED_PROXES | {
    "vector balls": prox.L2Ball(0.8, dim=0),
    "Huber": prox.Huber(0.5, 0.3),
    "groups": prox.GroupLasso(0.2, groups="columns"),
    "joint": prox.Joint(prox.L2Ball(3.0)),
    "selection": prox.TopK(5),
    "function": lambda x, step: (x / (1 + step)).mT.contiguous().mT,
}
METHODS = {
    "plain": {"stochastic": False, "initial_step": 0.1},
    "momentum": {"accelerate": "momentum", "initial_step": 0.1},
    "accelerated": {"accelerate": True, "initial_step": 0.1},
    "mini-batch": {"stochastic": True, "weight_decay": 0.1},
}


@contextmanager
def counted_loops():
    calls, real = Counter(), _compiled.loops

    class Counting:
        def __getattr__(self, name):
            calls[name] += 1
            return getattr(real, name)

    _compiled.loops = Counting()
    try:
        yield calls
    finally:
        _compiled.loops = real


def assert_paths_agree(work, tolerance, *, uses_loop=True):
    with counted_loops() as calls:
        with _compiled.allowed(False):
            expected = work()
        assert not calls
        found = work()
    assert bool(calls) or not uses_loop
    assert_close(found, expected, atol=tolerance, rtol=tolerance, equal_nan=True)


def tolerance_of(dtype):
    return 200 * torch.finfo(dtype).eps


def noise(seed, shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def start(options, g, shapes, layout="contiguous", dtype=torch.float64, **more):
    params = [
        LAYOUTS[layout](noise(k, shape, dtype)).requires_grad_() for k, shape in enumerate(shapes)
    ]
    return AdaPG(params, g, **options, **more)


def run(optimizer, steps):
    """On a smooth convex loss that couples no two entries."""
    params = optimizer.param_groups[0]["params"]
    centers, weights = ([noise(k, p.shape, p.dtype) for p in params] for k in (10, 11))

    def loss():
        terms = zip(params, centers, weights)
        return sum((w.tanh().exp() * ((p - c).square() + p.tanh() / 3)).sum() for p, c, w in terms)

    for _ in range(steps):
        optimizer.step(closure_of(optimizer, loss))
    return [p.detach().clone() for p in params]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("g", PROXES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_iterates_match_the_torch_path(method, g, layout):
    shapes = [(2, 2051), (3, 21), (1, 1), (5, 13), (0, 4)]

    def work():
        return run(start(METHODS[method], PROXES[g], shapes, layout), 5)

    assert_paths_agree(work, 1e-9, uses_loop=layout != "strided")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("g", FUSED_PROXES)
def test_a_fused_prox_is_applied_within_the_loop(method, g):
    loop = {"plain": "plain_step_", "momentum": "shrinkage_step_", "mini-batch": "minibatch_step_"}
    with counted_loops() as calls:
        found = run(start(METHODS[method], FUSED_PROXES[g], [(70, 3)], dtype=torch.float32), 3)
    assert calls[loop.get(method, "forward_backward" if g != "none" else "record_pair_")]
    torch_path = start(
        METHODS[method], FUSED_PROXES[g], [(70, 3)], dtype=torch.float32, fused=False
    )
    assert_close(found, run(torch_path, 3), atol=1e-4, rtol=1e-4)


def test_a_subclass_with_its_own_prox_gets_no_fused_one():
    class Halving(prox.L1):
        def compute_prox(self, x, step):
            return x / 2

    (x := torch.ones(3, requires_grad=True)).grad = torch.zeros(3)
    AdaPG([x], Halving(0.1), initial_step=1.0).step()
    assert x.tolist() == [0.5] * 3


@each_dtype
@pytest.mark.parametrize("radius", [1e-25, 2e-15, 0.8, 9e14, 1e25])
def test_a_step_projects_on_balls_from_any_distance(radius, dtype):
    sizes = torch.logspace(-30, math.log10(torch.finfo(dtype).max) - 0.1, 301, dtype=torch.float64)
    direction = torch.tensor([[0.6], [-0.8]], dtype=torch.float64)
    x, g = (direction * sizes).to(dtype), prox.L2Ball(radius, dim=0)
    own = passes.Operands(x, *torch.zeros(3, *x.shape, dtype=dtype))
    assert passes.can_fuse(own, g._form()) == (1e-20 < radius < 1e20)
    if g._form():
        passes.fused_momentum_step_(own, g._form(), step=1.0, momentum=0.0)
        expected = direction * sizes.clamp(max=radius)
        assert_close(x.double(), expected, atol=0, rtol=8 * torch.finfo(dtype).eps)


def vector(terms):
    return torch.tensor([float(term) for term in terms], dtype=torch.float64)


def total(parts):
    return sum(map(vector, parts), torch.zeros(()))


def every_pass(t, history):
    """Each pass on the tensors t, of which the last two are positive, by name."""
    own, scale, step = passes.Operands(*t[:4]), t[-2], t[-1]
    free, weights = (step > 1).to(step), noise(3, 20).tolist()
    residual = partial(quasi_newton.Residual, free=free, scale=scale)
    return {
        "secant": lambda: total(passes.secant_sums([own])),
        "scaled secant": lambda: vector(passes.scaled_secant_sums(own, scale)),
        "distance": lambda: vector(passes.squared_distance(t[0], t[1])),
        "input": lambda: passes.momentum_inputs([own], step=0.3, momentum=0.6)[0],
        "move": lambda: total(passes.store_and_move_([own], [t[4]], momentum=0.6)),
        "refine": lambda: passes.refined_residual(
            residual=t[0], stepped=t[1], again=t[2], step=step, long_step=1e3
        ),
        "free": lambda: quasi_newton.free_entries(near=t[0], far=t[0].where(step > 1, t[1])),
        "trial": lambda: vector(quasi_newton.trial_sums(own, step, slope=t[4], residual=t[5])),
        "pair": lambda: vector(quasi_newton.record_pair_(own, residual(t[6]), t[4], t[5], t[7])),
        "products": lambda: quasi_newton.history_products(history, residual(t[0])).double(),
        "correction": lambda: [
            quasi_newton.write_correction_(history, 4, residual(t[0]), 0.4, weights),
            history[4],
        ],
    }


@each_dtype
@pytest.mark.parametrize("name", every_pass([torch.ones(1)] * 10, None))
@pytest.mark.parametrize("special", [None, math.nan, math.inf, -math.inf])
def test_each_pass_matches_its_twin(name, dtype, special):
    for length in LENGTHS:

        def work():
            tensors = [noise(k, length, dtype) for k in range(8)]
            tensors += [noise(k, length, dtype).tanh().exp() for k in (8, 9)]
            if special is not None and length:
                tensors[0][length // 2] = special
            found = every_pass(tensors, noise(20, (20, length), dtype))[name]()
            if isinstance(found, torch.Tensor):
                is_sum = found.shape != (length,) or found.dtype != dtype or name == "base"
                # No caller tells a NaN from an infinity.
                found = found.where(found.isfinite(), math.nan) / (max(length, 1) if is_sum else 1)
            return found, tensors

        assert_paths_agree(work, tolerance_of(dtype))


@each_dtype
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("special", [math.nan, math.inf])
@pytest.mark.parametrize("position", [0, 4096, 9000])
def test_one_bad_gradient_entry_is_refused_and_moves_nothing(method, special, position, dtype):
    optimizer = start(METHODS[method], prox.Box(-9, 9), [(9001,)], dtype=dtype, fused=True)
    (x,) = optimizer.param_groups[0]["params"]
    before, slope = x.detach().clone(), torch.ones_like(x)
    slope[position] = special

    def closure():
        x.grad = slope.clone()

    with pytest.raises(NonFiniteError):
        optimizer.step(closure)
    assert_identical([x], [before])


def direct_operators(length):
    return {
        "total variation": prox.TotalVariation1D(0.4),
        "flattening": prox.TotalVariation1D(1e6),
        "isotonic": prox.Monotone(),
        "simplex": prox.Simplex(2.0, dim=-1),
        "L1 ball": prox.L1Ball(2.0, dim=-1),
        "SLOPE": prox.Slope(torch.linspace(1, 0.1, max(length, 1)), dim=-1),
    }


SIGNALS = {
    "noise": lambda x, ramp: x,
    "walk": lambda x, ramp: x.cumsum(-1) / 10,
    "ties": lambda x, ramp: x.round(),
    "zigzag": lambda x, ramp: (x * 0 + ramp % 2 - 0.5) * (1 + ramp / (len(ramp) + 1)),
    "falling": lambda x, ramp: x / 100 - ramp / 100,
    "NaN": lambda x, ramp: x.index_fill(0, torch.tensor([1]), math.nan),
    "infinity": lambda x, ramp: x.masked_fill(x < -2, -math.inf),
}


@each_dtype
@pytest.mark.parametrize("name", direct_operators(1))
@pytest.mark.parametrize("signal", SIGNALS)
def test_direct_algorithms_match_the_torch_path(name, signal, dtype):
    for length, layout in zip((0, 1, 2, 7, 65, 301), itertools.cycle(LAYOUTS.values())):
        x = layout(SIGNALS[signal](noise(length, (3, length), dtype), torch.arange(length)))
        g = direct_operators(length)[name]
        assert_paths_agree(lambda: g.prox(x, 0.8), tolerance_of(dtype), uses_loop=length > 0)


@each_dtype
@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("name", ["SLOPE", "norm"])
def test_long_rows_match_the_torch_path(name, signal, dtype):
    x = SIGNALS[signal](noise(0, (2, 2500), dtype), torch.arange(2500))
    g = direct_operators(2500).get(name, prox.L2(9.0))
    assert_paths_agree(lambda: g.prox(x, 0.8), 5 * tolerance_of(dtype))


@each_dtype
@pytest.mark.parametrize("signal", SIGNALS)
@pytest.mark.parametrize("k", [0, 1, 6, 65, 400])
def test_the_largest_entries_match_the_torch_path_up_to_ties(k, signal, dtype):
    g = prox.TopK(k, dim=-1)
    for length, layout in zip((0, 1, 2, 7, 65, 301), itertools.cycle(LAYOUTS.values())):
        x = layout(SIGNALS[signal](noise(length, (3, length), dtype), torch.arange(length)))
        assert_paths_agree(lambda: g.prox(x, 1.0).abs().sort().values, 0, uses_loop=length > 0)
        kept = g.prox(x, 1.0)
        assert_close(kept[kept != 0], x[kept != 0], atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize("name", direct_operators(1))
def test_a_row_of_nan_spoils_no_other(name):
    x, g = noise(0, (3, 9)), direct_operators(9)[name]
    spoilt = g.prox(SIGNALS["NaN"](x, None), 0.8)
    assert spoilt[1].isnan().all()
    assert_close(spoilt[::2], g.prox(x[::2], 0.8))


@each_dtype
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("shape", "dims"),
    [((2, 2), (0, 1)), ((67, 131), (1, 0)), ((3, 5, 700), (-2, -1)), ((9, 8, 7), (0, 1, 2))],
)
def test_differences_match_the_torch_path(shape, dims, layout, dtype):
    x, y = (LAYOUTS[layout](noise(0, each, dtype)) for each in (shape, (len(dims), *shape)))
    x[(0,) * x.ndim], y[(0,) * y.ndim], y[(-1,) * y.ndim] = math.inf, math.nan, math.inf
    operator = Difference(dim=dims)
    assert_paths_agree(lambda: (operator(x), operator.adjoint(y)), tolerance_of(dtype))


def denoised(accelerate, shape, steps=6):
    x, near = torch.zeros(shape, dtype=torch.float64), argmin.Distance(noise(0, shape))
    operator = Difference(dim=tuple(range(x.ndim)))
    options = {"accelerate": accelerate, "initial_step": 0.05}
    # On a ball's surface, rounding decides which entries a quasi-Newton step takes as pinned.
    g = prox.L1(0.2) if accelerate is True else prox.L2(0.2, dim=0)
    optimizer = AdaAMA([x], g, operator=operator, argmin=near, **options)
    return [optimizer.step() for _ in range(steps)], x


@pytest.mark.parametrize("accelerate", [False, "momentum", True])
@pytest.mark.parametrize("shape", [(71, 67), (5, 6, 7)])
def test_denoising_matches_the_torch_path(accelerate, shape):
    assert_paths_agree(lambda: denoised(accelerate, shape), 1e-9)


@each_dtype
@pytest.mark.parametrize("special", [0.0, math.nan, math.inf])
@pytest.mark.parametrize(
    ("shape", "dims"),
    [((2, 2), (0, 1)), ((67, 131), (1, 0)), ((3, 5, 700), (-2, -1)), ((9,), (0,))],
)
def test_the_denoising_loop_matches_its_parts(shape, dims, special, dtype):
    near, operator = argmin.Distance(noise(0, shape), 2.5), Difference(dim=dims)
    y = noise(1, (len(dims), *shape), dtype)
    y[(0,) * y.ndim] = special
    found = fused_denoising(argmin=near, operator=operator, dual=y)
    with _compiled.allowed(False):
        x = near(operator.adjoint(y))
        expected = x, near.value(x).item() / x.numel(), -operator(x)
    found = found._replace(psi1=found.psi1 / x.numel())
    assert_close(found, expected, atol=tolerance_of(dtype), rtol=0, equal_nan=True)


@pytest.mark.parametrize(
    ("near", "order"),
    [
        (argmin.Distance(noise(0, (6, 7)), 2.0), 2),
        (argmin.Distance(noise(0, (6, 7)), noise(1, (6, 7)).exp()), 1),
        (argmin.Distance(noise(0, (6, 7)), prox=prox.Box(0, 1)), 1),
        (argmin.Distance(noise(0, (7, 6)).mT), 1),
        (argmin.Distance(noise(0, 7)), 1),
        (
            type("Own", (argmin.Distance,), {"__call__": lambda self, v: self.center - 2 * v})(
                noise(0, (6, 7))
            ),
            1,
        ),
    ],
)
def test_relatives_of_denoising_match_the_torch_path(near, order):
    def work():
        x, operator = torch.zeros(6, 7, dtype=torch.float64), Difference(order, dim=(0, 1))
        optimizer = AdaAMA([x], prox.L1(0.2), operator=operator, argmin=near, initial_step=0.02)
        return [optimizer.step() for _ in range(4)], x

    assert_paths_agree(work, 1e-9)


def large_results():
    """Of work that is spread over threads, with gradients that no sum of torch's enters."""
    results = []
    for options in METHODS.values():
        optimizer = start(options, prox.L1(0.3), [(2, 131_101)], dtype=torch.float32)
        (x,), weights = optimizer.param_groups[0]["params"], 1 + torch.arange(131_101) % 7
        x.data.copy_(torch.arange(x.numel()).view(x.shape) % 11 / 4)

        def closure():
            x.grad = (x.detach() - 1) * weights

        for _ in range(3):
            optimizer.step(closure)
        results.append(x.detach())
    rows = (torch.arange(90_000) * 7919 % 1013 / 1024).view(9, -1)
    results += [g.prox(rows, 0.5) for g in (prox.TotalVariation1D(), prox.Simplex(dim=-1))]
    return [*results, Difference(dim=(0, 1)).adjoint(Difference(dim=(0, 1))(rows))]


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere the loops have one thread.")
def test_the_loops_find_torch_s_threads():
    assert _compiled.loops.shares_threads == torch.backends.openmp.is_available()


def test_results_do_not_depend_on_the_number_of_threads():
    expected = large_results()
    try:
        torch.set_num_threads(3)
        assert_identical(large_results(), expected)
    finally:
        torch.set_num_threads(1)


@pytest.mark.slow
def test_results_do_not_depend_on_the_vector_instructions(tmp_path):
    script = "import sys, torch, tests.kernels.test_compiled as t\n"
    script += "torch.save(t.large_results(), sys.argv[1])"
    environment = {**os.environ, "ATEN_CPU_CAPABILITY": "default"}
    subprocess.run([sys.executable, "-c", script, tmp_path / "x"], env=environment, check=True)
    found, expected = torch.load(tmp_path / "x"), large_results()
    del found[2], expected[2]  # Accelerated steps also solve a small system with torch.
    assert_identical(found, expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("before", "after"), [(True, True), (True, False), (False, True)])
def test_a_checkpoint_moves_between_the_paths(method, before, after):
    first, second = (
        start(METHODS[method], prox.L1(0.3), [(3, 21)], fused=fused) for fused in (before, after)
    )
    second.param_groups[0]["params"][0].data.copy_(run(first, 3)[0])
    second.load_state_dict(first.state_dict())
    assert second.fused is after
    assert copy.deepcopy(second).fused is after
    tolerance = 0 if before == after else 1e-9
    assert_close(run(second, 3), run(first, 3), atol=tolerance, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_fused_false_calls_no_loop(method):
    with counted_loops() as calls:
        run(start(METHODS[method], prox.Simplex(), [(3, 21)], fused=False), 3)
    assert not calls


def test_an_orthogonalized_step_is_not_reported_as_fused():
    with counted_loops() as calls:
        run(optimizer := start({"orthogonalize": True}, None, [(3, 21)]), 3)
    assert not calls and not optimizer.fused


def test_fused_true_names_what_has_no_kernel(monkeypatch):
    for tensor, cause in [
        (torch.zeros(3, dtype=torch.complex64), "complex64"),
        (torch.zeros(3, device="meta"), "meta"),
        (torch.zeros(6)[::2], r"strides \(2,\)"),
    ]:
        assert not AdaPG([tensor.requires_grad_()]).fused
        with pytest.raises(RuntimeError, match=cause):
            AdaPG([tensor], fused=True)
    with pytest.raises(TypeError, match="'yes'"):
        AdaPG([tensor], fused="yes")
    optimizer = AdaPG([torch.zeros(3, requires_grad=True)], fused=True)
    monkeypatch.setattr(_compiled, "LOAD_ERROR", "no such module")
    with pytest.raises(RuntimeError, match=r"no such module.*compiler"):
        optimizer.step()


@pytest.mark.parametrize("method", METHODS)
def test_autograd_notices_a_step_between_forward_and_backward(method):
    optimizer = start(METHODS[method], None, [(3, 21)], fused=True)
    stale = optimizer.param_groups[0]["params"][0].square().sum()
    run(optimizer, 1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


def test_a_loop_refuses_tensors_that_do_not_match():
    x = torch.zeros(8)
    for other in (torch.zeros(7), torch.zeros(8).double(), torch.zeros(16)[::2]):
        with pytest.raises(ValueError, match="tensor"):
            _compiled.loops.squared_distance(x, other)
