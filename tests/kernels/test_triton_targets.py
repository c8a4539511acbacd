import json
import os
import subprocess
import sys
from importlib.util import find_spec

import pytest

# These are the bytes that each kernel reads for one entry, but for the mask and the sample.
READS = {"add_up": 0, "secant_sums": 16, "plain_step": 8, "no prox": 16}
READS |= {"check, float32": 8, "check, bfloat16": 6, "check, float16": 6}
READS |= {"prox, float32": 20, "prox, bfloat16": 18, "prox, float16": 18}
READS |= {f"logistic, fp32, {width}": 4 for width in (24, 1000, 8192)}
READS |= {"logistic, bf16, 1000": 2, "product by rows": 4, "product by columns": 4}


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("triton"), reason="Triton is not installed")
@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_the_kernels_compile_with_vectorized_loads_and_no_spills(target, tmp_path):
    environment = {**os.environ, "TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "tests.kernels.triton_targets", target]
    found = json.loads(subprocess.check_output(command, env=environment, text=True))
    assert found.keys() == READS.keys()
    assert {name: own for name, own in found.items() if own["vector bytes"] < READS[name]} == {}
    if target.startswith("sm"):
        assert {name: own for name, own in found.items() if own["spilled"]} == {}


def test_triton_is_not_imported_until_it_is_asked_for():
    script = "import sys, torch; before = 'triton' in sys.modules; import torch_adapg\n"
    subprocess.run(
        [sys.executable, "-c", script + "assert before == ('triton' in sys.modules)"], check=True
    )
