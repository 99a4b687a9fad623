"""With LSH, `deduplicate` gives the result of exact search, and evaluates far fewer pairs.

Each test asserts its route. With `force=None`, the cost model chooses. Even with `force=True`, an
input without reference rows must have more than 12,288 rows for `deduplicate` to run a join.
"""

import numpy as np
import pytest
from scipy import sparse

import naive
import sublinear as sl
from dedup.naive_dedup import assert_equal
from dedup.planted import FAMILIES, planted, unit_pairs
from dedup.route_checks import deduplicate_exactly, expect_joins, expect_joins_by, expect_no_joins
from samples import radius_for, rows_for
from sublinear._data.items.source import as_source
from sublinear._scan.hashing import planning
from sublinear._scan.hashing.families import families_for
from sublinear._scan.hashing.joins import Joiner
from sublinear._scan.hashing.planning import LSHCostModel
from sublinear._scan.hashing.scanner import LSHScanner
from sublinear._support.arrays import frozen
from sublinear._support.run import Run


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_only_the_planted_pairs_within_the_radius_are_found(name):
    X, radius, metric = planted(name, n_inside=100_000, n_outside=20_000)
    with expect_joins(force=None):
        result = sl.deduplicate(X, radius, metric, rng=0)
    assert not result.certain
    assert result.queries < X.shape[0] ** 2 / 8
    assert np.array_equal(result.removed, 120_000 + np.arange(100_000))
    assert np.array_equal(result.representative[result.removed], np.arange(100_000))


HASHED_METRICS = "cosine", "euclidean", "hamming", "jaccard", "bit_hamming", "weighted_jaccard"


# In the denser graphs, the engine halves the order. That differs only by the kind of join.
@pytest.mark.parametrize(
    ("metric", "search", "edge_density"),
    [
        *((metric, "tables", 0.0002) for metric in HASHED_METRICS),
        ("cosine", "bitmaps", 0.0002),
        *((metric, "tables", 0.002) for metric in ("cosine", "jaccard", "bit_hamming")),
        ("cosine", "bitmaps", 0.002),
    ],
)
def test_clustered_rows_with_and_without_reference_rows(metric, search, edge_density):
    """The options act alike under all metrics, so the others get only the most demanding."""
    clustered = rows_for(metric, 16_000, 128, np.random.default_rng(0))
    copies = rows_for(metric, 400, 128, np.random.default_rng(1)).repeat(15, axis=0)
    X = np.vstack([clustered, copies])
    radius = radius_for(naive.distances(X[:1500], metric), edge_density + 1 / 1500)
    scores = np.random.default_rng(2).integers(50, size=len(X))
    reference = X[::5][::-1].copy()
    all_options = [{"keep": scores, "against": reference}]
    if metric == "cosine":
        all_options += [{}, {"against": reference, "within": False}]
    for options in all_options:
        exact = deduplicate_exactly(X, radius, metric, **options)
        with expect_joins_by(search):
            hashed = sl.deduplicate(X, radius, metric, rng=0, **options)
        assert not hashed.certain
        assert_equal(hashed, exact)
        with expect_joins_by(search):
            count = sl.estimate_duplicates(X, radius, metric, eps=0.3, rng=0, **options)
        assert count.lower <= len(exact.removed) <= count.upper


@pytest.mark.parametrize("n_reference", [0, 2000])
def test_a_self_join_through_bitmaps_leaves_out_the_rows_removed_so_far(n_reference, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30_000, 64))
    copies = rng.random(len(X)) < 0.3
    X[copies] = X[rng.integers(50, size=copies.sum())] + 0.3 * rng.normal(size=X[copies].shape)
    options = {"against": X[-n_reference:] + 0.1} if n_reference else {}
    exact = deduplicate_exactly(X, 0.1, "cosine", **options)
    n_left_out = []
    join = Joiner.join

    def recording(self, entries, *args, **options):
        if np.count_nonzero(entries & 1) == 3000:
            n_left_out.append(int(entries[-1] >> 1) + 1 - len(entries))
        return join(self, entries, *args, **options)

    monkeypatch.setattr(Joiner, "join", recording)
    monkeypatch.setattr("sublinear._mis.engines.joins._MIN_BITMAP_STEP", 3000)
    with expect_joins_by("bitmaps"):
        assert_equal(sl.deduplicate(X, 0.1, "cosine", rng=0, **options), exact)
    assert len(n_left_out) > 5
    assert n_left_out[-1] > len(exact.removed) / 2


