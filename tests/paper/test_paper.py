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
    adjacent = random_graph(90, p, rng)
    order = rng.permutation(90)
    members, calls, queries = np.array([naive.oracle(adjacent, order, k) for k in range(90)]).T
    twice = np.tile(order, 2)
    matrix = paper.oracle(adjacent, twice, order=order)
    assert np.array_equal(matrix.contains, np.tile(members, 2))
    assert (matrix.calls, matrix.queries) == (2 * calls.sum(), 2 * queries.sum())
    lists = paper.oracle(sparse.csr_array(adjacent), twice, order=order)
    assert np.array_equal(lists.contains, matrix.contains)
    assert lists.calls == matrix.calls


@pytest.mark.parametrize("p", [0.3, 0.6, 1])
@pytest.mark.slow
def test_mean_calls_over_all_orders_obey_theorem_3_7(p):
    """The mean number of calls is at most 1 + edges / vertices."""
    adjacent = random_graph(6, p, np.random.default_rng(1))
    lists = sparse.csr_array(adjacent)
    orders = list(itertools.permutations(range(6)))
    calls = sum(paper.oracle(lists, range(6), order=order).calls for order in orders)
    assert calls <= len(orders) * (6 + adjacent.sum() // 2)


@pytest.mark.parametrize("n", [100, 400])
@pytest.mark.parametrize("p", [0, 0.01, 0.1, 0.5, 1])
@pytest.mark.slow
def test_mean_calls_obey_theorem_3_7_and_mean_queries_are_linear(n, p):
    adjacent = random_graph(n, p, np.random.default_rng(0))
    runs = [paper.oracle(adjacent, range(n), rng=seed) for seed in range(20)]
    assert np.mean([run.calls for run in runs]) / n <= 1.02 * (1 + adjacent.sum() / 2 / n)
    assert np.mean([run.queries for run in runs]) / n <= 0.6 * n


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("p", [0, 0.003, 0.03, 0.5])
def test_estimates_are_one_sided(p, form):
    n = 400
    eps = 0.5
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
        i1 = paper.instance_i1(levels)
        i2 = paper.instance_i2(levels)
        sum1 = paper.level_sum(i1.X, i1.pairs, eps=None, rng=0)
        sum2 = paper.level_sum(i2.X, i2.pairs, eps=None, rng=0)
        assert 0.3 * levels <= sum1.total / i1.optimum <= 0.5 * levels
        assert 1 <= sum2.total / i2.optimum <= 4
        assert sum1.lower <= i1.optimum <= sum1.upper
        assert sum2.lower <= i2.optimum <= sum2.upper


@pytest.mark.parametrize("make", [paper.instance_i1, paper.instance_i2])
def test_the_instances_have_their_stated_optimum(make):
    small = make(3)
    large = make(7)
    assert naive_forest.optimum(naive.distances(small.X, "euclidean"), small.pairs) == small.optimum
    sampled = paper.level_sum(large.X, large.pairs, eps=0.9, rng=0)
    assert sampled.lower <= large.optimum <= sampled.upper


@pytest.mark.parametrize("seed", range(30))
def test_the_constructed_forest_is_feasible_and_within_its_bound(seed):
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


@pytest.mark.parametrize("eps", [1e-3, 1e-300])
def test_a_tiny_eps_is_refused(eps):
    graph = sl.radius_graph(np.arange(1000), 1)
    for call in paper.alg_mul, paper.race, lambda graph, eps: paper.alg_add_mul(graph, 1, eps=eps):
        with pytest.raises(ValueError, match="the limit is 100,000,000"):
            call(graph, eps=eps)
