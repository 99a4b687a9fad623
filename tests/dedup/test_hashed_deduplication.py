"""With hashing, `deduplicate` gives what the certain scan gives, among far fewer pairs."""

import numpy as np
import pytest
from scipy import sparse

import naive
import sublinear as sl
from dedup.naive_dedup import assert_equal
from dedup.planted import FAMILIES, planted
from samples import radius_for, rows_for
from sublinear._data.items.source import as_source
from sublinear._scan.hashing.cost_model import LSHCostModel
from sublinear._scan.hashing.scanner import LSHScanner
from sublinear._support.arrays import frozen
from sublinear._support.run import Run


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_planted_pairs_are_found_and_decoys_are_not(name):
    X, radius, metric = planted(name, 100_000, 20_000)
    result, n = sl.deduplicate(X, radius, metric, rng=0), X.shape[0]
    assert not result.certain and result.queries < n * n / 8
    assert np.array_equal(result.removed, 120_000 + np.arange(100_000))
    assert np.array_equal(result.representative[result.removed], np.arange(100_000))


@pytest.fixture
def eager(monkeypatch):
    """Makes the certain scan look so slow that even small input is hashed."""
    monkeypatch.setattr(LSHScanner, "scan_time", lambda self, work: 100 * work.pairs)


HASHED = ["cosine", "angular", "euclidean", "hamming", "jaccard", "bit_jaccard", "bit_hamming"]
HASHED += ["weighted_jaccard"]


@pytest.mark.parametrize("share", [0.0002, 0.002])
@pytest.mark.parametrize("metric", HASHED)
def test_clumps_in_every_role(metric, share, eager):
    rows = rows_for(metric, 16_000, 128, np.random.default_rng(0))
    rows = np.vstack([rows, rows_for(metric, 400, 128, np.random.default_rng(1)).repeat(15, 0)])
    radius = radius_for(naive.distances(rows[:1500], metric), share + 1 / 1500)
    scores, other = np.random.default_rng(2).integers(50, size=len(rows)), rows[::5][::-1] * 1
    for options in {}, {"keep": scores, "against": other}, {"against": other, "within": False}:
        certain = sl.deduplicate(rows, radius, metric, delta=0, **options)
        hashed = sl.deduplicate(rows, radius, metric, rng=0, **options)
        assert certain.certain and (not hashed.certain or len(certain.kept) < 8000)
        assert_equal(hashed, certain)
        count = sl.estimate_duplicates(rows, radius, metric, eps=0.3, rng=0, **options)
        assert count.lower <= len(certain.removed) <= count.upper


@pytest.mark.parametrize("step", [0.9, 0.2, 0.02])
def test_chains_among_rows_that_stay(step, eager):
    """Each link waits for the one before it, and with short steps its list is too short."""
    rng = np.random.default_rng(0)
    X = 3 * rng.normal(size=(24_000, 32))
    X[20_000:] = X[20_000] + step * np.arange(4000)[:, None] * np.eye(32)[0]
    for rows in (X, sparse.csr_array(X)):
        hashed = sl.deduplicate(rows, 1, rng=0)
        assert not hashed.certain
        assert_equal(hashed, sl.deduplicate(rows, 1, delta=0))


def test_one_seed_gives_one_result_whatever_the_workers(eager):
    X, radius, metric = planted("cosine", 5000, 15_000)
    for call in sl.deduplicate, sl.estimate_duplicates:
        first, *others = (call(X, radius, metric, rng=3, workers=w) for w in (1, 2, 5))
        assert all((repr(it), it.queries) == (repr(first), first.queries) for it in others)


def test_short_hashes_are_certain_and_subquadratic():
    X, radius, metric = planted("64 bits", 50_000, 50_000)
    result = sl.deduplicate(X, radius, metric, delta=0)
    assert result.certain and len(result.removed) == 50_000 and result.queries < len(X) ** 2 / 20


@pytest.mark.slow
def test_a_crowd_of_copies_costs_no_more_than_other_rows():
    X, radius, metric = planted("cosine", 0, 50_000)
    alone = sl.deduplicate(X, radius, metric, rng=0)
    crowded = sl.deduplicate(np.vstack([X, X[-1:].repeat(100_000, axis=0)]), radius, metric, rng=0)
    assert not crowded.certain and len(crowded.kept) == len(X)
    assert crowded.queries < 6 * alone.queries


@pytest.mark.slow
def test_coverage_of_an_estimate_that_hashes(eager):
    X, radius, metric = planted("cosine", 8000, 12_000)
    runs = [
        sl.estimate_duplicates(X, radius, metric, eps=0.5, delta=0.2, rng=seed)
        for seed in range(30)
    ]
    assert all(run.samples and not run.exact for run in runs)
    assert sum(not run.lower <= 8000 <= run.upper for run in runs) <= naive.most_misses(30, 0.2)


def test_long_sketches_only_take_the_place_of_a_working_copy():
    X = np.random.default_rng(0).normal(size=(500, 64))
    for rows, most in (X, 16), (X[100:], 16), (np.asfortranarray(X), 8), (X.tolist(), 8):
        with Run() as run:
            source, sample = as_source(rows, "cosine"), frozen(np.arange(200))
            survey = LSHCostModel(source, 0.1, sample, np.random.default_rng(0), run)
        assert max(option.words for option in survey.options(1e-6)) == most


@pytest.mark.parametrize("spread", [2**12, 2**30])
def test_integers_that_float64_would_round(spread, eager):
    """Neighbours are 8 apart, and float64 would put some of their columns 1,024 apart."""
    X = 2**62 + 1024 * np.random.default_rng(0).integers(spread, size=(9000, 16)) + 511
    result = sl.deduplicate(np.vstack([X, X + 2]), 8, rng=0)
    assert np.array_equal(result.representative, np.tile(np.arange(9000), 2))


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_extreme_scales(scale, eager):
    X, radius, metric = planted("euclidean", 4000, 5000)
    assert len(sl.deduplicate(X * scale, radius * scale, metric, rng=0).removed) == 4000