@pytest.mark.slow
@pytest.mark.parametrize("search", ["tables", "bitmaps"])
def test_rows_with_a_common_direction_are_hashed_about_their_centre(search, monkeypatch):
    """Some rows lie so near the centre that the bound for the others would miss their pairs."""
    rng = np.random.default_rng(0)
    rows, normals = unit_pairs(np.full(30_000, np.pi / 2), rng)
    rows[::30] *= 0.5
    X = 5 + np.vstack([rows - 0.15 * normals, rows + 0.15 * normals])
    monkeypatch.setattr(
        planning,
        "families_for",
        lambda *args: [family for family in families_for(*args) if family.inner],
    )
    with expect_joins_by(search):
        assert_equal(sl.deduplicate(X, 0.3001, rng=0), deduplicate_exactly(X, 0.3001))
    with expect_joins_by(search):
        is_removed = ~sl.deduplicate(X, 0.3001, recall=0.9, rng=0).mask[30_000:]
    assert min(is_removed.mean(), is_removed[::30].mean()) >= 0.9


@pytest.mark.slow
def test_hashing_keeps_to_its_part_of_an_estimates_delta(monkeypatch):
    X, radius, metric = planted("cosine", n_inside=1000, n_outside=120_000)
    alphas = []  # of each set of sketches that is drawn
    prepare = LSHScanner.prepare

    def recording(self, *args):
        alpha = self._alpha
        joiner = self.joiner
        prepare(self, *args)
        if self.joiner is not joiner:
            alphas.append(alpha)

    monkeypatch.setattr(LSHScanner, "prepare", recording)
    with expect_joins(force=None):
        count = sl.estimate_duplicates(X, radius, metric, eps=0.001, delta=0.01, rng=0)
    assert (count.exact, count.estimate) == (True, 1000)
    assert 0.01 < len(X) * sum(alphas) / 0.01 <= 0.02


@pytest.mark.parametrize("step", [0.9, 0.2, 0.02])
def test_a_chain_among_rows_that_stay(step):
    """Each row of the chain depends on the one before. Short steps overflow its neighbour list."""
    X = 3 * np.random.default_rng(0).normal(size=(24_000, 32))
    X[20_000:] = X[20_000] + step * np.arange(4000)[:, None] * np.eye(32)[0]
    for rows in X, sparse.csr_array(X):
        with expect_joins(force=True):
            hashed = sl.deduplicate(rows, 1, rng=0)
        assert not hashed.certain
        assert_equal(hashed, deduplicate_exactly(rows, 1))


@pytest.mark.slow
def test_a_chain_and_zero_rows_in_a_join_through_bitmaps():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80_000, 48))
    angles = np.linspace(0, 3, 3000)[:, None]
    X[43_000:46_000] = np.cos(angles) * X[0] + np.sin(angles) * X[1]
    X[::40] = 0
    with expect_joins_by("bitmaps"):
        result = sl.deduplicate(X, 0.01, "cosine", delta=0.001, rng=0)
    assert_equal(result, deduplicate_exactly(X, 0.01, "cosine"))
    assert result.queries < len(X) ** 2 / 16


@pytest.mark.parametrize("call", [sl.deduplicate, sl.estimate_duplicates])
@pytest.mark.parametrize("search", ["tables", "bitmaps"])
@pytest.mark.slow
def test_one_seed_gives_one_result_whatever_the_workers(call, search):
    X, radius, metric = planted("cosine", n_inside=5000, n_outside=15_000)
    outcomes = set()
    for workers in 1, 2, 5:
        with expect_joins_by(search):
            result = call(X, radius, metric, rng=3, workers=workers)
        outcomes.add((repr(result), result.queries))
    assert len(outcomes) == 1


