"""SparseGPT as llm-compressor implements it, and Torch-Pruning with no training."""

import importlib.metadata
import runpy
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch
import torch_pruning
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

# The package pins older versions of torch and transformers. This one file of it needs only loguru.
SPARSEGPT_FILE = "llmcompressor/modifiers/pruning/sparsegpt/sgpt_sparsify.py"
BLOCK_SIZE = 128


class Captured(Exception):
    """It carries the arguments of the first block."""


@torch.no_grad()
def by_sparsegpt(
    model: Any, batches: Sequence[Tensor], sparsity: float, pattern: str | None, damping: float
) -> None:
    """Block by block, as its authors do: one pass for the Hessians, and one for the next inputs."""
    path = importlib.metadata.distribution("llmcompressor").locate_file(SPARSEGPT_FILE)
    sparsegpt = runpy.run_path(str(path))
    kept, length = map(int, (pattern or "0:0").split(":"))
    blocks = next(each for each in model.base_model.children() if isinstance(each, nn.ModuleList))
    calls = [_first_call(model, blocks[0], batch) for batch in batches]
    for block in blocks:
        layers = [each for each in block.modules() if isinstance(each, (nn.Linear, Conv1D))]
        hessians: dict[nn.Module, Tensor] = {}
        samples = dict.fromkeys(layers, 0)

        def accumulate(layer: nn.Module, inputs: Any, hessians=hessians, samples=samples) -> None:
            (x,) = inputs
            hessian = hessians[layer] if samples[layer] else x.new_zeros([x.shape[-1]] * 2).float()
            hessians[layer], samples[layer] = sparsegpt["accumulate_hessian"](
                x, layer, hessian, samples[layer]
            )

        with ExitStack() as hooks:
            for layer in layers:
                hooks.enter_context(layer.register_forward_pre_hook(accumulate))
            for args, kwargs in calls:
                block(*args, **kwargs)
        for layer in layers:
            options = sparsity, length - kept, length, BLOCK_SIZE, damping, False
            layer.weight.copy_(sparsegpt["sparsify_weight"](layer, hessians, *options)[1])
        calls = [((block(*args, **kwargs), *args[1:]), kwargs) for args, kwargs in calls]


def _first_call(model: nn.Module, block: nn.Module, batch: Tensor) -> tuple[Any, Any]:
    def capture(_: nn.Module, args: Any, kwargs: Any) -> None:
        raise Captured(args, kwargs)

    with block.register_forward_pre_hook(capture, with_kwargs=True):
        try:
            model(batch, use_cache=False)
        except Captured as captured:
            return captured.args[0], captured.args[1]
    raise RuntimeError("the first block did not run")


IMPORTANCES = {
    "magnitude": torch_pruning.importance.GroupMagnitudeImportance,
    "Taylor": torch_pruning.importance.GroupTaylorImportance,
}


def by_torch_pruning(
    model: nn.Module, example: Tensor, shares: tuple[float, float], importance: str
) -> None:
    """It cuts these shares of the channels and of the heads. Taylor's importance needs gradients.

    A language model's residual stream keeps its width, as it does under `prune`.
    """
    share, head_share = shares
    layers = {n: m for n, m in model.named_modules() if isinstance(m, (nn.Linear, nn.Conv2d))}
    spared, heads = [[*layers.values()][-1]], {}
    if hasattr(model, "generate"):
        config = model.config
        config.use_cache = False
        for name, layer in layers.items():
            if head_share and name.endswith(("q_proj", "k_proj", "v_proj")):
                heads[layer] = layer.out_features // config.head_dim
        widening = "mlp.c_fc", "mlp.gate_proj", "mlp.up_proj"
        spared = [m for n, m in layers.items() if not (n.endswith(widening) or m in heads)]
    torch_pruning.pruner.BasePruner(
        model,
        example,
        IMPORTANCES[importance](),
        pruning_ratio=share,
        ignored_layers=spared,
        num_heads=heads,
        prune_num_heads=True,
        prune_head_dims=False,
        head_pruning_ratio=head_share,
        output_transform=lambda output: getattr(output, "logits", output),
    ).step()
    for module in model.modules():
        if hasattr(module, "num_key_value_groups"):
            module.num_key_value_groups = module.q_proj.out_features // module.k_proj.out_features


def prepare_for_torch_pruning(model: Any) -> None:
    """It does not know GPT-2's layer, and finds grouped queries only in unfused attention."""
    if hasattr(model, "set_attn_implementation"):
        model.set_attn_implementation("eager")
    for name, layer in [*model.named_modules()]:
        if isinstance(layer, Conv1D):
            linear = nn.Linear(*layer.weight.shape, device=layer.weight.device)
            linear.load_state_dict({"weight": layer.weight.T, "bias": layer.bias})
            model.set_submodule(name, linear)
