"""Mini-batch steps where they have least help: undeclared, and very long."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import torch
from sklearn.datasets import load_breast_cancer, load_digits
from torch import nn

from torch_adapg import AdaPG, prox

from .network_tasks import L1_WEIGHT, load_images, perceptron
from .network_training import Data, accuracy, begin, mean_and_range, percent_of_zeros, train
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


def digits() -> tuple[nn.Module, Data, int]:
    """A model, the data, and how many rows of it are for training."""
    pixels, classes = map(torch.tensor, load_digits(return_X_y=True))
    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    return model, (pixels.float() / 16, classes), 1500


def breast_cancer() -> tuple[nn.Module, Data, int]:
    table, classes = map(torch.tensor, load_breast_cancer(return_X_y=True))
    table = (table - table[:400].mean(0)) / table[:400].std(0)
    hidden = nn.Linear(30, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh()
    return nn.Sequential(*hidden, nn.Linear(32, 2)), (table.float(), classes), 400


def long_run(args: Any, task: Callable[[], tuple[nn.Module, Data, int]], seed: int) -> list[object]:
    """With no scheduler and no prox."""
    begin(seed)
    model, data, rows = task()
    model, (inputs, classes) = model.to(args.device), (each.to(args.device) for each in data)
    steps, accuracies = itertools.count(1), []

    def check() -> None:
        if (step := next(steps)) >= SETTLED and step % CHECK_EVERY == 0:
            accuracies.append(accuracy(model, (inputs[rows:], classes[rows:])))

    optimizer = AdaPG(model.parameters())
    train(model, optimizer, (inputs[:rows], classes[:rows]), 32, LONG_STEPS, check, decay=False)
    largest = max(parameter.abs().max().item() for parameter in model.parameters())
    figures = (f"{value:.1f}" for value in (max(accuracies), min(accuracies), largest))
    return [f"{task.__name__.replace('_', ' ')}, {seed}", *figures]


def main() -> None:
    parser, parts = arguments(__doc__), ["bare", "long"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    print_machine(args.device)
    if "bare" in args.parts:
        header = ["batch", "decided at step", "bare line", "`stochastic=True`", "zeros, %"]
        print_table(header, bare_rows(args))
    if "long" in args.parts:
        header = ["data, seed", "best accuracy", "worst accuracy", "largest weight"]
        runs = itertools.product((digits, breast_cancer), range(SEEDS))
        print_table(header, (long_run(args, *run) for run in runs))


if __name__ == "__main__":
    main()
