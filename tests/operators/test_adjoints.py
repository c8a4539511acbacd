import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import torch
from torch.testing import assert_close

from torch_adapg import operators
from torch_adapg.operators import Convolution, Difference

from ..programs import python

rng = np.random.default_rng(0)
FACES = rng.normal(size=(12, 2))
KERNEL = rng.normal(size=(3, 2))
OPERATORS = {
    "difference": (Difference(3, dim=1), lambda x: np.diff(x, 3, axis=1)),
    "differences": (
        Difference(2, dim=(-2, -1)),
        lambda x: np.stack(
            [
                np.pad(np.diff(x, 2, axis=1), [(0, 0), (0, 2), (0, 0)]),
                np.pad(np.diff(x, 2, axis=2), [(0, 0), (0, 0), (0, 2)]),
            ]
        ),
    ),
    **{
        mode: (
            Convolution(KERNEL, mode),
            lambda x, m=mode: scipy.signal.convolve(x, KERNEL[None], m),
        )
        for mode in ("same", "valid", "full")
    },
    "dense": (operators.Matrix(FACES), lambda x: FACES @ x),
    "sparse": (operators.Matrix(scipy.sparse.coo_array(FACES)), lambda x: FACES @ x),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_operator_and_its_adjoint(name, second_device):
    operator, reference = OPERATORS[name]
    x = torch.randn((2, 5) if isinstance(operator, operators.Matrix) else (2, 5, 6)).double()
    expected = torch.tensor(reference(x.numpy()))
    y = torch.randn_like(expected)
    for where in ("cpu", second_device):
        assert_close(operator(x.to(where)).cpu(), expected)
        assert_close((operator.adjoint(y.to(where)).cpu() * x).sum(), (y * expected).sum())


def test_a_sparse_matrix_is_silent():
    """Torch gives its warnings about sparse tensors once, so this takes a new process."""
    program = (
        "import scipy.sparse, torch, torch_adapg, warnings\n"
        "warnings.simplefilter('error')\n"
        "torch_adapg.operators.Matrix(scipy.sparse.identity(2))(torch.ones(2))"
    )
    python("-c", program)


def test_matrix_of_python_numbers_keeps_their_precision():
    assert operators.Matrix([[0.1]])(torch.ones(1).double()).item() == 0.1


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int8, torch.int16, torch.int64, torch.bool])
@pytest.mark.parametrize("name", OPERATORS)
def test_integers_give_the_real_valued_answer(name, dtype, device):
    operator, reference = OPERATORS[name]
    shape = (2, 5) if isinstance(operator, operators.Matrix) else (2, 5, 6)
    x = torch.randint(256, shape).to(dtype)
    expected = torch.tensor(reference(x.double().numpy()))
    assert_close(operator(x.to(device)).cpu().double(), expected, atol=1e-3, rtol=0)
    y = torch.randint(256, expected.shape).to(dtype)
    product = (operator.adjoint(y.to(device)).cpu().double() * x).sum()
    assert_close(product, (y * expected).sum(), atol=10.0, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("mode", ["same", "valid", "full"])
@pytest.mark.parametrize("taps", [(30,), (6, 7), (3, 4, 5)])
def test_a_large_kernel_agrees_with_scipy(taps, mode, dtype, device):
    kernel = torch.randn(taps, dtype=dtype)
    x = torch.randn(2, *(size + 13 for size in taps), dtype=dtype)
    expected = torch.tensor(scipy.signal.convolve(x.numpy(), kernel[None].numpy(), mode, "direct"))
    operator, y = Convolution(kernel, mode), torch.randn_like(expected).to(device)
    x = x.to(device).requires_grad_()
    assert_close((image := operator(x)).cpu(), expected)
    assert_close(operator.adjoint(y), torch.autograd.grad(image, x, y)[0])
