"""Running a model on example inputs, in a way that leaves no trace in it."""

import copy
import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from .._compat import map_tensors
from .._distributed import is_sharded, is_under_fsdp1
from .layers import is_norm_layer
from .precision import full_float32_precision


def check_runnable(model: nn.Module) -> None:
    for name, parameter in model.named_parameters():
        if is_sharded(parameter) or is_under_fsdp1(parameter):
            raise ValueError(
                f"example_inputs needs whole parameters, but FSDP (fully_shard) has sharded "
                f"{name}: use DistributedDataParallel, or a model that is not sharded"
            )


def call(model: nn.Module, inputs: Any) -> Any:
    """The model's result for a tensor, a tuple of arguments or a dict of keywords."""
    if isinstance(inputs, Mapping):
        return model(**inputs)
    return model(*inputs) if isinstance(inputs, tuple) else model(inputs)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode, with each layer as an operation of its own, and the random state kept."""
    gpus = {p.device for p in model.parameters() if p.is_cuda}
    with ExitStack() as stack:
        stack.enter_context(torch.random.fork_rng(list(gpus)))
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.enter_context(full_float32_precision())
        # A cached cast of a weight would hide the weight from a dispatch mode.
        stack.callback(torch.set_autocast_cache_enabled, torch.is_autocast_cache_enabled())
        torch.set_autocast_cache_enabled(False)
        stack.callback(
            torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled()
        )
        torch.backends.mha.set_fastpath_enabled(False)
        for module in model.modules():
            stack.callback(setattr, module, "training", module.training)
            module.training = False
        yield


def outputs_of(model: nn.Module, example_inputs: Any, *, training: bool = False) -> list[Tensor]:
    """The tensors that the model returns, by unfused and exact operations.

    `training` takes the branches that the model's own code has for training. That code may change
    its modules, so pass a `shallow_copy`. torch's layers stay in evaluation mode, in which a
    batch norm accepts one sample.
    """
    with evaluating(model), sdpa_kernel(SDPBackend.MATH), ExitStack() as stack:
        if training:
            for buffer in model.buffers():
                stack.callback(_restore, buffer, buffer.clone())
            for module in model.modules():
                is_of_torch = type(module).__module__.startswith("torch.nn")
                module.training = not (is_of_torch or is_norm_layer(module))
        return list(tensors_in(call(model, example_inputs)))


def _restore(buffer: Tensor, saved: Tensor) -> None:
    if not torch.equal(buffer, saved):
        buffer.detach().copy_(saved)


def deep_copy(model: nn.Module, stand_ins: dict[int, Any]) -> nn.Module:
    """A copy in which the objects with these ids are replaced."""
    memo = dict(stand_ins)
    for module in model.modules():  # Results that a module has kept cannot be copied as they are.
        results = (t for t in vars(module).values() if isinstance(t, Tensor) and not t.is_leaf)
        memo |= {id(tensor): tensor.detach().clone() for tensor in results}
    return copy.deepcopy(model, memo)


def shallow_copy(model: nn.Module, stand_ins: dict[int, Any] | None = None) -> nn.Module:
    """New modules around the same parameters and buffers."""
    shared = {id(tensor): tensor for tensor in chain(model.parameters(), model.buffers())}
    return deep_copy(model, shared | (stand_ins or {}))


@contextmanager
def names_of_running(model: nn.Module) -> Iterator[list[str]]:
    """A stack of the names of the modules that are running. An error leaves it as it was then."""
    running: list[str] = []

    def leave(name: str) -> None:
        while running.pop() != name:  # The model's code has caught an error of an inner module.
            pass

    with ExitStack() as stack:
        for name, module in model.named_modules():
            if not isinstance(module, torch.jit.ScriptModule):
                before = module.register_forward_pre_hook(lambda *_, n=name: running.append(n))
                after = module.register_forward_hook(lambda *_, n=name: leave(n))
                stack.enter_context(before)
                stack.enter_context(after)
        yield running


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, (Mapping, list, tuple)):
        for entry in value.values() if isinstance(value, Mapping) else value:
            yield from tensors_in(entry)
    elif dataclasses.is_dataclass(value) or isinstance(value, torch.distributions.Distribution):
        yield from tensors_in(vars(value))


def map_inputs(function: Any, inputs: Any) -> Any:
    """The inputs with a function applied to each of their tensors."""
    # A tokenizer's result is a mapping that torch's trees take for a leaf.
    return map_tensors(function, dict(inputs) if isinstance(inputs, Mapping) else inputs)
