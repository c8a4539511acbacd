"""A progress bar from tqdm if it is installed, and otherwise a plain line."""

from __future__ import annotations

import sys
import time

import torch.distributed as dist

DELAY = 2.0  # Work counts as long after so many seconds.


class Progress:
    """`show=None` appears on a terminal once the work has become long. Only rank 0 prints."""

    def __init__(self, label: str, total: int | None, show: bool | None) -> None:
        leader = not (dist.is_available() and dist.is_initialized() and dist.get_rank())
        watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self.active = leader and (watched if show is None else show)
        self.label = label
        self.count = 0
        self.bar = None
        self.due = time.monotonic() + (0.0 if show else DELAY)
        if self.active:
            try:
                from tqdm import tqdm
            except ImportError:
                return
            self.bar = tqdm(desc=label, total=total, delay=0 if show else DELAY)

    def advance(self, **figures: float) -> None:
        if not self.active:
            return
        self.count += 1
        note = ", ".join(f"{name} {value:.4g}" for name, value in figures.items())
        if self.bar is not None:
            self.bar.set_postfix_str(note, refresh=False)
            self.bar.update()
        elif time.monotonic() >= self.due:
            self.due = time.monotonic() + DELAY
            print(f"{self.label}: {self.count} steps, {note}", file=sys.stderr)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()
