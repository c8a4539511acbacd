"""One step on existing gradients, beside fused AdamW"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_adapg import AdaPG, AdaPGWarning, _compiled, prox

from ..report import print_table, side_by_side
from .part import Part, require

Step = Callable[[], object]
MODELS = {"GPT-2": (12, 768), "GPT-2 large": (36, 1280)}  # Layers and width.
# With `fused=True`, a row fails rather than measure the torch path by mistake.
NO_PROX = {"stochastic": True, "fused": True}
L1 = NO_PROX | {"prox": prox.L1(1e-4)}
PLAIN = L1 | {"stochastic": False, "initial_step": 1e-3}
# The words "bfloat16" and "graph" in a name say how the step is run.
PATHS: dict[str, dict[str, Any]] = {
    "no prox": NO_PROX,
    "L1": L1,
    "L1, bfloat16": L1,
    "L1, capturable": L1 | {"capturable": True},
    "no prox, graph": NO_PROX | {"capturable": True},
    "L1, graph": L1 | {"capturable": True},
    "no prox, torch path": NO_PROX | {"fused": False},
    "L1, torch path": L1 | {"fused": False},
    "L1, graph, torch path": L1 | {"capturable": True, "fused": False},
    "plain": PLAIN,
    "plain, torch path": PLAIN | {"fused": False},
}
WARM_UP, ROUNDS = 3, 11
LARGEST_DIFFERENCE = 1e-4  # From the torch path's weights, over their largest.


def gpt2_shapes(layers: int, width: int) -> list[tuple[int, ...]]:
    matrices = [(width, 3 * width), (width, width), (width, 4 * width), (4 * width, width)]
    biases = [(columns,) for _, columns in matrices]
    norm = [(width,), (width,)]
    return [(50257, width), (1024, width), *(matrices + biases + 2 * norm) * layers, *norm]


def parameters(shapes: list[tuple[int, ...]], device: str, dtype: torch.dtype) -> list[Tensor]:
    torch.manual_seed(0)
    params = [torch.randn(shape, device=device, dtype=dtype).mul_(0.02) for shape in shapes]
    for p in params:
        p.requires_grad_()
        p.grad = 1e-3 * torch.randn_like(p)
    return params


def warmed_up(optimizer: torch.optim.Optimizer, as_graph: bool = False) -> Step:
    for _ in range(WARM_UP - as_graph):
        optimizer.step()
    if not as_graph:
        return optimizer.step
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        optimizer.step()
    graph.replay()
    # The graph reads the optimizer's memory, and does not keep that alive by itself.
    return lambda kept=optimizer: graph.replay()


def count_waits(step: Step) -> int:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            step()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    return sum("called a synchronizing" in str(each.message) for each in caught)


def profile_kernels(step: Step) -> tuple[int, float]:
    """The launches of a step, and the seconds for which they keep the GPU busy."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA]) as profile:
        step()
        torch.cuda.synchronize()
    kernels = [each for each in profile.events() if each.device_type.name == "CUDA"]
    return len(kernels), 1e-6 * sum(each.device_time for each in kernels)


def measure(shapes: list[tuple[int, ...]], device: str, adamw: Step, name: str) -> list[object]:
    options = PATHS[name]
    dtype = torch.bfloat16 if "bfloat16" in name else torch.float32
    params = parameters(shapes, device, dtype)
    step = warmed_up(AdaPG(params, **options), as_graph="graph" in name)
    if dtype is torch.float32:
        check_against_torch_path(params, options)
    times = side_by_side({"own": step, "AdamW": adamw}, ROUNDS)
    cells = [f"{1e3 * times['own']:.3g}", f"{times['own'] / times['AdamW']:.2f}×"]
    if device == "cpu":
        return cells
    waits = count_waits(step)
    require(not (waits and "capturable" in options), f"a capturable step waited {waits} times")
    launches, busy = profile_kernels(step)
    return [*cells, f"{1e3 * busy:.3g}", launches, waits]


def check_against_torch_path(params: list[Tensor], options: dict[str, Any]) -> None:
    twins = parameters([p.shape for p in params], params[0].device, params[0].dtype)
    warmed_up(AdaPG(twins, **options | {"fused": False, "capturable": False}))
    for p, twin in zip(params, twins):
        difference = ((p - twin).abs().max() / twin.abs().max()).item()
        require(difference < LARGEST_DIFFERENCE, f"it is {difference:.1e} off the torch path")


def main() -> None:
    warnings.simplefilter("ignore", AdaPGWarning)  # The gradients belong to no function.
    part = Part(__doc__)
    is_cuda = part.device != "cpu"
    names = [name for name in PATHS if is_cuda or "graph" not in name]
    if not is_cuda and _compiled.LOAD_ERROR:
        print("With no C++ kernels, only the torch path can be rehearsed.\n")
        names = [name for name in names if "torch path" in name]
    for model, (layers, width) in MODELS.items():
        shapes = gpt2_shapes(layers, max(width // part.shrink, 1))
        entries = sum(torch.Size(shape).numel() for shape in shapes)
        # AdamW, the step and its twin hold 14 tensors for each parameter.
        if is_cuda and 15 * 4 * entries > torch.cuda.mem_get_info()[1]:
            print(f"{model} is too large for this GPU.\n")
            continue
        params = parameters(shapes, part.device, torch.float32)
        adamw = warmed_up(torch.optim.AdamW(params, fused=True))
        seconds = side_by_side({"AdamW": adamw}, ROUNDS)["AdamW"]
        print(f"{model}: {len(shapes)} tensors, {entries:,} entries.", end=" ")
        print(f"Fused AdamW takes {1e3 * seconds:.3g} ms.\n")
        header = [model, "ms", "over fused AdamW"] + ["GPU busy, ms", "launches", "waits"] * is_cuda
        print_table(header, part.rows(names, partial(measure, shapes, part.device, adamw)))
    part.exit()


if __name__ == "__main__":
    main()