def test_short_binary_codes_are_hashed_with_no_probability_of_error():
    X, radius, metric = planted("64 bits", n_inside=50_000, n_outside=50_000)
    with expect_joins(force=None):
        result = sl.deduplicate(X, radius, metric, delta=0)
    assert result.certain
    assert len(result.removed) == 50_000
    assert result.queries < len(X) ** 2 / 20


def test_delta_0_rules_out_random_sketches():
    X, radius, metric = planted("cosine", n_inside=4000, n_outside=5000)
    with expect_no_joins(force=True):
        result = sl.deduplicate(X, radius, metric, delta=0)
    assert result.certain
    assert len(result.removed) == 4000


@pytest.mark.parametrize("call", [sl.deduplicate, sl.estimate_duplicates])
@pytest.mark.slow
def test_forbidding_lsh_overrides_the_cost_model(call):
    X, radius, metric = planted("64 bits", n_inside=1000, n_outside=60_000)
    with expect_joins(force=None):
        hashed = call(X, radius, metric, rng=0)
    with expect_no_joins(force=False):
        exact = call(X, radius, metric, rng=0)
    assert exact.queries > hashed.queries


@pytest.mark.slow
def test_a_dense_cluster_of_copies_costs_no_more_than_other_rows():
    X, radius, metric = planted("cosine", n_inside=0, n_outside=50_000)
    copies = X[-1:].repeat(100_000, axis=0)
    with expect_joins(force=None):
        alone = sl.deduplicate(X, radius, metric, rng=0)
    with expect_joins(force=None):
        with_copies = sl.deduplicate(np.vstack([X, copies]), radius, metric, rng=0)
    assert not with_copies.certain
    assert len(with_copies.kept) == len(X)
    assert with_copies.queries < 6 * alone.queries


@pytest.mark.slow
def test_coverage_of_an_estimate_that_hashes():
    X, radius, metric = planted("cosine", n_inside=8000, n_outside=12_000)
    n_misses = 0
    for seed in range(30):
        with expect_joins(force=True):
            count = sl.estimate_duplicates(X, radius, metric, eps=0.5, delta=0.2, rng=seed)
        assert count.samples and not count.exact
        if not count.lower <= 8000 <= count.upper:
            n_misses += 1
    assert n_misses <= naive.max_misses(30, 0.2)


def test_sketches_are_long_only_if_the_input_is_read_in_place():
    X = np.random.default_rng(0).normal(size=(500, 64))
    sample = frozen(np.arange(200))
    for rows, max_words in (X, 16), (X[100:], 16), (np.asfortranarray(X), 8), (X.tolist(), 8):
        source = as_source(rows, "cosine")
        with Run() as run:
            model = LSHCostModel(source, 0.1, sample, rng=np.random.default_rng(0), run=run)
        assert max(plan.words for plan in model.plans(alpha=1e-6)) == max_words


@pytest.mark.parametrize("n_values", [2**12, 2**30])
def test_integers_that_float64_would_round(n_values):
    """Neighbours are 8 apart, and float64 would put some of their columns 1,024 apart."""
    X = 2**62 + 1024 * np.random.default_rng(0).integers(n_values, size=(9000, 16)) + 511
    with expect_joins(force=True):
        result = sl.deduplicate(np.vstack([X, X + 2]), 8, rng=0)
    assert np.array_equal(result.representative, np.tile(np.arange(9000), 2))


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_very_small_and_very_large_scales_are_hashed(scale):
    X, radius, metric = planted("euclidean", n_inside=4000, n_outside=5000)
    with expect_joins(force=True):
        result = sl.deduplicate(X * scale, radius * scale, metric, rng=0)
    assert not result.certain
    assert np.array_equal(result.removed, 9000 + np.arange(4000))


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_scales_whose_squares_leave_float64_fall_back_to_exact_search(scale):
    X, radius, metric = planted("euclidean", n_inside=4000, n_outside=5000)
    with expect_no_joins(force=True):
        result = sl.deduplicate(X * scale, radius * scale, metric, rng=0)
    assert result.certain
    assert np.array_equal(result.removed, 9000 + np.arange(4000))
