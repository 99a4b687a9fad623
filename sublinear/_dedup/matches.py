"""Finds the nearest reference rows, where exact copies or many neighbours would slow the search.

Every index and join offers a row's neighbours to `offer_witness`, which keeps the nearest. They are
tuned for the radius, and would be slow on a *crowded* row, which has very many neighbours among the
reference rows. They give those up, and an exact nearest-neighbour search finishes them here.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sublinear._data.containers.keys import factorize
from sublinear._data.items.functions import PythonFunction, copy_codes
from sublinear._data.items.source import Source
from sublinear._data.networks.network import Network
from sublinear._input.duplicates import Keys
from sublinear._mis.engines.choice import make_engines
from sublinear._mis.engines.engine import EngineOptions
from sublinear._scan.index import InMemoryIndex, InMemoryScanner
from sublinear._scan.kd_tree import empty_stack, kd_tree_of, rounding_error_of
from sublinear._scan.layouts import FlatLayout
from sublinear._scan.tuning import choose_quantizer, has_cells
from sublinear._support.arrays import Floats, Indices, frozen
from sublinear._support.run import Run
from sublinear_kernels.distance.metrics import COSINE, empty_distance
from sublinear_kernels.distance.spaces import JittedMetric, Precomputed, SparseRows, mark_isolated
from sublinear_kernels.hashing.equality import hash_rows
from sublinear_kernels.scan.kd_search import find_matches
from sublinear_kernels.structures.witnesses import Witnesses

_MIN_GROUP = 128  # crowded rows that are worth an index of their own
_LARGE_GROUP = 4096  # even if that holds most reference rows
_SAMPLE_SIZE = 32  # reference rows, which show whether a group's ball holds most of them
_SEARCHES_PER_THREAD = 1024  # in a k-d tree
_BATCH_ENTRIES = 2**16  # of a matrix, which fit in the cache

_ROWS_PER_THREAD = 8192  # that are worth hashing on it
_SAMPLE_RATIO = 16  # of the items to the sample that shows whether any has many copies
_MIN_SAMPLE = 512
_FREQUENT = 3  # copies in that sample


def without_isolated(source: Source, radius: float, *parts: Any) -> tuple[Any, ...]:
    """Each `OrderLike`, less the empty rows if those have no neighbour within `radius`."""
    if radius >= empty_distance(source.metric.formula):
        return parts
    isolated = np.empty(source.n, bool)
    mark_isolated(source.rows, radius, isolated)
    if not isolated.any():
        return parts
    arrays = (part[:] for part in parts)
    return tuple(ids[~isolated[ids]] for ids in arrays)


def allow(source: Source, witnesses: Witnesses, rows: Indices, allowance: int) -> None:
    """Set the allowance of some rows. Without a prefilter, no other search would be faster."""
    if witnesses.n_reference:
        most = np.iinfo(witnesses.allowance.dtype).max
        witnesses.allowance[rows] = min(allowance, most) if source.metric.prefilters else most


def match_edges(network: Network, witnesses: Witnesses) -> None:
    """Replace each match by the nearest, if the edges of a network are the distances."""
    edges = np.flatnonzero(network.tails < witnesses.n_reference)
    edges = edges[witnesses.are_matched(network.heads[edges])]
    rows = network.heads[edges]
    np.minimum.at(witnesses.distances, rows, network.weights[edges])
    is_nearest = network.weights[edges] == witnesses.distances[rows]
    witnesses.items[rows] = witnesses.n_reference
    np.minimum.at(witnesses.items, rows[is_nearest], network.tails[edges[is_nearest]])


def match_matrix(space: Precomputed, witnesses: Witnesses, run: Run) -> None:
    """Replace each match by the nearest, if a dense matrix holds the distances."""
    n_reference = witnesses.n_reference
    rows = np.flatnonzero(witnesses.are_matched(np.arange(space.n)))
    if not len(rows):
        return
    values = space.values.view(np.float16) if space.values.dtype == np.uint16 else space.values
    to_reference = values.reshape(-1, space.n)[:, :n_reference]
    n_batches = min(len(rows) * n_reference // _BATCH_ENTRIES + 1, len(rows))
    for batch in np.array_split(rows, n_batches):
        distances = to_reference[batch - n_reference]
        nearest = distances.argmin(axis=1)
        least = distances[np.arange(len(batch)), nearest]
        # A distance that was rounded to below 0 counts as 0, and an earlier one may equal that.
        nearest[least < 0] = (distances[least < 0] <= 0).argmax(axis=1)
        witnesses.items[batch] = nearest
        witnesses.distances[batch] = np.maximum(least, 0)
        run.count(distances.size)


def match_crowded(
    source: Source, reference: Indices, rows: Indices, radius: float, witnesses: Witnesses, run: Run
) -> None:
    """Replace the match of each crowded one of `rows` by the nearest of ascending `reference`."""
    rows = rows[witnesses.are_crowded(rows)]
    if len(rows) and 0 < empty_distance(source.metric.formula) <= radius:
        (rows,) = without_isolated(source, 0.0, rows)  # the first match of an empty row is nearest
    if not len(rows):
        return
    if has_cells(source, radius):
        return _match_in_kd_tree(source, reference, rows, radius, witnesses, run)
    index = _flat_index(source, reference, rows, witnesses, run)
    is_left = np.ones(len(rows), bool)
    for group, ball in _groups(index, rows, radius, witnesses.distances[rows], run):
        local_index = _flat_index(source, ball, rows[group], witnesses, run)
        _match_in_index(local_index, rows[group], witnesses, run)
        is_left[group] = False
    _match_in_index(index, rows[is_left], witnesses, run)


def _flat_index(
    source: Source, ids: Indices, rows: Indices, witnesses: Witnesses, run: Run
) -> InMemoryIndex:
    """An index of `ids`, whose codes are trained on some rows and on their matches so far."""
    sample = np.union1d(rows, witnesses.items[rows])
    radius = float(np.quantile(witnesses.distances[rows], 0.5, method="lower"))
    quantizer = choose_quantizer(source, sample, radius, run, n=len(ids))
    scanner = InMemoryScanner(source, FlatLayout(quantizer), np.array([np.inf]))
    return scanner.fixed_index(ids, np.ones(len(ids), np.uint32), run)


def _match_in_index(index: InMemoryIndex, rows: Indices, witnesses: Witnesses, run: Run) -> None:
    positions, distances = index.nearest(rows, 0, index.size, run, radius=witnesses.distances[rows])
    witnesses.items[rows] = index.ids[positions[:, 0]]
    witnesses.distances[rows] = distances[:, 0]


def _groups(
    index: InMemoryIndex, rows: Indices, radius: float, bounds: Floats, run: Run
) -> Iterator[tuple[Indices, Indices]]:
    """Large groups of `rows`, as offsets, each with a ball of the index that holds its matches.

    Each row has a reference row within its bound. In a dense cluster, codes that are trained on the
    group tell its rows apart, which those of the whole index do not. That gains 12 times.
    """
    if len(rows) < _MIN_GROUP:
        return
    source = index.scanner.source
    leaders = Witnesses.empty(source.n)
    leaders.items[rows] = rows
    options = EngineOptions(witnesses=leaders, layout=index.layout)
    (engine,) = make_engines(source, rows, [radius], run, options)
    engine.grow(len(rows), run)
    by_leader = np.argsort(leaders.items[rows], kind="stable")
    ids, sizes = np.unique(leaders.items[rows], return_counts=True)
    starts = sizes.cumsum() - sizes
    sample = index.ids[:: index.size // _SAMPLE_SIZE + 1]
    power = 2 if source.metric.formula == COSINE else 1  # its root obeys the triangle inequality
    for k in np.flatnonzero(sizes >= _MIN_GROUP):
        group = by_leader[starts[k] : starts[k] + sizes[k]]
        with np.errstate(over="ignore"):
            sides = leaders.distances[rows[group]] ** (1 / power) + bounds[group] ** (1 / power)
            reach = 1.001 * sides.max() ** power + 1e-12  # with a margin for rounding
        is_outside = source.measure((ids[k].repeat(len(sample)), sample), run) > reach
        if is_outside.mean() > 0.5 or _LARGE_GROUP <= sizes[k] < len(rows):
            positions, _ = index.nearest(ids[[k]], 0, index.size, run, index.size, reach)
            yield group, index.ids[np.sort(positions[positions >= 0])]


def _match_in_kd_tree(
    source: Source, reference: Indices, rows: Indices, radius: float, witnesses: Witnesses, run: Run
) -> None:
    ids = frozen(np.concatenate([reference, rows]))
    tree = kd_tree_of(source, ids, run, radius)
    query_items = tree.items[tree.items >= len(reference)]  # near points follow each other
    error = rounding_error_of(tree, source)

    def search(batch: slice) -> None:
        items = query_items[batch]
        stack = empty_stack()
        run.count(find_matches(source.rows, ids, tree, error, items, witnesses, stack, run.stop))

    run.split(search, len(rows), _SEARCHES_PER_THREAD)


def without_frequent_copies(source: Source, ids: Indices, keys: Keys | None, run: Run) -> Indices:
    """Ascending `ids` without their later copies of the same key, if some item has many.

    A sample shows that, which on distinct rows gains 1.7 times.
    """
    if isinstance(source.space, Precomputed):  # whose input is as large as any search
        return ids
    # The seed is fixed, so that the count of queries is repeatable. No guarantee rests on it.
    size = min(max(len(ids) // _SAMPLE_RATIO, _MIN_SAMPLE), len(ids))
    sample = ids[np.random.default_rng(0).choice(len(ids), size, replace=False, shuffle=False)]
    if np.bincount(first_copies(source, sample, run, keys)).max() < _FREQUENT:
        return ids
    return ids[first_copies(source, ids, run, keys) == np.arange(len(ids))]


def first_copies(source: Source, ids: Indices, run: Run, keys: Keys | None = None) -> Indices:
    """For each item, the offset in `ids` of its first copy with the same key, which may be itself.

    Under a named metric, a copy has the same hash and is at distance 0.
    """
    space = source.space
    key_codes = keys.codes[ids] if keys else np.zeros(len(ids), np.int64)
    if isinstance(space, PythonFunction | JittedMetric):
        codes, firsts = factorize(key_codes * len(ids) + copy_codes(space, ids))
        return firsts[codes]
    codes, firsts = factorize(_hashes(source, ids, run) + key_codes.view(np.uint64))
    firsts = firsts[codes]
    copies = np.flatnonzero(firsts != np.arange(len(ids)))
    differ = source.measure((ids[copies], ids[firsts[copies]]), run) != 0
    differ |= key_codes[copies] != key_codes[firsts[copies]]
    firsts[copies[differ]] = copies[differ]
    return firsts


def _hashes(source: Source, ids: Indices, run: Run) -> NDArray[np.uint64]:
    space = source.rows
    if isinstance(space, SparseRows):
        arrays = [space.indices, space.data]
        starts = space.indptr[ids].astype(np.int64)
        ends = space.indptr[ids + 1].astype(np.int64)
    else:
        arrays = [space.query_rows.ravel()]
        starts = ids * space.query_rows.shape[1]
        ends = starts + space.query_rows.shape[1]
    hashes = np.zeros(len(ids), np.uint64)

    def hash_slice(part: slice) -> None:
        for array in arrays:
            words = frozen(array.view(f"u{array.itemsize}"))
            hash_rows(words, starts[part], ends[part], hashes[part])

    run.split(hash_slice, len(ids), _ROWS_PER_THREAD)
    return hashes
