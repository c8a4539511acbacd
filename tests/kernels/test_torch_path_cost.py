"""What a step on the torch path asks of a device: operations, reads, traffic and memory."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import _disable_current_modes
from torchvision.models import resnet50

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
    monkeypatch.setattr(blocks, "DEVICE_BLOCK", blocks.DEVICE_BLOCK // 16)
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
    assert few[1] <= (0 if method == "capturable" else 2)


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


def traffic(shapes, make):
    """In units of the parameters' size."""
    size = 4 * sum(torch.Size(shape).numel() for shape in shapes)
    return max(audit.traffic for audit in audits(shapes, make)) / size


def test_traffic_is_counted_as_for_adam():
    assert traffic(SHAPES, lambda p: torch.optim.Adam(p, foreach=True)) == pytest.approx(
        19, abs=0.1
    )


@pytest.mark.parametrize("is_cached", [False, True])
def test_a_step_with_l1_moves_at_most_40_tensors(is_cached, resnet_shapes, monkeypatch):
    monkeypatch.setattr(blocks, "is_cached", lambda tensor: is_cached)
    for shapes in (resnet_shapes, [(128, 64), (64,)] * 100):
        assert traffic(shapes, lambda p: AdaPG(p, prox.L1(1e-3), **MINI_BATCH)) <= 40


@pytest.mark.parametrize("method", ["mini-batch", "capturable"])
@pytest.mark.parametrize("g", ["none", "L1", "SCAD", "groups"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_temporary_memory_is_bounded_by_a_block(method, g, dtype, as_on_a_device, monkeypatch):
    monkeypatch.setattr(blocks, "DEVICE_BLOCK", 2**15)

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
