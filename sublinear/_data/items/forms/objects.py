"""Reads rows that are objects of their own: sets, hashes, fingerprints and geometries."""

import numbers
import re
from collections import Counter
from collections.abc import Collection, Mapping, Set
from itertools import chain, repeat
from typing import Any

import numpy as np

from sublinear._data.containers import places
from sublinear._data.containers.arrays import as_array
from sublinear._data.containers.libraries import is_fingerprint
from sublinear._data.items.diagnostics import warn_if_misread_values
from sublinear._data.items.metrics import Metric
from sublinear._data.items.rows import check_rows
from sublinear_kernels.distance.metrics import GREAT_CIRCLE, HAMMING

from .kinds import Bags, Columns, Form, Packed, Sparse
from .matrices import sparse_rows

_HEX = re.compile(r"\s*(?:0[xX])?([0-9a-fA-F]+)\s*")
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def object_rows(X: Any, metric: Metric, name: str) -> Form | None:
    """The form of rows that are objects of their own, as the first of them tells."""
    boxed = isinstance(X, np.ndarray) and X.ndim in (1, 2) and X.dtype.kind in "OUT"
    if not (boxed or isinstance(X, list | tuple)) or not len(X):
        return None
    first = X[0]
    if places.is_geometry(first):
        return point_rows(X, metric, name)
    if is_fingerprint(first) and (metric.packs or metric.rows == "packed"):
        return _fingerprints(X, name)
    if hasattr(first, "GetNonzeroElements") and metric.rows not in ("packed", "sphere"):
        return _count_vectors(X, metric, name)
    if metric.rows in ("sets", "counts") and _are_bags(X):
        return _bags(X, metric, name)
    if metric.rows == "packed":
        return _hex(X, name) if isinstance(first, str) else _integers(X, name)
    return None


def point_rows(geometries: Any, metric: Metric, name: str) -> Columns:
    """The coordinates of point geometries, as the metric takes them."""
    if metric.rows != "sphere":
        points = places.planar(geometries, name)
    else:
        points = places.degrees(geometries, name)
        points = points if metric.formula == GREAT_CIRCLE else np.radians(points)
    check_rows(points, metric, name)
    return Columns([points])


def _check_alike(items: Any, size: Any, name: str) -> int:
    """The one `size` of RDKit vectors that are all of one kind."""
    kind, width = type(items[0]), size(items[0])
    for at, item in enumerate(items):
        if type(item) is not kind:
            raise ValueError(f"{name} has {item!r} in row {at}, among {kind.__name__} fingerprints")
        if size(item) != width:
            raise ValueError(
                f"{name} is ragged: row {at} has length {size(item)}, and row 0 has {width}"
            )
    return int(width)


def _fingerprints(items: Any, name: str) -> Packed:
    """RDKit bit vectors, packed without a byte for each bit in between."""
    from rdkit import DataStructs

    if (width := _check_alike(items, len, name)) > 2**20:
        raise ValueError(f"{name} has fingerprints of {width} bits; fold them, or give sets")
    octets = b"".join(map(DataStructs.BitVectToBinaryText, items)).translate(_MIRRORED)
    return Packed(np.frombuffer(octets, np.uint8).reshape(len(items), -1), width)


def _count_vectors(items: Any, metric: Metric, name: str) -> Sparse | Bags:
    """RDKit count vectors. Unfolded ones are too long to have their own columns."""
    from scipy.sparse import csr_array

    width = _check_alike(items, type(items[0]).GetLength, name)
    rows = [item.GetNonzeroElements() for item in items]
    if width >= 2**63:
        if metric.formula == HAMMING:
            raise ValueError(f"{name} has unfolded count vectors; fold them for 'hamming'")
        return _bags(rows, metric, name)
    indptr = np.cumsum([0, *map(len, rows)])
    columns = np.fromiter(chain.from_iterable(rows), np.int64, indptr[-1])
    counts = np.fromiter(chain.from_iterable(map(dict.values, rows)), np.float64, indptr[-1])
    return sparse_rows(csr_array((counts, columns, indptr), (len(rows), width)), metric, name)


