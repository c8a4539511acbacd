"""Saving and loading, by every route and from every format."""

import copy
import io
import json
import math
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.testing import assert_close

from torch_adapg._checkpoint.keys import FORMAT

from . import linear_problems
from .models import INPUTS, MODES, TARGETS, distance_to_optimum, new_model, train, trained
from .problems import assert_identical, assert_same, snapshot

each_mode = pytest.mark.parametrize("mode", MODES)
FIRST_FORMAT = {"momentum": 2}  # of the modes that format 1 lacks
CHECKPOINTS = Path(__file__).parent / "checkpoints"
# Of format 1: a stopping verdict that could be false, and numbers that follow from saved tensors.
FOUND_AFRESH = ("error", "first_residual", "first_norm", "gram", "reach")


def through_torch_save(mode, model, optimizer, _):
    file = io.BytesIO()
    torch.save([model.state_dict(), optimizer.state_dict()], file)
    file.seek(0)
    weights, state = torch.load(file, weights_only=True)
    optimizer = MODES[mode](model := new_model(1))
    model.load_state_dict(weights)
    optimizer.load_state_dict(state_dict=state)
    return model, optimizer


def through_deepcopy(mode, model, optimizer, _):
    return copy.deepcopy((model, optimizer))


def through_dcp(mode, model, optimizer, folder, flat=False):
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that there is one process only
        dcp.save(
            dict(zip("mo", get_state_dict(model, optimizer, options=options))), checkpoint_id=folder
        )
        optimizer = MODES[mode](model := new_model(1))
        state = dict(zip("mo", get_state_dict(model, optimizer, options=options)))
        dcp.load(state, checkpoint_id=folder)
    set_state_dict(
        model, optimizer, model_state_dict=state["m"], optim_state_dict=state["o"], options=options
    )
    return model, optimizer


def through_flat_dcp(*arguments):
    return through_dcp(*arguments, flat=True)


@each_mode
@pytest.mark.parametrize(
    "route", [through_torch_save, through_deepcopy, through_dcp, through_flat_dcp]
)
def test_resumed_run_is_bit_identical(mode, route, tmp_path):
    expected = list(trained(mode, 7)[0].parameters())
    for stop in (0, 1, 2, 5):
        model, optimizer = trained(mode, stop)
        before = snapshot(optimizer)
        resumed = route(mode, model, optimizer, tmp_path / str(stop))
        assert_identical(train(mode, *resumed, range(stop, 7)), expected)
        assert_same(before, snapshot(optimizer))


def numbers_in(data):
    if isinstance(data, dict):
        data = list(data.values())
    if isinstance(data, (list, tuple)):
        return [number for entry in data for number in numbers_in(entry)]
    return [data] if isinstance(data, (int, float)) and math.isfinite(data) else []


def saved_numbers(state_dict):
    """Those of the run and of the groups, in any format."""
    groups = state_dict["param_groups"]
    if groups[0]["format"] == 1:  # of each group's descent, a convex run reads only the run's total
        run = {key: value for key, value in groups[0]["run"].items() if key not in FOUND_AFRESH}
        return numbers_in([{**group, "descent": 0, "run": run} for group in groups])
    return numbers_in([groups, json.loads(groups[0]["run"]["gram"])])


def assert_loaded_whole(model, optimizer, saved):
    loaded = optimizer.state_dict()
    expected = {  # the step rule now derives that sum from the other buffers
        index: {key: value for key, value in state.items() if key != "weighted_sum"}
        for index, state in saved["optimizer"]["state"].items()
    }
    assert_close(loaded["state"], expected, rtol=0, atol=0)
    assert set(saved_numbers(saved["optimizer"])) <= set(saved_numbers(loaded))
    assert_identical(model.state_dict().values(), saved["model"].values())


def assert_goes_on(mode, model, optimizer):
    """Toward the optimum, by whichever path the constants of today's methods give."""
    steps, gain = (
        (400, 10) if "mini-batch" in mode else (30, 10) if "closure" in mode else (250, 1e3)
    )
    before = distance_to_optimum(mode, model)
    train(mode, model, optimizer, range(4, 4 + steps))
    assert distance_to_optimum(mode, model) < before / gain


class Replay(torch.optim.Optimizer):
    """Stands in for the release that wrote a state dict."""

    def __init__(self, like, saved):
        super().__init__([{"params": group["params"]} for group in like.param_groups], {})
        self.state.update(like.state)
        self.state_dict = lambda: copy.deepcopy(saved)


@pytest.mark.parametrize(
    ("mode", "version"),
    [(m, version) for m in MODES for version in range(FIRST_FORMAT.get(m, 1), FORMAT + 1)],
)
@pytest.mark.parametrize("route", [through_torch_save, through_dcp, through_flat_dcp])
def test_checkpoint_of_each_format_loads_whole_and_goes_on(mode, version, route, tmp_path):
    saved = torch.load(CHECKPOINTS / f"format_{version}.pt", weights_only=True)[mode]
    (model := new_model(1)).load_state_dict(saved["model"])
    writer = Replay(MODES[mode](model), saved["optimizer"])
    model, optimizer = route(mode, model, writer, tmp_path)
    assert_loaded_whole(model, optimizer, saved)
    if route is through_torch_save:
        assert_goes_on(mode, model, optimizer)


def test_objects_pickled_in_format_1_load_and_go_on():
    pickled = torch.load(CHECKPOINTS / "format_1_pickled.pt", weights_only=False)
    saved = torch.load(CHECKPOINTS / "format_1.pt", weights_only=True)
    X, y = INPUTS.numpy(), TARGETS[:, 0].numpy()
    for (estimator, predictions), labels in zip(pickled.pop("estimators"), (y, y > 0)):
        # X comes from float32 draws, whose last bits depend on the processor.
        assert_close(torch.tensor(estimator.predict(X)), predictions, atol=1e-5, rtol=0)
        assert_close(
            torch.tensor(estimator.fit(X, labels).predict(X)), predictions, atol=1e-2, rtol=0
        )
    for mode, (model, optimizer) in pickled.items():
        run = saved[mode]["optimizer"]["param_groups"][0]["run"]
        assert optimizer.step_size == pytest.approx(run["step_size"], rel=1e-3)
        assert_goes_on(mode, model, optimizer)


def test_a_number_that_a_checkpoint_lacks_gets_its_default():
    optimizer = trained("plain", 3)[1]
    saved, step_size = optimizer.state_dict(), optimizer.step_size
    run = saved["param_groups"][0]["run"]
    name, records = json.loads(run["gram"])
    del records["closure_watch"], records["method"]["failures"]
    run["gram"] = json.dumps([name, records])
    optimizer.reset()
    optimizer.load_state_dict(saved)
    assert optimizer.step_size == step_size
    run["gram"] = run["gram"][:-9]
    with pytest.raises(ValueError, match="damaged"):
        optimizer.load_state_dict(saved)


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
    reshaped["state"][1]["previous"] = torch.zeros(7)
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


@linear_problems.each_model
def test_estimators_pickled_in_format_2_predict_and_refit(name):
    X, y = linear_problems.X, linear_problems.MODELS[name][1]
    for model, saved in torch.load(CHECKPOINTS / "format_2_estimators.pt", weights_only=False)[
        name
    ]:
        assert_close(model.predict(X[:5]), saved)
        assert_close(model.fit(X, y).predict(X[:5]), saved, atol=1e-2, rtol=0)
