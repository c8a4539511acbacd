import pytest

from torch_adapg._kernels.gpu import availability


@pytest.fixture
def untried():
    """The Triton kernels have to pass their trial again, both now and after this test."""
    availability.find_fault.cache_clear()
    availability._warn_once.cache_clear()
    yield
    availability.find_fault.cache_clear()
