"""What a bug report needs to say about the installation."""

import platform
from importlib import metadata
from importlib.util import find_spec

import torch

from . import _compiled as compiled
from ._version import __version__

OPTIONAL = "numpy", "scipy", "scikit-learn", "triton"


def show_config() -> None:
    """Print the versions, the devices and the kernels in use. Paste it into a bug report.

    Examples:
        >>> import torch_adapg
        >>> torch_adapg.show_config()
        torch_adapg: ...
        CPU kernels: ...
    """
    gpus = map(torch.cuda.get_device_name, range(torch.cuda.device_count()))
    rows = {
        "torch_adapg": __version__,
        "Python": f"{platform.python_version()} on {platform.platform()}",
        "torch": torch.__version__,
        **{name: _version_of(name) for name in OPTIONAL},
        "CPU": f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads",
        "GPU": ", ".join(gpus) or "none",
        "CPU kernels": _cpu_kernels(),
        "GPU kernels": "Triton, for fits and fused=True" if find_spec("triton") else "none",
    }
    print("\n".join(f"{name}: {value}" for name, value in rows.items()))


def _version_of(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _cpu_kernels() -> str:
    if compiled.LOAD_ERROR:
        cure = "Install a wheel, or install again with a C++17 compiler."
        return f"none, so slower torch operations run ({compiled.LOAD_ERROR}). {cure}"
    loops = compiled.loops
    threads = "torch's threads" if loops.shares_threads else "one thread"
    return f"C++, built by {loops.compiler}, with {loops.instructions} instructions on {threads}"
