"""Compiles the Triton kernels for a GPU that need not be there.

For each, it prints how many bytes of one entry come in by loads of 16 bytes, and on CUDA its
registers and the bytes that it spills.
It is a program of its own, since Triton cannot compile in a process that interprets.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torch_adapg._kernels.gpu import kernels, matrix, matrix_kernels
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
    KERNELS[f"check, {dtype}"] = "check_batch", {"HALF": half, "WIDTH": 7}
    KERNELS[f"prox, {dtype}"] = "minibatch_step", {"HAS_PROX": True, "HALF": half, "WIDTH": 15}
VECTOR_LOADS = r"ld\.global[.\w:]*\.v4\.[bf]32|(?:global|buffer|flat)_load_dwordx4"


def compiled(target, kernel, types, constants, threads, entries):
    """`entries` are those of one program. Pointers are aligned, as torch's allocations are."""
    signature = {n: "constexpr" if n in constants else types(n) for n in kernel.arg_names}
    pointers = [k for k, kind in enumerate(signature.values()) if kind.startswith("*")]
    aligned = {(k,): [["tt.divisibility", 16]] for k in pointers}
    options = {"num_warps": threads // target.warp_size}
    built = triton.compile(ASTSource(kernel, signature, constants, aligned), target, options)
    binary, text = ("cubin", "ptx") if target.backend == "cuda" else ("hsaco", "amdgcn")
    assert built.asm[binary]
    found = {
        "vector bytes": 16 * len(re.findall(VECTOR_LOADS, built.asm[text])) * threads / entries
    }
    return found | resources(built.asm[binary]) if target.backend == "cuda" else found


def resources(cubin):
    tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(cubin)
        usage = subprocess.check_output([tool, "-res-usage", file.name], text=True)
    registers, stack = re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()
    return {"registers": int(registers), "spilled": int(stack)}


def step_kernel(target, name, constants):
    kernel, constants = getattr(kernels, name), {**constants, "BLOCK": BLOCK}
    return compiled(target, kernel, lambda n: TYPES.get(n, "fp32"), constants, THREADS, BLOCK)


def matrix_kernel(target, kernel, dtype, tile, **constants):
    rows, columns, warps = tile
    types = {"matrix": f"*{dtype}", "height": "i32", "lines": "i32", "runs": "i32"}
    constants |= {"RUN": 8, "ROWS": rows, "COLUMNS": columns}
    threads = warps * target.warp_size
    return compiled(
        target, kernel, lambda n: types.get(n, "*fp64"), constants, threads, rows * columns
    )


def matrix_kernels_for(target):
    logistic, product = matrix_kernels.logistic_pass, matrix_kernels.matrix_times_vector
    for dtype, width in [("fp32", 24), ("fp32", 1000), ("bf16", 1000), ("fp32", matrix.WIDEST)]:
        tile = matrix.logistic_tile(width)
        yield f"logistic, {dtype}, {width}", matrix_kernel(target, logistic, dtype, tile)
    for by_rows in (True, False):
        tile, centres = matrix.product_tile(by_rows), {"row_centres": None, "column_centres": None}
        found = matrix_kernel(target, product, "fp32", tile, BY_ROWS=by_rows, **centres)
        yield f"product by {'rows' if by_rows else 'columns'}", found


if __name__ == "__main__":
    target = TARGETS[sys.argv[1]]
    found = {label: step_kernel(target, *own) for label, own in KERNELS.items()}
    print(json.dumps(found | dict(matrix_kernels_for(target))))
