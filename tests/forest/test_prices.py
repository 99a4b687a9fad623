"""The lower bounds from root prices, and pairs against one tree on their ends."""

import networkx as nx
import numpy as np
import pytest
from scipy.sparse.csgraph import shortest_path

import families
import naive
import naive_forest
import sublinear as sl
from forest.test_primal_dual import WEIGHTS, instance, pairs_of, weight_matrix
from sublinear._forest.graph_forest import DualAscent
from sublinear._forest.primal_dual import SteinerGraph
from sublinear._support.run import Run
from sublinear_kernels.forest import ascent


def small_problem(seed):
    """Distances among 10 points, with ties and copies, and pairs that may share their ends."""
    rng = np.random.default_rng(seed)
    if seed % 2:
        distances = naive.distances(rng.integers(12, size=(10, 2)) ** (1 + seed % 3), "manhattan")
    else:
        distances = shortest_path(rng.integers(1, 5, (10, 10)) ** (seed % 5), directed=False)
    if seed % 4 < 2:
        return distances, np.arange(6).reshape(-1, 2)
    return distances, rng.integers(7, size=(rng.integers(2, 5), 2))


@pytest.mark.parametrize(
    "seeds", [range(100), pytest.param(range(100, 2500), marks=pytest.mark.slow)]
)
@pytest.mark.usefixtures("either_builder")
def test_built_bounds_on_points_are_below_the_brute_force_optima(seeds):
    n_priced = 0
    for seed in seeds:
        distances, pairs = small_problem(seed)
        forest = sl.steiner_forest(distances, pairs, metric="precomputed")
        assert forest.lower <= naive_forest.optimum(distances, pairs)
        assert forest.terminal_lower <= naive_forest.terminal_optimum(distances, pairs)
        priced = naive_forest.priced_bound(distances, pairs)
        assert forest.terminal_lower >= priced * (1 - 1e-9)
        n_priced += forest.terminal_lower == pytest.approx(priced) and priced > forest.lower
    assert n_priced > len(seeds) / 100


@pytest.mark.parametrize("kind", WEIGHTS)
def test_an_ascent_with_prices_is_below_the_optimum(kind):
    """With the groups' true diameters, and before the bound is clamped to a forest's cost."""
    for seed in range(120):
        network, groups = instance(seed, kind, max_nodes=14, max_terminals=6, n_groups=2 + seed % 2)
        closure = naive_forest.closure(weight_matrix(network))
        members = [groups == group for group in range(groups.max() + 1)]
        diameters = np.array([closure[each][:, each].max() for each in members])
        dual = DualAscent(SteinerGraph(network, groups), Run(1))
        for factor in 0.03, 0.3, 1:
            dual.attempt_with_prices(diameters, factor)
        optimum = naive_forest.optimum(closure, pairs_of(groups))
        assert dual.bound <= optimum * (1 + 1e-12)


def test_the_ascent_with_prices_matches_one_from_an_extra_root():
    for seed in range(40):
        network, groups = instance(seed, n_groups=3)
        n = network.n
        terminals = np.flatnonzero(groups >= 0)
        roots = terminals[np.unique(groups[terminals], return_index=True)[1]]
        prices = np.random.default_rng(seed).random(len(roots))
        state = ascent.initial_state(network.lengths, n, growth_factor=1.25)
        state.nodes["group_rank"][terminals] = groups[terminals]
        state.nodes["root_rank"][roots] = groups[roots]
        state.prices[roots] = prices
        costs = np.pad(weight_matrix(network), (0, 1), constant_values=np.inf)
        expected = 0.0
        for terminal in terminals:
            ascent.ascend(network.adjacency, state, np.array([terminal]), 10**9, np.zeros(1, "u1"))
            serving = slice(groups[terminal] + 1)
            costs[n] = np.inf
            costs[n, roots[serving]] = prices[serving]
            bound, costs = naive_forest.ascent(costs, n, [terminal])
            prices[serving] = costs[n, roots[serving]]
            expected += bound
        assert state.scalars["bound"][0] == pytest.approx(expected, rel=1e-12)
        assert state.prices[roots] == pytest.approx(prices, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "built", "on_terminals", "anywhere"),
    [("plane", 1.12, 1.3, 1.6), ("grid", 1.12, 1.3, 1.6), ("6 dimensions", 1.3, 1.65, 2.6)],
)
def test_intervals_for_random_pairs_are_narrow(name, built, on_terminals, anywhere):
    rng = np.random.default_rng(0)
    X = rng.random((10_000, 6 if name == "6 dimensions" else 2))
    if name == "grid":
        X = np.indices((100, 100)).reshape(2, -1).T * 1.0
    pairs = families.random_pairs(10_000, rng)
    forest = sl.steiner_forest(X, pairs)
    result = sl.estimate_steiner_forest(X, pairs, rng=0)
    assert not result.built
    assert forest.cost <= built * forest.terminal_lower
    assert result.terminal_lower <= forest.terminal_lower
    assert result.upper <= min(on_terminals * result.terminal_lower, anywhere * result.lower)


@pytest.mark.slow
def test_coverage_of_the_sampled_bound_from_prices():
    """The built forest has the exact value of the same bound, which samples can only lose."""
    rng = np.random.default_rng(0)
    X = rng.random((3000, 2))
    pairs = families.random_pairs(3000, rng)
    forest = sl.steiner_forest(X, pairs)
    results = [sl.estimate_steiner_forest(X, pairs, delta=0.3, rng=seed) for seed in range(60)]
    for name in "lower", "terminal_lower":
        ratios = np.array([getattr(result, name) for result in results]) / getattr(forest, name)
        assert np.count_nonzero(ratios > 1) <= naive.max_misses(60, 0.3 / 8)
        assert np.median(ratios) > 0.9


def test_pairs_on_roads_are_proved_within_a_third_and_cost_no_more_than_one_tree():
    rng = np.random.default_rng(0)
    ratios = []
    for n in 1500, 8000:
        roads = families.road_graph(n, rng)
        for n_pairs in 10, 20, 50, 200, 500:
            pairs = rng.choice(n, (n_pairs, 2), replace=False)
            forest = sl.steiner_forest(roads, pairs, metric="shortest_path")
            tree = sl.steiner_forest(roads, groups=[pairs.ravel()], metric="shortest_path")
            assert naive.connects(forest.edges, pairs, n)
            assert forest.cost <= tree.cost
            ratios.append(forest.cost / forest.lower)
    assert np.median(ratios) <= 1.3
    assert max(ratios) <= 1.45


def test_pairs_of_points_cost_no_more_than_one_tree():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = rng.integers(30, size=(200, 2 + seed % 3)) + seed % 2 * rng.random((200, 1))
        forest = sl.steiner_forest(X, families.random_pairs(200, rng), metric="manhattan")
        tree = sl.steiner_forest(X, groups=[range(200)], metric="manhattan")
        assert forest.cost <= tree.cost * (1 + 1e-14)


def test_pairs_in_two_components_cost_no_more_than_their_two_trees():
    graph = nx.disjoint_union(nx.grid_2d_graph(20, 20), nx.grid_2d_graph(20, 20))
    pairs = np.random.default_rng(0).choice(400, (24, 2), replace=False)
    pairs[12:] += 400
    forest = sl.steiner_forest(graph, pairs)
    assert forest.cost <= sl.steiner_forest(graph, groups=pairs.reshape(2, -1)).cost
