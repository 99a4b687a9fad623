"""The interval for the number of duplicates holds, and is as narrow as promised."""

import pickle

import numpy as np
import pytest

import naive
import sublinear as sl
from sublinear._mis.engines import scans


def copies(n, share, rng):
    """Rows of which this share repeats an earlier one, shuffled, and too wide for the cells."""
    distinct = n - round(share * n)
    values = rng.permutation(
        np.append(np.arange(distinct), rng.integers(distinct, size=n - distinct))
    )
    return np.column_stack([values, np.zeros((n, 3))])


@pytest.mark.slow
@pytest.mark.parametrize("share", [0, 0.001, 0.05, 0.5, 0.99])
def test_coverage(share):
    n, eps, runs, misses = 30_000, 0.5, 60, 0
    X, truth = copies(n, share, np.random.default_rng(0)), round(share * n)
    for seed in range(runs):
        found = sl.estimate_duplicates(X, 0.5, eps=eps, delta=0.2, rng=seed, workers=1)
        assert found.converged and found.samples and not found.exact
        assert found.lower <= found.estimate <= found.upper and found.share == found.estimate / n
        assert found.upper - found.lower <= eps * max(found.lower, n / 100)
        misses += not found.lower <= truth <= found.upper
    assert misses <= naive.most_misses(runs, 0.2)


@pytest.mark.parametrize("within", [True, False])
def test_a_sample_against_other_rows(within):
    rows = np.random.default_rng(0).random((60_000, 6))
    options = {"against": rows[:20_000], "within": within, "keep": "last"}
    truth = len(sl.deduplicate(rows[20_000:], 0.12, **options).removed)
    found = sl.estimate_duplicates(rows[20_000:], 0.12, eps=0.2, rng=0, **options)
    assert found.samples and not found.exact and found.lower <= truth <= found.upper


ORDERS = {
    "sorted": lambda rng: np.sort(rng.random(60_000)) * 2000,
    "one chain": lambda rng: np.arange(60_000) * 0.9,
    "copies of one row": lambda rng: np.zeros(60_000),
    "clustered": lambda rng: np.arange(600).repeat(100) * 10 + 3 * rng.random(60_000),
}


@pytest.mark.parametrize("dims", [1, 4])
@pytest.mark.parametrize("name", ORDERS)
def test_orders_that_are_not_random(name, dims):
    X = np.pad(ORDERS[name](np.random.default_rng(0))[:, None], ((0, 0), (0, dims - 1)))
    exact, found = sl.deduplicate(X, 1, delta=0), sl.estimate_duplicates(X, 1, rng=0)
    assert found.converged and found.lower <= len(exact.removed) <= found.upper
    assert found.queries <= 1.5 * exact.queries


def test_a_query_budget():
    X = copies(30_000, 0.3, np.random.default_rng(0))
    for budget in 0, 1000, 10**7:
        found = sl.estimate_duplicates(X, 0.5, rng=0, max_queries=budget)
        assert found.queries <= budget and found.lower <= 9000 <= found.upper
        assert not found.converged and "not converged" in repr(found)
    assert found.upper < 2 * found.lower


def test_the_result_reads_well():
    found = pickle.loads(pickle.dumps(sl.estimate_duplicates([0, 1, 5, 9], 1)))
    assert repr(found) == "DuplicateEstimate(1 of 4 rows would go (25.0%), exact)"
    assert sl.estimate_duplicates([], 1).share == 0


@pytest.mark.parametrize(("n", "dims", "most"), [(600_000, 2, 3), (60_000, 8, 99)])
def test_the_oracle_is_soon_given_up_on_a_chain(n, dims, most, monkeypatch):
    """Its rounds take few queries and much time, so they are counted."""
    rounds, advance = [], scans.advance
    monkeypatch.setattr(scans, "advance", lambda *args: rounds.append(1) or advance(*args))
    X = np.pad(0.6 * np.arange(n)[:, None], ((0, 0), (0, dims - 1)))
    result = sl.estimate_duplicates(X, 1, rng=0)
    assert result.exact and result.estimate == n // 2 and 0 < len(rounds) <= most
