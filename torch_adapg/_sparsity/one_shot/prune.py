"""The public function: it checks its arguments, and chooses the layers as the scheduler does."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor, nn

from ..._structure.layers import unwrapped
from ..._structure.running import check_runnable, evaluating
from ..patterns import RunsOfInputs, checked_share, examine, pattern_of
from ..report import SparsityReport, report_on
from ..targets import Targets
from .calibration import Calibration
from .passes import on_device_of
from .sweep import Sweep

NO_PRODUCT = "is not used as it is by a linear layer or convolution on this data"


def prune(
    model: nn.Module,
    data: Iterable[Any],
    sparsity: float,
    pattern: str | None = None,
    *,
    params: Iterable[Tensor] | None = None,
    head_sparsity: float | None = None,
    multiple_of: int | None = None,
    progress: bool | None = None,
) -> SparsityReport:
    """Prune a trained model in place, with no labels and no training.

    Layer after layer loses its share, and the weights that are left are fitted so that it gives
    the dense model's outputs on the data. Zeros that the model has already stay. After an error or
    an interrupt, the model is as it was.

    Args:
        model: The model, on any device and in any floating-point dtype.
        data: Typical batches. Each is a tensor, a tuple of arguments or a dict of keywords for
            the model. For a language model, 16,000 tokens or more do well.
        sparsity: The share of zeros, such as 0.5. For an N:M pattern it must be 1 − N/M.
        pattern: `None` for single entries. "2:4", or any N:M, keeps N in each run of M inputs.
            "filters" removes that share of each layer's channels or heads, for `compact` to cut.
        params: The weights to prune. By default embeddings, output layers and tied tensors are
            spared, and so are frozen ones unless the whole model is frozen.
        head_sparsity: For "filters", the share of attention heads, if it is not `sparsity`.
        multiple_of: For "filters", the widths that are left are multiples of it. The default is 8
            from a width of 32, and rises to 128 from 1,024.
        progress: Whether to show a progress bar. By default, long work shows one on a terminal.

    Returns:
        A table of the layers, with the reason for each one that is spared.

    Examples:
        >>> import torch
        >>> from torch import nn
        >>> from torch_adapg import compact, prune
        >>> model = nn.Sequential(nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, 2))
        >>> batches = torch.randn(10, 100, 8).unbind()
        >>> prune(model, batches, 0.75, pattern="filters").reached
        True
        >>> compact(model, batches[0])[0]
        Linear(in_features=8, out_features=16, bias=True)
    """
    sparsity = checked_share("sparsity", sparsity)
    rule = pattern_of(pattern, sparsity, head_sparsity, multiple_of)
    if isinstance(rule, RunsOfInputs):
        sparsity = 1 - rule.kept / rule.length
    model = _checked_model(model)
    batches = _checked_batches(data)
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        for kind in ("cpu", "cuda"):  # Autocast would multiply by copies of the weights.
            stack.enter_context(torch.autocast(kind, enabled=False))
        stack.enter_context(_unfrozen(model))
        stack.enter_context(evaluating(model))
        stack.enter_context(torch.no_grad())
        calibration = Calibration(model, batches, Path(stack.enter_context(TemporaryDirectory())))
        targets = Targets({p: name for name, p in model.named_parameters()}, params, model)
        stack.callback(targets.channels.remove_hooks)

        calibration.survey(targets.chosen())
        _spare_unused(targets, calibration)
        examine(rule, targets, sparsity, model, on_device_of(model, batches[0]))
        _spare_unread(targets, calibration)
        Sweep(calibration, targets, progress).run(rule, sparsity)
        return report_on(targets, rule, sparsity, Tensor.detach)


def _checked_model(model: Any) -> nn.Module:
    if isinstance(model, nn.parallel.DistributedDataParallel):
        raise ValueError(
            "each rank would get other weights: prune the model first, and then wrap it in "
            "DistributedDataParallel, which gives all ranks those of the first"
        )
    model = unwrapped(model)
    check_runnable(model)
    for name, parameter in model.named_parameters():
        if parameter.is_meta:
            raise ValueError(f"{name} is on the meta device: load the model with no offloading")
    return model


def _checked_batches(data: Any) -> list[Any]:
    if isinstance(data, str) or not isinstance(data, Iterable | torch.utils.data.Dataset):
        raise TypeError(f"data must be batches of the model's inputs, got {type(data).__name__}")
    batches = [data] if isinstance(data, (Tensor, Mapping)) else list(data)  # type: ignore[arg-type]
    if not batches:
        raise ValueError("data has no batch. If it is a generator, it may have been used up.")
    return batches


@contextmanager
def _unfrozen(model: nn.Module) -> Iterator[None]:
    """A model that is frozen as a whole is set up for inference, and no layer is meant by it."""
    with ExitStack() as stack:
        if not any(parameter.requires_grad for parameter in model.parameters()):
            for parameter in filter(torch.is_floating_point, model.parameters()):
                stack.callback(parameter.requires_grad_, False)
                parameter.requires_grad_(True)
        yield


def _spare_unused(targets: Targets, calibration: Calibration) -> None:
    for weight in targets.weights:
        layout = calibration.layouts.get(weight)
        if layout is None and not targets.by_default:
            raise ValueError(f"{targets.names[weight]} cannot be pruned: it {NO_PRODUCT}")
        if layout is None:
            targets.reasons.setdefault(weight, NO_PRODUCT)
        else:
            targets.input_dims[weight] = layout.input_dim


def _spare_unread(targets: Targets, calibration: Calibration) -> None:
    """Units stay if the data reaches no layer that reads them, as in a head for training."""
    for coupling in [*(targets.couplings or ())]:
        if not calibration.readers(coupling):
            targets.spare(coupling, f"feeds a weight that {NO_PRODUCT}")
