"""Guesses from a sample of the rows, that they are not what their metric takes."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .switch import guess

Sample = Callable[[], tuple[NDArray[np.int64], NDArray[Any]]]  # gives row numbers and those rows

_MIN_DIGITS = 30  # so many random hex digits hold no letter with a probability below 1e-6
_NUMBER = r"[-+.\de]+"
# Without brackets or commas, groups of digits are more often a telephone number or a time.
_PRINTED_VECTOR = re.compile(
    rf"[\[({{] *{_NUMBER}([, ]+{_NUMBER})+ *[\])}}]|{_NUMBER}( *[,;] *{_NUMBER})+"
    r"|-?\d(\.\d*)?(\s+-?\d(\.\d*)?)+"
)


@guess
def refuse_misread_rows(
    sample: Sample, shape: tuple[int, int], dtype: np.dtype[Any], metric: str | None, name: str
) -> str | None:
    """`metric` is None if none was named. The sample is read only if it can tell something."""
    n_rows, width = shape
    if metric in ("cosine", "angular") and width == 1 and n_rows > 1:
        return f"{name} has one number a row, so all rows are parallel: give one vector a row"
    if metric is None and n_rows == width and _are_pairwise(*sample()):
        return (
            f"{name} looks like a matrix of distances, similarities or edges, but each row would "
            "be read as a point: name the metric, which for distances is 'precomputed'"
        )
    if metric == "haversine" and _are_degrees(sample()[1]):
        return (
            f"{name} looks like degrees, but 'haversine' takes radians: use 'great_circle', with "
            "a radius in kilometres"
        )
    if metric == "great_circle" and _are_radians(sample()[1]):
        return (
            f"{name} looks like radians, but 'great_circle' takes degrees: give "
            f"numpy.degrees({name}), or use 'haversine'"
        )
    if (
        metric in ("jaccard", "contained_in", "contains")
        and dtype.kind != "b"
        and _are_no_sets(sample()[1])
    ):
        return (
            f"{name} does not look like sets, but this metric only asks which columns "
            "are not zero: give token ids as a set for each row, or use 'hamming' for MinHash "
            "signatures, 'bit_jaccard' for packed bytes, or 'weighted_jaccard' for counts"
        )
    if metric in ("bit_hamming", "bit_jaccard") and dtype.kind == "i":
        return _misread_signs(sample()[1], name)
    return None


def _are_pairwise(ids: NDArray[np.int64], rows: NDArray[Any]) -> bool:
    """Whether the rows are from a matrix with a diagonal of 0, or a full one with 1."""
    square = rows[:, ids].astype(np.float64)
    if len(ids) < 3:
        return False
    tolerance = 1e-3 * np.abs(square).max()
    is_symmetric = np.allclose(square, square.T, rtol=1e-4, atol=1e-2 * tolerance)
    if np.abs(square.diagonal()).max() < tolerance:  # times of travel need not be symmetric
        is_full = np.count_nonzero(square > 0) >= square.size - len(square)
        return bool(is_symmetric or (is_full and len(square) > 3))
    has_unit_diagonal = np.abs(square.diagonal() - 1).max() < min(tolerance, 1e-3)
    return bool(is_symmetric and has_unit_diagonal and 2 * np.count_nonzero(square) > square.size)


def _are_degrees(places: NDArray[Any]) -> bool:
    """Whether longitudes lie beyond 2 pi, by more than a few that have wrapped around would."""
    turns = np.abs(places[:, 1].astype(np.float64)) / np.float32(2 * math.pi)
    return bool(np.count_nonzero(turns > 1) > len(turns) / 10 or turns.max(initial=0) > 4)


def _are_radians(places: NDArray[Any]) -> bool:
    """Whether all coordinates are valid radians, with more digits than a person types.

    As degrees, all would lie in the Gulf of Guinea. Made-up places around (0, 0) are let through.
    """
    angles = places.astype(np.float64)
    if len(angles) < 2 or (np.abs(angles) > (math.pi / 2, 2 * math.pi)).any():
        return False
    margin = np.ptp(angles, axis=0)
    is_around_origin = np.abs(angles).max() <= 1 and (np.abs(angles).min(axis=0) <= margin).all()
    has_many_digits = (angles.round(3).astype(places.dtype) != places).mean() > 0.5
    return bool(has_many_digits and not is_around_origin)


def _are_no_sets(rows: NDArray[Any]) -> bool:
    """Whether several different values fill most columns, or look like token ids or packed bits."""
    is_member = rows != 0
    values = rows[is_member]
    if not len(values) or values.min() == values.max():
        return False
    if 2 * len(values) > rows.size:
        return True
    is_padded = len(rows) > 1 and (is_member[:, :-1] >= is_member[:, 1:]).all()
    is_packed = values.max() < 256 and np.isin(values, (16, 32, 64, 128)).mean() > 0.25
    return bool(rows.dtype.kind in "iu" and values.max() >= 64 and (is_padded or is_packed))


def _misread_signs(rows: NDArray[Any], name: str) -> str | None:
    """A negative number sets all the high bits of its dtype, so it must fill that dtype."""
    if rows.min(initial=0) == 0:
        return None
    has_columns = rows.shape[1] > 1
    if has_columns and (np.abs(rows) == 1).all():
        return f"{name} holds only -1 and 1, which would be read as packed bits: give {name} > 0"
    n_bits = max(8, 1 + max(~int(rows.min()), int(rows.max())).bit_length())
    if n_bits < 8 * rows.itemsize and (n_bits in (16, 32) or (n_bits == 8 and has_columns)):
        return (
            f"{name} looks like int{n_bits} values held in a wider dtype, where each sign would "
            f"count as many bits: convert it to int{n_bits}"
        )
    return None


@guess
def refuse_misread_strings(strings: list[str], is_packed: bool, name: str) -> str | None:
    """`strings` is a sample. They are read as hex if `is_packed`, and otherwise as characters."""
    if is_packed:
        digits = "".join(string.strip().lstrip("0") for string in strings)
        if digits.isdigit() and len(digits) >= _MIN_DIGITS and len(set(digits)) > 4:
            return (
                f"{name} looks like decimal numbers, but text is read as hex: give "
                f"[int(text) for text in {name}], or start each with '0x'"
            )
        return None
    text = "".join(strings).lower()
    are_hex = all(re.fullmatch(r"(?i)(0x)?[0-9a-f]{8,}", string) for string in strings)
    if are_hex and re.search("[2-9]", text) and re.search("[a-f]", text):
        return (
            f"{name} looks like hashes in hex, but 'hamming' compares characters: use "
            "'bit_hamming' to count bits"
        )
    if all(map(_PRINTED_VECTOR.fullmatch, strings)):
        return (
            f"{name} looks like vectors written as text, but 'hamming' compares characters: parse "
            "them first, as json.loads does"
        )
    return None
