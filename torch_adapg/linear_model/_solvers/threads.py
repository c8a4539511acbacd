"""The thread pools of other libraries, which the whole process shares."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

OMP_PAUSE_SOFT = 1
_limiting = threading.Lock()


@contextmanager
def serial_openblas() -> Iterator[None]:
    """OpenBLAS runs inside the kernels' threads, and its own idle ones would spin against torch's.

    Of concurrent fits only one sets the limit, since another would restore that limit for good.
    """
    if not _limiting.acquire(blocking=False):
        yield
        return
    # Asking the libraries directly takes a tenth of the time of `ThreadpoolController.limit`.
    libraries = _libraries("internal_api", "openblas").lib_controllers
    counts = [library.get_num_threads() for library in libraries]
    try:
        for library in libraries:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in zip(libraries, counts):
            library.set_num_threads(count)
        _limiting.release()


def _end_openmp_threads() -> None:
    """A forked process has none of GCC's OpenMP threads, and would wait for them for ever."""
    for library in _libraries("prefix", "libgomp").lib_controllers:
        pause = getattr(library.dynlib, "omp_pause_resource_all", None)
        if pause:
            pause(OMP_PAUSE_SOFT)


def _avoid_missing_threads() -> None:
    """The OpenMP of torch 2.6 cannot end its threads, so a forked process has to do without."""
    runtime = ctypes.CDLL(None)  # torch makes its runtime's symbols global.
    if hasattr(runtime, "GOMP_parallel") and not hasattr(runtime, "omp_pause_resource_all"):
        torch.set_num_threads(1)


@cache
def _libraries(key: str, value: str) -> ThreadpoolController:
    return ThreadpoolController().select(**{key: value})


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_end_openmp_threads, after_in_child=_avoid_missing_threads)
