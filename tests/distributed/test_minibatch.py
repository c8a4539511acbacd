"""Mini-batch steps on tensors that are large enough to be sampled, also in half precision."""

from unittest import mock

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from torch_adapg import AdaPG, prox
from torch_adapg._kernels import blocks

from .conftest import CUDA
from .runs import assert_refused
from .test_ddp_and_fsdp2 import KINDS, each_kind, gathered

pytestmark = [pytest.mark.slow, pytest.mark.two_ranks(cuda=True)]
DEVICE = "cuda" if CUDA else "cpu"
SHAPES = (21, 45), (1001,), (401, 2), (3,)
STEPS = 60


class Bowl(nn.Module):
    """Its gradient is exact in every dtype, and its average over two ranks too."""

    def __init__(self, dtype):
        super().__init__()
        torch.manual_seed(0)
        self.weights = nn.ParameterList(torch.randn(shape).to(dtype) / 8 for shape in SHAPES)

    def forward(self, step):
        generator = torch.Generator().manual_seed(step)
        most = 7 + step % 3  # The same largest entry at every step would look like a clip by value.
        noises = (
            torch.randint(-most, most + 1, shape, generator=generator) / 4 for shape in SHAPES
        )
        return sum((w * n.to(w) + w.abs()).sum() for w, n in zip(self.weights, noises))


def built(kind, dtype, **options):
    model = Bowl(dtype).to(DEVICE)
    if kind == "DDP":
        model = DistributedDataParallel(model)
    elif kind == "FSDP2":
        fully_shard(model, mesh=init_device_mesh(DEVICE, (2,)))
    elif kind == "FSDP1":
        where = next(model.parameters()).device
        model = FullyShardedDataParallel(model, device_id=where, use_orig_params=True)
    options["process_group"] = False if kind == "alone" else None
    return model, AdaPG(model.parameters(), prox.L1(0.1), stochastic=True, **options)


def trained(model, optimizer, steps):
    for step in steps:
        optimizer.zero_grad()
        model(step).backward()
        optimizer.step()
    with FullyShardedDataParallel.summon_full_params(model):
        return [p.detach().clone() for p in gathered(model.parameters())], optimizer.step_size


def resumed(first, second, folder):
    dcp.save(dict(zip("mo", get_state_dict(*first))), checkpoint_id=folder)
    dcp.load(state := dict(zip("mo", get_state_dict(*second))), checkpoint_id=folder)
    set_state_dict(*second, model_state_dict=state["m"], optim_state_dict=state["o"])
    return second


@pytest.mark.parametrize("block", [500, 960])
def test_ranks_with_parts_of_other_sizes_gather_in_one_order(block):
    runs = [built(each, torch.float64, orthogonalize=True) for each in ("FSDP2", "alone")]
    for _, optimizer in runs:
        optimizer.param_groups[0]["prox"] = prox.GroupLasso(0.1)
    with mock.patch.multiple(blocks, CPU_LIST_BLOCK=block, DEVICE_LIST_BLOCK=block):
        assert_close(*(trained(*run, range(5)) for run in runs), atol=1e-9, rtol=0)


@each_kind
@pytest.mark.parametrize("orthogonalize", [False, True])
@pytest.mark.repeated
def test_iterates_are_those_of_one_process(kind, orthogonalize):
    runs = (built(each, torch.float64, orthogonalize=orthogonalize) for each in (kind, "alone"))
    assert_close(*(trained(*run, range(STEPS)) for run in runs), atol=1e-9, rtol=0)


@each_kind
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_is_that_of_one_process(kind, dtype):
    """The sums differ in their last bits, which may round a weight the other way."""
    found, expected = (trained(*built(each, dtype), range(8))[0] for each in (kind, "alone"))
    assert_close(found, expected, atol=1e-6, rtol=torch.finfo(dtype).eps)
    assert not torch.equal(found[0], Bowl(dtype).weights[0])


@pytest.mark.parametrize("kind", [*KINDS, "FSDP1"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_checkpoint_resumes_exactly(kind, dtype, tmp_path):
    trained(*(first := built(kind, dtype)), range(STEPS // 2))
    second = resumed(first, built(kind, dtype), tmp_path)
    runs = (trained(*run, range(STEPS // 2, STEPS)) for run in (second, first))
    assert_close(*runs, atol=0, rtol=0)


@pytest.mark.parametrize("kinds", [KINDS, KINDS[::-1]])
def test_a_checkpoint_loads_under_another_sharding(kinds, tmp_path):
    trained(*(first := built(kinds[0], torch.float64)), range(STEPS // 2))
    second = resumed(first, built(kinds[-1], torch.float64), tmp_path)
    runs = (trained(*run, range(STEPS // 2, STEPS)) for run in (second, first))
    assert_close(*runs, atol=1e-9, rtol=0)


@pytest.mark.parametrize("kinds", [("DDP", "FSDP1"), ("FSDP1", KINDS[-1]), ("DDP", KINDS[-1])])
def test_a_full_state_dict_passes_between_shardings(kinds):
    """FSDP1 keeps the start in another form, so only the next step is the same."""
    first, second = (built(kind, torch.float64) for kind in kinds)
    trained(*first, range(STEPS // 2))
    options = StateDictOptions(full_state_dict=True)
    weights, state = get_state_dict(*first, options=options)
    set_state_dict(*second, model_state_dict=weights, optim_state_dict=state, options=options)
    assert_close(*(trained(*run, [STEPS]) for run in (second, first)), atol=1e-9, rtol=0)


def test_the_state_dict_of_one_process_loads_into_shards():
    first, second = (built(kind, torch.float64) for kind in ("alone", KINDS[-1]))
    for run in (first, second):
        trained(*run, range(STEPS // 2))
    second[1].reset()
    second[1].load_state_dict(first[1].state_dict())
    runs = (trained(*run, range(STEPS // 2, STEPS)) for run in (second, first))
    assert_close(*runs, atol=1e-9, rtol=0)


def test_flat_shards_are_not_orthogonalized():
    model, _ = built("FSDP1", torch.float64)
    assert_refused(model, lambda: AdaPG(model.parameters(), orthogonalize=True), "fully_shard")
