"""Dense and sparse matrices, with a fast product by the transpose."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._errors import without_warning
from .._validation import as_floating, as_tensor, is_learnt


class Matrix:
    """A matrix for `matrix @ x`, with a fast backward pass when it is sparse.

    Autograd through torch's own sparse product transposes the matrix at every call. This class
    keeps a transposed copy in CSR instead. It follows the device and dtype of x.

    Args:
        matrix: A torch tensor of any layout, a SciPy sparse matrix, or an array.

    Examples:
        >>> import torch
        >>> from torch_adapg.operators import Matrix
        >>> weights = torch.ones(2, requires_grad=True)
        >>> (Matrix(torch.tensor([[1.0, 0.0], [2.0, 3.0]]).to_sparse()) @ weights).sum().backward()
        >>> weights.grad
        tensor([3., 3.])
    """

    _learnt: Tensor | None = None  # The matrix itself, if it requires a gradient.

    def __init__(self, matrix: Any) -> None:
        if is_learnt(matrix):
            self._learnt = matrix
        if not hasattr(matrix, "tocsr") and not isinstance(matrix, Tensor):
            # Python's numbers are double, and torch would round them to its default dtype.
            matrix = (
                torch.tensor(matrix) if hasattr(matrix, "dtype") else as_tensor("matrix", matrix)
            )
        if matrix.ndim != 2:
            raise ValueError(f"matrix must have two dimensions, got shape {tuple(matrix.shape)}")
        self.shape = tuple(matrix.shape)
        self._source: Tensor | CompressedRows
        if isinstance(matrix, Tensor) and matrix.layout is torch.strided:
            values = matrix.detach()
            self._source = values
        else:
            self._source = CompressedRows.of(matrix)
            values = self._source.values
        if not values.isfinite().all():
            raise ValueError(f"matrix must be finite, got an entry {values[~values.isfinite()][0]}")
        self._complex = values.is_complex()
        self._copies: dict[tuple[torch.device, torch.dtype], tuple[Any, Any]] = {}

    def __call__(self, x: Tensor) -> Tensor:
        """matrix @ x, for a vector or a matrix x."""
        return self._times(x, adjoint=False)

    __matmul__ = __call__

    def adjoint(self, y: Tensor) -> Tensor:
        """The conjugate transpose times y."""
        return self._times(y, adjoint=True)

    def _times(self, x: Tensor, *, adjoint: bool) -> Tensor:
        if x.ndim not in (1, 2) or x.shape[0] != self.shape[not adjoint]:
            raise ValueError(f"a matrix of shape {self.shape} cannot act on {tuple(x.shape)}")
        x = as_floating(x)
        x = x.to(x.dtype.to_complex()) if self._complex else x
        if self._learnt is not None:
            learnt = self._learnt.to(x.device, x.dtype)
            return (learnt.t().conj() if adjoint else learnt) @ x
        pair = self._copies.get((x.device, x.dtype))
        if pair is None:
            with torch.inference_mode(False):  # A copy made in that mode could not serve training.
                matrix = self._source.to(x.device, x.dtype)
                pair = matrix, matrix.adjoint()
            if type(x) in (Tensor, torch.nn.Parameter):  # A traced or fake copy must not be kept.
                self._copies[x.device, x.dtype] = pair
        matrix, other = pair[::-1] if adjoint else pair
        if isinstance(matrix, Tensor) or not (x.requires_grad and torch.is_grad_enabled()):
            return matrix @ x
        return _SparseProduct.apply(x, matrix, other)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_copies": {}, "_learnt": None}


class _SparseProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: CompressedRows, adjoint: CompressedRows) -> Tensor:
        ctx.pair = adjoint, matrix
        return matrix @ x

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[override]
        return _SparseProduct.apply(grad, *ctx.pair), None, None


def from_numpy(array: Any) -> Tensor:
    """A tensor on the array's memory, even if that is read-only. Callers must not write to it."""
    if array.flags.writeable:
        return torch.from_numpy(array)
    with without_warning("The given NumPy array"):
        return torch.from_numpy(array)


