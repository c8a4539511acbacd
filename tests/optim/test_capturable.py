"""`capturable=True`: the steps of `stochastic=True`, with nothing read back to the host."""

import copy
import math
import warnings

import pytest
import torch
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

from torch_adapg import AdaPG, AdaPGWarning, SparsityScheduler, prox

from ..audit import Doubles, audited
from ..conftest import CUDA
from ..problems import assert_identical
from ..prox_table import ALL

SHAPES = (30, 50), (7,), (4, 16, 3, 3)
PROXES = {
    "none": None,
    "L1": prox.L1(0.5),
    "box": prox.Box(-0.5, 0.5),
    "groups": prox.GroupLasso(0.5),
    "joint": prox.Joint(prox.L2Ball(3.0)),
    "selection": prox.TopK(5),
    "function": lambda x, step: x / (1 + step),
}
# Their direct algorithm loops until its input says that it is done.
ITERATIVE = {
    "Slope",
    "TotalVariation1D",
    "FusedLasso",
    "Monotone",
    "Monotone down",
    "L1 + variation",
}


def start(g, device="cpu", dtype=torch.float64, shapes=SHAPES, **options):
    torch.manual_seed(0)
    params = [nn.Parameter(torch.randn(shape).to(device, dtype)) for shape in shapes]
    for p in params:
        p.grad = torch.zeros_like(p)
    return AdaPG(params, g, **{"stochastic": True, "weight_decay": 0.1, **options})


def parameters(optimizer):
    return [p for group in optimizer.param_groups for p in group["params"]]


def fill_gradients(optimizer, seed):
    generator = torch.Generator().manual_seed(seed)
    for p in parameters(optimizer):
        p.grad.copy_(p.detach() - 1 + torch.randn(p.shape, generator=generator).to(p))


def train(optimizer, step=None, *, steps=range(12), bad=()):
    """The schedule begins and ends at zero."""
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(k / 2, 1, (11 - k) / 6))
    for k in steps:
        fill_gradients(optimizer, k)
        if k in bad:
            kept = copy.deepcopy(tensors_of(optimizer))
            parameters(optimizer)[1].grad[3] = math.inf if k % 2 else math.nan
            (step or optimizer.step)()
            assert_identical(tensors_of(optimizer), kept)
            fill_gradients(optimizer, k)
        (step or optimizer.step)()
        if k < 11:
            scheduler.step()
    return [p.detach() for p in parameters(optimizer)]


def tensors_of(optimizer):
    """A step that is skipped may take the start anew, while x is still there."""
    states = (own.items() for own in optimizer.state_dict()["state"].values())
    buffers = [
        t for own in states for key, t in own if torch.is_tensor(t) and key != "start_sample"
    ]
    return [*(p.detach() for p in parameters(optimizer)), *buffers]


@pytest.mark.parametrize("g", PROXES)
@pytest.mark.parametrize("options", [{}, {"step_size": 0.01, "eps": 0.1}, {"orthogonalize": True}])
def test_iterates_are_those_of_the_host_and_bad_batches_change_nothing(g, options, device):
    expected = train(host := start(PROXES[g], device, **options))
    found = train(own := start(PROXES[g], device, capturable=True, **options), bad=(0, 1, 6))
    assert_close(found, expected, atol=1e-10, rtol=0)
    assert (own.step_size, own.residual) == pytest.approx((host.step_size, host.residual))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16, torch.complex64])
