"""Reads inputs in which each row is a string or bytes: a hash, or a sequence of letters."""

import re
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.guesses.rows import refuse_misread_strings
from sublinear._data.items.metrics import Metric
from sublinear._support.formatting import shown

from .kinds import Columns, Packed

_HEX = re.compile(r"\s*(?:0[xX])?([0-9a-fA-F]+)\s*")
_BINARY = re.compile(r"0b[01]+")
_HEX_AS_BYTES = re.compile(rb"(?:0[xX])?[0-9a-fA-F]{8,}\0*")
_N_SAMPLED = 64


def string_rows(rows: Any, metric: Metric, name: str) -> Columns | Packed:
    """Read strings or bytes as packed bits, or under "hamming" as one column for each letter."""
    if not isinstance(rows[0], str):
        rows = _as_bytes(rows, name)
        if not all(map(_HEX_AS_BYTES.fullmatch, rows)):
            octets = _code_points(rows, name)
            if metric.row_kind == "packed":
                return Packed(octets, 8 * octets.shape[1])
            return Columns([octets], is_text=True)
        rows = [row.rstrip(b"\0").decode() for row in rows]
    if metric.row_kind == "packed" and _are_bit_strings(rows):
        bits = _code_points(rows, name) == ord("1")
        return Packed(np.packbits(bits, axis=1), bits.shape[1])
    form = _hex_rows(rows, name) if metric.row_kind == "packed" else _letter_rows(rows, name)
    sample = list(rows[:: max(1, len(rows) // _N_SAMPLED)])
    refuse_misread_strings(sample, metric.row_kind == "packed", name)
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


def _letter_rows(strings: Any, name: str) -> Columns:
    _check_types(strings, str, name)
    return Columns([_code_points(strings, name)], is_text=True)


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
