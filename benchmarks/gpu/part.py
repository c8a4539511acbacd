"""What the measuring parts share: their arguments, and rows that may fail one by one."""

from __future__ import annotations

import argparse
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence

from ..report import print_machine


class Part:
    def __init__(self, description: str) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--device", default="cuda")
        parser.add_argument("--shrink", type=int, default=1, help="divides the sizes")
        args = parser.parse_args()
        self.device = args.device
        self.shrink = args.shrink
        self.has_failed = False
        print(f"# {description}\n")
        print_machine(self.device)

    def rows(
        self, names: Iterable[str], measure: Callable[[str], Sequence[object]]
    ) -> Iterator[list[object]]:
        """A row that raises prints its traceback, and the others are still measured."""
        for name in names:
            try:
                cells = measure(name)
            except Exception:
                traceback.print_exc()
                self.has_failed = True
                cells = ["failed"]
            yield [name, *cells]

    def exit(self) -> None:
        sys.exit(self.has_failed)


def require(condition: bool, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)
