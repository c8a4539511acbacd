"""The time of one optimizer step on existing gradients, beside Adam."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torchvision.models import resnet50

from torch_adapg import AdaPG, AdaPGWarning, prox

from .report import THREADS, arguments, print_machine, print_table, side_by_side

Build = Callable[..., torch.optim.Optimizer]
PLAIN = partial(AdaPG, prox=prox.L1(1e-4), initial_step=1e-3, stochastic=False)
MINI_BATCH = partial(AdaPG, prox=prox.L1(1e-4), stochastic=True)
OPTIMIZERS: dict[str, Build] = {
    "fused Adam": partial(torch.optim.Adam, fused=True),
    "mini-batch, no prox": partial(MINI_BATCH, prox=None),
    "mini-batch": MINI_BATCH,
    "mini-batch, bfloat16": MINI_BATCH,
    "plain": PLAIN,
    "momentum": partial(PLAIN, accelerate="momentum"),
    "Adam": torch.optim.Adam,
    "mini-batch, torch path": partial(MINI_BATCH, fused=False),
    "plain, torch path": partial(PLAIN, fused=False),
}


def model_shapes() -> dict[str, list[torch.Size]]:
    with torch.device("meta"):
        layer = torch.nn.TransformerEncoderLayer(512, 8, batch_first=True)
        layers = torch.nn.Embedding(8192, 512), torch.nn.TransformerEncoder(layer, 8)
        models = {"ResNet-50": resnet50(), "transformer": torch.nn.Sequential(*layers)}
    return {name: [p.shape for p in model.parameters()] for name, model in models.items()}


def parameters(shapes: list[torch.Size], name: str, device: str) -> list[torch.Tensor]:
    torch.manual_seed(0)
    dtype = torch.bfloat16 if "bfloat16" in name else torch.float32
    return [torch.nn.Parameter(torch.randn(shape, device=device, dtype=dtype)) for shape in shapes]


def stepper(name: str, shapes: list[torch.Size], repeats: int, device: str) -> Callable[[], None]:
    params = parameters(shapes, name, device)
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
    # Each has its shapes, the steps in one timing, the timings, and the optimizer that is the unit.
    models = {name: (shapes, 1, 21, "fused Adam") for name, shapes in model_shapes().items()}
    models["100 entries"] = [torch.Size([100])], 20, 100, "Adam"
    columns = {}
    for label, (shapes, repeats, rounds, unit) in models.items():
        works = {name: stepper(name, shapes, repeats, args.device) for name in OPTIMIZERS}
        for threads in THREADS if repeats == 1 else THREADS[:1]:
            torch.set_num_threads(threads)
            times = side_by_side(works, rounds)
            columns[f"{label}, {threads} thread{'s' * (threads > 1)}"] = [
                f"{1e3 * t / repeats:.3g} ({t / times[unit]:.2f}×)" for t in times.values()
            ]
        del works
    print_table(["ms", *columns], list(zip(OPTIMIZERS, *columns.values())))


if __name__ == "__main__":
    main()
