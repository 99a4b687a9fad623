"""How a chunk of stored numbers becomes rows that kernels read, here or on another machine."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.integers import is_wide
from sublinear._data.items.metrics import Metric
from sublinear._data.items.rows import array_space, check_rows
from sublinear._data.items.source import Source
from sublinear._support.arrays import Rows, frozen
from sublinear_kernels.distance.spaces import Bits, Dense


class RowForm(NamedTuple):
    """The form in which kernels read an input."""

    blank: Dense | Bits  # a space of the right type
    metric: Metric

    def source(self, rows: Rows) -> Source:
        """Rows in this form, as items."""
        space = self.blank._replace(query_rows=frozen(rows), db_rows=frozen(rows))
        return Source.of_rows(space, self.metric)


class RowConverter(NamedTuple):
    """It depends on types and never on values, so all chunks come out in one form."""

    metric: Metric
    name: str = "X"  # for errors
    dtype: np.dtype[Any] | None = None  # to convert to, so as to match another input

    def space(self, rows: NDArray[Any], names: Any = None, check: bool = True) -> Dense | Bits:
        """The space of some rows. Errors call them by `names`, or by number."""
        rows = rows[:, None] if rows.ndim == 1 else rows
        if check:
            check_rows(rows, self.metric, self.name, names)
        if self.dtype is not None:
            rounded = self.dtype.kind == "f" and is_wide(rows)
            if self.metric.uses_differences and (
                rounded or (self.dtype.kind == "u" and rows.min() < 0)
            ):
                raise ValueError(
                    f"{self.name} has integers that {self.dtype} cannot hold, as it must to match "
                    "the other rows: give X and against the same type"
                )
            rows = frozen(rows, self.dtype)
        return array_space(rows, self.metric, check=False)
