"""Pruning transformers and pretrained models, beside magnitude pruning with tuned AdamW.

The models and data are those of `benchmarks.training`, whose file also caches the peers' runs.
"""

import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import torch
import torch_pruning
from torch import Tensor, nn

from torch_adapg import AdaPG, SparsityScheduler, compact, weight_groups

from .network_training import begin
from .report import arguments, print_machine, print_table, side_by_side
from .sparsity import MagnitudePruning
from .training.loop import Outcome, Run, evaluate, fit, percent_of_zeros, rows_of
from .training.peers import Train, best_rate, cached, merit
from .training.tables import SEEDS, cell
from .training.tasks import TASKS

STEPS = {"llama": 600, "minilm": 300, "resnet18": 150, "dinov2": 150}
TARGETS = {"90%": (0.9, None), "2:4": (0.5, "2:4")}
HALVING = {"resnet18": 0.3, "dinov2": 0.5}  # These shares of the units halve the parameters.
SAME_WIDTHS = {"multiple_of": 1}  # Torch-Pruning does not round them.
# Torch-Pruning prunes at once: before the fine-tune, or after this share of its steps.
ONE_SHOT = {"Torch-Pruning first": 0.0, "Torch-Pruning later": 1 / 3}
# A peer gets the better of its variants. Magnitudes are ranked over all layers, or within each.
VARIANTS = {"Torch-Pruning": [*ONE_SHOT], "magnitude 90%": ["magnitude 90%", "layerwise 90%"]}


def train(run: Run, folder: Path, device: str) -> Outcome:
    task = replace(TASKS[run.task], steps=STEPS[run.task])
    (rows, test), (method, _, target) = rows_of(run.task, folder), run.method.partition(" ")
    begin(run.seed)
    model, example = task.model().to(device), tuple(each[:2].to(device) for each in rows[:-1])
    hidden = weight_groups(model, hidden_only=True)[0]["params"]
    optimizer: torch.optim.Optimizer = AdaPG(model.parameters())
    if run.method in ONE_SHOT:
        if dense := round(ONE_SHOT[run.method] * task.steps):
            fit(replace(task, steps=dense), model, [adamw(model, run)], rows, is_tuned=True)
        model, task = (
            by_torch_pruning(run.task, model, example),
            replace(task, steps=task.steps - dense),
        )
        optimizer = adamw(model, run)
    elif method in ("magnitude", "layerwise"):
        optimizer, (sparsity, pattern) = adamw(model, run), TARGETS[target]
        for tensors in [hidden] if method == "magnitude" else [[each] for each in hidden]:
            pruning = MagnitudePruning(tensors, pattern or sparsity, task.steps)
            optimizer.register_step_post_hook(lambda *_, pruning=pruning: pruning.step())
    elif target:
        sparsity, pattern = TARGETS.get(target) or (HALVING[run.task], target)
        options = {"pattern": pattern, "model": model, "example_inputs": example}
        options |= SAME_WIDTHS if pattern == "filters" else {}
        SparsityScheduler(optimizer, sparsity, task.steps, **options).attach()
    fit(task, model, [optimizer], rows, is_tuned=method != "AdaPG")
    model = compact(model, example) if target == "filters" else model
    return Outcome(*evaluate(model, test), percent_of_zeros(hidden))


def adamw(model: nn.Module, run: Run) -> torch.optim.Optimizer:
    return torch.optim.AdamW(model.parameters(), run.rate, fused=True)


def by_torch_pruning(name: str, model: nn.Module, example: tuple[Tensor, ...]) -> nn.Module:
    """It is told to remove the same kinds of units, so that the two models have one shape."""
    layers = [layer for layer in model.modules() if isinstance(layer, (nn.Linear, nn.Conv2d))]
    attentions = [module for module in model.modules() if hasattr(module, "q_proj")]
    heads = {
        layer: each.num_attention_heads
        for each in attentions
        for layer in (each.q_proj, each.k_proj, each.v_proj)
    }
    stream = [layer for layer in layers if heads and len(layer.weight) == model.config.hidden_size]
    torch_pruning.pruner.MagnitudePruner(
        model.eval(),
        example,
        torch_pruning.importance.GroupMagnitudeImportance(),
        pruning_ratio=HALVING[name],
        ignored_layers=[layers[-1], *(layer for layer in stream if layer not in heads)],
        num_heads=heads,
        prune_num_heads=True,
        prune_head_dims=False,
        head_pruning_ratio=HALVING[name],
        output_transform=lambda output: getattr(output, "logits", output),
    ).step()
    return model


