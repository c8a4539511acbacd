"""Runs each test marked `two_ranks` on both ranks of a process group, which the tests share.

Its arguments are pickled, so a fixture can give it what one process found alone.
"""

import faulthandler
import gc
import inspect
import multiprocessing
import pickle
import traceback
import warnings
from datetime import timedelta
from multiprocessing.connection import wait
from tempfile import TemporaryDirectory

import pytest
import torch
import torch.distributed as dist

from torch_adapg import AdaPGWarning, _compiled

CUDA = torch.cuda.device_count() >= 2
LONGEST_TEST = 300  # A test that takes more seconds has hung.


def serve(rank, store, connection, backend, load_error):
    faulthandler.enable()  # A crash would otherwise leave no trace.
    _compiled.LOAD_ERROR = load_error
    torch.set_num_threads(1)
    if backend == "nccl":
        torch.cuda.set_device(rank)
    dist.init_process_group(backend, store, timedelta(seconds=60), world_size=2, rank=rank)
    while True:
        try:
            test, arguments = pickle.loads(connection.recv_bytes())
            torch.manual_seed(0)
            with warnings.catch_warnings():  # A library may change the filters for good.
                warnings.filterwarnings("error", module="torch_adapg")
                warnings.simplefilter("error", AdaPGWarning)
                test(**arguments)
            gc.collect()  # The wrappers of this test must not meet the next one.
            connection.send(None)
        except EOFError:
            return
        except BaseException:
            connection.send(f"On rank {rank}:\n{traceback.format_exc()}")


class TwoRanks:
    def __init__(self, backend):
        context, self.folder = multiprocessing.get_context("spawn"), TemporaryDirectory()
        self.connections, self.processes = [], []
        for rank in range(2):
            mine, theirs = context.Pipe()
            setting = f"file://{self.folder.name}/store", theirs, backend, _compiled.LOAD_ERROR
            self.processes.append(context.Process(target=serve, args=(rank, *setting), daemon=True))
            self.processes[-1].start()
            self.connections.append(mine)
            theirs.close()

    def first_failure(self, test, arguments):
        for connection in (busy := list(self.connections)):
            connection.send_bytes(pickle.dumps((test, arguments)))
        while busy:
            if not (ready := wait(busy, LONGEST_TEST)):
                return f"A rank has hung for {LONGEST_TEST} seconds."
            busy.remove(ready[0])
            try:
                if failure := ready[0].recv():
                    return failure
            except EOFError:
                rank = self.connections.index(ready[0])
                process = self.processes[rank]
                process.join()
                return f"Rank {rank} has crashed with exit code {process.exitcode}."
        return None

    def close(self):
        for process in self.processes:
            process.kill()
            process.join()
        self.folder.cleanup()


RUNNING = {}


@pytest.fixture(scope="package", autouse=True)
def stop_the_ranks():
    yield
    while RUNNING:
        RUNNING.popitem()[1].close()


def pytest_pyfunc_call(pyfuncitem):
    if not (marker := pyfuncitem.get_closest_marker("two_ranks")):
        return None
    backend = "nccl" if CUDA and marker.kwargs.get("cuda") else "gloo"
    ranks = RUNNING[backend] = RUNNING.get(backend) or TwoRanks(backend)
    names = inspect.signature(pyfuncitem.obj).parameters
    if failure := ranks.first_failure(pyfuncitem.obj, {n: pyfuncitem.funcargs[n] for n in names}):
        RUNNING.pop(backend).close()  # The other rank may still wait in a collective.
        pytest.fail(failure, pytrace=False)
    return True
