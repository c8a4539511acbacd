"""What a step on the torch path asks of a device: operations, reads, traffic and memory."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import _disable_current_modes
from torchvision.models import resnet50

from benchmarks import step_overhead
from benchmarks.gpu.step import gpt2_shapes
from torch_adapg import AdaPG, _compiled, prox
from torch_adapg._kernels import blocks
from torch_adapg._optim.pruning import Pruner

from ..audit import audited

pytestmark = pytest.mark.slow

SHAPES = [(30, 50), (5,), (8, 16, 3, 3), (32, 32)]
MINI_BATCH, PLAIN = {"stochastic": True}, {"stochastic": False}
METHODS = {
    "mini-batch": MINI_BATCH,
    "capturable": {"capturable": True},
    "plain": PLAIN,
    "momentum": {"accelerate": "momentum"},
}
PROXES = {
    "none": None,
    "L1": prox.L1(1e-3),
    "elastic net": prox.ElasticNet(1e-3, 1e-3),
    "SCAD": prox.SCAD(1e-3),
    "groups": prox.GroupLasso(1e-3),
    "sparse groups": 2 * prox.SparseGroupLasso(1e-3, 1e-3),
}


def audits(shapes, make, *, is_pruned=False, dtype=torch.float32, steps=6):
    """Those of the last few steps."""
    params = [torch.randn(shape).to(dtype).requires_grad_() for shape in shapes]
    optimizer, found = make(params), []
    weights = [1 + torch.rand_like(p) for p in params]
    for p in params[::2] if is_pruned else ():
        Pruner(optimizer, optimizer._pruned).prune(p, torch.rand(p.shape) < 0.5)

    def closure():
        with _disable_current_modes():
            for p, weight in zip(params, weights):
                p.grad = weight * (p.detach() - 1)

    with _compiled.allowed(False):
        for _ in range(3):
            optimizer.step(closure)
    for _ in range(3, steps):
        with audited() as audit:
            optimizer.step(closure)
        found.append(audit)
    return found


def counts(shapes, g, options, **more):
    """The operations, reads and uploads of the dearest step."""
    found = audits(shapes, lambda params: AdaPG(params, g, fused=False, **options), **more)
    return [*map(max, zip(*((a.launches.total(), a.reads, a.uploads) for a in found)))]


@pytest.fixture
def as_on_a_device(monkeypatch):
    monkeypatch.setattr(blocks, "is_cached", lambda tensor: False)


@pytest.fixture
def resnet_shapes(as_on_a_device, monkeypatch):
    """The model has 16 times fewer entries, and so has a block."""
    for name in ("DEVICE_BLOCK", "DEVICE_LIST_BLOCK"):
        monkeypatch.setattr(blocks, name, getattr(blocks, name) // 16)
    with torch.device("meta"):
        return [(-(-len(p) // 16), *p.shape[1:]) for p in resnet50().parameters()]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("g", PROXES)
@pytest.mark.parametrize("is_pruned", [False, True])
def test_counts_are_the_same_for_20_tensors_and_for_200(method, g, is_pruned, as_on_a_device):
    few, many = (
        counts(SHAPES * n, PROXES[g], METHODS[method], is_pruned=is_pruned) for n in (5, 50)
    )
    assert few == many
    assert few[1] <= {"capturable": 0, "mini-batch": 1}.get(method, 2)


@pytest.mark.parametrize("method", ["mini-batch", "capturable"])
def test_nor_do_they_grow_in_half_precision(method):
    options = PROXES["L1"], METHODS[method]
    few, many = (counts(SHAPES * n, *options, dtype=torch.bfloat16) for n in (5, 50))
    assert few == many


@pytest.mark.parametrize("g", [None, prox.L1(1e-3)])
@pytest.mark.parametrize(
    ("options", "limit"), [(MINI_BATCH, 150), ({"accelerate": True}, 400), (PLAIN, 83)]
)
def test_counts_have_limits(options, limit, g):
    few, many = (counts([(3, 4), (5,), (2, 1, 2)] * n, g, options) for n in (54, 108))
    assert few[0] <= limit and few[1] <= 10 and few[2] <= 6
    assert all(second <= first for first, second in zip(few, many))


@pytest.mark.parametrize(("options", "limit"), [(MINI_BATCH, 150), ({"accelerate": True}, 400)])
def test_counts_for_a_resnet_in_a_device_s_blocks(options, limit, resnet_shapes):
    assert len(resnet_shapes) == 161
    assert counts(resnet_shapes, prox.L1(1e-3), options)[0] <= limit


def gpt2_launches(name, layers=12):
    return step_overhead.launches_of(name, gpt2_shapes(layers, 24))


def test_launches_are_counted_as_for_adam():
    """Its eight operations take 110, 64, 48 or 96 tensors at once, by their number of lists."""
    assert gpt2_launches("foreach Adam").kernels.total() == 22


@pytest.mark.parametrize(
    ("name", "limit"),
    [("no prox", 110), ("L1", 110), ("masks", 110), ("L1, bfloat16", 140), ("L1, capturable", 300)],
)
def test_launches_on_the_tensors_of_gpt2(name, limit):
    found = gpt2_launches(name)
    assert found.kernels.total() <= limit and not found.one_by_one
    assert found.reads == (0 if "capturable" in name else 1)


def test_a_group_prox_takes_each_shape_once_however_many_tensors_have_it():
    few, many = (gpt2_launches("group lasso", layers) for layers in (2, 12))
    for found in (few, many):  # These three take a hundred or so tensors in each launch.
        for name in ("cat", "stack", "_foreach_copy_"):
            del found.kernels[name]
    assert few.kernels == many.kernels
    assert (many.one_by_one, many.reads) == (0, 1)


def traffic(shapes, make):
    """In units of the parameters' size."""
    size = 4 * sum(torch.Size(shape).numel() for shape in shapes)
    return max(audit.traffic for audit in audits(shapes, make)) / size


