import pytest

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
