"""One short report on a GPU: the tests, each path of a step, and a logistic fit."""

from __future__ import annotations

import argparse
import re
import subprocess
import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torch_adapg
from torch_adapg.linear_model import SparseLogisticRegression

from .report import print_machine, print_table, side_by_side
from .scaling import generate
from .step_cost import MINI_BATCH, OPTIMIZERS, PLAIN, Build, model_shapes, parameters

Step = Callable[[], object]
CAPTURABLE = partial(MINI_BATCH, capturable=True)
# The words "compiled" and "graph" in a name say how the step is run.
PATHS: dict[str, Build] = {
    "fused Adam": OPTIMIZERS["fused Adam"],
    "Adam": OPTIMIZERS["Adam"],
    "plain": PLAIN,
    "plain, fused": partial(PLAIN, fused=True),
    "momentum": OPTIMIZERS["momentum"],
    "mini-batch": MINI_BATCH,
    "mini-batch, bfloat16": MINI_BATCH,
    "mini-batch, fused": partial(MINI_BATCH, fused=True),
    "mini-batch, fused, no prox": partial(MINI_BATCH, fused=True, prox=None),
    "mini-batch, fused, bfloat16": partial(MINI_BATCH, fused=True),
    "capturable": CAPTURABLE,
    "capturable, fused": partial(CAPTURABLE, fused=True),
    "capturable, compiled": CAPTURABLE,
    "capturable, graph": CAPTURABLE,
    "capturable, fused, graph": partial(CAPTURABLE, fused=True),
}
WARM_UP, ROUNDS = 3, 11
MOST_FAILURES = 20  # that the report lists


def report_tests(selection: list[str]) -> bool:
    command = [sys.executable, "-m", "pytest", "-q", "-n", "2", "--tb=no", "-rfE", *selection]
    done = subprocess.run(command, capture_output=True, text=True)
    lines = done.stdout.splitlines() or done.stderr.splitlines()
    failures = [line for line in lines if line.startswith(("FAILED", "ERROR"))]
    print("## Tests\n\n```", *failures[:MOST_FAILURES], lines[-1], "```\n", sep="\n")
    return done.returncode == 0


def stepper(name: str, shapes: list[torch.Size], device: str) -> tuple[Step, list[torch.Tensor]]:
    """A step that has been taken `WARM_UP` times, and its parameters."""
    optimizer = PATHS[name](params := parameters(shapes, name, device))
    for p in params:
        p.grad = torch.randn_like(p)
    step = torch.compile(optimizer.step, fullgraph=True) if "compiled" in name else optimizer.step
    for _ in range(WARM_UP):
        step()
    if "graph" in name:
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            step()
        # The graph reads the optimizer's memory, and does not keep that alive by itself.
        return lambda kept=optimizer: graph.replay(), params
    return step, params


def synchronizes(step: Step) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            step()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    return any("called a synchronizing" in str(each.message) for each in caught)


def report_steps(device: str, shrink: int) -> bool:
    """A capturable step must not synchronize, and must end where the usual one does."""
    shapes = model_shapes()["ResNet-50"][: max(161 // shrink, 2)]
    print(f"## One step on {len(shapes)} tensors of ResNet-50, with L1\n")
    is_cuda, rows, passed, expected = "cuda" in device, [], True, torch.zeros(())
    adam, _ = stepper("fused Adam", shapes, device)
    for name in (each for each in PATHS if is_cuda or not re.search("graph|compiled", each)):
        try:
            step, params = stepper(name, shapes, device)
            waits = synchronizes(step) if is_cuda else None
            times = side_by_side({"own": step, "Adam": adam}, ROUNDS)
        except Exception as error:  # What fails on a GPU is what we most want to hear of.
            rows.append([name, f"failed: {error!r:.200}", "", "", ""])
            passed = False
            continue
        found, difference = torch.cat([p.detach().flatten() for p in params]), ""
        expected = found if name == "mini-batch" else expected
        if name.startswith("capturable") or name == "mini-batch, fused":
            difference = f"{(largest := (found - expected).abs().max().item()):.0e}"
            passed &= largest < 1e-3 and not (waits and name.startswith("capturable"))
        cost = f"{1e3 * times['own']:.3g}", f"{times['own'] / times['Adam']:.2f}×"
        rows.append([name, *cost, {None: "", True: "yes", False: "no"}[waits], difference])
    print_table(["path", "ms", "over fused Adam", "synchronizes", "difference in x"], rows)
    return passed


def report_fits(device: str, samples: int) -> bool:
    print(f"## A logistic fit to {samples:,} rows, with the transfer of its data\n")
    rows = []
    for kind in ("float32", "sparse"):
        features, labels, _ = generate(kind, samples)
        alpha = 0.05 * SparseLogisticRegression().alpha_max(features, labels)
        models = [SparseLogisticRegression(alpha, tol=1e-8, device=d) for d in (device, "cpu")]
        fits = {str(k): partial(model.fit, features, labels) for k, model in enumerate(models)}
        times = (f"{1e3 * time:,.0f}" for time in side_by_side(fits, 3).values())
        rows.append([kind, *times, f"{np.abs(models[0].coef_ - models[1].coef_).max():.0e}"])
    print_table(["data", f"{device}, ms", "CPU, ms", "largest difference in coef_"], rows)
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--output", type=Path, default="output/gpu_report.md")
    parser.add_argument("--shrink", type=int, default=1, help="divides the sizes, for a trial run")
    parser.add_argument("--tests", nargs="+", default=["tests"])
    args = parser.parse_args()
    if "cuda" in args.device and not torch.cuda.is_available():
        parser.exit(1, "there is no CUDA device, so no report was written\n")
    args.output.parent.mkdir(parents=True, exist_ok=True)
    with args.output.open("w", encoding="utf-8") as file, redirect_stdout(file):
        print(f"# torch_adapg {torch_adapg.__version__}\n")
        print_machine(args.device)
        passed = report_tests(args.tests)
        for part, size in ((report_steps, args.shrink), (report_fits, 200_000 // args.shrink)):
            try:
                passed &= part(args.device, size)
            except Exception as error:  # what fails on a GPU is what we most want to hear of
                print(f"`{part.__name__}` failed: {error!r}\n")
                passed = False
    print(f"{args.output.read_text(encoding='utf-8')}Please send us {args.output}.")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
