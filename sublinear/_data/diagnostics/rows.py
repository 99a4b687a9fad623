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
_MAX_ID = 10**9  # larger numbers are more often times
_MIN_DIGITS = 30  # so many random hex digits hold no letter with a probability below 1e-6
# The letters of Thai, Lao, Tibetan, Myanmar, Khmer, Japanese and Chinese.
_UNSPACED_RUN = re.compile(
    "[\u0e00-\u0eff\u0f40-\u0fbc\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\uff66-\uff9f]+"
)
_MIN_UNSPACED_FRACTION = 0.05


def _are_whole(values: NDArray[Any]) -> bool:
    return values.dtype.kind in "iu" or (values.dtype.kind == "f" and not (values % 1).any())


def are_pairs_of_ids(values: NDArray[Any], names: list[Any], **_: Any) -> bool:
    """Whether the rows are `(i, j)` or `(i, j, distance)`, as edges and neighbours are listed.

    Without telling names, the pairs must be distinct, and some id must be in both columns. Also,
    all must have `i < j` or all `i > j`, or each be there both ways round, or the ids have no gap.
    """
    ends = values[:, :2]
    if values.shape[1] not in (2, 3) or not _are_whole(ends) or ends.min() < 0:
        return False
    if tuple(str(name).lower() for name in names[:2]) in _EDGE_NAMES:
        return True
    first, second = ends.T
    if len(values) < 3 or (first == second).any() or not np.isin(first, second).any():
        return False
    pairs = set(map(tuple, ends.tolist()))
    n_mirrored = sum(pair[::-1] in pairs for pair in pairs)
    is_ordered = len(set(first < second)) == 1
    has_no_gap = ends.min() <= 1 and len(np.unique(ends)) > ends.max() - ends.min()
    is_listed = is_ordered or n_mirrored == len(pairs) or (has_no_gap and not n_mirrored)
    return bool(len(pairs) == len(values) and is_listed)


def id_column(values: NDArray[Any], names: list[Any], n_rows: int, **_: Any) -> str | None:
    """A column of mostly distinct whole numbers with the name or the values of an id."""
    n_sampled, width = values.shape
    if width < 2 or n_sampled < 2 or values.dtype == bool:
        return None
    for k, name in enumerate(names):
        if isinstance(name, str) and _ID_NAME.fullmatch(name) and _are_whole(values[:, k]):
            if 2 * len(np.unique(values[:, k])) >= n_sampled:
                return repr(name)
    is_whole = (values % 1 == 0).all(axis=0)
    # Where all columns are whole numbers, an id is first or last.
    for k in [0, width - 1] if is_whole.all() else np.flatnonzero(is_whole).tolist():
        is_distinct = len(np.unique(values[:, k])) == n_sampled
        if width > 2 and is_distinct and _has_values_of_an_id(values, k, n_rows):
            return repr(names[k] if names else k)
    return None


def _has_values_of_an_id(values: NDArray[Any], k: int, n_rows: int) -> bool:
    """Whether the distinct whole numbers of column `k` count the rows, or dwarf the other columns.

    The fewer the rows, and the more the other columns resemble it, the clearer it must be.
    """
    column = values[:, k].astype(np.float64)
    others = np.delete(values, k, axis=1).astype(np.float64)
    if max(np.abs(column).max(), np.abs(others).max()) >= _MAX_ID:
        return False
    has_fractions = not _are_whole(others)
    steps = np.diff(others, axis=0)
    goes_up_and_down = ((steps > 0).any(axis=0) & (steps < 0).any(axis=0)).any()
    if len(column) < 8:
        return bool(len(column) >= 4 and has_fractions and (np.diff(column) == 1).all())
    is_dense = np.ptp(column) < 2 * n_rows
    ascends = (np.diff(column) > 0).all()
    dominates = np.ptp(column) > 100 * np.ptp(others, axis=0).max()
    looks_like_id = (is_dense and ascends) or (has_fractions and (is_dense or dominates))
    return bool(goes_up_and_down and looks_like_id)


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
    """Whether most longitudes exceed a full turn in radians, or half a turn with few digits."""
    longitude = np.median(np.abs(values[:, 1].astype(np.float64)))
    return bool(longitude > (2 * math.pi if _have_many_digits(values) else math.pi))


def are_places(values: NDArray[Any] | None, **_: Any) -> bool:
    """Whether two columns, in either order, span the globe in degrees or lie in a region of it.

    A region is off the origin and off the diagonal, where made-up points in a plane seldom are.
    """
    if values is None or values.shape[1] != 2 or values.dtype.kind != "f" or _are_whole(values):
        return False
    smaller, larger = np.sort(np.abs(values).max(axis=0))
    if smaller > 90 or larger > 180:
        return False
    if smaller > 40 and larger > 120 and (values.min(axis=0) < -20).all():
        return bool(larger > 1.5 * smaller)
    extent = np.ptp(values, axis=0).min()
    is_off_origin = np.abs(values).min(axis=0).max() > max(5, extent / 2)
    return bool(is_off_origin and np.ptp(np.median(values, axis=0)) > max(1, extent / 2))


def _have_many_digits(values: NDArray[Any]) -> bool:
    """Whether most values have over five decimals, as a conversion to radians leaves them."""
    rounded = values.astype(np.float64).round(5).astype(values.dtype)
    return bool((rounded != values).mean() > 0.5)


def are_radians(values: NDArray[Any], **_: Any) -> bool:
    """Whether all coordinates are valid radians, with many digits.

    As degrees, all of them would lie in the Gulf of Guinea. Points that fill the unit square are
    taken for synthetic data.
    """
    angles = values.astype(np.float64)
    in_range = (np.abs(angles) <= (math.pi / 2, 2 * math.pi)).all()
    fills_unit_square = 0 <= angles.min() and angles.max() <= 1 and np.ptp(angles, 0).min() > 0.6
    is_converted = in_range and _have_many_digits(values)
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


def unspaced_fraction(sample: list[str], **_: Any) -> float | None:
    """The fraction of the texts that are mostly long runs of an unspaced script, unless few are."""

    def is_unspaced(text: str) -> bool:
        runs = _UNSPACED_RUN.findall(text)
        n_letters = sum(map(len, runs))
        return 2 * n_letters > len(text) and n_letters >= 4 * len(runs)

    n_unspaced = sum(is_unspaced(text) for text in sample if not text.isascii())
    return n_unspaced / len(sample) if n_unspaced > _MIN_UNSPACED_FRACTION * len(sample) else None
