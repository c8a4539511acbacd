"""The ranks that fit one model, each on rows of its own. By default there is only one."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from ..._distributed.ranks import Ranks, is_joined

T = TypeVar("T")


class Team(Ranks):
    @classmethod
    def of(cls, process_group: Any) -> Team:
        """From the option: `True` is all ranks, and `None` is this one alone."""
        if process_group is None or process_group is False:
            return ONE_RANK
        if not is_joined(process_group):
            raise ValueError(
                f"process_group={process_group!r} needs torch.distributed to be initialized"
            )
        return cls(None if process_group is True else process_group)

    def agreed(self, value: T) -> T:
        """The first rank's. Processors round differently, and all must take the same branch."""
        return value if self.size == 1 else self.gather(value)[0]

    @contextmanager
    def together(self) -> Iterator[None]:
        """For checks with no collective in them: what raises on one rank raises on all."""
        try:
            yield
        except Exception as error:
            self.gather(f"{type(error).__name__}: {error}")
            raise
        for rank, fault in enumerate(self.gather(None) if self.size > 1 else ()):
            if fault:
                raise ValueError(f"rank {rank} of the process group failed with {fault}")


ONE_RANK = Team(False)
