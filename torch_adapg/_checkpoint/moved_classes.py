"""A pickle names the module of each class, so a class stays loadable where a release had it."""

import sys
from types import ModuleType, SimpleNamespace

# Pickles of format 1, and checkpoints that passed through ZeRO, hold a run as these classes.
OLD_RECORDS = """
    run.Run run.Subproblem judges.changing_closure.ClosureWatch judges.habits.LrWatch
    judges.motion.Motion judges.same_point.Sketch judges.stopping.StoppingTest methods.plain.Plain
    methods.momentum.Momentum methods.accelerated.Accelerated methods.minibatch.MiniBatch
    methods.lbfgs.History methods.metric.Metric methods.step_length.StepLength
    methods.shared.first_step.FirstStepSearch methods.shared.step_sizes.StepSizes
"""


def keep_loadable(old_module: str, *classes: type) -> None:
    """Offer these classes under a module name that is relative to the package."""
    name = "torch_adapg"
    for part in old_module.split("."):  # Python imports the parents of a module first.
        name = f"{name}.{part}"
        module = sys.modules.setdefault(name, ModuleType(name))
    vars(module).update({each.__name__: each for each in classes})


for _module, _, _name in (f"_core.{path}".rpartition(".") for path in OLD_RECORDS.split()):
    _home = {"__module__": f"torch_adapg.{_module}"}
    keep_loadable(_module, type(_name, (SimpleNamespace,), _home))
