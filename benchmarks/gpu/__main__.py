"""Checks a GPU from a bare checkout: its tests, a step, logistic fits, and a short training run.

It needs torch, Triton, NumPy, SciPy, scikit-learn and pytest, and no network. Each part is a
process of its own, since a fault on CUDA spoils all that follows it in the same one.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PARTS = "tests", "step", "fits", "training"
MOST_WORKERS = 8  # Each holds a CUDA context.


def run(arguments: list[str], log: Path, variables: dict[str, str] | None = None) -> bool:
    """Whether Python passes. Its output goes to the screen and the log as it comes."""
    environment = os.environ | {"PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1"} | (variables or {})
    process = subprocess.Popen(
        [sys.executable, *arguments],
        cwd=ROOT,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )
    with process, log.open("wb", buffering=0) as file:
        while text := process.stdout.read1():
            file.write(text)
            sys.stdout.buffer.write(text)
            sys.stdout.flush()
    return process.returncode == 0


def build_kernels(log: Path) -> None:
    """The C++ kernels are the CPU's side of a comparison. Each part says if it got them."""
    if find_spec("nanobind") and find_spec("setuptools"):
        print("Building the C++ kernels in place, unless they are up to date.", flush=True)
        run(["setup.py", "--quiet", "build_ext", "--inplace"], log)
    else:
        print("The C++ kernels are not built here, which takes nanobind and setuptools.")


def run_tests(device: str, selection: list[str], log: Path) -> bool:
    arguments = ["-m", "pytest", "-v", "--tb=short", "-rfEs", f"--only-device={device}"]
    if find_spec("xdist"):
        arguments += ["-n", "auto", f"--maxprocesses={MOST_WORKERS}"]
    variables = {"TRITON_INTERPRET": "1"} if device == "cpu" else {}
    return run([*arguments, *selection], log, variables)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda")
    parser.add_argument("--output", type=Path, default="output/gpu", help="folder for the logs")
    parser.add_argument("--shrink", type=int, help="divides the sizes: 1 on CUDA, 10 on the CPU")
    parser.add_argument("--tests", nargs="+", default=["tests"], help="files of tests to run")
    parser.add_argument("--no-build", action="store_true", help="leave the C++ kernels as they are")
    args = parser.parse_args()
    if args.device == "cuda":
        import torch

        if not torch.cuda.is_available():
            parser.error(f"torch {torch.__version__} finds no GPU; --device cpu is a rehearsal")
    shrink = args.shrink or (1 if args.device == "cuda" else 10)
    args.output.mkdir(parents=True, exist_ok=True)
    if not args.no_build:
        build_kernels(args.output / "build.txt")
    run(["-c", "import torch_adapg; torch_adapg.show_config()"], args.output / "machine.txt")

    failed = []
    for part in args.parts:
        start = time.perf_counter()
        log = args.output / f"{part}.txt"
        if part == "tests":
            passed = run_tests(args.device, args.tests, log)
        else:
            options = [f"--device={args.device}", f"--shrink={shrink}"]
            passed = run(["-m", f"benchmarks.gpu.{part}", *options], log)
        verdict = "passed" if passed else "FAILED"
        print(f"{part}: {verdict} in {time.perf_counter() - start:.0f} s, see {log}\n", flush=True)
        if not passed:
            failed.append(part)
    sys.exit(f"These parts failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
