"""The estimator's guarantee, and its query counts."""

import pickle
import threading
from functools import partial

import numpy as np
import pytest
from scipy import sparse, stats
from tqdm import tqdm

import naive
import samples
import sublinear as sl
from samples import family_graph, flat_cube
from sublinear._support.binomial import lower_confidence_bound, upper_confidence_bound


class Bar:
    """Stands in for tqdm, and counts the queries of the latest call."""

    def __init__(self, **options):
        Bar.total = 0

    def update(self, queries):
        Bar.total += queries

    def close(self):
        pass


GRAPHS = {
    "empty": lambda: family_graph(4000, samples.EMPTY),
    "star": lambda: family_graph(4000, samples.STAR),
    "path": lambda: family_graph(4000, samples.PATH),
    "many cliques": lambda: family_graph(5000, samples.CLIQUES, 8),
    "G(n, p)": lambda: family_graph(5000, samples.RANDOM, 1000),
    "clique and isolated": lambda: family_graph(8000, samples.LOLLIPOP, 600),
    "geometric": lambda: sl.radius_graph(flat_cube(10_000, np.random.default_rng(0)), 0.07),
    "geometric, in cells": lambda: sl.radius_graph(np.random.default_rng(0).random(150_000), 5e-6),
}


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.slow
def test_coverage(name):
    graph, misses, runs = GRAPHS[name](), 0, 40 if "cells" in name else 200
    order = np.random.default_rng(1).permutation(graph.n)
    size = len(sl.greedy_mis(graph, order=order))
    results = [sl.estimate_mis(graph, eps=0.5, delta=0.2, order=order, rng=s) for s in range(runs)]
    for result in results:
        assert result.converged and result.samples and not result.exact
        assert result.lower <= result.estimate <= result.upper <= 1.5 * result.lower
        misses += not result.lower <= size <= result.upper
    assert misses <= 0.2 * runs
    assert np.mean([result.estimate for result in results]) == pytest.approx(size, rel=0.04)


@pytest.mark.parametrize(
    ("kind", "few", "size"), [(samples.COMPLETE, 0, 1), (samples.LOLLIPOP, 3, 4)]
)
def test_a_few_members_are_never_missed(kind, few, size):
    for seed in range(50):
        result = sl.estimate_mis(family_graph(20_000, kind, few), delta=0.2, rng=seed)
        assert result.lower == result.upper == size


@pytest.mark.slow
def test_coverage_when_the_start_of_the_order_misleads():
    graph, misses = family_graph(8000, samples.LOLLIPOP, 2000), 0
    for order in (np.arange(8000), np.arange(8000)[::-1]):
        for seed in range(25):
            result = sl.estimate_mis(graph, eps=0.5, delta=0.1, order=order, rng=seed)
            misses += not result.lower <= 2001 <= result.upper
    assert misses <= naive.most_misses(50, 0.1)


@pytest.mark.parametrize("share", [0.001, 0.3, 0.98])
def test_the_binomial_bounds_fail_no_more_than_their_risk(share):
    hits = np.arange(201)
    chances = stats.binom.pmf(hits, 200, share)
    assert chances[[lower_confidence_bound(k, 200, 0.05) > share for k in hits]].sum() <= 0.05
    assert chances[[upper_confidence_bound(k, 200, 0.05) < share for k in hits]].sum() <= 0.05
    assert upper_confidence_bound(0, 200, 0.05) == pytest.approx(1 - 0.05 ** (1 / 200))


@pytest.mark.slow
def test_queries_in_the_unit_cube():
    """The general scan is held to the bound too, although the cell index would serve."""
    worst = {}
    for n in (10**4, 10**6):
        X = flat_cube(n, np.random.default_rng(0))
        for radius in np.array([0.003, 0.008, 0.013, 0.02, 0.03, 0.05, 0.1, 0.3]) * (1e6 / n) ** (
            1 / 3
        ):
            for cells, points in enumerate((X, X[:, :3])):
                graph = sl.radius_graph(points, radius)
                result = sl.estimate_mis(graph, rng=0)
                worst[n, cells] = max(worst.get((n, cells), 0), result.queries)
                assert n < 10**6 or result.queries <= 10 * n**1.5
                if cells or result.queries > 1.5 * result.lower**2 / 2:  # greedy asks all of those
                    sl.greedy_mis(graph, rng=0, progress=Bar)
                    assert result.queries <= 1.5 * Bar.total
    assert all(np.log10(worst[10**6, k] / worst[10**4, k]) / 2 <= 1.6 for k in (0, 1))


@pytest.mark.parametrize("dims", [2, 12])
def test_one_seed_gives_one_result_whatever_the_workers(dims):
    graph = sl.radius_graph(
        np.random.default_rng(0).random((200_000, dims)), {2: 0.002, 12: 0.5}[dims]
    )
    first, *others = (sl.estimate_mis(graph, eps=0.3, rng=5, workers=w) for w in (1, 2, 7))
    assert first.samples and all(repr(other) == repr(first) for other in others)
    assert np.array_equal(first.order, np.random.default_rng(5).permutation(200_000))
    assert np.array_equal(first.order, sl.MISOracle(graph, rng=5).order)


