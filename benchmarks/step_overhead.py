"""What a mini-batch step asks beyond memory, on GPT-2's 148 tensors: launches, and host time."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import cycle, islice
from statistics import median
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from torch_adapg import AdaPG, AdaPGWarning, SparsityScheduler, prox
from torch_adapg._kernels import blocks, gpu

from .gpu.step import gpt2_shapes, parameters
from .launches import Launches, counted
from .report import arguments, print_machine, print_table, seconds

Build = Callable[[list[Tensor]], torch.optim.Optimizer]
LAYERS, WIDTH = 12, 768
ROUNDS = 300
L1 = prox.L1(1e-4)
TORCH_PATH = partial(AdaPG, stochastic=True, fused=False)


def pruned(params: list[Tensor]) -> AdaPG:
    optimizer = TORCH_PATH(params)
    scheduler = SparsityScheduler(optimizer, 0.5, 2)
    for _ in range(2):
        optimizer.step()
        scheduler.step()
    return optimizer


COUNTED: dict[str, Build] = {
    "foreach Adam": partial(torch.optim.Adam, foreach=True),
    "no prox": TORCH_PATH,
    "L1": partial(TORCH_PATH, prox=L1),
    "masks": pruned,
    "L1, bfloat16": partial(TORCH_PATH, prox=L1),
    "L1, capturable": partial(TORCH_PATH, prox=L1, capturable=True),
    "group lasso": partial(TORCH_PATH, prox=prox.GroupLasso(1e-4)),
}
# A fixed step size keeps the weights from running away on gradients that belong to no function.
TIMED: dict[str, Build] = {
    "fused Adam": partial(torch.optim.Adam, fused=True),
    "C++, no prox": partial(AdaPG, step_size=1e-3),
    "C++, L1": partial(AdaPG, prox=L1, step_size=1e-3),
    "Triton stubbed, no prox": partial(AdaPG, step_size=1e-3, fused=True),
    "Triton stubbed, L1": partial(AdaPG, prox=L1, step_size=1e-3, fused=True),
    "torch path, L1": partial(TORCH_PATH, prox=L1, step_size=1e-3),
}


def launches_of(name: str, shapes: list[tuple[int, ...]]) -> Launches:
    """Those of a step after the first few, in the blocks of a GPU."""
    dtype = torch.bfloat16 if "bfloat16" in name else torch.float32
    with mock.patch.object(blocks, "is_cached", lambda tensor: False):
        optimizer = COUNTED[name](parameters(shapes, "cpu", dtype))
        for _ in range(2):
            optimizer.step()
        with counted() as launches:
            optimizer.step()
    return launches


def launch_row(name: str, shapes: list[tuple[int, ...]]) -> list[object]:
    found = launches_of(name, shapes)
    reads = 0 if "Adam" in name else found.reads  # Adam keeps its counts on the host.
    return [name, found.kernels.total(), found.one_by_one, reads]


class Stub:
    """Stands in for a kernel. Its sums are ones."""

    def __init__(self, adds_up: bool = False) -> None:
        self.adds_up = adds_up

    def __getitem__(self, grid: object) -> Callable[..., Any]:
        return lambda *arguments, **_: self.adds_up and arguments[2].fill_(1.0)


def stub_triton(stack: ExitStack) -> None:
    """With `fused=True`, a step on the CPU then does all that one on CUDA does but launch."""
    from torch_adapg._kernels.gpu import kernels

    stubs = {"check_batch": Stub(), "minibatch_step": Stub(), "add_up": Stub(adds_up=True)}
    stack.enter_context(mock.patch.multiple(kernels, **stubs))
    stack.enter_context(mock.patch.object(gpu, "passes", lambda *_: True))
    stack.enter_context(mock.patch.dict(os.environ, TRITON_INTERPRET="1"))


def host_times(shapes: list[tuple[int, ...]], reallocates: bool) -> dict[str, float]:
    """The median seconds of `step` alone. The optimizers take turns, on the same parameters."""
    params = parameters(shapes, "cpu", torch.float32)
    optimizers = {name: build(params) for name, build in TIMED.items()}
    sets = [[p.grad.clone() for p in params] for _ in range(ROUNDS if reallocates else 1)]
    times: dict[str, list[float]] = {name: [] for name in TIMED}
    for gradients in islice(cycle(sets), ROUNDS):
        for p, gradient in zip(params, gradients):
            p.grad = gradient
        for name, optimizer in optimizers.items():
            times[name].append(seconds(optimizer.step))
    return {name: median(own) for name, own in times.items()}


def main() -> None:
    warnings.simplefilter("ignore", AdaPGWarning)  # The gradients belong to no function.
    arguments(__doc__).parse_args()
    print_machine("cpu")
    shapes = gpt2_shapes(LAYERS, WIDTH)
    tiny = [tuple(min(length, 4) for length in shape) for shape in shapes]
    torch.set_num_threads(1)
    columns = []
    with ExitStack() as stack:
        stub_triton(stack)
        for reallocates in (False, True):
            times = host_times(tiny, reallocates)
            unit = times["fused Adam"]
            columns.append([f"{1e3 * t:.2f} ({t / unit:.2f}×)" for t in times.values()])
    print_table(["ms", "same gradients", "new gradients"], list(zip(TIMED, *columns)))
    rows = (launch_row(name, shapes) for name in COUNTED)
    print_table(["torch path", "launches", "one by one", "reads"], rows)


if __name__ == "__main__":
    main()
