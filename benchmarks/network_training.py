"""The loop, the accuracy and the search for a peer's rate that the network benchmarks share."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator, Sequence
from functools import cache

import torch
from torch import Tensor, nn

RATES = (1e-6, 3e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1, 1.0)

Data = tuple[Tensor, Tensor]


def begin(seed: int) -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)


def batches(rows: int, size: int, steps: int) -> Iterator[Tensor]:
    """Shuffled epochs of full batches."""
    for done in range(0, steps, rows // size):
        yield from torch.randperm(rows)[: rows // size * size].view(-1, size)[: steps - done]


def train(
    model: nn.Module,
    optimizer: torch.optim.Optimizer,
    data: Data,
    batch: int,
    steps: int,
    after_step: Callable[[], object] = lambda: None,
    *,
    decay: bool = True,
) -> None:
    """An ordinary loop, with no closure."""
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps) if decay else None
    for rows in batches(len(data[0]), batch, steps):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(data[0][rows]), data[1][rows]).backward()
        optimizer.step()
        if scheduler:
            scheduler.step()
        after_step()


@torch.no_grad()
def accuracy(model: nn.Module, data: Data) -> float:
    """In percent."""
    model.eval()
    predictions = torch.cat([model(chunk).argmax(1) for chunk in data[0].split(500)])
    model.train()
    return 100 * (predictions == data[1]).float().mean().item()


def weights(model: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in model.parameters() if parameter.ndim > 1]


def percent_of_zeros(model: nn.Module) -> float:
    return 100 * torch.cat([w.flatten() == 0 for w in weights(model)]).float().mean().item()


def tuned(
    run: Callable[[float, int], float], seeds: int, guess: float = 3e-3
) -> tuple[float, list[float]]:
    """A rate that beats both its neighbours on the first seed, and its result on each seed."""
    run, index = cache(run), RATES.index(guess)
    while (best := max(index, index - 1, index + 1, key=lambda i: run(RATES[i], 0))) != index:
        if (index := best) in (0, len(RATES) - 1):
            raise RuntimeError(f"the best rate, {RATES[index]}, is at the edge of the grid")
    return RATES[index], [run(RATES[index], seed) for seed in range(seeds)]


def mean_and_range(values: Sequence[float]) -> str:
    return f"{statistics.fmean(values):.2f} ({min(values):.1f}–{max(values):.1f})"
