"""Input validation for `shingles`: reads a column of texts from any container, in batches."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from itertools import islice
from os import PathLike
from typing import Any, TypeVar

import numpy as np

from sublinear._data.containers.frames import column_batches
from sublinear._storage.files.rows import FileRows
from sublinear._support.formatting import shown

T = TypeVar("T")

_READ_ROWS = 2048
_BATCH_CHARACTERS = 2**19  # longer reads are split, on average to at most this
_N_MEASURED = 32  # texts of each read, whose lengths stand for all


def encoded_batches(texts: Any, encode: Callable[[list[str]], T]) -> Iterator[T]:
    """Apply `encode` to consecutive lists of the texts.

    It must raise `TypeError` for a value that is no string, which saves a pass to check them.
    """
    n_read = 0
    for values in _value_batches(texts):
        try:
            measured = values[:: len(values) // _N_MEASURED + 1]
            step = _BATCH_CHARACTERS * len(measured) // (sum(map(len, measured)) + 1) + 1
            yield from (encode(values[k : k + step]) for k in range(0, len(values), step))
        except TypeError:
            row = next(k for k, value in enumerate(values) if not isinstance(value, str))
            raise _not_text_error(texts, values[row], n_read + row) from None
        n_read += len(values)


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
    remaining = iter(texts)
    return iter(lambda: list(islice(remaining, _READ_ROWS)), [])


def _not_text_error(texts: Any, value: Any, row: int) -> Exception:
    where = f"row {row}"
    if isinstance(texts, FileRows):
        path, row_in_file = texts.locate(row)
        where += f", which is row {row_in_file} of {path}"
    is_nan = isinstance(value, float | np.floating) and np.isnan(value)
    if value is None or is_nan or type(value).__name__ in ("NAType", "MaskedConstant"):
        return ValueError(f"texts has a missing value in {where}: drop that row, or fill it in")
    hint = ""
    if isinstance(value, bytes):
        hint = ": decode it first"
    elif isinstance(value, list | tuple | np.ndarray):
        hint = ": join each row's words with spaces"
    elif isinstance(value, Mapping):
        hint = ": select the field that holds the text"
    return TypeError(f"texts has {shown(value)} in {where}, which is no string{hint}")
