"""Reads one input under a named metric as rows: of numbers, of Python objects, or of strings."""

import numbers
import re
from collections import Counter, deque
from collections.abc import Callable, Collection, Mapping, Set, ValuesView
from itertools import chain, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers import frames, geometry
from sublinear._data.containers.arrays import RaggedError, as_array, column_arrays
from sublinear._data.containers.frames import Frame, is_fingerprint, is_instance, is_sparse
from sublinear._data.containers.labelled import align_series
from sublinear._data.guessing import refuse_if_guessing
from sublinear._support.arrays import Indices
from sublinear._support.checks import overflows_float, shown
from sublinear_kernels.distance.metrics import BIT_HAMMING, GREAT_CIRCLE, HAMMING

from . import mistakes
from .metrics import Metric
from .rows import Bags, Columns, Form, Packed, Sparse, check_rows, check_shape, sparse_rows

# Reverses the bits of each byte: RDKit packs the least significant bit first, unlike `Packed`.
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_MAX_FINGERPRINT_BITS = 2**20

_HEX = re.compile(r"\s*(?:0[xX])?([0-9a-fA-F]+)\s*")
_BINARY = re.compile(r"0b[01]+")
_HEX_AS_BYTES = re.compile(rb"(?:0[xX])?[0-9a-fA-F]{8,}\0*")
_N_SAMPLED = 64


def read_rows(X: Any, metric: Metric, name: str) -> Form:
    """Validate `X` for a named metric and return its rows. Errors call it `name`."""
    if is_sparse(X) and metric.row_kind not in ("packed", "sphere"):
        return sparse_rows(X, metric, name)
    if (geometries := geometry.geometry_of(X)) is not None:
        return _point_rows(geometries, metric, name)
    X, name = frames.unwrap_single_column(X.toarray() if is_sparse(X) else X, name)
    if isinstance(X, deque | ValuesView):
        X = list(X)
    X = align_series(X)
    if metric.row_kind == "sphere":
        X = geometry.select_lat_lon(X, name)
    if (form := _object_rows(X, metric, name)) is not None:
        return form
    try:
        form = numeric_rows(X, name)
    except RaggedError as error:
        hint = "; if the rows list their members, give each as a set"
        takes_sets = metric.row_kind in ("sets", "counts")
        raise ValueError(f"{error}{hint if takes_sets else ''}") from None
    if metric.row_kind == "sphere" and len(form.parts) > 1:
        form = Columns([np.column_stack(form.parts)])
    for part in form.parts:
        check_rows(part, metric, name)
    _guess_columns(form, X, metric, name)
    _guess_values(form, metric, name)
    return form


def _guess_columns(form: Columns, X: Any, metric: Metric, name: str) -> None:
    """Refuse columns whose names, in a frame or in named tuples, contradict the reading."""
    parts = form.parts
    names = form.names or []
    if isinstance(X, list | tuple) and len(X) and len(getattr(X[0], "_fields", ())) > 1:
        names = list(X[0]._fields)
        parts = np.hsplit(parts[0], parts[0].shape[1])
    if len(names) < 2:
        return
    if metric.is_default:
        mistakes.refuse_edge_list(parts, names, name)
    mistakes.refuse_misread_columns(parts, names, metric.name, name)
    if metric.is_default and geometry.are_lat_lon(names):
        _refuse_places(name)


def _guess_values(form: Columns, metric: Metric, name: str) -> None:
    def sample() -> tuple[Indices, NDArray[Any]]:
        ids = np.arange(0, form.shape[0], mistakes.sample_step(*form.shape))
        return ids, np.column_stack([part[ids] for part in form.parts])

    dtype = np.result_type(*{part.dtype for part in form.parts})
    mistakes.refuse_misread_rows(sample, form.shape, dtype, metric, name)


def numeric_rows(X: Any, name: str) -> Columns:
    """Convert `X` to rows of numbers, whose values are unchecked. A flat array is one column."""
    X = frames.unwrap(X, name)
    names = X.names if isinstance(X, Frame) and X.names else None
    arrays = column_arrays(X, name) if names else [as_array(X, name)]
    # A model that is given one item at a time returns batches of one vector.
    arrays = [array[:, 0] if array.ndim == 3 and array.shape[1] == 1 else array for array in arrays]
    for array in arrays:
        check_shape(array.shape, name)
    return Columns([array[:, None] if array.ndim == 1 else array for array in arrays], names)


