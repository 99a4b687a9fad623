"""A long order is uniform, the same on any threads, and gives ranks without an inverse."""

from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

import sublinear as sl
from sublinear._support import permutations
from sublinear._support.permutations import Order, random_order
from sublinear._support.run import Run


@pytest.fixture
def dealt(monkeypatch):
    """Deal an order of any length, in chunks and buckets of a few items."""
    monkeypatch.setattr(permutations, "_MIN_TO_DEAL", 1)
    monkeypatch.setattr(permutations, "_BUCKET_SIZE", 4)
    monkeypatch.setattr(permutations, "_CHUNK", 3)


def splitmix(key, counter):
    z = (int(key) + counter * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def naive_order(n, rng, n_buckets, chunk):
    deal_key, *keys = rng.integers(2**64, size=1 + n_buckets, dtype=np.uint64)
    buckets = [[] for _ in keys]
    for item in range(n):
        lane = item % chunk % 4
        buckets[splitmix(deal_key, item - lane) >> 16 * lane & n_buckets - 1].append(item)
    for key, bucket in zip(keys, buckets, strict=True):
        for counter, last in enumerate(range(len(bucket) - 1, 0, -1)):
            k = splitmix(key, counter) % 2**32 * (last + 1) >> 32
            bucket[k], bucket[last] = bucket[last], bucket[k]
    return [item for bucket in buckets for item in bucket]


@pytest.mark.parametrize(("n", "n_buckets"), [(0, 1), (1, 1), (9, 4), (200, 64)])
@pytest.mark.parametrize("chunk", [3, 16])
def test_the_order_is_that_of_plain_loops(n, n_buckets, chunk, dealt, monkeypatch):
    monkeypatch.setattr(permutations, "_CHUNK", chunk)
    order = random_order(n, np.random.default_rng(n), Run.nested())
    assert order[:].tolist() == naive_order(n, np.random.default_rng(n), n_buckets, chunk)


def test_all_orders_are_equally_likely(dealt):
    rng = np.random.default_rng(0)
    counts = Counter(tuple(random_order(5, rng, Run.nested())[:]) for _ in range(12_000))
    assert len(counts) == 120
    assert chisquare(list(counts.values())).pvalue > 1e-3


def test_a_long_order_is_uniform_and_the_same_for_any_workers():
    n = 2**21 + 5
    orders = []
    for workers in 1, 2, 3:
        with Run(workers) as run:
            orders.append(random_order(n, np.random.default_rng(0), run).values)
    order = orders[0]
    assert order.dtype == np.int32
    assert all(np.array_equal(order, other) for other in orders)
    assert np.array_equal(np.sort(order), np.arange(n))
    ranks = np.argsort(order)
    for first, second in (np.arange(n), order), (order[1:], order[:-1]), (ranks[1:], ranks[:-1]):
        cells = first.astype(int) * 64 // n * 64 + second.astype(int) * 64 // n
        assert 1e-4 < chisquare(np.bincount(cells)).pvalue < 1 - 1e-4


def test_a_seed_gives_one_order_in_all_public_calls(dealt):
    X = np.arange(500.0)
    graph = sl.radius_graph(X, 0.5)
    order = sl.estimate_mis(graph, rng=3).order
    assert not np.array_equal(order, np.random.default_rng(3).permutation(500))
    assert np.array_equal(sl.greedy_mis(graph, rng=3), order)
    assert np.array_equal(sl.MISOracle(graph, rng=3).order, order)
    assert sl.deduplicate(X, 500, keep="random", rng=3).kept == order[0]


def test_a_short_order_is_numpys():
    order = sl.estimate_mis(sl.radius_graph(np.arange(500), 0.5), rng=3).order
    assert np.array_equal(order, np.random.default_rng(3).permutation(500))


def test_an_order_too_long_for_int32(dealt, monkeypatch):
    narrow = random_order(100, np.random.default_rng(0), Run.nested())
    monkeypatch.setattr(permutations, "_MAX_INT32", 99)
    wide = random_order(100, np.random.default_rng(0), Run.nested())
    assert wide.values.dtype == np.int64
    assert np.array_equal(wide.values, narrow.values)
    last_first = Order(range(2**40 - 1, -1, -1))
    assert last_first[np.array([0, 2**39])].tolist() == [2**40 - 1, 2**39 - 1]
    assert last_first.ranks_of(np.array([5]), Run.nested()).tolist() == [2**40 - 6]


@pytest.mark.parametrize("n_ids", [0, 1, 3000])
@pytest.mark.parametrize("n_ranks", [0, 2_200_000, 3_000_000])
def test_ranks_are_those_of_the_inverse(n_ranks, n_ids):
    rng = np.random.default_rng(0)
    order = rng.permutation(3_000_000)[:n_ranks]
    expected = np.full(3_000_000, -1)
    expected[order] = np.arange(n_ranks)
    ids = np.unique(rng.integers(3_000_000, size=n_ids))
    with Run(workers=2) as run:
        assert np.array_equal(permutations.ranks_by_item(order, 3_000_000, run), expected)
        assert np.array_equal(Order(order).ranks_of(ids, run), expected[ids])


@pytest.mark.parametrize("values", [range(9), range(8, -1, -1)])
def test_a_range_is_indexed_as_its_array(values):
    array = np.array(values)
    for ranks in np.array([0, 4, 8]), slice(None), slice(2, 99), slice(1, None, 3), slice(3, 3):
        assert np.array_equal(Order(values)[ranks], array[ranks])
    assert np.array_equal(Order(values).ranks_of(np.arange(9), Run.nested()), np.argsort(array))
