"""What a fit does to the process around it. Each check has an interpreter to itself."""

import os
import textwrap

import pytest

from torch_adapg import _compiled

from ..programs import python

pytestmark = pytest.mark.slow

START = """
import numpy as np, torch
from torch_adapg import linear_model, prox
rng = np.random.default_rng(0)
torch.set_num_threads(2)
"""


def run(code):
    return python("-c", START + textwrap.dedent(code))


def test_concurrent_fits_restore_thread_counts_and_warning_filters():
    assert "restored" in run("""
        import scipy.sparse, sys, warnings
        from concurrent.futures import ThreadPoolExecutor
        from threadpoolctl import ThreadpoolController
        X, y = rng.normal(size=(300, 100)), rng.normal(size=300)
        X.flags.writeable = False
        jobs = [({}, X)] * 6 + [({}, scipy.sparse.csr_array(X)), ({"prox": prox.L1()}, X[:, :5])]
        def fit(job):
            linear_model.Lasso(0.01, **job[0]).fit(job[1], y)
        list(map(fit, jobs))
        blas = ThreadpoolController().select(user_api="blas")
        for library in blas.lib_controllers:
            library.set_num_threads(2)
            getattr(library, "clear_controlling_thread", int)()
        state = lambda: (blas.info(), torch.get_num_threads(), list(warnings.filters))
        before = state()
        sys.setswitchinterval(1e-4)
        for _ in range(10):
            with ThreadPoolExecutor(4) as pool:
                list(pool.map(fit, jobs * 2))
            assert state() == before
        print("restored")
    """)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fit_after_a_fork_finishes_and_so_does_the_parent():
    assert "exit code 0" in run("""
        import multiprocessing
        X, y = rng.normal(size=(4000, 300)), np.arange(4000) % 3
        def fit():
            linear_model.Lasso(0.01).fit(X, y)
            linear_model.SparseLogisticRegression(1.0, l1_ratio=0).fit(X, y)
        fit()
        (worker := multiprocessing.get_context("fork").Process(target=fit)).start()
        worker.join(60)
        code = worker.exitcode
        worker.kill()
        fit()
        print("exit code", code)
    """)


@pytest.mark.skipif(bool(_compiled.LOAD_ERROR), reason=_compiled.LOAD_ERROR)
@pytest.mark.skipif(os.name != "posix", reason="needs an interval timer")
def test_a_signal_ends_a_compiled_fit_inside_its_loops():
    """The handler raises at its third call within one call of the loops.

    Were signals to wait for the interpreter, it would be called once at most.
    """
    assert (
        run("""
        import signal
        from torch_adapg.linear_model._solvers.coordinate_descent import CoordinateDescent
        X = rng.normal(size=(20000, 800)) + 3 * rng.normal(size=(20000, 1))
        calls, improve = [], CoordinateDescent.improve
        def handler(number, frame):
            calls.append(frame.f_code is improve.__code__)
            if calls.count(True) == 3:
                raise KeyboardInterrupt
        CoordinateDescent.improve = lambda *given: calls.clear() or improve(*given)
        signal.signal(signal.SIGALRM, handler)
        for y in (np.arange(20000) % 3, X @ rng.normal(size=800) > 0):
            model = linear_model.SparseLogisticRegression(1e-7, tol=1e-12)
            signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
            try:
                model.fit(X, y)
            except KeyboardInterrupt:
                signal.setitimer(signal.ITIMER_REAL, 0)
                assert not hasattr(model, "coef_")
                model.set_params(alpha=0.05, tol=1e-5).fit(X[:300], y[:300])
                print("stopped")
    """).count("stopped")
        == 2
    )
