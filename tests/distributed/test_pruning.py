"""Layer-aware pruning on two ranks, held to one process."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from torch_adapg import AdaPG, SparsityScheduler, compact

from ..models import INPUTS
from .runs import run
from .test_ddp_and_fsdp2 import KINDS, each_kind, gathered
from .test_minibatch import DEVICE

pytestmark = [pytest.mark.slow, pytest.mark.two_ranks(cuda=True)]


def built(kind, pattern, dtype=torch.float64, *, traced=False):
    torch.manual_seed(0)
    layers = nn.Linear(5, 12), nn.Tanh(), nn.Linear(12, 9), nn.Tanh(), nn.Linear(9, 3)
    model = nn.Sequential(*layers).to(DEVICE, dtype)
    if kind == "DDP":
        model = DistributedDataParallel(model)
    elif kind == "FSDP2":
        fully_shard(model, mesh=init_device_mesh(DEVICE, (2,)))
    group = False if kind == "alone" else None
    optimizer = AdaPG(model.parameters(), stochastic=True, process_group=group)
    options = {"pattern": pattern, "model": model}
    options |= {"params": [[*model.parameters()][2]]} if pattern == "2:4" else {}
    options |= {"example_inputs": INPUTS.to(DEVICE, dtype)} if traced else {}
    return model, optimizer, SparsityScheduler(optimizer, 0.5, 25, **options).attach()


def trained(model, optimizer, sparsify, steps=range(20)):
    """Both ranks take whole batches, so that half precision rounds as in one process."""
    run("mini-batch", model, optimizer, slice(None), steps=steps)
    return gathered(sparsify.state_dict()["masks"]), sparsify.report().layers


@each_kind
@pytest.mark.parametrize("pattern", [None, "2:4", "filters"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_the_masks_and_the_report_are_those_of_one_process(kind, pattern, dtype):
    found, expected = (trained(*built(each, pattern, dtype)) for each in (kind, "alone"))
    assert_close(found[0], expected[0])
    assert found[1] == expected[1] and found[1][-1].zeros == 0 < found[1][1].zeros


@each_kind
def test_an_attached_scheduler_resumes_from_a_sharded_checkpoint(kind, tmp_path):
    first, second = built(kind, None), built(kind, None)
    trained(*first, range(13))
    dcp.save(dict(zip("mo", get_state_dict(*first[:2]))), checkpoint_id=tmp_path)
    dcp.load(state := dict(zip("mo", get_state_dict(*second[:2]))), checkpoint_id=tmp_path)
    set_state_dict(*second[:2], model_state_dict=state["m"], optim_state_dict=state["o"])
    assert_close(*(trained(*each, range(13, 20))[0] for each in (first, second)))
    assert_close(*(gathered(each[0].parameters()) for each in (first, second)), atol=0, rtol=0)


def test_coupled_channels_are_pruned_and_cut_under_ddp():
    runs = [built(kind, "filters", traced=True) for kind in ("DDP", "alone")]
    assert_close(*(trained(*each)[0] for each in runs))
    small = compact(runs[0][0], inputs := INPUTS.to(DEVICE))
    assert small[0].out_features == 6
    assert_close(small(inputs), runs[1][0](inputs))


@pytest.mark.skipif("FSDP2" not in KINDS, reason="an older FSDP2 needs a GPU")
def test_tracing_a_sharded_model_is_refused_by_name():
    with pytest.raises(ValueError, match=r"fully_shard.*0.weight"):
        built("FSDP2", "filters", traced=True)
    with pytest.raises(ValueError, match="fully_shard"):
        compact(built("FSDP2", None)[0], INPUTS)