def test_one_seed_gives_one_order():
    graph = family_graph(500, samples.RANDOM, 100)
    members = sl.greedy_mis(graph, rng=3)
    assert np.array_equal(members, sl.greedy_mis(graph, order=sl.estimate_mis(graph, rng=3).order))
    assert np.array_equal(
        np.flatnonzero(sl.MISOracle(graph, rng=3).contains(range(500))), np.sort(members)
    )


def test_the_oracle_remembers():
    oracle = sl.MISOracle(family_graph(20_000, samples.RANDOM, 2000), rng=0)
    first, spent = oracle.contains([5, 7, 5]), oracle.queries
    assert 0 < spent < 20 * 20_000
    assert np.array_equal(oracle.contains([[5], [7], [5]]), first[:, None])
    assert oracle.contains(7) is bool(first[1]) and oracle.queries == spent


BUDGETED = {
    "strips": lambda rng: sl.radius_graph(flat_cube(30_000, rng), 0.03),
    "dense": lambda rng: sl.radius_graph(flat_cube(30_000, rng), 0.2),
    "cells": lambda rng: sl.radius_graph(rng.random((30_000, 2)), 0.01),
    "compiled": lambda rng: family_graph(5000, samples.RANDOM, 1000),
    "lists": lambda rng: sparse.random_array((30_000, 30_000), density=1e-4, rng=rng),
    "paths": lambda rng: sl.radius_graph(
        sparse.random_array((9000, 9000), density=3e-4, rng=rng), 0.5, "shortest_path"
    ),
}


@pytest.mark.parametrize("name", BUDGETED)
def test_a_query_budget(name):
    graph = BUDGETED[name](np.random.default_rng(0))
    size, free = len(sl.greedy_mis(graph, rng=0)), sl.estimate_mis(graph, rng=0)
    widths = []
    for budget in (0, 1, 50, free.queries // 100, free.queries // 3):
        result = sl.estimate_mis(graph, rng=0, max_queries=budget)
        assert result.queries <= budget and result.lower <= size <= result.upper
        assert result.converged == (result.upper <= 1.1 * result.lower)
        assert ("not converged" in repr(result)) != result.converged
        assert repr(result) == repr(sl.estimate_mis(graph, rng=0, max_queries=budget, workers=1))
        widths.append(result.upper / result.lower)
    others = [sl.estimate_mis(graph, rng=seed, max_queries=budget) for seed in range(1, 7)]
    usual = np.median([widths[-1], *(other.upper / other.lower for other in others)])
    assert widths[0] > 1000 and usual < (20 if name == "paths" else 2.5)
    assert repr(sl.estimate_mis(graph, rng=0, max_queries=1e15)) == repr(free)


@pytest.mark.slow
def test_coverage_within_a_budget():
    graph, misses = family_graph(5000, samples.CLIQUES, 5), 0
    for seed in range(200):
        result = sl.estimate_mis(graph, delta=0.2, rng=seed, max_queries=200_000)
        assert not result.converged and result.upper < 5 * result.lower
        misses += not result.lower <= 1000 <= result.upper
    assert misses <= naive.most_misses(200, 0.2)


def test_progress(capsys):
    graph = family_graph(3000, samples.PATH)
    result = sl.estimate_mis(graph, rng=0)
    assert capsys.readouterr() == ("", "")
    assert repr(sl.estimate_mis(graph, rng=0, progress=Bar)) == repr(result)
    assert Bar.total == result.queries
    threads = threading.active_count()
    for progress in (True, partial(tqdm, desc="mine")):
        sl.estimate_mis(graph, progress=progress)
        assert "pairs" in capsys.readouterr().err and threading.active_count() == threads


@pytest.mark.parametrize(
    "options", [{"delta": 1e-300}, {"eps": 1e-300}, {"eps": 0.999, "delta": 0.999}]
)
def test_extreme_options(options):
    result = sl.estimate_mis(family_graph(5000, samples.CLIQUES, 2500), rng=0, **options)
    assert result.lower == result.upper == 2


def test_results_pickle_and_read_well():
    X = np.random.default_rng(0).random((200, 2))
    graph, pairs = sl.radius_graph(X, 0.1), np.arange(200).reshape(-1, 2)
    for result in [
        graph,
        sl.estimate_mis(graph),
        sl.MISOracle(graph),
        sl.mis_curve(X, [0.1, 0.2]),
        sl.radius_for_size(X, 50, rng=0),
        sl.estimate_steiner_forest(X, pairs),
        sl.steiner_forest(X, pairs),
        sl.paper.alg_mul(graph),
        sl.paper.level_sum(X, pairs, eps=None),
    ]:
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        assert "\n" not in repr(result) and len(repr(result)) < 110
