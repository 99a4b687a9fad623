"""Concatenates the reference rows (`against`) and `X`, when at least one of the two is stored.

An input that is in memory gets a reader too, so that deduplication can treat both alike.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.concatenation import concatenate_dense
from sublinear._data.items.forms.kinds import Bags, Columns, Form, Packed, Sparse
from sublinear._data.items.forms.reading import read_rows
from sublinear._data.items.matching import (
    can_hold,
    check_both_text,
    check_widths,
    common_dtype,
    sets_mismatch_error,
)
from sublinear._data.items.metrics import Metric, metric_named
from sublinear._data.items.source import Source
from sublinear._support.checks import DEFAULT_MEMORY
from sublinear._support.run import Run
from sublinear._support.scratch import Scratch

from .chunked_reader import ChunkedReader
from .conversion import RowConverter
from .detect import as_stored, is_stored
from .protocol import Job


@dataclass(frozen=True)
class ConcatenatedRows:
    """The rows of `against`, then those of `X`. Neither is empty, and their kernel forms match."""

    against: ChunkedReader | None
    X: ChunkedReader

    @property
    def readers(self) -> list[ChunkedReader]:
        """The readers in order: that of `against`, if there is one, and that of `X`."""
        return [self.against, self.X] if self.against else [self.X]

    @property
    def n_reference(self) -> int:
        """The number of rows of `against`."""
        return self.against.n if self.against else 0

    @property
    def nbytes(self) -> int:
        """The size of all rows in kernel form."""
        return (self.n_reference + self.X.n) * self.X.template.query_rows.nbytes

    def on_cluster(self, memory: int) -> bool:
        """Whether an input is on a Dask cluster, and any other is small enough to be sent there."""
        local_bytes = [reader.n * reader.row_bytes for reader in self.readers if not reader.remote]
        return len(local_bytes) < len(self.readers) and sum(local_bytes) <= memory

    def needs_file(self, memory: int) -> bool:
        """Whether `materialise` would copy the rows to a temporary file.

        It does if they take over a quarter of the budget, and cannot be used in place.
        """
        return 4 * self.nbytes > memory and (bool(self.against) or self.X.in_place() is None)

    def materialise(self, scratch: Scratch, run: Run) -> Source:
        """Validate all rows in one pass, and return them as one array with random access.

        That array is the input's own memory map, a copy on the heap, or a mapped temporary file.
        """
        memory = scratch.memory
        zero_row = self.X.template.query_rows
        shape = self.n_reference + self.X.n, zero_row.shape[1]
        rows = None if self.against else self.X.in_place()
        if rows is not None:
            self.X.copy_to(None, offset=0, memory=memory, run=run)  # only validates
        elif not self.needs_file(memory):
            rows = scratch.zeros(shape, zero_row.dtype)
            self._copy_to(rows, memory, run)
        else:
            with scratch.on_disk(shape, zero_row.dtype) as file:
                self._copy_to(file, memory, run)
                file.expect_scattered_reads()
            rows = file.array
        return replace(self.X.form.source(rows), n_reference=self.n_reference)

    def check_unchanged(self) -> None:
        """Raise if a file of `open_rows` has changed. Call it last: rows may be used in place."""
        for reader in self.readers:
            if hasattr(reader, "check_unchanged"):
                reader.check_unchanged()

    def _copy_to(self, out: Any, memory: int, run: Run) -> None:
        if self.against:
            self.against.copy_to(out, offset=0, memory=memory, run=run)
        self.X.copy_to(out, offset=self.n_reference, memory=memory, run=run)


def concatenated_rows(X: Any, against: Any, metric: Any) -> ConcatenatedRows | Source | None:
    """Open both inputs. Returns None if neither is stored, and an empty source if `X` is empty."""
    inputs = {"X": X} if against is None else {"against": against, "X": X}
    readers = {
        name: as_stored(data, metric, name)
        for name, data in inputs.items()
        if is_stored(data, metric)
    }
    if not readers:
        return None
    for reader in readers.values():
        reader.guess_from_first_rows()
    stored = next(iter(readers.values()))
    metric = metric_named(metric)
    for name in inputs.keys() - readers.keys():  # the input that is in memory, if any
        form = read_rows(inputs[name], metric, name)
        if form.shape[0]:
            readers[name] = ChunkedReader(_as_array(form, name, stored), RowConverter(metric, name))
    # Drop empty inputs, and put `against` first.
    readers = {name: readers[name] for name in inputs if name in readers and readers[name].n}
    if "X" not in readers:
        return stored.form.source(stored.template.query_rows[:0])
    if len(readers) == 2:
        _match_forms(list(readers.values()), metric)
    return ConcatenatedRows(readers.get("against"), readers["X"])


def _match_forms(readers: list[ChunkedReader], metric: Metric) -> None:
    """Make two readers convert to the same kernel form, or raise if their widths differ."""
    first, second = readers
    is_packed = metric.row_kind == "packed"
    if not is_packed:
        check_widths({reader.name: reader.n_columns for reader in readers})
    if first.dtype != second.dtype and metric.row_kind != "sets":
        # Packed bits that are divided into columns differently keep their types. They are read as
        # big-endian, so that both give the same string of bits.
        same_columns = first.n_columns == second.n_columns
        has_booleans = np.bool_ in (first.dtype, second.dtype)
        keep_dtypes = is_packed and (has_booleans or not same_columns)
        common = None if keep_dtypes else _common_dtype(readers, metric)
        for reader in readers:
            dtype = reader.dtype if common is None else common
            reader.read_as(dtype.newbyteorder(">") if is_packed else dtype)
    if is_packed:
        check_widths({reader.name: _n_bits(reader) for reader in readers}, "bits")


def _common_dtype(readers: list[ChunkedReader], metric: Metric) -> np.dtype[Any] | None:
    """The dtype in which to compare two inputs, so that distances are the same as in memory.

    For packed bits, widening a negative integer adds copies of its sign bit. There the values
    decide, which takes an extra read.
    """
    narrow, wide = sorted((reader.dtype for reader in readers), key=lambda dtype: dtype.itemsize)
    if metric.row_kind == "packed" and narrow.kind == "i" and narrow.itemsize < wide.itemsize:
        return common_dtype(list(map(_extremes, readers)), metric)
    return common_dtype(readers, metric, by_value=False)


def _extremes(reader: ChunkedReader) -> NDArray[Any]:
    """An array that has the dtype of the rows, and their least and greatest values."""
    layout = reader.dtype, reader.n_columns
    job = Job(_chunk_extremes, merge=list.__add__, shared=layout, for_chunk=lambda start, end: 0)
    with Run(workers=1) as run:
        return np.array(reader.run_pass(job, True, DEFAULT_MEMORY, run), reader.dtype)


def _chunk_extremes(space: Any, start: int, run: Run, layout: Any, argument: int) -> list[Any]:
    """The `Job.work` of `_extremes`. Packed rows are the bytes of the integers, with padding."""
    dtype, n_columns = layout
    values = space.query_rows.view(dtype)[:, :n_columns]
    return [values.min(), values.max()]


def _n_bits(reader: ChunkedReader) -> int:
    """The width of a row in bits, or 0 if the kernel form is not packed bits."""
    return getattr(reader.template, "width", 0)


def _as_array(form: Form, name: str, stored: ChunkedReader) -> Any:
    """Rows in memory as an array, in the dtype of the `stored` input if that changes no value."""
    if isinstance(form, Bags):
        raise sets_mismatch_error(name, stored.name)
    if not isinstance(form, Columns):
        return _DenseView(form, _n_bits(stored))
    check_both_text({name: form.is_text, stored.name: False})
    if stored.metric.row_kind == "packed":  # where a cast to another dtype changes the bits
        if len(form.parts) == 1:
            return form.parts[0]
        if all(part.dtype == bool for part in form.parts):
            return np.column_stack(form.parts)
        big_endian = [part.astype(part.dtype.newbyteorder(">"), "C") for part in form.parts]
        octets = np.column_stack([part.view(np.uint8) for part in big_endian])
        return _DenseView(Packed(octets, 8 * octets.shape[1]), _n_bits(stored))
    array = concatenate_dense({name: form})
    same_columns = array.shape[1] == stored.n_columns
    has_booleans = np.bool_ in (array.dtype, stored.dtype)
    if same_columns and not has_booleans and can_hold(stored.dtype, array):
        return array.astype(stored.dtype, copy=False)
    return array


class _DenseView:
    """Presents sparse rows or packed bits as a dense array, which is built one slice at a time.

    Bits that were given as integers have no fixed width, and get leading zeros up to `n_bits`.
    """

    def __init__(self, form: Sparse | Packed, n_bits: int) -> None:
        self._form = form
        n_rows, width = form.shape
        from_integers = isinstance(form, Packed) and not form.width
        self._n_leading_zeros = max(n_bits - width, 0) if from_integers else 0
        self.shape = n_rows, self._n_leading_zeros + width
        self.dtype = form.csr.dtype if isinstance(form, Sparse) else np.dtype(bool)

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        if isinstance(self._form, Sparse):
            return self._form.csr[rows].toarray()
        bits = np.unpackbits(self._form.octets[rows], axis=1, count=self._form.width)
        return np.pad(bits.view(bool), ((0, 0), (self._n_leading_zeros, 0)))
