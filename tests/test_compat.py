"""What happens when torch no longer has a private part that the package relies on."""

import pytest
import torch
import torch.distributed.fsdp

from torch_adapg import AdaPG, _compat, weight_groups

from .problems import variable


@pytest.mark.parametrize(
    ("name", "work"),
    [
        (
            "torch.nn.modules.batchnorm._NormBase",
            lambda: weight_groups(torch.nn.Linear(2, 2), None),
        ),
        ("torch._C._len_torch_dispatch_stack", _compat.is_intercepted),
        ("torch.distributed.fsdp._common_utils._set_fsdp_flattened", _compat.check_fsdp1_marks),
    ],
)
def test_a_missing_part_is_named_with_the_tested_versions(name, work, monkeypatch):
    work()
    monkeypatch.delattr(name)
    with pytest.raises(RuntimeError, match=rf"{name.rpartition('.')[2]}.*tested on torch 2.6"):
        work()


def test_other_marks_on_the_shards_of_fsdp1_are_noticed(monkeypatch):
    monkeypatch.setattr("torch.distributed.fsdp._common_utils.FSDP_FLATTENED", "_renamed")
    with pytest.raises(RuntimeError, match="other marks"):
        _compat.check_fsdp1_marks()


def test_hooks_run_whenever_it_is_unknown_whether_there_are_any(monkeypatch):
    optimizer = AdaPG([variable(2)])
    monkeypatch.delattr("torch.autograd.profiler._is_profiler_enabled")
    assert _compat.has_step_listeners(optimizer)
