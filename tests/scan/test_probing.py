"""Passes past hash tables of the query points give the answers of an index of all rows."""

import tracemalloc
from functools import partial
from unittest.mock import Mock

import numpy as np
import pytest

import families
import naive
import sublinear as sl
from dedup.planted import planted
from samples import Slices, check_graph, radius_for, rows_for
from sublinear._data.items.source import as_source
from sublinear._mis.engines.memo import RankMemo
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.streaming import passes, query_tables, scanner
from sublinear._scan.streaming.query_tables import QueryTables, keys_for
from sublinear._storage.chunks import RowTemplate
from sublinear._storage.stored import StoredRows
from sublinear._support.run import BudgetExhausted, Run


def near_bits(n, width, max_flips, rng):
    """Boolean rows. A third are copies of other rows, with up to `max_flips` bits flipped."""
    X = rng.random((n, width)) < 0.5
    for _ in range(2):  # so that there are copies of copies
        copies = rng.choice(n, n // 6, replace=False)
        n_flips = rng.integers(max_flips + 1, size=(len(copies), 1))
        flips = rng.permuted(np.arange(width) < n_flips, axis=1)
        X[copies] = X[rng.integers(n, size=len(copies))] ^ flips
    return X


def with_keys(name, n, rng):
    """Rows, a radius and a metric for each kind of key."""
    metric, width = name
    if "hamming" in metric:
        n_bits = width // 20
        X = near_bits(n, width, n_bits + 1, rng)
        if metric == "hamming":
            return X, n_bits / width, metric
        return np.packbits(X, axis=1), n_bits, metric
    X = rows_for(metric, n, width, rng)
    return X, radius_for(naive.distances(X[:1000], metric), 3 / n + 0.002), metric


KINDS = [("bit_hamming", width) for width in (40, 64, 200)] + [("hamming", 100)]
KINDS += [("euclidean", 1), ("euclidean", 2), ("manhattan", 3), ("chebyshev", 2)]
KINDS += [("great_circle", 2)]


@pytest.fixture
def probes(monkeypatch):
    """Make passes on rows in memory at any size, and list the rows of each chunk that is probed."""
    sizes = []
    near = QueryTables.near

    def counted(self, space, *args):
        sizes.append(len(space.query_rows))
        return near(self, space, *args)

    monkeypatch.setattr(scanner, "MIN_ROWS_FOR_PASSES", 0)
    monkeypatch.setattr(QueryTables, "near", counted)
    return sizes


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_probing_marks_exactly_the_rows_and_query_points_of_close_pairs(kind):
    rng = np.random.default_rng(0)
    X, radius, metric = with_keys(kind, 2500, rng)
    source = as_source(X, metric)
    ranks = rng.permutation(len(X)).astype(np.int32)
    query_ids = rng.choice(len(X), 300)
    start = rng.integers(500, size=300)
    end = ranks[query_ids].astype(np.int64)
    is_pair = naive.distances(X, metric)[query_ids] <= radius
    is_pair &= (start[:, None] <= ranks) & (ranks < end[:, None])
    assert is_pair.sum() > 20

    query_space = RowTemplate(source.rows, source.metric).space(source.rows.query_rows[query_ids])
    tables = QueryTables(keys_for(source, radius), query_space)
    run = Run(1)
    rows, query_points = tables.near(source.rows, run, ranks, start, end)
    assert np.array_equal(rows, np.flatnonzero(is_pair.any(axis=0)))
    assert np.array_equal(query_points, np.flatnonzero(is_pair.any(axis=1)))
    assert run.queries < is_pair.size / 8
    short_run = Run(1, max_queries=run.queries - 1)
    with pytest.raises(BudgetExhausted):
        tables.near(source.rows, short_run, ranks, start, end)
    assert short_run.queries < run.queries


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_oracle_in_passes_is_the_naive_greedy(kind, probes, monkeypatch):
    X, radius, metric = with_keys(kind, 2500, np.random.default_rng(1))
    adjacent = naive.distances(X, metric) <= radius
    check_graph(sl.radius_graph(X, radius, metric), adjacent)
    assert probes
    probes.clear()
    monkeypatch.setattr(StoredRows, "fits", lambda self, memory: False)
    check_graph(sl.radius_graph(Slices(X), radius, metric), adjacent)
    assert probes


@pytest.mark.parametrize(("n_copies", "n_inverses"), [(0, 0), (150_000, 1)])
def test_stored_rows_need_the_inverse_order_only_if_many_are_near(
    n_copies, n_inverses, monkeypatch
):
    """The copies come late in the order, so that the prefix removes none of them."""
    X = families.near_hashes(400_000, fraction=0.165, max_flips=3)
    X[len(X) - n_copies :] = 123
    order = np.arange(len(X))
    asked = np.arange(20_000, len(X), 3000)
    expected = sl.deduplicate(X, 3, "bit_hamming", delta=0).mask[asked]
    inverse = Mock(wraps=passes.ranks_by_item)
    monkeypatch.setattr(passes, "ranks_by_item", inverse)
    oracle = sl.MISOracle(sl.radius_graph(Slices(X), 3, "bit_hamming"), order=order, memory="4 MB")
    assert np.array_equal(oracle.contains(asked), expected)
    assert oracle._engine.traits.streamed
    assert inverse.call_count == n_inverses


def test_rows_that_share_their_keys_get_none():
    rng = np.random.default_rng(0)
    sparse_bits = np.packbits(rng.random((2000, 64)) < 0.03, axis=1)
    hashes = rng.integers(2**64, size=2000, dtype=np.uint64)
    assert keys_for(as_source(hashes, "bit_hamming"), 3)
    assert not keys_for(as_source(hashes, "bit_hamming"), 20)
    assert not keys_for(as_source(sparse_bits, "bit_hamming"), 3)


def test_large_integers_keep_their_neighbours(probes):
    X = 2**62 + np.random.default_rng(0).integers(300_000, size=2000)
    check_graph(sl.radius_graph(X, 100), np.abs(X[:, None] - X) <= 100)
    assert probes


def test_after_many_passes_all_rows_are_indexed(probes):
    X = np.random.default_rng(0).random((20_000, 2))
    graph = sl.radius_graph(X, 0.005)
    is_member = np.isin(np.arange(200), sl.greedy_mis(graph, rng=0))
    oracle = sl.MISOracle(graph, rng=0)
    assert [oracle.contains(v) for v in range(200)] == is_member.tolist()
    assert sum(probes) // len(X) == scanner._MAX_PASSES_IN_MEMORY


@pytest.mark.slow
@pytest.mark.parametrize("keep", ["first", "last", "random"])
def test_estimates_with_reference_rows_and_several_radii(keep, probes):
    X = np.packbits(near_bits(400_000, 64, 4, np.random.default_rng(0)), axis=1)
    options = {"keep": keep, "against": X[:500], "rng": 0}
    counts = [
        sl.estimate_duplicates(X[500:], 3, "bit_hamming", eps=0.3, workers=workers, **options)
        for workers in (1, 2)
    ]
    assert probes
    assert vars(counts[0]) == vars(counts[1])
    n_removed = len(sl.deduplicate(X[500:], 3, "bit_hamming", **options).removed)
    assert counts[0].lower <= n_removed <= counts[0].upper
    probes.clear()
    curve = sl.mis_curve(X, [1, 2, 3], metric="bit_hamming", keep=keep, rng=0)
    assert probes
    for radius, lower, upper in zip([1, 2, 3], curve.lower, curve.upper, strict=True):
        assert (
            lower <= len(sl.deduplicate(X, radius, "bit_hamming", keep=keep, rng=0).kept) <= upper
        )


@pytest.mark.slow
def test_a_large_estimate_takes_few_passes_and_indexes_few_rows(probes, monkeypatch):
    hashes, radius, metric = planted("64 bits", n_inside=500_000, n_outside=1_000_000)
    fixed_index = InMemoryScanner.fixed_index

    def small_index(self, ids, *args):
        assert len(ids) < len(hashes) / 100
        return fixed_index(self, ids, *args)

    monkeypatch.setattr(InMemoryScanner, "fixed_index", small_index)
    sl.estimate_duplicates(hashes, radius, metric, rng=0)  # compiles outside the trace
    probes.clear()
    tracemalloc.start()
    count = sl.estimate_duplicates(hashes, radius, metric, rng=0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert count.lower <= 500_000 <= count.upper
    assert 0 < sum(probes) <= 7 * len(hashes)
    assert peak < 19 * len(hashes) + 30e6


@pytest.mark.parametrize(("width", "radius"), [(64, 1), (64, 2), (64, 3), (64, 5), (200, 9)])
def test_the_filters_pass_every_neighbour_and_few_other_rows(width, radius, monkeypatch):
    X = np.packbits(near_bits(5000, width, radius + 1, np.random.default_rng(0)), axis=1)
    source = as_source(X, "bit_hamming")
    query_space = RowTemplate(source.rows, source.metric).space(source.rows.query_rows[:200])
    n_bits = np.bitwise_count(X[:200, None] ^ X).sum(axis=2)
    queries = []
    for max_load in 1 / 8, 0:
        monkeypatch.setattr(query_tables, "_MAX_FILTER_LOAD", max_load)
        run = Run(1)
        tables = QueryTables(keys_for(source, radius), query_space)
        assert len(tables._tables.filters.blocks) == (radius // 2 + 1 if max_load else 0)
        rows, _ = tables.near(source.rows, run)
        assert np.array_equal(rows, np.flatnonzero((n_bits <= radius).any(axis=0)))
        queries.append(run.queries)
    assert queries[0] < queries[1] / (2 if radius == 5 else 1) + 1


@pytest.mark.parametrize("n_radii", [1, 3])
def test_a_sparse_memo_is_a_dense_one(n_radii):
    rng = np.random.default_rng(0)
    n = 20_000
    sparse, dense = (RankMemo(n, n_radii, is_sparse) for is_sparse in (True, False))
    for step in range(60):
        ranks = rng.choice(n, 40, replace=False) if step % 7 else slice(step, 30 * step)
        mask = np.uint8(rng.integers(2**n_radii))
        for memo in sparse, dense:
            memo.maybe[ranks] &= mask
            memo.sure[ranks] = mask & 1
        assert sparse.counts(1) == dense.counts(1)
        asked = rng.integers(n, size=(50, 8))
        assert np.array_equal(sparse.maybe[asked], dense.maybe[asked])
        assert step > 10 or len(sparse.busy) < n / 4
    assert np.array_equal(sparse.sure[:], dense.sure)


@pytest.mark.slow
@pytest.mark.parametrize(("call", "bytes_per_item"), [("estimate_mis", 7), ("duplicates", 3)])
def test_an_estimate_holds_little_but_its_order(call, bytes_per_item):
    n = 2**24
    X = families.near_hashes(n, fraction=0.165, max_flips=3)
    options = {"eps": 0.3, "rng": 0, "workers": 1}
    estimate = partial(sl.estimate_duplicates, X, 3, "bit_hamming", **options)
    if call == "estimate_mis":
        estimate = partial(sl.estimate_mis, sl.radius_graph(X, 3, "bit_hamming"), **options)
    estimate()
    tracemalloc.start()
    result = estimate()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert result.samples and result.converged
    assert peak < bytes_per_item * n
