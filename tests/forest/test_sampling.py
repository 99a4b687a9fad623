"""Sampled forests: each verdict, the coverage of the bounds, and the point estimate."""

from collections import Counter

import numpy as np
import pytest
from scipy.spatial import cKDTree

import families
import naive
import sublinear as sl
from naive_forest import reached
from sublinear._forest.sampling import classify
from sublinear._forest.sampling.area import ClusterSampler
from sublinear._forest.terminals import terminals_of
from sublinear._input.problems import as_point_problem
from sublinear._support.run import Run
from sublinear_kernels.forest.clusters import FIRST, JOINED, LINKED, MET, MOAT


def truth(gaps, ranked, v, width):
    """The certain verdicts, from their definitions."""
    allowed, near = gaps <= np.minimum.outer(ranked.tops, ranked.tops), gaps <= width
    cluster, same = reached(near, v), ranked.labels[:, None] == ranked.labels
    return {
        JOINED: reached(allowed & near, v)[0] < v,
        FIRST: reached(allowed, v)[0] == v,
        MOAT: cluster[0] == v and same[cluster].any(axis=0).sum() > len(cluster),
        LINKED: reached(near | same, v)[0] < v,
        MET: cluster[0] < v,
    }


def shapes(m, rng):
    X, pairs = families.mixed_scales(m, rng)
    X[m // 2 :: 3] = rng.random((len(X[m // 2 :: 3]), 2))
    yield X, pairs
    towns = rng.integers(6, size=m)
    X = rng.random((6, 2))[towns] + 0.01 * rng.normal(size=(m, 2))
    yield X, families.random_pairs(m, rng)
    yield X, np.column_stack([np.unique(towns, return_index=True)[1][towns], np.arange(m)])
    yield rng.integers(12, size=(m, 2)) ** 2.0, families.in_turn(m)


@pytest.mark.parametrize("columns", [2, 4])
@pytest.mark.parametrize("m", [30, 300])
@pytest.mark.parametrize("shape", range(4))
def test_verdicts_are_true_and_few_are_missed(shape, m, columns, monkeypatch):
    """Two more columns of zeros take the k-d tree away. A ball holds all of 30 terminals."""
    monkeypatch.setattr(classify, "_DOUBT", -1)
    rng, missed = np.random.default_rng(0), Counter()
    X, pairs = list(shapes(m, rng))[shape]
    X = np.pad(X, ((0, 0), (0, columns - 2)))
    with Run() as run:
        terminals = terminals_of(as_point_problem(X, pairs, None, "euclidean"), run)
        sampler = ClusterSampler(terminals, terminals.shuffled(rng), run)
        ranks, widths = sampler._draw(400, rng)
        ranks, widths = ranks[:: 1 + len(ranks) // 100], widths[:: 1 + len(ranks) // 100]
        ranks, widths = ranks.copy(), widths.copy()
        verdicts = sampler.judge.nearby(ranks, widths)
        sampler.judge.further(ranks, widths, sampler.caps, verdicts)
    gaps = naive.distances(X[sampler.ranked.ids], "euclidean")
    for v, width, verdict in zip(ranks, widths, verdicts, strict=True):
        facts = truth(gaps, sampler.ranked, v, width)
        assert all(fact for bit, fact in facts.items() if verdict & bit), (v, width, verdict)
        facts[LINKED] &= facts[MOAT]
        missed.update(bit for bit in (JOINED, MOAT, LINKED) if facts[bit] and not verdict & bit)
    assert (verdicts & MOAT).any() and sum(missed.values()) <= (m > 30) * len(ranks) // 20, missed


@pytest.mark.slow
@pytest.mark.parametrize("columns", [1, 4])
def test_coverage_where_the_links_are_tight(columns):
    """Groups on a line, which share no stretch: the best forest is as long as their extents."""
    X = np.sort(np.random.default_rng(0).random(120) ** 2)
    groups, best = np.arange(120).reshape(3, 40), np.ptp(X.reshape(3, 40), axis=1).sum()
    X = np.pad(X[:, None], ((0, 0), (0, columns - 1)))
    options = {"groups": groups, "build": False, "delta": 0.2, "eps": 0.2}
    results = [sl.estimate_steiner_forest(X, **options, rng=seed) for seed in range(100)]
    assert sum(not r.terminal_lower <= best <= r.upper * (1 + 1e-12) for r in results) <= 20
    assert np.median([r.upper / r.terminal_lower for r in results]) < 1.4
    assert columns > 1 or all(r.lower == r.terminal_lower for r in results)


@pytest.mark.slow
def test_coverage_where_the_steiner_ratio_is_tight():
    """Crosses whose centres are no terminals: in the rectilinear plane they save a third."""
    rng, arms = np.random.default_rng(0), np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])
    sizes = rng.uniform(1, 2, 50)
    X = (100 * np.arange(50)[:, None, None] + sizes[:, None, None] * arms).reshape(-1, 2)
    options = {"groups": np.arange(200).reshape(50, 4), "metric": "manhattan", "delta": 0.2}
    results = [sl.estimate_steiner_forest(X, **options, build=False, rng=s) for s in range(100)]
    lower, least = np.array([(r.lower, r.terminal_lower) for r in results]).T / sizes.sum()
    assert np.count_nonzero((lower > 4) | (least > 6)) <= 20
    assert np.median(lower) > 0.9 * 4 and np.median(least) > 0.9 * 6


