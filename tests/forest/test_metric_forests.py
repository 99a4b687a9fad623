"""Forests and their bounds in metric spaces."""

from functools import partial

import networkx as nx
import numba
import numpy as np
import pytest
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path

import families
import naive
import naive_forest
import sublinear as sl
from samples import METRIC_NAMES, rows_for
from sublinear._data.items.source import as_source
from sublinear._data.networks.network import network_of
from sublinear._forest import metric_forest
from sublinear._forest.levels import UnindexedEngine
from sublinear._forest.primal_dual import SteinerGraph
from sublinear._support.run import Run


def bounds_hold(result, optimum):
    assert result.lower <= result.terminal_lower <= result.estimate <= result.upper
    return result.lower <= optimum * (1 + 1e-12) and optimum <= result.upper * (1 + 1e-12)


def terminal_bounds_hold(result, best):
    return result.terminal_lower <= best * (1 + 1e-12) and best <= result.upper * (1 + 1e-12)


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.usefixtures("either_builder")
def test_bounds_enclose_the_brute_force_optimum(seed):
    rng = np.random.default_rng(seed)
    weights = rng.integers(1, 4, (11, 11)) ** rng.integers(1, 5)
    distances = shortest_path(weights, directed=False)
    copies = rng.integers(11, size=13)  # some points twice, some never terminals
    distances = distances[copies][:, copies]
    pairs = rng.integers(9, size=(rng.integers(1, 5), 2))
    optimum = naive_forest.optimum(distances, pairs)
    on_terminals = naive_forest.terminal_optimum(distances, pairs)
    options = {"metric": "precomputed", "rng": seed}
    for build in (True, False):
        result = sl.estimate_steiner_forest(distances, pairs, build=build, **options)
        assert bounds_hold(result, optimum)
        assert terminal_bounds_hold(result, on_terminals)
    level_sum = sl.paper.level_sum(distances, pairs, eps=None, **options)
    assert level_sum.lower <= optimum <= level_sum.upper
    forest = sl.steiner_forest(distances, pairs, metric="precomputed")
    assert naive.connects(forest.edges, pairs, 13)
    assert forest.cost == distances[*forest.edges.T].sum()
    assert forest.lower <= optimum <= forest.cost <= 2 * forest.lower
    assert forest.lower <= forest.terminal_lower <= on_terminals <= forest.cost


def test_pairs_that_are_longer_than_all_other_distances():
    """Each terminal needs an edge, so the optimum is the pairs' own edges."""
    m = 4000
    distances = np.full((m, m), 1.9, np.float32)
    pairs = np.arange(m).reshape(-1, 2)
    distances[*pairs.T] = 2
    distances[*pairs.T[::-1]] = 2
    np.fill_diagonal(distances, 0)
    result = sl.estimate_steiner_forest(distances, pairs, metric="precomputed", rng=0)
    assert not result.built
    assert bounds_hold(result, m)
    assert result.upper < 1.5 * result.lower
    level_sum = sl.paper.level_sum(distances, pairs, metric="precomputed", eps=None, rng=0)
    assert level_sum.lower <= m <= level_sum.upper


@pytest.mark.parametrize("metric", [name for name in METRIC_NAMES if name != "cosine"])
def test_one_group_is_a_minimum_spanning_tree(metric):
    X = rows_for(metric, 400, 24, np.random.default_rng(0))
    # SciPy reads 0 as no edge, so each edge is made longer by 1.
    tree_cost = minimum_spanning_tree(naive.distances(X, metric) + 1).sum() - 399
    forest = sl.steiner_forest(X, groups=[range(400)], metric=metric)
    assert forest.cost == pytest.approx(tree_cost)
    assert len(forest.edges) == 399
    assert forest.terminal_lower == forest.cost
    result = sl.estimate_steiner_forest(
        X, groups=[set(range(400))], metric=metric, build=False, rng=0
    )
    assert bounds_hold(result, tree_cost)
    assert result.estimate == pytest.approx(tree_cost, rel=0.2)


