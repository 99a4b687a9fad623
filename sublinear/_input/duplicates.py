"""Input validation for deduplication: the corpus with its keys, and the order of `keep`."""

from typing import Any, NamedTuple

import numpy as np

from sublinear._data.containers.arrays import as_array
from sublinear._data.containers.frames import category_ranks
from sublinear._data.containers.labelled import align_rows
from sublinear._data.containers.times import holds_times, unwrap_times
from sublinear._data.items.metrics import CONTAINMENT
from sublinear._data.items.source import Source
from sublinear._data.networks.distances import SparseDistances
from sublinear._data.networks.network import Network
from sublinear._data.networks.nodes import Nodes
from sublinear._storage.concatenated import ConcatenatedRows
from sublinear._support.arrays import Indices
from sublinear._support.permutations import permutation

from .data import Input
from .keys import Keys, as_keys


class Corpus(NamedTuple):
    """The first `n_reference` items of `data` are the rows of `against`, and `n_rows` follow."""

    data: Source | ConcatenatedRows | Network | SparseDistances
    n_reference: int
    n_rows: int
    keys: Keys | None = None  # items with different keys are never neighbours
    is_containment: bool = False  # whether the metric is not symmetric


def as_corpus(given: Input, by: Any, against_by: Any) -> Corpus:
    """Check the keys of a call, and add them to its data."""
    data = given.data
    keys = as_keys(by, given.rows, against_by, given.reference)
    if keys and isinstance(data, SparseDistances):  # drop the pairs across keys
        data = data.subset(keys.codes[data.network.tails] == keys.codes[data.network.heads])
        keys = None
    is_containment = isinstance(given.metric, str) and given.metric in CONTAINMENT
    return Corpus(data, given.reference.n, given.rows.n, keys, is_containment)


def order_to_keep(keep: Any, rows: Nodes, rng: np.random.Generator) -> Indices:
    """The row numbers in the order in which the greedy takes them."""
    n = rows.n
    if isinstance(keep, str | bool | np.bool_ | None):
        if keep not in ("first", "last", "random"):
            hint = (
                "for a column's scores, pass the column itself"
                if keep
                else "for the rows that have no duplicate, take cluster_duplicates(...).size == 1"
            )
            raise (ValueError if isinstance(keep, str) else TypeError)(
                f"keep must be 'first', 'last', 'random' or one score for each row, not {keep!r}; "
                + hint
            )
        if keep == "random":
            return permutation(n, rng)
        return np.arange(n) if keep == "first" else np.arange(n - 1, -1, -1)
    scores = _scores(align_rows(keep, rows.names, "keep"))
    if scores.shape != (n,):
        raise ValueError(
            f"keep must have one score for each of {n:,} rows, not shape {scores.shape}"
        )
    missing = scores != scores  # NaN or NaT
    if missing.any():
        raise ValueError(f"keep has NaN or no time in row {missing.argmax()}; fill in a low score")
    # Descending, with ties by row number. Times and unsigned scores cannot simply be negated.
    return n - 1 - np.argsort(scores[::-1], kind="stable")[::-1]


def _scores(keep: Any) -> np.ndarray:
    """`keep` as an array of numbers or of times. A later time or category is a higher score."""
    keep = unwrap_times(category_ranks(keep, "keep"), "keep")
    has_floats = getattr(getattr(keep, "dtype", None), "kind", None) == "f"
    if holds_times(keep) or (has_floats and not np.ma.is_masked(keep)):
        scores = np.asarray(keep)
    else:
        scores = as_array(keep, "keep")
    return scores[:, 0] if scores.shape[1:] == (1,) else scores
