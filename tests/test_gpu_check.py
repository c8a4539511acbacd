"""The check of a GPU, rehearsed on the CPU as on a machine with few libraries."""

import pytest

from . import optional
from .programs import python

pytestmark = pytest.mark.slow


@pytest.fixture
def check(tmp_path, monkeypatch):
    """Runs it, and returns what it printed."""
    (tmp_path / "sitecustomize.py").write_text(
        f"import sys; sys.modules.update(dict.fromkeys({sorted(optional.LIBRARIES)}))"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("PYTEST_XDIST_AUTO_NUM_WORKERS", "0")
    options = "--device=cpu", "--no-build", f"--output={tmp_path}"
    return lambda *more, status=0: python("-m", "benchmarks.gpu", *options, *more, status=status)


def test_tests_of_kernels_run_and_those_that_lack_a_library_are_skipped(check, tmp_path):
    files = "kernels/test_forms.py::test_autograd_notices_the_step", "methods/test_momentum.py"
    check("--parts=tests", "--tests", "tests/test_examples.py", *(f"tests/{f}" for f in files))
    log = (tmp_path / "tests.txt").read_text("utf-8")
    assert "triton] PASSED" in log and "'cvxpy'" in log and "tokenizers" in log


def test_a_failed_part_is_named_and_the_others_still_run(check, tmp_path):
    parts = "--parts", "tests", "step", "fits", "training"
    output = check(*parts, "--shrink=5000", "--tests=missing.py", status=1)
    assert output.endswith("These parts failed: tests\n")
    for part, row in [("step", "L1, torch path"), ("fits", "ridge, CSR"), ("training", "AdaPG")]:
        assert f"\n| {row} | " in (tmp_path / f"{part}.txt").read_text("utf-8")
