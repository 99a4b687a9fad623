"""The metrics "contained_in" and "contains", against all pairs of Python sets."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import sublinear as sl
from dedup import naive_dedup
from dedup.naive_dedup import assert_equal
from samples import Slices
from sublinear._scan import inverted

METRICS = ["contained_in", "contains"]


def distances(rows, others, metric):
    def lacked(subset, superset):
        return len(subset - superset) / len(subset) if subset else 1.0

    pairs = [(a, b) if metric == "contained_in" else (b, a) for a in rows for b in others]
    return np.reshape([lacked(*pair) for pair in pairs], (len(rows), len(others)))


def random_sets(n, rng):
    """Parts of a few long sets, with noise, copies and empty ones. Many distances are equal."""
    width = rng.choice([8, 40, 400])
    pages = [rng.permutation(width)[: rng.integers(1, 60)] for _ in range(rng.integers(1, 12))]
    sets = []
    for _ in range(n):
        page = pages[rng.integers(len(pages))]
        part = page[slice(*np.sort(rng.integers(len(page) + 1, size=2)))]
        sets.append({*part.tolist(), *rng.integers(width, size=rng.integers(3)).tolist()})
    return [sets[rng.integers(k + 1) if rng.random() < 0.2 else k] for k in range(n)]


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 30)) for seed in range(120)]
)
def test_random_sets(seed, metric, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(inverted, "_BATCH_ENTRIES", rng.choice([50, 2**18]))
    sets = random_sets(200, rng)
    keys = rng.integers(rng.choice([1, 1, 3, 40]), size=200)
    m = rng.choice([0, 5, 100])
    radius = rng.choice([0, 0.1, 0.2, 1 / 3, 0.5, 0.7, 0.99, 1])
    keep = ["first", "last", rng.integers(5, size=200 - m)][seed % 3]
    within = bool(m == 0 or rng.random() < 0.5)
    options = {"keep": keep, "within": within, "by": keys[m:], "check": False}
    options |= {"against": sets[:m], "against_by": keys[:m]} if m else {}
    matrix = np.where(keys[m:, None] == keys, distances(sets[m:], sets, metric), np.inf)
    order = naive_dedup.order_of(keep, 200 - m)
    expected = naive_dedup.deduplicate(matrix[:, m:], radius, order, matrix[:, :m], within)
    result = sl.deduplicate(sets[m:], radius, metric, **options)
    assert_equal(result, expected)
    count = sl.estimate_duplicates(sets[m:], radius, metric, **options)
    assert count.lower == count.upper == len(result.removed)
    assert count.exact and result.certain


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        lambda rows: rows.astype(np.float32),
        sparse.coo_array,
        pd.DataFrame,
        Slices,
        lambda rows: [list(map("w{}".format, row.nonzero()[0])) for row in rows],
    ],
)
def test_every_form_of_sets(form, metric):
    rng = np.random.default_rng(0)
    rows = rng.random((150, 70)) < rng.choice([0, 0.05, 0.5], (150, 1))
    sets = [set(row.nonzero()[0]) for row in rows]
    matrix = distances(sets[20:], sets, metric)
    expected = naive_dedup.deduplicate(matrix[:, 20:], 0.25, range(130), matrix[:, :20])
    result = sl.deduplicate(form(rows[20:]), 0.25, metric, against=form(rows[:20]), memory=2**16)
    assert_equal(result, expected)


@pytest.mark.parametrize("metric", METRICS)
def test_no_rows_and_only_empty_ones(metric):
    assert not len(sl.deduplicate([], 0.2, metric).kept)
    assert sl.deduplicate([set(), set()], 0.2, metric).kept.tolist() == [0, 1]
    for against in [], [set()]:
        assert sl.deduplicate([{1}], 0.2, metric, against=against, within=False).mask.all()


def test_a_radius_that_was_computed_from_a_similarity():
    assert sl.deduplicate([{1, 2, 3, 4}, {1, 2, 3, 4, 5}], 1 - 0.8, "contained_in").removed == [1]


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    "call",
    [
        lambda sets, metric: sl.cluster_duplicates(sets, 0.2, metric),
        lambda sets, metric: sl.radius_graph(sets, 0.2, metric),
        lambda sets, metric: sl.mis_curve(sets, [0.2], metric=metric),
        lambda sets, metric: sl.radius_for_size(sets, 1, metric=metric),
        lambda sets, metric: sl.steiner_forest(sets, [(0, 1)], metric=metric),
        lambda sets, metric: sl.estimate_steiner_forest(sets, [(0, 1)], metric=metric),
        lambda sets, metric: sl.paper.level_sum(sets, [(0, 1)], metric=metric),
    ],
)
def test_other_calls_refuse_them(call, metric):
    with pytest.raises(ValueError, match="not symmetric, so only deduplicate"):
        call([{1}, {1, 2}], metric)


def test_what_is_refused_under_jaccard_is_refused():
    with pytest.raises(ValueError, match="joins every pair"):
        sl.deduplicate([{1}, {2}], 80, "contains")
    with pytest.raises(ValueError, match="does not look like sets"):
        sl.deduplicate(np.arange(1, 2001).reshape(100, 20), 0.2, "contained_in")
    with pytest.raises(TypeError, match="shingles"):
        sl.deduplicate(["a text", "another"], 0.2, "contained_in")


@pytest.mark.parametrize("metric", METRICS)
def test_an_estimate_keeps_to_max_queries(metric):
    sets = random_sets(3000, np.random.default_rng(1))
    options = {"keep": "random", "rng": 0}
    result = sl.deduplicate(sets, 0.2, metric, **options)
    for budget in 0, 10, result.queries // 2, result.queries:
        count = sl.estimate_duplicates(sets, 0.2, metric, max_queries=budget, **options)
        assert count.queries <= budget
        assert count.lower <= len(result.removed) <= count.upper
        assert count.exact == count.converged == (budget == result.queries)


def pages(n, n_own, n_shared, rng):
    """Texts of about `n_own` words of their own, and the same `n_shared` words after those."""
    footer = " ".join(f"f{k}" for k in range(n_shared))
    own = (rng.integers(10**9, size=rng.integers(1, 2 * n_own)) for _ in range(n))
    return [" ".join([*map(str, words), footer]) for words in own]


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("n_own", [2, 15, 100])
def test_boilerplate_takes_a_few_queries_a_row(n_own, metric):
    """With few words of its own, a row is within the radius of every other."""
    n = 6000
    sets = sl.shingles(pages(n, n_own, 60, np.random.default_rng(0)))
    for options in {}, {"by": np.arange(n) % 7}:
        result = sl.deduplicate(sets, 0.2, metric, **options)
        assert len(result.removed) and result.queries < 3 * n
    leaks = sl.deduplicate(sets[::2], 0.2, metric, against=sets[1::2], within=False)
    assert len(leaks.removed) and leaks.queries < 3 * n


@pytest.mark.parametrize("metric", METRICS)
def test_a_long_page_and_many_copies_take_a_few_queries_a_row(metric):
    texts = pages(5000, 20, 0, np.random.default_rng(0))
    quoted = sl.shingles(texts + texts[:1] * 5000)
    quoting = sl.shingles([" ".join(texts)] + [f"{texts[0]} and more"] * 5000)
    X, against = (quoted, quoting) if metric == "contained_in" else (quoting, quoted)
    result = sl.deduplicate(X, 0.2, metric, against=against, within=False)
    is_long = X.sum(axis=1) > 1  # a text of two words is a shingle that no page has
    assert (result.match[is_long] == 0).all() and result.queries < 30_000