def _object_rows(X: Any, metric: Metric, name: str) -> Form | None:
    """Read Python objects, going by the type of the first. None means that they are numbers."""
    holds_objects = isinstance(X, np.ndarray) and X.ndim in (1, 2) and X.dtype.kind in "OUTSV"
    if not (holds_objects or isinstance(X, list | tuple)) or not len(X):
        return None
    first = X[0]
    if is_instance(first, "shapely", "Geometry"):
        return _point_rows(X, metric, name)
    takes_strings = metric.row_kind == "packed" or metric.formula == HAMMING
    if takes_strings and isinstance(first, str | bytes | np.void):
        return _string_rows(X, metric, name)
    if all(map(is_sparse, X)) and metric.row_kind not in ("packed", "sphere"):
        return _stacked_sparse_rows(X, metric, name)
    takes_bits = metric.packs_booleans or metric.row_kind == "packed"
    if is_fingerprint(first) and (takes_bits or len(first) > _MAX_FINGERPRINT_BITS):
        return _fingerprint_rows(X, metric, name)
    if hasattr(first, "GetNonzeroElements") and metric.row_kind not in ("packed", "sphere"):
        return _count_vector_rows(X, metric, name)
    if metric.row_kind in ("sets", "counts") and _are_bags(X):
        return _bag_rows(X, metric, name)
    return _python_int_rows(X, metric, name) if metric.row_kind == "packed" else None


def _point_rows(geometries: Any, metric: Metric, name: str) -> Columns:
    """The coordinates of point geometries, in the order and the unit that the metric takes."""
    if metric.row_kind == "sphere":
        degrees = geometry.lat_lon_degrees(geometries, name)
        form = Columns([degrees if metric.formula == GREAT_CIRCLE else np.radians(degrees)])
    else:
        points = geometry.xy_coordinates(geometries, name)
        form = Columns([points], heights=geometry.height_range(geometries))
    if metric.is_default and getattr(getattr(geometries, "crs", None), "is_geographic", False):
        _refuse_places(name)
    check_rows(form.parts[0], metric, name)
    return form


def _refuse_places(name: str) -> None:
    """Refuse an input whose labels say that it holds places, when no metric is named."""
    refuse_if_guessing(
        f"{name} holds latitudes and longitudes, which would be read as points in a plane: name "
        "the metric, 'great_circle' for kilometres or 'euclidean' for degrees as lengths"
    )


def _common_length(vectors: Any, length_of: Callable[[Any], int], name: str) -> int:
    """Check that RDKit vectors all have the same class and length, and return that length."""
    cls = type(vectors[0])
    length = length_of(vectors[0])
    for i, vector in enumerate(vectors):
        if type(vector) is not cls:
            raise ValueError(f"{name} has {vector!r} in row {i}, among {cls.__name__} fingerprints")
        if length_of(vector) != length:
            raise ValueError(
                f"{name} is ragged: row {i} has length {length_of(vector)}, and row 0 has {length}"
            )
    return int(length)


def _fingerprint_rows(vectors: Any, metric: Metric, name: str) -> Packed | Bags:
    """Read RDKit bit vectors as packed bytes, never a byte per bit, or very long ones as sets."""
    from rdkit import DataStructs

    n_bits = _common_length(vectors, len, name)
    if n_bits <= _MAX_FINGERPRINT_BITS:
        buffer = b"".join(map(DataStructs.BitVectToBinaryText, vectors)).translate(_REVERSED_BITS)
        return Packed(np.frombuffer(buffer, np.uint8).reshape(len(vectors), -1), n_bits)
    if metric.formula in (HAMMING, BIT_HAMMING) or metric.row_kind == "sphere":
        raise ValueError(f"{name} has fingerprints of {n_bits} bits; fold them, or use 'tanimoto'")
    return _bag_rows([set(vector.GetOnBits()) for vector in vectors], metric, name)


def _stacked_sparse_rows(rows: Any, metric: Metric, name: str) -> Sparse:
    """Read a list of sparse matrices of one row, as a vectoriser gives for one text at a time."""
    from scipy.sparse import vstack

    for i, row in enumerate(rows):
        if row.shape not in ((rows[0].shape[-1],), (1, rows[0].shape[-1])):
            raise ValueError(
                f"{name} has a sparse matrix of shape {row.shape} in row {i}, but takes single "
                "rows of one width: join batches with scipy.sparse.vstack"
            )
    return sparse_rows(vstack([row.reshape(1, -1) for row in rows], format="csr"), metric, name)


