"""The trees and searches among terminals, checked against full distance matrices."""

import numpy as np
import pytest

import families
import naive
import naive_forest
from sublinear._forest.neighbours import BruteForceSearch, KDTreeSearch, ball_tree_of, dendrogram_of
from sublinear._forest.terminals import terminals_of
from sublinear._input.problems import as_point_problem
from sublinear._support.run import Run
from sublinear_kernels.forest.dendrogram import kruskal, lay_out_merges, max_of_leaves

M = 200
SPACES = [("euclidean", 1), ("euclidean", 3), ("manhattan", 2), ("chebyshev", 3)]
SPACES += [("great_circle", 2), ("euclidean", 6)]


@pytest.fixture(params=SPACES, ids=str)
def case(request):
    """A neighbour search on skewed points with repeats, and their distances."""
    metric, dims = request.param
    rng = np.random.default_rng(0)
    X = (180 * rng.random((M, dims)) ** 3 - 90)[rng.integers(M, size=M)]
    with Run() as run:
        terminals = terminals_of(as_point_problem(X, families.paired_halves(M), None, metric), run)
        search = terminals.neighbour_search(terminals.ids, run)
        assert isinstance(search, KDTreeSearch if dims <= 3 else BruteForceSearch)
        yield search, naive.distances(X, metric)


def random_merges(n, rng):
    """The two children of each merge, and the members of each cluster."""
    clusters = [{v} for v in range(n)]
    roots = list(range(n))
    children = []
    while len(roots) > 1:
        left = roots.pop(rng.integers(len(roots)))
        right = roots.pop(rng.integers(len(roots)))
        children.append([left, right])
        roots.append(len(clusters))
        clusters.append(clusters[left] | clusters[right])
    return np.array(children), clusters


def test_tree_nodes_describe_their_items(case):
    search, distances = case
    for tree in search.tree, ball_tree_of(search.source, search.ids, search.run):
        assert np.array_equal(tree.items[tree.positions], range(M))
        assert len(tree.nodes) > 8
        for node_id, node in enumerate(tree.nodes):
            items = tree.items[node["start"] : node["end"]]
            assert (node["first"], node["last"]) == (items.min(), items.max())
            assert distances[node["first"], items].max() <= node["radius"] * (1 + 1e-12) + 1e-9
            if node["child"] >= 0:
                left, right = tree.nodes[node["child"] :][:2]
                assert left["parent"] == right["parent"] == node_id
                assert left["end"] == right["start"]
                assert (left["start"], right["end"]) == (node["start"], node["end"])


def test_nearest_has_earlier_and_caps_match_the_distances(case):
    search, distances = case
    rng = np.random.default_rng(1)
    terminals = np.arange(M)
    ends = rng.integers(M + 1, size=M)
    neighbours, found = search.nearest(terminals, ends, count=5)
    expected = np.sort(np.where(terminals < ends[:, None], distances, np.inf))[:, :5]
    assert np.allclose(np.sort(found), expected)
    assert (neighbours < ends[:, None]).all()
    to_neighbours = np.where(neighbours < 0, np.inf, distances[terminals[:, None], neighbours])
    assert np.allclose(to_neighbours, found)

    to_earlier = np.where(terminals < terminals[:, None], distances, np.inf).min(axis=1)
    radii = rng.uniform(0.5, 1.5, M) * np.minimum(to_earlier, 1e5) + 1e-6
    assert np.array_equal(search.has_earlier(terminals, radii), to_earlier <= radii)

    caps = np.full(M, 1e9)
    search.tighten_caps(caps, centres=np.arange(0, M, 20))
    assert (to_earlier[1:] <= caps[1:] + 1e-9).all()
    assert caps[1:].max() <= distances.max() * 1.001


def test_overlaps_are_found_and_all_are_real(case):
    search, distances = case
    rng = np.random.default_rng(2)
    children, clusters = random_merges(M, rng)
    inside = np.array([[v in cluster for v in range(M)] for cluster in clusters])
    widths = rng.random(len(clusters)) * distances.mean()
    counts = []
    for scale in 0.1, 0.01, 1e-4, 0:
        crossing = (inside.T * widths * scale) @ ~inside
        excess = crossing + crossing.T - distances
        moats = dendrogram_of(children, widths * scale)
        tails, heads = search.overlaps(moats, shrunk=bool(counts), strict=False)
        assert (excess[tails, heads] > 0).all()
        assert bool(len(tails)) == (excess > 1e-9).any()
        if search.spatial:
            worst = np.zeros(M)
            worst[tails] = excess[tails, heads]
            assert np.allclose(worst, excess.max(axis=1), atol=1e-7)
        counts.append(len(tails))
    assert counts[0] > counts[2] > counts[3] == 0


def test_kruskal_matches_the_naive_version():
    tails, heads = np.random.default_rng(0).integers(30, size=(2, 45))
    children = np.empty((30, 2), np.int64)
    bought = np.empty(30, np.int64)
    n_merges = kruskal(tails, heads, np.arange(60), children, bought, np.zeros(1, np.uint8))
    edges = list(zip(tails, heads, strict=True))
    assert bought[:n_merges].tolist() == naive_forest.kruskal(30, edges)
    clusters = [{v} for v in range(30)]
    for (left, right), edge in zip(children[:n_merges], bought, strict=False):
        assert tails[edge] in clusters[left] and heads[edge] in clusters[right]
        clusters.append(clusters[left] | clusters[right])


def test_each_cluster_of_a_dendrogram_is_a_range_with_its_depths():
    rng = np.random.default_rng(0)
    children, clusters = random_merges(30, rng)
    widths = rng.random(len(clusters))
    sizes, starts = np.empty((2, 59), np.int64)
    depths = np.empty(59)
    lay_out_merges(children, widths, sizes, starts, depths)
    deepest = depths.copy()
    max_of_leaves(children, deepest)
    for c, members in enumerate(clusters):
        assert sorted(starts[list(members)]) == list(range(starts[c], starts[c] + sizes[c]))
        contains_it = [members <= cluster for cluster in clusters]
        assert depths[c] == pytest.approx(widths[contains_it].sum())
        assert deepest[c] == depths[list(members)].max()
