"""Installs the package in three ways, and runs the README's code with each outside the checkout."""

import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# A warning fails the build, and that leaves the wheel without its kernels.
NO_WARNINGS = {"CFLAGS": "-Werror", "CXXFLAGS": "-Werror"}
NO_COMPILER = {"CC": "no-such-compiler", "CXX": "no-such-compiler"}
OWN_TOOLS_ONLY = {"PATH": str(Path(sys.executable).parent)}  # No compiler is among them.


def python(*arguments, env=(), **options):
    command = [sys.executable, *map(str, arguments)]
    subprocess.run(command, check=True, env={**os.environ, **dict(env)}, **options)


def audited(wheel):
    """The wheel with a manylinux tag. It must need no library that would have to be copied in."""
    folder = wheel.parent / "audited"
    python("-m", "auditwheel", "repair", "--wheel-dir", folder, wheel, env=OWN_TOOLS_ONLY)
    (wheel,) = folder.glob("*manylinux*.whl")
    copied = [name for name in zipfile.ZipFile(wheel).namelist() if ".libs/lib" in name]
    assert not copied, copied
    return wheel


with tempfile.TemporaryDirectory() as name:
    folder = Path(name).resolve()
    python("-m", "build", "--outdir", folder, ROOT, env=NO_WARNINGS, stdout=subprocess.DEVNULL)
    (wheel,), (sources,) = folder.glob("*.whl"), folder.glob("*.tar.gz")
    for label, source, variables, expectation in [
        ("wheel", audited(wheel) if sys.platform == "linux" else wheel, OWN_TOOLS_ONLY, []),
        ("git", f"git+{ROOT.as_uri()}", {}, []),
        ("no-compiler", sources, NO_COMPILER, ["--no-kernels"]),
    ]:
        print(f"installing from {source}", flush=True)
        options = "--quiet", "--no-deps", "--no-cache-dir", "--target", folder / label
        python("-m", "pip", "install", *options, source, env=variables)
        variables = {**OWN_TOOLS_ONLY, "PYTHONPATH": str(folder / label)}
        python(ROOT / ".ci" / "use_installed.py", *expectation, cwd=folder, env=variables)
