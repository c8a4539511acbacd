"""What the classes and names of a model's modules tell, with no forward pass."""

import re
from collections import Counter
from collections.abc import Collection

from torch import Tensor, nn

from .._compat import is_batch_or_instance_norm
from .._limits import MOST_TAPS

TRANSPOSED = nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d
CONVOLUTIONS = nn.Conv1d, nn.Conv2d, nn.Conv3d, *TRANSPOSED
EMBEDDING_NAME = re.compile("emb|token|^pos")


def is_norm_layer(module: nn.Module) -> bool:
    others = nn.LayerNorm, nn.GroupNorm, nn.RMSNorm
    return isinstance(module, others) or is_batch_or_instance_norm(module)


def is_layer(module: nn.Module | None) -> bool:
    """Whether it is a linear layer or a convolution."""
    return isinstance(module, (nn.Linear, *CONVOLUTIONS)) or _is_conv1d_of_transformers(module)


def input_dim(module: nn.Module | None) -> int:
    """The dimension of its weight that runs over its inputs. The other of 0 and 1 has outputs."""
    return 0 if isinstance(module, TRANSPOSED) or _is_conv1d_of_transformers(module) else 1


def _is_conv1d_of_transformers(module: object) -> bool:
    """GPT-2 has this linear layer, whose weight is stored transposed."""
    return any(kind.__name__ == "Conv1D" for kind in type(module).__mro__) and hasattr(module, "nf")


def unwrapped(model: nn.Module) -> nn.Module:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    is_compiled = type(model).__name__ == "OptimizedModule"
    if is_compiled or isinstance(model, (nn.DataParallel, nn.parallel.DistributedDataParallel)):
        return unwrapped(next(model.children()))
    return model


def enclosing_names(name: str) -> list[str]:
    """A dotted name, and then those of the modules around it, out to the model's empty one."""
    parts = name.split(".") if name else []
    return [".".join(parts[:end]) for end in range(len(parts), -1, -1)]


def owners(model: nn.Module) -> dict[Tensor, nn.Module]:
    return {p: layer for layer in model.modules() for p in layer.parameters(recurse=False)}


def stacks(tensors: Collection[Tensor], owner: dict[Tensor, nn.Module]) -> dict[Tensor, int | None]:
    """The tensors with a matrix for each expert, and the dimension of its inputs, if known."""
    found: dict[Tensor, int | None] = {}
    for tensor in (each for each in tensors if each.ndim == 3):
        module = owner.get(tensor)
        # The experts of transformers state their layout.
        if module is not None and "is_transposed" in vars(module):
            found[tensor] = 1 if vars(module)["is_transposed"] else 2
        elif not isinstance(module, CONVOLUTIONS) and min(tensor.shape[1:]) >= MOST_TAPS:
            found[tensor] = None
    return found


def weights(model: nn.Module) -> list[Tensor]:
    """Parameters of two or more dimensions, but for biases and those of norm layers."""
    owner = owners(model)
    return [
        parameter
        for name, parameter in model.named_parameters()
        if parameter.ndim > 1 or nn.parameter.is_lazy(parameter)
        if "bias" not in name.rpartition(".")[2] and not is_norm_layer(owner[parameter])
    ]


def embeddings(model: nn.Module) -> set[Tensor]:
    """Learnt positions and class tokens are often bare parameters, which only a name tells."""
    return {
        parameter
        for layer in model.modules()
        for name, parameter in layer.named_parameters(recurse=False)
        if isinstance(layer, (nn.Embedding, nn.EmbeddingBag)) or EMBEDDING_NAME.search(name)
    }


def tied(model: nn.Module) -> set[Tensor]:
    uses = Counter(p for layer in model.modules() for p in layer.parameters(recurse=False))
    return {parameter for parameter, count in uses.items() if count > 1}


def last_defined(model: nn.Module, among: Collection[Tensor]) -> set[Tensor]:
    """The weights among these that belong to the last module that has any."""
    chosen = set(among)
    owned = (chosen.intersection(layer.parameters(recurse=False)) for layer in model.modules())
    return [set(), *filter(None, owned)][-1]
