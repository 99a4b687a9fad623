"""The tests that `table.py` applies to a sample of the rows. The sample is never empty."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

_ID_NAME = re.compile(
    r"(?i:|unnamed: ?\d+|\.*\d*_*index(_level_\d+)?_*|level_\d+|row_?(id|nr|no|num|number)?"
    r"|(.*[\W_])?(id|idx|index|uid|oid|fid|objectid|key))|.*[a-z]I[dD]"
)
_EDGE_NAMES = {("source", "target"), ("src", "dst"), ("from", "to"), ("i", "j"), ("row", "col")}
_MIN_ROWS_FOR_UNNAMED_ID = 8
_MIN_DIGITS = 30  # so many random hex digits hold no letter with a probability below 1e-6


def _are_whole(values: NDArray[Any]) -> bool:
    return values.dtype.kind in "iu" or (values.dtype.kind == "f" and not (values % 1).any())


def are_pairs_of_ids(values: NDArray[Any], names: list[Any], **_: Any) -> bool:
    """Whether the rows are `(i, j)` or `(i, j, distance)`, as a search for neighbours lists them.

    Without telling names, the pairs must be distinct, some id must be in both columns, and either
    all have `i < j`, or all `i > j`, or each is there both ways round.
    """
    ends = values[:, :2]
    if values.shape[1] not in (2, 3) or not _are_whole(ends) or ends.min() < 0:
        return False
    if tuple(str(name).lower() for name in names[:2]) in _EDGE_NAMES:
        return True
    first, second = ends.T
    if len(values) < 3 or (values.shape[1] == 3 and _are_whole(values)) or (first == second).any():
        return False
    pairs = set(map(tuple, ends.tolist()))
    is_ordered = len(set(first < second)) == 1
    is_symmetric = all(pair[::-1] in pairs for pair in pairs)
    is_chained = bool(np.isin(first, second).any())
    return len(pairs) == len(values) and is_chained and (is_ordered or is_symmetric)


def id_column(values: NDArray[Any], names: list[Any], n_rows: int, **_: Any) -> str | None:
    """A column of mostly distinct whole numbers that is named like an id, or holds row numbers."""
    n_sampled, width = values.shape
    if width < 2 or n_sampled < 2:
        return None
    for k, name in enumerate(names):
        if isinstance(name, str) and _ID_NAME.fullmatch(name) and _are_whole(values[:, k]):
            if 2 * len(np.unique(values[:, k])) >= n_sampled:
                return repr(name)
    if width > 2 and n_sampled >= _MIN_ROWS_FOR_UNNAMED_ID:
        for k in (0, width - 1):
            if _holds_row_numbers(values, k, n_rows):
                return repr(names[k] if names else k)
    return None


def _holds_row_numbers(values: NDArray[Any], k: int, n_rows: int) -> bool:
    """Whether column `k` counts the rows, perhaps filtered or shuffled, and the others do not."""
    column = values[:, k]
    if not _are_whole(column) or len(np.unique(column)) < len(column):
        return False
    others = np.delete(values, k, axis=1)
    goes_up_and_down = (others[1:] > others[:-1]).any(0) & (others[1:] < others[:-1]).any(0)
    is_dense = float(column.max()) - float(column.min()) < 2 * n_rows
    ascends = (column[1:] > column[:-1]).all()
    return bool(is_dense and goes_up_and_down.any() and (ascends or not _are_whole(others)))


def are_pairwise_matrix(values: NDArray[Any], n_rows: int, step: int, **_: Any) -> bool:
    """Whether the rows make a symmetric matrix with a diagonal of 0, or a full one with 1."""
    if values.shape[1] != n_rows or len(values) < 3:
        return False
    square = values[:, ::step][:, : len(values)].astype(np.float64)
    if np.abs(square).max() > 1e150 or not np.allclose(square, square.T, rtol=1e-4, atol=0):
        return False
    tolerance = 1e-3 * np.abs(square).max()
    has_zero_diagonal = np.abs(square.diagonal()).max() < tolerance
    has_unit_diagonal = np.abs(square.diagonal() - 1).max() < min(tolerance, 1e-3)
    is_full = 2 * np.count_nonzero(square) > square.size
    return bool(has_zero_diagonal or (has_unit_diagonal and is_full))


def have_one_column(values: NDArray[Any], **_: Any) -> bool:
    """Whether there are several rows of a single number, as a single vector gives."""
    return values.shape[1] == 1 and len(values) > 1


def are_degrees(values: NDArray[Any], **_: Any) -> bool:
    """Whether most longitudes exceed a full turn in radians."""
    return bool(np.median(np.abs(values[:, 1].astype(np.float64))) > 2 * math.pi)


def are_radians(values: NDArray[Any], **_: Any) -> bool:
    """Whether all coordinates are valid radians, with the many digits that a conversion leaves.

    As degrees, all of them would lie in the Gulf of Guinea. Points that fill the unit square are
    taken for synthetic data.
    """
    angles = values.astype(np.float64)
    in_range = (np.abs(angles) <= (math.pi / 2, 2 * math.pi)).all()
    has_many_digits = angles.round(5).astype(values.dtype) != values
    fills_unit_square = 0 <= angles.min() and angles.max() <= 1 and np.ptp(angles, 0).min() > 0.6
    is_converted = in_range and has_many_digits.mean() > 0.5
    return bool(len(angles) > 1 and is_converted and not fills_unit_square)


def are_signs(values: NDArray[Any], **_: Any) -> bool:
    """Whether each column is one bit, written as -1 or 1."""
    return values.shape[1] > 1 and values.min() == -1 and (np.abs(values) == 1).all()


def narrower_signed_dtype(values: NDArray[Any], **_: Any) -> str | None:
    """The narrower dtype that signed values fill. A single column of small numbers fills none."""
    if values.dtype.kind != "i" or values.min() >= 0:
        return None
    n_bits = 1 + max(~int(values.min()), int(values.max())).bit_length()
    if n_bits <= 8 and values.shape[1] > 1 and values.itemsize > 1:
        return "int8"
    return f"int{n_bits}" if n_bits in (16, 32) and n_bits < 8 * values.itemsize else None


def range_of_non_binary_values(values: NDArray[Any], **_: Any) -> tuple[Any, Any] | None:
    """The least and the greatest value, unless the values mark the members of sets."""
    if values.dtype == bool or not values.size:
        return None
    low = values.min()
    high = values.max()
    is_mask = ((values == 0) | (values == (high or low))).all()
    # Of fractional weights, the user may well mean the sets of non-zero columns.
    all_rows_same_set = values.ndim == 2 and values.all()
    return (low, high) if not is_mask and (all_rows_same_set or _are_whole(values)) else None


def are_decimal(strings: list[str], **_: Any) -> bool:
    """Whether the strings are long numbers without a hex letter, that are not binary."""
    if not all(re.fullmatch(r"\s*\d+\s*", string) for string in strings):
        return False
    significant = "".join(string.strip().lstrip("0") for string in strings)
    return len(significant) >= _MIN_DIGITS and len(set(significant)) > 4


def are_hex(strings: list[str], **_: Any) -> bool:
    """Whether the strings are at least 8 hex digits, with both numerals and letters."""
    text = "".join(strings).lower()
    has_both = re.search("[2-9]", text) and re.search("[a-f]", text)
    return bool(has_both) and all(re.fullmatch(r"(?i)(0x)?[0-9a-f]{8,}", s) for s in strings)


def are_printed_lists(strings: list[str], **_: Any) -> bool:
    """Whether each string is numbers with commas or spaces between them."""
    printed = re.compile(r"[\[({]? *[-+.\de]+([, ]+[-+.\de]+)+ *[\])}]?")
    return all(map(printed.fullmatch, strings))