@pytest.mark.parametrize("seed", range(12))
def test_the_sparse_moats_are_those_of_the_complete_graph(seed):
    rng = np.random.default_rng(seed)
    X, pairs = families.mixed_scales(300, rng)
    X = X ** rng.integers(1, 6) + 5 * np.tile(rng.integers(4, size=(150, 1)), (2, 1))
    pairs[:6, 1] = np.roll(pairs[:6, 1], 1)
    groups = np.empty(300, np.int64)
    groups[pairs] = np.arange(150)[:, None]
    distances = naive.distances(X, "euclidean")
    tails, heads = np.triu_indices(300, 1)
    complete_graph = network_of(300, tails, heads, distances[tails, heads])
    dual = SteinerGraph(complete_graph, groups).grow_moats(Run()).dual
    forest = sl.steiner_forest(X, pairs)
    spanning = minimum_spanning_tree(distances + 1).sum()
    free_within_groups = distances * (groups[:, None] != groups)
    links = spanning - minimum_spanning_tree(free_within_groups + 1).sum()
    priced = partial(naive_forest.priced_bound, distances, pairs)
    lower = max(dual, 0.824 * links, distances[*pairs.T].max(), priced(ratio=0.824))
    assert forest.lower == pytest.approx(lower, rel=1e-9)
    assert forest.terminal_lower == pytest.approx(max(lower, links, priced()), rel=1e-9)
    assert naive.connects(forest.edges, pairs, 300)
    assert forest.cost <= 2 * forest.lower
    assert forest.cost <= distances[*pairs.T].sum()


@pytest.mark.slow
def test_coverage_where_both_bounds_are_nearly_tight():
    """Spokes about a hub that is no terminal: the optimum is the star, and the moats equal it.
    On a line, the optimum is the spanning tree itself."""
    spokes = np.random.default_rng(0).uniform(1, 1.1, 50)
    star = (spokes[:, None] + spokes) * (1 - np.eye(50))
    line = np.random.default_rng(0).random(50)
    for X, metric, optimum in (
        (star, "precomputed", spokes.sum()),
        (line, "euclidean", np.ptp(line)),
    ):
        options = {"groups": [range(50)], "metric": metric, "build": False, "delta": 0.2}
        results = [sl.estimate_steiner_forest(X, **options, rng=seed) for seed in range(100)]
        assert sum(not bounds_hold(result, optimum) for result in results) <= 20
        assert np.median([min(optimum / r.lower, r.upper / optimum) for r in results]) < 1.25


@pytest.mark.parametrize("family", range(7))
def test_sampling_is_accurate_and_sublinear_on_the_benchmark_families(family):
    problems = list(families.forest_families(20_000, np.random.default_rng(0)))
    name, X, pairs, metric = problems[family]
    result = sl.estimate_steiner_forest(X, pairs, metric=metric, rng=0)
    forest = sl.steiner_forest(X, pairs, metric=metric)
    assert not result.built
    assert result.converged
    assert result.queries <= 40 * len(X) ** 1.5
    assert result.estimate == pytest.approx(forest.cost, rel=0.1), name
    assert result.lower <= forest.cost
    assert forest.lower <= result.upper <= 10 * result.lower
    assert result.shares.sum() == pytest.approx(1)
    assert len(result.shares) == len(result.levels)


@pytest.mark.slow
def test_queries_at_a_million_terminals():
    rng = np.random.default_rng(0)
    small, large = (
        sl.estimate_steiner_forest(rng.random((m, 2)), families.random_pairs(m, rng), rng=0).queries
        for m in (10**5, 10**6)
    )
    assert large <= 40e9
    assert np.log10(large / small) <= 1.6


def test_rows_that_are_no_terminals_and_workers_change_nothing():
    rng = np.random.default_rng(0)
    X = rng.random((50_000, 9))
    pairs = families.random_pairs(9000, rng)
    few = sl.estimate_steiner_forest(X[:9000], pairs, rng=0, workers=1)
    many = sl.estimate_steiner_forest(X, pairs, rng=0, workers=3)
    assert (repr(few), few.levels) == (repr(many), many.levels)


def test_levels_are_maximal_independent_sets():
    X = [0, 1, 10, 11, 100, 108]
    pairs = [(0, 1), (2, 3), (4, 5)]
    result = sl.estimate_steiner_forest(X, pairs)
    assert result.built
    assert (result.lower, result.upper) == (pytest.approx(10), 10)
    for radius, active, size in result.levels:
        assert active == size == (6 if radius <= 0.5 else 2)


