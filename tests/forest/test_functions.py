"""Forests under a user's function: the cache of its distances, and the pivots that bound them."""

import math

import numba
import numpy as np
import pytest
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.spatial.distance import cdist, pdist

import families
import sublinear as sl
from sublinear._data.items import cached
from sublinear._data.items.cached import CachedSource
from sublinear._data.items.source import as_source
from sublinear._forest.neighbours import BruteForceSearch
from sublinear._scan.batches import PivotIndex
from sublinear._scan.layouts import NO_PREFILTER, FlatLayout
from sublinear._support.run import Run

N_CHECKS = 24 * 23 // 2  # pairs that are evaluated in both directions


class LookUp:
    """A batched metric on row numbers, which records its pairs."""

    def __init__(self, distances, batched=True):
        self.distances = distances
        self.batched = batched
        self.keys = []

    def __call__(self, a, b):
        a = a[:, None] if self.batched == "cdist" else a
        keys = np.minimum(a, b) * len(self.distances) + np.maximum(a, b)
        self.keys.append(np.extract(a != b, keys))
        return self.distances[a, b]

    def call(self, function, pairs, **options):
        items = np.arange(len(self.distances))
        result = function(items, pairs, metric=self, batched=self.batched, **options)
        keys = np.concatenate(self.keys)
        assert result.queries == len(keys) <= len(np.unique(keys)) + N_CHECKS
        return result


def points(m, dims):
    return np.random.default_rng(dims).random((m, dims))


def matrix(X, metric="euclidean"):
    return cdist(X, X, metric)


def roads(m):
    lengths = dijkstra(families.road_graph(m, np.random.default_rng(0)), directed=False)
    return np.minimum(lengths, lengths.T)  # which differ by rounding


METRICS = {
    "plane": lambda m: matrix(points(m, 2)),
    "5-D": lambda m: matrix(points(m, 5)),
    "roads": roads,
    "a grid with ties": lambda m: matrix(np.floor(40 * points(m, 2)), "cityblock"),
    "float32": lambda m: matrix(1e3 * points(m, 2)).astype(np.float32),
    "rounded": lambda m: matrix(2e3 * points(m, 2)).round(),
    "a remote terminal": lambda m: matrix(np.vstack([points(m - 1, 2), [1e6, 0]])),
}


def source_of(distances):
    items = np.arange(len(distances))
    return CachedSource(as_source(items, LookUp(distances), batched=True), items)


@pytest.mark.parametrize("may_hold_all", [True, False])
def test_the_cache_is_a_dictionary(may_hold_all, monkeypatch):
    monkeypatch.setattr(cached, "_MIN_SLOTS", 16)
    monkeypatch.setattr(cached, "_MAX_SLOTS", 1024)
    rng = np.random.default_rng(0)
    distances = matrix(points(200, 2))
    source = source_of(distances)
    source.may_hold_all = may_hold_all
    seen = set()
    run = Run.nested()
    for _ in range(100):
        pairs = rng.integers(200, size=(2, rng.integers(200)))
        assert np.array_equal(source.measure(pairs, run), distances[*pairs])
        seen |= {frozenset(pair) for pair in pairs.T.tolist() if pair[0] != pair[1]}
    if may_hold_all:
        assert run.queries == len(seen)
        assert np.array_equal(source.complete(run).space.values, pdist(points(200, 2)))
        assert run.queries == math.comb(200, 2)
    else:
        assert run.queries > len(seen)
        assert len(source._table.keys) <= 1024


@pytest.mark.parametrize("name", METRICS)
def test_searches_by_pivots_are_exact(name):
    distances = METRICS[name](800)
    rng = np.random.default_rng(0)
    source = source_of(distances)
    run = Run.nested()
    source.choose_pivots(run)
    search = BruteForceSearch(source, np.arange(800), FlatLayout(NO_PREFILTER), run)
    assert isinstance(search._index, PivotIndex)
    terminals = np.arange(20, 800)
    earlier = np.where(np.arange(800) < terminals[:, None], distances[terminals], np.inf)
    _, found = search.nearest(terminals, ends=terminals, count=5)
    assert np.array_equal(np.sort(found), np.sort(earlier)[:, :5])
    radii = earlier.min(axis=1) * rng.choice([0.99, 1, 2], len(terminals))
    assert np.array_equal(search.has_earlier(terminals, radii), earlier.min(axis=1) <= radii)
    assert run.queries < 100 * 800


@pytest.mark.parametrize("name", METRICS)
def test_built_forests_are_those_of_the_matrix(name):
    distances = METRICS[name](800)
    pairs = families.paired_halves(800)
    tree = LookUp(distances).call(sl.steiner_forest, families.one_group(800))
    assert tree.cost == pytest.approx(minimum_spanning_tree(distances + 1.0).sum() - 799, 1e-6)
    result = LookUp(distances).call(sl.estimate_steiner_forest, pairs, rng=0)
    expected = sl.estimate_steiner_forest(distances, pairs, metric="precomputed", rng=0)
    assert result.built
    assert result.upper == pytest.approx(expected.upper, 0.01)
    assert result.lower == pytest.approx(expected.lower, 0.01)
    assert [level.active for level in result.levels] == [level.active for level in expected.levels]
    assert result.levels[-4:] == expected.levels[-4:]
    assert max(tree.queries, result.queries) < 80 * 800