def more_forests(m, rng):
    X, depots = rng.random((m, 2)), rng.random((m // 3, 2))
    nearest = cKDTree(depots).query(X)[1]
    rows, pairs = np.vstack([X, depots]), np.column_stack([np.arange(m), m + nearest])
    yield "many depots", rows, pairs, "euclidean"
    yield (
        "the same, a row for each end",
        rows[pairs.T.ravel()],
        families.in_turn(2 * m),
        "euclidean",
    )
    places = rng.random((m // 40, 10))[rng.integers(m // 40, size=m)]
    yield "each place 40 times, 10 dimensions", places, families.in_turn(m), "euclidean"
    grid = np.indices((64, 63)).reshape(2, -1).T
    yield "neighbours on a grid", grid, np.arange(len(grid)).reshape(-1, 2), "euclidean"
    tail = np.append(rng.random(m - 12), 4.0 ** np.arange(12))
    yield "a geometric tail", tail, families.random_pairs(m, rng), "euclidean"


FAMILIES = [
    family
    for make in (families.hard_forests, more_forests)
    for family in make(4000, np.random.default_rng(0))
]


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family[0])
def test_the_estimate_is_near_a_built_forest(family):
    _, X, pairs, metric = family
    forest = sl.steiner_forest(X, pairs, metric=metric)
    results = [sl.estimate_steiner_forest(X, pairs, metric=metric, rng=s) for s in range(3)]
    errors = np.array([result.estimate / forest.cost - 1 for result in results])
    assert abs(errors).max() <= 0.1 and abs(errors.mean()) <= 0.05
    for result in results:
        assert not result.built and result.converged and not result.optimal
        assert result.terminal_lower <= forest.cost and forest.terminal_lower <= result.upper


@pytest.mark.parametrize(
    ("metric", "dims", "demand", "on_terminals", "anywhere"),
    [
        ("euclidean", 2, "group", 1.3, 1.6),
        ("great_circle", 2, "group", 1.3, 2.3),
        ("euclidean", 2, "hubs", 1.3, 1.6),
        ("euclidean", 2, "pairs", 1.9, 2.3),
        ("euclidean", 6, "pairs", 2.4, 2.6),
    ],
)
def test_the_widths_of_the_intervals(metric, dims, demand, on_terminals, anywhere):
    rng, m = np.random.default_rng(0), 5000
    hubs = np.column_stack([rng.integers(20, size=m), np.arange(m)])
    pairs = {"group": families.one_group(m), "hubs": hubs, "pairs": families.in_turn(m)}[demand]
    result = sl.estimate_steiner_forest(80 * rng.random((m, dims)), pairs, metric=metric, rng=0)
    assert not result.built and "on terminals" in repr(result)
    assert result.upper <= min(on_terminals * result.terminal_lower, anywhere * result.lower)


def test_scans_find_the_links_that_a_ball_cannot_see():
    """Half of the moats of disjoint pairs have an earlier mate. Any more take a search."""
    X, pairs = np.random.default_rng(0).random((2000, 4)), families.in_turn(2000)
    result = sl.estimate_steiner_forest(X, pairs, eps=0.03, build=False, rng=0)
    forest = sl.steiner_forest(X, pairs)
    assert 1.05 * forest.lower < result.terminal_lower <= forest.terminal_lower
