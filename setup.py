"""Builds the compiled kernels. If that fails, the package installs without them."""

import os
import sys
import sysconfig
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import nanobind
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("torch_adapg/_compiled/csrc")
NANOBIND = Path(nanobind.__file__).parent
NANOBIND_FOLDERS = [NANOBIND / "include", NANOBIND / "src", NANOBIND / "ext/robin_map/include"]
FLAGS = [
    *("-std=c++17", "-O3", "-g0", "-Wall", "-Wextra", "-fvisibility=hidden"),
    "-fno-strict-aliasing",  # nanobind needs it
    "-ffp-contract=off",  # so that every processor rounds alike
    *("-fno-math-errno", "-fno-trapping-math"),  # these let loops vectorize, and change no value
]
MSVC_FLAGS = ["/std:c++17", "/permissive-", "/Zc:lambda", "/fp:precise", "/utf-8", "/bigobj"]
# Before 3.12, nanobind would need a second package at run time for the stable ABI.
STABLE_ABI = sys.version_info >= (3, 12) and not sysconfig.get_config_var("Py_GIL_DISABLED")


def compile_side_by_side(compile: Callable, sources: list[str], **options: Any) -> list[str]:
    """setuptools takes the files of one extension in turn. Four at once bound the memory."""
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        return list(pool.map(lambda source: compile([source], **options)[0], sources))


class BuildKernels(build_ext):
    def build_extension(self, extension: Extension) -> None:
        if self.compiler.compiler_type == "msvc":
            extension.include_dirs += map(str, NANOBIND_FOLDERS)
            extension.extra_compile_args = MSVC_FLAGS
        else:
            extension.extra_compile_args = FLAGS + [f"-isystem{each}" for each in NANOBIND_FOLDERS]
            self.compiler.compile = partial(compile_side_by_side, self.compiler.compile)
        super().build_extension(extension)


kernels = Extension(
    "torch_adapg._compiled.loops",
    sources=sorted(path.as_posix() for path in SOURCES.rglob("*.cpp")),
    depends=sorted(path.as_posix() for path in SOURCES.rglob("*.h")),
    language="c++",
    libraries=["dl"] if sys.platform == "linux" else [],
    define_macros=[("Py_LIMITED_API", "0x030C0000")] if STABLE_ABI else [],
    py_limited_api=STABLE_ABI,
    optional=True,
)
setup(
    ext_modules=[kernels],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp312"}} if STABLE_ABI else {},
)
