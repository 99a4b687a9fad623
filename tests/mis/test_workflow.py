"""Curves, the radius search, plots, and metrics that are Python functions."""

import sys
from dataclasses import dataclass

import matplotlib
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import naive
import sublinear as sl
from samples import flat_cube, radius_for, rows_for

matplotlib.use("agg")


def sizes_at(X, radii, order, metric="euclidean"):
    return np.array([len(sl.greedy_mis(sl.radius_graph(X, r, metric), order=order)) for r in radii])


@pytest.mark.parametrize(
    ("metric", "dims"), [("euclidean", 2), ("euclidean", 20), ("cosine", 20), ("jaccard", 60)]
)
def test_a_small_curve_is_exact(metric, dims):
    X = rows_for(metric, 700, dims, np.random.default_rng(0))
    dist = naive.distances(X, metric)
    radii = [0, *(radius_for(dist, fraction) for fraction in np.geomspace(0.9, 0.002, 45)), 0]
    curve = sl.mis_curve(X, radii, metric=metric, rng=0)
    assert curve.exact.all()
    assert curve.radii.tolist() == radii
    assert curve.estimate.tolist() == [len(naive.greedy(dist <= r, curve.order)) for r in radii]


@pytest.mark.parametrize("cells", [False, True])
@pytest.mark.slow
def test_coverage_of_a_curve(cells):
    rng = np.random.default_rng(0)
    X = rng.random(200_000) if cells else flat_cube(20_000, rng)
    radii = np.geomspace(1e-6, 1e-5, 8) if cells else np.geomspace(0.01, 0.1, 12)
    order = rng.permutation(len(X))
    sizes = sizes_at(X, radii, order)
    runs = 10 if cells else 40
    curves = [sl.mis_curve(X, radii, eps=0.4, delta=0.2, order=order, rng=s) for s in range(runs)]
    assert all((c.upper <= 1.4 * c.lower).all() for c in curves)
    assert not any(c.exact.any() for c in curves)
    misses = sum((sizes < c.lower) | (c.upper < sizes) for c in curves)
    assert misses.max() <= naive.max_misses(runs, 0.2)
    assert misses.mean() <= 0.2 * runs
    assert np.allclose(np.mean([c.estimate for c in curves], axis=0), sizes, rtol=0.35 / runs**0.5)


@pytest.mark.parametrize("n", [3000, 60_000])
def test_twenty_radii_cost_half_of_twenty_calls(n):
    X = np.random.default_rng(0).random((n, 8))
    radii = np.linspace(0.15, 0.3, 20) * (60_000 / n) ** (1 / 8)
    separate_queries = sum(sl.estimate_mis(sl.radius_graph(X, r), rng=0).queries for r in radii)
    assert sl.mis_curve(X, radii, rng=0).queries <= separate_queries / 2


def test_a_curve_within_a_budget():
    X = flat_cube(20_000, np.random.default_rng(0))
    radii = np.geomspace(0.01, 0.2, 9)
    curve = sl.mis_curve(X, radii, rng=0, max_queries=3 * 10**6)
    sizes = sizes_at(X, radii, curve.order)
    assert curve.queries <= 3 * 10**6
    assert not curve.converged.all()
    assert ((curve.lower <= sizes) & (sizes <= curve.upper)).all()


@pytest.mark.parametrize("size", [1, 7, 300, 9000, 20_000])
@pytest.mark.parametrize(("dims", "scale"), [(2, 1e-20), (6, 1e20)])
def test_radius_for_size(dims, scale, size):
    X = np.random.default_rng(0).random((20_000, dims)) * scale
    result = sl.radius_for_size(X, size, rng=0)
    assert result.found and result.converged
    assert abs(result.estimate - size) <= 0.05 * size
    assert result.lower <= sizes_at(X, [result.radius], result.order)[0] <= result.upper


def sorted_rows(n_columns):
    X = np.random.default_rng(0).random((20_000, n_columns))
    return X[np.argsort(X[:, 0])]


