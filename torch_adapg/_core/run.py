"""The records that an optimizer carries from step to step. Each has one owner."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import Any, TypeVar

from .._errors import AdaPGWarning
from .judges.changing_closure import ClosureWatch
from .judges.habits import LrWatch
from .judges.motion import Motion
from .judges.stopping import StoppingTest
from .methods.accelerated import Accelerated
from .methods.minibatch import MiniBatch
from .methods.plain import Plain
from .problem.report import Report

Method = Plain | Accelerated | MiniBatch
Record = TypeVar("Record")


@dataclass
class Subproblem:
    """What AdaAMA keeps of its last solve through a closure."""

    step_size: float = 0.0
    loss: float = 0.0
    is_hard: bool = False  # whether a solve has looked done before it was


@dataclass
class Run:
    """Plain Python data, shared by all groups. Optimizers pickled in format 1 name this class."""

    method: Method
    motion: Motion = field(default_factory=Motion)
    stopping: StoppingTest = field(default_factory=StoppingTest)
    closure_watch: ClosureWatch = field(default_factory=ClosureWatch)
    lr_watch: LrWatch = field(default_factory=LrWatch)
    subproblem: Subproblem = field(default_factory=Subproblem)
    evaluations: int = 0
    closure_zeroes_in_place: bool = False  # once shown, so that it is not tested again
    warned: tuple[str, ...] = ()

    def observe(self, report: Report) -> None:
        if report.rescaled:
            self.motion, self.closure_watch = Motion(), ClosureWatch()
        self.motion.observe(report, self.method.readings)

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            warnings.warn(message, AdaPGWarning, stacklevel=3)
            self.warned += (topic,)


def copy_record(record: Record) -> Record:
    """A deep copy of nested dataclasses with immutable fields. `deepcopy` is too slow."""
    twin: Any = object.__new__(type(record))
    fields = twin.__dict__ = record.__dict__.copy()
    for name, value in fields.items():
        if hasattr(value, "__dict__"):
            fields[name] = copy_record(value)
    return twin
