"""Steiner forests on graphs: the heaps, moat growing, pruning, local search and dual ascent."""

import math
from unittest.mock import Mock

import networkx as nx
import numpy as np
import pytest
from scipy.sparse import coo_array

import naive_forest as naive
import sublinear as sl
from sublinear._data.networks.demands import as_demands
from sublinear._data.networks.network import as_network, network_of
from sublinear._forest import graph_forest, primal_dual
from sublinear._forest.graph_forest import DualAscent, build_graph_forest
from sublinear._forest.primal_dual import LocalSearch, SteinerGraph
from sublinear._support.run import Run
from sublinear_kernels.forest import ascent, moats
from sublinear_kernels.structures import heap, pairing_heap

WEIGHTS = {
    "real": lambda rng, m: rng.random(m),
    "unit": lambda rng, m: np.ones(m),
    "ties": lambda rng, m: rng.integers(0, 4, m).astype(float),
    "tenths": lambda rng, m: rng.integers(1, 5, m) / 10,
    "zero": lambda rng, m: np.zeros(m),
    "tiny": lambda rng, m: rng.random(m) * 1e-30,
    "huge": lambda rng, m: rng.random(m) * 1e30,
    "mixed": lambda rng, m: 10 ** rng.uniform(-30, 30, m),
    "near machine epsilon": lambda rng, m: rng.random(m) * rng.choice([1, 1e-15, 1e-16], m),
}


