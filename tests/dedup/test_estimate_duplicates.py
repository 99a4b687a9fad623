"""The interval for the number of duplicates holds, and is as narrow as promised."""

import pickle

import numpy as np
import pytest

import naive
import sublinear as sl
from sublinear._mis.engines import scans


def with_copies(n, fraction, rng):
    """Shuffled rows of which this fraction are copies. They are too wide for a cell index."""
    n_distinct = n - round(fraction * n)
    copies = rng.integers(n_distinct, size=n - n_distinct)
    values = rng.permutation(np.append(np.arange(n_distinct), copies))
    return np.column_stack([values, np.zeros((n, 3))])


@pytest.mark.slow
@pytest.mark.parametrize("fraction", [0, 0.001, 0.05, 0.5, 0.99])
def test_coverage(fraction):
    n = 30_000
    eps = 0.5
    runs = 60
    misses = 0
    X = with_copies(n, fraction, np.random.default_rng(0))
    truth = round(fraction * n)
    for seed in range(runs):
        count = sl.estimate_duplicates(X, 0.5, eps=eps, delta=0.2, rng=seed, workers=1)
        assert count.converged and count.samples and not count.exact
        assert count.lower <= count.estimate <= count.upper
        assert count.share == count.estimate / n
        assert count.upper - count.lower <= eps * max(count.lower, n / 100)
        if not count.lower <= truth <= count.upper:
            misses += 1
    assert misses <= naive.max_misses(runs, 0.2)


@pytest.mark.parametrize("within", [True, False])
def test_a_sampled_estimate_with_reference_rows(within):
    rows = np.random.default_rng(0).random((60_000, 6))
    options = {"against": rows[:20_000], "within": within, "keep": "last"}
    truth = len(sl.deduplicate(rows[20_000:], 0.12, **options).removed)
    count = sl.estimate_duplicates(rows[20_000:], 0.12, eps=0.2, rng=0, **options)
    assert count.samples and not count.exact
    assert count.lower <= truth <= count.upper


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
    exact = sl.deduplicate(X, 1, delta=0)
    count = sl.estimate_duplicates(X, 1, rng=0)
    assert count.converged
    assert count.lower <= len(exact.removed) <= count.upper
    assert count.queries <= 1.5 * exact.queries


def test_the_bounds_hold_within_a_query_budget():
    X = with_copies(30_000, 0.3, np.random.default_rng(0))
    for budget in 0, 1000, 10**7:
        count = sl.estimate_duplicates(X, 0.5, rng=0, max_queries=budget)
        assert count.queries <= budget
        assert count.lower <= 9000 <= count.upper
        assert not count.converged and "not converged" in repr(count)
    assert count.upper < 2 * count.lower


def test_the_repr_and_the_share_of_a_result():
    count = pickle.loads(pickle.dumps(sl.estimate_duplicates([0, 1, 5, 9], 1)))
    assert repr(count) == "DuplicateEstimate(1 of 4 rows would go (25.0%), exact)"
    assert sl.estimate_duplicates([], 1).share == 0


@pytest.mark.parametrize(("n", "dims", "max_rounds"), [(600_000, 2, 3), (60_000, 8, 99)])
def test_the_estimator_soon_abandons_the_oracle_on_a_chain(n, dims, max_rounds, monkeypatch):
    """The oracle's rounds take few queries but much time, so this counts the rounds."""
    rounds = []
    advance = scans.advance

    def counted_advance(*args, **options):
        rounds.append(1)
        return advance(*args, **options)

    monkeypatch.setattr(scans, "advance", counted_advance)
    X = np.pad(0.6 * np.arange(n)[:, None], ((0, 0), (0, dims - 1)))
    result = sl.estimate_duplicates(X, 1, rng=0)
    assert result.exact and result.estimate == n // 2
    assert 0 < len(rounds) <= max_rounds
