"""The rows of `against` and then those of `X`, when at least one of the two is stored."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.forms.kinds import Bags, Columns, Form, Packed, Sparse
from sublinear._data.items.forms.reading import read_rows
from sublinear._data.items.joining import joined
from sublinear._data.items.matching import can_hold, check_widths, common_dtype, sets_mismatch
from sublinear._data.items.metrics import Metric, metric_named
from sublinear._data.items.source import Source
from sublinear._support.run import Run
from sublinear._support.scratch import Scratch

from .chunked_reader import ChunkedReader
from .conversion import RowConverter
from .detect import as_stored, is_stored


@dataclass(frozen=True)
class ConcatenatedRows:
    """Both have rows, and read into one form."""

    against: ChunkedReader | None
    X: ChunkedReader

    @property
    def sides(self) -> list[ChunkedReader]:
        """`against`, if there is one, and `X`."""
        return [self.against, self.X] if self.against else [self.X]

    @property
    def n_reference(self) -> int:
        """The rows of `against`."""
        return self.against.n if self.against else 0

    @property
    def nbytes(self) -> int:
        """The size of all rows, as kernels read them."""
        return (self.n_reference + self.X.n) * self.X.blank.query_rows.nbytes

    def on_cluster(self, memory: int) -> bool:
        """Whether some rows are on a cluster, and any others are few enough to be sent there."""
        here = [side.n * side.row_bytes for side in self.sides if not side.remote]
        return len(here) < len(self.sides) and sum(here) <= memory

    def needs_file(self, memory: int) -> bool:
        """Whether `materialise` would copy the rows to a temporary file."""
        return 4 * self.nbytes > memory and (bool(self.against) or self.X.in_place() is None)

    def materialise(self, scratch: Scratch, run: Run) -> Source:
        """All the rows, checked in one pass: in place, on the heap, or in a temporary file."""
        blank, memory = self.X.blank.query_rows, scratch.memory
        shape = self.n_reference + self.X.n, blank.shape[1]
        if not self.against and (rows := self.X.in_place()) is not None:
            self.X.copy_to(None, 0, memory, run)
        elif not self.needs_file(memory):
            self._pour(rows := scratch.zeros(shape, blank.dtype), memory, run)
        else:
            with scratch.on_disk(shape, blank.dtype) as file:
                self._pour(file, memory, run)
                file.expect_scattered_reads()
            rows = file.array
        return self.X.form.source(rows)

    def _pour(self, out: Any, memory: int, run: Run) -> None:
        for side, at in zip(self.sides, (0, self.n_reference), strict=False):
            side.copy_to(out, at, memory, run)


def concatenated_rows(X: Any, against: Any, metric: Any) -> ConcatenatedRows | Source | None:
    """None if neither is stored, and an empty source if `X` has no rows."""
    inputs = {"X": X} if against is None else {"against": against, "X": X}
    sides = {name: as_stored(A, metric, name) for name, A in inputs.items() if is_stored(A, metric)}
    if not sides:
        return None
    for side in sides.values():
        side.warn_if_first_rows_misread()
    stored, named = next(iter(sides.values())), metric_named(metric)
    for name in inputs.keys() - sides.keys():
        if (form := read_rows(inputs[name], named, name)).shape[0]:
            sides[name] = ChunkedReader(_as_array(form, name, stored), RowConverter(named, name))
    sides = {name: sides[name] for name in inputs if name in sides and sides[name].n}
    if "X" not in sides:
        return stored.form.source(stored.blank.query_rows[:0])
    if len(sides) == 2:
        _match(list(sides.values()), named)
    return ConcatenatedRows(sides.get("against"), sides["X"])


def _match(sides: list[ChunkedReader], metric: Metric) -> None:
    """Make two inputs read into one form, or refuse them."""
    first, second = sides
    packed = metric.rows == "packed"
    if not packed:
        check_widths({side.name: side.columns for side in sides})
    if first.dtype != second.dtype and metric.rows != "sets":
        alike = first.columns == second.columns and np.bool_ not in (first.dtype, second.dtype)
        common = common_dtype(sides, metric, by_value=False) if alike or not packed else None
        for side in sides:
            dtype = side.dtype if common is None else common
            side.read_as(
                dtype.newbyteorder(">") if packed else dtype
            )  # to line up, high byte first
    if packed:
        check_widths({side.name: getattr(side.blank, "width", 0) for side in sides}, "bits")


def _as_array(form: Form, name: str, other: ChunkedReader) -> Any:
    """Rows in memory as an array, in the type of the `other` input if that changes no value."""
    if isinstance(form, Bags):
        raise sets_mismatch(name, other.name)
    if not isinstance(form, Columns):
        return _Unfolded(form, getattr(other.blank, "width", 0))
    array = joined({name: form})
    alike = array.shape[1] == other.columns and np.bool_ not in (array.dtype, other.dtype)
    return (
        array.astype(other.dtype, copy=False) if alike and can_hold(other.dtype, array) else array
    )


class _Unfolded:
    """Sparse rows or packed bits, a column for each. Numbers are padded in front to `bits`."""

    def __init__(self, form: Sparse | Packed, bits: int) -> None:
        self._form, (n, width) = form, form.shape
        self._front = max(bits - width, 0) if isinstance(form, Packed) and not form.width else 0
        self.shape = n, self._front + width
        self.dtype = form.csr.dtype if isinstance(form, Sparse) else np.dtype(bool)

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        if isinstance(self._form, Sparse):
            return self._form.csr[rows].toarray()
        bits = np.unpackbits(self._form.octets[rows], axis=1, count=self._form.width)
        return np.pad(bits.view(bool), ((0, 0), (self._front, 0)))
