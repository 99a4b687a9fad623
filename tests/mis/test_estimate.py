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
from sublinear._mis.sequential import lower_confidence_bound, upper_confidence_bound


class CountingBar:
    """Stands in for tqdm, and counts the queries of the latest call."""

    def __init__(self, **options):
        CountingBar.total = 0

    def update(self, queries):
        CountingBar.total += queries

    def close(self):
        pass


def count_misses(results, size):
    """How many of the intervals do not contain the true size."""
    return sum(not result.lower <= size <= result.upper for result in results)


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
def test_intervals_contain_the_size_with_probability_1_minus_delta(name):
    graph = GRAPHS[name]()
    runs = 40 if "cells" in name else 200
    order = np.random.default_rng(1).permutation(graph.n)
    size = len(sl.greedy_mis(graph, order=order))
    results = [sl.estimate_mis(graph, eps=0.5, delta=0.2, order=order, rng=s) for s in range(runs)]
    for result in results:
        assert result.converged
        assert result.samples and not result.exact
        assert result.lower <= result.estimate <= result.upper <= 1.5 * result.lower
    assert count_misses(results, size) <= 0.2 * runs
    assert np.mean([result.estimate for result in results]) == pytest.approx(size, rel=0.04)


@pytest.mark.parametrize(
    ("kind", "n_isolated", "size"), [(samples.COMPLETE, 0, 1), (samples.LOLLIPOP, 3, 4)]
)
def test_a_few_members_are_never_missed(kind, n_isolated, size):
    for seed in range(50):
        result = sl.estimate_mis(family_graph(20_000, kind, n_isolated), delta=0.2, rng=seed)
        assert result.lower == result.upper == size


@pytest.mark.slow
def test_coverage_when_the_start_of_the_order_misleads():
    graph = family_graph(8000, samples.LOLLIPOP, 2000)
    results = [
        sl.estimate_mis(graph, eps=0.5, delta=0.1, order=order, rng=seed)
        for order in (np.arange(8000), np.arange(8000)[::-1])
        for seed in range(25)
    ]
    assert count_misses(results, 2001) <= naive.max_misses(50, 0.1)


@pytest.mark.parametrize("p", [0.001, 0.3, 0.98])
def test_the_binomial_bounds_fail_with_probability_at_most_alpha(p):
    hits = np.arange(201)
    pmf = stats.binom.pmf(hits, 200, p)
    assert pmf[[lower_confidence_bound(k, 200, 0.05) > p for k in hits]].sum() <= 0.05
    assert pmf[[upper_confidence_bound(k, 200, 0.05) < p for k in hits]].sum() <= 0.05
    assert upper_confidence_bound(0, 200, 0.05) == pytest.approx(1 - 0.05 ** (1 / 200))


@pytest.mark.slow
def test_queries_in_the_unit_cube_grow_like_n_to_the_1_5():
    """The flat index is held to the bound too, although the cell index could serve these points."""
    worst = {}
    for n in (10**4, 10**6):
        X = flat_cube(n, np.random.default_rng(0))
        scale = (1e6 / n) ** (1 / 3)  # keeps the mean degree the same at each n
        for radius in np.array([0.003, 0.008, 0.013, 0.02, 0.03, 0.05, 0.1, 0.3]) * scale:
            for cells, points in ((False, X), (True, X[:, :3])):
                graph = sl.radius_graph(points, radius)
                result = sl.estimate_mis(graph, rng=0)
                worst[n, cells] = max(worst.get((n, cells), 0), result.queries)
                assert n < 10**6 or result.queries <= 10 * n**1.5
                member_pairs = result.lower**2 / 2  # on a flat index, the greedy evaluates them all
                if cells or result.queries > 1.5 * member_pairs:
                    sl.greedy_mis(graph, rng=0, progress=CountingBar)
                    assert result.queries <= 1.5 * CountingBar.total
    for cells in (False, True):
        exponent = np.log10(worst[10**6, cells] / worst[10**4, cells]) / 2
        assert exponent <= 1.6


@pytest.mark.parametrize("dims", [2, 12])
def test_one_seed_gives_one_result_whatever_the_workers(dims):
    X = np.random.default_rng(0).random((200_000, dims))
    graph = sl.radius_graph(X, radius={2: 0.002, 12: 0.5}[dims])
    first, *others = (sl.estimate_mis(graph, eps=0.3, rng=5, workers=w) for w in (1, 2, 7))
    assert first.samples
    assert all(repr(other) == repr(first) for other in others)
    assert np.array_equal(first.order, np.random.default_rng(5).permutation(200_000))
    assert np.array_equal(first.order, sl.MISOracle(graph, rng=5).order)


