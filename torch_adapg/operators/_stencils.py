"""Finite differences and convolution. Dimensions that they do not act on are batches."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, fft
from torch.nn import functional

from .. import _compiled as compiled
from .._held_tensors import HoldsTensors
from .._validation import as_floating, count, finite, resolved_dims

MOST_DIRECT_TAPS = 25


class Difference(HoldsTensors):
    """Forward differences of the given order.

    With one `dim`, this is `torch.diff`, and that dimension gets shorter by `order`. With a tuple,
    the differences along each are padded with zeros at the end and stacked along a new first
    dimension. So for images, `Difference(dim=(-2, -1))` with `prox.L2(weight, dim=0)` is isotropic
    total variation, and with `prox.L1(weight)` the anisotropic one.

    Args:
        order: How many times the differences are taken. With `prox.L1`, 1 gives constant pieces and
            2 straight ones.
        dim: A dimension, or a tuple of them.

    Examples:
        >>> import torch
        >>> from torch_adapg import operators
        >>> operators.Difference()(torch.tensor([1.0, 4.0, 9.0]))
        tensor([3., 5.])
        >>> operators.Difference(dim=(0, 1))(torch.ones(5, 7)).shape
        torch.Size([2, 5, 7])
    """

    def __init__(self, order: int = 1, dim: int | Sequence[int] = -1) -> None:
        self.order = count("order", order, 1)
        self.dim = dim

    def _dims(self, shape: torch.Size) -> tuple[int, ...]:
        dims = resolved_dims(self.dim, len(shape))
        if any(shape[d] <= self.order for d in dims):
            raise ValueError(f"order={self.order} is too high for dim={self.dim} of {tuple(shape)}")
        return dims

    def _taps(self) -> list[tuple[int, int]]:
        order = self.order
        return [(k, (-1) ** (order - k) * math.comb(order, k)) for k in range(order + 1)]

    def __call__(self, x: Tensor) -> Tensor:
        x = as_floating(x)
        dims = self._dims(x.shape)
        if not isinstance(self.dim, Sequence):
            return x.diff(self.order, dims[0])
        if self.order == 1 and compiled.reads(x):
            result = x.new_empty(len(dims), *x.shape)
            compiled.loops.differences(result, x.contiguous(), dims)
            return result
        if self.order == 1 and x.is_cpu and not x.requires_grad:  # One pass, not three.
            result = x.new_empty(len(dims), *x.shape)
            for part, d in zip(result, dims):
                torch.diff(x, dim=d, out=part.narrow(d, 0, x.shape[d] - 1))
                part.select(d, -1).zero_()
            return result
        result = x.new_zeros(len(dims), *x.shape)
        for index, d in enumerate(dims):
            length = x.shape[d] - self.order
            for shift, tap in self._taps():
                result[index].narrow(d, 0, length).add_(x.narrow(d, shift, length), alpha=tap)
        return result

    def adjoint(self, y: Tensor) -> Tensor:
        """The transpose times y."""
        y = as_floating(y)
        if isinstance(self.dim, Sequence):
            if self.order == 1 and compiled.reads(y) and len(y) == len(self.dim):
                result = y.new_empty(y.shape[1:])
                compiled.loops.differences_adjoint(result, y.contiguous(), self._dims(result.shape))
                return result
            parts = [y[index] for index in range(len(y))]
            shape = list(y.shape[1:])
        else:
            parts = [y]
            shape = list(y.shape)
            shape[self.dim] += self.order
        result = y.new_zeros(shape)
        for part, d in zip(parts, self._dims(result.shape)):
            length = shape[d] - self.order
            for shift, tap in self._taps():
                result.narrow(d, shift, length).add_(part.narrow(d, 0, length), alpha=tap)
        return result


class Convolution(HoldsTensors):
    """Convolution over the last dimensions of x.

    It agrees with `scipy.signal.convolve`: the kernel is flipped, and x is zero beyond its edges.
    As there, a large kernel (over 25 entries) goes through the FFT, whose rounding is relative to
    the largest entry of the result.

    Args:
        kernel: A tensor of one to three dimensions.
        mode: The size of the result: "same" as x, "valid" where the kernel lies within x, or "full"
            wherever it touches x.

    Examples:
        >>> import torch
        >>> from torch_adapg import operators
        >>> operators.Convolution(torch.ones(3))(torch.tensor([1.0, 2.0, 4.0]))
        tensor([3., 7., 6.])
    """

    def __init__(self, kernel: Tensor, mode: str = "same") -> None:
        values = finite("kernel", kernel)
        if not isinstance(values, Tensor) or values.ndim > 3 or not values.numel():
            raise ValueError(f"kernel must have one to three non-empty dimensions, got {kernel}")
        if mode not in ("same", "valid", "full"):
            raise ValueError(f"mode must be 'same', 'valid' or 'full', got {mode!r}")
        self.kernel = values
        self.mode = mode

    def _padding(self) -> list[tuple[int, int]]:
        sizes = reversed(self.kernel.shape)
        if self.mode == "same":
            return [(size // 2, (size - 1) // 2) for size in sizes]
        return [(size - 1, size - 1) if self.mode == "full" else (0, 0) for size in sizes]

    def _correlate(self, x: Tensor, kernel: Tensor, padding: list[tuple[int, int]]) -> Tensor:
        rank = kernel.ndim
        dtype = torch.promote_types(x.dtype, kernel.dtype)
        if x.ndim < rank:
            raise ValueError(f"a {rank}-D kernel cannot act on shape {tuple(x.shape)}")
        padded = functional.pad(x, [amount for pair in padding for amount in pair]).to(dtype)
        if any(size > room for size, room in zip(kernel.shape, padded.shape[-rank:])):
            raise ValueError(f"kernel {tuple(kernel.shape)} is larger than x {tuple(x.shape)}")
        has_fft = (x.is_cpu or x.is_cuda) and x.numel() and torch.finfo(dtype).bits > 16
        by_fft = has_fft and kernel.numel() > MOST_DIRECT_TAPS
        return (_correlate_by_fft if by_fft else _correlate_directly)(padded, kernel.to(dtype))

    def __call__(self, x: Tensor) -> Tensor:
        x = as_floating(x)
        kernel = self._like("kernel", x)
        return self._correlate(x, kernel.flip(tuple(range(kernel.ndim))), self._padding())

    def adjoint(self, y: Tensor) -> Tensor:
        """The conjugate transpose times y."""
        sizes = zip(reversed(self.kernel.shape), self._padding())
        padding = [(size - 1 - before, size - 1 - after) for size, (before, after) in sizes]
        y = as_floating(y)
        return self._correlate(y, self._like("kernel", y).conj(), padding)


def _correlate_directly(x: Tensor, kernel: Tensor) -> Tensor:
    """`conv2d` rounds to TF32 on CUDA, and on the CPU it is slow with one channel."""
    room = [size - taps + 1 for size, taps in zip(x.shape[-kernel.ndim :], kernel.shape)]
    result = None
    for shifts, tap in zip(itertools.product(*map(range, kernel.shape)), kernel.flatten()):
        window: Any = ..., *(slice(shift, shift + size) for shift, size in zip(shifts, room))
        part = x[window]
        result = part * tap if result is None else result.addcmul(part, tap)
    return cast("Tensor", result)


def _correlate_by_fft(x: Tensor, kernel: Tensor) -> Tensor:
    dims = tuple(range(-kernel.ndim, 0))
    sizes = x.shape[-kernel.ndim :]
    # A length with a large prime factor is slow, so each is rounded up to four significant bits.
    units = [2 ** max(size.bit_length() - 4, 0) for size in sizes]
    lengths = [math.ceil(size / unit) * unit for size, unit in zip(sizes, units)]
    forward, back = (fft.fftn, fft.ifftn) if x.is_complex() else (fft.rfftn, fft.irfftn)
    spectrum = forward(x, lengths, dims) * forward(kernel.flip(dims), lengths, dims)
    kept = (slice(taps - 1, size) for taps, size in zip(kernel.shape, sizes))
    return back(spectrum, lengths, dims)[(..., *kept)].contiguous()
