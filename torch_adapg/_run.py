"""The numbers that an optimizer carries from step to step, as nested dataclasses."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import dataclass, field, is_dataclass
from functools import reduce
from typing import Any, TypeVar

from ._diagnostics.changing_closure import ClosureCheck
from ._diagnostics.clipping import Clipping
from ._diagnostics.closure_proof import Fingerprint
from ._diagnostics.misuse import LrCheck
from ._errors import warn
from ._methods import METHODS
from ._methods.protocol import Method
from ._problem import Report, Status
from ._termination.progress import StepProgress
from ._termination.stopping import StoppingTest

Record = TypeVar("Record")
_NESTED: dict[type, list[str]] = {}  # For each kind of record, the fields that are records too.


@dataclass
class Subproblem:
    """What AdaAMA keeps of its last solve through a closure."""

    step_size: float = 0.0
    loss: float = 0.0
    is_hard: bool = False  # Whether a solve has looked converged before it was.


@dataclass
class Run:
    """What every run has. It is saved as a table of names and values."""

    method: Method
    lr_check: LrCheck = field(default_factory=LrCheck)
    clipping: Clipping = field(default_factory=Clipping)
    evaluations: int = 0
    is_pruned: bool = False  # Whether the last step had pruning masks.
    warned: tuple[str, ...] = ()

    def needs_no_loss(self, closure: object) -> bool:
        """Whether steps go by gradients alone. Under DDP, nothing else differs between ranks."""
        return closure is None

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            warn(message)
            self.warned += (topic,)

    def silence(self, *topics: str) -> None:
        self.warned = tuple(sorted({*self.warned, *topics}))

    def numbers(self) -> dict[str, Any]:
        self.method.settle()
        name = next(name for name, kind in METHODS.items() if type(self.method) is kind)
        return {"method": name, **dict(_items(self, ""))}


@dataclass
class MiniBatchRun(Run):
    # What the first step's closure gave at the end of that step, until the second has compared.
    fingerprint: Fingerprint = field(default_factory=Fingerprint)

    def needs_no_loss(self, closure: object) -> bool:
        return True


@dataclass
class FixedRun(Run):
    progress: StepProgress = field(default_factory=StepProgress)
    stopping: StoppingTest = field(default_factory=StoppingTest)
    closure_check: ClosureCheck = field(default_factory=ClosureCheck)
    subproblem: Subproblem = field(default_factory=Subproblem)
    closure_zeroes_in_place: bool = False  # Once that is shown, it is not tested again.
    # Whether these steps were inferred, not asked for. They then end if the closure changes.
    is_provisional: bool = False
    peak_loss: float = 0.0
    # The recent steps before which the user had edited the weights.
    hand_edits: tuple[int, ...] = ()

    def observe(self, report: Report, status: Status) -> None:
        if report.rescaled:
            self.progress = StepProgress()
            self.closure_check = ClosureCheck()
        self.progress.observe(report, status)
        self.peak_loss = max(self.peak_loss, abs(status.loss))


def new_run(kind: type[Method]) -> Any:
    """A `MiniBatchRun` or a `FixedRun`, whichever this method needs."""
    return (MiniBatchRun if kind.stochastic else FixedRun)(kind())


def run_from(saved: dict[str, Any]) -> Run:
    """A field that is not given gets its default, so that adding one needs no migration."""
    numbers = dict(saved)
    name = numbers.pop("method", None)
    if name not in METHODS:
        raise ValueError(f"the checkpoint has the method {name!r}, not one of {list(METHODS)}")
    run = new_run(METHODS[name])
    unknown = numbers.keys() - dict(_items(run, "")).keys()
    if unknown:
        raise ValueError(f"the checkpoint is damaged: a run has no {sorted(unknown)}")
    for key, value in numbers.items():
        *path, last = key.split(".")
        record = reduce(getattr, path, run)
        value = _plain(value)
        # A device keeps its counts as floats.
        setattr(record, last, int(value) if type(getattr(record, last)) is int else value)
    return run


def saved_run(numbers: dict[str, Any]) -> dict[str, Any]:
    """`torch.distributed.checkpoint` merges containers entry by entry, and loads a string whole."""
    return {"numbers": json.dumps(numbers, default=lambda tensor: tensor.tolist())}


def numbers_of(run: Any) -> dict[str, Any]:
    """The table of numbers in a saved run of any format."""
    entries = dict(run if isinstance(run, dict) else getattr(run, "__dict__", {}))
    return json.loads(entries["numbers"] or "{}") if "numbers" in entries else entries


def _plain(value: Any) -> Any:
    """Schedulers leave NumPy scalars, which spread, and which `weights_only=True` refuses."""
    if isinstance(value, (list, tuple)):
        return tuple(map(_plain, value))
    return value.item() if hasattr(value, "item") else value


def _items(record: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in vars(record).items():
        if is_dataclass(value):
            yield from _items(value, f"{prefix}{name}.")
        elif not name.startswith("_"):
            yield prefix + name, _plain(value)


def copy_record(record: Record) -> Record:
    """A deep copy of nested dataclasses with immutable fields. `deepcopy` is too slow."""
    twin: Any = object.__new__(type(record))
    fields = record.__dict__.copy()
    twin.__dict__ = fields
    nested = _NESTED.get(type(record))
    if nested is None:
        nested = [name for name in fields if is_dataclass(fields[name])]
        _NESTED[type(record)] = nested
    for name in nested:
        fields[name] = copy_record(fields[name])
    return twin
