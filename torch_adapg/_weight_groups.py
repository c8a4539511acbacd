"""Parameter groups for the common case."""

from typing import Any

from torch import Tensor, nn

from ._structure import layers
from ._structure.couplings import find_couplings
from ._structure.trace import Trace
from ._structure.trial import removable_couplings
from ._structure.unit_prox import unit_groups


def weight_groups(
    model: nn.Module, prox: Any = ..., *, hidden_only: bool = False, example_inputs: Any = None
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
        example_inputs: A tensor, a tuple of arguments or a dict of keywords for the model. With
            them, `prox` acts on coupled channels instead: on a matrix with a row for each channel
            or head, which has its filters, biases and norm scales in all the layers that share it.
            `prox.GroupLasso` then zeroes what `compact` can remove.

    Examples:
        >>> import torch
        >>> from torch_adapg import AdaPG, prox, weight_groups
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.LayerNorm(8))
        >>> optimizer = AdaPG(weight_groups(model, prox.L1(1e-4)))
        >>> [len(group["params"]) for group in optimizer.param_groups]  # penalized, and spared
        [1, 3]
    """
    weights = set(layers.weights(model))
    if not weights:
        raise ValueError(f"{type(model).__name__} has no weight with two or more dimensions")
    if hidden_only:
        weights -= layers.embeddings(model) | layers.last_defined(model, weights)
    if not weights:
        raise ValueError(f"hidden_only=True, but {type(model).__name__} has no hidden layer")
    groups = [{"params": [parameter for parameter in model.parameters() if parameter in weights]}]
    if example_inputs is not None:
        groups = _coupled_groups(layers.unwrapped(model), prox, example_inputs)
    elif prox is not ...:
        groups[0]["prox"] = prox
    chosen: set[Tensor] = {parameter for group in groups for parameter in group["params"]}
    others = [parameter for parameter in model.parameters() if parameter not in chosen]
    return [*groups, {"params": others, "prox": None, "orthogonalize": False}] if others else groups


def _coupled_groups(model: nn.Module, prox: Any, example_inputs: Any) -> list[dict[str, Any]]:
    if prox is ... or prox is None:
        raise ValueError("example_inputs needs a prox for the channels, such as prox.GroupLasso")
    found, _ = find_couplings(model, example_inputs, Trace(model, example_inputs))
    # A prox leaves neighbours with unequal widths, which code that halves a tensor cannot take.
    counts = {unit: min(1 + index % 2, len(unit) - 1) for index, unit in enumerate(found)}
    couplings = removable_couplings(model, example_inputs, counts)
    trained = [
        coupling
        for coupling in couplings
        if all(member.tensor.requires_grad for member in coupling.parameters if not member.reads)
    ]
    if not trained:
        raise ValueError(f"{type(model).__name__} has no trainable channel that could be removed")
    return unit_groups(prox, trained)
