"""The scheduler that takes a model to an exact sparsity while it trains."""

import math
import re
import warnings
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from .._checkpoint.migration import FORMAT, check_format
from .._errors import AdaPGWarning
from .._optim.base import masks_of
from .._optim.pruning import Pruner
from .._validation import count, single
from .channels import Channels
from .selection import apportion, lowest, protect_n_of_m

BEGIN, END = 0.05, 0.6  # A run learns what matters before this share, and recovers after.
WARM_UP = 10  # Pruning waits at least so many steps, in which the optimizer picks its method.
PRUNINGS = 64


class SparsityScheduler:
    """Prunes gradually, so that by `total_steps` an exact share of the weights is zero for good.

    From 5% to 60% of the run, the share rises along a cubic. The entries that go are those nearest
    to zero in the optimizer's metric, among all the tensors together. Call `step` after each step
    of the optimizer. A prox may zero more entries than that.

    Args:
        optimizer: An `AdaPG`.
        sparsity: The share of zeros, such as 0.98. For an N:M pattern it must be 1 − N/M.
        total_steps: The length of the run.
        pattern: `None` for single entries. "2:4", or any N:M, keeps N in each run of M inputs or
            input channels. "filters" removes that share of each layer's filters or units.
        params: The tensors to prune: by default the optimizer's with two or more dimensions. With
            "filters", the default is the convolutions and linear layers but for the last.
        model: Needed for "filters", to find the bias and the norm layer of each channel.

    Examples:
        >>> import torch
        >>> from torch_adapg import AdaPG, SparsityScheduler
        >>> model = torch.nn.Linear(20, 5)
        >>> optimizer = AdaPG(model.parameters())
        >>> sparsify = SparsityScheduler(optimizer, 0.9, total_steps=50)
        >>> for inputs in torch.randn(50, 8, 20):
        ...     optimizer.zero_grad()
        ...     (model(inputs) - inputs[:, :5]).square().mean().backward()
        ...     optimizer.step()
        ...     sparsify.step()
        >>> int(model.weight.count_nonzero())
        10
    """

    def __init__(
        self,
        optimizer: Optimizer,
        sparsity: float,
        total_steps: int,
        *,
        pattern: str | None = None,
        params: Iterable[Tensor] | None = None,
        model: nn.Module | None = None,
    ) -> None:
        self.optimizer = getattr(optimizer, "optimizer", optimizer)  # Frameworks wrap it.
        if (masks := masks_of(self.optimizer)) is None:
            raise TypeError(f"SparsityScheduler needs an AdaPG, got {type(optimizer).__name__}")
        self.sparsity, self.pattern = _checked_sparsity(sparsity), pattern
        self.total_steps, self._steps = count("total_steps", total_steps, 1), 0
        self._run_of_inputs = _n_of_m(pattern, self.sparsity)
        if self._run_of_inputs:
            self.sparsity = 1 - self._run_of_inputs[0] / self._run_of_inputs[1]
        self._pruner, self._by_default = Pruner(self.optimizer, masks), params is None
        known = [p for group in self.optimizer.param_groups for p in group["params"]]
        if any(map(nn.parameter.is_lazy, known)):
            raise ValueError(
                "a lazy layer has no weights to prune yet: run a batch through it first"
            )
        self._weights = self._chosen(known, params)
        self._masked = list(self._weights)
        self._channels: Channels | None = None
        if pattern == "filters":
            self._masked += [p for p in known if p.ndim == 1]
            self._follow_channels(model)

    def step(self) -> None:
        """Count one step, and prune if it is time."""
        if self._channels:
            self._channels.remove_hooks()
        step, end = self._steps + 1, math.ceil(END * self.total_steps)
        begin = min(max(int(BEGIN * self.total_steps), WARM_UP), end - 1)
        if begin < step <= end and (end - step) % max((end - begin) // PRUNINGS, 1) == 0:
            progress = 1 - ((end - step) / (end - begin)) ** 3
            (self._prune_filters if self._channels else self._prune_entries)(progress)
        self._steps = step

    def state_dict(self) -> dict[str, Any]:
        """The settings, the number of steps so far, and the masks of the pruned entries."""
        return {
            "format": FORMAT,
            "sparsity": self.sparsity,
            "total_steps": self.total_steps,
            "pattern": self.pattern or "",
            "steps": self._steps,
            "masks": [self._pruner.mask(p) for p in self._masked],
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint whole, or refuse it and change nothing."""
        own = self.state_dict()
        if not isinstance(state_dict, dict) or own.keys() - state_dict.keys():
            found = list(state_dict) if isinstance(state_dict, dict) else type(state_dict).__name__
            raise ValueError(f"a SparsityScheduler's checkpoint has {list(own)}, got {found}")
        check_format(state_dict["format"])
        saved, present = (
            (each["pattern"] or None, [tuple(mask.shape) for mask in each["masks"]])
            for each in (state_dict, own)
        )
        if saved != present:
            raise ValueError(f"the checkpoint has the pattern and shapes {saved}, not {present}")
        sparsity = _checked_sparsity(state_dict["sparsity"])
        total_steps = count("total_steps", state_dict["total_steps"], 1)
        self._steps = count("steps", state_dict["steps"])
        self.sparsity, self.total_steps = sparsity, total_steps
        for parameter, mask in zip(self._masked, state_dict["masks"]):
            self._pruner.set_mask(parameter, mask.bool())

    def _chosen(self, known: list[Tensor], params: Iterable[Tensor] | None) -> list[Tensor]:
        if params is None:
            chosen = [p for p in known if p.ndim > 1 and p.requires_grad and p.numel()]
        else:
            chosen = [params] if isinstance(params, Tensor) else list(dict.fromkeys(params))
        members = set(map(id, known))
        for p in chosen:
            if id(p) not in members:
                found = f"one of shape {tuple(p.shape)}" if isinstance(p, Tensor) else repr(type(p))
                raise ValueError(f"params must be tensors of the optimizer, got {found}")
            if self.pattern and p.ndim < 2:
                raise ValueError(f"{self.pattern!r} needs two dimensions, got {tuple(p.shape)}")
        if self._run_of_inputs:
            length = self._run_of_inputs[1]
            unfit = [tuple(p.shape) for p in chosen if p.shape[1] % length]
            fault = f"the inputs of the weights with shapes {unfit} are no multiple of {length}"
            if unfit and (params is not None or len(unfit) == len(chosen)):
                raise ValueError(f"{fault}, so they cannot be {self.pattern}")
            if unfit:
                warnings.warn(f"{fault}, so they stay dense", AdaPGWarning, stacklevel=3)
            chosen = [p for p in chosen if p.shape[1] % length == 0]
        if not chosen:
            raise ValueError("nothing to prune: pass params=, which by default are 2-D or more")
        return chosen

    def _follow_channels(self, model: nn.Module | None) -> None:
        if model is None and len(self._masked) > len(self._weights):
            raise ValueError('"filters" needs model=, to zero the bias and norm of each channel')
        if not isinstance(model, nn.Module | None):
            raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
        self._channels = channels = Channels(model if model is not None else nn.Identity())
        try:
            if not [channels.filter_dim(weight) for weight in self._layers()]:
                raise ValueError(
                    "no filters to prune: the optimizer has no convolution or linear layer of this "
                    "model but its last. Pass params= to choose."
                )
        except ValueError:
            channels.remove_hooks()
            raise

    def _layers(self) -> list[Tensor]:
        """The weights that lose filters. Those of the last layer are the model's outputs."""
        assert self._channels
        layers, last = self._channels.layers, self._channels.last_layer
        if not self._by_default:
            return self._weights
        if last is None:
            return self._weights[:-1]
        return [weight for weight in self._weights if layers.get(weight, last) is not last]

    def _scores(self, weight: Tensor) -> Tensor:
        return self._pruner.importance(weight).masked_fill(self._pruner.mask(weight), -1)

    def _prune_entries(self, progress: float) -> None:
        scores = [self._scores(weight) for weight in self._weights]
        if self._run_of_inputs:
            scores = [protect_n_of_m(each, *self._run_of_inputs) for each in scores]
        zeros = round(progress * self.sparsity * sum(each.numel() for each in scores))
        for weight, mask in zip(self._weights, lowest(scores, zeros)):
            self._pruner.prune(weight, mask)

    def _prune_filters(self, progress: float) -> None:
        assert self._channels
        pruner, weights = self._pruner, self._layers()
        dims = [self._channels.filter_dim(weight) for weight in weights]
        finals = apportion([weight.shape[dim] for weight, dim in zip(weights, dims)], self.sparsity)
        for weight, dim, final in zip(weights, dims, finals):
            others, held = self._channels.channel_parameters(weight), pruner.mask(weight)
            scores = pruner.importance(weight).transpose(0, dim).flatten(1).sum(1)
            scores = sum((pruner.importance(p).to(scores) for p in others), scores)
            scores = scores.masked_fill(held.transpose(0, dim).flatten(1).all(1), -1)
            (dead,) = lowest([scores], int(progress * final))
            pruner.prune(weight, held | dead.view(-1, *[1] * (weight.ndim - 1 - dim)))
            for p in others:
                pruner.prune(p, pruner.mask(p) | dead.to(p.device))


def _checked_sparsity(sparsity: Any) -> float:
    if (share := single("sparsity", sparsity)) >= 1:
        raise ValueError(f"sparsity is the share of zeros and must be under 1, got {sparsity}")
    return share


def _n_of_m(pattern: Any, sparsity: float) -> tuple[int, int] | None:
    if pattern is None or pattern == "filters":
        return None
    found = re.fullmatch(r"(\d+):(\d+)", pattern) if isinstance(pattern, str) else None
    if not found or not 0 < (kept := int(found[1])) < (length := int(found[2])):
        raise ValueError(f'pattern must be None, "filters" or such as "2:4", got {pattern!r}')
    if abs(sparsity - (implied := 1 - kept / length)) > 0.005:
        raise ValueError(f"the pattern {pattern} has a sparsity of {implied:.4g}, got {sparsity}")
    return kept, length
