"""Installs the package in three ways, and fits a model with each outside the checkout."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FIT = """
import pathlib, sys, torch, torch_adapg
from torch_adapg.linear_model import Lasso
package = pathlib.Path(torch_adapg.__file__).parent
assert package.parent == pathlib.Path(sys.argv[1]) and (package / "py.typed").exists(), package
assert abs(Lasso(0.1).fit([[0], [1], [2]], [0, 1, 2]).coef_[0] - 0.85) < 1e-4
(x := torch.zeros(1, requires_grad=True)).grad = torch.tensor([-3.0])
optimizer = torch_adapg.AdaPG([x], torch_adapg.prox.L1(1.0), initial_step=1.0)
optimizer.step()
assert x.item() == 2
assert str(optimizer.fused) == sys.argv[2], f"fused is {optimizer.fused}"
print(f"{package.parent.name}: fitted a model, with fused={optimizer.fused}")
"""
# A warning fails the build, and that leaves the wheel without its kernels.
NO_WARNINGS = {"CFLAGS": "-Werror", "CXXFLAGS": "-Werror"}
NO_COMPILER = {"CC": "no-such-compiler", "CXX": "no-such-compiler"}


def python(*arguments, env=(), **options):
    command = [sys.executable, *map(str, arguments)]
    subprocess.run(command, check=True, env={**os.environ, **dict(env)}, **options)


with tempfile.TemporaryDirectory() as name:
    folder = Path(name).resolve()
    python("-m", "build", "--outdir", folder, ROOT, env=NO_WARNINGS, stdout=subprocess.DEVNULL)
    for label, source, variables in [
        ("wheel", next(folder.glob("*.whl")), {}),
        ("git", f"git+{ROOT.as_uri()}", {}),
        ("no-compiler", next(folder.glob("*.tar.gz")), NO_COMPILER),
    ]:
        target = folder / label
        options = "--quiet", "--no-deps", "--no-cache-dir", "--target", target
        python("-m", "pip", "install", *options, source, env=variables)
        fused = variables is not NO_COMPILER
        python("-c", FIT, target, fused, cwd=folder, env={"PYTHONPATH": str(target)})
