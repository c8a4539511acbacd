"""Reads a LIBSVM file with two numeric labels. It may be compressed, as `.gz` or `.bz2`."""

from __future__ import annotations

import zlib
from pathlib import Path

import numpy as np
from scipy.sparse import csr_matrix
from sklearn.datasets import load_svmlight_file

MOST_COLUMNS = 10**8  # The estimators have the same limit.


def read_libsvm(path: Path) -> tuple[csr_matrix, np.ndarray]:
    """The columns that the file uses, and labels of 0 or 1. A bad file raises `ValueError`."""
    try:
        features, labels = load_svmlight_file(path, dtype=np.float32)
    except (ValueError, OverflowError, OSError, EOFError, zlib.error) as error:
        raise ValueError(f"cannot read it as lines of 'label index:value ...': {error}") from None
    if features.shape[1] > MOST_COLUMNS:
        raise ValueError(f"got {features.shape[1]:,} columns, and the limit is {MOST_COLUMNS:,}")
    distinct = np.unique(labels)
    if len(distinct) != 2 or not np.isfinite(distinct).all():
        raise ValueError(f"expected two finite labels, found {len(distinct)}: {distinct[:5]}")
    if not features.nnz:
        raise ValueError("the file holds labels but no features")
    bad = np.flatnonzero(~np.isfinite(features.data))
    if len(bad):
        sample = np.searchsorted(features.indptr, bad[0], side="right")
        raise ValueError(f"sample {sample} has a value that is {features.data[bad[0]]} in float32")

    # A weight for each unused column would let one large index fill the memory.
    used, columns = np.unique(features.indices, return_inverse=True)
    features = csr_matrix((features.data, columns, features.indptr), (len(labels), len(used)))
    return features, 1.0 * (labels == distinct[1])
