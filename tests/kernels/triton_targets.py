"""Compiles the Triton kernels for a GPU that need not be there.

For each, it prints how many bytes of one entry come in by loads of 16 bytes.
It is a program of its own, since Triton cannot compile in a process that interprets.
"""

import json
import re
import sys

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torch_adapg._kernels.gpu import kernels
from torch_adapg._kernels.gpu.launcher import BLOCK, THREADS

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
TYPES = {"table": "*i64", "rows": "i32"}
TYPES |= dict.fromkeys(("partial", "totals", "coefficients", "numbers"), "*fp32")
KERNELS = {
    "add_up": ("add_up", {"SUMS": 4, "WIDTH": 7}),
    "secant_sums": ("secant_sums", {"WIDTH": 7}),
    "plain_step": ("plain_step", {"WIDTH": 7}),
    "no prox": ("minibatch_step", {"HAS_PROX": False, "HALF": 0, "WIDTH": 15}),
}
for half, dtype in enumerate(("float32", "bfloat16", "float16")):
    KERNELS[f"check, {dtype}"] = "check_batch", {"HALF": half, "WIDTH": 10}
    KERNELS[f"prox, {dtype}"] = "minibatch_step", {"HAS_PROX": True, "HALF": half, "WIDTH": 15}
VECTOR_LOADS = r"ld\.global[.\w:]*\.v4\.[bf]32|(?:global|buffer|flat)_load_dwordx4"


def vector_loads(target, name, constants):
    kernel, constants = getattr(kernels, name), {**constants, "BLOCK": BLOCK}
    types = {n: "constexpr" if n in constants else TYPES.get(n, "fp32") for n in kernel.arg_names}
    options = {"num_warps": THREADS // target.warp_size}
    built = triton.compile(ASTSource(kernel, types, constants), target, options)
    binary, text = ("cubin", "ptx") if target.backend == "cuda" else ("hsaco", "amdgcn")
    assert built.asm[binary]
    return 16 * len(re.findall(VECTOR_LOADS, built.asm[text])) * THREADS / BLOCK


if __name__ == "__main__":
    target = TARGETS[sys.argv[1]]
    print(json.dumps({label: vector_loads(target, *own) for label, own in KERNELS.items()}))
