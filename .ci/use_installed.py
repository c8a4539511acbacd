"""Runs the README's code on the installed package. With --no-kernels, it expects to find none."""

import re
import sys
from pathlib import Path

import torch

import torch_adapg

ROOT = Path(__file__).resolve().parents[1]

package = Path(torch_adapg.__file__).resolve().parent
assert package.parent != ROOT, "this is the checkout, and no installation"
assert (package / "py.typed").exists()
torch_adapg.show_config()
fused = torch_adapg.AdaPG([torch.zeros(1, requires_grad=True)]).fused
assert fused != ("--no-kernels" in sys.argv), f"fused is {fused}"

blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
assert blocks
torch.manual_seed(0)
exec("\n".join(blocks), {"__name__": "__main__"})
print(f"ran the README's {len(blocks)} blocks of code\n")
