"""Forests on mixed demands, where some groups are cheaper by themselves than in a shared forest."""

import numpy as np
import pytest
from scipy.cluster.hierarchy import single
from scipy.spatial.distance import pdist
from scipy.stats import binom

import demands
import naive
import sublinear as sl
from naive_forest import connects, is_acyclic
from sublinear._data.items.source import as_source
from sublinear._forest import area
from sublinear._forest.separate import Splitter
from sublinear._forest.spanning_tree import group_trees
from sublinear._support.run import Run

MIXTURES = list(demands.mixed_demands(4000, np.random.default_rng(0)))


@pytest.fixture
def splits(monkeypatch):
    """The splits that the calls of a test have chosen."""
    chosen = []
    original = Splitter.split

    def split(self, caps):
        if result := original(self, caps):
            chosen.append(result)
        return result

    monkeypatch.setattr(Splitter, "split", split)
    return chosen


def tree_cost(X):
    return single(pdist(X))[:, 2].sum() if len(X) > 1 else 0.0


@pytest.mark.parametrize("seed", range(10))
def test_group_trees_are_minimum_spanning_trees(seed):
    """A small grid has ties and coincident points."""
    rng = np.random.default_rng(seed)
    X = rng.integers(4, size=(60, 3)).astype(float)
    ids = rng.permutation(60)[:50]
    groups = rng.integers(-1, 2 * seed, size=50)
    with Run() as run:
        tails, heads, lengths = group_trees(as_source(X, "euclidean"), ids, groups, run)
    assert np.array_equal(groups[tails], groups[heads])
    assert lengths == pytest.approx(naive.distances(X[ids], "euclidean")[tails, heads])
    edges = list(zip(tails, heads, strict=True))
    assert connects(groups, edges) and is_acyclic(50, edges)
    members = [ids[groups == group] for group in range(2 * seed)]
    assert lengths.sum() == pytest.approx(sum(tree_cost(X[rows]) for rows in members))
    assert run.queries == sum(len(rows) * (len(rows) - 1) // 2 for rows in members)


@pytest.mark.parametrize("mixture", MIXTURES, ids=lambda mixture: mixture[0])
def test_the_estimate_and_the_upper_bound_are_near_a_built_forest(mixture, splits):
    _, X, pairs, metric = mixture
    forest = sl.steiner_forest(X, pairs, metric=metric)
    for seed in range(3):
        result = sl.estimate_steiner_forest(X, pairs, metric=metric, rng=seed)
        assert result.converged and not result.built
        assert result.estimate == pytest.approx(forest.cost, rel=0.06)
        assert forest.terminal_lower <= result.upper <= 1.2 * forest.cost
    assert splits


def test_a_built_forest_is_near_a_tree_for_each_group():
    """Moat growing joins all these groups in one tree, which costs far more."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 64))
    groups = [*np.arange(1500).reshape(-1, 2), np.arange(1500, 3000)]
    forest = sl.steiner_forest(X, groups=groups)
    assert forest.cost <= sum(tree_cost(X[group]) for group in groups) * 1.02
    labels = np.arange(len(groups)).repeat([len(group) for group in groups])
    assert connects(labels.tolist(), forest.edges.tolist())


def chain_beside_short_groups(columns):
    """On a line, groups that do not overlap, and the optimum: the sum of their extents.

    The gaps between the groups of three are short enough for F to bridge them.
    """
    chain = np.sort(np.random.default_rng(0).random(200)) * 100
    triples = 1000 + 3.5 * np.arange(60)[:, None] + [0, 1, 2]
    X = np.pad(np.append(chain, triples)[:, None], ((0, 0), (0, columns - 1)))
    return X, [np.arange(200), *np.arange(200, 380).reshape(-1, 3)], np.ptp(chain) + 2 * 60


@pytest.mark.parametrize("columns", [1, 4])
@pytest.mark.slow
def test_coverage_where_the_split_is_optimal(columns, splits):
    """The split's forest is the optimum, so only its confidence margin keeps `upper` above it."""
    X, groups, best = chain_beside_short_groups(columns)
    options = {"groups": groups, "metric": "euclidean", "build": False, "delta": 0.2, "eps": 0.15}
    uppers = np.array([sl.estimate_steiner_forest(X, **options, rng=s).upper for s in range(60)])
    assert len(splits) == 60
    assert np.count_nonzero(uppers < best) <= 4  # its part of delta is a tenth, or 1.2 in 60
    assert np.median(uppers) < 1.12 * best


@pytest.mark.parametrize("alpha", [0.1, 0.01])
@pytest.mark.parametrize("n", [2, 5, 30])
def test_the_binomial_bound_holds_for_draws_of_unequal_probabilities(n, alpha):
    """By Hoeffding, the worst case has only the probabilities 0, 1 and one other."""
    for n_hits in range(1, n + 1):
        mean = n * area._least_fraction(n_hits, n, alpha)
        for n_sure in range(int(mean) + 1):
            n_unsure = np.arange(int(mean) - n_sure + 1, n - n_sure + 1)
            tails = binom.sf(n_hits - n_sure - 1, n_unsure, (mean - n_sure) / n_unsure)
            assert tails.max() <= alpha * (1 + 1e-9)


def test_stratified_points_are_uniform_on_average():
    rng = np.random.default_rng(0)
    points = np.hstack([area._stratified_points(7, rng) for _ in range(4000)])
    counts = np.histogram2d(*points, bins=3, range=[(0, 1), (0, 1)])[0]
    assert counts == pytest.approx(np.full((3, 3), 7 * 4000 / 9), rel=0.06)


@pytest.mark.parametrize("mixture", [MIXTURES[0], MIXTURES[5]], ids=lambda mixture: mixture[0])
def test_a_split_keeps_to_max_queries(mixture, splits):
    _, X, pairs, metric = mixture
    lower = sl.steiner_forest(X, pairs, metric=metric).terminal_lower
    for budget in np.geomspace(10**4, 10**8, 13).astype(int):
        result = sl.estimate_steiner_forest(X, pairs, metric=metric, max_queries=budget, rng=0)
        assert result.queries <= budget
        assert lower <= result.upper
    assert splits and result.converged


def test_the_queries_of_a_split_are_subquadratic(splits):
    queries = []
    for m in 4000, 40_000:
        _, X, pairs, metric = next(demands.mixed_demands(m, np.random.default_rng(0)))
        queries.append(sl.estimate_steiner_forest(X, pairs, metric=metric, rng=0).queries)
    assert len(splits) == 2
    assert np.log10(queries[1] / queries[0]) <= 1.5
