"""Takes data as people have it, checks it, and puts it on a device without changing it."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse
import torch
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.validation import validate_data
from torch import Tensor

from ..._distributed import ALONE, Ranks, is_distributed
from ...operators._matrix import CompressedRows, from_numpy
from ...prox import _arithmetic
from .design import (
    DenseDesign,
    Design,
    SparseDesign,
    chunk_rows,
    cut,
    stored_dtype,
    transposed,
    upload,
)
from .limits import check_size

Targets = Literal["one", "several", "one or several"]  # How many columns y may have.


class Data(NamedTuple):
    design: Design
    y: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray | None = None  # Added to the scores.
    names: list[Any] | None = None  # The column names of a data frame.

    def rows(self, indices: np.ndarray) -> Data:
        offsets = None if self.offsets is None else self.offsets[indices]
        design = self.design.rows(indices)
        design.share(self.design.ranks)
        return Data(design, self.y[indices], self.weights[indices], offsets, self.names)

    def tensor(self, column: np.ndarray) -> Tensor:
        """Several columns lie one after another, as the scores do."""
        rows = np.require(np.atleast_2d(column.T), np.float64, ["C", "W"])
        return upload(rows, self.design.device).T


def read_data(
    estimator: Any, X: Any, y: Any, sample_weight: Any, offset: Any, targets: Targets
) -> Data:
    """Checks everything, and records the number and names of the features on the estimator."""
    ranks = _ranks(estimator.process_group)
    with ranks.raising_together():
        data = _read_own(estimator, X, y, sample_weight, offset, targets)
    columns = getattr(X, "column_names", getattr(X, "columns", None))
    names = None if columns is None else list(columns)
    orders = {tuple(each) for each in ranks.gather(names) if each}
    if len(orders) > 1:
        raise ValueError(f"all ranks need the same columns of X in the same order, got {orders}")
    found = ranks.gather((data.design.shape[1], *data.y.shape[1:]))
    if len(set(found)) > 1:
        raise ValueError(f"all ranks need the same columns of X and of y, got {found}")
    data.design.share(ranks)
    return data._replace(names=names)


def _ranks(process_group: Any) -> Ranks:
    """`True` stands for all ranks, and `None` for this one alone."""
    if process_group is None or process_group is False:
        return ALONE
    if not is_distributed(process_group):
        raise ValueError(f"{process_group=} needs torch.distributed to be initialized")
    return Ranks(None if process_group is True else process_group)


def _read_own(
    estimator: Any, X: Any, y: Any, sample_weight: Any, offset: Any, targets: Targets
) -> Data:
    name = type(estimator).__name__
    if y is None:
        raise ValueError(f"{name} requires y to be passed, but the target y is None")
    design = read_design(estimator, X, estimator.device, reset=True)
    y = _read_targets(on_host(y), targets, name)
    samples = design.shape[0]
    if len(y) != samples:
        raise ValueError(f"inconsistent numbers of samples: X has {samples}, y has {len(y)}")
    offsets = None if offset is None else read_column("offset", offset, samples)
    if sample_weight is None:
        return Data(design, y, np.ones(samples), offsets)
    weights = read_column("sample_weight", sample_weight, samples)
    if weights.min() < 0:
        raise ValueError(f"sample_weight must be finite and non-negative, got {weights.min()}")
    return Data(design, y, weights, offsets)


def _read_targets(y: Any, targets: Targets, name: str) -> np.ndarray:
    is_clean = type(y) is np.ndarray and y.dtype.kind in "biuf" and np.isfinite(y).all()
    if is_clean and y.ndim == 1 and targets != "several":
        return y
    if not is_clean:
        _refuse_missing(y)
    y = check_array(
        y, ensure_2d=False, dtype="numeric" if targets == "several" else None, input_name="y"
    )
    if targets == "several" and y.ndim != 2:
        raise ValueError(f"{name} needs a column of y for each task, got shape {y.shape}")
    if targets == "several" or (targets == "one or several" and y.ndim == 2 and y.shape[1] > 1):
        return y
    return column_or_1d(y, warn=targets == "one")


def _refuse_missing(y: Any) -> None:
    """NumPy would turn a NaN among strings into one more label, "nan"."""
    values = np.asarray(y)
    if values.dtype.kind in "OUS":
        values = np.asarray(y, dtype=object)
        missing = np.vectorize(_is_missing, otypes=[bool])(values)
    else:
        missing = values != values
    places = np.argwhere(np.atleast_1d(missing | np.ma.getmask(y)))
    if len(places):
        raise ValueError(
            f"Input y contains NaN or another missing value in row {places[0, 0]}, and "
            f"{len(places)} in all: drop those rows, or fill them in"
        )


def _is_missing(value: Any) -> bool:
    """None, or what does not equal itself. For pandas' NA, the comparison gives NA again."""
    is_equal = value == value
    return value is None or not (is_equal is True or is_equal is np.True_)


