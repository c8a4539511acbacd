import pytest
import torch

from torch_adapg._distributed.ranks import Ranks

from .distributed_checks import KINDS
from .programs import torchrun
from .spread_checks import CHECKS


@pytest.mark.slow
def test_two_ranks_under_ddp_and_fsdp2(tmp_path):
    output = torchrun("-m", "tests.distributed_checks", tmp_path)
    assert all(output.count(f"{kind} passed") == 2 for kind in KINDS)


@pytest.mark.slow
def test_two_ranks_under_every_other_wrapper_and_in_estimators():
    output = torchrun("-m", "tests.spread_checks")
    assert all(output.count(f"{label} passed") == 2 for label in CHECKS)


def test_sums_of_offloaded_tensors_go_through_the_ranks_own_gpu_under_nccl(monkeypatch):
    monkeypatch.setattr("torch.distributed.get_backend_config", lambda group: "cuda:nccl")
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    monkeypatch.setattr("torch.cuda.current_device", lambda: 3)
    assert Ranks(None)._channel(torch.device("cpu")) == (None, torch.device("cuda", 3))
