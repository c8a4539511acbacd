"""The clip's factor is found after the ranks have averaged their gradients."""

from functools import partial

import pytest
import torch
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.nn.parallel import DistributedDataParallel

from torch_adapg import AdaPGWarning

from ..clipped_lasso import assert_is_the_lasso, fit
from .runs import my_rows

pytestmark = [pytest.mark.slow, pytest.mark.two_ranks]
WRAPPERS = {
    "DDP": DistributedDataParallel,
    "DDP with views": partial(DistributedDataParallel, gradient_as_bucket_view=True),
}
if torch.__version__ >= "2.14":  # An older FSDP2 needs a GPU.
    WRAPPERS["FSDP2"] = lambda model: fully_shard(model, mesh=init_device_mesh("cpu", (2,)))


@pytest.mark.parametrize("kind", WRAPPERS)
def test_the_penalty_keeps_its_weight(kind):
    def clip(model):
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)

    micro_batches = 2 if kind == "DDP" else 1
    assert_is_the_lasso(fit(clip, micro_batches, rows=my_rows(), wrap=WRAPPERS[kind]))


def test_fsdp1_runs_no_hook_so_its_clip_is_named():
    options = {"device_id": torch.device("cpu"), "use_orig_params": True}
    wrap = partial(FullyShardedDataParallel, **options)
    with pytest.warns(AdaPGWarning, match="cannot be known"):
        fit(lambda model: model.clip_grad_norm_(1.0), steps=15, rows=my_rows(), wrap=wrap)


def test_the_average_over_ranks_is_no_clip():
    assert_is_the_lasso(fit(lambda model: None, rows=my_rows(), wrap=DistributedDataParallel))
