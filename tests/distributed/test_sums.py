"""The collectives that a step takes, and the groups and devices that they go through."""

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import CPUOffloadPolicy, fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from torch_adapg import AdaPG, prox
from torch_adapg._distributed import Ranks

from .runs import (
    OPTIONS,
    alone,
    assert_same,
    collectives,
    each_mode,
    network,
    run,
)


def two_ranks(test):
    return pytest.mark.slow(pytest.mark.two_ranks(test))


@two_ranks
@pytest.mark.parametrize("ddp", [True, False])
def test_mini_batch_steps_take_no_collective_once_gradients_agree(ddp):
    model = DistributedDataParallel(network()) if ddp else network()
    run(
        "mini-batch", model, optimizer := AdaPG(model.parameters(), stochastic=True), steps=range(2)
    )
    assert collectives(optimizer.step) == ([] if ddp else ["c10d::allreduce_"] * 2)


@two_ranks
@each_mode
def test_a_group_with_no_cpu_backend(mode):
    group, model = dist.new_group(backend="cuda:gloo"), DistributedDataParallel(network())
    run(mode, model, AdaPG(model.parameters(), prox.L1(0.02), process_group=group, **OPTIONS[mode]))
    assert_same(model, alone(mode, prox.L1(0.02)))


@two_ranks
@each_mode
@pytest.mark.skipif(torch.__version__ < "2.14", reason="an older FSDP2 needs a GPU")
@pytest.mark.parametrize("g", [prox.L1(0.02), prox.L2(0.05)], ids=repr)
def test_cpu_offload_with_such_a_group(mode, g):
    group, mesh = dist.new_group(backend="cuda:gloo"), init_device_mesh("cpu", (2,))
    fully_shard(model := network(), mesh=mesh, offload_policy=CPUOffloadPolicy(False))
    run(mode, model, AdaPG(model.parameters(), g, process_group=group, **OPTIONS[mode]))
    assert_close([p.full_tensor() for p in model.parameters()], alone(mode, g), atol=1e-8, rtol=0)


def test_sums_of_offloaded_tensors_go_through_the_ranks_own_gpu_under_nccl(monkeypatch):
    monkeypatch.setattr("torch.distributed.get_backend_config", lambda group: "cuda:nccl")
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    monkeypatch.setattr("torch.cuda.current_device", lambda: 3)
    assert Ranks(None)._channel(torch.device("cpu")) == (None, torch.device("cuda", 3))
