"""The scan primitive against a distance table, for every sieve."""

import numpy as np
import pytest

import naive
import sublinear as sl
from samples import NAMES, radius_for, rows_for
from sublinear._data.items.source import as_source
from sublinear._mis.engines.scans import ScanEngine
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.layouts import NO_PREFILTER, FlatLayout
from sublinear._scan.nearest import nearest_of_many
from sublinear._scan.quantizers import axes_for, on_principal_axes, options
from sublinear._scan.tuning import choose_layout
from sublinear._support.arrays import frozen
from sublinear._support.run import Run
from sublinear_kernels.distance.embedding import embed_all
from sublinear_kernels.scan import prefilter
from sublinear_kernels.scan.codes import Quantizer

N = 333


def scanners(metric, dims):
    """A scanner at three radii for each sieve that might be chosen, and the distances."""
    X = rows_for(metric, N, dims, np.random.default_rng(dims))
    source, gaps = as_source(X, metric), naive.distances(X, metric)
    np.fill_diagonal(gaps, 0)
    radii = np.unique([radius_for(gaps, share) for share in (0.005, 0.02, 0.2)])
    sample = frozen(np.arange(48))
    turned = on_principal_axes(source, frozen(np.arange(N)))[::3] if axes_for(source) else []
    for option in [NO_PREFILTER, *options(source, sample), *turned]:
        yield InMemoryScanner(source, FlatLayout(option), radii), gaps


@pytest.mark.parametrize("dims", [4, 150, 600])
@pytest.mark.parametrize("metric", NAMES)
def test_first_and_clear(metric, dims):
    rng = np.random.default_rng(0)
    targets, askers = np.split(rng.permutation(N), [250])
    radius_masks, pending = (
        rng.integers(8, size=len(ids), dtype=np.uint32) for ids in (targets, askers)
    )
    start, end = np.sort(rng.integers(251, size=(2, len(askers))), axis=0)
    for scanner, gaps in scanners(metric, dims):
        asked = pending & np.uint32(2 ** len(scanner.radii) - 1)
        within = sum((gaps[askers][:, targets] <= r) << k for k, r in enumerate(scanner.radii))
        masks = within & radius_masks & asked[:, None]
        with Run() as run:
            index = scanner.fixed_index(targets, radius_masks, run)
            places, hits = index.first(askers, start, end, asked, run, 3)
            left = index.uncovered(askers, asked, 40, run)
        assert np.array_equal(left, asked & ~np.bitwise_or.reduce(masks[:, 40:], axis=1))
        for a, row in enumerate(masks):
            expected = [p for p in range(start[a], end[a]) if row[p]][:3]
            assert places[a][hits[a] != 0].tolist() == expected
            assert hits[a][hits[a] != 0].tolist() == row[expected].tolist()


@pytest.mark.parametrize("metric", NAMES)
def test_nearest(metric):
    everyone, bonus = np.arange(N), np.random.default_rng(0).random(N) / 10
    for scanner, gaps in scanners(metric, 40):
        scanner.radii = np.array([np.inf])
        with Run() as run:
            index = scanner.fixed_index(everyone, np.ones(N, np.uint32), run)
            places, found = nearest_of_many(index, everyone, N, run, 5)
            best = index.nearest(everyone[:99], 99, N, run, handicap=(np.full(99, 0.1), bonus))[1]
        assert np.allclose(np.sort(found), np.sort(gaps)[:, :5], 1e-12, 1e-7)
        assert np.allclose(np.take_along_axis(gaps, places, 1), found, 1e-12, 1e-7)
        assert np.allclose(best.ravel(), (gaps + 0.1 - bonus)[:99, 99:].min(axis=1), 1e-12, 1e-7)


def found_and_passing(scanner, targets, askers):
    """How many pairs are neighbours, and how many the sieve let through."""
    with Run() as run:
        index = scanner.fixed_index(targets, np.ones(len(targets), np.uint32), run)
        index.measured = []
        hits = index.first(askers, 0, len(targets), 1, run, len(targets))[1]
    return np.count_nonzero(hits), sum(index.measured)


@pytest.mark.parametrize("metric", NAMES)
def test_a_full_sieve_passes_the_neighbours_and_few_others(metric):
    (scanner, gaps), *others = list(scanners(metric, 40))[1:]
    coarse = [other for other, _ in others if other.layout.quantizer.kind == prefilter.DOT7]
    neighbours = np.count_nonzero(gaps[128:, :128] <= scanner.radii[-1])
    for each, most in zip([scanner, *coarse], [1.6, 2], strict=False):
        each.radii = each.radii[-1:]
        found, passing = found_and_passing(each, np.arange(128), np.arange(128, N))
        assert neighbours == found <= passing <= most * neighbours


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "hamming", "bit_hamming"])
def test_the_largest_sums_do_not_overflow(metric):
    """Two rows that are as far apart as their codes can be, in each of many columns."""
    X = np.repeat([[0], [255]], 32, axis=0) * np.ones(2500)
    source = as_source(X.astype(np.uint8) if metric == "bit_hamming" else X, metric)
    chosen = options(source, frozen(np.arange(64)))[0]
    layout = FlatLayout(chosen._replace(centre=chosen.centre * 0 + 127.5, gain=127 / 127.5))
    gap = source.measure(np.array([[0], [32]]), Run())[0]
    for share, passing in (1, 32 * 32), (0.98, 0):
        scanner = InMemoryScanner(source, layout, np.array([share * gap]))
        assert found_and_passing(scanner, np.arange(32), np.arange(32, 64)) == (passing, passing)


