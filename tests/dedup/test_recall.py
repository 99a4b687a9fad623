"""`recall` bounds the probability of missing each pair, and removes no row without a neighbour."""

import pickle

import numpy as np
import pytest

import naive
import sublinear as sl
from dedup.naive_dedup import assert_equal
from dedup.planted import FAMILIES, planted
from dedup.route_checks import deduplicate_exactly, expect_joins, expect_joins_by
from samples import radius_for, rows_for
from sublinear._data.items.source import as_source
from sublinear._scan.hashing import parameters, planning
from sublinear._support.run import Run

N_PAIRS = 8192  # so that all partners, and none of their rows, lie beyond the exact first step


def share_found(name, search, recall, n_seeds):
    """The mean share of planted pairs, each just within the radius, that lose a row."""
    X, radius, metric = planted(name, n_inside=N_PAIRS, n_outside=0)
    shares = []
    for seed in range(n_seeds):
        with expect_joins_by(search):
            result = sl.deduplicate(X, radius, metric, recall=recall, rng=seed)
        assert np.array_equal(result.representative[result.removed], result.removed - N_PAIRS)
        shares.append(len(result.removed) / N_PAIRS)
    return np.mean(shares)


def assert_is_valid(result, X, radius, metric, against=None):
    """Each removed row is within the radius of a kept row, or of a reference row."""
    n_reference = 0 if against is None else len(against)
    removed = result.removed
    representative = result.representative[removed]
    assert result.mask[representative[representative >= 0]].all()
    witnesses = np.where(representative < 0, result.match[removed], n_reference + representative)
    source = as_source(X, metric, against=against)
    distances = source.measure((n_reference + removed, witnesses), Run.nested(None, 2**62))
    assert np.allclose(distances, result.distance[removed])
    assert (distances <= radius).all()


@pytest.mark.slow
@pytest.mark.parametrize("recall", [0.5, 0.95])
@pytest.mark.parametrize("name", FAMILIES)
def test_pairs_at_the_radius_are_found_as_often_as_promised(name, recall):
    share = share_found(name, "tables", recall, n_seeds=3)
    assert share >= recall
    if name not in ("64 bits", "192 bits"):  # whose tables may be cheap enough to miss nothing
        assert share < 1 - (1 - recall) / 100


@pytest.mark.slow
def test_the_check_of_the_recall_fails_with_too_few_tables_and_too_strict_filters(monkeypatch):
    monkeypatch.setattr(parameters, "_FILTER_FRACTION", 2.0)
    monkeypatch.setattr(parameters, "_TABLES_FRACTION", 4.0)
    assert share_found("cosine", "tables", 0.95, n_seeds=3) < 0.95


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cosine", "angular", "common direction"])
def test_bitmaps_keep_the_recall_unless_their_filters_are_too_strict(name, monkeypatch):
    assert 0.95 <= share_found(name, "bitmaps", 0.95, n_seeds=2) < 1
    limit = planning.filter_limit
    monkeypatch.setattr(planning, "filter_limit", lambda *args: int(0.7 * limit(*args)))
    assert share_found(name, "bitmaps", 0.95, n_seeds=2) < 0.95


@pytest.mark.parametrize("edge_density", [0.0002, 0.003])
@pytest.mark.parametrize("metric", ["cosine", "jaccard"])
@pytest.mark.slow
def test_removed_rows_have_a_witness_and_few_duplicates_stay(metric, edge_density, tmp_path):
    X = rows_for(metric, 20_000, 128, np.random.default_rng(0))
    radius = radius_for(naive.distances(X[:1500], metric), edge_density + 1 / 1500)
    np.save(tmp_path / "X.npy", X)
    for against in None, X[::9][::-1]:
        options = {"against": against, "keep": "random", "recall": 0.8, "rng": 0}
        with expect_joins(force=True):
            result = sl.deduplicate(X, radius, metric, **options)
        assert (result.recall, result.certain) == (0.8, False)
        assert_is_valid(result, X, radius, metric, against)
        left = deduplicate_exactly(X[result.kept], radius, metric, against=against)
        assert len(left.removed) < 0.2 * len(result.removed)
        with expect_joins(force=True):
            stored = sl.deduplicate(sl.open_rows(tmp_path / "X.npy"), radius, metric, **options)
        assert_is_valid(stored, X, radius, metric, against)
        assert abs(len(stored.kept) - len(result.kept)) < 0.1 * len(result.removed)


@pytest.mark.slow
def test_a_recall_saves_work_and_a_seed_fixes_its_result():
    X, radius, metric = planted("cosine", n_inside=30_000, n_outside=30_000)
    results = [sl.deduplicate(X, radius, metric, recall=0.9, rng=0, workers=k) for k in (1, 2)]
    assert_equal(*results)
    assert results[0].queries < sl.deduplicate(X, radius, metric, rng=0).queries / 2
    assert repr(results[0]).endswith("at recall 0.9)")


def test_small_input_and_a_recall_of_one_get_the_exact_result():
    X, radius, metric = planted("cosine", n_inside=10_000, n_outside=0)
    for rows, recall in (X[::20], 0.5), (X, 1):
        result = sl.deduplicate(rows, radius, metric, recall=recall)
        assert result.certain
        assert len(result.kept) == len(rows) / 2
        assert pickle.loads(pickle.dumps(result)).recall == recall
    assert sl.deduplicate(X[::20], radius, metric).recall is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recall": 0}, "above 0 and at most 1"),
        ({"recall": 95}, "0.95 is for 95%"),
        ({"recall": np.nan}, "must be finite"),
        ({"recall": "high"}, "must be a number"),
        ({"recall": 0.9, "delta": 0}, "give only one"),
    ],
)
def test_a_bad_recall_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sl.deduplicate([0, 1], 0.5, **options)
