from .programs import torchrun


def test_two_ranks_under_ddp_and_fsdp2(tmp_path):
    output = torchrun("-m", "tests.distributed_checks", tmp_path)
    assert output.count("DDP passed") == output.count("FSDP2 passed") == 2
