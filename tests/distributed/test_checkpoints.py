"""Sharded runs, resumed from a `torch.distributed.checkpoint` folder."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.testing import assert_close

from torch_adapg import AdaPG, convert_checkpoint, prox

from ..checkpoints.test_migration import writer
from ..models import INPUTS, TARGETS, loss_of, new_model, train
from ..saving import save_folder, through_torch_save
from .runs import least_squares, my_rows, network, run
from .test_ddp_and_fsdp2 import gathered

pytestmark = [pytest.mark.slow, pytest.mark.two_ranks]
# An older FSDP2 needs a GPU.
KINDS = ("FSDP1", "FSDP2") if torch.__version__ >= "2.14" else ("FSDP1",)
each_kind = pytest.mark.parametrize("kind", KINDS)


def sharded(kind, model):
    if kind == "FSDP2":
        return fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    return FullyShardedDataParallel(model, device_id=torch.device("cpu"), use_orig_params=True)


def load(model, optimizer, folder):
    state = dict(zip("mo", get_state_dict(model, optimizer)))
    dcp.load({"app": state}, checkpoint_id=folder)
    set_state_dict(model, optimizer, model_state_dict=state["m"], optim_state_dict=state["o"])


def groups(model, g):
    """Weights and biases take turns, and only the weights have a prox."""
    parameters = list(model.parameters())
    return [{"params": parameters[::2], "prox": g}, {"params": parameters[1::2]}]


def first_and_resumed(kind, folder, g, **options):
    models = [sharded(kind, network()) for _ in range(2)]
    first, second = ((model, AdaPG(groups(model, g), **options)) for model in models)
    run("fixed", *first, steps=range(5))
    save_folder(*first, folder, flat=False)
    load(*second, folder)
    return first, second


def weights(model):
    with FullyShardedDataParallel.summon_full_params(model):
        return [p.detach().clone() for p in gathered(model.parameters())]


@each_kind
@pytest.mark.parametrize(
    "options", [{"accelerate": False}, {"accelerate": True}, {"stochastic": True}], ids=str
)
def test_a_run_resumes_exactly(kind, options, tmp_path):
    runs = first_and_resumed(kind, tmp_path, prox.L1(0.01), **options)
    found, expected = (weights(run("fixed", *each, steps=range(4))) for each in runs)
    assert_close(found, expected, atol=0, rtol=0)


@each_kind
def test_accelerated_steps_that_were_found_out_go_on_to_the_optimum(kind, tmp_path):
    _, (model, optimizer) = first_and_resumed(kind, tmp_path, None)
    assert not optimizer.stochastic
    run("fixed", model, optimizer, steps=range(80))
    assert loss_of(model, INPUTS, TARGETS).item() == pytest.approx(least_squares(), rel=1e-6)


@pytest.fixture
def release_folder(kind, tmp_path):
    """A converted folder of release 0.3, and the weights that its run has four steps later."""
    mode = "plain, found out"
    saved, *old = writer(mode, 3)
    if kind == "FSDP1":  # Under it, that release kept the whole start, as today's does.
        for state in saved["optimizer"]["state"].values():
            state["start"] = state.pop("start_sample")
    save_folder(*old, tmp_path / "old", flat=False)
    convert_checkpoint(tmp_path / "old", tmp_path / "new")
    model, optimizer = through_torch_save(mode, *old, None)
    optimizer.param_groups[0]["prox"] = prox.L1(0.05)  # FSDP1 takes no weights for each column.
    return tmp_path / "new", [p.detach() for p in train(mode, model, optimizer, range(4))]


@each_kind
def test_a_converted_folder_of_the_last_release_resumes_on_shards(kind, release_folder):
    folder, expected = release_folder
    model = sharded(kind, new_model(1))
    optimizer = AdaPG(groups(model, prox.L1(0.05)))
    load(model, optimizer, folder)
    train("plain", model, optimizer, range(4), my_rows())
    assert_close(weights(model), expected, atol=1e-10, rtol=0)
