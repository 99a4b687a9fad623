"""The types of the calls' arguments, and `as_input`, after which no layer sees `X` itself."""

from collections.abc import Callable, Iterable, Sequence
from datetime import timedelta
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.random import BitGenerator, Generator, RandomState, SeedSequence
from numpy.typing import ArrayLike, NDArray

from sublinear._data.containers.frames import is_graph, is_sparse
from sublinear._data.containers.labelled import align_rows, index_of, library_of
from sublinear._data.guessing import is_guessing, refuse_if_guessing
from sublinear._data.items.functions import Batched
from sublinear._data.items.metrics import CONTAINMENT, shingle_arguments
from sublinear._data.items.mistakes import refuse_connectivity
from sublinear._data.items.source import Source, as_source
from sublinear._data.networks.lists import SparseDistances, distance_csr, distance_network
from sublinear._data.networks.network import Network, Weight, network_of, read_network
from sublinear._data.networks.nodes import Nodes
from sublinear._storage.concatenated import ConcatenatedRows, concatenated_rows
from sublinear._support.checks import shown
from sublinear_kernels.structures.adjacency import Edges

from .radius import Radius, as_radius, refuse_hashes, refuse_similarity, refuse_wrong_unit

Purpose = Literal["duplicates", "clusters", "mis", "forest"]
Data = Source | ConcatenatedRows | Network | SparseDistances


class SupportsShape(Protocol):
    """A sparse matrix, a data frame, or an array that is read in chunks (Dask, Zarr, HDF5)."""

    @property
    def shape(self) -> Any: ...


class SupportsNodeIndices(Protocol):
    """A rustworkx graph."""

    def node_indices(self) -> Any: ...


class SupportsVcount(Protocol):
    """An igraph graph."""

    def vcount(self) -> Any: ...


Items: TypeAlias = ArrayLike | Iterable[Any] | SupportsShape | SupportsNodeIndices | SupportsVcount
"""`X` or `against`: rows, a sequence of objects, a distance matrix, or a weighted graph."""

Texts: TypeAlias = Iterable[Any] | SupportsShape
"""`texts`: strings or bytes in a list or any other iterable, or a column of them."""

MetricLike: TypeAlias = str | Callable[..., Any]
"""`metric`: a name, or a function of two items."""

RadiusLike: TypeAlias = float | timedelta | np.timedelta64
"""`radius`: a distance, which between times is a duration."""

Keep: TypeAlias = Literal["first", "last", "random"] | ArrayLike | Iterable[Any]
"""`keep`: a rule, or one score for each row. Scores are numbers or times; the highest is first."""

By: TypeAlias = ArrayLike | Iterable[Any] | SupportsShape
"""`by` or `against_by`: a key for each row, in one column or several."""

Vertices: TypeAlias = ArrayLike | Iterable[Any]
"""`order`, `pairs` or `groups`: row numbers, or node labels if `X` is a graph that has them."""

_Entropy: TypeAlias = int | np.integer[Any] | Sequence[int] | NDArray[np.integer[Any]]
Seed: TypeAlias = _Entropy | SeedSequence | BitGenerator | Generator | RandomState | None
"""`rng`: whatever `numpy.random.default_rng` takes."""

Progress: TypeAlias = bool | Callable[..., Any]
"""`progress`: whether to show a progress bar, or a tqdm class to show it with."""


class Input(NamedTuple):
    """Checked data, whose items are the `reference` rows of `against` and then the `rows` of `X`.

    The values of stored rows are checked later, as they are read.
    """

    data: Data
    rows: Nodes
    reference: Nodes
    metric: Any  # as the caller gave it, or as the data imply it
    radius: Radius
    index: Any  # of a pandas `X`; this and the next are for the results' `to_frame`
    library: str | None
    edges: Edges | None  # for a forest on a graph: as stored, with parallel ones and self-loops
    graph: Any  # a graph object `X`, which has the keys and the direction of those edges


