import os
from pathlib import Path

import pytest
import torch

from torch_adapg import _compiled

from . import optional

os.environ["MPLBACKEND"] = "Agg"
torch.set_num_threads(1)

CUDA = ["cuda"] if torch.cuda.is_available() else []


def pytest_addoption(parser):
    parser.addoption("--torch-path", action="store_true", help="as if there were no kernels")
    parser.addoption("--only-device", choices=["cpu", "cuda"], help="only the tests that take it")


def pytest_configure(config):
    if config.getoption("--torch-path"):
        _compiled.LOAD_ERROR = "turned off by --torch-path"


class ModuleOnBareMachine(pytest.Module):
    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            if getattr(error.__cause__, "name", None) in optional.LIBRARIES:
                pytest.skip(str(error.__cause__), allow_module_level=True)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    if parent.config.getoption("--only-device"):
        return ModuleOnBareMachine.from_parent(parent, path=module_path)
    return None


def pytest_collection_modifyitems(config, items):
    if device := config.getoption("--only-device"):
        items[:] = [item for item in items if runs_on(item, device)]


def runs_on(item, device):
    given = item.callspec.params if hasattr(item, "callspec") else {}
    named = [given.get("device"), given.get("second_device")]
    return device in named or given.get("form") == "triton" or item.get_closest_marker("triton")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def lazy_backend():
    import torch._lazy.ts_backend

    torch._lazy.ts_backend.init()


@pytest.fixture(params=["lazy", *CUDA])
def second_device(request):
    """The lazy device has real values, and raises on mixing with the CPU just as CUDA does."""
    if request.param == "lazy":
        request.getfixturevalue("lazy_backend")
    return torch.device(request.param, 0)


@pytest.fixture(params=["cpu", *CUDA])
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["compiled", "tensors", "as on a device", "with no Hessian", "by products"])
def solver_path(request, monkeypatch):
    """Each way that an estimator has to a solution. The last three are what CUDA runs."""
    if request.param == "compiled" and _compiled.LOAD_ERROR:
        pytest.skip(_compiled.LOAD_ERROR)
    if request.param in ("as on a device", "with no Hessian", "by products"):
        monkeypatch.setattr("torch_adapg.linear_model._data.design.is_local", lambda device: False)
    if request.param == "with no Hessian":
        monkeypatch.setattr("torch_adapg.linear_model._solvers.proximal_newton.LARGEST_HESSIAN", 0)
    if request.param == "by products":  # Every solution counts as dense.
        for name in ("FEWEST_ENTRIES", "MANY_ENTRIES", "DENSE_SHARE"):
            monkeypatch.setattr(f"torch_adapg.linear_model._solvers.table.{name}", 0)
    with _compiled.allowed(request.param == "compiled"):
        yield request.param


@pytest.fixture
def without_newton(monkeypatch):
    monkeypatch.setattr("torch_adapg._solve.choice.MAX_UNKNOWNS", 0)


@pytest.fixture(params=["Newton", "PrimalDual"])
def each_method(request):
    """The two that `solve` has for a problem with terms."""
    if request.param == "PrimalDual":
        request.getfixturevalue("without_newton")
    return request.param


@pytest.fixture(scope="session")
def data_folder():
    if "ADAPG_DATA" not in os.environ:
        pytest.skip("set ADAPG_DATA to a folder with the benchmark data sets")
    return Path(os.environ["ADAPG_DATA"])
