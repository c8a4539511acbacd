"""A `Run` as JSON. A field that a checkpoint lacks gets its default, so adding one is free."""

from __future__ import annotations

import json
from dataclasses import asdict, fields, is_dataclass
from typing import Any

from .._methods.accelerated.method import Accelerated
from .._methods.minibatch.method import MiniBatch
from .._methods.momentum import Momentum
from .._methods.plain import Plain
from .._run import Record, Run

METHODS = {
    "plain": Plain,
    "momentum": Momentum,
    "accelerated": Accelerated,
    "mini-batch": MiniBatch,
}


def encode(run: Run) -> str:
    name = next(name for name, kind in METHODS.items() if type(run.method) is kind)
    # Schedulers may leave NumPy scalars, and those spread.
    return json.dumps([name, asdict(run)], default=lambda scalar: scalar.item())


def decode(text: str) -> Run:
    try:
        name, saved = json.loads(text)
        return _filled(Run(METHODS[name]()), saved)
    except (TypeError, ValueError, KeyError) as error:
        raise ValueError(f"the checkpoint is damaged: its run cannot be read ({error})") from None


def _filled(record: Record, saved: dict[str, Any]) -> Record:
    if unknown := set(saved) - {field.name for field in fields(record)}:  # type: ignore[arg-type]
        raise ValueError(f"{type(record).__name__} has no {sorted(unknown)}")
    for name, value in saved.items():
        if is_dataclass(default := getattr(record, name)):
            value = _filled(default, value)
        setattr(record, name, tuple(value) if isinstance(value, list) else value)
    return record