def test_one_seed_gives_one_order():
    graph = family_graph(500, samples.RANDOM, 100)
    members = sl.greedy_mis(graph, rng=3)
    assert np.array_equal(members, sl.greedy_mis(graph, order=sl.estimate_mis(graph, rng=3).order))
    is_member = sl.MISOracle(graph, rng=3).contains(range(500))
    assert np.array_equal(np.flatnonzero(is_member), np.sort(members))


def test_repeated_questions_to_the_oracle_take_no_queries():
    oracle = sl.MISOracle(family_graph(20_000, samples.RANDOM, 2000), rng=0)
    first = oracle.contains([5, 7, 5])
    spent = oracle.queries
    assert 0 < spent < 20 * 20_000
    assert np.array_equal(oracle.contains([[5], [7], [5]]), first[:, None])
    assert oracle.contains(7) is bool(first[1])
    assert oracle.queries == spent


BUDGETED = {
    "flat": lambda rng: sl.radius_graph(flat_cube(30_000, rng), 0.03),
    "dense": lambda rng: sl.radius_graph(flat_cube(30_000, rng), 0.2),
    "cells": lambda rng: sl.radius_graph(rng.random((30_000, 2)), 0.01),
    "compiled": lambda rng: family_graph(5000, samples.RANDOM, 1000),
    "lists": lambda rng: sparse.random_array((30_000, 30_000), density=1e-4, rng=rng),
    "paths": lambda rng: sl.radius_graph(
        sparse.random_array((9000, 9000), density=3e-4, rng=rng), 0.5, "shortest_path"
    ),
}


@pytest.mark.parametrize("name", BUDGETED)
def test_a_query_budget_is_kept_and_the_bounds_still_hold(name):
    graph = BUDGETED[name](np.random.default_rng(0))
    size = len(sl.greedy_mis(graph, rng=0))
    unlimited = sl.estimate_mis(graph, rng=0)
    widths = []
    for budget in (0, 1, 50, unlimited.queries // 100, unlimited.queries // 3):
        result = sl.estimate_mis(graph, rng=0, max_queries=budget)
        assert result.queries <= budget
        assert result.lower <= size <= result.upper
        assert result.converged == (result.upper <= 1.1 * result.lower)
        assert ("not converged" in repr(result)) != result.converged
        assert repr(result) == repr(sl.estimate_mis(graph, rng=0, max_queries=budget, workers=1))
        widths.append(result.upper / result.lower)
    others = [sl.estimate_mis(graph, rng=seed, max_queries=budget) for seed in range(1, 7)]
    median_width = np.median([widths[-1], *(other.upper / other.lower for other in others)])
    assert widths[0] > 1000
    assert median_width < (20 if name == "paths" else 2.5)
    assert repr(sl.estimate_mis(graph, rng=0, max_queries=1e15)) == repr(unlimited)


@pytest.mark.slow
def test_coverage_within_a_budget():
    graph = family_graph(5000, samples.CLIQUES, 5)
    results = [sl.estimate_mis(graph, delta=0.2, rng=s, max_queries=200_000) for s in range(200)]
    for result in results:
        assert not result.converged
        assert result.upper < 5 * result.lower
    assert count_misses(results, 1000) <= naive.max_misses(200, 0.2)


def test_a_progress_bar_counts_the_queries_and_leaves_no_thread(capsys):
    graph = family_graph(3000, samples.PATH)
    result = sl.estimate_mis(graph, rng=0)
    assert capsys.readouterr() == ("", "")
    assert repr(sl.estimate_mis(graph, rng=0, progress=CountingBar)) == repr(result)
    assert CountingBar.total == result.queries
    threads = threading.active_count()
    for progress in (True, partial(tqdm, desc="mine")):
        sl.estimate_mis(graph, progress=progress)
        assert "pairs" in capsys.readouterr().err
        assert threading.active_count() == threads


@pytest.mark.parametrize(
    "options", [{"delta": 1e-300}, {"eps": 1e-300}, {"eps": 0.999, "delta": 0.999}]
)
def test_extreme_options(options):
    result = sl.estimate_mis(family_graph(5000, samples.CLIQUES, 2500), rng=0, **options)
    assert result.lower == result.upper == 2


def test_results_pickle_and_have_a_short_repr():
    X = np.random.default_rng(0).random((200, 2))
    graph = sl.radius_graph(X, 0.1)
    pairs = np.arange(200).reshape(-1, 2)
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
        assert "\n" not in repr(result)
        assert len(repr(result)) < 110


def test_a_tiny_eps_draws_no_more_than_there_are_vertices():
    """The budget seems too small for the greedy, and a vertex that is drawn again costs none."""
    n = 20_000
    graph = sparse.random_array((n, n), density=5 / n, rng=np.random.default_rng(0), format="csr")
    result = sl.estimate_mis(graph, eps=1e-9, max_queries=2 * n, rng=0)
    assert result.lower == result.upper == len(sl.greedy_mis(graph, order=result.order))
    assert 0 < result.samples < 4 * n
