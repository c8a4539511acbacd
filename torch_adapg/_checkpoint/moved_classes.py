"""A pickle names the module of each class, so a class stays loadable where a release had it."""

from __future__ import annotations

import sys
from types import ModuleType, SimpleNamespace

# Pickles of format 1, and checkpoints that passed through ZeRO, hold a run as these classes.
OLD_RECORDS = {
    "run": ("Run", "Subproblem"),
    "judges.changing_closure": ("ClosureWatch",),
    "judges.habits": ("LrWatch",),
    "judges.motion": ("Motion",),
    "judges.same_point": ("Sketch",),
    "judges.stopping": ("StoppingTest",),
    "methods.accelerated": ("Accelerated",),
    "methods.lbfgs": ("History",),
    "methods.metric": ("Metric",),
    "methods.minibatch": ("MiniBatch",),
    "methods.momentum": ("Momentum",),
    "methods.plain": ("Plain",),
    "methods.shared.first_step": ("FirstStepSearch",),
    "methods.shared.step_sizes": ("StepSizes",),
    "methods.step_length": ("StepLength",),
}


def keep_loadable(old_module: str, *classes: type) -> None:
    """Offer these classes under a module name that is relative to the package."""
    name = "torch_adapg"
    for part in old_module.split("."):  # Python imports the parents of a module first.
        name = f"{name}.{part}"
        module = sys.modules.setdefault(name, ModuleType(name))
    vars(module).update({each.__name__: each for each in classes})


for _module, _names in OLD_RECORDS.items():
    _home = {"__module__": f"torch_adapg._core.{_module}"}
    keep_loadable(f"_core.{_module}", *(type(name, (SimpleNamespace,), _home) for name in _names))
