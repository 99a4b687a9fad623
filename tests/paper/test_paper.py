"""The paper's algorithms, and its claims."""

import itertools
import math

import numpy as np
import pytest
from scipy import sparse

import naive
import naive_forest
import samples
import sublinear as sl
from sublinear import paper


def random_graph(n, p, rng):
    upper = np.triu(rng.random((n, n)) < p, 1)
    return upper | upper.T


@pytest.mark.parametrize("p", [0, 0.02, 0.2, 1])
def test_the_counts_are_those_of_the_pseudocode(p):
    rng = np.random.default_rng(0)
    adjacent, order = random_graph(90, p, rng), rng.permutation(90)
    members, calls, queries = np.array([naive.oracle(adjacent, order, k) for k in range(90)]).T
    twice = np.tile(order, 2)
    matrix = paper.oracle(adjacent, twice, order=order)
    assert np.array_equal(matrix.contains, np.tile(members, 2))
    assert (matrix.calls, matrix.queries) == (2 * calls.sum(), 2 * queries.sum())
    lists = paper.oracle(sparse.csr_array(adjacent), twice, order=order)
    assert np.array_equal(lists.contains, matrix.contains) and lists.calls == matrix.calls


@pytest.mark.parametrize("p", [0.3, 0.6, 1])
@pytest.mark.slow
def test_mean_calls_over_all_orders(p):
    adjacent = random_graph(6, p, np.random.default_rng(1))
    lists, orders = sparse.csr_array(adjacent), list(itertools.permutations(range(6)))
    calls = sum(paper.oracle(lists, range(6), order=order).calls for order in orders)
    assert calls <= len(orders) * (6 + adjacent.sum() // 2)


@pytest.mark.parametrize("n", [100, 400])
@pytest.mark.parametrize("p", [0, 0.01, 0.1, 0.5, 1])
@pytest.mark.slow
def test_mean_calls_and_queries(n, p):
    adjacent = random_graph(n, p, np.random.default_rng(0))
    runs = [paper.oracle(adjacent, range(n), rng=seed) for seed in range(20)]
    assert np.mean([run.calls for run in runs]) / n <= 1.02 * (1 + adjacent.sum() / 2 / n)
    assert np.mean([run.queries for run in runs]) / n <= 0.6 * n


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("p", [0, 0.003, 0.03, 0.5])
def test_estimates_are_one_sided(p, form):
    n, eps = 400, 0.5
    adjacent = random_graph(n, p, np.random.default_rng(0))
    graph = form(adjacent)
    for result in [
        paper.alg_mul(graph, eps=eps, rng=1),
        paper.alg_mul(graph, eps=eps, prefix_size=round(n ** (2 / 3)), rng=2),
        paper.race(graph, eps=eps, runs=3, rng=3),
    ]:
        size = len(naive.greedy(adjacent, result.order))
        assert size <= result.estimate <= (1 + eps) * size
        assert (result.samples == 0) == (result.estimate == size)
    result = paper.alg_add_mul(graph, 4, eps=eps, rng=4)
    size = len(naive.greedy(adjacent, result.order))
    assert size <= result.estimate <= (1 + eps) * size + eps * n / 4
    assert result.samples == math.ceil(27 * 4 * math.log(n) / eps**2)


@pytest.mark.parametrize("n", range(5))
def test_a_remainder_of_no_vertex_or_one(n):
    empty = samples.family_graph(n, samples.EMPTY)
    assert paper.alg_mul(empty, prefix_size=max(n - 1, 1)).estimate == n
    assert n <= paper.race(empty).estimate <= 1.5 * n


def test_the_sum_is_logarithmic_on_i1_and_constant_on_i2():
    for levels in (6, 9, 12):
        one, two = paper.instance_i1(levels), paper.instance_i2(levels)
        first, second = (paper.level_sum(i.X, i.pairs, eps=None, rng=0) for i in (one, two))
        assert 0.3 * levels <= first.total / one.optimum <= 0.5 * levels
        assert 1 <= second.total / two.optimum <= 4
        assert first.lower <= one.optimum <= first.upper
        assert second.lower <= two.optimum <= second.upper


@pytest.mark.parametrize("make", [paper.instance_i1, paper.instance_i2])
def test_the_instances(make):
    small, large = make(3), make(7)
    assert naive_forest.optimum(naive.distances(small.X, "euclidean"), small.pairs) == small.optimum
    sampled = paper.level_sum(large.X, large.pairs, eps=0.9, rng=0)
    assert sampled.lower <= large.optimum <= sampled.upper


@pytest.mark.parametrize("seed", range(30))
def test_the_constructed_forest_meets_its_bound(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 300)
    X = np.round(rng.normal(size=(n, 2)) * 10 ** rng.uniform(0, 3, (n, 1)))
    pairs = rng.integers(n, size=(rng.integers(1, n), 2))
    forest = paper.build_forest(X, pairs, rng=seed)
    assert naive.connects(forest.edges, pairs, n)
    assert forest.cost == pytest.approx(naive.distances(X, "euclidean")[*forest.edges.T].sum())
    assert forest.cost <= forest.bound
    assert forest.bound == pytest.approx(paper.level_sum(X, pairs, eps=None, rng=seed).upper)


def test_one_pair_is_kept():
    result = paper.level_sum([0, 5], [(0, 1)])
    assert 0 < result.lower <= 5 <= result.upper
    assert paper.level_sum([0, 5], []).upper == sl.paper.build_forest([0, 5], []).cost == 0