class CompressedRows:
    """The three arrays of a CSR matrix. They multiply on devices without sparse kernels too."""

    def __init__(self, starts: Tensor, columns: Tensor, values: Tensor, width: int) -> None:
        # MKL converts 64-bit indices at every product.
        index = torch.int32 if max(len(values), len(starts), width) < 2**31 else torch.int64
        self.starts = starts.to(index)
        self.columns = columns.to(index)
        self.values = values
        self.shape = len(starts) - 1, width

    @classmethod
    def of(cls, matrix: Any) -> CompressedRows:
        """Converts a sparse torch tensor or a SciPy matrix, whose memory it may share."""
        if not isinstance(matrix, Tensor):
            matrix = matrix.tocsr()
            if not matrix.has_canonical_format:
                matrix = matrix.copy()
                matrix.sum_duplicates()
            parts = matrix.indptr, matrix.indices, matrix.data
            starts, columns, values = (from_numpy(part).contiguous() for part in parts)
            return cls(starts, columns, values, matrix.shape[1])
        height, width = matrix.shape
        matrix = matrix.detach()
        if matrix.layout is torch.sparse_csr:
            given = cls(matrix.crow_indices(), matrix.col_indices(), matrix.values(), width)
            rows = given.rows()
            columns = given.columns
            values = given.values
        else:
            matrix = matrix.to_sparse_coo().coalesce()
            rows, columns = matrix.indices()
            values = matrix.values()
        # torch's own products leave indices unsorted, and its conversions call them coalesced.
        places = rows.long() * width + columns
        if not (places[1:] > places[:-1]).all():
            places, targets = places.unique(return_inverse=True)
            values = values.new_zeros(len(places)).index_add_(0, targets, values)
            columns = places % width
        starts = torch.searchsorted(places, torch.arange(height + 1, device=places.device) * width)
        return cls(starts, columns, values, width)

    def to(self, device: torch.device, dtype: torch.dtype) -> CompressedRows:
        moved = self.starts.to(device), self.columns.to(device), self.values.to(device, dtype)
        return CompressedRows(*moved, self.shape[1])

    def with_values(self, values: Tensor) -> CompressedRows:
        return CompressedRows(self.starts, self.columns, values, self.shape[1])

    def rows(self) -> Tensor:
        """The row of each stored entry."""
        return torch.repeat_interleave(self.starts.diff(), output_size=len(self.values))

    def adjoint(self) -> CompressedRows:
        ordered, order = self.columns.sort(stable=True)
        bounds = torch.arange(self.shape[1] + 1, dtype=ordered.dtype, device=ordered.device)
        starts = torch.searchsorted(ordered, bounds)  # A bincount would wait for the device.
        values = self.values.index_select(0, order).conj().resolve_conj()
        return CompressedRows(starts, self.rows().index_select(0, order), values, self.shape[0])

    def tensor(self) -> Tensor:
        if "_tensor" not in self.__dict__:
            # Until this default is stated, torch 2.11 warns of a crash despite the argument below.
            if not torch.sparse.check_sparse_tensor_invariants.is_enabled():
                torch.sparse.check_sparse_tensor_invariants.disable()
            with without_warning("Sparse CS. tensor support"), torch.inference_mode(False):
                self._tensor = torch.sparse_csr_tensor(
                    self.starts, self.columns, self.values, self.shape, check_invariants=False
                )
        return self._tensor

    def __matmul__(self, x: Tensor) -> Tensor:
        if x.device.type in ("cpu", "cuda"):
            if torch.is_autocast_enabled(x.device.type):  # Torch has no sparse half precision.
                with torch.autocast(x.device.type, enabled=False):
                    return self @ x
            x = x.resolve_conj().contiguous()
            if x.ndim == 2 and x.shape[1] == 1:
                return (self.tensor() @ x[:, 0])[:, None]
            return self.tensor() @ x
        terms = self.values.reshape(-1, *[1] * (x.ndim - 1)) * x.index_select(0, self.columns)
        return x.new_zeros(self.shape[0], *x.shape[1:]).index_add(0, self.rows(), terms)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_tensor"}
