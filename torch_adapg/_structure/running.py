"""Running a model on example inputs, in a way that leaves no trace in it."""

import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from .._distributed import is_sharded, is_under_fsdp1
from .precision import full_float32_precision


def check_runnable(model: nn.Module) -> None:
    for name, parameter in model.named_parameters():
        if is_sharded(parameter) or is_under_fsdp1(parameter):
            raise ValueError(
                f"example_inputs needs whole parameters, but FSDP (fully_shard) has sharded "
                f"{name}: use DistributedDataParallel, or a model that is not sharded"
            )


def outputs_of(
    model: nn.Module, example_inputs: Any, replaced: dict[str, Tensor] | None = None
) -> list[Tensor]:
    """The result in evaluation mode, by unfused and exact operations, with fixed random numbers."""
    is_keywords, is_tuple = isinstance(example_inputs, Mapping), isinstance(example_inputs, tuple)
    arguments = () if is_keywords else example_inputs if is_tuple else (example_inputs,)
    keywords = dict(example_inputs) if is_keywords else {}
    gpus = {p.device for p in model.parameters() if p.is_cuda}
    with ExitStack() as stack:
        stack.enter_context(torch.random.fork_rng(list(gpus)))
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        stack.enter_context(full_float32_precision())
        stack.callback(
            torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled()
        )
        torch.backends.mha.set_fastpath_enabled(False)
        for module in model.modules():
            stack.callback(setattr, module, "training", module.training)
            module.training = False
        if replaced:
            return list(
                tensors_in(torch.func.functional_call(model, replaced, arguments, keywords))
            )
        return list(tensors_in(model(*arguments, **keywords)))


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, (Mapping, list, tuple)):
        for entry in value.values() if isinstance(value, Mapping) else value:
            yield from tensors_in(entry)
    elif dataclasses.is_dataclass(value) or isinstance(value, torch.distributions.Distribution):
        yield from tensors_in(vars(value))
