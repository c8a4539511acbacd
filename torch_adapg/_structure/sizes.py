"""The sizes that modules keep in attributes, made to follow the shapes of their tensors.

Only shapes are consulted. So a saved state says all that is needed to narrow a fresh model.
"""

import re
from itertools import chain

import torch
from torch import Tensor, nn

from .layers import CONVOLUTIONS, input_dim, is_layer, is_norm_layer

OUTPUT_SIZES = re.compile("out_(features|channels)|num_(features|channels|groups|parameters)|nf")
INPUT_SIZES = re.compile("in_(features|channels)|nx")
GROUPED_SIZES = re.compile("groups|(in|out)_channels")
HEAD_COUNTS = re.compile(r"(n|num)\w*heads?|heads")
ATTENTION_SIZES = re.compile(
    rf"{HEAD_COUNTS.pattern}|(all_head|split|hidden)_size|(attn_|inner_|embed_)?dim"
)
QUERY_NAME = re.compile(r"(^|_|w)q($|_)|qkv|query|c_attn|in_proj", re.IGNORECASE)

Shapes = dict[Tensor, torch.Size]


def update_sizes(model: nn.Module, old_shapes: Shapes) -> None:
    """`old_shapes` has the former shape of each tensor of the model that has been narrowed."""
    last_layer = None
    for module in model.modules():
        own = [*chain(module.parameters(recurse=False), module.buffers(recurse=False))]
        narrowed = [tensor for tensor in own if tensor in old_shapes]
        if narrowed:
            _resize_layer(module, old_shapes[narrowed[0]], narrowed[0].shape)
        elif is_norm_layer(module) and not own and last_layer is not None:
            _resize_bare_norm(module, *_outputs(last_layer, old_shapes))
        if any(map(HEAD_COUNTS.fullmatch, vars(module))):
            _resize_attention(module, old_shapes)
        if is_layer(module):
            last_layer = module


def _resize_layer(layer: nn.Module, old: torch.Size, new: torch.Size) -> None:
    if isinstance(layer, CONVOLUTIONS) and layer.groups > 1:
        _scale(layer, GROUPED_SIZES, old[0], new[0])
    elif len(old) == 1:
        _scale(layer, OUTPUT_SIZES, old[0], new[0])
    else:
        for names, dim in ((INPUT_SIZES, input_dim(layer)), (OUTPUT_SIZES, 1 - input_dim(layer))):
            _scale(layer, names, old[dim], new[dim])


def _resize_bare_norm(norm: nn.Module, old: int, new: int) -> None:
    """A norm with no tensors follows the layer before it, if it has that layer's width."""
    if old in (vars(norm).get("num_features"), vars(norm).get("num_channels")):
        _scale(norm, OUTPUT_SIZES, old, new)


def _resize_attention(module: nn.Module, old_shapes: Shapes) -> None:
    """The number of heads follows the layer that makes the queries, or else the first layer."""
    layers = {name: child for name, child in module.named_children() if is_layer(child)}
    queries = [layer for name, layer in layers.items() if QUERY_NAME.search(name)]
    for layer in [*queries, *layers.values()][:1]:
        _scale(module, ATTENTION_SIZES, *_outputs(layer, old_shapes))


def _outputs(layer: nn.Module, old_shapes: Shapes) -> tuple[int, int]:
    """The former and the present number of a layer's outputs."""
    # `layer.weight` would run a parametrization, and so advance a spectral norm.
    weight = max(layer.parameters(), key=lambda parameter: (parameter.ndim, parameter.numel()))
    dim = 1 - input_dim(layer)
    return old_shapes.get(weight, weight.shape)[dim], weight.shape[dim]


def _scale(module: nn.Module, names: re.Pattern[str], old: int, new: int) -> None:
    for name, size in vars(module).items():
        if names.fullmatch(name) and type(size) is int and size > 0 and size * new % old == 0:
            setattr(module, name, size * new // old)