@pytest.mark.parametrize("dims", [2, 8])
def test_sampled_levels_are_near_their_exact_sizes(dims):
    """This includes the levels that stop after the first prefix, before any sample."""
    X = np.random.default_rng(0).random((30_000, dims))
    result = sl.estimate_steiner_forest(X, groups=[range(len(X))], rng=0)
    assert not result.built
    for radius, _, size in result.levels:
        exact = len(sl.greedy_mis(sl.radius_graph(X, 2 * radius), rng=0))
        assert exact / 3 <= size <= 3 * exact + 3, radius


@pytest.mark.parametrize("pairs", [[], np.empty((0, 2)), [(1, 1)], [(0, 2), (2, 0), (2, 2)]])
@pytest.mark.usefixtures("either_builder")
def test_empty_and_zero_length_demands_cost_nothing(pairs):
    for build in (None, False):
        result = sl.estimate_steiner_forest([3.0, 4.0, 3.0], pairs, build=build)
        assert result.lower == result.estimate == result.upper == 0
    forest = sl.steiner_forest([3.0, 4.0, 3.0], pairs)
    assert forest.cost == forest.lower == 0
    assert forest.edges.shape[1] == 2
    assert naive.connects(forest.edges, pairs, 3)


@pytest.mark.parametrize("scale", [1e-30, 1e30, 1e-200, 1e200])
def test_costs_scale_with_extreme_coordinates(scale):
    X, pairs = families.mixed_scales(200, np.random.default_rng(0))
    cost = sl.steiner_forest(X, pairs).cost
    assert sl.steiner_forest(X * scale, pairs).cost / scale == pytest.approx(cost, rel=0.02)
    result = sl.estimate_steiner_forest(X * scale, pairs, build=False, rng=0)
    assert result.estimate / scale == pytest.approx(cost, rel=0.2)


