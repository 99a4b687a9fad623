"""Concatenates `against` and `X`, if either is stored. Rows in memory then get a reader too."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.concatenation import (
    can_hold,
    check_same_kind,
    check_widths,
    common_bit_dtype,
    common_dtype,
    concatenate_dense,
)
from sublinear._data.items.metrics import metric_named
from sublinear._data.items.reading import read_rows
from sublinear._data.items.rows import Columns, Form, Packed, Sparse, as_packed
from sublinear._data.items.source import Source
from sublinear._support.checks import DEFAULT_MEMORY
from sublinear._support.run import Run
from sublinear._support.scratch import Scratch, expect_scattered_reads

from .chunks import Job, RowConverter
from .detect import as_stored, is_stored
from .stored import StoredRows


@dataclass(frozen=True)
class ConcatenatedRows:
    """The rows of `against`, then those of `X`. Neither is empty, and both convert alike."""

    against: StoredRows | None
    X: StoredRows

    @property
    def readers(self) -> list[StoredRows]:
        return [self.against, self.X] if self.against else [self.X]

    @property
    def n_reference(self) -> int:
        return self.against.n if self.against else 0

    @property
    def n(self) -> int:
        return self.n_reference + self.X.n

    @property
    def nbytes(self) -> int:
        """The size of all rows, once converted."""
        return self.n * self.X.template.row_bytes

    def on_cluster(self, memory: int) -> bool:
        """Whether an input is on a Dask cluster, and any other is small enough to be sent there."""
        local_bytes = [reader.n * reader.row_bytes for reader in self.readers if not reader.remote]
        return len(local_bytes) < len(self.readers) and sum(local_bytes) <= memory

    def needs_file(self, memory: int) -> bool:
        """Whether `materialise` would copy the rows to a temporary file."""
        return 4 * self.nbytes > memory and (bool(self.against) or self.X.in_place() is None)

    def must_stream(self, scratch: Scratch) -> bool:
        """Whether an input is on a cluster, or a copy would fill over half the free disk."""
        if any(reader.remote for reader in self.readers):
            return True
        return self.needs_file(scratch.memory) and 2 * self.nbytes > scratch.free_bytes

    def materialise(self, scratch: Scratch, run: Run) -> Source:
        """Validate all rows, and return them with random access: in place, on the heap or on disk.

        From now on, the run's codes and sketches count towards the same memory budget.
        """
        run.passes += 1
        run.zeros = scratch.zeros
        memory = scratch.memory
        rows = None if self.against else self.X.in_place()
        if rows is not None:
            self.X.copy_to(None, memory, run)  # only validates
            return self.X.template.source(rows)
        on_disk = self.needs_file(memory)
        allocate = scratch.on_disk if on_disk else scratch.zeros
        zero_row = self.X.template.zero_row.query_rows
        rows = allocate((self.n, zero_row.shape[1]), zero_row.dtype)
        if self.against:
            self.against.copy_to(rows[: self.n_reference], memory, run)
        self.X.copy_to(rows[self.n_reference :], memory, run)
        if on_disk:
            expect_scattered_reads(rows)
        return replace(self.X.template.source(rows), n_reference=self.n_reference)

    def check_unchanged(self) -> None:
        """Raise if a file of `open_rows` has changed. Call it last: rows may be used in place."""
        for reader in self.readers:
            reader.check_unchanged()


def concatenated_rows(
    X: Any, against: Any, metric: Any, *, guess: bool
) -> ConcatenatedRows | Source | None:
    """Open both inputs. Returns None if neither is stored, and an empty source if `X` is empty."""
    inputs = {"X": X} if against is None else {"against": against, "X": X}
    readers = {
        name: as_stored(data, metric, name)
        for name, data in inputs.items()
        if is_stored(data, metric)
    }
    if not readers:
        return None
    for reader in readers.values() if guess else ():
        reader.guess_from_first_rows()
    stored = next(iter(readers.values()))
    metric = metric_named(metric)
    for name in inputs.keys() - readers.keys():  # the input that is in memory, if any
        form = read_rows(inputs[name], metric, name)
        if form.shape[0]:
            readers[name] = StoredRows(_as_array(form, name, stored), RowConverter(metric, name))
    # Drop empty inputs, and put `against` first.
    readers = {name: readers[name] for name in inputs if name in readers and readers[name].n}
    if "X" not in readers:
        return stored.template.source(stored.template.empty(0))
    if len(readers) == 2:
        _convert_alike(*readers.values())
    return ConcatenatedRows(readers.get("against"), readers["X"])


def _convert_alike(against: StoredRows, X: StoredRows) -> None:
    """Apply the rules of `concatenation.py` to two readers, so that distances are as in memory."""
    readers = against, X
    if X.metric.row_kind != "packed":
        check_widths({reader.name: reader.n_columns for reader in readers})
        if against.dtype != X.dtype and X.metric.row_kind != "sets":
            dtype = common_dtype(readers, X.metric, by_value=False)
            against.read_as(dtype)
            X.read_as(dtype)
        return
    if against.dtype != X.dtype:
        # The values matter only if the narrower dtype has a sign, and they take an extra read.
        is_signed = min(readers, key=lambda reader: reader.dtype.itemsize).dtype.kind == "i"
        dtype = common_bit_dtype(against, X, values=map(_extremes, readers) if is_signed else None)
        for reader in readers:
            reader.read_as((reader.dtype if dtype is None else dtype).newbyteorder(">"))
    check_widths({reader.name: _n_bits(reader) for reader in readers}, "bits")


def _extremes(reader: StoredRows) -> NDArray[Any]:
    """An array that has the dtype of the rows, and their least and greatest values."""
    dtype = reader.dtype

    def in_chunk(space: Any, start: int, run: Run, n_columns: int, _: bool) -> list[Any]:
        values = space.query_rows.view(dtype)[:, :n_columns]  # packed rows have padding
        return [values.min(), values.max()]

    job = Job(in_chunk, list.__add__, shared=reader.n_columns, for_chunk=lambda start, end: True)
    with Run(workers=1) as run:
        return np.array(reader.run_pass(job, True, DEFAULT_MEMORY, run), dtype)


def _n_bits(reader: StoredRows) -> int:
    """The width of a row in bits, or 0 if it is not converted to packed bits."""
    return getattr(reader.template.zero_row, "width", 0)


def _as_array(form: Form, name: str, stored: StoredRows) -> Any:
    """Rows in memory as an array, in the dtype of the `stored` input if that changes no value."""
    check_same_kind({name: form, stored.name: stored})
    if isinstance(form, Sparse | Packed):
        return _DenseView(form, _n_bits(stored))
    assert isinstance(form, Columns)
    if stored.metric.row_kind == "packed":  # where a cast to another dtype changes the bits
        if len(form.parts) == 1:
            return form.parts[0]
        return _DenseView(as_packed(form, stored.metric, big_endian=True), _n_bits(stored))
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
