"""Parameter groups for the common case."""

from typing import Any

from torch import nn

from ._compat import is_batch_or_instance_norm


def is_norm_layer(module: nn.Module) -> bool:
    others = nn.LayerNorm, nn.GroupNorm, nn.RMSNorm
    return isinstance(module, others) or is_batch_or_instance_norm(module)


def weight_groups(model: nn.Module, prox: Any) -> list[dict[str, Any]]:
    """Groups that apply `prox` to a model's weights, and spare its biases and norm layers.

    A weight is a parameter with two or more dimensions, outside a norm layer, whose own name does
    not contain "bias". Use as `AdaPG(weight_groups(model, prox.L1(1e-4)))`.
    """
    norm_layers = filter(is_norm_layer, model.modules())
    in_norm_layers = {parameter for layer in norm_layers for parameter in layer.parameters()}
    weights: list[nn.Parameter] = []
    others: list[nn.Parameter] = []
    for name, parameter in model.named_parameters():
        is_vector = parameter.ndim < 2 and not nn.parameter.is_lazy(parameter)
        spared = is_vector or "bias" in name.rpartition(".")[2]
        (others if spared or parameter in in_norm_layers else weights).append(parameter)
    if not weights:
        raise ValueError(f"{type(model).__name__} has no weight with two or more dimensions")
    groups = [{"params": weights, "prox": prox}, {"params": others, "prox": None}]
    return [group for group in groups if group["params"]]
