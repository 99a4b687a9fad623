"""Sampled forests: the flags of each sample, the coverage of the bounds, and the point estimate."""

from collections import Counter

import numpy as np
import pytest
from scipy.spatial import cKDTree

import families
import naive
import sublinear as sl
from naive_forest import reached
from sublinear._forest import classify
from sublinear._forest.area import ClusterSampler
from sublinear._forest.terminals import terminals_of
from sublinear._input.problems import as_point_problem
from sublinear._support.run import Run
from sublinear_kernels.forest.clusters import HAS_EARLIER, JOINED, LINKED, MOAT, ROOT


def true_flags(distances, ranked, v, width):
    """Whether each of the proved flags holds, from its definition."""
    allowed = distances <= np.minimum.outer(ranked.class_limits, ranked.class_limits)
    within_width = distances <= width
    same_group = ranked.groups[:, None] == ranked.groups
    cluster = reached(within_width, v)
    is_open = same_group[cluster].any(axis=0).sum() > len(cluster)
    return {
        JOINED: reached(allowed & within_width, v)[0] < v,
        ROOT: reached(allowed, v)[0] == v,
        MOAT: cluster[0] == v and is_open,
        LINKED: reached(within_width | same_group, v)[0] < v,
        HAS_EARLIER: cluster[0] < v,
    }


def planar_problems(m, rng):
    """Mixed scales; tight blobs with random pairs; a group for each blob; an uneven grid."""
    X, pairs = families.mixed_scales(m, rng)
    X[m // 2 :: 3] = rng.random((len(X[m // 2 :: 3]), 2))
    yield X, pairs
    blobs = rng.integers(6, size=m)
    X = rng.random((6, 2))[blobs] + 0.01 * rng.normal(size=(m, 2))
    yield X, families.random_pairs(m, rng)
    first_in_blob = np.unique(blobs, return_index=True)[1]
    yield X, np.column_stack([first_in_blob[blobs], np.arange(m)])
    yield rng.integers(12, size=(m, 2)) ** 2.0, families.paired_halves(m)


@pytest.mark.parametrize("columns", [2, 4])
@pytest.mark.parametrize("m", [30, 300])
@pytest.mark.parametrize("problem", range(4))
def test_proved_flags_are_true_and_few_are_missed(problem, m, columns, monkeypatch):
    """Two more columns of zeros rule out the k-d tree. A neighbourhood holds all 30 terminals."""
    monkeypatch.setattr(classify, "_MAX_UNDECIDED_FRACTION", -1)  # always expand the clusters
    rng = np.random.default_rng(0)
    X, pairs = list(planar_problems(m, rng))[problem]
    X = np.pad(X, ((0, 0), (0, columns - 2)))
    with Run() as run:
        terminals = terminals_of(as_point_problem(X, pairs, None, "euclidean"), run)
        sampler = ClusterSampler(terminals, terminals.shuffled(rng), rng, run)
        assert sampler.search.spatial == (columns == 2)
        ranks, widths = sampler._draw(400)
        step = 1 + len(ranks) // 100
        ranks = ranks[::step].copy()
        widths = widths[::step].copy()
        flags = sampler.classifier.classify_nearby(ranks, widths)
        sampler.classifier.refine(ranks, widths, sampler.caps, flags)
    distances = naive.distances(X[sampler.ranked.ids], "euclidean")
    missed = Counter()
    for v, width, found in zip(ranks, widths, flags, strict=True):
        truth = true_flags(distances, sampler.ranked, v, width)
        assert all(holds for flag, holds in truth.items() if found & flag), (v, width, found)
        truth[LINKED] &= truth[MOAT]  # only a moat needs to be proved LINKED
        missed.update(flag for flag in (JOINED, MOAT, LINKED) if truth[flag] and not found & flag)
    assert (flags & MOAT).any()
    max_missed = len(ranks) // 20 if m > 30 else 0
    assert sum(missed.values()) <= max_missed, missed


@pytest.mark.slow
@pytest.mark.parametrize("columns", [1, 4])
def test_coverage_where_the_links_are_tight(columns):
    """Groups on a line, which do not overlap: the best forest is as long as their extents."""
    X = np.sort(np.random.default_rng(0).random(120) ** 2)
    groups = np.arange(120).reshape(3, 40)
    best = np.ptp(X.reshape(3, 40), axis=1).sum()
    X = np.pad(X[:, None], ((0, 0), (0, columns - 1)))
    options = {"groups": groups, "build": False, "delta": 0.2, "eps": 0.2}
    results = [sl.estimate_steiner_forest(X, **options, rng=seed) for seed in range(100)]
    assert sum(not r.terminal_lower <= best <= r.upper * (1 + 1e-12) for r in results) <= 20
    assert np.median([r.upper / r.terminal_lower for r in results]) < 1.4
    assert columns > 1 or all(r.lower == r.terminal_lower for r in results)


@pytest.mark.slow
def test_coverage_where_the_steiner_ratio_is_tight():
    """Crosses whose centres are no terminals: in the rectilinear plane they save a third."""
    rng = np.random.default_rng(0)
    arms = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])
    sizes = rng.uniform(1, 2, 50)
    X = (100 * np.arange(50)[:, None, None] + sizes[:, None, None] * arms).reshape(-1, 2)
    options = {"groups": np.arange(200).reshape(50, 4), "metric": "manhattan", "delta": 0.2}
    results = [sl.estimate_steiner_forest(X, **options, build=False, rng=s) for s in range(100)]
    lower = np.array([r.lower for r in results]) / sizes.sum()
    terminal_lower = np.array([r.terminal_lower for r in results]) / sizes.sum()
    assert np.count_nonzero((lower > 4) | (terminal_lower > 6)) <= 20
    assert np.median(lower) > 0.9 * 4
    assert np.median(terminal_lower) > 0.9 * 6


