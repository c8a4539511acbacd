"""Parameter groups for the common case."""

import re
from typing import Any

from torch import nn

from ._compat import is_batch_or_instance_norm

EMBEDDING_NAME = re.compile("emb|token|^pos")


def is_norm_layer(module: nn.Module) -> bool:
    others = nn.LayerNorm, nn.GroupNorm, nn.RMSNorm
    return isinstance(module, others) or is_batch_or_instance_norm(module)


def weight_groups(
    model: nn.Module, prox: Any = ..., *, hidden_only: bool = False
) -> list[dict[str, Any]]:
    """Groups that apply `prox` to a model's weights, and spare its biases and norm layers.

    A weight is a parameter with two or more dimensions, outside a norm layer, whose own name does
    not contain "bias". What is spared gets no prox, and is never orthogonalized. Use as
    `AdaPG(weight_groups(model, prox.L1(1e-4)))`.

    Args:
        model: The module whose parameters are split.
        prox: The prox of the weights. If it is left out, they get the optimizer's.
        hidden_only: Also spare the embeddings and the output layer, which is the last layer with
            a weight in the order of definition.
    """
    norm_layers = filter(is_norm_layer, model.modules())
    in_norm_layers = {parameter for layer in norm_layers for parameter in layer.parameters()}
    weights = {
        parameter
        for name, parameter in model.named_parameters()
        if parameter.ndim > 1 or nn.parameter.is_lazy(parameter)
        if "bias" not in name.rpartition(".")[2] and parameter not in in_norm_layers
    }
    if not weights:
        raise ValueError(f"{type(model).__name__} has no weight with two or more dimensions")
    if hidden_only and not (weights := weights - _embeddings(model) - _output(model, weights)):
        raise ValueError(f"hidden_only=True, but {type(model).__name__} has no hidden layer")
    chosen = [parameter for parameter in model.parameters() if parameter in weights]
    others = [parameter for parameter in model.parameters() if parameter not in weights]
    spared = {"params": others, "prox": None, "orthogonalize": False}
    first = {"params": chosen} if prox is ... else {"params": chosen, "prox": prox}
    return [first, spared] if others else [first]


def _embeddings(model: nn.Module) -> set[nn.Parameter]:
    """Learnt positions and class tokens are often bare parameters, which only a name tells."""
    return {
        parameter
        for layer in model.modules()
        for name, parameter in layer.named_parameters(recurse=False)
        if isinstance(layer, (nn.Embedding, nn.EmbeddingBag)) or EMBEDDING_NAME.search(name)
    }


def _output(model: nn.Module, weights: set[nn.Parameter]) -> set[nn.Parameter]:
    owned = (weights.intersection(layer.parameters(recurse=False)) for layer in model.modules())
    return [*filter(None, owned)][-1]
