"""Each form of the mini-batch and the plain kernels, held to its twin or to a formula."""

import math
import os
from importlib.util import find_spec
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

from torch_adapg import AdaPG, AdaPGWarning, _compiled, prox
from torch_adapg._kernels.gpu import launcher, plain
from torch_adapg._kernels.half_precision import narrowed, widened
from torch_adapg._kernels.minibatch import compiled_form, fastest_form, torch_form, triton_form
from torch_adapg._kernels.minibatch.layout import Layout
from torch_adapg._kernels.minibatch.operands import Callbacks, Coefficients, Operands, Sample
from torch_adapg._optim.pruning import Pruner

from ..problems import assert_identical

IS_INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
FORMS = {"torch": torch_form, "compiled": compiled_form, "triton": triton_form}
DTYPES = torch.float32, torch.bfloat16, torch.float16
PROXES = {
    "none": None,
    "L1": prox.L1(3.0),
    "elastic net": prox.ElasticNet(3.0, 0.7),
    "box": prox.Box(0.1, 0.9),
}
LAYOUTS = {
    "odd": lambda draw: draw(61, 71),
    "empty": lambda draw: draw(0, 4),
    "one": lambda draw: draw(()),
    "channels last": lambda draw: draw(9, 32, 3, 3).to(memory_format=torch.channels_last),
    "kernel": lambda draw: draw(9, 29, 3, 3),
    "unaligned": lambda draw: draw(4100)[1:],
    "at times unused": lambda draw: draw(5, 13),
    "empty at the end": lambda draw: draw(0),
}


@pytest.fixture
def where(form, monkeypatch):
    """The device of a form. It sees to it that no other form stands in."""
    if form == "compiled" and (_compiled.LOAD_ERROR or IS_INTERPRETED):
        pytest.skip("the C++ loops are not in use")
    if form != "triton":
        yield "cpu"
        return
    if not (IS_INTERPRETED or (torch.cuda.is_available() and find_spec("triton"))):
        pytest.skip("it needs CUDA, or `make test-triton`")
    launches, enter = [], launcher.on_device_of
    monkeypatch.setattr(launcher, "on_device_of", lambda x: launches.append(1) or enter(x))
    monkeypatch.setattr(_compiled, "LOAD_ERROR", "turned off for Triton")
    yield "cpu" if IS_INTERPRETED else "cuda"
    assert launches


each_form = pytest.mark.parametrize("form", FORMS)
each_fast_form = pytest.mark.parametrize("form", ["compiled", "triton"])


def trained(device, dtype, g, *, is_pruned=False, bad_step=None, steps=4, **options):
    """The parameters in full precision, and all other state."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(*shape, generator=generator).to(device, dtype)

    params = [make(draw).requires_grad_() for make in LAYOUTS.values()]
    optimizer = AdaPG(params, g, **options)
    for p in params[::3] if is_pruned else ():
        Pruner(optimizer, optimizer._pruned).prune(p, draw(p.shape) > 0)
    for step in range(steps):
        for p in params:
            noise = draw(p.shape) if optimizer.stochastic else p.detach() - 1
            p.grad = torch.empty_like(p).copy_(noise)
        if step in (0, 2) and optimizer.stochastic:
            params[6].grad = None
        if step == bad_step:
            params[0].grad[-1, -1] = math.nan
        optimizer.step()
    state = [dict(own) for own in optimizer.state_dict()["state"].values()]
    for p, own in zip(params, state):
        remainder = own.pop("remainder", None)
        own["point"] = p.detach() if remainder is None else widened(p.detach(), remainder)
    return state, optimizer.step_size, optimizer.residual


@each_fast_form
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("g", PROXES)
@pytest.mark.parametrize("is_pruned", [False, True])
def test_mini_batch_steps_match_the_torch_form(where, dtype, g, is_pruned):
    options = {"is_pruned": is_pruned, "stochastic": True, "weight_decay": 0.1, "eps": 1e-3}
    found, expected = (trained(where, dtype, PROXES[g], fused=f, **options) for f in (True, False))
    # u is a difference of points over τ, which magnifies their rounding.
    subgradients = [[own.pop("negative_subgradient", 0) for own in s[0]] for s in (found, expected)]
    assert_close(*subgradients, atol=2e-3, rtol=1e-3)
    assert_close(found, expected, atol=2e-4, rtol=2e-3)
    assert_close(*([own["point"] for own in s[0]] for s in (found, expected)), atol=3e-6, rtol=0)


@each_fast_form
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_a_capturable_step_skips_a_bad_batch_as_the_torch_form_does(where, dtype):
    options = {"is_pruned": True, "bad_step": 1}
    found = trained(where, dtype, prox.L1(3.0), fused=True, capturable=True, **options)
    with pytest.warns(AdaPGWarning, match="skipped"):
        expected = trained(where, dtype, prox.L1(3.0), fused=False, stochastic=True, **options)
    assert_close(*([own["point"] for own in s[0]] for s in (found, expected)), atol=3e-6, rtol=0)


@each_form
def test_gradients_are_unscaled_before_they_are_squared(form, where):
    def final(scale):
        x = torch.linspace(-1, 1, 99, device=where).requires_grad_()
        optimizer = AdaPG([x], prox.L1(0.1), capturable=True, fused=form != "torch")
        optimizer.grad_scale = torch.tensor(scale, device=where)
        for _ in range(3):
            x.grad = (x.detach() - 2) * scale
            optimizer.step()
        return x, optimizer.step_size

    assert_close(final(2.0**100), final(1.0))


@each_fast_form
@pytest.mark.parametrize("g", PROXES)
@pytest.mark.parametrize("is_pruned", [False, True])
def test_plain_steps_match_the_torch_form(where, g, is_pruned):
    options = {"is_pruned": is_pruned, "stochastic": False, "initial_step": 0.1, "steps": 3}
    runs = (trained(where, torch.float32, PROXES[g], fused=f, **options) for f in (True, False))
    assert_close(*runs, atol=1e-4, rtol=1e-4)


class Kernels:
    """Those of one form, on one variable's tensors in the order of `Operands`."""

    def __init__(self, form, tensors, sample, g):
        self.group = Callbacks(
            g, False, lambda _, zs, steps, __: list(map(g.prox, zs, steps)), None
        )
        operands = Operands(*[[tensor] for tensor in tensors])
        self.layout = Layout(operands, [sample], cuts=False, joins=False)
        with _compiled.allowed(form != "torch"):
            self.form, self.operands = fastest_form(self.layout, operands, self.group)
        assert self.form is FORMS[form]

    def check(self):
        return self.form.check(self.layout, self.operands, True, 1.0)[0]

    def update(self, *numbers, restarts):
        coefficients = Coefficients(*numbers, 1.0, True, True, restarts)
        return self.form.update(self.layout, self.operands, coefficients, self.group)()[0]


