"""The interface of an LSH family, and what all the families use to sketch rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sublinear._data.items.source import Source
from sublinear._support.arrays import Indices, frozen
from sublinear._support.run import Run
from sublinear._support.sorted_sets import distinct
from sublinear_kernels.distance.spaces import Bits, RowSpace, SparseRows
from sublinear_kernels.hashing.tiles import SEGMENT_WORDS

from .parameters import CollisionBound

Sketches = NDArray[np.uint64]  # (segments, items, words of a segment)
Entries = NDArray[np.uint32]

SKETCH_SIZES = 4, 8, 12, 16  # of a sketch, in 64-bit words
BATCH_ROWS = 3072  # that one thread sketches at a time
DRAW_NS = 15.0  # for one random number; it counts twice, as a single thread draws them
_RENUMBER_BATCH = 2**18  # column indices


class InnerRows(NamedTuple):
    """Rows near the centre, whose pairs with each other obey only a weaker bound."""

    mask: NDArray[np.bool_]  # by item
    fraction: float  # of all items
    bound: CollisionBound


class Family(Protocol):
    """An LSH family: a way to sketch the items of one source."""

    @property
    def inner(self) -> InnerRows | None:
        """The exception to `bound`, if there is one."""

    @property
    def bound(self) -> CollisionBound:
        """How much the sketches of two items within the radius can differ."""

    @property
    def sizes(self) -> tuple[int, ...]:
        """The numbers of words that a sketch may have, ascending."""

    def nanoseconds(self, words: int) -> float:
        """The modelled time to sketch one item."""

    def sketch(self, ids: Indices, out: Sketches, rng: np.random.Generator, run: Run) -> None:
        """Sketch these items, with newly drawn hash functions."""


@dataclass(frozen=True)
class SourceRows:
    """The rows of a source, with the statistics that the families need."""

    space: RowSpace
    n_columns: int
    mean_nonzeros: float  # in a row
    max_nonzeros: int
    parameter_bytes: float  # the memory budget for random parameters that are stored by column

    @classmethod
    def of(cls, source: Source, sample: Indices, *, renumber: bool) -> "SourceRows":
        """`renumber` drops unused sparse columns, for families that store parameters by column."""
        space = source.rows
        if isinstance(space, SparseRows):
            space = _drop_unused_columns(space) if renumber else space
            return cls(
                space=space,
                n_columns=space.width,
                mean_nonzeros=len(space.data) / source.n,
                max_nonzeros=int(np.diff(space.indptr).max()),
                parameter_bytes=2**24 + 4 * len(space.data),
            )
        if isinstance(space, Bits):
            n_columns = 64 * space.query_rows.shape[1]
            n_nonzeros = float(np.bitwise_count(space.query_rows[sample]).sum())
        else:
            n_columns = source.n_columns
            n_nonzeros = float(np.count_nonzero(space.query_rows[sample]))
        return cls(
            space=space,
            n_columns=n_columns,
            mean_nonzeros=n_nonzeros / len(sample),
            max_nonzeros=n_columns,
            parameter_bytes=math.inf,
        )

    @property
    def columns_per_row(self) -> float:
        """For sparse rows, how many columns each pays for, if parameters are drawn by column."""
        space = self.space
        return space.width / (len(space.indptr) - 1) if isinstance(space, SparseRows) else 0.0


def sketch_sample(
    family: Any, sample: Indices, out: Sketches, rng: np.random.Generator, run: Run
) -> None:
    """Sketch a few items, without drawing parameters for the sparse columns that they lack."""
    space = family.rows.space if hasattr(family, "rows") else None
    if isinstance(space, SparseRows):
        entries = [np.arange(*space.indptr[item : item + 2]) for item in sample]
        space = _drop_unused_columns(
            space._replace(
                indptr=frozen(np.cumsum([0, *map(len, entries)])),
                indices=frozen(space.indices[np.concatenate(entries)]),
                data=frozen(space.data[np.concatenate(entries)]),
            )
        )
        family = replace(family, rows=replace(family.rows, space=space, n_columns=space.width))
        sample = np.arange(len(sample))
    family.sketch(sample, out, rng, run)


def _drop_unused_columns(space: SparseRows) -> SparseRows:
    """Renumber the columns that are in use from 0, unless more than half of them are in use."""
    if space.width <= len(space.indices) // 2:
        used = np.zeros(space.width, bool)
        used[space.indices] = True
        columns = np.flatnonzero(used)
    else:
        columns = distinct(space.indices)
    if 2 * len(columns) > space.width:
        return space
    indices = np.empty_like(space.indices)
    for start in range(0, len(indices), _RENUMBER_BATCH):
        batch = slice(start, start + _RENUMBER_BATCH)
        indices[batch] = np.searchsorted(columns, space.indices[batch])
    return space._replace(indices=frozen(indices), width=max(len(columns), 1))


def sketch_in_batches(
    sketch_batch: Callable[[Indices, Sketches], None], ids: Indices, out: Sketches, run: Run
) -> None:
    """Sketch on all threads, a batch at a time. `sketch_batch` gets only contiguous arrays.

    Rows are read in storage order, which matters if they are on a disk.
    """
    storage_order = None if (ids[:-1] <= ids[1:]).all() else np.argsort(ids)

    def task(start: int) -> None:
        batch = slice(start, start + BATCH_ROWS)
        positions = batch if storage_order is None else storage_order[batch]
        batch_ids = frozen(ids[positions])
        batch_out = np.empty((len(out), len(batch_ids), out.shape[2]), np.uint64)
        sketch_batch(batch_ids, batch_out)
        out[:, positions] = batch_out

    run.map(task, range(0, len(ids), BATCH_ROWS), long=len(ids) > BATCH_ROWS, empty=len(ids))


def sketches_shape(words: int, n_items: int) -> tuple[int, int, int]:
    """The shape of the array that holds `n_items` sketches of this many words."""
    return -(-words // SEGMENT_WORDS), n_items, 1 if words == 1 else SEGMENT_WORDS