def outcomes(train: Train, run: Run) -> tuple[Run, list[Outcome]]:
    if not run.method.startswith("AdaPG"):
        runs = [run._replace(method=method) for method in VARIANTS.get(run.method, [run.method])]
        runs = [each._replace(rate=best_rate(train, each)) for each in runs]
        run = max(runs, key=lambda each: merit(each, cached(train, each)))
    train = partial(cached, train) if run.rate else train
    return run, [train(run._replace(seed=seed)) for seed in SEEDS]


def sizes_and_latencies(args: Any, name: str) -> list[list[str]]:
    """Those of the dense model, ours and Torch-Pruning's. They depend on the shapes alone."""
    begin(0)
    inputs = rows_of(name, args.data)[0][0][: TASKS[name].batch].to(args.device)
    dense, masked, theirs = (TASKS[name].model().to(args.device).eval() for _ in range(3))
    options = {"pattern": "filters", "model": masked, "example_inputs": inputs} | SAME_WIDTHS
    SparsityScheduler(AdaPG(masked.parameters()), HALVING[name], 1, **options).step()
    models = dense, compact(masked, inputs), by_torch_pruning(name, theirs, (inputs,))
    with torch.no_grad():
        times = [
            *side_by_side({str(at): partial(m, inputs) for at, m in enumerate(models)}, 15).values()
        ]
    sizes = [sum(map(torch.numel, model.parameters())) / 1e6 for model in models]
    return [
        [f"{n:.1f}M", f"{1e3 * t:.0f} ({times[0] / t:.2f}× faster)"] for n, t in zip(sizes, times)
    ]


def selection_rows(device: str) -> Iterator[list[str]]:
    """One pruning in mid-run and the last one, on the weights of 14 transformer blocks."""
    torch.set_num_threads(2)
    shapes = [(2304, 768), (768, 768), (3072, 768), (768, 3072)] * 14 + [(1024, 1024)]
    for label, (sparsity, pattern) in TARGETS.items():
        weights = [torch.randn(shape, device=device).requires_grad_() for shape in shapes]
        optimizer = AdaPG(weights, stochastic=True)
        sparsify, seconds = SparsityScheduler(optimizer, sparsity, 22, pattern=pattern), []
        for weight in weights:
            weight.grad = torch.randn_like(weight)
        for _ in range(14):
            optimizer.step()
            start = time.perf_counter()
            sparsify.step()
            seconds.append(time.perf_counter() - start)
        entries = f"{sum(map(torch.numel, weights)) / 1e6:.0f}M"
        yield [label, entries, f"{statistics.fmean(seconds[10:-1]):.2f}", f"{seconds[-1]:.2f}"]


def main() -> None:
    parser, parts = arguments(__doc__), ["sparse", "compact", "selection"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--workers", type=int, default=2, help="runs at once, one thread each")
    args = parser.parse_args()
    print_machine(args.device)
    work = partial(outcomes, partial(train, folder=args.data, device=args.device))
    with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
        if "sparse" in args.parts:
            rows = [(name, target) for name in ("llama", "minilm") for target in TARGETS]
            runs = [Run(n, f"{m} {target}") for n, target in rows for m in ("AdaPG", "magnitude")]
            cells = (cell(*each) for each in pool.map(work, runs))
            header = ["task, zeros", "AdaPG", "AdamW with magnitude pruning"]
            print_table(header, ([", ".join(row), next(cells), next(cells)] for row in rows))
        for name in HALVING if "compact" in args.parts else ():
            runs = [Run(name, method) for method in ("AdaPG", "AdaPG filters", "Torch-Pruning")]
            pairs = zip([*pool.map(work, runs)], sizes_and_latencies(args, name))
            header = [name, "accuracy, %", "parameters", "ms for a batch"]
            print_table(header, ([done[0].method, cell(*done), *more] for done, more in pairs))
    if "selection" in args.parts:
        header = ["zeros", "weights", "seconds in mid-run", "seconds for the last"]
        print_table(header, selection_rows(args.device))


if __name__ == "__main__":
    main()
