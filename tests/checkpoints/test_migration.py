"""Checkpoints, folders and pickles that each released format wrote."""

import copy

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.testing import assert_close

from torch_adapg import AdaPG, convert_checkpoint, linear_model, prox, weight_groups
from torch_adapg._checkpoint.migration import FORMAT

from .. import linear_problems
from ..models import (
    INPUTS,
    MODES,
    TARGETS,
    WEIGHTS,
    distance_to_optimum,
    loss_of,
    new_model,
    train,
    trained,
)
from ..problems import assert_identical
from ..programs import python
from ..saving import (
    CHECKPOINTS,
    assert_holds_state,
    load_folder,
    save_folder,
    through_torch_save,
)
from .old_files import EACH_FILE, assert_same_run, load

FORMAT_3_KEYS = {
    "previous": "last_point_or_mean_square",
    "known": "was_stepped",
    "previous_grad": "past_gradient",
    "residual": "last_residual",
    "correction": "scale",
    "level": "typical_square",
    "start": "start_sample",  # These tensors are so small that the sample is all of it.
}
NEW_KEYS = "steps_at_zero", "mean_of_squares", "mean_subgradient"


def assert_same_options(groups, saved_groups):
    """Format 3 wrote out the defaults of `q`, `r` and `accelerate`, which are now None."""
    defaults = {"q": 3 / 2, "r": 3 / 4, "accelerate": False}
    for group, saved in zip(groups, saved_groups, strict=True):
        for key in saved.keys() - {"params", "run", "format", "last_lr", "descent"}:
            is_default = group[key] is None and saved[key] == defaults.get(key)
            assert is_default or group[key] == saved[key], key


def assert_loaded_whole(mode, model, optimizer, saved):
    loaded, version = optimizer.state_dict(), saved["optimizer"]["param_groups"][0]["format"]
    stochastic = "mini-batch" in mode
    assert getattr(optimizer, "stochastic", False) == stochastic
    for index, state in saved["optimizer"]["state"].items():
        found = loaded["state"][index]
        if version < 3:
            # The step rule derives format 1's sum from the other buffers.
            state = {FORMAT_3_KEYS.get(k, k): v for k, v in state.items() if k != "weighted_sum"}
            found = {k: v for k, v in found.items() if k not in NEW_KEYS}
            if "mean_square" in state:  # Mini-batch steps have no more use for the last point.
                mean_square, subgradient = state.pop("mean_square"), state.pop("subgradient")
                state |= {"last_point_or_mean_square": mean_square} if stochastic else {}
                state |= {"negative_subgradient": -subgradient} if subgradient.any() else {}
                if not subgradient.any():  # Its group has no prox, or it is unused.
                    assert not found.pop("negative_subgradient", subgradient).any()
        assert_holds_state(found, state, max(version, 3))
    assert_same_options(loaded["param_groups"], saved["optimizer"]["param_groups"])
    assert_same_run(loaded, saved["optimizer"])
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


def writer(mode, version):
    saved = load(version)[mode]
    (model := new_model(1)).load_state_dict(saved["model"])
    return saved, model, Replay(MODES[mode](model), saved["optimizer"])


@pytest.mark.parametrize(("mode", "version"), EACH_FILE)
def test_a_checkpoint_of_each_format_loads_whole_and_goes_on(mode, version):
    saved, *run = writer(mode, version)
    model, optimizer = through_torch_save(mode, *run, None)
    assert_loaded_whole(mode, model, optimizer, saved)
    assert_goes_on(mode, model, optimizer)


@pytest.mark.parametrize(("mode", "version"), EACH_FILE)
@pytest.mark.parametrize("flat", [False, True])
def test_a_folder_of_each_format_loads_whole_once_it_is_converted(mode, version, flat, tmp_path):
    saved, *run = writer(mode, version)
    save_folder(*run, folder := tmp_path / "old", flat)
    if version < FORMAT:
        with pytest.raises(dcp.CheckpointException, match="needs convert_checkpoint"):
            load_folder(mode, folder, flat)
    convert_checkpoint(folder, tmp_path / "new")
    assert_loaded_whole(mode, *load_folder(mode, tmp_path / "new", flat), saved)


@pytest.mark.parametrize(("mode", "version"), EACH_FILE)
def test_a_full_state_dict_of_each_format_loads_whole_and_directly(mode, version):
    saved, model, old = writer(mode, version)
    _, state = get_state_dict(model, old, options=StateDictOptions(full_state_dict=True))
    (optimizer := MODES[mode](model)).load_state_dict(state)
    assert_loaded_whole(mode, model, optimizer, saved)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_partial_load_of_an_old_folder_names_the_conversion(version, tmp_path):
    save_folder(*writer("plain", version)[1:], tmp_path, flat=False)
    with pytest.raises(ValueError, match="needs convert_checkpoint"):
        load_folder("plain", tmp_path, False, dcp.DefaultLoadPlanner(allow_partial_load=True))


