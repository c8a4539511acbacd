"""Builds the compiled kernels. If that fails, the package installs without them."""

import subprocess
import sys
from pathlib import Path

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


class BuildKernels(build_ext):
    def build_extension(self, extension: Extension) -> None:
        if self.compiler.compiler_type == "msvc":
            extension.include_dirs += map(str, NANOBIND_FOLDERS)
            extension.extra_compile_args = ["/std:c++17", "/utf-8", "/bigobj"]
        else:
            openmp = ["-fopenmp"] if self.shares_torchs_threads() else []
            includes = [f"-isystem{folder}" for folder in NANOBIND_FOLDERS]
            extension.extra_compile_args = FLAGS + includes + openmp
            extension.extra_link_args = openmp
        super().build_extension(extension)

    def shares_torchs_threads(self) -> bool:
        """On Linux, torch loads GCC's OpenMP. Any other would start a second pool of threads."""
        command = [*self.compiler.compiler_cxx, "-fopenmp", "-dM", "-E", "-"]
        try:
            macros = subprocess.run(command, input="", capture_output=True, text=True).stdout
        except OSError:
            return False
        return sys.platform == "linux" and "_OPENMP" in macros and "__clang__" not in macros


kernels = Extension(
    "torch_adapg._compiled.loops",
    sources=sorted(path.as_posix() for path in SOURCES.rglob("*.cpp")),
    depends=sorted(path.as_posix() for path in SOURCES.rglob("*.h")),
    language="c++",
    optional=True,
)
setup(ext_modules=[kernels], cmdclass={"build_ext": BuildKernels})