def as_input(
    X: Any,
    metric: Any,
    purpose: Purpose,
    *,
    radius: Any = 0.0,
    against: Any = None,
    batched: Batched = False,
    weight: Weight = "weight",
) -> Input:
    """Recognise and check `X`, for the largest `radius` that the call knows it will use."""
    index = index_of(X)
    library = library_of(X)
    metric = _implied_metric(X, metric, purpose)
    name = metric if isinstance(metric, str) else None
    radius, X, against = as_radius(radius, metric, X, against)
    is_default_weight = weight is None or (isinstance(weight, str) and weight == "weight")
    if name != "shortest_path" and not is_default_weight:
        raise TypeError(
            f"weight={shown(weight)} applies to a graph, not to {type(X).__name__}: leave it out, "
            "and give any scores of the rows as keep="
        )
    data: Data
    edges = None
    if name == "shortest_path":
        data, edges = read_network(X, weight)
        rows = data.nodes
        data, reference = _with_reference_nodes(data, against)
    elif name == "precomputed" and is_sparse(X):
        data = distance_network(X)
        refuse_connectivity(data.weights, radius.value, "X")
        rows = data.nodes
        edges = Edges(data.tails, data.heads, data.weights)  # a forest cannot use a missing pair
        data, reference = _with_reference_distances(data, against, radius.value)
    else:
        if name == "precomputed":  # the reference rows are then the columns of `against`
            against = align_rows(against, index, "against")
        data = _items(X, against, metric, purpose, batched, radius.value)
        rows = Nodes(data.n - data.n_reference, index=index)
        reference_index = None if name == "precomputed" else index_of(against)
        reference = Nodes(data.n_reference, index=reference_index)
    edges = edges if purpose == "forest" else None
    graph = X if is_graph(X) else None
    return Input(data, rows, reference, metric, radius, index, library, edges, graph)


def _implied_metric(X: Any, metric: Any, purpose: Purpose) -> Any:
    """The metric, or the one that a graph object or the width of `shingles` stands for."""
    name = metric if isinstance(metric, str) else None
    if name in CONTAINMENT and purpose != "duplicates":
        raise ValueError(
            f"metric {name!r} is not symmetric, so only deduplicate and estimate_duplicates take "
            "it: use 'jaccard' here"
        )
    if name == "cosine" and purpose == "forest":
        raise ValueError("metric 'cosine' breaks the triangle inequality; use 'angular'")
    if is_graph(X):
        if metric is not None and name != "shortest_path":
            raise TypeError(
                f"X is a graph, whose metric is 'shortest_path' and not {metric!r}; "
                "to measure its nodes in another way, give an array or a list of them"
            )
        return "shortest_path"
    if metric is None and is_sparse(X):
        if shingle_arguments(X.shape[-1]):
            return "jaccard"
        if purpose == "forest" and X.ndim == 2 and X.shape[0] == X.shape[1]:
            refuse_if_guessing(
                "X is a square sparse matrix, but each row would be read as a point: name the "
                "metric, 'shortest_path' for a graph or 'euclidean' for points"
            )
    return metric


def _items(
    X: Any, against: Any, metric: Any, purpose: Purpose, batched: Batched, radius: float
) -> Source | ConcatenatedRows:
    """The items of `against` and `X`, which are no graph."""
    is_forest = purpose == "forest"  # which reads no stored rows but its terminals
    data = concatenated_rows(X, against, metric, guess=not is_forest)
    if data is None:
        if batched and not callable(metric):
            raise TypeError(f"batched applies to a metric that is a function, not to {metric!r}")
        symmetric = is_guessing() or not is_forest
        data = as_source(X, metric, batched, against=against, symmetric=symmetric)
    rows = data if isinstance(data, Source) else data.X
    refuse_hashes(rows, radius)
    if purpose in ("duplicates", "clusters"):
        refuse_wrong_unit(rows, radius)
        refuse_similarity(rows, radius)
    return data


def _with_reference_nodes(network: Network, against: Any) -> tuple[Network, Nodes]:
    """Give each node of `against` a copy, at distance 0 from it."""
    if against is None:
        return network, Nodes(0)
    nodes = network.nodes.subset(against, "against")
    n = len(nodes)
    reference = Nodes(n, index=index_of(against))
    return _prepend_nodes(network, n, np.arange(n), nodes, np.zeros(n)), reference


def _with_reference_distances(
    network: Network, against: Any, radius: float
) -> tuple[SparseDistances, Nodes]:
    """Add a node for each column of `against`."""
    if against is None:
        return SparseDistances(network), Nodes(0)
    if not is_sparse(against) or against.ndim != 2 or against.shape[0] != network.n:
        raise ValueError(
            f"against must be a sparse matrix of shape ({network.n}, m), with the distances from "
            "each row of X to the other rows"
        )
    cross = distance_csr(against, "against").tocoo()
    refuse_connectivity(cross.data, radius, "against")
    n = against.shape[1]
    return SparseDistances(_prepend_nodes(network, n, cross.col, cross.row, cross.data)), Nodes(n)


def _prepend_nodes(network: Network, n_new: int, tails: Any, heads: Any, weights: Any) -> Network:
    """Number `n_new` nodes before the network's, with edges from new `tails` to old `heads`."""
    tails = np.concatenate([tails, network.tails + n_new])
    heads = np.concatenate([heads, network.heads]) + n_new
    weights = np.concatenate([weights, network.weights])
    return network_of(n_new + network.n, tails, heads, weights)