def _count_vector_rows(vectors: Any, metric: Metric, name: str) -> Sparse | Bags:
    """Read RDKit count vectors. Those too long for int64 column indices are read as bags."""
    from scipy.sparse import csr_array

    n_columns = _common_length(vectors, type(vectors[0]).GetLength, name)
    rows = [vector.GetNonzeroElements() for vector in vectors]
    if n_columns >= 2**63:
        if metric.formula == HAMMING:  # which divides by the number of columns
            raise ValueError(f"{name} has unfolded count vectors; fold them for 'hamming'")
        return _bag_rows(rows, metric, name)
    indptr = np.cumsum([0, *map(len, rows)])
    indices = np.fromiter(chain.from_iterable(rows), np.int64, indptr[-1])
    counts = np.fromiter(chain.from_iterable(map(dict.values, rows)), np.float64, indptr[-1])
    matrix = csr_array((counts, indices, indptr), shape=(len(rows), n_columns))
    return sparse_rows(matrix, metric, name)


def _are_bags(rows: Any) -> bool:
    """Whether the first row that is no empty list is a set, a mapping or a list of words."""
    for row in rows:
        if not isinstance(row, list | tuple | np.ndarray) or not np.iterable(row):
            return isinstance(row, Set | Mapping)
        if len(row):
            is_text = isinstance(row[0], str | bytes)
            # Many strings "0" and "1" are columns of bits that were read as text.
            return is_text and not (len(row) > 2 and all(word in ("0", "1") for word in row))
    return False


def _bag_rows(rows: Any, metric: Metric, name: str) -> Bags:
    """Read sets, mappings from key to count, and lists of words. Members of a set count as 1."""
    bags: list[Any] = list(rows)
    classes = set(map(type, bags))
    if not all(issubclass(cls, Set | Mapping) for cls in classes):
        bags = [_as_bag(row, i, metric, name) for i, row in enumerate(bags)]
        classes = set(map(type, bags))
    if not any(issubclass(cls, Mapping) for cls in classes):
        return Bags(bags, np.broadcast_to(1.0, sum(map(len, bags))))
    row_values = (bag.values() if isinstance(bag, Mapping) else repeat(1, len(bag)) for bag in bags)
    values = list(chain.from_iterable(row_values))
    counts = np.array([value if _is_real(value) else np.nan for value in values], float)
    valid = np.isfinite(counts)
    if metric.row_kind == "counts":
        valid &= counts >= 0
    if not valid.all():
        pos = valid.argmin()
        row = np.searchsorted(np.cumsum(list(map(len, bags))), pos, "right")
        raise ValueError(f"{name} has {shown(values[pos])} in row {row}, which is no count")
    return Bags(bags, counts)


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not overflows_float(value)


def _as_bag(row: Any, i: int, metric: Metric, name: str) -> Collection[Any]:
    if isinstance(row, Set | Mapping):
        return row
    if not isinstance(row, list | tuple | np.ndarray):
        raise TypeError(f"{name} has {shown(row)} in row {i}, among sets")
    return Counter(row) if metric.row_kind == "counts" else set(row)


def _python_int_rows(rows: Any, metric: Metric, name: str) -> Packed | Columns | None:
    """Read Python integers as packed bits. They have no dtype, so their values decide the width.

    A row is one integer of any size, or a list of integers. Returns None where the ordinary
    conversion to an array will do.
    """
    if type(rows[0]) is int and set(map(type, rows)) == {int}:
        low = min(rows)
        high = max(rows)
        if max(high, -low) < 2**63 or (low >= 0 and high < 2**64):
            return None  # int64 or uint64 holds them
        n_bits = high.bit_length()
        if low < 0:  # two's complement, with its sign bit
            n_bits = max(n_bits, (~low).bit_length() + 1)
        n_words = (n_bits + 63) // 64
        buffer = b"".join((row % 2 ** (64 * n_words)).to_bytes(8 * n_words) for row in rows)
        return Packed(np.frombuffer(buffer, np.uint8).reshape(len(rows), -1), width=None)
    if isinstance(rows[0], list | tuple) and len(rows[0]) > 1 and type(rows[0][0]) is int:
        array = as_array(rows, name)
        if array.dtype.kind == "i":
            signed_bytes = -128 <= array.min() < 0 and array.max() < 128
            form = Columns([array.astype(np.int8) if signed_bytes else array])
            _guess_values(form, metric, name)
            return form
    return None


