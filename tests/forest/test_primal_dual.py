import math

import networkx as nx
import numpy as np
import pytest
from scipy.sparse import coo_array

import naive_forest as naive
import sublinear as sl
from sublinear._data.networks.demands import as_demands
from sublinear._data.networks.network import as_network, network_of
from sublinear._forest import dual_ascent, search
from sublinear._forest.dual_ascent import DualAscent
from sublinear._forest.graph_forest import forest_on
from sublinear._forest.primal_dual import grow_moats
from sublinear._forest.search import improve, pruned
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
    "near the last place": lambda rng, m: rng.random(m) * rng.choice([1, 1e-15, 1e-16], m),
}


def instance(seed, kind="real", most_nodes=24, most_terminals=24, groups=None):
    """A connected graph with parallel edges and self-loops, and labels on some nodes."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, most_nodes + 1))
    extra = rng.integers(0, n, (2, rng.integers(0, 3 * n)))
    ends = np.hstack([[np.arange(1, n), rng.integers(0, np.arange(1, n))], extra])
    network = network_of(n, *rng.permutation(n)[ends], WEIGHTS[kind](rng, ends.shape[1]))
    terminals = rng.permutation(n)[: rng.integers(2, most_terminals + 1)]
    labels = np.full(n, -1)
    labels[terminals] = np.arange(len(terminals)) % (groups or rng.integers(1, n // 2 + 1))
    return network, labels


def triples(network, edges=slice(None)):
    columns = network.tails, network.heads, network.weights
    return list(zip(*(column[edges].tolist() for column in columns), strict=True))


def table(network):
    distances = np.full((network.n, network.n), np.inf)
    distances[network.tails, network.heads] = network.weights
    return np.minimum(distances, distances.T)


def pairs_of(labels):
    return [(labels.tolist().index(x), v) for v, x in enumerate(labels) if x >= 0]


def cost(network, edges):
    return math.fsum(network.weights[edges])


def assert_minimal_forest(network, labels, edges):
    links = triples(network, edges)
    assert naive.is_acyclic(network.n, links)
    assert naive.connects(labels, links)
    assert naive.prune(labels, links) == links


def solve(network, pairs):
    with Run() as run:
        return forest_on(network, as_demands(pairs, None, network.nodes.number), run)


@pytest.fixture
def run():
    with Run() as run:
        yield run


def test_binary_heap_pops_the_least_key():
    rng = np.random.default_rng(0)
    keys, values, size, twin = np.empty(500), np.empty(500, np.int64), 0, []
    for step in range(500):
        if twin and rng.random() < 0.45:
            key, value, size = heap.pop(keys, values, size)
            assert key == min(twin)[0]
            twin.remove((key, value))
        else:
            twin.append((float(rng.integers(20)), step))
            size = heap.push(keys, values, size, *twin[-1])
        assert size == len(twin)


def test_pairing_heaps_follow_dictionaries():
    rng = np.random.default_rng(0)
    pool, roots, twins = np.zeros(60, pairing_heap.ENTRY).view(np.recarray), [-1, -1], [{}, {}]
    for _ in range(2000):
        at, side, draw = int(rng.integers(60)), int(rng.integers(2)), rng.random()
        if draw < 0.02:
            roots, twins = [pairing_heap.meld(pool, *roots), -1], [twins[0] | twins[1], {}]
        elif draw < 0.2 and twins[side]:
            pairing_heap.postpone(pool, roots[side], 3.0)
            twins[side] = {entry: time + 3 for entry, time in twins[side].items()}
        elif at in twins[side] or (draw < 0.4 and twins[side]):
            at = at if at in twins[side] else roots[side]
            roots[side] = pairing_heap.remove(pool, roots[side], at)
            del twins[side][at]
        elif at not in twins[1 - side]:
            twins[side][at] = float(rng.integers(50))
            roots[side] = pairing_heap.insert(pool, roots[side], at, twins[side][at])
        for root, twin in zip(roots, twins, strict=True):
            assert pool[root].time == twin[root] == min(twin.values()) if twin else root == -1


@pytest.mark.parametrize("kind", ["real", "tiny", "huge"])
def test_moats_match_exact_arithmetic(kind, run):
    for seed in range(60):
        network, labels = instance(seed, kind)
        grown = grow_moats(network, labels, run)
        dual, forest = naive.moats(labels, triples(network))
        assert grown.dual == pytest.approx(dual, rel=1e-12, abs=0)
        assert sorted(triples(network, grown.edges)) == sorted(forest)


@pytest.mark.parametrize("kind", WEIGHTS)
def test_dual_is_feasible_and_pays_for_half_the_forest(kind, run):
    for seed in range(80):
        network, labels = instance(seed, kind)
        grown = grow_moats(network, labels, run)
        loads = naive.loads(network.n, grown.children, grown.widths, triples(network))
        assert (loads <= network.weights * (1 + 1e-13)).all()
        assert (grown.widths >= 0).all()
        assert grown.dual == math.fsum(grown.widths)
        assert cost(network, grown.edges) <= 2 * grown.dual
        assert_minimal_forest(network, labels, grown.edges)


def test_only_clusters_that_split_a_label_have_width(run):
    for seed in range(60):
        network, labels = instance(seed, "ties")
        grown = grow_moats(network, labels, run)
        clusters = [{v} for v in range(network.n)]
        for a, b in grown.children:
            clusters.append(clusters[a] | clusters[b])
        for inside, width in zip(clusters, grown.widths, strict=True):
            assert width == 0 or any((s in inside) != (t in inside) for s, t in pairs_of(labels))


def test_pruning_matches_trying_each_edge():
    for seed in range(60):
        network, labels = instance(seed)
        everything = np.arange(len(network.weights))
        spanning = pruned(network, search.compact_labels(labels * 0), everything)
        assert len(spanning) == network.n - 1
        kept = pruned(network, search.compact_labels(labels), spanning)
        assert set(triples(network, kept)) == set(naive.prune(labels, triples(network, spanning)))


def test_path_heuristic_matches_its_twin(run):
    for seed in range(60):
        network, labels = instance(seed, groups=1)
        labels = search.compact_labels(labels)
        start = search._Search(network, labels, run)._start(labels, network.weights.copy())
        terminals = np.flatnonzero(labels == 0).tolist()
        costs = [naive.path_heuristic(table(network), root, terminals) for root in terminals]
        assert np.isclose(costs, cost(network, start), rtol=1e-12).any()


def test_descent_leaves_no_key_path_to_exchange(run, monkeypatch):
    monkeypatch.setattr(search, "SOURCES", 24)
    for seed in range(60):
        network, labels = instance(seed, most_terminals=8, groups=1)
        labels = search.compact_labels(labels)
        start = pruned(network, labels, np.arange(len(network.weights)))
        edges = search._Search(network, labels, run)._descend(start)
        assert naive.best_exchange(table(network), labels, triples(network, edges)) < 1e-9


@pytest.mark.parametrize("kind", WEIGHTS)
def test_moves_keep_the_forest_feasible_and_never_raise_the_cost(kind, run):
    for seed in range(40):
        network, labels = instance(seed, kind, most_nodes=30, most_terminals=16)
        labels = search.compact_labels(labels)
        grown = grow_moats(network, labels, run).edges
        for start in (grown, pruned(network, labels, np.arange(len(network.weights)))):
            edges = search._Search(network, labels, run)._descend(start)
            assert cost(network, edges) <= cost(network, start) * (1 + 1e-14)
            assert_minimal_forest(network, labels, edges)


@pytest.mark.parametrize("budget", [0, 3_000, 8_000, 12_000, 150_000])
def test_any_budget_gives_a_forest(budget, run, monkeypatch):
    monkeypatch.setattr(search, "BASE_WORK", budget)
    monkeypatch.setattr(search, "MOST_SHARES", 1)
    for seed in range(20):
        network, labels = instance(seed, "ties", most_nodes=60)
        start = grow_moats(network, labels, run).edges
        edges = improve(network, labels, start, run)
        assert cost(network, edges) <= cost(network, start)
        assert_minimal_forest(network, labels, edges)


@pytest.mark.parametrize("kind", WEIGHTS)
def test_optimum_lies_between_bound_and_cost(kind):
    optimal = 0
    for seed in range(25):
        network, labels = instance(seed, kind, most_nodes=14, most_terminals=6)
        ends, weights, lower, _ = solve(network, pairs_of(labels))
        best, total = naive.optimum(table(network), pairs_of(labels)), weights.sum()
        assert lower * (1 - 1e-12) <= best <= total * (1 + 1e-12)
        assert lower <= total <= 2 * lower
        assert (table(network)[ends[:, 0], ends[:, 1]] == weights).all()
        optimal += total <= best * (1 + 1e-12)
    assert optimal >= 24


def test_brute_force_routes_through_other_points_and_shares_edges():
    star = np.full((5, 5), 1.9)
    star[0] = star[:, 0] = 1
    assert naive.optimum(star, [(1, 2), (2, 3)]) == 3
    assert naive.optimum(star, [(1, 2), (3, 4)]) == 3.8
    assert naive.optimum(star, []) == 0
    assert naive.optimum(np.full((2, 2), np.inf), [(0, 1)]) == np.inf


def test_subnormal_weights_end():
    network = network_of(4, [0, 1, 2], [1, 2, 3], [5e-324, 1.5e-323, 5e-324])
    _, weights, lower, _ = solve(network, [(0, 3)])
    assert lower <= weights.sum() == 2.5e-323 <= 2 * lower


def test_result_does_not_depend_on_workers_or_threads(monkeypatch):
    network, labels = instance(3, "ties", most_nodes=400, most_terminals=100)
    results = []
    for workers, long in [(1, 10**9), (3, 0)]:
        monkeypatch.setattr(search, "LONG", long)
        with Run(workers) as run:
            results.append(improve(network, labels, grow_moats(network, labels, run).edges, run))
    assert np.array_equal(*results)


def test_labels_may_be_large_numbers(run):
    network, labels = instance(5)
    spread = np.where(labels >= 0, labels * 10**12 + 7, -1)
    assert grow_moats(network, spread, run).dual == grow_moats(network, labels, run).dual


def test_moats_obey_the_stop_flag():
    network, labels = instance(1)
    state = moats.start(labels, network.weights)
    assert moats.grow(network.adjacency, state, np.ones(1, np.uint8)) == 0


@pytest.mark.parametrize("n", [0, 1, 5])
def test_no_terminals(n):
    ends, weights, lower, _ = solve(as_network(nx.path_graph(n)), [])
    assert (ends.shape, weights.shape, lower) == ((0, 2), (0,), 0)


def test_unrelated_nodes_and_components_are_ordinary():
    network = network_of(7, [1, 2, 5], [2, 3, 6], [1.0, 2.0, 4.0])
    ends, _, lower, _ = solve(network, [(1, 3), (6, 5), (0, 0)])
    assert (ends.tolist(), lower) == ([[1, 2], [2, 3], [5, 6]], 7)


def test_a_pair_with_no_path_is_named():
    graph = nx.Graph([("a", "b"), ("c", (0, 1))])
    with pytest.raises(ValueError, match=r"no path between the pair \('b', \(0, 1\)\)"):
        solve(as_network(graph), [("a", "b"), ("b", (0, 1))])
    with pytest.raises(ValueError, match=r"pair \(2, 0\)"):
        solve(network_of(3, [], [], []), [(2, 0)])


@pytest.mark.parametrize("kind", ["real", "ties", "huge"])
def test_ascent_matches_raising_one_cut_at_a_time(kind):
    for seed in range(40):
        network, labels = instance(seed, kind, groups=1)
        root, *others = np.flatnonzero(labels >= 0)
        state = ascent.start(network.lengths, network.n, 1.25)
        state.nodes["root"][root] = 0
        for at in others:
            ascent.ascend(network.adjacency, state, np.array([at]), 10**9, np.zeros(1, np.uint8))
        bound, left = naive.ascent(table(network), root, others)
        arcs = network.neighbours, np.arange(network.n).repeat(np.diff(network.indptr))
        assert state.tally["bound"][0] == pytest.approx(bound, rel=1e-12)
        assert np.allclose(state.reduced, left[arcs], 0, 1e-12 * network.weights.max())


@pytest.mark.parametrize("kind", WEIGHTS)
def test_each_ascent_is_below_the_optimum(kind, run):
    """Before any clamp to a forest's cost, and whenever its budget ends."""
    for seed in range(25):
        network, labels = instance(seed, kind, most_nodes=14, most_terminals=7)
        labels = np.where(np.bincount(labels + 1)[labels + 1] > 1, labels, -1)
        if labels.max() < 0:
            continue
        dual, best = (
            DualAscent(network, labels, run),
            naive.optimum(table(network), pairs_of(labels)),
        )
        for dual.budget in 20, 60, 10**6, 10**6:
            assert (dual.attempt().left >= 0).all()
        parts = dual.part()
        assert dual.bound <= best * (1 + 1e-12)
        assert all(len(set(parts[labels == label])) == 1 for label in set(labels))


