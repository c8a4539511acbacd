"""A progress bar for long work."""

from __future__ import annotations

import sys

import torch.distributed as dist

DELAY = 2.0  # Seconds before a bar that nobody asked for appears.


class Progress:
    """`show=None` appears on a terminal once the work has become long. Only rank 0 prints."""

    def __init__(self, label: str, total: int | None, show: bool | None) -> None:
        leader = not (dist.is_available() and dist.is_initialized() and dist.get_rank())
        watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self.bar = None
        if leader and (watched if show is None else show):
            from tqdm import tqdm

            self.bar = tqdm(desc=label, total=total, delay=0 if show else DELAY)

    def advance(self, **figures: float) -> None:
        if self.bar is not None:
            note = ", ".join(f"{name} {value:.4g}" for name, value in figures.items())
            self.bar.set_postfix_str(note, refresh=False)
            self.bar.update()

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()