def more_forests(m, rng):
    X = rng.random((m, 2))
    depots = rng.random((m // 3, 2))
    nearest = cKDTree(depots).query(X)[1]
    rows = np.vstack([X, depots])
    pairs = np.column_stack([np.arange(m), m + nearest])
    yield "many depots", rows, pairs, "euclidean"
    ends = rows[pairs.T.ravel()]
    yield "many depots, with a row for each end", ends, families.paired_halves(2 * m), "euclidean"
    repeats = rng.random((m // 40, 10))[rng.integers(m // 40, size=m)]
    yield "each point 40 times, 10 dimensions", repeats, families.paired_halves(m), "euclidean"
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
@pytest.mark.slow
def test_the_estimate_is_near_a_built_forest(family):
    _, X, pairs, metric = family
    forest = sl.steiner_forest(X, pairs, metric=metric)
    results = [sl.estimate_steiner_forest(X, pairs, metric=metric, rng=s) for s in range(3)]
    errors = np.array([result.estimate / forest.cost - 1 for result in results])
    assert abs(errors).max() <= 0.1
    assert abs(errors.mean()) <= 0.05
    for result in results:
        assert not result.built
        assert result.converged
        assert not result.optimal
        assert result.terminal_lower <= forest.cost
        assert forest.terminal_lower <= result.upper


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
def test_the_intervals_are_narrow(metric, dims, demand, on_terminals, anywhere):
    rng = np.random.default_rng(0)
    m = 5000
    hubs = np.column_stack([rng.integers(20, size=m), np.arange(m)])
    pairs = {"group": families.one_group(m), "hubs": hubs, "pairs": families.paired_halves(m)}[
        demand
    ]
    result = sl.estimate_steiner_forest(80 * rng.random((m, dims)), pairs, metric=metric, rng=0)
    assert not result.built
    assert "on terminals" in repr(result)
    assert result.upper <= min(on_terminals * result.terminal_lower, anywhere * result.lower)


def test_brute_force_finds_links_beyond_the_nearest_terminals():
    """Half of the moats of disjoint pairs are LINKED by their own partner. More need a search."""
    X = np.random.default_rng(0).random((2000, 4))
    pairs = families.paired_halves(2000)
    result = sl.estimate_steiner_forest(X, pairs, eps=0.03, build=False, rng=0)
    forest = sl.steiner_forest(X, pairs)
    assert 1.05 * forest.lower < result.terminal_lower <= forest.terminal_lower
