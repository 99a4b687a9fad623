"""Exact search, checked against a distance matrix for every kind of prefilter."""

from unittest.mock import Mock

import numpy as np
import pytest

import naive
import sublinear as sl
from samples import METRIC_NAMES, radius_for, rows_for
from sublinear._data.items.source import as_source
from sublinear._mis.engines.scans import ScanEngine
from sublinear._scan import tuning
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.layouts import NO_PREFILTER, FlatLayout
from sublinear._scan.quantizers import axis_counts, candidate_quantizers, pca_quantizers
from sublinear._support.arrays import frozen
from sublinear._support.run import Run
from sublinear_kernels.distance.embedding import embed_all
from sublinear_kernels.scan import prefilter
from sublinear_kernels.scan.codes import Quantizer
from sublinear_kernels.scan.flat import N_MEASURED

N = 333


def scanners(metric, dims):
    """Yield a scanner at three radii for each possible quantizer, with the distance matrix."""
    X = rows_for(metric, N, dims, np.random.default_rng(dims))
    source = as_source(X, metric)
    distances = naive.distances(X, metric)
    np.fill_diagonal(distances, 0)
    radii = np.unique([radius_for(distances, fraction) for fraction in (0.005, 0.02, 0.2)])
    sample = frozen(np.arange(48))
    on_axes = pca_quantizers(source, frozen(np.arange(N)))[::3] if axis_counts(source) else []
    for quantizer in [NO_PREFILTER, *candidate_quantizers(source, sample), *on_axes]:
        yield InMemoryScanner(source, FlatLayout(quantizer), radii), distances


@pytest.mark.parametrize("dims", [4, 150, 600])
@pytest.mark.parametrize("metric", METRIC_NAMES)
def test_first_and_uncovered_match_the_distance_matrix(metric, dims):
    rng = np.random.default_rng(0)
    db_ids, query_ids = np.split(rng.permutation(N), [250])
    radius_masks = rng.integers(8, size=len(db_ids), dtype=np.uint32)
    query_masks = rng.integers(8, size=len(query_ids), dtype=np.uint32)
    start, end = np.sort(rng.integers(251, size=(2, len(query_ids))), axis=0)
    for scanner, distances in scanners(metric, dims):
        pending = query_masks & np.uint32(2 ** len(scanner.radii) - 1)
        query_to_db = distances[query_ids][:, db_ids]
        within = sum((query_to_db <= radius) << k for k, radius in enumerate(scanner.radii))
        expected_hits = within & radius_masks & pending[:, None]
        with Run() as run:
            index = scanner.fixed_index(db_ids, radius_masks, run)
            positions, hits = index.first(query_ids, start, end, pending, run, count=3)
            uncovered = index.uncovered(query_ids, pending, start=40, run=run)
        covered = np.bitwise_or.reduce(expected_hits[:, 40:], axis=1)
        assert np.array_equal(uncovered, pending & ~covered)
        for q, row in enumerate(expected_hits):
            expected = [pos for pos in range(start[q], end[q]) if row[pos]][:3]
            assert positions[q][hits[q] != 0].tolist() == expected
            assert hits[q][hits[q] != 0].tolist() == row[expected].tolist()


@pytest.mark.parametrize("metric", METRIC_NAMES)
def test_nearest_matches_the_distance_matrix(metric):
    ids = np.arange(N)
    query_offset = np.full(99, 0.1)
    db_offset = np.random.default_rng(0).random(N) / 10
    tolerance = {"rtol": 1e-12, "atol": 1e-7}
    for scanner, distances in scanners(metric, 40):
        scanner.radii = np.array([np.inf])
        with Run() as run:
            index = scanner.fixed_index(ids, np.ones(N, np.uint32), run)
            positions, found = index.nearest(ids, start=0, end=N, run=run, count=5)
            _, found_with_offsets = index.nearest(
                ids[:99], start=99, end=N, run=run, offsets=(query_offset, db_offset)
            )
        assert np.allclose(np.sort(found), np.sort(distances)[:, :5], **tolerance)
        assert np.allclose(np.take_along_axis(distances, positions, axis=1), found, **tolerance)
        with_offsets = (distances + 0.1 - db_offset)[:99, 99:]
        assert np.allclose(found_with_offsets.ravel(), with_offsets.min(axis=1), **tolerance)


def count_found_and_passed(scanner, db_ids, query_ids):
    """How many pairs the search found to be neighbours, and how many passed the prefilter."""
    with Run() as run:
        index = scanner.fixed_index(db_ids, np.ones(len(db_ids), np.uint32), run)
        index.kernel_indexes = []
        _, hits = index.first(
            query_ids, start=0, end=len(db_ids), pending=1, run=run, count=len(db_ids)
        )
    return np.count_nonzero(hits), sum(each.scratch[N_MEASURED] for each in index.kernel_indexes)


@pytest.mark.parametrize("metric", METRIC_NAMES)
def test_a_full_length_prefilter_passes_the_neighbours_and_few_others(metric):
    _, (default, distances), *alternatives = scanners(metric, 40)
    dot7 = [each for each, _ in alternatives if each.layout.quantizer.kind == prefilter.DOT7]
    n_neighbours = np.count_nonzero(distances[128:, :128] <= default.radii[-1])
    for scanner, max_ratio in zip([default, *dot7], [1.6, 2], strict=False):
        scanner.radii = scanner.radii[-1:]
        n_found, n_passed = count_found_and_passed(scanner, np.arange(128), np.arange(128, N))
        assert n_neighbours == n_found <= n_passed <= max_ratio * n_neighbours


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "hamming", "bit_hamming"])
def test_the_largest_sums_do_not_overflow(metric):
    """Two rows are as far apart as their codes can be, in each of many columns."""
    X = np.repeat([[0], [255]], 32, axis=0) * np.ones(2500)
    source = as_source(X.astype(np.uint8) if metric == "bit_hamming" else X, metric)
    default = next(candidate_quantizers(source, frozen(np.arange(64))))
    layout = FlatLayout(default._replace(centre=default.centre * 0 + 127.5, gain=127 / 127.5))
    dist = source.measure(np.array([[0], [32]]), Run())[0]
    for fraction, n_pairs in (1, 32 * 32), (0.98, 0):
        scanner = InMemoryScanner(source, layout, np.array([fraction * dist]))
        counts = count_found_and_passed(scanner, np.arange(32), np.arange(32, 64))
        assert counts == (n_pairs, n_pairs)