def _are_bags(rows: Any) -> bool:
    """Lists of numbers are coordinates, but lists of text can only be sets of words."""
    for row in rows:
        if not isinstance(row, list | tuple | np.ndarray) or not np.iterable(row):
            return isinstance(row, Set | Mapping)
        if len(row):
            return isinstance(row[0], str | bytes) and not _are_bits(row)
    return False


def _are_bits(words: Any) -> bool:
    """Whether these are columns of 0 and 1 that were read as text."""
    return len(words) > 2 and all(word in ("0", "1") for word in words)


def _bags(rows: Any, metric: Metric, name: str) -> Bags:
    keys: list[Any] = list(rows)
    kinds = set(map(type, keys))
    if not all(issubclass(kind, Set | Mapping) for kind in kinds):
        keys = [_bag(row, at, metric, name) for at, row in enumerate(keys)]
        kinds = set(map(type, keys))
    if not any(issubclass(kind, Mapping) for kind in kinds):
        return Bags(keys, np.broadcast_to(1.0, sum(map(len, keys))))
    values = (row.values() if isinstance(row, Mapping) else repeat(1, len(row)) for row in keys)
    flat = list(chain.from_iterable(values))
    counts = np.array(
        [value if isinstance(value, numbers.Real) else np.nan for value in flat], float
    )
    if not (good := np.isfinite(counts) & ((counts >= 0) | (metric.rows != "counts"))).all():
        row = np.searchsorted(np.cumsum(list(map(len, keys))), good.argmin(), "right")
        raise ValueError(f"{name} has {flat[good.argmin()]!r:.60} in row {row}, which is no count")
    warn_if_misread_values(counts, metric, name)
    return Bags(keys, counts)


def _bag(row: Any, at: int, metric: Metric, name: str) -> Collection[Any]:
    if isinstance(row, Set | Mapping):
        return row
    if not isinstance(row, list | tuple | np.ndarray):
        raise TypeError(f"{name} has {row!r:.60} in row {at}, among sets")
    return Counter(row) if metric.rows == "counts" else set(row)


def _hex(items: Any, name: str) -> Packed:
    """Numbers in hexadecimal. `hex` drops zeros in front, so a short one gets them back."""
    digits = []
    for at, item in enumerate(items):
        if not (isinstance(item, str) and (found := _HEX.fullmatch(item))):
            raise ValueError(f"{name} has {item!r:.80} in row {at}, which is no hex string")
        digits.append(found[1])
    size = -(-max(map(len, digits)) // 2)
    octets = bytes.fromhex("".join(map(str.zfill, digits, repeat(2 * size))))
    fixed = len(set(map(len, digits))) == 1 and "x" not in items[0].lower()
    return Packed(np.frombuffer(octets, np.uint8).reshape(-1, size), 8 * size if fixed else None)


def _integers(items: Any, name: str) -> Packed | Columns | None:
    """Python's integers have no width, so their values must tell it."""
    if type(items[0]) is int and set(map(type, items)) == {int}:
        low, high = min(items), max(items)
        if max(high, -low) < 2**63 or (low >= 0 and high < 2**64):
            return None
        words = -(-max(high.bit_length(), (~low).bit_length() + 1 if low < 0 else 0) // 64)
        octets = b"".join((item % 2 ** (64 * words)).to_bytes(8 * words) for item in items)
        return Packed(np.frombuffer(octets, np.uint8).reshape(len(items), -1), None)
    if isinstance(items[0], list | tuple) and len(items[0]) > 1 and type(items[0][0]) is int:
        array = as_array(items, name)
        if array.dtype.kind == "i":
            signed_bytes = -128 <= array.min() < 0 and array.max() < 128
            return Columns([array.astype(np.int8) if signed_bytes else array])
    return None
