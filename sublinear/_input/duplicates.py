"""Input validation for deduplication: `X` and `against` as one input, and the order of `keep`."""

from datetime import UTC, date, datetime
from typing import Any, NamedTuple

import numpy as np

from sublinear._data.containers.arrays import as_array
from sublinear._data.containers.frames import unwrap_single_column
from sublinear._data.containers.libraries import is_sparse
from sublinear._data.items.diagnostics import warn_if_radius_joins_all
from sublinear._data.items.metrics import is_precomputed
from sublinear._data.items.precomputed import has_negative_distance, negative_distance_error
from sublinear._data.items.source import Source, as_source, refuse_batched
from sublinear._data.items.sparse import canonical_csr, checked_csr, stores_padding_zeros
from sublinear._data.networks.distances import SparseDistances
from sublinear._data.networks.network import Network, Weight, network_of
from sublinear._data.networks.nodes import Nodes
from sublinear._storage.concatenated import ConcatenatedRows, concatenated_rows
from sublinear._support.arrays import Indices

from .data import Data, as_data, uses_shortest_paths


class Corpus(NamedTuple):
    """The first `n_reference` items of `data` are the rows of `against`; those of `X` follow."""

    data: Source | ConcatenatedRows | Network | SparseDistances
    n_reference: int
    rows: Nodes  # the count and labels of the rows of X


def as_corpus(
    X: Any, against: Any, radius: float, metric: Any, batched: bool, weight: Weight
) -> Corpus:
    """Check the data of a deduplication call. Stored rows are checked when they are read."""
    if uses_shortest_paths(X, metric) or (is_precomputed(metric) and is_sparse(X)):
        return _graph_corpus(as_data(X, metric, batched, weight), against)
    data = concatenated_rows(X, against, metric)
    if data is not None:
        refuse_batched(metric, batched)
    if isinstance(data, ConcatenatedRows):
        warn_if_radius_joins_all(radius, data.X.metric, getattr(data.X.template, "width", 0))
        return Corpus(data, data.n_reference, Nodes(data.X.n))
    if data is None and against is not None:
        data = as_source(X, metric, batched, against=against)
    source = data or as_data(X, metric, batched, weight)
    assert isinstance(source, Source)
    warn_if_radius_joins_all(radius, source.metric, source.n_columns)
    return Corpus(source, source.n_reference, Nodes(source.n - source.n_reference))


def _graph_corpus(data: Data, against: Any) -> Corpus:
    """The corpus of a weighted graph or of sparse distances."""
    assert isinstance(data, Network | SparseDistances)
    rows = (data if isinstance(data, Network) else data.network).nodes
    if against is None:
        return Corpus(data, 0, rows)
    if isinstance(data, Network):  # each node of `against` gets a copy, at distance 0 from it
        nodes = rows.to_ids(against, "against")
        if nodes.ndim != 1:
            raise ValueError(f"against must be a flat list of nodes, not of shape {nodes.shape}")
        n_reference = len(nodes)
        network = _prepend_nodes(
            data,
            n_reference,
            tails=np.arange(n_reference),
            heads=nodes,
            weights=np.zeros(n_reference),
        )
        return Corpus(network, n_reference, rows)
    if not is_sparse(against) or against.ndim != 2 or against.shape[0] != rows.n:
        raise ValueError(
            f"against must be a sparse matrix of shape ({rows.n}, m), with the distances from "
            "each row of X to the other rows"
        )
    cross = canonical_csr(
        checked_csr(against, "against"), zeros=not stores_padding_zeros(against)
    ).tocoo()
    if has_negative_distance(cross.data):
        raise negative_distance_error("against", cross.data.min(), cross.row[cross.data.argmin()])
    n_reference = against.shape[1]
    distances = np.maximum(cross.data, 0)
    network = _prepend_nodes(
        data.network, n_reference, tails=cross.col, heads=cross.row, weights=distances
    )
    return Corpus(SparseDistances(network), n_reference, rows)


def _prepend_nodes(network: Network, n_new: int, tails: Any, heads: Any, weights: Any) -> Network:
    """Number `n_new` nodes before the network's, with edges from new `tails` to old `heads`."""
    tails = np.concatenate([tails, network.tails + n_new])
    heads = np.concatenate([heads, network.heads]) + n_new
    weights = np.concatenate([weights, network.weights])
    return network_of(n_new + network.n, tails, heads, weights)


def order_to_keep(keep: Any, n: int, rng: np.random.Generator) -> Indices:
    """The row numbers in the order in which the greedy takes them."""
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
    missing = scores != scores  # NaN or NaT
    if missing.any():
        raise ValueError(f"keep has NaN or no time in row {missing.argmax()}; fill in a low score")
    # Descending, with ties by row number. Times and unsigned scores cannot simply be negated.
    return n - 1 - np.argsort(scores[::-1], kind="stable")[::-1]


def _scores(keep: Any) -> np.ndarray:
    """`keep` as an array of numbers or of times. A later time is a higher score."""
    if getattr(getattr(keep, "dtype", None), "tz", None) is not None:
        return np.asarray(keep, "datetime64[ns]")
    keep = unwrap_single_column(keep, "keep")[0]
    if hasattr(keep, "dtype") and not np.ma.is_masked(keep):
        scores = np.asarray(keep)
        if scores.dtype.kind in "mMf":
            return scores
    if isinstance(keep, list | tuple | np.ndarray) and np.iterable(keep) and len(keep):
        if isinstance(keep[0], date | np.datetime64):
            return np.array([_as_naive_utc(time) for time in keep], "datetime64[us]")
    scores = as_array(keep, "keep")
    return scores[:, 0] if scores.shape[1:] == (1,) else scores


def _as_naive_utc(time: Any) -> Any:
    is_aware = isinstance(time, datetime) and time.tzinfo is not None
    return time.astimezone(UTC).replace(tzinfo=None) if is_aware else time
