"""The inverted index against a distance matrix, and its work on input that could be quadratic."""

import pickle

import numpy as np
import pytest
from scipy import sparse

import naive
import sublinear as sl
from dedup import naive_dedup
from dedup.planted import planted
from dedup.route_checks import deduplicate_exactly, expect_inverted, expect_joins, take_route
from samples import all_distances, check_graph, radius_for
from sublinear._data.items.source import as_source
from sublinear._scan import inverted, layouts, tuning
from sublinear._scan.hashing.joins import Joiner
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.inverted import PrefixFilter
from sublinear._support.run import Run
from sublinear_kernels.distance.embedding import FIBONACCI_MULTIPLIER
from sublinear_kernels.scan.flat import N_MEASURED
from sublinear_kernels.scan.prefix_filter import LIST, MAX_SIZE, SIZE

METRICS = ["jaccard", "weighted_jaccard", "cosine", "angular"]


def word_counts(n, metric, rng, width=400):
    """Edited copies of a few rows whose columns follow Zipf's law. Some rows are empty."""
    frequencies = 1 / np.arange(1, width + 1)
    originals = rng.poisson(rng.uniform(0.2, 12, (n // 6, 1)) * frequencies)
    X = originals[rng.integers(len(originals), size=n)].astype(float)
    X *= rng.random(X.shape) > rng.uniform(0, 0.4, (n, 1))
    X += rng.poisson(rng.uniform(0, 1, (n, 1)) ** 3 * frequencies)
    X[rng.integers(n, size=n // 50)] = 0
    if metric == "jaccard":
        return X != 0
    return X * (
        rng.lognormal(size=width) if metric == "weighted_jaccard" else rng.normal(size=width)
    )


def hashed(columns, size):
    return (columns.astype(np.uint64) * np.uint64(FIBONACCI_MULTIPLIER) >> 32) * size >> 32


@pytest.mark.parametrize("metric", ["jaccard", "weighted_jaccard", "cosine"])
def test_counts_tokens_and_signatures_match_a_plain_loop(metric, monkeypatch):
    monkeypatch.setattr(inverted, "_BATCH_ENTRIES", 500)
    space = as_source(
        sparse.csr_array(word_counts(200, metric, np.random.default_rng(0))), metric
    ).rows
    with Run(3) as run:
        prefix_filter = PrefixFilter(space, similarity=0.601, unit=1.0, run=run)
        rows = prefix_filter.row_tokens(np.arange(200), run)
    slots = hashed(space.indices, len(prefix_filter.counts)).astype(int)
    counts = np.bincount(slots, minlength=len(prefix_filter.counts))
    assert np.array_equal(prefix_filter.counts, counts)
    assert prefix_filter.n_shared_columns == np.count_nonzero(counts > 1)
    for i in np.flatnonzero(np.diff(space.indptr)):
        entries = slice(*space.indptr[i : i + 2])
        weights = space.data[entries].astype(float) ** (2 if metric == "cosine" else 1)
        levels = np.floor(np.log2(counts[slots[entries]] ** 2))
        ranks = np.argsort(np.argsort(levels, kind="stable"))
        total = weights.sum()
        rests = (ranks >= ranks[:, None]) @ weights
        is_token = (levels > 0) & (rests >= 0.601 * total)
        sizes = np.full(len(rests), total), rests * 1.601 / 0.601 - total
        if metric == "cosine":
            sizes = total / rests, rests / total / 0.601
        tokens = rows.tokens[rows.indptr[i] : rows.indptr[i + 1]]
        assert np.array_equal(tokens[:, LIST], hashed(space.indices[entries], 2**32)[is_token])
        assert np.allclose(
            tokens.view(np.float32)[:, [SIZE, MAX_SIZE]], np.transpose(sizes)[is_token]
        )
        if len(tokens) and metric != "cosine":
            bits = np.unpackbits(rows.signatures[i].view(np.uint8), bitorder="little")
            folded = hashed(space.indices[entries], len(bits)).astype(int)
            assert np.array_equal(bits, np.bincount(folded, minlength=len(bits)) % 2)


@pytest.mark.parametrize("n_slots", [3, 10**5])
@pytest.mark.parametrize("metric", METRICS)
def test_first_and_uncovered_match_the_distance_matrix(metric, n_slots):
    """With few slots, a list holds many columns, and several postings of one row."""
    rng = np.random.default_rng(0)
    X = word_counts(900, metric, rng)
    source = as_source(sparse.csr_array(X), metric)
    distances = naive.distances(X, metric)
    radii = np.array([radius_for(distances, quantile) for quantile in (0.004, 0.02, 0.2)])
    db_ids, query_ids = np.split(rng.permutation(900), [700])
    radius_masks = rng.integers(8, size=700, dtype=np.uint32)
    pending = rng.integers(8, size=200, dtype=np.uint32)
    start, end = np.sort(rng.integers(701, size=(2, 200)), axis=0)
    with Run() as run:
        rows = PrefixFilter.of(source, radii[-1], run).row_tokens(np.arange(900), run)
        scanner = InMemoryScanner(source, inverted.InvertedLayout(rows, n_slots), radii)
        index = scanner.fixed_index(db_ids, radius_masks, run)
        positions, hits = index.first(query_ids, start, end, pending, run, count=3)
        uncovered = index.uncovered(query_ids, pending, start=40, run=run)
    within = sum((distances[query_ids][:, db_ids] <= radius) << k for k, radius in enumerate(radii))
    expected_hits = within & radius_masks & pending[:, None]
    assert np.array_equal(uncovered, pending & ~np.bitwise_or.reduce(expected_hits[:, 40:], axis=1))
    for q, row in enumerate(expected_hits):
        expected = [pos for pos in range(start[q], end[q]) if row[pos]][:3]
        assert positions[q][hits[q] != 0].tolist() == expected
        assert hits[q][hits[q] != 0].tolist() == row[expected].tolist()


@pytest.mark.parametrize("radius", [0, 0.1, 0.25, 1 / 3, 0.5, 0.7, 0.95])
@pytest.mark.parametrize("metric", METRICS)
def test_every_call_equals_the_naive_greedy(metric, radius):
    """Small sets have many pairs exactly at these radii."""
    rng = np.random.default_rng(1)
    X = sparse.csr_array(word_counts(500, metric, rng))
    distances = all_distances(as_source(X, metric))
    scores = rng.integers(9, size=400)
    order = naive_dedup.order_of(scores, 400)
    for within in True, False:
        with expect_inverted(force=True):
            result = sl.deduplicate(
                X[:400], radius, metric, keep=scores, against=X[400:], within=within, check=False
            )
        expected = naive_dedup.deduplicate(
            distances[:400, :400], radius, order, distances[:400, 400:], within
        )
        naive_dedup.assert_equal(result, expected)
        assert result.certain
    with expect_inverted(force=True):
        check_graph(sl.radius_graph(X, radius, metric), distances <= radius)


@pytest.mark.parametrize("index_dtype", [np.int32, np.int64])
def test_the_jaccard_distance_of_long_sparse_rows(index_dtype):
    rng = np.random.default_rng(0)
    X = rng.random((60, 300)) < rng.random((60, 1)) ** 2
    rows = sparse.csr_array(X)
    step = np.iinfo(index_dtype).max // 300
    spread = rows.data, step * rows.indices.astype(index_dtype), rows.indptr
    source = as_source(sparse.csr_array(spread, shape=(60, 300 * step)), "jaccard")
    assert source.rows.indices.dtype == index_dtype
    assert np.array_equal(all_distances(source), all_distances(as_source(X, "jaccard")))


@pytest.mark.parametrize("name", ["sparse_jaccard", "weighted_jaccard", "sparse_cosine"])
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_pairs_just_within_the_radius_are_found_at_any_scale(name, scale):
    X, radius, metric = planted(name, n_inside=1500, n_outside=1500)
    X = X if metric == "jaccard" else X * 2.0 ** np.round(np.log2(scale))
    with expect_inverted(force=True):
        result = sl.deduplicate(X, radius, metric)
    assert np.array_equal(result.removed, 3000 + np.arange(1500))


@pytest.mark.parametrize("metric", ["weighted_jaccard", "cosine"])
@pytest.mark.parametrize("exponent", [45, 300])
def test_rows_of_very_different_scales(metric, exponent):
    """The first range exceeds float32, and the second is left to the flat index."""
    rng = np.random.default_rng(0)
    scales = 10.0 ** rng.choice([-exponent, 0, exponent], (300, 1))
    X = sparse.csr_array(word_counts(300, metric, rng) * scales)
    assert bool(PrefixFilter.of(as_source(X, metric), 0.3, Run(1))) == (exponent == 45)
    naive_dedup.assert_equal(sl.deduplicate(X, 0.3, metric), deduplicate_exactly(X, 0.3, metric))


def edited_texts(n, rng):
    """Texts of 30 words. Each of the last fifth is an earlier one, with about one word changed."""
    words = rng.zipf(1.2, (n, 30)) % 50_000
    copies = words[rng.integers(n - n // 5, size=n // 5)]
    words[-len(copies) :] = np.where(rng.random(copies.shape) < 0.04, 0, copies)
    return [" ".join(map(str, row)) for row in words.tolist()]


@pytest.fixture(scope="module")
def sets():
    return sl.shingles(edited_texts(30_000, np.random.default_rng(0)))


@pytest.mark.parametrize("radius", [0.1, 0.25, 0.5, 0.7])
def test_text_takes_the_inverted_index_at_every_radius(sets, radius):
    with expect_inverted(force=None):
        result = sl.deduplicate(sets, radius, "jaccard")
    assert result.certain
    assert result.queries < 20 * sets.shape[0]
    naive_dedup.assert_equal(
        sl.deduplicate(sets[::8], radius, "jaccard"),
        deduplicate_exactly(sets[::8], radius, "jaccard"),
    )


def test_estimates_and_the_oracle_on_text(sets):
    graph = pickle.loads(pickle.dumps(sl.radius_graph(sets, 0.3, "jaccard")))
    with expect_inverted(force=None):
        members = sl.greedy_mis(graph, rng=0)
    with expect_inverted(force=None):
        contained = sl.MISOracle(graph, rng=0).contains(np.arange(0, 30_000, 50))
    assert np.array_equal(contained, np.isin(np.arange(0, 30_000, 50), members))
    for max_queries in None, 0, 50, 5000:
        size = sl.estimate_mis(graph, rng=0, max_queries=max_queries)
        assert size.lower <= len(members) <= size.upper
        assert size.queries <= (max_queries if max_queries is not None else 20 * 30_000)
    with expect_inverted(force=None):
        curve = sl.mis_curve(sets, [0.1, 0.3, 0.5], metric="jaccard", keep="random", rng=0)
    assert curve.lower[1] <= len(members) <= curve.upper[1]
    assert sl.radius_for_size(sets, 25_000, metric="jaccard", rng=0).found


@pytest.mark.parametrize("force", [None, True])
@pytest.mark.parametrize("metric", ["jaccard", "cosine"])
def test_no_rows_one_row_and_only_empty_rows(sets, metric, force, monkeypatch):
    take_route(monkeypatch, inverted=force)
    for texts, n_kept in ([], 0), (["a b"], 1), ([None] * 500, 500):
        X = sl.shingles(texts)
        for against in None, sets[:0], sets[:3000]:
            assert len(sl.deduplicate(X, 0.3, metric, against=against).kept) == n_kept
        assert sl.estimate_mis(sl.radius_graph(X, 0.3, metric)).estimate == n_kept
        assert sl.estimate_duplicates(X, 0.3, metric).estimate == len(texts) - n_kept


def test_forests_take_shingles(sets):
    pairs = np.arange(200).reshape(-1, 2)
    lengths = all_distances(as_source(sets[-200:], "jaccard"))
    forest = sl.steiner_forest(sets[-200:], pairs, metric="jaccard")
    assert np.array_equal(forest.lengths, lengths[tuple(forest.edges.T)])
    bounds = sl.estimate_steiner_forest(sets[-200:], pairs, metric="jaccard", build=False, rng=0)
    assert bounds.lower <= forest.cost


def test_one_result_whatever_the_workers(sets):
    results = [sl.deduplicate(sets, 0.5, "jaccard", workers=workers) for workers in (1, 2, 5)]
    assert len({(result.queries, result.representative.tobytes()) for result in results}) == 1


def boilerplate(n, n_common=60, own=(8, 40)):
    """Texts that share `n_common` words, and then have a number in the range `own` of random ones.

    At Jaccard radius 0.3, the shortest are duplicates of each other, and the others nearly so.
    """
    rng = np.random.default_rng(0)
    letters = rng.integers(ord("a"), ord("z") + 1, (10**5, 5), np.uint8)
    words = letters.view("S5").ravel().astype(str).astype(object)
    common = " ".join(words[:n_common])
    rows = np.split(rng.choice(words, n * own[1]), n)
    lengths = rng.integers(*own, size=n)
    return [" ".join([common, *row[:length]]) for row, length in zip(rows, lengths, strict=True)]


@pytest.mark.parametrize("keep", ["first", "longest"])
def test_boilerplate_is_not_quadratic(keep):
    """Each text has about ten tokens that all the others have too."""
    sets = sl.shingles(boilerplate(50_000))
    scores = sets.sum(axis=1) if keep == "longest" else keep
    with expect_inverted(force=None):
        result = sl.deduplicate(sets, 0.3, "jaccard", keep=scores)
    assert 0.05 < 1 - result.mask.mean() < 0.5
    assert result.queries < 500 * 50_000
    few = sets[:2000]
    naive_dedup.assert_equal(
        sl.deduplicate(few, 0.3, "jaccard"), deduplicate_exactly(few, 0.3, "jaccard")
    )


def test_large_sets_with_boilerplate_get_long_codes():
    """Codes of 1,024 bits would let nearly every pair through to be measured."""
    sets = sl.shingles(boilerplate(600, n_common=500, own=(90, 200)), 5, unit="char")
    source = as_source(sets, "jaccard")
    layout = tuning._initial_layout(source, np.arange(600), 0.3, Run(1), n_items=10**5)
    assert layout.quantizer.words > 32
    index = InMemoryScanner(source, layout, np.array([0.3])).empty_index()
    index.kernel_indexes = []
    kept = index.add_sample(np.arange(600), Run(1))
    assert sum(each.scratch[N_MEASURED] for each in index.kernel_indexes) < 600**2 / 50
    distances = all_distances(source)
    assert np.array_equal(kept, naive_dedup.deduplicate(distances, 0.3, np.arange(600))["mask"])
    assert 0.5 < kept.mean() < 0.95


def test_copies_and_one_long_text_are_not_quadratic():
    texts = edited_texts(20_000, np.random.default_rng(0))
    long_text = " ".join(texts)
    sets = sl.shingles([long_text, *texts, *texts[:1] * 100_000, long_text + " more"])
    for options in {}, {"against": sets[-50_000:-1]}:
        with expect_inverted(force=None):
            result = sl.deduplicate(sets, 0.3, "jaccard", **options)
        assert not result.mask[20_001:].any()
        assert result.representative[-1] == 0
        assert result.queries < sets.shape[0] ** 2 / 200


@pytest.fixture(scope="module")
def characters():
    """The 3-grams of random letters. The last 10,000 are copies with a few letters changed."""
    rng = np.random.default_rng(0)
    letters = rng.integers(ord("a"), ord("z") + 1, (120_000, 150), np.uint8)
    letters[-10_000:] = np.where(rng.random((10_000, 150)) < 0.05, ord("a"), letters[:10_000])
    return sl.shingles([row.tobytes().decode() for row in letters], 3, unit="char")


@pytest.mark.slow
def test_without_rare_columns_the_planner_takes_keys_of_minhash_values(characters, monkeypatch):
    value_bits = []
    join = Joiner.join

    def recording(self, *args, **options):
        value_bits.append(self.plan.family.value_bits)
        return join(self, *args, **options)

    with expect_inverted(force=True):
        exact = sl.deduplicate(characters, 0.3, "jaccard", delta=0)
    assert 5000 < len(exact.removed) < 10_000
    monkeypatch.setattr(Joiner, "join", recording)
    hashed = sl.deduplicate(characters, 0.3, "jaccard", rng=0)
    assert set(value_bits) == {4}
    assert exact.certain and not hashed.certain
    naive_dedup.assert_equal(hashed, exact)
    with expect_joins(force=True):
        count = sl.estimate_duplicates(characters, 0.3, "jaccard", rng=0)
    assert count.lower <= len(exact.removed) <= count.upper


def test_a_flat_index_becomes_inverted_once_that_pays(sets, monkeypatch):
    expected = sl.deduplicate(sets, 0.4, "jaccard")
    monkeypatch.setattr(tuning, "_LINEAR_SEARCH_NS", -1.0)
    # When it pays depends on the processor, so the planner gets the rates of one with AVX-512.
    monkeypatch.setattr(layouts, "host_features", lambda: ["+avx512bw", "+avx512vpopcntdq"])
    monkeypatch.setattr(layouts, "rates", layouts.rates.__wrapped__)
    with expect_inverted(force=None):
        result = sl.deduplicate(sets, 0.4, "jaccard", delta=0)
    assert 8192**2 / 4 < result.queries < 30_000**2 / 4
    naive_dedup.assert_equal(result, expected)