def test_traffic_is_counted_as_for_adam():
    assert traffic(SHAPES, lambda p: torch.optim.Adam(p, foreach=True)) == pytest.approx(
        19, abs=0.1
    )


@pytest.mark.parametrize(("block", "limit"), [(2**16, 40), (2**23, 47)])
def test_the_traffic_of_a_step_with_l1(block, limit, resnet_shapes, monkeypatch):
    """A model that fits one block is copied into flat tensors: 7 passes more, for few launches."""
    monkeypatch.setattr(blocks, "DEVICE_LIST_BLOCK", block)
    for shapes in (resnet_shapes, [(128, 64), (64,)] * 100):
        assert traffic(shapes, lambda p: AdaPG(p, prox.L1(1e-3), **MINI_BATCH)) <= limit


@pytest.mark.parametrize("method", ["mini-batch", "capturable"])
@pytest.mark.parametrize("g", ["none", "L1", "SCAD", "groups"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_temporary_memory_is_bounded_by_a_block(method, g, dtype, as_on_a_device, monkeypatch):
    monkeypatch.setattr(blocks, "DEVICE_BLOCK", 2**15)
    monkeypatch.setattr(blocks, "DEVICE_LIST_BLOCK", 2**15)

    def peak(count):
        make = lambda params: AdaPG(params, PROXES[g], **METHODS[method])  # noqa: E731
        found = audits([(128, 128)] * count, make, is_pruned=True, dtype=dtype, steps=4)
        return found[0].peak / 4

    assert 2**15 < peak(32) < 1.05 * peak(16)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("g", PROXES)
def test_blocks_change_no_iterate(method, g, as_on_a_device, monkeypatch):
    def final(block):
        monkeypatch.setattr(blocks, "DEVICE_BLOCK", block)
        monkeypatch.setattr(blocks, "DEVICE_LIST_BLOCK", block)
        torch.manual_seed(0)
        params = [torch.randn(shape).double() for shape in SHAPES * 2]
        params[2] = params[2].to(memory_format=torch.channels_last)
        optimizer = AdaPG(
            [p.requires_grad_() for p in params], PROXES[g], fused=False, **METHODS[method]
        )
        for step in range(5):
            for p in params:
                p.grad = (p.detach() - 1) * (2 + p.detach().tanh())
            params[3].grad = None if step == 3 else params[3].grad
            optimizer.step()
        return params

    assert_close(final(700), final(10**6), atol=1e-10, rtol=0)
