"""Input validation for deduplication: the keys of `by`, and the order of `keep`."""

from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.arrays import as_array
from sublinear._data.containers.frames import category_ranks
from sublinear._data.containers.keys import KeyColumn, factorize, factorize_objects, key_columns
from sublinear._data.containers.labelled import align_rows
from sublinear._data.containers.times import as_ticks, holds_times, refuse_mixed_zones, unwrap_times
from sublinear._data.items.concatenation import column_order
from sublinear._data.items.metrics import CONTAINMENT
from sublinear._data.networks.lists import SparseDistances
from sublinear._data.networks.nodes import Nodes
from sublinear._support.arrays import Indices, frozen
from sublinear._support.permutations import Order, random_order
from sublinear._support.run import Run
from sublinear_kernels.hashing.sorting import sort_entries

from .data import Data, Input


class Keys(NamedTuple):
    """The key of each item of a corpus, as a number below `n_keys`."""

    codes: Indices
    n_keys: int

    def sort(self, ids: Indices) -> tuple[Indices, Indices]:
        """The items in a stable order by key, and the offset in it at which each key ends."""
        by_key = np.empty_like(ids)
        ends = np.zeros(self.n_keys, np.int64)
        sort_entries(
            words=self.codes[ids].view(np.uint64),
            entries=frozen(ids),
            mask=np.uint64(2**64 - 1),
            factor=np.uint64(1),
            shift=np.uint64(0),
            bucket_ends=ends,
            out=by_key,
        )
        return by_key, ends


def _keys(by: Any, rows: Nodes, against_by: Any, reference: Nodes) -> Keys | None:
    """The keys of the `reference` rows and then of the `rows`. None if they tell no rows apart."""
    if by is None:
        return None
    columns = _columns_of(by, "by", rows, "X")
    if not rows.n:
        return None
    if against_by is not None:
        others = _columns_of(against_by, "against_by", reference, "against")
        if reference.n:
            columns = list(map(_concatenate, _in_order_of(columns, others), columns))
    keys = Keys(columns[0].codes, len(columns[0].values))
    for column in columns[1:]:
        codes, firsts = factorize(keys.codes * len(column.values) + column.codes)
        keys = Keys(codes, len(firsts))
    return keys if keys.n_keys > 1 else None


def _columns_of(keys: Any, name: str, rows: Nodes, rows_name: str) -> list[KeyColumn]:
    columns = key_columns(keys, name, rows.n, rows.names)
    if not columns:
        raise ValueError(f"{name} has no columns: give at least one, or None")
    for column in columns:
        if len(column.codes) != rows.n:
            may_be_names = isinstance(keys, list | tuple) and 0 < len(keys) < min(rows.n, 8)
            hint = "; for columns of a table, pass those and not their names"
            raise ValueError(
                f"{name} must have one key for each of the {rows.n:,} rows of {rows_name}, but its "
                f"length is {len(column.codes):,}{hint if may_be_names else ''}"
            )
    return columns


def _in_order_of(columns: list[KeyColumn], others: list[KeyColumn]) -> list[KeyColumn]:
    """The columns of `against_by`, matched by name if both tables have the same names."""
    if len(columns) != len(others):
        raise ValueError(
            f"by and against_by must have as many columns, not {len(columns)} and {len(others)}"
        )
    labels, wanted = ([column.label for column in each] for each in (others, columns))
    order = column_order(labels, wanted, "against_by")
    return others if order is None else [others[k] for k in order]


def _concatenate(first: KeyColumn, second: KeyColumn) -> KeyColumn:
    """A column of `against_by` and then one of `by`, where equal values have the same code."""
    both = [unwrap_times(first.values, "against_by"), unwrap_times(second.values, "by")]
    first_kinds, second_kinds = map(_kinds, both)
    if not first_kinds & second_kinds:
        raise TypeError(
            f"by holds {min(second_kinds)} and against_by holds {min(first_kinds)}, so no keys "
            "would match: convert them to one type"
        )
    if all(map(holds_times, both)):
        refuse_mixed_zones({"against_by": both[0], "by": both[1]})
        dtype = np.result_type(*both)
        both = [as_ticks(both[0], dtype, "against_by"), as_ticks(both[1], dtype, "by")]
    joint = factorize_objects(both[0].tolist() + both[1].tolist())
    codes = np.concatenate([first.codes, second.codes + len(first.values)])
    return KeyColumn(joint.codes[codes], joint.values)


def _kinds(values: NDArray[Any]) -> set[str]:
    """The kinds of these values, such that values of different kinds are never equal."""
    if holds_times(values):
        return {"times" if values.dtype.kind == "M" else "durations"}
    names = {"numbers": Number | np.bool_, "strings": str, "bytes": bytes, "objects": object}
    return {
        next(name for name, kind in names.items() if issubclass(each, kind))
        for each in set(map(type, values.tolist()))
    }


class Corpus(NamedTuple):
    """The first `n_reference` items of `data` are the rows of `against`, and `n_rows` follow."""

    data: Data
    n_reference: int
    n_rows: int
    keys: Keys | None = None  # items with different keys are never neighbours
    is_containment: bool = False  # whether the metric is not symmetric


def as_corpus(given: Input, by: Any, against_by: Any) -> Corpus:
    """Check the keys of a call, and add them to its data."""
    data = given.data
    keys = _keys(by, given.rows, against_by, given.reference)
    if keys and isinstance(data, SparseDistances):  # drop the pairs across keys
        data = data.subset(keys.codes[data.network.tails] == keys.codes[data.network.heads])
        keys = None
    is_containment = isinstance(given.metric, str) and given.metric in CONTAINMENT
    return Corpus(data, given.reference.n, given.rows.n, keys, is_containment)


def order_to_keep(keep: Any, rows: Nodes, rng: np.random.Generator, run: Run) -> Order:
    """The row numbers in the order in which the greedy takes them."""
    n = rows.n
    if isinstance(keep, str | bool | np.bool_ | None):
        if keep == "random":
            return random_order(n, rng, run)
        if keep in ("first", "last"):
            return Order(range(n) if keep == "first" else range(n - 1, -1, -1))
        hint = "for the rows that have no duplicate, take cluster_duplicates(...).size == 1"
        if keep:
            hint = "for a column's scores, pass the column itself"
        raise (ValueError if isinstance(keep, str) else TypeError)(
            f"keep must be 'first', 'last', 'random' or one score for each row, not {keep!r}; "
            + hint
        )
    scores = _scores(align_rows(keep, rows.names, "keep"))
    if scores.shape != (n,):
        raise ValueError(
            f"keep must have one score for each of {n:,} rows, not shape {scores.shape}"
        )
    missing = scores != scores  # NaN or NaT
    if missing.any():
        raise ValueError(f"keep has NaN or no time in row {missing.argmax()}; fill in a low score")
    # Descending, with ties by row number. Times and unsigned scores cannot simply be negated.
    return Order(n - 1 - np.argsort(scores[::-1], kind="stable")[::-1])


def _scores(keep: Any) -> np.ndarray:
    """`keep` as an array of numbers or of times. A later time or category is a higher score."""
    keep = unwrap_times(category_ranks(keep, "keep"), "keep")
    has_floats = getattr(getattr(keep, "dtype", None), "kind", None) == "f"
    if holds_times(keep) or (has_floats and not np.ma.is_masked(keep)):
        scores = np.asarray(keep)
    else:
        scores = as_array(keep, "keep")
    return scores[:, 0] if scores.shape[1:] == (1,) else scores
