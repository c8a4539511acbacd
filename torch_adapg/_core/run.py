"""The records that an optimizer carries from step to step. Each has one owner."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import Any, TypeVar

from .._errors import AdaPGWarning
from .judges.changing_closure import ClosureWatch
from .judges.stopping import StoppingTest
from .methods.accelerated import Accelerated
from .methods.minibatch import MiniBatch
from .methods.plain import Plain

Method = Plain | Accelerated | MiniBatch
Record = TypeVar("Record")


@dataclass
class Subproblem:
    """What AdaAMA keeps of its last solve through a closure."""

    step_size: float = 0.0
    loss: float = 0.0


@dataclass
class Run:
    """Plain Python data, shared by all groups. Optimizers pickled in format 1 name this class."""

    method: Method
    stopping: StoppingTest = field(default_factory=StoppingTest)
    closure_watch: ClosureWatch = field(default_factory=ClosureWatch)
    subproblem: Subproblem = field(default_factory=Subproblem)
    evaluations: int = 0
    warned: tuple[str, ...] = ()

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            warnings.warn(message, AdaPGWarning, stacklevel=3)
            self.warned += (topic,)


def copy_record(record: Record) -> Record:
    """A deep copy of nested dataclasses with immutable fields, at a twentieth of `deepcopy`."""
    twin: Any = object.__new__(type(record))
    fields = twin.__dict__ = record.__dict__.copy()
    for name, value in fields.items():
        if hasattr(value, "__dict__"):
            fields[name] = copy_record(value)
    return twin
