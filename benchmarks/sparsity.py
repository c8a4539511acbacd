"""Accuracy against sparsity on Fashion-MNIST: `SparsityScheduler` beside tuned gradual pruning."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib import pyplot
from torch import Tensor, nn

from torch_adapg import AdaPG, SparsityScheduler

from .network_tasks import load_images
from .network_training import accuracy, begin, mean_and_range, train, tuned, weights
from .report import arguments, print_machine, print_table

BATCH, SEEDS = 256, 3
PEER, OURS = "Adam with gradual pruning, tuned", "AdaPG with SparsityScheduler"


def perceptron() -> nn.Module:
    hidden = nn.Linear(784, 300), nn.ReLU(), nn.Linear(300, 100), nn.ReLU()
    return nn.Sequential(nn.Flatten(), *hidden, nn.Linear(100, 10))


def convolutional() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 3, stride=2, padding=1), nn.BatchNorm2d(8), nn.ReLU()),
        *(nn.Conv2d(8, 24, 3, stride=2, padding=1), nn.BatchNorm2d(24), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(24 * 49, 96), nn.ReLU(), nn.Linear(96, 10)),
    )


# Each model's builder, its epochs, and its targets.
MODELS = {
    "MLP": (perceptron, 5, ("2:4", 0.9, 0.98, 0.995)),
    "CNN": (convolutional, 2, (0.9, 0.98, 0.995)),
}


class MagnitudePruning:
    """Zhu and Gupta's cubic schedule over all weights together, from 5% to 60% of the run."""

    def __init__(self, tensors: list[nn.Parameter], target: Any, steps: int) -> None:
        self.tensors, self.target, self.done = tensors, target, 0
        self.first, self.last = steps // 20, int(0.6 * steps)
        self.masks = [torch.ones_like(tensor) for tensor in tensors]

    @torch.no_grad()
    def step(self) -> None:
        self.done += 1
        for tensor, mask in zip(self.tensors, self.masks):
            tensor.mul_(mask)
        if self.first < self.done <= self.last and (self.last - self.done) % 10 == 0:
            progress = 1 - ((self.last - self.done) / (self.last - self.first)) ** 3
            sizes = torch.cat([self.sizes(tensor) for tensor in self.tensors])
            zeros = round(progress * len(sizes) * (0.5 if self.target == "2:4" else self.target))
            kept = torch.ones_like(sizes).index_fill_(0, sizes.topk(zeros, 0, False, False)[1], 0)
            parts = kept.split([tensor.numel() for tensor in self.tensors])
            for tensor, mask, part in zip(self.tensors, self.masks, parts):
                tensor.mul_(mask.copy_(part.view_as(mask)))

    def sizes(self, tensor: Tensor) -> Tensor:
        if self.target != "2:4":
            return tensor.abs().flatten()
        runs = tensor.abs().view(-1, 4)
        return runs.scatter(1, runs.topk(2).indices, torch.inf).flatten()


def run(args: Any, name: str, target: Any, rate: float | None, seed: int) -> float:
    """AdaPG has no rate."""
    begin(seed)
    (build, epochs, _), data = MODELS[name], load_images(args.data, "train", args.device)
    model, steps = build().to(args.device), epochs * (len(data[0]) // BATCH)
    sparsity, pattern = (0.5, target) if target == "2:4" else (target, None)
    if rate is None:
        optimizer = AdaPG(model.parameters())
        pruning = SparsityScheduler(optimizer, sparsity, steps, pattern=pattern)
    else:
        optimizer = torch.optim.Adam(model.parameters(), rate, fused=True)
        pruning = MagnitudePruning(weights(model), target, steps)
    train(model, optimizer, data, BATCH, steps, pruning.step)
    zeros = torch.cat([weight.flatten() == 0 for weight in weights(model)])
    if zeros.sum() != round(sparsity * len(zeros)):
        raise SystemExit(f"{name} at {target} ended with {zeros.sum()} zeros of {len(zeros)}")
    return accuracy(model, load_images(args.data, "t10k", args.device))


def compare(args: Any, name: str, axes: Any) -> Iterator[list[str]]:
    curves: dict[str, dict[float, float]] = {PEER: {}, OURS: {}}
    for target in MODELS[name][2]:
        rate, theirs = tuned(partial(run, args, name, target), SEEDS)
        ours = [run(args, name, target, None, seed) for seed in range(SEEDS)]
        means = statistics.fmean(theirs), statistics.fmean(ours)
        label = target if target == "2:4" else f"{100 * target:g}%"
        columns = mean_and_range(ours), mean_and_range(theirs), f"{rate:g}"
        yield [f"{name}, {label}", *columns, f"{means[1] - means[0]:+.2f}"]
        if target != "2:4":
            curves[PEER][1 - target], curves[OURS][1 - target] = means
    for method, curve in curves.items():
        axes.semilogx(curve.keys(), curve.values(), "o-", label=method)
    axes.set_xticks(list(curve), [f"{100 - 100 * left:g}%" for left in curve])
    axes.set(title=name, xlabel="zeros", ylabel="test accuracy, %")
    axes.invert_xaxis()
    axes.minorticks_off()
    axes.legend()


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--figure", type=Path, default=Path("docs/sparsity.png"))
    args = parser.parse_args()
    print_machine(args.device)
    figure, panels = pyplot.subplots(1, len(MODELS), figsize=(10, 3.5), layout="constrained")
    rows = (row for name, axes in zip(MODELS, panels) for row in compare(args, name, axes))
    print_table(["model, zeros", "AdaPG", "Adam with pruning", "its rate", "lead"], rows)
    figure.savefig(args.figure, dpi=100)


if __name__ == "__main__":
    main()
