"""One short report on a GPU: the tests, the cost of a step, and a logistic fit against the CPU."""

from __future__ import annotations

import argparse
import subprocess
import sys
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torchvision.models import resnet50

import torch_adapg
from torch_adapg.linear_model import SparseLogisticRegression

from .report import print_machine, print_table, side_by_side
from .scaling import generate
from .step_cost import stepper

STEPS = "fused Adam", "Adam", "plain", "momentum", "mini-batch"
MOST_FAILURES = 20  # that the report lists


def report_tests(selection: list[str]) -> bool:
    command = [sys.executable, "-m", "pytest", "-q", "-n", "2", "--tb=no", "-rfE", *selection]
    done = subprocess.run(command, capture_output=True, text=True)
    lines = done.stdout.splitlines() or done.stderr.splitlines()
    failures = [line for line in lines if line.startswith(("FAILED", "ERROR"))]
    print("## Tests\n\n```", *failures[:MOST_FAILURES], lines[-1], "```\n", sep="\n")
    return done.returncode == 0


def report_steps(device: str, shrink: int) -> None:
    with torch.device("meta"):
        shapes = [torch.Size([p.numel() // shrink + 1]) for p in resnet50().parameters()]
    times = side_by_side({name: stepper(name, shapes, 1, device) for name in STEPS}, 11)
    print(f"## One step on {sum(shape.numel() for shape in shapes):,} entries\n")
    rows = (
        [name, f"{1e3 * t:.3g}", f"{t / times['fused Adam']:.2f}×"] for name, t in times.items()
    )
    print_table([f"{len(shapes)} tensors", "ms", "over fused Adam"], rows)


def report_fits(device: str, samples: int) -> None:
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
                part(args.device, size)
            except Exception as error:  # what fails on a GPU is what we most want to hear of
                print(f"`{part.__name__}` failed: {error!r}\n")
                passed = False
    print(f"{args.output.read_text(encoding='utf-8')}Please send us {args.output}.")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
