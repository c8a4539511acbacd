"""What every benchmark shares: its arguments, its timing and its table."""

from __future__ import annotations

import argparse
import ctypes
import itertools
import math
import os
import platform
import statistics
import time
import tracemalloc
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import torch

THREADS = 1, 2
PAUSE, BURST = 0.15, 0.1  # seconds: threads that have slept take a while to spread over the cores
# Quick calls get more rounds: a shared machine's speed drifts by more than they differ.
ROUNDS, MORE_ROUNDS = 3, 4


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    data = os.environ.get("ADAPG_DATA", "data")
    parser.add_argument("--data", type=Path, default=data, help="folder of data sets")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    return parser


def print_machine(device: str) -> None:
    name = torch.cuda.get_device_name(device) if "cuda" in device else platform.machine()
    print(f"torch {torch.__version__}, {device} ({name}), {torch.get_num_threads()} threads\n")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, printed row by row as the results come in."""
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def seconds(work: Callable[[], object]) -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    start = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def side_by_side(
    works: Mapping[str, Callable[[], object]], rounds: int, warm_up: bool = True
) -> dict[str, float]:
    """Median seconds of each, after a warm-up. They take turns, so drift hits them alike."""
    times = [{name: seconds(work) for name, work in works.items()} for _ in range(rounds + warm_up)]
    return {name: statistics.median(each[name] for each in times[warm_up:]) for name in works}


def in_bursts(
    works: Mapping[str, Callable[[], object]], rounds: int = ROUNDS + MORE_ROUNDS
) -> dict[str, float]:
    """Median seconds of each. They take turns, after a pause that lets idle threads sleep."""
    times: dict[str, list[float]] = {name: [] for name in works}
    for count in range(rounds):
        if count == ROUNDS and max(map(min, times.values())) > BURST / 20:
            break
        for name, work in works.items():
            time.sleep(PAUSE)
            end = time.perf_counter() + BURST
            while time.perf_counter() < end:
                times[name].append(seconds(work))
    return {name: statistics.median(each) for name, each in times.items()}


def peak_bytes(work: Callable[[], object]) -> int:
    """The most host memory that the work held at once: torch's peak plus NumPy's."""
    tracemalloc.start()
    with torch.profiler.profile(profile_memory=True) as profile:
        work()
        in_numpy = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    events = profile.profiler.kineto_results.events()
    changes = sorted((e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]")
    return in_numpy + max(itertools.accumulate(size for _, size in changes), default=0)


def peak_resident_bytes(work: Callable[[], object]) -> float:
    """How far the work raised the process's resident memory, which counts C++ too. Linux only."""

    def status(key: str) -> int:
        lines = Path("/proc/self/status").read_text().splitlines()
        return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(key))

    try:
        ctypes.CDLL(None).malloc_trim(0)  # or freed memory would serve again, uncounted
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    except (AttributeError, OSError, TypeError):
        return math.nan
    before = status("VmRSS")
    work()
    return status("VmHWM") - before


def geometric_mean(values: Sequence[float]) -> float:
    return math.exp(sum(map(math.log, values)) / len(values))
