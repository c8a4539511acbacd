"""The `capturable=` option: the numbers of a run live on the device, and are saved as numbers."""

from collections.abc import Iterable, Sequence
from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor

from .._compat import foreach
from .._diagnostics.misuse import warn_of_erased_weights
from .._distributed import local
from .._errors import warn
from .._methods.minibatch.method import ERASED_STEPS, MAX_FAILED_BATCHES
from .._methods.protocol import Method
from .._run import Run


def move_numbers(
    method: Method, groups: Sequence[dict[str, Any]], states: Iterable[dict[str, Any]]
) -> None:
    """Move a run's numbers to the first parameter's device. Those already there are kept."""
    parameters = [p for group in groups for p in group["params"]]
    if not parameters:
        return
    is_double = any(p.dtype in (torch.float64, torch.complex128) for p in parameters)
    dtype = torch.float64 if is_double else torch.float32
    device = parameters[0].device

    def move(holder: dict[str, Any], keys: Iterable[str]) -> None:
        for key in keys:
            value = holder[key]
            if isinstance(value, Tensor) and value.dtype is dtype and value.device == device:
                continue
            if is_dataclass(value):
                move(vars(value), vars(value))
            else:
                with torch.inference_mode(False):
                    holder[key] = torch.full((), float(value), dtype=dtype, device=device)

    if device.type != "meta":
        move(vars(method), [key for key in vars(method) if not key.startswith("_")])
        keys = method.Buffers.numbers()
        for state in filter(None, states):
            move(state, keys)
        # A graph would keep a float for good, while a scheduler changes a tensor in place.
        for group in groups:
            lr = group["lr"]
            if not isinstance(lr, Tensor) or lr.device != device:
                move(group, ["lr"])


def read_numbers(saved: dict[str, Any], method: Method) -> None:
    """Turn a state dict's device numbers into Python numbers, so any optimizer can load it."""
    kinds = {key: type(initial) for key, initial in method.Buffers.numbers().items()}
    for state in saved["state"].values():
        state.update({key: kind(state[key]) for key, kind in kinds.items()})
    for group in saved["param_groups"]:
        group.update({k: v.item() for k, v in group.items() if isinstance(v, Tensor) and "lr" in k})


def warn_of_skipped_batches(method: Method) -> None:
    """A step cannot know of them, so whatever reads from the device anyway looks for them."""
    skipped = method.status.skipped
    if skipped > MAX_FAILED_BATCHES:
        message = f"the last {skipped} batches were not finite, and each was skipped"
        warn(message)


def look_for_erased_weights(run: Run, state: dict[Tensor, dict[str, Any]]) -> None:
    erased = [p for p, own in state.items() if own and own["steps_at_zero"] >= ERASED_STEPS]
    warn_of_erased_weights(erased, run.warn_once)


def gradient_scale(optimizer: torch.optim.Optimizer) -> Tensor | float:
    """The factor that undoes `GradScaler`'s scale in this step, or 0 after an overflow."""
    scale = getattr(optimizer, "grad_scale", None)
    found_inf = getattr(optimizer, "found_inf", None)
    factor = 1.0 if scale is None else 1 / scale.reshape(())
    return factor if found_inf is None else factor * (torch.as_tensor(found_inf).reshape(()) == 0)


def unscale_gradients(optimizer: torch.optim.Optimizer, parameters: Sequence[Tensor]) -> None:
    """Leave the gradients unscaled after the step, as fused Adam does."""
    scale = getattr(optimizer, "grad_scale", None)
    if scale is None:
        return
    by_device: dict[torch.device, list[Tensor]] = {}
    for gradient in [local(p.grad) for p in parameters if p.grad is not None]:
        by_device.setdefault(gradient.device, []).append(gradient)
    for device, gradients in by_device.items():
        foreach.div_(gradients, scale.reshape(()).to(device))