def instance(seed, kind="real", max_nodes=24, max_terminals=24, n_groups=None):
    """A connected graph with parallel edges and self-loops, and each node's group or -1."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, max_nodes + 1))
    extra_edges = rng.integers(0, n, (2, rng.integers(0, 3 * n)))
    tree_edges = [np.arange(1, n), rng.integers(0, np.arange(1, n))]
    tails, heads = rng.permutation(n)[np.hstack([tree_edges, extra_edges])]
    network = network_of(n, tails, heads, WEIGHTS[kind](rng, len(tails)))
    terminals = rng.permutation(n)[: rng.integers(2, max_terminals + 1)]
    groups = np.full(n, -1)
    groups[terminals] = np.arange(len(terminals)) % (n_groups or rng.integers(1, n // 2 + 1))
    return network, groups


def triples(network, edges=slice(None)):
    """Edges as `(tail, head, weight)`."""
    columns = network.tails, network.heads, network.weights
    return list(zip(*(column[edges].tolist() for column in columns), strict=True))


def weight_matrix(network):
    distances = np.full((network.n, network.n), np.inf)
    distances[network.tails, network.heads] = network.weights
    return np.minimum(distances, distances.T)


def pairs_of(groups):
    """Each terminal, paired with the first of its group."""
    return [(groups.tolist().index(group), v) for v, group in enumerate(groups) if group >= 0]


def cost(network, edges):
    return math.fsum(network.weights[edges])


def assert_minimal_forest(network, groups, edges):
    forest = triples(network, edges)
    assert naive.is_acyclic(network.n, forest)
    assert naive.connects(groups, forest)
    assert naive.prune(groups, forest) == forest


def solve(network, pairs):
    with Run() as run:
        return build_graph_forest(network, as_demands(pairs, None, network.nodes), run)


@pytest.fixture
def run():
    with Run() as run:
        yield run


def test_binary_heap_pops_the_least_key():
    rng = np.random.default_rng(0)
    keys = np.empty(500)
    values = np.empty(500, np.int64)
    size = 0
    expected = []
    for step in range(500):
        if expected and rng.random() < 0.45:
            key, value, size = heap.pop(keys, values, size)
            assert key == min(expected)[0]
            expected.remove((key, value))
        else:
            expected.append((float(rng.integers(20)), step))
            size = heap.push(keys, values, size, *expected[-1])
        assert size == len(expected)


def test_pairing_heaps_match_dictionaries():
    rng = np.random.default_rng(0)
    pool = np.zeros(60, pairing_heap.ENTRY).view(np.recarray)
    roots = [-1, -1]
    times = [{}, {}]  # for each of the two heaps, the time of each entry
    for _ in range(2000):
        entry = int(rng.integers(60))
        side = int(rng.integers(2))
        draw = rng.random()
        if draw < 0.02:
            roots = [pairing_heap.meld(pool, *roots), -1]
            times = [times[0] | times[1], {}]
        elif draw < 0.2 and times[side]:
            pairing_heap.postpone(pool, roots[side], 3.0)
            times[side] = {key: time + 3 for key, time in times[side].items()}
        elif entry in times[side] or (draw < 0.4 and times[side]):
            entry = entry if entry in times[side] else roots[side]
            roots[side] = pairing_heap.remove(pool, roots[side], entry)
            del times[side][entry]
        elif entry not in times[1 - side]:
            times[side][entry] = float(rng.integers(50))
            roots[side] = pairing_heap.insert(pool, roots[side], entry, times[side][entry])
        for root, expected in zip(roots, times, strict=True):
            if expected:
                assert pool[root].time == expected[root] == min(expected.values())
            else:
                assert root == -1


@pytest.mark.parametrize("kind", ["real", "tiny", "huge"])
def test_moats_match_exact_arithmetic(kind, run):
    for seed in range(60):
        network, groups = instance(seed, kind)
        result = SteinerGraph(network, groups).grow_moats(run)
        dual, forest = naive.moats(groups, triples(network))
        assert result.dual == pytest.approx(dual, rel=1e-12, abs=0)
        assert sorted(triples(network, result.edges)) == sorted(forest)


@pytest.mark.parametrize("kind", WEIGHTS)
def test_dual_is_feasible_and_at_least_half_the_cost(kind, run):
    for seed in range(80):
        network, groups = instance(seed, kind)
        result = SteinerGraph(network, groups).grow_moats(run)
        loads = naive.loads(network.n, result.children, result.widths, triples(network))
        assert (loads <= network.weights * (1 + 1e-13)).all()
        assert (result.widths >= 0).all()
        assert result.dual == math.fsum(result.widths)
        assert cost(network, result.edges) <= 2 * result.dual
        assert_minimal_forest(network, groups, result.edges)


def test_only_active_components_have_a_positive_dual_variable(run):
    for seed in range(60):
        network, groups = instance(seed, "ties")
        result = SteinerGraph(network, groups).grow_moats(run)
        components = [{v} for v in range(network.n)]
        for left, right in result.children:
            components.append(components[left] | components[right])
        for nodes, width in zip(components, result.widths, strict=True):
            assert width == 0 or any((s in nodes) != (t in nodes) for s, t in pairs_of(groups))


def test_pruning_matches_trying_each_edge():
    for seed in range(60):
        network, groups = instance(seed)
        all_edges = np.arange(len(network.weights))
        spanning = SteinerGraph(network, groups * 0).pruned(all_edges)
        assert len(spanning) == network.n - 1
        kept = SteinerGraph(network, groups).pruned(spanning)
        assert set(triples(network, kept)) == set(naive.prune(groups, triples(network, spanning)))


def test_shortest_path_heuristic_matches_the_naive_one(run):
    for seed in range(60):
        network, groups = instance(seed, n_groups=1)
        graph = SteinerGraph(network, groups)
        searcher = LocalSearch(graph, run)
        start = searcher._heuristic_forest(graph.groups, network.weights.copy())
        terminals = np.flatnonzero(groups == 0).tolist()
        costs = [
            naive.path_heuristic(weight_matrix(network), root, terminals) for root in terminals
        ]
        assert np.isclose(costs, cost(network, start), rtol=1e-12).any()


def test_descent_leaves_no_key_path_to_exchange(run, monkeypatch):
    monkeypatch.setattr(primal_dual, "N_SOURCES", 24)
    for seed in range(60):
        network, groups = instance(seed, max_terminals=8, n_groups=1)
        graph = SteinerGraph(network, groups)
        start = graph.pruned(np.arange(len(network.weights)))
        edges = LocalSearch(graph, run)._descend(start)
        assert naive.best_exchange(weight_matrix(network), groups, triples(network, edges)) < 1e-9


@pytest.mark.parametrize("kind", WEIGHTS)
def test_moves_keep_the_forest_feasible_and_never_raise_the_cost(kind, run):
    for seed in range(40):
        network, groups = instance(seed, kind, max_nodes=30, max_terminals=16)
        graph = SteinerGraph(network, groups)
        moat_forest = graph.grow_moats(run).edges
        for start in (moat_forest, graph.pruned(np.arange(len(network.weights)))):
            edges = LocalSearch(graph, run)._descend(start)
            assert cost(network, edges) <= cost(network, start) * (1 + 1e-14)
            assert_minimal_forest(network, groups, edges)


@pytest.mark.parametrize("budget", [0, 3_000, 8_000, 12_000, 150_000])
def test_any_budget_gives_a_forest(budget, run, monkeypatch):
    monkeypatch.setattr(primal_dual, "WORK_PER_GROUP", budget)
    monkeypatch.setattr(primal_dual, "MAX_BUDGETED_GROUPS", 1)
    for seed in range(20):
        network, groups = instance(seed, "ties", max_nodes=60)
        graph = SteinerGraph(network, groups)
        start = graph.grow_moats(run).edges
        edges = graph.improve(start, run)
        assert cost(network, edges) <= cost(network, start)
        assert_minimal_forest(network, groups, edges)


@pytest.mark.parametrize("kind", WEIGHTS)
def test_optimum_lies_between_bound_and_cost(kind):
    n_optimal = 0
    for seed in range(25):
        network, groups = instance(seed, kind, max_nodes=14, max_terminals=6)
        ends, weights, lower, _ = solve(network, pairs_of(groups))
        optimum = naive.optimum(weight_matrix(network), pairs_of(groups))
        total = weights.sum()
        assert lower * (1 - 1e-12) <= optimum <= total * (1 + 1e-12)
        assert lower <= total <= 2 * lower
        assert (weight_matrix(network)[ends[:, 0], ends[:, 1]] == weights).all()
        if total <= optimum * (1 + 1e-12):
            n_optimal += 1
    assert n_optimal >= 24


def test_naive_optimum_uses_steiner_nodes_and_common_edges():
    star = np.full((5, 5), 1.9)
    star[0] = 1
    star[:, 0] = 1
    assert naive.optimum(star, [(1, 2), (2, 3)]) == 3
    assert naive.optimum(star, [(1, 2), (3, 4)]) == 3.8
    assert naive.optimum(star, []) == 0
    assert naive.optimum(np.full((2, 2), np.inf), [(0, 1)]) == np.inf


def test_moat_growing_terminates_on_subnormal_weights():
    network = network_of(4, [0, 1, 2], [1, 2, 3], [5e-324, 1.5e-323, 5e-324])
    _, weights, lower, _ = solve(network, [(0, 3)])
    assert lower <= weights.sum() == 2.5e-323 <= 2 * lower


def test_result_does_not_depend_on_workers_or_threads(monkeypatch):
    graph = SteinerGraph(*instance(3, "ties", max_nodes=400, max_terminals=100))
    results = []
    for workers, interruptible_size in [(1, 10**9), (3, 0)]:
        monkeypatch.setattr(primal_dual, "INTERRUPTIBLE_SIZE", interruptible_size)
        with Run(workers) as run:
            results.append(graph.improve(graph.grow_moats(run).edges, run))
    assert np.array_equal(*results)


def test_moats_obey_the_stop_flag():
    network, groups = instance(1)
    state = moats.initial_state(groups, network.weights)
    assert moats.grow(network.adjacency, state, stop=np.ones(1, np.uint8)) == 0


@pytest.mark.parametrize("n", [0, 1, 5])
def test_no_terminals_give_an_empty_forest(n):
    ends, weights, lower, _ = solve(as_network(nx.path_graph(n)), [])
    assert (ends.shape, weights.shape, lower) == ((0, 2), (0,), 0)


def test_isolated_nodes_and_separate_components_are_allowed():
    network = network_of(7, [1, 2, 5], [2, 3, 6], [1.0, 2.0, 4.0])
    ends, _, lower, _ = solve(network, [(1, 3), (6, 5), (0, 0)])
    assert (ends.tolist(), lower) == ([[1, 2], [2, 3], [5, 6]], 7)


def test_a_pair_with_no_path_is_named():
    graph = nx.Graph([("a", "b"), ("c", (0, 1))])
    with pytest.raises(ValueError, match=r"no path between the pair \('b', \(0, 1\)\)"):
        sl.steiner_forest(graph, [("a", "b"), ("b", (0, 1))])
    with pytest.raises(ValueError, match=r"pair \(2, 0\)"):
        sl.steiner_forest(nx.empty_graph(3), [(2, 0)])


@pytest.mark.parametrize("kind", ["real", "ties", "huge"])
def test_ascent_matches_raising_one_cut_at_a_time(kind):
    for seed in range(40):
        network, groups = instance(seed, kind, n_groups=1)
        root, *terminals = np.flatnonzero(groups >= 0)
        state = ascent.initial_state(network.lengths, network.n, growth_factor=1.25)
        state.nodes["root_rank"][root] = 0
        stop = np.zeros(1, np.uint8)
        for terminal in terminals:
            ascent.ascend(network.adjacency, state, np.array([terminal]), budget=10**9, stop=stop)
        bound, reduced_costs = naive.ascent(weight_matrix(network), root, terminals)
        arc_heads = np.arange(network.n).repeat(np.diff(network.indptr))
        expected = reduced_costs[network.neighbours, arc_heads]
        assert state.scalars["bound"][0] == pytest.approx(bound, rel=1e-12)
        assert np.allclose(
            state.reduced_costs, expected, rtol=0, atol=1e-12 * network.weights.max()
        )


@pytest.mark.parametrize("kind", WEIGHTS)
def test_each_ascent_is_below_the_optimum(kind, run):
    """The bound holds before it is clamped to a forest's cost, and wherever the budget ends."""
    for seed in range(25):
        network, groups = instance(seed, kind, max_nodes=14, max_terminals=7)
        group_sizes = np.bincount(groups + 1)[groups + 1]
        groups = np.where(group_sizes > 1, groups, -1)
        if groups.max() < 0:
            continue
        dual = DualAscent(SteinerGraph(network, groups), run)
        optimum = naive.optimum(weight_matrix(network), pairs_of(groups))
        for budget in 20, 60, 10**6, 10**6:
            dual.budget = budget
            assert (dual.attempt().reduced_costs >= 0).all()
        merged_groups = dual.best_partition()
        assert dual.bound <= optimum * (1 + 1e-12)
        assert all(len(set(merged_groups[groups == group])) == 1 for group in set(groups))