def test_the_ascent_keeps_to_its_budget(run):
    network = as_network(nx.grid_2d_graph(60, 60))
    labels = np.where(np.random.default_rng(0).random(network.n) < 0.02, 0, -1)
    dual, bounds = DualAscent(network, labels, run), []
    assert dual.budget == dual_ascent.WORK_PER_EDGE * len(network.weights)
    for dual.budget in 2000, 20_000:
        dual.attempt()
        bounds.append(dual.bound)
        assert dual.budget + dual_ascent.ATTEMPT_WORK >= -6 * len(network.weights)
    assert 0 < bounds[0] < bounds[1]


@pytest.mark.parametrize("groups", [1, 3])
def test_most_small_forests_are_proved_optimal(groups):
    proofs = 0
    for seed in range(20):
        network, labels = instance(seed, most_nodes=60, most_terminals=12, groups=groups)
        graph = coo_array((network.weights, (network.tails, network.heads)), (network.n,) * 2)
        forest = sl.steiner_forest(graph, pairs_of(labels), metric="shortest_path")
        result = sl.estimate_steiner_forest(graph, pairs_of(labels), metric="shortest_path", rng=0)
        assert forest.terminal_lower == forest.lower and result.terminal_lower == result.lower
        assert forest.optimal == (forest.lower == forest.cost) == ("proved optimal" in repr(forest))
        assert result.optimal == forest.optimal
        proofs += forest.optimal
    assert proofs >= 18