@pytest.mark.parametrize("batched", [True, "cdist"])
@pytest.mark.parametrize("build", [True, False])
def test_without_pivots_no_pair_is_evaluated_twice(build, batched):
    X = np.random.default_rng(0).normal(size=(400, 24))
    pairs = families.paired_halves(400)
    metric = LookUp(matrix(X), batched)
    result = metric.call(sl.estimate_steiner_forest, pairs, build=build, rng=0)
    assert math.comb(400, 2) / 2 < result.queries <= math.comb(400, 2) + N_CHECKS
    assert result.converged
    assert result.terminal_lower <= sl.steiner_forest(X, pairs).cost <= 1.01 * result.upper


def test_guessing_changes_no_flag():
    """Without pivots, the samples and their searches are those of the matrix."""
    X = np.random.default_rng(0).normal(size=(100, 24)).repeat(3, axis=0)
    distances = matrix(X + 0.1 * points(300, 24))
    pairs = families.paired_halves(300)
    options = {"build": False, "eps": 0.3, "rng": 0}
    result = LookUp(distances).call(sl.estimate_steiner_forest, pairs, **options)
    expected = sl.estimate_steiner_forest(distances, pairs, metric="precomputed", **options)
    assert (result.terminal_lower, result.upper) == (expected.terminal_lower, expected.upper)


@numba.njit
def compiled_euclidean(a, b):
    total = 0.0
    for k in range(len(a)):
        total += (a[k] - b[k]) ** 2
    return math.sqrt(total)


def batched_euclidean(a, b):
    return np.sqrt(((a - b) ** 2).sum(axis=1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("m", "dims", "max_queries", "metric", "batched"),
    [
        (20_000, 2, 100, compiled_euclidean, False),
        (10_000, 2, 100, math.dist, False),
        (12_000, 5, 300, batched_euclidean, True),
        (9000, 2, 100, cdist, "cdist"),
    ],
)
def test_an_estimate_takes_few_evaluations_in_large_batches(m, dims, max_queries, metric, batched):
    X = points(m, dims)
    pairs = families.paired_halves(m)
    sizes = []

    def counted(a, b):
        sizes.append(len(a))
        return metric(a, b)

    function = counted if batched is True else metric
    result = sl.estimate_steiner_forest(X, pairs, metric=function, batched=batched, rng=0)
    expected = sl.estimate_steiner_forest(X, pairs, rng=0)
    assert result.converged and not result.built
    assert result.queries < max_queries * m
    assert batched is not True or np.mean(sizes) > 2000
    assert result.estimate == pytest.approx(expected.estimate, 0.06)
    assert result.upper / result.terminal_lower < 1.1 * expected.upper / expected.terminal_lower


@pytest.mark.slow
def test_sampling_on_very_many_terminals_calls_a_compiled_function_directly(monkeypatch):
    monkeypatch.setattr(CachedSource, "guessing_space", None)
    X = np.random.default_rng(0).normal(size=(3000, 24))
    pairs = families.paired_halves(3000)
    result = sl.estimate_steiner_forest(X, pairs, metric=compiled_euclidean, eps=0.5, rng=0)
    assert result.converged and result.queries < math.comb(3000, 2)
    assert result.estimate == pytest.approx(sl.steiner_forest(X, pairs).cost, 0.1)


def test_tight_clusters_are_expanded_in_rounds():
    rng = np.random.default_rng(0)
    X = rng.random((8, 2)).repeat(250, axis=0) + 1e-5 * rng.normal(size=(2000, 2))
    pairs = families.random_pairs(2000, rng)
    metric = LookUp(matrix(X))
    result = metric.call(sl.estimate_steiner_forest, pairs, build=False, rng=0)
    assert result.terminal_lower <= sl.steiner_forest(X, pairs).cost <= result.upper
    assert result.upper < 1.2 * result.terminal_lower
    assert len(metric.keys) < 1000


@pytest.mark.parametrize("max_queries", [500, 10_000, 40_000, 100_000])
def test_a_budget_holds(max_queries):
    X = points(1000, 2)
    pairs = families.paired_halves(1000)
    result = LookUp(matrix(X)).call(
        sl.estimate_steiner_forest, pairs, max_queries=max_queries, rng=0
    )
    assert result.queries <= max_queries
    assert result.terminal_lower <= sl.steiner_forest(X, pairs).cost <= 1.01 * result.upper
    assert max_queries < 100_000 or result.upper < 1.2 * result.terminal_lower


def test_copies_share_their_distances():
    X = points(30, 2)[np.arange(900) % 30]
    pairs = families.random_pairs(900, np.random.default_rng(0))
    forest = sl.steiner_forest(X, pairs, metric=math.dist)
    assert forest.cost == pytest.approx(sl.steiner_forest(X, pairs).cost)
    assert forest.queries <= math.comb(30, 2) + N_CHECKS


def test_each_evaluated_pair_tests_the_triangle_inequality():
    """One terminal is too near to all others, which the spot check on 24 does not see."""
    distances = matrix(points(600, 2))
    distances[598] /= 2
    distances[:, 598] /= 2
    with pytest.raises(ValueError, match=r"the triple .*598.* breaks the triangle inequality"):
        LookUp(distances).call(sl.steiner_forest, families.one_group(600))


def test_an_unchecked_function_that_is_no_metric_gets_no_pivots():
    distances = matrix(points(400, 2), "sqeuclidean")
    tree = LookUp(distances).call(sl.steiner_forest, families.one_group(400), check=False)
    assert tree.queries == math.comb(400, 2)
    assert tree.cost == pytest.approx(minimum_spanning_tree(distances + 1).sum() - 399)