def read_column(name: str, given: Any, samples: int) -> np.ndarray:
    """A finite number for each sample, or one for all."""
    values = np.asarray(on_host(given), dtype=np.float64)
    values = np.full(samples, values) if values.ndim == 0 else values
    if values.shape != (samples,):
        raise ValueError(f"{name} has shape {values.shape}, for {samples} samples")
    bad = ~np.isfinite(values)
    if bad.any():
        raise ValueError(f"{name} must be finite, got {values[bad][0]}")
    return values


def read_design(estimator: Any, X: Any, device: Any, *, reset: bool) -> Design:
    shape: Any = getattr(X, "shape", ())  # A sparse matrix can claim any width at no cost.
    if len(shape) == 2:
        check_size("columns", shape[1])
    if not isinstance(X, Tensor):
        dtypes = [np.float64, np.float32]
        if reset and _is_ready(X):  # The checks of scikit-learn are a tenth of a small fit.
            estimator.n_features_in_ = X.shape[1]
            estimator.__dict__.pop("feature_names_in_", None)
        else:
            X = validate_data(estimator, X, reset=reset, accept_sparse=("csc", "csr"), dtype=dtypes)
        device = _with_float64(device or "cpu")
        if scipy.sparse.issparse(X):
            return SparseDesign(CompressedRows.of(X.T).to(device, torch.float64))
        if min(X.strides) < 0 or any(stride % X.itemsize for stride in X.strides):
            X = X.copy()
        return DenseDesign(_with_unit_stride(from_numpy(X).to(device)))

    if X.ndim != 2 or 0 in X.shape or X.is_complex():
        raise ValueError(f"X must be a real, non-empty matrix, got {X.dtype} {tuple(X.shape)}")
    validate_data(estimator, np.broadcast_to(0.0, X.shape), reset=reset, skip_check_array=True)
    X = X.detach().to(_with_float64(device or X.device))
    if X.layout is torch.strided:
        X = _with_unit_stride(X.to(stored_dtype(X)))
        _check_finite(X)
        return DenseDesign(X)
    by_columns = X.layout is torch.sparse_csc
    matrix = CompressedRows.of(X.t() if by_columns else X).to(X.device, torch.float64)
    _check_finite(matrix.values[:, None])
    return SparseDesign(matrix if by_columns else transposed(matrix))


def _with_float64(device: Any) -> torch.device:
    found = torch.device(device)
    return torch.device("cpu") if found.type in _arithmetic.WITHOUT_FLOAT64 else found


def _is_ready(X: Any) -> bool:
    values = X.data if scipy.sparse.issparse(X) and X.format in ("csc", "csr") else X
    if type(values) is not np.ndarray or values.dtype not in (np.float64, np.float32):
        return False
    with np.errstate(all="ignore"):
        return X.ndim == 2 and min(X.shape) > 0 and bool(np.isfinite(values.sum()))


def _with_unit_stride(matrix: Tensor) -> Tensor:
    return matrix if matrix.is_contiguous() or matrix.T.is_contiguous() else matrix.contiguous()


def _check_finite(matrix: Tensor) -> None:
    # A sum in float16 would overflow.
    if matrix.sum(dtype=torch.float32 if matrix.dtype is torch.float16 else None).isfinite():
        return
    for chunk in cut(matrix, chunk_rows(matrix.shape[1], matrix.device)):
        if not chunk.isfinite().all():
            raise ValueError(f"Input X contains {'NaN' if chunk.isnan().any() else 'infinity'}.")


def on_host(values: Any) -> Any:
    if not isinstance(values, Tensor):
        return values
    values = values.detach().cpu()
    return (values.double() if values.is_floating_point() else values).numpy()
