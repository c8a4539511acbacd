"""Each route by which a run is saved and loaded. It returns a new model and optimizer."""

import copy
import io
import warnings
from pathlib import Path

import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

from .models import MODES, new_model

CHECKPOINTS = Path(__file__).parent / "checkpoints"
ROOM_FOR_MINI_BATCHES = {
    *("gradient_average", "mean_square", "negative_subgradient", "start_sample", "batches"),
    *("typical_square", "mean_of_squares", "mean_subgradient", "steps_at_zero"),
}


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


def save_folder(model, optimizer, folder, flat):
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    state = dict(zip("mo", get_state_dict(model, optimizer, options=options)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # It says that there is one process only.
        dcp.save({"app": state, "epoch": 7}, checkpoint_id=folder)


def load_folder(mode, folder, flat, planner=None):
    options = StateDictOptions(flatten_optimizer_state_dict=flat)
    optimizer = MODES[mode](model := new_model(1))
    state = dict(zip("mo", get_state_dict(model, optimizer, options=options)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        dcp.load(whole := {"app": state, "epoch": 0}, checkpoint_id=folder, planner=planner)
    set_state_dict(
        model, optimizer, model_state_dict=state["m"], optim_state_dict=state["o"], options=options
    )
    assert whole["epoch"] == 7
    return model, optimizer


def through_dcp(mode, model, optimizer, folder, flat=False):
    save_folder(model, optimizer, folder, flat)
    return load_folder(mode, folder, flat)


def through_dcp_by_position(mode, model, optimizer, folder):
    """The plain `state_dict`, whose keys are numbers and not the names of parameters."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        dcp.save({"m": model.state_dict(), "o": optimizer.state_dict()}, checkpoint_id=folder)
        optimizer = MODES[mode](model := new_model(1))
        dcp.load(
            state := {"m": model.state_dict(), "o": optimizer.state_dict()}, checkpoint_id=folder
        )
    optimizer.load_state_dict(state["o"])
    return model, optimizer


def through_flat_dcp(*arguments):
    return through_dcp(*arguments, flat=True)


def through_full_state_dict(mode, model, optimizer, _):
    """torch merges what it is given with what the fresh optimizer has."""
    options = StateDictOptions(full_state_dict=True)
    weights, state = copy.deepcopy(get_state_dict(model, optimizer, options=options))
    optimizer = MODES[mode](model := new_model(1))
    set_state_dict(
        model, optimizer, model_state_dict=weights, optim_state_dict=state, options=options
    )
    return model, optimizer


def assert_holds_state(found, saved, version):
    """One parameter's state has all that format 3 or a later one saved of it."""
    found, saved = ({k: v for k, v in each.items() if "format" not in k} for each in (found, saved))
    if version == 3:  # Two buffers had two meanings each.
        is_fixed = "last_point" in found
        names = ("last_gradient", "last_point") if is_fixed else ("gradient_average", "mean_square")
        saved |= dict(zip(names, map(saved.pop, ("past_gradient", "last_point_or_mean_square"))))
        # It had room for a mini-batch state that it never used, as today's may have.
        unused = (found.keys() ^ saved.keys()) & ROOM_FOR_MINI_BATCHES if is_fixed else ()
        assert not any(torch.as_tensor((found | saved)[key]).any() for key in unused)
        found, saved = (
            {k: v for k, v in each.items() if k not in unused} for each in (found, saved)
        )
    torch.testing.assert_close(found, saved, rtol=0, atol=0)