def vector(terms):
    return torch.tensor([float(term) for term in terms])


@each_form
@pytest.mark.parametrize("is_transposed", [False, True])
@pytest.mark.parametrize("dim", range(3))
@pytest.mark.parametrize(("first", "stride"), [(0, 1), (0, 11), (3, 8), (10, 11), (2, 3)])
def test_one_update_and_its_sums_follow_the_formulas(
    form, where, is_transposed, dim, first, stride
):
    def laid_out(tensor):
        return tensor.mT.contiguous().mT if is_transposed else tensor.contiguous()

    x, gradient, m, v, u, start, chance = map(laid_out, torch.randn(7, 19, 48, 23).to(where))
    v, mask, chosen = v.abs(), chance > 1, torch.arange(x.shape[dim], device=where)[first::stride]
    row = [x.clone(), gradient, m.clone(), v.clone(), -u, None, mask]
    sampled_start = laid_out(start.index_select(dim, chosen))
    kernels = Kernels(form, [*row, sampled_start], Sample(dim, first, stride), prox.L1(0.8))
    checked = vector(kernels.check())
    sums = vector(kernels.update(0.99, 0.1, 0.01, 0.02, 0.6, 1e-3, 0.5, 0.5, restarts=False))

    g = gradient * ~mask
    terms = g.abs(), mask, g * g, x * x, (g * x).square()
    assert_close(checked, vector(term.sum() for term in terms), atol=0, rtol=1e-5)
    m, v = 0.9 * m + 0.1 * g, 0.99 * v + 0.01 * (g + u).square()
    root = (v.sqrt() + 1e-3).clamp(min=0.5)
    z = 0.99 * x + 0.6 / root * u - 0.02 / root * (0.9 * m + 0.1 * g + u)
    p = z.sign() * (z.abs() - 0.6 / root * 0.5 * 0.8).relu()
    assert_close([row[0], *row[2:5]], [p * ~mask, m, v, (p - z) * root / 0.6], atol=1e-5, rtol=0)
    assert (row[0] == 0).sum() >= (p == 0).sum() - 1 > 1000
    sampled = (t.index_select(dim, chosen) for t in ((g + u) * (start - x), u.abs()))
    for found, terms in zip(sums, [(g + u).square(), (p * ~mask).square(), *sampled], strict=True):
        assert abs(found - terms.sum().item()) <= 1e-5 * terms.abs().sum()


@each_fast_form
@pytest.mark.parametrize("dtype", DTYPES[1:], ids=str)
def test_every_half_precision_number_is_read_and_written_as_torch_does(form, where, dtype):
    weights = torch.arange(-(2**15), 2**15, dtype=torch.int32).to(torch.int16).view(dtype)
    # The squares of the largest would overflow, and a GPU flushes the units of the smallest.
    weights = weights[(weights.abs() < 1e15) & ((weights.float().abs() > 1e-30) | (weights == 0))]
    remainders = torch.randint(-(2**15), 2**15, weights.shape, dtype=torch.int16)
    x, zeros = widened(weights, remainders), torch.zeros(4, len(weights), device=where)
    gradient = zeros[0].to(dtype)
    point, remainder = weights.to(where), remainders.to(where)
    tensors = point, gradient, zeros[1], zeros[2], None, remainder, None, zeros[3]
    kernels = Kernels(form, tensors, Sample(0, 0, 1), prox.L1(0.0))
    kernels.update(1.25, 0.1, 0.1, 0.0, 1.0, 0.0, 1.0, 1.0, restarts=True)
    assert_identical([zeros[3].cpu()], [x])
    assert_identical([point.cpu(), remainder.cpu()], narrowed(1.25 * x, dtype, torch.int16))