def test_the_ascent_keeps_to_its_budget(run):
    network = as_network(nx.grid_2d_graph(60, 60))
    groups = np.where(np.random.default_rng(0).random(network.n) < 0.02, 0, -1)
    dual = DualAscent(SteinerGraph(network, groups), run)
    bounds = []
    assert dual.budget == graph_forest.WORK_PER_EDGE * len(network.weights)
    for budget in 2000, 20_000:
        dual.budget = budget
        dual.attempt()
        bounds.append(dual.bound)
        assert dual.budget + graph_forest.ASCENT_OVERHEAD >= -6 * len(network.weights)
    assert 0 < bounds[0] < bounds[1]


@pytest.mark.parametrize("n_groups", [1, 3])
def test_most_small_forests_are_proved_optimal(n_groups):
    n_proved = 0
    for seed in range(20):
        network, groups = instance(seed, max_nodes=60, max_terminals=12, n_groups=n_groups)
        graph = coo_array((network.weights, (network.tails, network.heads)), (network.n,) * 2)
        forest = sl.steiner_forest(graph, pairs_of(groups), metric="shortest_path")
        result = sl.estimate_steiner_forest(graph, pairs_of(groups), metric="shortest_path", rng=0)
        assert forest.terminal_lower == forest.lower
        assert result.terminal_lower == result.lower
        assert forest.optimal == (forest.lower == forest.cost) == ("proved optimal" in repr(forest))
        assert result.optimal == forest.optimal
        if forest.optimal:
            n_proved += 1
    assert n_proved >= 18


