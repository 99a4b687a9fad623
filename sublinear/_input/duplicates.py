"""The door of the deduplication calls: `X` and `against` as one input, and the order to keep."""

from datetime import UTC, date, datetime
from typing import Any, NamedTuple

import numpy as np

from sublinear._support.arrays import Indices

from .containers.arrays import as_array
from .containers.frames import sole_column
from .containers.libraries import is_sparse
from .data import Data, as_data, is_path
from .items.doubts import doubt_radius
from .items.metrics import is_precomputed
from .items.source import Source, refuse_batched
from .items.sparse import checked_csr, pads, summed
from .items.stacking import stacked_source
from .items.tables import below_rounding, negative_distance
from .networks.distances import SparseDistances
from .networks.network import Network, Weight, network_of
from .networks.nodes import Nodes
from .stored.stack import Stack, stack_of


class Corpus(NamedTuple):
    """Items `0` to `given - 1` of `data` are the rows of `against`, and the others those of `X`."""

    data: Source | Stack | Network | SparseDistances
    given: int
    rows: Nodes  # of X


def as_corpus(
    X: Any, against: Any, radius: float, metric: Any, batched: bool, weight: Weight
) -> Corpus:
    """Check the data of a deduplication call. Stored rows are checked when they are read."""
    if _lists_its_edges(X, metric):
        return _of_edges(as_data(X, metric, batched, weight), against)
    if (data := stack_of(X, against, metric)) is not None:
        refuse_batched(metric, batched)
    if isinstance(data, Stack):
        doubt_radius(radius, data.X.metric, getattr(data.X.blank, "width", 0))
        return Corpus(data, data.given, Nodes(data.X.n))
    given = 0
    if data is None and against is not None:
        data, given = stacked_source(against, X, metric, batched)
    source = data or as_data(X, metric, batched, weight)
    assert isinstance(source, Source)
    doubt_radius(radius, source.metric, source.columns)
    return Corpus(source, given, Nodes(source.n - given))


def _of_edges(data: Data, against: Any) -> Corpus:
    assert isinstance(data, Network | SparseDistances)
    rows = (data if isinstance(data, Network) else data.network).nodes
    if against is None:
        return Corpus(data, 0, rows)
    if isinstance(data, Network):  # each node of `against` gets a twin, at no distance from it
        nodes = rows.number(against, "against")
        if nodes.ndim != 1:
            raise ValueError(f"against must be a flat list of nodes, not of shape {nodes.shape}")
        twins = np.arange(len(nodes)), nodes, np.zeros(len(nodes))
        return Corpus(_with_given(data, len(nodes), *twins), len(nodes), rows)
    if not is_sparse(against) or against.ndim != 2 or against.shape[0] != rows.n:
        raise ValueError(
            f"against must be a sparse matrix of shape ({rows.n}, m), with the distances from "
            "each row of X to the other rows"
        )
    cross = summed(checked_csr(against, "against"), zeros=not pads(against)).tocoo()
    if below_rounding(cross.data):
        raise negative_distance("against", cross.data.min(), cross.row[cross.data.argmin()])
    given = against.shape[1]
    edges = cross.col, cross.row, np.maximum(cross.data, 0)
    return Corpus(SparseDistances(_with_given(data.network, given, *edges)), given, rows)


def _lists_its_edges(X: Any, metric: Any) -> bool:
    return is_path(X, metric) or (is_precomputed(metric) and is_sparse(X))


def _with_given(network: Network, given: int, tails: Any, heads: Any, weights: Any) -> Network:
    """The network behind `given` new nodes, and with edges from those to its own."""
    tails = np.concatenate([tails, network.tails + given])
    heads = np.concatenate([heads, network.heads]) + given
    return network_of(given + network.n, tails, heads, np.concatenate([weights, network.weights]))


def order_to_keep(keep: Any, n: int, rng: np.random.Generator) -> Indices:
    """The rows, best first."""
    if isinstance(keep, str):
        if keep not in ("first", "last", "random"):
            raise ValueError(
                f"keep must be 'first', 'last', 'random' or one score for each row, not {keep!r}; "
                "for a column's scores, pass the column itself"
            )
        if keep == "random":
            return rng.permutation(n).astype(np.int64, copy=False)
        return np.arange(n) if keep == "first" else np.arange(n - 1, -1, -1)
    scores = _scores(keep)
    if scores.shape != (n,):
        raise ValueError(
            f"keep must have one score for each of {n:,} rows, not shape {scores.shape}"
        )
    if (missing := scores != scores).any():
        raise ValueError(f"keep has NaN or no time in row {missing.argmax()}; fill in a low score")
    return n - 1 - np.argsort(scores[::-1], kind="stable")[::-1]


def _scores(keep: Any) -> np.ndarray:
    """Numbers, or times: the newest row is then the best."""
    if getattr(getattr(keep, "dtype", None), "tz", None) is not None:
        return np.asarray(keep, "datetime64[ns]")
    keep = sole_column(keep, "keep")[0]
    if hasattr(keep, "dtype") and not np.ma.is_masked(keep):
        if (plain := np.asarray(keep)).dtype.kind in "mMf":
            return plain
    if isinstance(keep, list | tuple | np.ndarray) and np.iterable(keep) and len(keep):
        if isinstance(keep[0], date | np.datetime64):
            return np.array([_unzoned(time) for time in keep], "datetime64[us]")
    scores = as_array(keep, "keep")
    return scores[:, 0] if scores.shape[1:] == (1,) else scores


def _unzoned(time: Any) -> Any:
    zoned = isinstance(time, datetime) and time.tzinfo is not None
    return time.astimezone(UTC).replace(tzinfo=None) if zoned else time
