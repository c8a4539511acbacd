"""Installs the package from a wheel and from a git URL, and fits a model outside the checkout."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FIT = """
import pathlib, sys, torch_adapg
from torch_adapg.linear_model import Lasso
package = pathlib.Path(torch_adapg.__file__).parent
assert package.parent == pathlib.Path(sys.argv[1]) and (package / "py.typed").exists(), package
assert abs(Lasso(0.1).fit([[0], [1], [2]], [0, 1, 2]).coef_[0] - 0.85) < 1e-4
print("fitted a model from", package.parent.name)
"""


def python(*arguments, **options):
    subprocess.run([sys.executable, *map(str, arguments)], check=True, **options)


with tempfile.TemporaryDirectory() as name:
    folder = Path(name).resolve()
    python("-m", "build", "--outdir", folder, ROOT, stdout=subprocess.DEVNULL)
    for label, source in {
        "wheel": next(folder.glob("*.whl")),
        "git": f"git+{ROOT.as_uri()}",
    }.items():
        target = folder / label
        python("-m", "pip", "install", "--quiet", "--no-deps", "--target", target, source)
        python("-c", FIT, target, cwd=folder, env={**os.environ, "PYTHONPATH": str(target)})
