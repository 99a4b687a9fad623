"""Input validation for deduplication: `X` and `against` as one input, and the order of `keep`."""

from typing import Any, NamedTuple

import numpy as np

from sublinear._data.containers.arrays import as_array
from sublinear._data.containers.frames import category_ranks
from sublinear._data.containers.labelled import align_rows, index_of
from sublinear._data.containers.libraries import is_sparse
from sublinear._data.containers.times import holds_times, unwrap_times
from sublinear._data.guesses.distances import refuse_connectivity
from sublinear._data.items.metrics import is_containment, is_precomputed
from sublinear._data.items.source import Source, as_source, refuse_batched
from sublinear._data.networks.distances import SparseDistances, distance_csr
from sublinear._data.networks.network import Network, Weight, network_of
from sublinear._data.networks.nodes import Nodes
from sublinear._storage.concatenated import ConcatenatedRows, concatenated_rows
from sublinear._support.arrays import Indices
from sublinear._support.permutations import permutation

from .data import Data, as_data, implied_metric, refuse_weight, uses_shortest_paths
from .keys import Keys, as_keys, check_key_arguments
from .radius import Radius, as_radius, guess_data_at, guess_radius


class Corpus(NamedTuple):
    """The first `n_reference` items of `data` are the rows of `against`; those of `X` follow."""

    data: Source | ConcatenatedRows | Network | SparseDistances
    n_reference: int
    rows: Nodes  # the count and labels of the rows of X
    keys: Keys | None = None  # items with different keys are never neighbours
    is_containment: bool = False  # whether the metric is not symmetric


def as_corpus(
    X: Any,
    against: Any,
    radius: Any,
    metric: Any,
    *,
    batched: bool,
    weight: Weight,
    by: Any,
    against_by: Any,
) -> tuple[Corpus, Radius]:
    """Check the data, radius and keys of a call. Stored rows are checked when they are read."""
    check_key_arguments(by, against, against_by)
    metric = implied_metric(X, metric, allow_containment=True)
    corpus, checked = _corpus_without_keys(X, against, radius, metric, batched, weight)
    # For "precomputed", the reference rows are the columns of `against`.
    index = None if is_precomputed(metric) else index_of(against)
    keys = as_keys(by, corpus.rows, against_by, Nodes(corpus.n_reference, index=index))
    if keys and isinstance(corpus.data, SparseDistances):  # drop the pairs across keys
        network = corpus.data.network
        same_key = keys.codes[network.tails] == keys.codes[network.heads]
        return corpus._replace(data=corpus.data.subset(same_key)), checked
    return corpus._replace(keys=keys, is_containment=is_containment(metric)), checked


def _corpus_without_keys(
    X: Any, against: Any, radius: Any, metric: Any, batched: bool, weight: Weight
) -> tuple[Corpus, Radius]:
    index = index_of(X)
    radius, X, against = as_radius(radius, metric, X, against)
    if uses_shortest_paths(X, metric) or (is_precomputed(metric) and is_sparse(X)):
        graph = as_data(X, metric, batched, weight)
        guess_data_at(graph, radius.value)
        return _graph_corpus(graph, against, radius.value), radius
    if is_precomputed(metric):  # `against` then has a row for each row of `X`
        against = align_rows(against, index, "against")
    data = _concatenated(X, against, metric, batched, weight)
    rows = data.X if isinstance(data, ConcatenatedRows) else data
    guess_data_at(rows, radius.value)
    guess_radius(rows, radius.value)
    n_rows = rows.n - (data.n_reference if rows is data else 0)
    return Corpus(data, data.n_reference, Nodes(n_rows, index=index)), radius


def _concatenated(
    X: Any, against: Any, metric: Any, batched: bool, weight: Weight
) -> Source | ConcatenatedRows:
    """The items of `against` and `X`, which are no graph."""
    stored = concatenated_rows(X, against, metric)
    if stored is None and against is None:
        source = as_data(X, metric, batched, weight)
        assert isinstance(source, Source)
        return source
    refuse_weight(weight, X)
    if stored is None:
        return as_source(X, metric, batched, against=against)
    refuse_batched(metric, batched)
    return stored


def _graph_corpus(data: Data, against: Any, radius: float) -> Corpus:
    """The corpus of a weighted graph or of sparse distances."""
    assert isinstance(data, Network | SparseDistances)
    rows = (data if isinstance(data, Network) else data.network).nodes
    if against is None:
        return Corpus(data, 0, rows)
    if isinstance(data, Network):  # each node of `against` gets a copy, at distance 0 from it
        nodes = rows.subset(against, "against")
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
    cross = distance_csr(against, "against").tocoo()
    refuse_connectivity(cross.data, radius, "against")
    n_reference = against.shape[1]
    network = _prepend_nodes(
        data.network, n_reference, tails=cross.col, heads=cross.row, weights=cross.data
    )
    return Corpus(SparseDistances(network), n_reference, rows)


def _prepend_nodes(network: Network, n_new: int, tails: Any, heads: Any, weights: Any) -> Network:
    """Number `n_new` nodes before the network's, with edges from new `tails` to old `heads`."""
    tails = np.concatenate([tails, network.tails + n_new])
    heads = np.concatenate([heads, network.heads]) + n_new
    weights = np.concatenate([weights, network.weights])
    return network_of(n_new + network.n, tails, heads, weights)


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
