"""A pickle names the module of each class, so a class stays loadable where a release had it."""

from __future__ import annotations

import sys
from types import ModuleType


def keep_loadable(old_module: str, *classes: type) -> None:
    """Offer these classes under a module name that is relative to the package."""
    name = "torch_adapg"
    for part in old_module.split("."):  # Python imports the parents of a module first.
        name = f"{name}.{part}"
        module = sys.modules.setdefault(name, ModuleType(name))
    vars(module).update({each.__name__: each for each in classes})