@pytest.mark.parametrize("kind", ["real", "ties", "zero", "mixed"])
def test_trees_on_large_graphs_are_within_twice_the_bound(kind, monkeypatch):
    large_graph_route = Mock(wraps=graph_forest._tree_on_large_graph)
    monkeypatch.setattr(graph_forest, "_tree_on_large_graph", large_graph_route)
    monkeypatch.setattr(primal_dual, "SMALL_GRAPH_NODES", 0)
    for seed in range(30):
        monkeypatch.setattr(graph_forest, "WORK_PER_EDGE", 50 * (seed % 2))
        network, groups = instance(seed, kind, max_nodes=14, max_terminals=6, n_groups=1)
        forest = solve(network, pairs_of(groups))
        optimum = naive.optimum(weight_matrix(network), pairs_of(groups))
        assert forest.lower * (1 - 1e-12) <= optimum <= forest.cost * (1 + 1e-12)
        assert forest.cost <= 2 * forest.lower
        assert naive.connects(groups, forest.ends)
    assert large_graph_route.call_count == 30
    with pytest.raises(ValueError, match=r"pair \(0, 3\)"):
        sl.steiner_forest(nx.Graph([(0, 1), (2, 3)]), [(0, 1), (0, 3)])


def test_groups_in_separate_components_are_proved_optimal():
    wheel = nx.wheel_graph(9)
    nx.set_edge_attributes(wheel, {edge: 1 if edge[0] else 0.9 for edge in wheel.edges}, "weight")
    graph = nx.disjoint_union_all([wheel] * 9)
    for n_groups in 2, 9:
        groups = 9 * np.arange(n_groups)[:, None] + [1, 3, 5, 7]
        forest = sl.steiner_forest(graph, groups=groups, metric="shortest_path")
        assert forest.cost == pytest.approx(3.6 * n_groups)
        assert forest.optimal