@pytest.mark.parametrize("dims", [12, 256, 258, 2500])
def test_dot7_sums_fit_in_16_bits(dims):
    """A huge gain gives codes of the largest norm. Copies must pass, and opposites must not."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (30, dims))
    signs[0] = 1
    signs[1] = -1
    signs[2] = np.arange(dims) & 2  # nonzero only in the high half of each span
    source = as_source(np.vstack([signs, signs, -signs]), "euclidean")
    quantizer = Quantizer(
        prefilter.DOT7, words=-(-dims // 4), centre=np.zeros(dims), gain=1000.0, columns=dims
    )
    n_copies = np.count_nonzero(naive.distances(source.rows.query_rows, "euclidean")[30:, :30] == 0)
    scanner = InMemoryScanner(source, FlatLayout(quantizer), np.zeros(1))
    assert count_found_and_passed(scanner, np.arange(30), np.arange(30, 90)) == (n_copies, n_copies)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("dims", [24, 500])
def test_principal_axes_keep_pairs_at_the_radius_and_few_others(dims, scale):
    """The rows span 6 dimensions, so 8 axes keep whole distances and leave no slack for errors."""
    rng = np.random.default_rng(dims)
    latent, steps = rng.normal(size=(2, 300, 6))
    latent[:3] *= [[1e3], [1e6], [1e9]]
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    basis, _ = np.linalg.qr(rng.normal(size=(dims, 6)))
    X = np.vstack([latent, latent + steps]) @ basis.T
    source = as_source(X * scale, "euclidean")
    layout = FlatLayout(pca_quantizers(source, frozen(np.arange(600)))[0])
    scanner = InMemoryScanner(source, layout, np.array([1.0001 * scale]))
    n_found, n_passed = count_found_and_passed(scanner, np.arange(300), np.arange(300, 600))
    assert layout.quantizer.words == 2
    assert n_found == np.count_nonzero(naive.distances(X, "euclidean")[300:, :300] <= 1.0001)
    assert 300 <= n_found <= n_passed <= 1.6 * n_found + 6 * 300


def test_a_long_search_switches_to_principal_axes():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40_000, 200)) * np.where(np.arange(200) < 170, 0.02, 1)
    X[20_000::7] = X[:20_000:7] + 0.1 * rng.normal(size=(2858, 200))
    source = as_source(X, "euclidean")
    order = np.arange(len(X))
    radii = np.array([1.8])
    with Run() as run:
        scanner = InMemoryScanner(source, tuning.choose_layout(source, order, radii, run), radii)
        assert not len(scanner.layout.quantizer.axes)
        engine = ScanEngine(scanner, order)
        engine.grow(len(X), run)
    assert len(scanner.layout.quantizer.axes)
    assert np.array_equal(np.flatnonzero(engine.memo.sure == 0), order[20_000::7])


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "bit_jaccard"])
def test_a_quantizer_chosen_by_trial_gives_the_same_members_as_none(metric, monkeypatch):
    X = rows_for(metric, 9000, 512 if metric == "bit_jaccard" else 130, np.random.default_rng(0))
    radius = {"euclidean": 6.4, "cosine": 0.14, "bit_jaccard": 0.4}[metric]
    source = as_source(X, metric)
    order = np.random.default_rng(0).permutation(9000)
    with Run() as run:
        scanner = InMemoryScanner(source, FlatLayout(NO_PREFILTER), np.array([radius]))
        engine = ScanEngine(scanner, order)
        engine.grow(3000, run)
    trials = Mock(wraps=tuning._run_trials)
    monkeypatch.setattr(tuning, "_run_trials", trials)
    members = sl.greedy_mis(sl.radius_graph(X, radius, metric), order=order)
    assert trials.called
    expected = order[engine.memo.sure != 0]
    assert len(expected) < 2900
    assert np.array_equal(members[: len(expected)], expected)


@pytest.mark.parametrize("metric", ["great_circle", "haversine"])
def test_the_embedding_on_the_sphere_is_accurate(metric):
    rng = np.random.default_rng(0)
    degrees = np.vstack(
        [rng.uniform(-1, 1, (5000, 2)) * [90, 360], [[90, 180], [-90, -180], [0, 0]]]
    )
    lat, lon = np.radians(degrees).T
    source = as_source(degrees if metric == "great_circle" else np.radians(degrees), metric)
    points = np.empty((source.n, 3))
    embed_all(source.rows, frozen(np.arange(source.n)), dims=3, out=points)
    expected = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    assert np.abs(points - expected).max() < 1e-13


def test_cells_on_both_sides_of_zero_have_distinct_keys():
    X = np.random.default_rng(0).uniform(-1, 1, (40_000, 3))
    around_origin = sl.deduplicate(X, 0.1)
    all_positive = sl.deduplicate(X + 5, 0.1)
    assert around_origin.queries <= 1.2 * all_positive.queries