@pytest.mark.parametrize("dims", [12, 256, 258, 2500])
def test_seven_bit_sums_fit_their_shorts(dims):
    """Rows far outside the ball have the longest codes: copies pass, and opposites do not."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (30, dims))
    signs[:3] = np.ones(dims), -np.ones(dims), np.arange(dims) & 2
    source = as_source(np.vstack([signs, signs, -signs]), "euclidean")
    layout = FlatLayout(Quantizer(prefilter.DOT7, -(-dims // 4), np.zeros(dims), 1000.0, dims))
    copies = np.count_nonzero(naive.distances(source.rows.query_rows, "euclidean")[30:, :30] == 0)
    scanner = InMemoryScanner(source, layout, np.zeros(1))
    assert found_and_passing(scanner, np.arange(30), np.arange(30, 90)) == (copies, copies)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("dims", [24, 500])
def test_principal_axes_keep_pairs_at_the_radius_and_few_others(dims, scale):
    """The rows span 6 hidden dimensions, so 8 axes lose nothing and have no slack to spare."""
    rng = np.random.default_rng(dims)
    hidden, steps = rng.normal(size=(2, 300, 6))
    hidden[:3] *= [[1e3], [1e6], [1e9]]
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    X = np.vstack([hidden, hidden + steps]) @ np.linalg.qr(rng.normal(size=(dims, 6)))[0].T
    source = as_source(X * scale, "euclidean")
    layout = FlatLayout(on_principal_axes(source, frozen(np.arange(600)))[0])
    scanner = InMemoryScanner(source, layout, np.array([1.0001 * scale]))
    found, passing = found_and_passing(scanner, np.arange(300), np.arange(300, 600))
    assert layout.quantizer.words == 2
    assert found == np.count_nonzero(naive.distances(X, "euclidean")[300:, :300] <= 1.0001)
    assert 300 <= found <= passing <= 1.6 * found + 6 * 300


def test_a_long_scan_turns_to_principal_axes():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40_000, 200)) * np.where(np.arange(200) < 170, 0.02, 1)
    X[20_000::7] = X[:20_000:7] + 0.1 * rng.normal(size=(2858, 200))
    source, order, radii = as_source(X, "euclidean"), np.arange(len(X)), np.array([1.8])
    with Run() as run:
        scanner = InMemoryScanner(source, choose_layout(source, order, radii, run), radii)
        assert not len(scanner.layout.quantizer.axes)
        (engine := ScanEngine(scanner, order)).grow(len(X), run)
    assert len(scanner.layout.quantizer.axes)
    assert np.array_equal(np.flatnonzero(engine.memo.sure == 0), order[20_000::7])


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "bit_jaccard"])
def test_a_sieve_chosen_by_trial(metric):
    X = rows_for(metric, 9000, 512 if metric == "bit_jaccard" else 130, np.random.default_rng(0))
    radius = {"euclidean": 6.4, "cosine": 0.14, "bit_jaccard": 0.4}[metric]
    source, order = as_source(X, metric), np.random.default_rng(0).permutation(9000)
    with Run() as run:
        engine = ScanEngine(
            InMemoryScanner(source, FlatLayout(NO_PREFILTER), np.array([radius])), order
        )
        engine.grow(3000, run)
    members = sl.greedy_mis(sl.radius_graph(X, radius, metric), order=order)
    expected = order[engine.memo.sure != 0]
    assert len(expected) < 2900 and np.array_equal(members[: len(expected)], expected)


@pytest.mark.parametrize("metric", ["great_circle", "haversine"])
def test_the_embedding_of_places_is_within_its_slack(metric):
    rng = np.random.default_rng(0)
    degrees = np.vstack(
        [rng.uniform(-1, 1, (5000, 2)) * [90, 360], [[90, 180], [-90, -180], [0, 0]]]
    )
    lat, lon = np.radians(degrees).T
    source = as_source(degrees if metric == "great_circle" else np.radians(degrees), metric)
    embed_all(source.rows, frozen(np.arange(source.n)), 3, points := np.empty((source.n, 3)))
    expected = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    assert np.abs(points - np.column_stack(expected)).max() < 1e-13


def test_cells_on_both_sides_of_zero_have_their_own_keys():
    X = np.random.default_rng(0).uniform(-1, 1, (40_000, 3))
    around, beside = (sl.deduplicate(rows, 0.1).queries for rows in (X, X + 5))
    assert around <= 1.2 * beside