@pytest.mark.parametrize("n_columns", [2, 6])
@pytest.mark.parametrize("keep", ["first", "last", "random", "scores"])
def test_deduplicating_sorted_rows_leaves_the_size_asked_for(keep, n_columns):
    X = sorted_rows(n_columns)
    keep = X[:, 1] if keep == "scores" else keep
    found = sl.radius_for_size(X, 2000, keep=keep, rng=0)
    n_kept = len(sl.deduplicate(X, found.radius, keep=keep, rng=0).kept)
    assert found.lower <= n_kept <= found.upper
    assert n_kept == pytest.approx(2000, rel=0.07)


def test_a_curve_counts_what_deduplication_keeps():
    X = sorted_rows(2)
    curve = sl.mis_curve(X, [0.01, 0.02], keep="first", rng=0)
    n_kept = [len(sl.deduplicate(X, radius).kept) for radius in curve.radii]
    assert (curve.lower <= n_kept).all()
    assert (n_kept <= curve.upper).all()
    assert (sl.mis_curve(X, curve.radii, keep="random", rng=0).upper < n_kept).all()


@pytest.mark.parametrize(
    ("call", "size_or_radii"), [(sl.radius_for_size, 2), (sl.mis_curve, [1.0])]
)
def test_order_and_keep_exclude_each_other(call, size_or_radii):
    with pytest.raises(ValueError, match="give only one"):
        call([0, 1, 5], size_or_radii, order=[0, 1, 2], keep="first")


def test_sizes_that_no_radius_leaves():
    with pytest.warns(UserWarning, match="repeated points leave only 50 "):
        result = sl.radius_for_size(np.arange(50).repeat(10), 200, rng=0)
    assert (result.found, result.radius, result.estimate) == (False, 0, 50)
    with pytest.warns(UserWarning, match="at radius 0.02 the size jumps from 100 to 1$"):
        result = sl.radius_for_size(np.eye(100), 40, metric="hamming", rng=0)
    assert not result.found
    assert "not found" in repr(result)
    with pytest.warns(UserWarning, match="9 remain at any radius"):
        sl.radius_for_size(nx.empty_graph(9), 3, metric="shortest_path")
    with pytest.warns(UserWarning, match="max_queries ran out"):
        result = sl.radius_for_size(flat_cube(9000, np.random.default_rng(0)), 900, max_queries=999)
    assert result.queries <= 999
    assert not result.converged
    with pytest.raises(ValueError, match="size is 6, but X has only 5"):
        sl.radius_for_size(np.arange(5), 6)


def test_plots():
    from matplotlib import pyplot

    X = np.random.default_rng(0).random((100, 2))
    pairs = np.arange(100).reshape(-1, 2)
    curve = sl.mis_curve(X, [0.2, 0.1, 0.3])
    forest = sl.steiner_forest(X, pairs)
    assert curve.plot().lines[0].get_ydata().tolist() == curve.estimate[[1, 0, 2]].tolist()
    ax = pyplot.subplots()[1]
    assert forest.plot(ax) is ax
    assert np.array_equal(ax.collections[0].get_segments(), X[forest.edges])
    result = sl.estimate_steiner_forest(X, pairs)
    assert len(result.plot().patches) == len(result.levels)
    with pytest.raises(ValueError, match="two coordinates"):
        sl.steiner_forest(X[:, 0], pairs).plot()
    pyplot.close("all")


def test_a_plot_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="needs matplotlib"):
        sl.mis_curve([1, 2], [1]).plot()


class Recorder:
    """A metric and an adjacency test for numbers on a line, which record the pairs evaluated."""

    def __init__(self):
        self.pairs = []

    def metric(self, a, b):
        self.pairs += zip(np.ravel(a).tolist(), np.ravel(b).tolist(), strict=True)
        return abs(np.subtract(a, b))

    def adjacent(self, i, j):
        return self.metric(i, j) <= 2

    def all_distinct(self):
        """Whether no pair came twice, in either direction, and no item was paired with itself."""
        keys = {frozenset(pair) for pair in self.pairs}
        return len(keys) == len(self.pairs) and all(len(key) == 2 for key in keys)