def test_each_dtype(dtype, device):
    runs = [start(prox.L1(0.5), device, dtype, capturable=each) for each in (False, True)]
    tolerance = max(torch.finfo(dtype).eps, 1e-5)
    assert_close(train(runs[1], bad=[4]), train(runs[0]), atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("g", PROXES)
def test_no_step_reads_or_uploads(g):
    optimizer = start(PROXES[g], dtype=torch.float32, capturable=True)
    fill_gradients(optimizer, 0)
    loss = torch.tensor(1.0)
    with audited() as audit, Doubles(torch.device("cpu")) as doubles:
        optimizer.step(), optimizer.step(lambda: loss)
    assert (audit.reads, audit.uploads, doubles.found) == (0, 0, set())
    assert not (torch.backends.cuda.is_built() and audit.faults())


@pytest.mark.slow
@pytest.mark.parametrize("g", PROXES)
def test_a_recorded_step_can_be_replayed(g):
    """As in a CUDA graph, the replay runs no Python, and uses the memory that was recorded."""
    expected, optimizer = train(start(PROXES[g])), start(PROXES[g], capturable=True)
    for p in parameters(optimizer):
        p.grad.fill_(math.nan)  # Recording runs the step, which is thus skipped.
    graph = make_fx(lambda: optimizer.step())()
    with torch.no_grad():
        assert_close(train(optimizer, graph, bad=[5]), expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize("device", CUDA)
@pytest.mark.parametrize("fused", [False, True])
def test_a_cuda_graph_gives_the_eager_iterates(device, fused):
    options = {"device": device, "dtype": torch.float32}
    expected = train(start(prox.L1(0.5), **options))
    optimizer = start(prox.L1(0.5), **options, capturable=True, fused=fused)
    for p in parameters(optimizer):
        p.grad.fill_(math.nan)
    optimizer.step()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        optimizer.step()
    assert_close(train(optimizer, graph.replay, bad=[5]), expected, atol=1e-4, rtol=0)


def compiled(optimizer, backend):
    if torch.__version__ < "2.11":
        pytest.skip("compiling the whole step needs torch 2.11")
    torch._dynamo.reset()
    counter = CompileCounterWithBackend(backend)
    return torch.compile(lambda: optimizer.step(), fullgraph=True, backend=counter), counter


@pytest.mark.slow
@pytest.mark.parametrize(
    ("g", "backend", "dtype"),
    [
        *((g, "eager", torch.float32) for g in ("none", "groups", "joint", "function")),
        ("box", "aot_eager", torch.float32),
        ("L1", "inductor", torch.float32),
        ("none", "inductor", torch.bfloat16),
    ],
)
def test_it_compiles_whole_and_once(g, backend, dtype, device):
    expected = train(start(PROXES[g], device, dtype, SHAPES[:2]))
    optimizer = start(PROXES[g], device, dtype, SHAPES[:2], capturable=True)
    step, counter = compiled(optimizer, backend)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", module="torch.optim|tests")
        found = train(optimizer, step, bad=[0, 7])
    tolerance = max(torch.finfo(dtype).eps, 1e-5)
    assert_close(found, expected, atol=tolerance, rtol=tolerance)
    assert counter.frame_count == 1


@pytest.mark.slow
def test_it_compiles_after_eager_steps_have_made_the_state_flat():
    def final(compiles):
        optimizer = start(prox.L1(0.5), capturable=True)
        step = compiled(optimizer, "aot_eager")[0] if compiles else optimizer.step
        for k in range(6):
            fill_gradients(optimizer, k)
            (step if k % 3 else optimizer.step)()
        return tensors_of(optimizer)

    assert_close(final(True), final(False), atol=1e-10, rtol=0)


@pytest.mark.parametrize("name", ALL)
def test_each_prox_takes_its_step_as_a_tensor(name):
    g, shapes = ALL[name].g, [ALL[name].shape]
    runs = [start(g, shapes=shapes, capturable=each) for each in (False, True)]
    assert_close(*(train(each, steps=range(4)) for each in runs), atol=1e-7, rtol=0)


@pytest.mark.parametrize("unscales_first", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_grad_scaler_hands_over_its_scale_and_its_overflows(unscales_first, dtype, device):
    expected = train(start(prox.L1(0.5), device, dtype))
    optimizer = start(prox.L1(0.5), device, dtype, capturable=True)
    scaler, params = torch.amp.GradScaler(device.type, init_scale=1024.0), parameters(optimizer)

    def step():
        before = [p.grad.clone() for p in params]
        for p in params:
            p.grad.copy_(scaler.scale(p.grad))
        if unscales_first:
            scaler.unscale_(optimizer)
        with audited() as audit:
            scaler.step(optimizer)
        assert not audit.reads
        scaler.update()
        assert_close([p.grad for p in params], before, equal_nan=True)

    assert_close(train(optimizer, step, bad=[0, 5]), expected, atol=1e-5, rtol=0)
    assert scaler.get_scale() == 256


def test_only_a_capturable_step_takes_over_from_the_scaler():
    """Lightning refuses to clip for an optimizer that does."""
    for capturable in (False, True):
        optimizer = start(None, capturable=capturable)
        assert copy.deepcopy(optimizer)._step_supports_amp_scaling is capturable


def test_found_inf_alone_skips_a_step():
    optimizer = start(None, capturable=True)
    before = copy.deepcopy(train(optimizer, steps=range(4)))
    optimizer.found_inf = torch.ones(())
    optimizer.step()
    assert_identical(parameters(optimizer), before)


def test_a_loss_that_is_not_finite_skips_a_step():
    optimizer = start(None, capturable=True)
    before = copy.deepcopy(train(optimizer, steps=range(4)))
    optimizer.step(lambda: torch.tensor(math.nan))
    assert_identical(parameters(optimizer), before)


@pytest.mark.parametrize(("first", "second"), [(True, True), (True, False), (False, True)])
def test_a_checkpoint_moves_between_the_host_and_the_device(first, second, tmp_path, device):
    def run(optimizer, steps):
        for k in steps:
            fill_gradients(optimizer, k)
            optimizer.step()
        return parameters(optimizer)

    saver, loader = (start(prox.L1(0.5), device, capturable=each) for each in (first, second))
    for own, p in zip(parameters(loader), run(saver, range(5))):
        own.data.copy_(p)
    torch.save(saver.state_dict(), tmp_path / "saved")
    loader.load_state_dict(torch.load(tmp_path / "saved", weights_only=True))
    twin = copy.deepcopy(loader)
    for p in parameters(twin):
        p.grad = torch.zeros_like(p)
    expected, tolerance = run(saver, range(5, 9)), 0 if first == second else 1e-10
    for each in (loader, twin):
        assert_close(run(each, range(5, 9)), expected, atol=tolerance, rtol=0)
        assert torch.is_tensor(each.param_groups[0]["lr"]) == second


def test_groups_gaps_and_pruning():
    def final(capturable):
        optimizer = start(prox.L1(0.1), capturable=capturable)
        SparsityScheduler(optimizer, 0.5, 8).attach()
        late = nn.Parameter(torch.ones(9, 9).double())
        for k in range(10):
            if k == 3:
                optimizer.add_param_group({"params": [late], "lr": 0.5, "prox": None})
            for p in parameters(optimizer):
                p.grad = torch.zeros_like(p)
            fill_gradients(optimizer, k)
            parameters(optimizer)[k % 3].grad = None
            optimizer.step()
        return parameters(optimizer)

    assert_close(found := final(True), final(False), atol=1e-10, rtol=0)
    assert (found[0] == 0).float().mean() > 0.3


def test_a_tensor_lr_stays_the_users_own():
    optimizer = start(None, capturable=True, lr=(lr := torch.tensor(1.0)))
    fill_gradients(optimizer, 0)
    optimizer.step()
    before = copy.deepcopy(parameters(optimizer))
    lr.zero_()
    optimizer.step()
    assert_identical(parameters(optimizer), before)


def test_what_it_cannot_do_is_refused_or_warned_of():
    for options in ({"stochastic": False}, {"accelerate": True, "stochastic": None}):
        with pytest.raises(ValueError, match=f"capturable=True.*{next(iter(options))}"):
            start(None, capturable=True, **options)
    with pytest.raises(TypeError, match="'yes'"):
        start(None, capturable="yes")
    with pytest.warns(AdaPGWarning, match="step_size=0.05"):
        start(None, capturable=True, lr=0.05)
    optimizer = start(None, capturable=True, stochastic=None)
    with pytest.raises(ValueError, match=r"capturable=True.*stochastic=False"):
        optimizer.load_state_dict(start(None, stochastic=False).state_dict())
    parameters(optimizer)[0].grad.fill_(math.nan)
    for _ in range(11):
        optimizer.step()
    with pytest.warns(AdaPGWarning, match="last 11 batches"):
        optimizer.state_dict()


def test_pruning_warns_that_a_graph_has_the_old_masks(monkeypatch):
    sparsify = SparsityScheduler(optimizer := start(None, capturable=True), 0.5, 8)
    fill_gradients(optimizer, 0)
    with monkeypatch.context() as patch:
        patch.setattr("torch_adapg._optim.adapg.is_capturing", lambda: True)
        optimizer.step()
    with pytest.warns(AdaPGWarning, match="capture it again"):
        for _ in range(8):
            sparsify.step()


@pytest.mark.slow
@pytest.mark.parametrize("part", range(8))
def test_each_prox_compiles_whole(part):
    """Several share an optimizer, since half of the time goes to tracing what they share."""

    def build():
        torch.manual_seed(0)
        cases = [ALL[name] for name in sorted(ALL.keys() - ITERATIVE)[part::8]]
        params = [nn.Parameter(torch.randn(case.shape).double()) for case in cases]
        for p in params:
            p.grad = torch.zeros_like(p)
        groups = [{"params": [p], "prox": case.g} for p, case in zip(params, cases)]
        return AdaPG(groups, capturable=True, weight_decay=0.1)

    step, _ = compiled(optimizer := build(), "eager")
    expected = train(build(), steps=range(3))
    assert_close(train(optimizer, step, steps=range(3)), expected, atol=1e-7, rtol=0)
