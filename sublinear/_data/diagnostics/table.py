"""The checks for suspicious input, from which the list in `docs/input.md` is made.

Validation calls `warn_if_suspicious` with a stage and the facts that it has there. A test takes the
facts that it needs by name. Its message may use them all, and the test's result as `found`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from sublinear._support.warning import warn

from . import distances, radii, rows


class Check(NamedTuple):
    """A warning, the metrics under which it applies (empty for all), and its test."""

    metrics: tuple[str, ...]
    test: Callable[..., Any]
    message: str


def _always(**_: Any) -> bool:
    """The test of a stage that validation reaches only when it has met the problem."""
    return True


_ANY = ()
_PLANAR = ("euclidean", "manhattan", "chebyshev")
_ANGLES = ("cosine", "angular")
_SPHERE = ("great_circle", "haversine")
_BITS = ("bit_hamming", "bit_jaccard")
_JACCARD = ("jaccard", "weighted_jaccard", "bit_jaccard")

# Of the checks of one stage, only the first that finds something warns.
CHECKS: dict[str, list[Check]] = {
    # Facts: `values`, every `step`-th of `n_rows` dense rows; `names`, those of their columns.
    "rows": [
        Check(
            _PLANAR,
            rows.are_pairs_of_ids,
            "{name} looks like a list of pairs or edges, but each row is read as a point: give "
            "networkx.Graph({name}), or a sparse matrix of distances with 'precomputed'",
        ),
        Check(
            _ANY,
            rows.id_column,
            "column {found} of {name} looks like an id or an index, but counts as a coordinate: "
            "select the other columns",
        ),
        Check(
            ("euclidean", "cosine"),
            rows.are_pairwise_matrix,
            "{name} looks like a matrix of distances, similarities or edges, but each row is read "
            "as a point: give distances with metric='precomputed'",
        ),
        Check(
            _ANGLES,
            rows.have_one_column,
            "{name} has one number a row, so all rows are parallel: give one vector a row",
        ),
        Check(
            ("haversine",),
            rows.are_degrees,
            "{name} looks like degrees, but 'haversine' takes radians: use 'great_circle', with a "
            "radius in kilometres",
        ),
        Check(
            ("great_circle",),
            rows.are_radians,
            "{name} looks like radians, but 'great_circle' takes degrees: give "
            "numpy.degrees({name}), or use 'haversine'",
        ),
        Check(
            _BITS,
            rows.are_signs,
            "{name} holds only -1 and 1, which are read as packed bits: give {name} > 0",
        ),
        Check(
            _BITS,
            rows.narrower_signed_dtype,
            "{name} looks like {found} values held in a wider dtype, where each sign counts as "
            "many bits: convert it to {found}",
        ),
    ],
    # Facts: `values`, a sample of dense rows or of the entries of sparse ones.
    "set members": [
        Check(
            ("jaccard",),
            rows.range_of_non_binary_values,
            "{name} has values from {found[0]} to {found[1]}, but 'jaccard' and 'tanimoto' only "
            "ask which columns are not zero. Use 'weighted_jaccard' for counts, 'hamming' for "
            "MinHash signatures, and 'bit_jaccard' for packed bytes; or give sets, or {name} != 0",
        ),
    ],
    # Facts: `n_empty`, the number of rows without a member. Of dense rows, a sample is counted.
    "set sizes": [
        Check(
            _JACCARD,
            lambda n_empty, **_: n_empty > 1,
            "{n_empty:,} or more rows are empty sets, which are all at distance 0 from each other: "
            "leave them out, or give each a member, such as its whole text",
        ),
    ],
    # Facts: `csr`, the whole matrix.
    "sparse rows": [
        Check(
            ("euclidean",),
            distances.is_neighbour_graph,
            "{name} looks like a graph of neighbours, but each row is read as a point: use "
            "metric='precomputed' or 'shortest_path'",
        ),
    ],
    # Facts: `strings`, a sample of them.
    "text": [
        Check(
            _BITS,
            rows.are_decimal,
            "{name} looks like decimal numbers, but text is read as hex: give "
            "[int(text) for text in {name}], or start each with '0x'",
        ),
        Check(
            ("hamming",),
            rows.are_hex,
            "{name} looks like hashes in hex, but 'hamming' compares characters: use 'bit_hamming' "
            "to count bits",
        ),
        Check(
            ("hamming",),
            rows.are_printed_lists,
            "{name} looks like vectors written as text, but 'hamming' compares characters: parse "
            "them first, as json.loads does",
        ),
    ],
    # Facts: `empty_rows`, the texts without a shingle; `unit`.
    "shingles": [
        Check(
            _ANY,
            lambda empty_rows, **_: len(empty_rows),
            "texts has no {unit} in {found:,} of its rows, first in row {empty_rows[0]}. They give "
            "empty sets, which are all at distance 0 from each other: leave them out, unless all "
            "but one should go",
        ),
    ],
    # Facts: `sample`, the beginnings of some texts that are split into words.
    "words": [
        Check(
            _ANY,
            rows.unspaced_fraction,
            "about {found:.0%} of the texts are in a script without spaces, such as Chinese or "
            "Thai, where a whole phrase counts as one word: use unit='char'",
        ),
    ],
    "scalars beside vectors": [
        Check(
            _ANY,
            _always,
            "{name} has {scalars} beside the vectors in {vectors}, and all count as coordinates: "
            "to compare the vectors alone, give {name}[{vectors}]",
        ),
    ],
    "unknown coordinate names": [
        Check(
            _SPHERE,
            _always,
            "{name} has the columns {names}, which are read as latitude, then longitude: if that "
            "is the wrong order, swap them, and either way name them 'lat' and 'lon'",
        ),
    ],
    "geographic coordinates": [
        Check(
            _PLANAR + _ANGLES,
            _always,
            "{name} holds latitudes and longitudes, but this metric reads degrees as lengths: use "
            "'great_circle' for kilometres, or give a plain array",
        ),
    ],
    "heights": [
        Check(
            _ANY,
            _always,
            "{name} has points with heights, but z is ignored: for 3-D distances give "
            "shapely.get_coordinates({name}, include_z=True), and else shapely.force_2d({name})",
        ),
    ],
    "rounded integers": [
        Check(
            _ANY,
            _always,
            "{name} has integers beyond 2**53 that are rounded to float64, as no 64-bit type holds "
            "all the values: make all columns int64, or all uint64",
        ),
    ],
    "unwritten chunks": [
        Check(
            _ANY,
            _always,
            "{name} lacks chunks in rows {rows}, which read as {fill_value}: they were never "
            "written, or held only that value. Write them, with write_empty_chunks if needed",
        ),
    ],
    # Facts: `radius`; `is_single`, false for the largest of a sweep; `sample`, a `radii.Sample`.
    "radius": [
        Check(
            _ANY,
            radii.reaches_max_distance,
            "radius {radius:g} joins every pair, since no distance under this metric exceeds "
            "{max_distance:g}: {unit_hint}",
        ),
        Check(
            _SPHERE,
            radii.exceeds_extent,
            "radius {radius:g} joins every pair in a sample of the rows: {unit_hint}",
        ),
        Check(
            ("cosine", "hamming", *_JACCARD),
            radii.is_similarity,
            "radius {radius:g} looks like a similarity, since it joins rows that have little "
            "in common: a radius is a distance, so give 1 - {radius:g}",
        ),
        Check(
            ("great_circle",),
            radii.is_in_radians,
            "radius {radius:g} looks like radians, but 'great_circle' takes kilometres: do not "
            "divide it by the radius of the Earth",
        ),
        Check(
            ("haversine",),
            lambda radius, is_single, **_: is_single and radius in (1, 2, 3),
            "radius {radius:g} is in radians, each of which is 6,371 km on the Earth: for "
            "kilometres, divide it by 6371",
        ),
        Check(
            ("angular",),
            lambda radius, is_single, **_: is_single and radius in (2, 3),
            "radius {radius:g} is in radians, and exceeds a right angle: for degrees, give "
            "math.radians({radius:g})",
        ),
        Check(
            ("bit_hamming",),
            radii.is_fraction,
            "radius {radius:g} joins only equal rows, since 'bit_hamming' counts bits: give the "
            "number of bits that may differ",
        ),
        Check(
            ("hamming", *_PLANAR),
            radii.is_for_packed_bits,
            "X looks like hashes or packed bits, but this metric compares whole numbers: use "
            "'bit_hamming', with a radius in bits",
        ),
    ],
    # Facts: `diagonal`; `values`, a dense square matrix or the entries of a sparse one.
    "distances": [
        Check(
            _ANY,
            distances.is_adjacency_matrix,
            "X looks like an adjacency or connectivity matrix, but each 0 is read as a distance: "
            "give the distances of neighbours as a sparse matrix, or the edges to greedy_mis",
        ),
        Check(
            _ANY,
            distances.positive_diagonal,
            "X looks like a matrix of similarities, since its diagonal holds {found:g} and not 0: "
            "'precomputed' takes distances, such as 1 - X",
        ),
    ],
    # Facts: `values`, the stored distances; `radius`.
    "sparse distances": [
        Check(
            _ANY,
            distances.are_connectivity,
            "{name} holds no distances, but only marks such as 1, like a connectivity matrix: "
            "build it with mode='distance', or use 'shortest_path' to count edges",
        ),
    ],
    # Facts: `self_distances`, an iterator that calls the metric; `pair_distance`, a function.
    "function": [
        Check(
            _ANY,
            distances.positive_self_distance,
            "metric looks like a similarity, since it puts an item at {found:g} from itself and "
            "not at 0: it must return a distance, such as 1 minus the similarity",
        ),
    ],
    "not a metric": [Check(_ANY, _always, "{violation}, so the lower bound may not hold")],
    # Facts: `is_square_sparse`; `values`, a sample of the rows if they are dense.
    "forest without a metric": [
        Check(
            _ANY,
            lambda is_square_sparse, **_: is_square_sparse,
            "X is a square sparse matrix, but each row is read as a point: for a graph, give "
            "metric='shortest_path', and for points, metric='euclidean'",
        ),
        Check(
            _ANY,
            rows.are_places,
            "X looks like latitudes and longitudes, but is read as points in a plane: give "
            "metric='great_circle' for kilometres, or metric='euclidean' for a plane",
        ),
    ],
    "group of n entries": [
        Check(
            _ANY,
            lambda ids, **_: len(ids) > 2 and len(set(ids[:64])) <= 2 and len(set(ids)) <= 2,
            "{argument} looks like a mask of 0 and 1, but is read as a list of terminals: give "
            "numpy.flatnonzero(mask), or the labels that it selects",
        ),
    ],
    "directed graph": [
        Check(
            _ANY,
            _always,
            "the graph is directed, but a forest may use each edge both ways, at the least weight "
            "between its ends: if that is right, give an undirected copy or ignore this warning",
        ),
    ],
    "stored zeros": [
        Check(
            _ANY,
            _always,
            "graph stores {n_zeros:,} zeros off its diagonal, which are no edges. If it holds "
            "distances, use radius_graph(graph, radius, 'precomputed'); if not, call "
            "graph.eliminate_zeros()",
        ),
    ],
    # Facts: `n_missing` of `n_edges` lack `weight`; `candidates`, the other numeric attributes.
    "missing weights": [
        Check(
            _ANY,
            lambda n_missing, n_edges, **_: n_missing < n_edges,
            "{n_missing:,} of the graph's {n_edges:,} edges have no {weight!r}, and count as 1: "
            "give each edge one, or pass a function as weight=",
        ),
        Check(
            _ANY,
            lambda candidates, **_: candidates,
            "the graph's edges have no 'weight', so each counts as 1, but they have {candidates}: "
            "name the length with weight=, or pass weight=None to count edges",
        ),
    ],
    "moved column": [
        Check(
            _ANY,
            _always,
            "against and X are matched by position, as their columns differ, but {column!r} is in "
            "another place in each, or in only one: give both the same columns",
        ),
    ],
    "different index": [
        Check(
            _ANY,
            _always,
            "{argument} and X are matched by position, though their index labels differ: take "
            "its .loc[X.index] to match by label, or its .to_numpy() to keep the positions",
        ),
    ],
    "index labels": [
        Check(
            _ANY,
            _always,
            "{argument} may hold labels of the index of X, but is read as row numbers: convert "
            "labels with X.index.get_indexer, or give row numbers as a NumPy array",
        ),
    ],
    "nothing to compare": [
        Check(
            _ANY,
            _always,
            "within=False removes no row unless there are reference rows: give them as against=",
        ),
    ],
    "ignored option": [Check(_ANY, _always, "{option} has no effect without {needed}")],
}


def warn_if_suspicious(stage: str, metric: str = "", **facts: Any) -> None:
    """Run the checks of `stage` that apply under the named `metric`, until one warns."""
    for check in CHECKS[stage]:
        applies = not check.metrics or metric in check.metrics
        if applies and (found := check.test(metric=metric, **facts)):
            warn(check.message.format(found=found, **facts))
            return