@pytest.mark.parametrize("implicit", [False, True])
def test_a_plain_function_evaluates_no_pair_twice(implicit):
    def graph(n):
        if implicit:
            return sl.implicit_graph(n, recorder.adjacent)
        return sl.radius_graph(range(n), 2, recorder.metric)

    recorder = Recorder()
    order = np.random.default_rng(0).permutation(300)
    sl.greedy_mis(graph(300), order=order)
    adjacent = naive.distances(np.arange(300)[:, None], "euclidean") <= 2
    assert len(recorder.pairs) == naive.greedy_queries(adjacent, order)
    assert recorder.all_distinct()

    recorder = Recorder()
    oracle = sl.MISOracle(graph(300), rng=0)
    for batch in np.split(order, [1, 5, 40]):
        oracle.contains(batch)
    assert oracle.queries == len(recorder.pairs)
    assert recorder.all_distinct()

    recorder = Recorder()
    result = sl.estimate_mis(graph(1500), eps=0.9, delta=0.2, rng=0)
    assert result.samples
    assert result.queries == len(recorder.pairs)
    assert recorder.all_distinct()

    recorder = Recorder()
    result = sl.estimate_mis(graph(1500), rng=0, max_queries=20_000)
    assert result.queries == len(recorder.pairs) <= 20_000
    assert result.upper < 1500


def test_a_python_metric_in_a_forest():
    recorder = Recorder()
    pairs = np.arange(0, 200, 2).reshape(2, -1).T
    result = sl.estimate_steiner_forest(range(300), pairs, metric=recorder.metric)
    assert result.queries == len(recorder.pairs) == len(set(recorder.pairs)) < 100 * 99 / 2 + 300
    assert result.upper == 198
    assert not np.any(np.array(recorder.pairs) % 2)  # only terminals are measured
    recorder = Recorder()
    result = sl.estimate_steiner_forest(range(300), pairs, metric=recorder.metric, max_queries=3000)
    assert result.queries == len(recorder.pairs) <= 3000
    assert result.lower <= 198 <= result.upper


def test_strings_by_edit_distance():
    rng = np.random.default_rng(0)
    words = ["".join(rng.choice(list("abc"), rng.integers(1, 6))) for _ in range(80)]
    dist = np.array([[naive.edit_distance(a, b) for b in words] for a in words])
    for X in (words, np.array(words), pd.Series(words, index=range(500, 580))):
        curve = sl.mis_curve(X, [0, 1, 2], metric=naive.edit_distance, rng=0)
        sizes = [len(naive.greedy(dist <= r, curve.order)) for r in range(3)]
        assert curve.estimate.tolist() == sizes


@dataclass(frozen=True)
class FrozenError(Exception):
    code: int


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    "error", [KeyError("x"), StopIteration(), KeyboardInterrupt(), FrozenError(1)]
)
def test_exceptions_arrive_intact(error, batched):
    calls_until_error = 5

    def adjacent(i, j):
        nonlocal calls_until_error
        calls_until_error -= 1
        if calls_until_error == 0:
            raise error
        return abs(np.subtract(i, j)) == 1

    oracle = sl.MISOracle(sl.implicit_graph(200, adjacent, batched=batched), order=range(200))
    with pytest.raises(type(error)) as caught:
        oracle.contains(range(150, 160))
    assert caught.value is error
    assert caught.traceback[-1].name == "adjacent"
    assert oracle.contains(range(200)).tolist() == [True, False] * 100
    calls_until_error = 5
    with pytest.raises(type(error)):
        sl.estimate_mis(sl.implicit_graph(200, adjacent, batched=batched))


def test_networkx_labels():
    labels = ["a", (1, 2), 7, frozenset("x"), 2.5]
    graph = nx.path_graph(labels)
    assert sl.greedy_mis(graph, order=labels).tolist() == labels[::2]
    assert sl.estimate_mis(graph, order=labels).order.tolist() == labels
    oracle = sl.MISOracle(graph, order=labels)
    assert oracle.contains(labels).tolist() == [True, False, True, False, True]
    assert oracle.contains((1, 2)) is False
    assert oracle.contains("a") is True
    with pytest.raises(ValueError, match="vertices has 'b'"):
        oracle.contains("b")
