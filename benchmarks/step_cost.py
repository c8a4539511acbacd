"""The time of one optimizer step on existing gradients, beside Adam."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterator

import torch
from torchvision.models import resnet18

from torch_adapg import AdaPG, AdaPGWarning, prox

from .report import arguments, print_machine, print_table, side_by_side

OPTIMIZERS: dict[str, Callable[[list[torch.Tensor]], torch.optim.Optimizer]] = {
    "Adam": torch.optim.Adam,
    "fused Adam": lambda params: torch.optim.Adam(params, fused=True),
    "AdaPG plain": lambda params: AdaPG(params, prox.L1(1e-4), initial_step=1e-3, stochastic=False),
    "AdaPG mini-batch": lambda params: AdaPG(params, prox.L1(1e-4), stochastic=True),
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
    models = {
        "ResNet-18": ([p.shape for p in resnet18().parameters()], 1, 12),
        "one tensor of 100": ([torch.Size([100])], 20, 200),
    }

    def rows() -> Iterator[list[str]]:
        for label, (shapes, repeats, rounds) in models.items():
            works = {name: stepper(name, shapes, repeats, args.device) for name in OPTIMIZERS}
            times = side_by_side(works, rounds)
            cells = [
                f"{1e3 * t / repeats:.3g} ms ({t / times['Adam']:.2f}×)" for t in times.values()
            ]
            yield [label, *cells]

    print_table(["", *OPTIMIZERS], rows())


if __name__ == "__main__":
    main()
