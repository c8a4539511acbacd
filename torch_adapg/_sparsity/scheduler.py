"""The scheduler that takes a model to an exact sparsity while it trains."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any
from weakref import WeakSet

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from .._checkpoint.migration import FORMAT, check_format
from .._optim.base import masks_of
from .._optim.pruning import Pruner
from .._structure.layers import unwrapped
from .._validation import count
from .patterns import Filters, RunsOfInputs, checked_share, examine, pattern_of
from .report import SparsityReport, report_on
from .targets import Targets

# A run learns what matters before this share, and recovers after.
BEGIN_SHARE = 0.05
END_SHARE = 0.6
WARM_UP_STEPS = 10  # Pruning waits at least so many steps, in which the optimizer picks its method.
PRUNINGS = 64
ATTACHED: "WeakSet[SparsityScheduler]" = WeakSet()


class SparsityScheduler:
    """Prunes gradually, so that by `total_steps` an exact share of the weights is zero for good.

    From 5% to 60% of the run, the share rises along a cubic. The entries that go are those nearest
    to zero in the optimizer's metric, among all the tensors together. No layer is emptied. Call
    `attach` once, or `step` after each step of the optimizer. A prox may zero more entries.
    The zeros that the weights have at the first step stay, as after `prune`.

    Args:
        optimizer: An `AdaPG`.
        sparsity: The share of zeros, such as 0.98. For an N:M pattern it must be 1 − N/M.
        total_steps: The length of the run, in steps of the optimizer.
        pattern: `None` for single entries. "2:4", or any N:M, keeps N in each run of M inputs or
            input channels. "filters" removes that share of each layer's filters, units or heads.
        params: The tensors to prune: by default the optimizer's with two or more dimensions.
        model: With it, the default `params` spare embeddings, output layers and tied tensors, and
            N:M follows each layer's own inputs. "filters" needs it.
        example_inputs: A tensor, a tuple of arguments or a dict of keywords for the model. With
            them, "filters" removes coupled channels together, so that `compact` can cut them out,
            and `report` counts multiply-adds.
        head_sparsity: For "filters", the share of attention heads, if it is not `sparsity`.
        multiple_of: For "filters", the widths that are left are multiples of it. The default is 8
            from a width of 32, and rises to 128 from 1,024.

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
        example_inputs: Any = None,
        head_sparsity: float | None = None,
        multiple_of: int | None = None,
    ) -> None:
        self.optimizer = getattr(optimizer, "optimizer", optimizer)  # Frameworks wrap it.
        masks = masks_of(self.optimizer)
        if masks is None:
            raise TypeError(f"SparsityScheduler needs an AdaPG, got {type(optimizer).__name__}")
        self.sparsity = checked_share("sparsity", sparsity)
        self.pattern = pattern
        self.total_steps = count("total_steps", total_steps, 1)
        self._steps = 0
        self._pattern = pattern_of(pattern, self.sparsity, head_sparsity, multiple_of)
        if isinstance(self._pattern, RunsOfInputs):
            self.sparsity = 1 - self._pattern.kept / self._pattern.length
        self._pruner = Pruner(self.optimizer, masks)
        names = _names(self.optimizer)
        self._hook: RemovableHandle | None = None
        self._has_ended = False
        vectors = [p for p in names if pattern == "filters" and p.ndim == 1]
        if model is None and example_inputs is not None:
            raise ValueError("example_inputs needs model=, which is run on them")
        if model is None and vectors:
            raise ValueError('"filters" needs model=, to zero the bias and norm of each channel')
        model = None if model is None else unwrapped(model)
        targets = Targets(names, params, model)
        self._targets = targets
        targets.tensors += vectors
        examine(self._pattern, targets, self.sparsity, model, example_inputs)
        self._await_first_step()

    def attach(self) -> "SparsityScheduler":
        """Step after each step of the optimizer from now on, and be saved in its checkpoint.

        It takes over from an earlier scheduler that is attached for some of the same tensors.

        Returns:
            This scheduler.
        """
        weights = set(self._targets.weights)
        earlier = [each for each in ATTACHED if each.optimizer is self.optimizer]
        earlier = [each for each in earlier if weights & {*each._targets.weights}]  # noqa: SLF001
        for each in earlier:
            each._detach()  # noqa: SLF001
        self._hook = self.optimizer.register_step_post_hook(self._after_optimizer)
        ATTACHED.add(self)
        self._pruner.save_masks(self._targets.tensors)
        self._set_steps(self._steps if earlier else self._steps_taken())
        return self

    def step(self) -> None:
        """Count one step, and prune if it is time."""
        if self._hook:
            raise RuntimeError("an attached SparsityScheduler steps itself: do not call step()")
        self._after_optimizer()

    def report(self) -> SparsityReport:
        """A table of the weights as they are now. All shards must call it."""
        steps = self._steps_taken()
        end = self._last_pruning()
        when = f" after {steps} of {self.total_steps} steps"
        report = report_on(self._targets, self._pattern, self.sparsity, self._pruner.values, when)
        if report.reached:
            return report
        if steps < end:
            return replace(report, summary=f"{report.summary} Pruning ends at step {end}.")
        cause = "The weights have changed since pruning ended, as by loading an earlier checkpoint."
        return replace(report, summary=f"{report.summary} {cause}")

    def state_dict(self) -> dict[str, Any]:
        """The settings, the number of steps so far, and the masks of the pruned entries."""
        return {
            "format": FORMAT,
            "sparsity": self.sparsity,
            "total_steps": self.total_steps,
            "pattern": self.pattern or "",
            "steps": self._steps_taken(),
            "masks": [self._pruner.mask(p) for p in self._targets.tensors],
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint whole, or refuse it and change nothing."""
        keys = list(self.state_dict())
        tensors = self._targets.tensors
        if not isinstance(state_dict, dict) or keys - state_dict.keys():
            found = list(state_dict) if isinstance(state_dict, dict) else type(state_dict).__name__
            raise ValueError(f"a SparsityScheduler's checkpoint has {keys}, got {found}")
        check_format(state_dict["format"])
        if isinstance(self._pattern, RunsOfInputs) and len(state_dict["masks"]) < len(tensors):
            # Format 2 has no mask for a tensor whose dimension 1 does not fit.
            tensors = [p for p in tensors if p.shape[1] % self._pattern.length == 0]
        saved = state_dict["pattern"] or None, [tuple(mask.shape) for mask in state_dict["masks"]]
        present = (self.pattern, [tuple(p.shape) for p in tensors])
        if saved != present:
            raise ValueError(
                f"the checkpoint has the pattern and shapes {saved}, not {present}. "
                "Build the scheduler as the run that saved it did."
            )
        sparsity = checked_share("sparsity", state_dict["sparsity"])
        total_steps = count("total_steps", state_dict["total_steps"], 1)
        steps = count("steps", state_dict["steps"])
        self.sparsity = sparsity
        self.total_steps = total_steps
        self._has_ended = False
        self._set_steps(steps)
        for parameter, mask in zip(tensors, state_dict["masks"]):
            self._pruner.set_mask(parameter, mask.bool())

    def __getstate__(self) -> dict[str, Any]:
        hooks = {"_hook": bool(self._hook), "_first_step_hook": None}
        return {**vars(self), **hooks, "_steps": self._steps_taken()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_targets" not in state:  # Format 2
            weights = state.pop("_weights")
            channels = state.pop("_channels")
            targets = Targets(_names(state["optimizer"]), weights, None)
            state["_targets"] = targets
            targets.by_default = state.pop("_by_default")
            targets.tensors = state.pop("_masked")
            targets.channels = channels or targets.channels
            pattern = state["pattern"]
            pattern = Filters() if pattern == "filters" else pattern_of(pattern, state["sparsity"])
            state.update(_pattern=pattern, _has_ended=False)
        self.__dict__ = {**state, "_hook": None}
        self._await_first_step()
        if state.get("_hook"):  # A copy of an optimizer has no hooks.
            self.attach()

    def _await_first_step(self) -> None:
        """Weights may be loaded until then, so only then are their zeros known."""
        hook = self.optimizer.register_step_pre_hook(self._hold_zeros)
        self._first_step_hook: RemovableHandle | None = hook
        self._has_held_zeros = False

    def _hold_zeros(self, *_: Any) -> None:
        # A resumed run has its masks. Its other zeros are a prox's, and may come back.
        if self._steps_taken() or self._has_held_zeros:
            return
        self._has_held_zeros = True
        pruner = self._pruner
        for weight in self._targets.chosen():
            values = pruner.values(weight)
            zeros = values == 0
            # A tensor of zeros, or an identity, has yet to be trained.
            if zeros.any() and _has_different_entries(values[~zeros]):
                pruner.prune(weight, zeros)
        if self.pattern != "filters":
            return
        for coupling in self._targets.units():
            units = coupling.zero_units(pruner.values)
            if units.any() and not units.all():
                for member in coupling.parameters:
                    pruner.prune(member.tensor, member.entries(units))

    def _after_optimizer(self, *_: Any) -> None:
        if self._first_step_hook is not None:
            self._hold_zeros()
            self._first_step_hook.remove()
            self._first_step_hook = None
            self._targets.channels.remove_hooks()
        step = self._steps_taken() + 1
        end = self._last_pruning()
        begin = min(max(int(BEGIN_SHARE * self.total_steps), WARM_UP_STEPS), end - 1)
        is_due = begin < step <= end and (end - step) % max((end - begin) // PRUNINGS, 1) == 0
        # A run may have been resumed with fewer steps, and so be past its end already.
        if is_due or (step > end and not self._has_ended):
            progress = 1 - (max(end - step, 0) / (end - begin)) ** 3
            self._pattern.prune(self._targets, self._pruner, self.sparsity, progress)
        self._has_ended = step >= end
        self._pruner.save_masks(self._pruner.masked())
        self._set_steps(step)

    def _last_pruning(self) -> int:
        return math.ceil(END_SHARE * self.total_steps)

    def _steps_taken(self) -> int:
        """The optimizer may have loaded a checkpoint since the last step."""
        saved = self._pruner.saved_steps(self._targets.weights, self.sparsity)
        return saved if self._hook and saved is not None else self._steps

    def _set_steps(self, steps: int) -> None:
        self._steps = steps
        if self._hook:
            self._pruner.save_steps(self._targets.weights, steps, self.sparsity)

    def _detach(self) -> None:
        if self._hook:
            self._hook.remove()
        self._hook = None
        ATTACHED.discard(self)


def _has_different_entries(vector: Tensor) -> bool:
    return bool((vector != vector[:1]).any())


def _names(optimizer: Optimizer) -> dict[Tensor, str]:
    names: dict[Tensor, str] = {}
    for group in optimizer.param_groups:
        names |= {p: f"parameter {at}" for at, p in enumerate(group["params"], len(names))}
        names |= dict(zip(group["params"], group.get("param_names", ())))
    return names
