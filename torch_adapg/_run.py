"""The records that an optimizer carries from step to step. Each has one owner."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, is_dataclass
from typing import Any, TypeVar

from ._diagnostics.changing_closure import ClosureWatch
from ._diagnostics.misuse import LrWatch
from ._errors import AdaPGWarning
from ._methods.accelerated.method import Accelerated
from ._methods.minibatch.method import MiniBatch
from ._methods.momentum import Momentum
from ._methods.plain import Plain
from ._problem.report import Readings, Report
from ._termination.progress import Motion
from ._termination.stopping import StoppingTest

Method = Plain | Momentum | Accelerated | MiniBatch
Record = TypeVar("Record")
_NESTED: dict[type, list[str]] = {}  # the fields of each kind of record that are records too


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

    def observe(self, report: Report, readings: Readings) -> None:
        if report.rescaled:
            self.motion, self.closure_watch = Motion(), ClosureWatch()
        self.motion.observe(report, readings)

    def needs_no_loss(self, closure: object) -> bool:
        """Whether steps go by gradients alone. Under DDP, nothing else differs between ranks."""
        return closure is None or isinstance(self.method, MiniBatch)

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            warnings.warn(message, AdaPGWarning, stacklevel=3)
            self.warned += (topic,)


def copy_record(record: Record) -> Record:
    """A deep copy of nested dataclasses with immutable fields. `deepcopy` is too slow."""
    twin: Any = object.__new__(type(record))
    fields = twin.__dict__ = record.__dict__.copy()
    if (nested := _NESTED.get(type(record))) is None:
        nested = _NESTED[type(record)] = [name for name in fields if is_dataclass(fields[name])]
    for name in nested:
        fields[name] = copy_record(fields[name])
    return twin