@each_fast_form
@pytest.mark.parametrize("dtype", DTYPES[1:], ids=str)
def test_ties_and_powers_of_two_are_rounded_as_torch_does(form, where, dtype):
    """Every float32 near ±1 and ±4 is stored, as a step from zero."""
    bits = torch.tensor([1.0, -1.0, 4.0, -4.0]).view(torch.int32)[:, None]
    x = (bits + torch.arange(-(2**17), 2**17, dtype=torch.int32)).view(torch.float32).flatten()
    x = x if form == "compiled" else x[::64].clone()  # The interpreter is slow.
    point, zeros = (
        torch.zeros_like(x, dtype=dtype, device=where),
        torch.zeros(2, len(x), device=where),
    )
    remainder = torch.zeros_like(point, dtype=torch.int16)
    tensors = point, point.clone(), -x.to(where), zeros[0], None, remainder, None, zeros[1]
    kernels = Kernels(form, tensors, Sample(0, 0, 1), prox.L1(0.0))
    kernels.update(1.0, 0.0, 0.0, 1.0, 1.0, 0.0, 1.0, 1.0, restarts=False)
    assert_identical([point.cpu(), remainder.cpu()], narrowed(x, dtype, torch.int16))


@each_fast_form
@pytest.mark.parametrize("stochastic", [False, True])
def test_autograd_notices_the_step(where, stochastic):
    x = torch.ones(9, device=where, requires_grad=True)
    stale, x.grad = x.square().sum(), torch.ones_like(x)
    AdaPG([x], stochastic=stochastic, initial_step=0.1, fused=True).step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@pytest.mark.parametrize("form", ["triton"])
@pytest.mark.parametrize("stochastic", [False, True])
def test_kernels_that_differ_from_their_twin_are_refused(where, stochastic, untried, monkeypatch):
    module = triton_form if stochastic else plain
    monkeypatch.setattr(module, "numbers_of", lambda *_: [0.6, 0.2, -1.0, 2.0])
    x = torch.ones(9, device=where, requires_grad=True)
    x.grad = torch.ones_like(x)
    with pytest.raises(RuntimeError, match=r"differ from torch.*fused=True"):
        AdaPG([x], prox.L1(0.1), stochastic=stochastic, initial_step=0.1, fused=True).step()
    assert x.tolist() == [1.0] * 9


@pytest.mark.parametrize("form", ["triton"])
@pytest.mark.parametrize("capturable", [False, True])
def test_the_default_dtype_does_not_reach_the_coefficients(where, capturable):
    def final(fused):
        x = torch.linspace(-1, 1, 99, dtype=torch.float32, device=where).requires_grad_()
        optimizer = AdaPG([x], prox.L1(0.1), stochastic=True, capturable=capturable, fused=fused)
        for _ in range(3):
            x.grad = x.detach() - 2
            optimizer.step()
        return x

    expected = final(False)
    torch.set_default_dtype(torch.bfloat16)
    try:
        assert_close(final(True), expected, atol=1e-6, rtol=0)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("form", ["triton"])
def test_fused_is_true_only_where_the_kernels_take_the_step(where):
    def reported_and_launched(**options):
        x = torch.randn(8, 9, device=where, requires_grad=True)
        x.grad = torch.randn_like(x)
        optimizer = AdaPG([x], initial_step=0.1, fused=True, **options)
        reported = optimizer.fused
        with mock.patch.object(launcher, "on_device_of", wraps=launcher.on_device_of) as launches:
            optimizer.step()
        return reported, launches.call_count >= 2  # Those are the sums and the update.

    for stochastic in (False, True):
        for g in (None, prox.L1(0.1)):
            assert reported_and_launched(prox=g, stochastic=stochastic) == (True, True)
        for g in (prox.GroupLasso(0.1), prox.L1(torch.ones(9)), prox.Huber(0.1, 1.0)):
            assert reported_and_launched(prox=g, stochastic=stochastic) == (False, False)
    assert reported_and_launched(orthogonalize=True) == (False, False)


@pytest.mark.parametrize("form", ["triton"])
def test_one_launch_serves_all_tensors_and_only_on_request(where):
    def launches(count, fused):
        params = [torch.ones(9, device=where, requires_grad=True) for _ in range(count)]
        optimizer = AdaPG(params, stochastic=True, fused=fused)
        for p in params:
            p.grad = torch.ones_like(p)
        optimizer.step()
        with mock.patch.object(launcher, "on_device_of", wraps=launcher.on_device_of) as calls:
            optimizer.step()
        return calls.call_count

    assert [launches(1, True), launches(20, True), launches(20, None)] == [2, 2, 0]