@pytest.mark.parametrize("kind", ["real", "ties", "zero", "mixed"])
def test_large_trees_keep_their_guarantee(kind, monkeypatch):
    monkeypatch.setattr(dual_ascent, "SMALL", 0)
    for seed in range(30):
        monkeypatch.setattr(dual_ascent, "WORK_PER_EDGE", 50 * (seed % 2))
        network, labels = instance(seed, kind, most_nodes=14, most_terminals=6, groups=1)
        forest, best = (
            solve(network, pairs_of(labels)),
            naive.optimum(table(network), pairs_of(labels)),
        )
        assert forest.lower * (1 - 1e-12) <= best <= forest.cost * (1 + 1e-12)
        assert forest.cost <= 2 * forest.lower and naive.connects(labels, forest.ends)
    with pytest.raises(ValueError, match=r"pair \(0, 3\)"):
        solve(network_of(4, [0, 2], [1, 3], [1.0, 1.0]), [(0, 1), (0, 3)])


def test_groups_in_separate_components():
    wheel = nx.wheel_graph(9)
    nx.set_edge_attributes(wheel, {edge: 1 if edge[0] else 0.9 for edge in wheel.edges}, "weight")
    graph = nx.disjoint_union_all([wheel] * 9)
    for count in 2, 9:
        groups = 9 * np.arange(count)[:, None] + [1, 3, 5, 7]
        forest = sl.steiner_forest(graph, groups=groups, metric="shortest_path")
        assert forest.cost == pytest.approx(3.6 * count) and forest.optimal