def test_tight_clusters_that_are_paired_off():
    rng = np.random.default_rng(1)
    m = 20_000
    cluster = 2 * rng.integers(10, size=(m // 2, 1)) + [0, 1]
    X = rng.random((20, 2))[cluster.ravel()] + 1e-4 * rng.normal(size=(m, 2))
    pairs = np.arange(m).reshape(-1, 2)
    result = sl.estimate_steiner_forest(X, pairs, rng=0)
    assert result.queries <= 40 * m**1.5
    assert result.estimate == pytest.approx(sl.steiner_forest(X, pairs).cost, rel=0.2)


def test_repeated_pairs_count_once():
    X = np.random.default_rng(0).normal(size=(3000, 64))
    pairs = np.arange(3000).reshape(-1, 2)
    once = sl.estimate_steiner_forest(X, pairs, rng=0)
    twice = sl.estimate_steiner_forest(X, [*pairs, *pairs[:, ::-1]], rng=0)
    assert twice.upper == pytest.approx(once.upper)
    assert not once.built


def test_a_fine_eps_builds_and_a_forced_build_needs_its_budget():
    X = np.random.default_rng(0).random((3000, 2))
    pairs = np.arange(3000).reshape(-1, 2)
    assert sl.estimate_steiner_forest(X, pairs, eps=1e-200).built
    with pytest.raises(ValueError, match="too few for build=True"):
        sl.estimate_steiner_forest(X, pairs, build=True, max_queries=10**6)
    for seed in range(20):
        assert sl.estimate_steiner_forest(X, pairs, max_queries=10**6, rng=seed).queries <= 10**6


def test_subnormal_distances_are_refused():
    with pytest.raises(ValueError, match="too small"):
        sl.estimate_steiner_forest([0, 1.5e-323], [(0, 1)])


def test_a_larger_query_budget_narrows_the_interval():
    rng = np.random.default_rng(0)
    X = rng.random((10_000, 2))
    pairs = families.random_pairs(10_000, rng)
    forest = sl.steiner_forest(X, pairs)
    ratios = []
    for budget in (5000, 10**5, 10**6, 10**7):
        result = sl.estimate_steiner_forest(X, pairs, rng=0, max_queries=budget)
        assert result.queries <= budget
        assert not result.converged
        assert result.lower <= forest.cost
        assert forest.lower <= result.upper
        ratios.append(result.upper / result.lower)
    assert ratios == sorted(ratios, reverse=True)
    assert ratios[-1] < 5
    with pytest.raises(ValueError, match="max_queries must cover"):
        sl.estimate_steiner_forest(X, pairs, max_queries=4999)


@numba.njit
def squared(a, b):
    return (a[0] - b[0]) ** 2


@pytest.mark.slow
def test_distances_that_are_no_metric_are_refused():
    X = np.arange(100.0)[:, None]
    pairs = np.arange(100).reshape(-1, 2)
    for data, metric in [(X, squared), (X, squared.py_func), ((X - X.T) ** 2, "precomputed")]:
        with pytest.raises(ValueError, match=r"triple \(\d+, \d+, \d+\).*no lower bound"):
            sl.estimate_steiner_forest(data, pairs, metric=metric)
    with pytest.raises(ValueError, match="not symmetric"):
        sl.steiner_forest(X, pairs, metric=lambda a, b: abs(a - b)[0] + (a > b)[0])
    with pytest.raises(ValueError, match=r"triple \((0, 1, 2|2, 1, 0)\)"):
        sl.steiner_forest([[0, 1, 9], [1, 0, 1], [9, 1, 0]], [(0, 2)], metric="precomputed")


def test_a_graph_keeps_its_labels_and_edges():
    graph = nx.grid_2d_graph(6, 6)
    graph.add_node("island")
    groups = [{(0, 0), (0, 5), (3, 2)}, [(5, 0), (5, 1)]]
    forest = sl.steiner_forest(graph, groups=groups, metric="shortest_path")
    assert forest.cost == 9
    assert all(graph.has_edge(*edge) for edge in forest.edges)
    result = sl.estimate_steiner_forest(graph, groups=groups, metric="shortest_path")
    assert result.built
    assert bounds_hold(result, 9)
    assert result.levels[0].active == 5
    with pytest.raises(ValueError, match=r"\(\(0, 0\), 'island'\)"):
        sl.estimate_steiner_forest(graph, [((0, 0), "island")], metric="shortest_path")


def terminals_and_junctions(metric, dims, rng):
    """Six terminals, and then many other rows among them to route through."""
    X = rng.random((70, dims))
    if rng.random() < 0.5:  # put the terminals on a grid, where distances tie
        X[:6] = np.round(2 * X[:6]) / 2
    return X * [150, 360] - [75, 180] if metric == "great_circle" else X


SPACES = [("euclidean", dims) for dims in (1, 2, 3, 5)]
SPACES += [("manhattan", 2), ("manhattan", 3), ("chebyshev", 2), ("great_circle", 2)]


@pytest.mark.parametrize(("metric", "dims"), SPACES)
@pytest.mark.usefixtures("either_builder")
def test_steiner_ratios_against_brute_force(metric, dims):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = terminals_and_junctions(metric, dims, rng)
        pairs = rng.integers(6, size=(rng.integers(2, 8), 2))
        distances = naive.distances(X, metric)
        optimum = naive_forest.optimum(distances, pairs)
        on_terminals = naive_forest.terminal_optimum(distances, pairs)
        for build in (True, False):
            options = {"metric": metric, "build": build, "delta": 1e-4, "eps": 0.2, "rng": seed}
            result = sl.estimate_steiner_forest(X, pairs, **options)
            assert bounds_hold(result, optimum)
            assert terminal_bounds_hold(result, on_terminals)


TRIANGLE = [(0, 0), (1, 0), (0.5, 0.75**0.5), (0.5, 0.75**0.5 / 3)]
CROSS = [(1, 0), (0, 1), (-1, 0), (0, -1), (0, 0)]


@pytest.mark.parametrize(
    ("X", "metric", "fraction"),
    [
        (TRIANGLE, "euclidean", 0.824 * 2 / 3**0.5),
        (CROSS, "manhattan", 1),
        ([(x + y, x - y) for x, y in CROSS], "chebyshev", 1),
        (np.vstack([np.eye(3), -np.eye(3), np.zeros(3)]), "manhattan", 1),
        (np.vstack([np.eye(40), np.full(40, 1 / 40)]), "euclidean", (2 / 3 * 39 / 40) ** 0.5),
    ],
)
def test_lower_bound_where_a_junction_saves_the_most(X, metric, fraction):
    """The last row is no terminal, and the star about it is a feasible tree."""
    X = np.array(X, float)
    star = naive.distances(X, metric)[-1].sum()
    forest = sl.steiner_forest(X, groups=[range(len(X) - 1)], metric=metric)
    assert forest.lower == pytest.approx(fraction * star)
    assert forest.lower <= star
    assert not forest.optimal
    assert "optimal on terminals" in repr(forest)


def test_the_sphere_is_bounded_through_its_chords():
    X = np.radians([(0, 0), (0, 90), (0, 180), (0, -90), (90, 0), (-90, 0)] * 2)
    X = np.vstack([X, np.random.default_rng(0).uniform(-1.5, 1.5, (200, 2))])
    forest = sl.steiner_forest(X, groups=[range(len(X))], metric="haversine")
    assert forest.lower == pytest.approx(2 * np.sin(forest.lengths / 2).sum() / 3**0.5)


def test_links_follow_their_definition(monkeypatch):
    monkeypatch.setattr(metric_forest, "MAX_SMALL_TERMINALS", 0)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = rng.integers(30, size=(14, 2))
        groups = np.arange(14) % rng.integers(1, 5)
        forest = sl.steiner_forest(X, groups=[np.flatnonzero(groups == k) for k in set(groups)])
        distances = naive.distances(X, "euclidean")
        links = naive_forest.links(distances, groups)
        priced = naive_forest.priced_bound(distances, np.column_stack([groups, range(14)]))
        assert forest.terminal_lower == pytest.approx(max(links, priced, forest.lower))


@pytest.mark.parametrize("family", range(13))
def test_the_shortcuts_for_many_terminals_keep_the_bounds(family, monkeypatch):
    problems = [
        *families.forest_families(2000, np.random.default_rng(0)),
        *families.hard_forests(2000, np.random.default_rng(0)),
    ]
    _, X, pairs, _ = problems[family]
    careful = sl.steiner_forest(X, pairs)
    monkeypatch.setattr(metric_forest, "_MANY_TERMINALS", 0)
    quick = sl.steiner_forest(X, pairs)
    assert naive.connects(quick.edges, pairs, len(X))
    assert quick.cost <= 1.01 * careful.cost
    assert 0.99 * careful.lower <= quick.lower <= 1.001 * careful.lower
    assert quick.cost <= 2 * quick.lower


@pytest.mark.parametrize("metric", ["euclidean", "great_circle"])
def test_building_takes_near_linear_queries(metric):
    rng = np.random.default_rng(0)
    small, large = (
        sl.steiner_forest(60 * rng.random((m, 2)), families.random_pairs(m, rng), metric=metric)
        for m in (6000, 60_000)
    )
    assert np.log10(large.queries / small.queries) <= 1.15
    assert large.queries <= 400 * 60_000


def degenerate_points(rng):
    t = rng.random(300)
    yield "one point", np.ones((300, 2)), "euclidean"
    yield "four points", rng.random((4, 2)).repeat(75, axis=0), "euclidean"
    yield "collinear", np.column_stack([t, 2 * t]), "euclidean"
    yield "a grid", np.indices((20, 15)).reshape(2, -1).T * 1.0, "manhattan"
    yield "powers", 2.0 ** np.arange(-150, 150)[:, None], "euclidean"
    yield "far from the origin", 1e15 + rng.integers(50, size=(300, 2)), "euclidean"
    yield "huge", 1e140 * rng.random((300, 2)), "euclidean"
    yield "tiny beside a unit", np.vstack([1e-170 * rng.random((299, 2)), [1, 1]]), "euclidean"
    yield "poles", np.column_stack([90 * (-1) ** np.arange(300), 360 * t - 180]), "great_circle"
    ring = np.column_stack([60 * t[:150], 1e-3 * t[150:]])
    yield "antipodes", np.vstack([ring, ring * [-1, 1] - [0, 180]]), "great_circle"


@pytest.mark.parametrize(
    "case", list(degenerate_points(np.random.default_rng(0))), ids=lambda case: case[0]
)
def test_degenerate_points_agree_with_their_distance_matrix(case):
    _, X, metric = case
    distances = naive.distances(X, metric)
    for pairs in families.one_group(300), families.paired_halves(300):
        forest = sl.steiner_forest(X, pairs, metric=metric)
        precomputed = sl.steiner_forest(distances, pairs, metric="precomputed")
        assert naive.connects(forest.edges, pairs, 300)
        assert forest.cost <= 2 * forest.lower
        assert forest.cost == pytest.approx(precomputed.cost, rel=0.02)
        assert forest.terminal_lower == pytest.approx(precomputed.terminal_lower, rel=0.02)
        result = sl.estimate_steiner_forest(X, pairs, metric=metric, build=False, rng=0)
        assert result.terminal_lower <= forest.cost * (1 + 1e-9)
        assert forest.terminal_lower <= result.upper * (1 + 1e-9)
        assert result.estimate == pytest.approx(forest.cost, rel=0.1)


def test_copies_of_a_hub_are_searched_once():
    """Each pair has its own row for the hub, from which all the other ends are equally far."""
    angles = np.linspace(0, 6, 4000)
    X = np.vstack([np.zeros((4000, 2)), np.column_stack([np.cos(angles), np.sin(angles)])])
    forest = sl.steiner_forest(X, families.paired_halves(8000))
    assert forest.cost == pytest.approx(7)
    assert forest.queries <= 300 * len(X)


def test_kruskals_moats_count_open_clusters_only(monkeypatch):
    monkeypatch.setattr(metric_forest, "_MANY_TERMINALS", 0)
    monkeypatch.setattr(SteinerGraph, "grow_moats", None)
    X = np.random.default_rng(0).random((600, 3))
    pairs = families.paired_halves(600)
    X[300] = X[0] + 1e-3  # this pair closes early
    distances = naive.distances(X, "manhattan")
    groups = np.arange(600) % 300
    forest = sl.steiner_forest(X, pairs, metric="manhattan")
    assert forest.lower == pytest.approx(naive_forest.active_moats(distances, groups), rel=1e-9)
    assert naive.connects(forest.edges, pairs, 600)


def test_the_spanning_tree_is_exact_among_ties():
    for dims in 2, 5:
        X = np.random.default_rng(0).integers(40, size=(700, dims))
        tree_cost = minimum_spanning_tree(naive.distances(X, "euclidean") + 1).sum() - 699
        assert sl.steiner_forest(X, groups=[range(700)]).cost == pytest.approx(tree_cost)


def test_the_engine_without_an_index_is_the_naive_greedy_at_each_radius():
    rng = np.random.default_rng(0)
    X = rng.integers(30, size=(300, 2))
    order = rng.permutation(300)
    radii = np.array([0, 1, 2.5, 10])
    engine = UnindexedEngine(as_source(X, "euclidean"), order, radii)
    engine.memo.maybe[::3] &= ~np.uint32(2)  # these ranks take no part at the second radius
    for end in 100, 300:
        engine.grow(end, Run(1))
    for k, radius in enumerate(radii):
        candidates = np.delete(order, slice(None, None, 3)) if k == 1 else order
        members = naive.greedy(naive.distances(X, "euclidean") <= radius, candidates)
        assert sorted(order[engine.memo.sure >> k & 1 != 0]) == sorted(members)


def test_a_tight_estimate_in_the_plane_builds_no_flat_index(monkeypatch):
    """That index takes a third of the time to compile."""
    monkeypatch.setattr("sublinear._forest.calls.make_engines", None)
    X = np.random.default_rng(0).random((10_000, 2))
    assert sl.estimate_steiner_forest(X, families.paired_halves(10_000), rng=0).levels


@pytest.mark.parametrize("seed", range(40))
def test_a_small_forest_is_the_cheapest_on_its_terminals(seed, monkeypatch):
    monkeypatch.setattr(SteinerGraph, "improve", None)
    rng = np.random.default_rng(seed)
    X = rng.integers(3 + seed, size=(10, rng.integers(1, 5)))
    pairs = rng.permutation(np.arange(12) % 10)[: 2 * rng.integers(2, 7)].reshape(-1, 2)
    forest = sl.steiner_forest(X, pairs)
    best = naive_forest.terminal_optimum(naive.distances(X, "euclidean"), pairs)
    assert naive.connects(forest.edges, pairs, 10)
    assert forest.cost == pytest.approx(best, 1e-12)
    assert forest.terminal_lower == pytest.approx(best, 1e-9)
    for k in range(len(forest.edges)):
        assert not naive.connects(np.delete(forest.edges, k, axis=0), pairs, 10)


def test_a_small_forest_ignores_a_distance_that_overflows():
    X = [[1e308, 0], [1e308, 1], [-1e308, 0], [-1e308, 2]]
    forest = sl.steiner_forest(X, [(0, 1), (2, 3)])
    assert (forest.cost, forest.optimal) == (3, True)


def test_small_calls_start_no_thread(monkeypatch):
    monkeypatch.setattr(Run, "_submit", None)
    X = np.random.default_rng(0).random((20, 2))
    assert sl.estimate_steiner_forest(X, families.paired_halves(20)).built
    assert sl.deduplicate(sl.shingles(["a b c", "a b c"]), 0.1).kept.tolist() == [0]
