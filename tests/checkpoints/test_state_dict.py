"""Saving and loading, by every route."""

import copy
import json

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_adapg._checkpoint.migration import FORMAT

from ..models import MODES, new_model, train, trained
from ..problems import assert_identical, assert_same, snapshot
from ..saving import (
    load_folder,
    save_folder,
    through_dcp,
    through_dcp_by_position,
    through_deepcopy,
    through_flat_dcp,
    through_full_state_dict,
    through_torch_save,
)

each_mode = pytest.mark.parametrize("mode", MODES)


@each_mode
@pytest.mark.parametrize(
    "route",
    [
        through_torch_save,
        through_deepcopy,
        through_dcp,
        through_flat_dcp,
        through_dcp_by_position,
        through_full_state_dict,
    ],
)
def test_resumed_run_is_bit_identical(mode, route, tmp_path):
    expected = list(trained(mode, 7)[0].parameters())
    for stop in (0, 1, 2, 5):
        model, optimizer = trained(mode, stop)
        before = snapshot(optimizer)
        resumed = route(mode, model, optimizer, tmp_path / str(stop))
        assert_identical(train(mode, *resumed, range(stop, 7)), expected)
        assert_same(before, snapshot(optimizer))


def with_run(saved, run):
    groups = [{**group, "run": {"numbers": json.dumps(run)}} for group in saved["param_groups"]]
    return {**saved, "param_groups": groups}


def test_saved_keys_say_what_they_hold():
    model, optimizer = trained("plain", 2)
    point, saved = model.weight.detach().clone(), optimizer.state_dict()
    train("plain", model, optimizer, [2])
    assert_identical([saved["state"][0]["last_point"]], [point])
    assert_identical([saved["state"][0]["last_gradient"]], [model.weight.grad])
    run = json.loads(optimizer.state_dict()["param_groups"][0]["run"]["numbers"])
    assert (run["method"], run["method.sizes.iteration"], run["evaluations"]) == ("plain", 3, 3)
    assert run["method.sizes.current"] == optimizer.step_size


def test_a_number_that_a_checkpoint_lacks_gets_its_default():
    optimizer = trained("plain", 3)[1]
    saved, step_size = optimizer.state_dict(), optimizer.step_size
    run = json.loads(saved["param_groups"][0]["run"]["numbers"])
    del run["closure_check.steps"], run["method.failures"]
    optimizer.reset()
    optimizer.load_state_dict(with_run(saved, run))
    assert optimizer.step_size == step_size
    for fault, message in [({"method.size": 1}, "damaged"), ({"method": "newer"}, "'newer'")]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(with_run(saved, run | fault))


def test_a_folder_of_mini_batch_steps_loads_where_they_are_yet_to_be_found_out(tmp_path):
    save_folder(*trained("mini-batch", 3), tmp_path, flat=False)
    assert load_folder("mini-batch, found out", tmp_path, flat=False)[1].stochastic


@each_mode
def test_loading_shares_no_memory(mode):
    state = copy.deepcopy(trained(mode, 3)[1].state_dict())
    kept, (model, optimizer) = copy.deepcopy(state), trained(mode, 0)
    optimizer.load_state_dict(state)
    train(mode, model, optimizer, range(3, 5))
    assert_close(state["state"], kept["state"], rtol=0, atol=0)


@each_mode
def test_foreign_checkpoints_are_refused_and_change_nothing(mode):
    model, optimizer = trained(mode, 3)
    newer, reshaped = (copy.deepcopy(trained(mode, 1)[1].state_dict()) for _ in range(2))
    newer["param_groups"][0]["format"] += 1
    reshaped["state"][1] |= dict.fromkeys(("last_point", "mean_square"), torch.zeros(7))
    before = snapshot(optimizer)
    for state, message in [
        (torch.optim.Adam(model.parameters()).state_dict(), "another optimizer"),
        (trained("plain" if "AdaAMA" in mode else "AdaAMA", 0)[1].state_dict(), "cannot load"),
        (newer, f"format version {FORMAT + 1}"),
        (reshaped, r"shape \(7,\)"),
        (model.state_dict(), "param_groups"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state)
        assert_same(before, snapshot(optimizer))


def test_numpy_scalars_from_a_scheduler_are_saved_as_plain_numbers():
    optimizer = trained("plain", 2)[1]
    torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: np.float64(0.5))
    assert through_torch_save("plain", new_model(), optimizer, None)[1].param_groups[0]["lr"] == 0.5
