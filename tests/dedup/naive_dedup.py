"""Deduplication one row at a time, from tables of float64 distances."""

import numpy as np

FIELDS = "kept", "mask", "match", "representative", "distance"


def order_of(keep, n, seed=None):
    if isinstance(keep, str):
        orders = {"first": range(n), "last": range(n)[::-1]}
        return orders[keep] if keep in orders else np.random.default_rng(seed).permutation(n)
    return sorted(range(n), key=lambda row: (-keep[row].item(), row))


def deduplicate(gaps, radius, order, cross=None, within=True):
    """`gaps` are among the rows, and `cross` from each row to those of `against`."""
    n, kept = len(gaps), []
    match, representative, distance = np.full(n, -1), np.full(n, -1), np.zeros(n)
    for row in order:
        if cross is not None and (near := np.flatnonzero(cross[row] <= radius)).size:
            match[row], distance[row] = near[0], cross[row, near[0]]
        elif within and (near := np.flatnonzero(gaps[row, kept] <= radius)).size:
            representative[row], distance[row] = kept[near[0]], gaps[row, kept[near[0]]]
        else:
            representative[row] = row
            kept.append(row)
    mask = representative == np.arange(n)
    return dict(
        zip(FIELDS, (np.flatnonzero(mask), mask, match, representative, distance), strict=True)
    )


def assert_equal(result, expected, tolerance=0.0):
    """`expected` is another result, or the dictionary of `deduplicate`."""
    expected = expected if isinstance(expected, dict) else vars(expected)
    for name in FIELDS[:-1]:
        assert np.array_equal(getattr(result, name), expected[name]), name
    assert np.allclose(result.distance, expected["distance"], 1e-12, tolerance)
