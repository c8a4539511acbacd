"""How much the model's outputs depend on each attention head.

A head can add little to its layer's outputs and still carry what no other does. So a backward pass
weighs it, as in Michel, Levy and Neubig. The labels are drawn from the model's own predictions.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor, nn

from ..._compat import memory_owner
from ..._structure.couplings import Member
from ..._structure.layers import CONVOLUTIONS
from ..._structure.running import call, map_inputs, tensors_in
from .passes import on_device_of

TOKENS = 2048  # Samples are taken until they have so many.


def sensitivities(
    model: nn.Module, batches: Sequence[Any], readers: dict[nn.Module, Member]
) -> dict[nn.Module, Tensor]:
    """For the units that each layer reads, Σ |∂loss/∂factor| over a factor for each token.

    A sum of squares would hang on a few tokens, and so on the draw of the labels.
    """
    totals = {layer: torch.zeros(len(each.places), device="cpu") for layer, each in readers.items()}
    tokens = dict.fromkeys(readers, 0)
    # The gradient is taken of this alone, so that none is computed for the weights.
    zero = torch.zeros((), device="cpu", requires_grad=True)

    def watch(layer: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        values = inputs[0].detach()
        watched = inputs[0] + zero

        def add(gradient: Tensor) -> None:
            effects = gradient.float() * values.float()
            rows = effects.movedim(1 if isinstance(layer, CONVOLUTIONS) else -1, -1).flatten(0, -2)
            totals[layer] += rows[:, readers[layer].places].sum(2).abs().sum(0).cpu()
            tokens[layer] += len(rows)

        watched.register_hook(add)
        return watched, *inputs[1:]

    generator = torch.Generator().manual_seed(0)
    with ExitStack() as hooks, torch.enable_grad():
        for layer in readers:
            hooks.enter_context(layer.register_forward_pre_hook(watch))
        for sample in _samples(batches):
            with _activations_in_files(model):
                result = call(model, on_device_of(model, sample))
                outputs, direction = _random_direction(result, generator)
                torch.autograd.grad(outputs, zero, direction)
            if max(tokens.values()) >= TOKENS:
                break
    return totals


def _samples(batches: Sequence[Any]) -> Iterator[Any]:
    """One at a time, if all tensors of a batch have the same first dimension."""
    for batch in batches:
        lengths = {len(tensor) if tensor.ndim > 1 else 1 for tensor in tensors_in(batch)}
        if len(lengths) != 1 or lengths == {1}:
            yield batch
            continue
        for index in range(lengths.pop()):
            yield map_inputs(lambda tensor, index=index: tensor[index : index + 1], batch)


def _random_direction(result: Any, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """An output, and the gradient of its loss against a target that is drawn around it."""
    logits = getattr(result, "logits", None)
    if isinstance(logits, Tensor) and logits.shape[-1] > 1:
        chances = logits.detach().float().softmax(-1)
        draws = torch.rand(*logits.shape[:-1], 1, generator=generator, device="cpu")
        labels = torch.searchsorted(chances.cumsum(-1), draws.to(chances.device))
        labels.clamp_(max=logits.shape[-1] - 1)
        return logits, chances.scatter(-1, labels, chances.gather(-1, labels) - 1).to(logits)
    output = max((t for t in tensors_in(result) if t.requires_grad), key=torch.numel)
    return output, torch.randn(output.shape, generator=generator, device="cpu").to(output)


@contextmanager
def _activations_in_files(model: nn.Module) -> Iterator[None]:
    """So a backward pass needs no memory that grows with the depth."""
    parameters = set(model.parameters())
    numbers = count()
    with TemporaryDirectory() as folder:

        def pack(tensor: Tensor) -> Tensor | Path:
            if memory_owner(tensor) in parameters:
                return tensor.detach()
            path = Path(folder, f"{next(numbers)}.pt")
            torch.save(tensor.detach(), path)
            return path

        def unpack(saved: Tensor | Path) -> Any:
            return saved if isinstance(saved, Tensor) else torch.load(saved, weights_only=True)

        with torch.autograd.graph.saved_tensors_hooks(pack, unpack):
            yield
