"""Mini-batch steps where they have least help: undeclared, very short, and very long."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import timm
import torch
from sklearn.datasets import load_digits
from torch import nn

from torch_adapg import AdaPG, prox

from .network_tasks import L1_WEIGHT, load_images, perceptron
from .network_training import accuracy, begin, mean_and_range, percent_of_zeros, train, tuned
from .report import arguments, print_machine, print_table

SEEDS = 3
BARE_STEPS = {16: 1500, 128: 900, 1024: 300, 2048: 200}  # by batch size
LONG_STEPS, SETTLED, CHECK_EVERY = 20_000, 2000, 100


def bare_line(args: Any, batch: int, stochastic: bool | None, seed: int) -> tuple[float, ...]:
    """The accuracy, the zeros, and the step at which mini-batch steps began."""
    begin(seed)
    model, modes = perceptron().to(args.device), []
    optimizer = AdaPG(model.parameters(), prox=prox.L1(L1_WEIGHT), stochastic=stochastic)
    data, test = (load_images(args.data, split, args.device) for split in ("train", "t10k"))
    train(
        model, optimizer, data, batch, BARE_STEPS[batch], lambda: modes.append(optimizer.stochastic)
    )
    return accuracy(model, test), percent_of_zeros(model), modes.count(False) + 1


def bare_rows(args: Any) -> Iterator[list[object]]:
    for batch in BARE_STEPS:
        bare, told = (
            list(zip(*(bare_line(args, batch, mode, seed) for seed in range(SEEDS))))
            for mode in (None, True)
        )
        zeros = " and ".join(f"{statistics.fmean(each[1]):.0f}" for each in (bare, told))
        yield [batch, max(bare[2]), mean_and_range(bare[0]), mean_and_range(told[0]), zeros]


def fine_tune(args: Any, rate: float | None, seed: int) -> float:
    """100 steps of 64 images, padded to 32 pixels."""
    begin(seed)
    model = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10).to(args.device)
    data, test = (
        (nn.functional.pad(images, [2] * 4, "replicate").expand(-1, 3, -1, -1), classes)
        for images, classes in (load_images(args.data, s, args.device) for s in ("train", "t10k"))
    )
    parameters = model.parameters()
    optimizer = torch.optim.AdamW(parameters, rate, fused=True) if rate else AdaPG(parameters)
    train(model, optimizer, data, 64, 100)
    return accuracy(model, (test[0][:4000], test[1][:4000]))


def fine_tune_rows(args: Any) -> Iterator[list[str]]:
    yield ["AdaPG", mean_and_range([fine_tune(args, None, seed) for seed in range(2)])]
    rate, accuracies = tuned(partial(fine_tune, args), 2)
    yield [f"AdamW ({rate:g})", mean_and_range(accuracies)]


def long_run(args: Any, seed: int) -> list[object]:
    """A 64-64-10 network on scikit-learn's digits, with no scheduler and no prox."""
    begin(seed)
    pixels, digits = (torch.tensor(a, device=args.device) for a in load_digits(return_X_y=True))
    pixels, steps, accuracies = pixels.float() / 16, itertools.count(1), []
    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)).to(args.device)

    def check() -> None:
        if (step := next(steps)) >= SETTLED and step % CHECK_EVERY == 0:
            accuracies.append(accuracy(model, (pixels[1500:], digits[1500:])))

    data = pixels[:1500], digits[:1500]
    train(model, AdaPG(model.parameters()), data, 32, LONG_STEPS, check, decay=False)
    largest = max(parameter.abs().max().item() for parameter in model.parameters())
    return [seed, *(f"{value:.1f}" for value in (max(accuracies), min(accuracies), largest))]


def main() -> None:
    parser, parts = arguments(__doc__), ["bare", "long", "fine-tune"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    print_machine(args.device)
    if "bare" in args.parts:
        header = ["batch", "decided at step", "bare line", "`stochastic=True`", "zeros, %"]
        print_table(header, bare_rows(args))
    if "long" in args.parts:
        header = ["seed", "best accuracy", "worst accuracy", "largest weight"]
        print_table(header, (long_run(args, seed) for seed in range(SEEDS)))
    if "fine-tune" in args.parts:
        print_table(["ResNet-18", "test accuracy, %"], fine_tune_rows(args))


if __name__ == "__main__":
    main()
