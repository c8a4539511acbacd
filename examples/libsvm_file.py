"""Reads a LIBSVM file with two labels, however it was compressed or saved."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import math
import zlib
from pathlib import Path

import numpy as np
from scipy.sparse import csr_matrix
from sklearn.datasets import load_svmlight_file

DECOMPRESSORS = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ": lzma.decompress}


def read_libsvm(path: Path) -> tuple[csr_matrix, np.ndarray]:
    """The features, and labels of 0 or 1. A bad file raises `ValueError` with the cause."""
    labels, rows = [], {}
    for number, line in enumerate(
        _text(path).replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1
    ):
        if fields := line.partition("#")[0].split():
            labels.append(_label(fields[0], number))
            rows[number] = " ".join(["0", *fields[1:]])
    if not rows:
        raise ValueError("the file holds no samples")
    try:
        features = _parse("\n".join(rows.values()))
    except (ValueError, OverflowError):
        for number, row in rows.items():
            try:
                _parse(row)
            except (ValueError, OverflowError) as error:
                hint = "expected 'label index:value ...' with rising indices"
                raise ValueError(f"line {number}: {hint} ({error})") from None
        raise
    distinct = sorted(set(labels), key=lambda label: (isinstance(label, str), label))
    if len(distinct) != 2:
        raise ValueError(f"expected two labels, found {len(distinct)}: {distinct[:5]}")
    if not features.nnz:
        raise ValueError("the file holds labels but no features")
    return features, np.array([float(label == distinct[1]) for label in labels])


def _text(path: Path) -> str:
    try:
        content = path.read_bytes()
        for magic, decompress in DECOMPRESSORS.items():
            if content.startswith(magic):
                content = decompress(content)
    except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"cannot read the file: {error}") from None
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content:
        raise ValueError("the file is binary, or UTF-16 with no byte order mark")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _label(field: str, number: int) -> float | str:
    if ":" in field or "," in field:
        raise ValueError(f"line {number}: expected one label first, found {field[:40]!r}")
    try:
        value = float(field)  # so that 1, +1 and 1.0 are one label
    except ValueError:
        return field
    if not math.isfinite(value):
        raise ValueError(f"line {number}: the label {field} is not finite")
    return value


def _parse(text: str) -> csr_matrix:
    features = load_svmlight_file(io.BytesIO(text.encode()), dtype=np.float32)[0]
    if not np.isfinite(features.data).all():
        raise ValueError("a value is NaN, or infinite in float32")
    return features
