"""Mini-batch steps where they have least help: in a very long run with no scheduler."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import torch
from sklearn.datasets import load_breast_cancer, load_digits
from torch import nn

from torch_adapg import AdaPG

from .network_training import Data, accuracy, begin, train
from .report import arguments, print_machine, print_table

SEEDS = 3
LONG_STEPS, SETTLED, CHECK_EVERY = 20_000, 2000, 100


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
    args = arguments(__doc__).parse_args()
    print_machine(args.device)
    header = ["data, seed", "best accuracy", "worst accuracy", "largest weight"]
    runs = itertools.product((digits, breast_cancer), range(SEEDS))
    print_table(header, (long_run(args, *run) for run in runs))


if __name__ == "__main__":
    main()
