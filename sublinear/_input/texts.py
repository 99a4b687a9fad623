"""Input validation for `shingles`: reads a column of texts from any container, in batches."""

from collections.abc import Iterable, Iterator, Mapping, Set
from itertools import islice
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from sublinear._data.containers.frames import column_batches
from sublinear._storage.files.rows import FileRows
from sublinear._support.checks import shown

_READ_ROWS = 2048
_BATCH_CHARACTERS = 2**19  # longer reads are split, on average to at most this
_N_MEASURED = 32  # texts of each read, whose lengths stand for all


class TextBatch(NamedTuple):
    """Consecutive rows: the texts, and for each missing one, the number of texts before it."""

    texts: list[str]
    missing: tuple[int, ...] = ()


def text_batches(texts: Any) -> Iterator[TextBatch]:
    """Read all the rows, as batches of similar total length."""
    n_read = 0
    for values in _value_batches(texts):
        measured = values[:: len(values) // _N_MEASURED + 1]
        length = sum(len(value) for value in measured if isinstance(value, str | bytes))
        step = _BATCH_CHARACTERS * len(measured) // (length + 1) + 1
        for start in range(0, len(values), step):
            yield _as_batch(values[start : start + step], texts, n_read + start)
        n_read += len(values)


def _as_batch(values: list[Any], texts: Any, first_row: int) -> TextBatch:
    if set(map(type, values)) == {str}:
        return TextBatch(values)
    present: list[str] = []
    missing = []
    for row, value in enumerate(values, first_row):
        if isinstance(value, str):
            present.append(value)
        elif isinstance(value, bytes):
            try:
                present.append(value.decode())
            except UnicodeDecodeError as error:
                raise ValueError(
                    f"texts has bytes in {_place(texts, row)} that are not UTF-8, at byte "
                    f"{error.start}: decode them with their own encoding"
                ) from None
        elif _is_missing(value):
            missing.append(len(present))
        else:
            raise _not_text_error(value, _place(texts, row))
    return TextBatch(present, tuple(missing))


def _value_batches(texts: Any) -> Iterator[list[Any]]:
    if isinstance(texts, FileRows):
        return texts._value_batches(_READ_ROWS)
    if (batches := column_batches(texts, "texts", _READ_ROWS)) is not None:
        return batches
    if isinstance(texts, str | bytes | PathLike):
        raise TypeError(
            f"texts must hold many texts, but is one {type(texts).__name__}: give [text] for one "
            "text, or open_rows(path, column=...) for files"
        )
    # Iterating over a table gives the names of its columns.
    is_table = hasattr(type(texts), "columns")
    if is_table or isinstance(texts, Set | Mapping) or not isinstance(texts, Iterable):
        hint = ": collect it, and select a column" if hasattr(texts, "collect") else ""
        raise TypeError(
            f"texts must be a list or a column of strings, not {type(texts).__name__}{hint}"
        )
    if isinstance(texts, list):  # slices are far faster than iterating
        return (texts[k : k + _READ_ROWS] for k in range(0, len(texts), _READ_ROWS))
    remaining = iter(texts)
    return iter(lambda: list(islice(remaining, _READ_ROWS)), [])


def _is_missing(value: Any) -> bool:
    is_nan = isinstance(value, float | np.floating) and np.isnan(value)
    return value is None or is_nan or type(value).__name__ in ("NAType", "MaskedConstant")


def _place(texts: Any, row: int) -> str:
    if isinstance(texts, FileRows):
        path, row_in_file = texts.locate(row)
        return f"row {row} (row {row_in_file} of {path})"
    return f"row {row}"


def _not_text_error(value: Any, where: str) -> TypeError:
    hint = ""
    if isinstance(value, list | tuple | np.ndarray):
        hint = ": join each row's words with spaces"
    elif isinstance(value, Mapping):
        hint = ": select the field that holds the text"
    return TypeError(f"texts has {shown(value)} in {where}, which is no string{hint}")
