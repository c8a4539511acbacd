"""The time of one optimizer step on existing gradients, beside Adam."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torchvision.models import resnet18

from torch_adapg import AdaPG, AdaPGWarning, prox

from .report import THREADS, arguments, print_machine, print_table, side_by_side

PLAIN = partial(AdaPG, prox=prox.L1(1e-4), initial_step=1e-3, stochastic=False)
MINI_BATCH = partial(AdaPG, prox=prox.L1(1e-4), stochastic=True)
OPTIMIZERS: dict[str, Callable[[list[torch.Tensor]], torch.optim.Optimizer]] = {
    "Adam": torch.optim.Adam,
    "fused Adam": lambda params: torch.optim.Adam(params, fused=True),
    "plain": PLAIN,
    "momentum": partial(PLAIN, accelerate="momentum"),
    "mini-batch": MINI_BATCH,
    "plain, torch path": partial(PLAIN, fused=False),
    "mini-batch, torch path": partial(MINI_BATCH, fused=False),
}


def stepper(name: str, shapes: list[torch.Size], repeats: int, device: str) -> Callable[[], None]:
    torch.manual_seed(0)
    params = [torch.randn(shape, device=device, requires_grad=True) for shape in shapes]
    optimizer = OPTIMIZERS[name](params)
    drawn = [torch.randn_like(p) for p in params]
    gradients = itertools.cycle([drawn, [-grad for grad in drawn]])  # so that nothing runs away

    def work() -> None:
        for _ in range(repeats):
            for p, grad in zip(params, next(gradients)):
                p.grad = grad
            optimizer.step()

    return work


def main() -> None:
    warnings.simplefilter("ignore", AdaPGWarning)  # the gradients belong to no function
    args = arguments(__doc__).parse_args()
    print_machine(args.device)
    models = {  # with the optimizer whose time is the unit
        "ResNet-18": ([p.shape for p in resnet18().parameters()], 1, 21, "fused Adam"),
        "100 entries": ([torch.Size([100])], 20, 100, "Adam"),
    }
    columns = {}
    for (label, (shapes, repeats, rounds, unit)), threads in itertools.product(
        models.items(), THREADS
    ):
        torch.set_num_threads(threads)
        works = {name: stepper(name, shapes, repeats, args.device) for name in OPTIMIZERS}
        times = side_by_side(works, rounds)
        columns[f"{label}, {threads} thread{'s' * (threads > 1)}"] = [
            f"{1e3 * t / repeats:.3g} ({t / times[unit]:.2f}×)" for t in times.values()
        ]
    print_table(["ms", *columns], list(zip(OPTIMIZERS, *columns.values())))


if __name__ == "__main__":
    main()
