"""Which tensors are pruned, and why each of the others is spared."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from .._structure import layers
from .._structure.configuration import allowed_head_counts
from .._structure.couplings import Coupling, find_couplings
from .._structure.trace import Trace
from .._structure.trial import NEEDS_ITS_SIZE, removable_couplings
from .channels import Channels

FROZEN = "is frozen"
UNSEEN = "is in no linear layer or convolution that ran"


class Targets:
    """`weights` are the candidates, and `tensors` all that may get a mask. Both are fixed."""

    def __init__(
        self,
        names: dict[Tensor, str],
        params: Iterable[Tensor] | None,
        model: nn.Module | None,
    ) -> None:
        """`names` has the optimizer's tensors."""
        model = nn.Identity() if model is None else model
        self.known = list(names)
        self.by_default = params is None
        self.weights = _checked_params(self.known, params)
        self.tensors = list(self.weights)
        self.names: dict[Tensor, str] = {p: name for name, p in model.named_parameters()}
        self.owners = layers.owners(model)
        self.norms = _weight_norms(self.known, self.names)
        self.names |= {p: name for p, name in names.items() if p not in self.names}
        self.reasons = dict.fromkeys(self.norms.values(), "is the length of a weight_norm")
        self.reasons |= _reasons_to_spare(model)
        if not self.by_default:
            for weight in self.weights:
                self.reasons.pop(weight, None)
        # Overrules the layers' classes. `None` stands for a dimension that is not known.
        self.input_dims = layers.stacks(self.known, self.owners)
        self.multiply_adds: dict[Tensor, int] = {}
        self.couplings: list[Coupling] | None = None
        self.channels = Channels(model)

    def trace(
        self, model: nn.Module, example_inputs: Any, units_going: Callable[[Coupling], int] | None
    ) -> None:
        """With `units_going`, also find the couplings that can lose so many units."""
        trace = Trace(model, example_inputs, with_grad=units_going is None)
        self.channels.remove_hooks()
        self.multiply_adds = dict(trace.multiply_adds)
        self.input_dims |= trace.input_dims
        if units_going is None:
            return
        found, reasons = find_couplings(model, example_inputs, trace)
        for coupling in found:
            if coupling.are_heads:
                coupling.allowed_counts = allowed_head_counts(model, coupling)
        couplings = removable_couplings(model, example_inputs, {c: units_going(c) for c in found})
        for coupling in set(found).difference(couplings):
            reasons |= dict.fromkeys(coupling.layers, NEEDS_ITS_SIZE)
        self.couplings = []
        known = set(self.known)
        chosen = set(self.weights)
        for coupling in couplings:
            stuck = [m for m in coupling.parameters if not _is_trained(m.tensor, known)]
            if stuck:
                why = f"is coupled to {stuck[0].name}, which is not trained"
                reasons |= dict.fromkeys(coupling.layers, why)
            elif chosen.intersection(coupling.layers):
                self.couplings.append(coupling)
        coupled = {layer for coupling in self.couplings for layer in coupling.layers}
        for weight in self.weights:
            if weight in coupled:
                self.reasons.pop(weight, None)
            else:
                self.reasons.setdefault(weight, reasons.get(weight, UNSEEN))
        members = (member.tensor for coupling in self.couplings for member in coupling.parameters)
        self.tensors = list(dict.fromkeys([*self.tensors, *members]))

    def spare(self, coupling: Coupling, why: str) -> None:
        self.couplings = [each for each in self.couplings or () if each is not coupling]
        self.reasons |= dict.fromkeys(coupling.layers, why)

    def input_dim(self, weight: Tensor) -> int:
        dim = self.input_dims.get(weight)
        return layers.input_dim(self.owners.get(weight)) if dim is None else dim

    def output_dim(self, weight: Tensor) -> int:
        is_stack = weight.ndim == 3 and not layers.is_layer(self.owners.get(weight))
        return (3 if is_stack and self.input_dims.get(weight) else 1) - self.input_dim(weight)

    def spared(self) -> dict[Tensor, str]:
        """The spared weights with their reasons. The first pass, or freezing, can change them."""
        if not self.by_default or self.couplings is not None:
            return self.reasons
        spared = {weight: FROZEN for weight in self.weights if not weight.requires_grad}
        spared = self.reasons | spared
        outputs = dict.fromkeys(self.channels.output_weights(), "is an output layer")
        is_all = all(weight in spared or weight in outputs for weight in self.weights)
        return spared if is_all else outputs | spared

    def chosen(self) -> list[Tensor]:
        spared = self.spared()
        return [weight for weight in self.weights if weight not in spared]

    def units(self) -> list[Coupling]:
        """Without example inputs, each layer's filters stand alone."""
        if self.couplings is not None:
            return [c for c in self.couplings if all(m.tensor.requires_grad for m in c.parameters)]
        weights = self.chosen()
        channels = self.channels
        if self.by_default and channels.last_layer is None:
            weights = weights[:-1]
        elif self.by_default:
            hidden = channels.layers.keys() - channels.output_weights() - self.norms.keys()
            weights = [weight for weight in weights if weight in hidden]
        return [channels.filters(weight, self.names[weight]) for weight in weights]

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = {"input_dims": {}, **state}  # Format 3 lacks them.


def _is_trained(tensor: Tensor, known: set[Tensor]) -> bool:
    return tensor in known and tensor.requires_grad


def _checked_params(known: list[Tensor], params: Iterable[Tensor] | None) -> list[Tensor]:
    if any(map(nn.parameter.is_lazy, known)):
        raise ValueError("a lazy layer has no weights to prune yet: run a batch through it first")
    if params is None:
        return [p for p in known if p.ndim > 1 and p.requires_grad and p.numel()]
    chosen = [params] if isinstance(params, Tensor) else list(params)
    members = set(map(id, known))
    for p in chosen:
        if id(p) not in members:
            found = f"one of shape {tuple(p.shape)}" if isinstance(p, Tensor) else repr(type(p))
            raise ValueError(f"params must be tensors of the model and its optimizer, got {found}")
    return list(dict.fromkeys(chosen))


def _reasons_to_spare(model: nn.Module) -> dict[Tensor, str]:
    weights = set(layers.weights(model))
    others = (p for p in model.parameters() if p.ndim > 1 and p not in weights)
    # Only a parametrization that rescales its weight keeps the zeros.
    parametrized = (
        parameter
        for module in model.modules()
        if isinstance(module, ParametrizationList)
        and not all("Norm" in type(each).__name__ for each in module)
        for parameter in module.parameters(recurse=False)
    )
    return {
        **dict.fromkeys(others, "is a bias or a norm's scale"),
        **dict.fromkeys(parametrized, "has a parametrization"),
        **dict.fromkeys(layers.tied(model), "is tied"),
        **dict.fromkeys(layers.embeddings(model), "is an embedding"),
    }


def _weight_norms(known: list[Tensor], names: dict[Tensor, str]) -> dict[Tensor, Tensor]:
    """Maps each direction of a weight_norm to its length. With no names, only shapes tell."""
    return {
        direction: length
        for length, direction in pairwise(known)
        if names.get(length, "_g").endswith(("_g", ".original0"))
        and 1 < length.ndim == direction.ndim
        and length.numel() == max(length.shape) < direction.numel()
        and all(own in (1, other) for own, other in zip(length.shape, direction.shape))
        and (length in names or length.numel() == len(direction))
    }
