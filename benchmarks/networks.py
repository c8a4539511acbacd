"""Mini-batch training with an L1 penalty: AdaPG's defaults beside tuned optimizers.

Proximal SGD and proximal Adam get the rate of their grid with the best test accuracy on the first
seed. Every run uses cosine decay, unless its row says otherwise.
"""

from __future__ import annotations

import math
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import torch
from prodigyopt import Prodigy
from torch import nn
from torch.nn.functional import cross_entropy

from torch_adapg import AdaPG, prox, weight_groups

from .network_tasks import L1_WEIGHT, TASKS, load_images
from .network_training import accuracy, batches, begin, mean_and_range, percent_of_zeros, weights
from .report import arguments, print_machine, print_table

SEEDS = 3
GRIDS = {  # by batch size
    256: {"proximal SGD": (0.01, 0.03, 0.1), "proximal Adam": (3e-3, 1e-2, 3e-2)},
    32: {"proximal SGD": (0.003, 0.01, 0.03), "proximal Adam": (1e-3, 3e-3, 1e-2)},
}


class Outcome(NamedTuple):
    objective: float
    accuracy: float
    zeros: float
    seconds: float


def build_optimizer(method: str, model: nn.Module, rate: float) -> torch.optim.Optimizer:
    if method.startswith("AdaPG"):
        return AdaPG(weight_groups(model, prox.L1(L1_WEIGHT)))
    optimizer: torch.optim.Optimizer
    step_of: Callable[[dict[str, Any], dict[str, Any]], Any]
    if method == "proximal SGD":
        optimizer = torch.optim.SGD(model.parameters(), rate, momentum=0.9)

        def step_of(group: dict[str, Any], state: dict[str, Any]) -> Any:
            return group["lr"] / (1 - group["momentum"])
    elif method == "proximal Adam":
        optimizer = torch.optim.Adam(model.parameters(), rate)

        def step_of(group: dict[str, Any], state: dict[str, Any]) -> Any:
            unbiased = state["exp_avg_sq"] / (1 - group["betas"][1] ** state["step"].item())
            return group["lr"] / (unbiased.sqrt() + group["eps"])
    else:
        optimizer = Prodigy(model.parameters())

        def step_of(group: dict[str, Any], state: dict[str, Any]) -> Any:
            d = group["d"]  # Prodigy keeps both of its moments scaled by d
            return d * d * group["lr"] / (state["exp_avg_sq"].sqrt() + d * group["eps"])

    @torch.no_grad()
    def shrink(*_: Any) -> None:
        for weight in weights(model):
            threshold = L1_WEIGHT * step_of(optimizer.param_groups[0], optimizer.state[weight])
            weight.sub_(weight.clamp(-threshold, threshold))

    optimizer.register_step_post_hook(shrink)
    return optimizer


def train(data: Path, device: str, task: str, batch: int, job: tuple[str, float, int]) -> Outcome:
    method, rate, seed = job
    begin(seed)
    images, classes = load_images(data, "train", device)
    model, epochs = TASKS[task].build().to(device), TASKS[task].epochs[batch]
    optimizer, steps = build_optimizer(method, model, rate), epochs * (len(images) // batch)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    def closure(rows: torch.Tensor) -> torch.Tensor:
        optimizer.zero_grad()
        loss = cross_entropy(model(images[rows]), classes[rows])
        loss.backward()
        return loss

    start = time.perf_counter()
    for rows in batches(len(images), batch, steps):
        optimizer.step(partial(closure, rows))
        if "no scheduler" not in method:
            scheduler.step()
    elapsed = time.perf_counter() - start

    with torch.no_grad():
        loss = cross_entropy(model.eval()(images[:10_000]), classes[:10_000])
        objective = loss + L1_WEIGHT * sum(weight.abs().sum() for weight in weights(model))
    test = load_images(data, "t10k", device)
    return Outcome(objective.item(), accuracy(model, test), percent_of_zeros(model), elapsed)


def compare(pool: ProcessPoolExecutor, args: Any, task: str, batch: int) -> Iterator[list[str]]:
    run = partial(train, args.data, args.device, task, batch)

    def run_all(jobs: list[tuple[str, float, int]]) -> dict[tuple[str, float, int], Outcome]:
        return dict(zip(jobs, pool.map(run, jobs)))

    grids = {} if args.ours_only else GRIDS[batch]
    done = run_all([(method, rate, 0) for method, grid in grids.items() for rate in grid])
    rates = {m: max(grid, key=lambda r, m=m: done[m, r, 0].accuracy) for m, grid in grids.items()}
    rates |= dict.fromkeys(["AdaPG"] if args.ours_only else ["proximal Prodigy", "AdaPG"], 0.0)
    if (task, batch) == ("mlp", 256):
        rates["AdaPG, no scheduler"] = 0.0
    jobs = [(method, rate, seed) for method, rate in rates.items() for seed in range(SEEDS)]
    done |= run_all([job for job in jobs if job not in done])
    for method, rate in rates.items():
        outcomes = [done[method, rate, seed] for seed in range(SEEDS)]
        mean = Outcome(*map(statistics.fmean, zip(*outcomes)))
        yield [
            f"{method} ({rate:g})" if rate else method,
            f"{mean.objective:.3f}" if math.isfinite(mean.objective) else "diverged",
            mean_and_range([outcome.accuracy for outcome in outcomes]),
            f"{mean.zeros:.0f}",
            f"{mean.seconds:.1f}",
        ]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--workers", type=int, default=2, help="runs at once, one thread each")
    parser.add_argument("--ours-only", action="store_true", help="skip the peers")
    args = parser.parse_args()
    print_machine(args.device)
    with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
        print_table(
            ["model, batch", "method", "objective", "test accuracy, %", "zeros, %", "seconds"],
            (
                [f"{task}, {batch}", *row]
                for task in args.tasks
                for batch in (256, 32)
                for row in compare(pool, args, task, batch)
            ),
        )


if __name__ == "__main__":
    main()