def test_a_conversion_overwrites_nothing_and_names_what_is_wrong(tmp_path):
    save_folder(
        model := new_model(), torch.optim.Adam(model.parameters()), tmp_path / "adam", False
    )
    save_folder(*trained("plain", 1), tmp_path / "ours", False)
    before = {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    for source, destination, message in [
        ("adam", "new", "no state of an optimizer of torch_adapg"),
        ("missing", "new", "source must be.*missing"),
        ("ours", "ours", "new or empty.*ours"),
    ]:
        with pytest.raises(ValueError, match=message):
            convert_checkpoint(tmp_path / source, tmp_path / destination)
    assert {path: path.read_bytes() for path in tmp_path.glob("*/*")} == before


def test_objects_pickled_in_format_1_load_and_go_on():
    pickled = load("1_pickled")
    saved = load(1)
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


def test_objects_pickled_in_format_2_load_and_go_on():
    pickled, saved = load("2_pickled"), load(2)
    for mode in (mode for mode, version in EACH_FILE if version == 2):
        model, optimizer = pickled[mode]
        (twin := MODES[mode](new_model())).load_state_dict(saved[mode]["optimizer"])
        assert optimizer.step_size == pytest.approx(twin.step_size, rel=1e-3)
        assert_goes_on(mode, model, optimizer)

    model, optimizer, sparsify = pickled["pruning"]
    for step in range(12, 30):
        train("mini-batch", model, optimizer, [step])
        sparsify.step()
    assert model.weight.any(1).sum() == model.bias.count_nonzero() == 1
    assert (pickled["result"].reason, pickled["result"].steps) == ("callback", 3)
    path = linear_model.Lasso().path(linear_problems.X, linear_problems.Y, alphas=3)
    assert_close(pickled["path"].coefs, path.coefs, atol=1e-2, rtol=0)


@pytest.mark.parametrize("mode", [mode for mode, version in EACH_FILE if version == 3])
def test_objects_pickled_in_format_3_go_on_in_their_mode(mode):
    model, optimizer = load("3_pickled")[mode]
    assert_goes_on(mode, model, optimizer)
    assert getattr(optimizer, "stochastic", False) == ("mini-batch" in mode)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_papers_steps_that_were_found_out_go_on_with_no_closure_and_no_option(version):
    saved = load(version)["plain, found out"]
    (model := new_model(1)).load_state_dict(saved["model"])
    optimizer = AdaPG(weight_groups(model, prox.L1(WEIGHTS)))
    optimizer.load_state_dict(saved["optimizer"])
    for _ in range(300):
        optimizer.zero_grad()
        loss_of(model, INPUTS, TARGETS).backward()
        optimizer.step()
    assert not optimizer.stochastic and distance_to_optimum("plain, found out", model) < 1e-4


@pytest.mark.parametrize("steps", [0, 1, 2])
def test_a_run_that_was_saved_in_the_midst_of_the_guess_goes_on_as_a_new_one(steps):
    model, optimizer = load("3_pickled")[f"guessing, {steps}"]
    new = AdaPG(weight_groups(twin := copy.deepcopy(model), prox.L1(0.05)))
    assert_identical(
        *(train("mini-batch", *run, range(5)) for run in [(model, optimizer), (twin, new)])
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["2_zero", "2_estimators"])
def test_a_pickle_loads_before_the_package_is_imported(name):
    script = "import sys, torch; print(len(torch.load(sys.argv[1], weights_only=False)), 'entries')"
    assert f"{len(load(name))} entries" in python("-c", script, CHECKPOINTS / f"format_{name}.pt")


@pytest.fixture
def one_rank():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("mode", ["plain", "accelerated", "mini-batch, found out"])
def test_a_checkpoint_that_zero_wrote_loads_and_goes_on(mode, version, one_rank):
    """ZeRO writes into the state and the groups directly, with no call of `load_state_dict`."""
    saved = load(f"{version}_zero")[mode]
    (model := new_model(1)).load_state_dict(saved["model"])
    zero = ZeroRedundancyOptimizer(weight_groups(model, prox.L1(0.05)), AdaPG)
    zero.load_state_dict(saved["optimizer"])
    assert zero.optim.step_size == saved["step_size"]
    assert zero.optim.stochastic == ("mini-batch" in mode)
    assert_goes_on(mode, model, zero)


@pytest.mark.parametrize("version", range(2, FORMAT + 1))
@linear_problems.each_model
def test_pickled_estimators_predict_and_refit(name, version):
    X, y = linear_problems.X, linear_problems.MODELS[name][1]
    for model, saved in load(f"{version}_estimators")[name]:
        assert_close(model.predict(X[:5]), saved)
        assert_close(model.fit(X, y).predict(X[:5]), saved, atol=1e-2, rtol=0)
