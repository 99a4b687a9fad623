"""The search through bitmaps against a naive version, and its miss probability against counts."""

from unittest.mock import Mock

import numpy as np
import pytest

from dedup.planted import planted, unit_pairs
from scan.test_hashing import NO_LIMIT, families, self_join, sketch_bits
from sublinear._data.items.source import as_source
from sublinear._scan.hashing import joins
from sublinear._scan.hashing.bitmaps import BitmapFilter, BitmapSearch, flip_probabilities
from sublinear._scan.hashing.planning import BitmapPlan, Work
from sublinear._support.arrays import frozen
from sublinear._support.run import Run
from sublinear_kernels.hashing import sketches
from sublinear_kernels.hashing.sketches import LEVEL_WIDTH, MAX_LEVEL


def simhash(X, radius, metric="cosine"):
    """The last SimHash family without inner rows: about the centre, if that is offered."""
    return [each for each in families(X, radius, metric) if each.simhash and not each.inner][-1]


def levels_of(family, n, words, seed=0):
    return BitmapSearch(family, words, np.random.default_rng(seed)).levels(np.arange(n))


def filter_for(family, n_selected, limit, alpha, sketch_limit=NO_LIMIT):
    flips = flip_probabilities(np.pi * family.bound.probability, family)
    return BitmapFilter(n_selected, limit, alpha, flips, sketch_limit)


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_levels_match_plain_products_and_the_sketch(metric):
    X = np.random.default_rng(1).normal(size=(101, 39)) + (9 if metric == "euclidean" else 0)
    family = simhash(X, 0.1, metric)
    directions = np.hstack(np.random.default_rng(0).standard_normal((8, 40, 64), np.float32))[:-1]
    points = X - family.transform.centre
    projections = points / np.linalg.norm(points, axis=1, keepdims=True) @ directions
    expected = np.clip(projections // LEVEL_WIDTH + MAX_LEVEL, 0, 2 * MAX_LEVEL - 1)
    levels = levels_of(family, n=101, words=8)
    assert np.mean(levels != expected) < 1e-3
    assert np.mean((levels < MAX_LEVEL) != sketch_bits(family, n=101, words=8)) < 1e-3


def naive_candidates(levels, bits, tests):
    """Whether each row passes the filters of each query point."""
    words = bits.shape[1] // 64
    numbers = np.arange(64 * words)
    passes = np.empty((len(bits), len(bits)), bool)
    for v, row in enumerate(levels):
        ascending = np.lexsort([numbers % 64 * words + numbers // 64, row])
        pairs = np.column_stack([ascending, ascending[::-1]])[: tests.n_selected // 2]
        mirrored = np.column_stack([2 * MAX_LEVEL - 1 - row[pairs[:, 0]], row[pairs[:, 1]]])
        used = tests.usable(mirrored.ravel()).reshape(-1, 2)
        n_differing = ((bits[:, pairs] != [1, 0]) & used).any(axis=2).sum(axis=1)
        sketch_distances = (bits != bits[v]).sum(axis=1)
        passes[v] = (n_differing <= tests.limit) & (sketch_distances <= tests.sketch_limit)
    return passes


@pytest.mark.parametrize(
    ("words", "n_selected", "limit", "alpha"),
    [(4, 16, 0, 1e-2), (8, 24, 1, 1e-9), (8, 40, 6, 1e-9), (8, 56, 9, 1e-20), (4, 72, 15, 1e-30)],
)
def test_a_join_lists_the_earliest_candidates(words, n_selected, limit, alpha):
    """The join's radius accepts every candidate."""
    rng = np.random.default_rng(limit)
    n = 1300
    X = rng.normal(size=(n, 20))
    family = simhash(X, 0.1)
    tests = filter_for(family, n_selected, limit, alpha, sketch_limit=20 * words)
    plan = BitmapPlan(family, words, (tests,), pair_ns=0)
    passes = naive_candidates(levels_of(family, n, words), sketch_bits(family, n, words), tests)
    assert 2 < passes.sum() / n < 100
    is_query = rng.random(n) < 0.7
    start = rng.integers(n // 8, n // 3, size=n)
    for db_end, k in (n, 8), (n // 2, 1):
        options = {"is_query": is_query, "start": start, "db_end": db_end, "n_neighbours": k}
        lists = self_join(as_source(X, "cosine"), 2.0, plan, **options)
        for v in np.flatnonzero(is_query):
            expected = [u for u in np.flatnonzero(passes[v, : min(v, db_end)]) if u >= start[v]]
            assert lists[v, :k].tolist() == (expected + [v] * k)[:k]


@pytest.mark.parametrize(("query_fraction", "max_projections"), [(1, 1), (0.8, 1), (0.1, 1.15)])
def test_a_join_makes_the_familys_sketches_and_projects_rows_once(
    query_fraction, max_projections, monkeypatch
):
    rng = np.random.default_rng(0)
    n = 3000
    X = rng.normal(size=(n, 20))
    family = simhash(X, 0.1)
    expected = sketch_bits(family, n, words=8)
    plan = BitmapPlan(family, 8, (filter_for(family, 32, 2, 1e-9),), pair_ns=0)
    kernels = [
        Mock(wraps=sketches.dense_projection_bits),
        Mock(wraps=sketches.projection_levels),
    ]
    monkeypatch.setattr(sketches, "dense_projection_bits", kernels[0])
    monkeypatch.setattr(sketches, "projection_levels", kernels[1])
    monkeypatch.setattr(joins, "_BATCH_QUERY_POINTS", 700)
    is_query = np.append(rng.random(n - 1) < query_fraction, True)
    entries = 2 * np.arange(n, dtype=np.uint32) + is_query
    with Run() as run:
        rows = as_source(X, "cosine").rows
        ids = frozen(np.arange(n))
        joiner = joins.Joiner.of_items(rows, 0.1, ids, plan, np.random.default_rng(0), run)
        joiner.join(entries, 0, db_end=n, n_neighbours=1, work=Work(n, n, pairs=0), run=run)
    bits = np.unpackbits(np.hstack(joiner.sketches).view(np.uint8), axis=1, bitorder="little")
    assert (bits != expected).sum(axis=1).max() <= 1  # a projection may round to either side of 0
    n_projected = sum(len(call.kwargs["ids"]) for kernel in kernels for call in kernel.mock_calls)
    assert n <= n_projected <= max_projections * n + 20


def test_bits_flip_as_often_as_is_proved_at_each_level():
    X, radius, _ = planted("cosine", n_inside=3000, n_outside=0)
    family = simhash(X, radius)
    levels = np.array([levels_of(family, 3000, 8, seed) for seed in range(8)])
    is_negative = np.array([sketch_bits(family, 6000, 8, seed)[3000:] for seed in range(8)])
    measured = np.bincount(levels.ravel(), is_negative.ravel()) / np.bincount(levels.ravel())
    bound = flip_probabilities(np.pi * family.bound.probability, family)
    frequent = slice(MAX_LEVEL + 1, MAX_LEVEL + 16)
    assert (measured[frequent] <= bound[frequent]).all()
    assert (measured[frequent] > 0.6 * bound[frequent]).all()
    assert (bound[:MAX_LEVEL] == 1).all()


@pytest.mark.parametrize(("n_selected", "limit"), [(40, 0), (72, 1)])
def test_pairs_are_missed_about_as_often_as_is_computed(n_selected, limit):
    """The pairs are at a wide angle, and the filter uses as many bits as `alpha` allows."""
    rng = np.random.default_rng(0)
    rows, partners = unit_pairs(np.full(500, np.arccos(0.75)), rng)
    X = np.vstack([rows, partners])
    family = simhash(X, 0.25)
    alpha = 0.05
    plan = BitmapPlan(family, 4, (filter_for(family, n_selected, limit, alpha),), pair_ns=0)
    source = as_source(X, "cosine")
    found = [self_join(source, 0.2501, plan, seed=seed)[500:, 0] for seed in range(20)]
    assert 0.5 * alpha < np.mean(np.array(found) != np.arange(500)) <= alpha


def test_no_bit_is_trusted_if_rounding_could_blur_the_levels():
    family = simhash(np.random.default_rng(0).normal(size=(200, 6000)), 0.1)
    assert (flip_probabilities(0.45, family) == 1).all()
