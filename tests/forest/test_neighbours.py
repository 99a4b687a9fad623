"""The trees and searches among terminals, against tables of all distances."""

import numpy as np
import pytest

import families
import naive
import naive_forest
from sublinear._forest.neighbours.ball_tree import ball_tree_of
from sublinear._forest.neighbours.brute_force import ScanFinder
from sublinear._forest.neighbours.kd_tree import TreeFinder
from sublinear._forest.neighbours.protocol import dendrogram_of
from sublinear._forest.terminals import terminals_of
from sublinear._input.problems import as_point_problem
from sublinear._support.run import Run
from sublinear_kernels.forest.dendrogram import kruskal, lay_out_merges

M = 200
SPACES = [("euclidean", 1), ("euclidean", 3), ("manhattan", 2), ("chebyshev", 3)]
SPACES += [("great_circle", 2), ("euclidean", 6)]


@pytest.fixture(params=SPACES, ids=str)
def case(request):
    """A finder on skewed points with repeats, and their distances."""
    (metric, dims), rng = request.param, np.random.default_rng(0)
    X = (180 * rng.random((M, dims)) ** 3 - 90)[rng.integers(M, size=M)]
    with Run() as run:
        terminals = terminals_of(as_point_problem(X, families.in_turn(M), None, metric), run)
        finder = terminals.finder(terminals.ids, run)
        assert isinstance(finder, TreeFinder if dims <= 3 else ScanFinder)
        yield finder, naive.distances(X, metric)


def history(n, rng):
    """Random merges, and the nodes of each cluster."""
    nodes, roots, children = [{v} for v in range(n)], list(range(n)), []
    while len(roots) > 1:
        children.append([roots.pop(rng.integers(len(roots))) for _ in range(2)])
        roots.append(len(nodes))
        nodes.append(nodes[children[-1][0]] | nodes[children[-1][1]])
    return np.array(children), nodes


def test_nodes_hold_what_they_say(case):
    finder, gaps = case
    for tree in finder.tree(), ball_tree_of(finder.source, finder.ids, finder.run):
        assert np.array_equal(tree.items[tree.places], range(M)) and len(tree.nodes) > 8
        for at, node in enumerate(tree.nodes):
            items = tree.items[node["start"] : node["end"]]
            assert (node["first"], node["last"]) == (items.min(), items.max())
            assert gaps[node["first"], items].max() <= node["radius"] * (1 + 1e-12) + 1e-9
            if node["child"] >= 0:
                one, other = tree.nodes[node["child"] :][:2]
                assert one["parent"] == other["parent"] == at and one["end"] == other["start"]
                assert (one["start"], other["end"]) == (node["start"], node["end"])


def test_nearest_and_earlier_terminals(case):
    (finder, gaps), rng, askers = case, np.random.default_rng(1), np.arange(M)
    ends = rng.integers(M + 1, size=M)
    places, found = finder.nearest(askers, ends, 5)
    expected = np.sort(np.where(askers < ends[:, None], gaps, np.inf))[:, :5]
    assert np.allclose(np.sort(found), expected) and (places < ends[:, None]).all()
    assert np.allclose(np.where(places < 0, np.inf, gaps[askers[:, None], places]), found)
    earlier = np.where(askers < askers[:, None], gaps, np.inf).min(axis=1)
    radii = rng.uniform(0.5, 1.5, M) * np.minimum(earlier, 1e5) + 1e-6
    assert np.array_equal(finder.has_earlier(askers, radii), earlier <= radii)
    caps = np.full(M, 1e9)
    finder.lower_caps(caps, np.arange(0, M, 20))
    assert (earlier[1:] <= caps[1:] + 1e-9).all() and caps[1:].max() <= gaps.max() * 1.001


def test_overlaps_are_found_and_none_is_invented(case):
    (finder, gaps), rng, counts = case, np.random.default_rng(2), []
    children, nodes = history(M, rng)
    inside = np.array([[v in cluster for v in range(M)] for cluster in nodes])
    widths = rng.random(len(nodes)) * gaps.mean()
    for scale in 0.1, 0.01, 1e-4, 0:
        crossing = (inside.T * widths * scale) @ ~inside
        excess = crossing + crossing.T - gaps
        tails, heads = finder.overlaps(dendrogram_of(children, widths * scale), bool(counts))
        assert (excess[tails, heads] > 0).all() and bool(len(tails)) == (excess > 1e-9).any()
        if finder.spatial:
            worst = np.zeros(M)
            worst[tails] = excess[tails, heads]
            assert np.allclose(worst, excess.max(axis=1), atol=1e-7)
        counts.append(len(tails))
    assert counts[0] > counts[2] > counts[3] == 0


def test_kruskal_matches_its_twin():
    tails, heads = np.random.default_rng(0).integers(30, size=(2, 45))
    children, bought = np.empty((30, 2), np.int64), np.empty(30, np.int64)
    merges = kruskal(tails, heads, np.arange(60), children, bought, np.zeros(1, np.uint8))
    assert bought[:merges].tolist() == naive_forest.kruskal(
        30, list(zip(tails, heads, strict=True))
    )
    nodes = [{v} for v in range(30)]
    for (one, other), edge in zip(children[:merges], bought, strict=False):
        assert tails[edge] in nodes[one] and heads[edge] in nodes[other]
        nodes.append(nodes[one] | nodes[other])


def test_the_layout_of_merges():
    rng = np.random.default_rng(0)
    children, nodes = history(30, rng)
    widths = rng.random(len(nodes))
    (sizes, starts), (depths, deepest) = np.empty((2, 59), np.int64), np.empty((2, 59))
    lay_out_merges(children, widths, sizes, starts, depths, deepest)
    for c, inside in enumerate(nodes):
        assert sorted(starts[list(inside)]) == list(range(starts[c], starts[c] + sizes[c]))
        assert depths[c] == pytest.approx(widths[[inside <= other for other in nodes]].sum())
        assert deepest[c] == depths[list(inside)].max()