def _string_rows(rows: Any, metric: Metric, name: str) -> Columns | Packed:
    """Read strings or bytes as packed bits, or under "hamming" as one column for each letter."""
    is_packed = metric.row_kind == "packed"
    if not isinstance(rows[0], str):
        rows = _as_bytes(rows, name)
        if not all(map(_HEX_AS_BYTES.fullmatch, rows)):
            codes = _code_points(rows, name)
            n_bits = 8 * codes.shape[1]
            return Packed(codes, n_bits) if is_packed else Columns([codes], is_text=True)
        rows = [row.rstrip(b"\0").decode() for row in rows]
    if is_packed and _are_bit_strings(rows):
        bits = _code_points(rows, name) == ord("1")
        return Packed(np.packbits(bits, axis=1), bits.shape[1])
    if not is_packed:
        _check_types(rows, str, name)
    form = _hex_rows(rows, name) if is_packed else Columns([_code_points(rows, name)], is_text=True)
    sample = list(rows[:: max(1, len(rows) // _N_SAMPLED)])
    mistakes.refuse_misread_strings(sample, is_packed, name)
    return form


def _are_bit_strings(rows: Any) -> bool:
    """Whether the rows are equally long, and too rich in ones to be hex that lacks other digits."""
    length = len(rows[0])
    are_binary = all(
        isinstance(row, str) and len(row) == length and not row.strip("01") for row in rows
    )
    return are_binary and length >= 32 and any(row.count("01") >= 4 for row in rows)


def _check_types(rows: Any, expected: type, name: str) -> None:
    for i, row in enumerate(rows):
        if not isinstance(row, expected):
            raise ValueError(f"{name} has {shown(row)} in row {i}, among {expected.__name__} rows")


def _as_bytes(rows: Any, name: str) -> list[bytes]:
    """The rows as a list. NumPy's own conversion would drop the zeros that end a row."""
    if isinstance(rows, np.ndarray) and rows.dtype.kind in "SV":
        return rows.view(f"V{rows.itemsize}").tolist()
    _check_types(rows, bytes, name)
    return list(rows)


def _code_points(rows: Any, name: str) -> NDArray[Any]:
    """A row of numbers for each of some equally long strings or bytes."""
    lengths = np.fromiter(map(len, rows), np.int64, len(rows))
    is_odd = (lengths != lengths[0]) | (lengths == 0)
    if is_odd.any():
        raise ValueError(
            f"{name} has length {lengths[is_odd.argmax()]} in row {is_odd.argmax()}, and "
            f"{lengths[0]} in row 0: this metric needs rows of one length, above 0"
        )
    joined = "".join(rows) if isinstance(rows[0], str) else b"".join(rows)
    if isinstance(joined, str) and not joined.isascii():
        codes = np.frombuffer(joined.encode("utf-32-le", "surrogatepass"), "<u4")
    else:
        codes = np.frombuffer(joined.encode() if isinstance(joined, str) else joined, np.uint8)
    return codes.reshape(len(rows), -1)


def _hex_rows(strings: Any, name: str) -> Packed:
    """Read hex strings. Short ones are padded with the leading zeros that Python's `hex` drops."""
    if all(isinstance(string, str) and _BINARY.fullmatch(string) for string in strings):
        strings = [hex(int(string, 2)) for string in strings]  # as Python's `bin` writes them
    digits = []
    for i, string in enumerate(strings):
        match = _HEX.fullmatch(string) if isinstance(string, str) else None
        if match is None:
            raise ValueError(
                f"{name} has {shown(string)} in row {i}, which is no hex string: convert decimal "
                "text with int, and base64 with base64.b64decode; 'hamming' compares letters"
            )
        digits.append(match[1])
    n_bytes = (max(map(len, digits)) + 1) // 2
    buffer = bytes.fromhex("".join(map(str.zfill, digits, repeat(2 * n_bytes))))
    # Equally long strings without "0x" are digests of a fixed width. Others are plain numbers.
    fixed_width = len(set(map(len, digits))) == 1 and "x" not in strings[0].lower()
    width = 8 * n_bytes if fixed_width else None
    return Packed(np.frombuffer(buffer, np.uint8).reshape(-1, n_bytes), width)
