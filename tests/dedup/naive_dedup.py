"""The references for deduplication and clusters, on matrices of float64 distances."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

EXACT_FIELDS = "kept", "mask", "match", "representative"


def order_of(keep, n, seed=None):
    """The order in which `keep` has the greedy visit `n` rows."""
    if isinstance(keep, str):
        orders = {"first": range(n), "last": range(n)[::-1]}
        return orders[keep] if keep in orders else np.random.default_rng(seed).permutation(n)
    return sorted(range(n), key=lambda row: (-keep[row].item(), row))


def deduplicate(distances, radius, order, to_reference=None, within=True):
    """`distances` are among the rows, and `to_reference` from each row to those of `against`."""
    n = len(distances)
    kept = []
    match = np.full(n, -1)
    representative = np.full(n, -1)
    distance = np.zeros(n)
    for row in order:
        matches = [] if to_reference is None else np.flatnonzero(to_reference[row] <= radius)
        near_kept = np.flatnonzero(distances[row, kept] <= radius) if within else []
        if len(matches):
            match[row] = matches[to_reference[row, matches].argmin()]
            distance[row] = to_reference[row, match[row]]
        elif len(near_kept):
            representative[row] = kept[near_kept[0]]
            distance[row] = distances[row, representative[row]]
        else:
            representative[row] = row
            kept.append(row)
    mask = representative == np.arange(n)
    return {
        "kept": np.flatnonzero(mask),
        "mask": mask,
        "match": match,
        "representative": representative,
        "distance": distance,
    }


def assert_equal(result, expected, tolerance=0.0):
    """`expected` is another result, or the dictionary that `deduplicate` above returns."""
    expected = expected if isinstance(expected, dict) else vars(expected)
    for name in EXACT_FIELDS:
        assert np.array_equal(getattr(result, name), expected[name]), name
    assert np.allclose(result.distance, expected["distance"], rtol=1e-12, atol=tolerance)


def clusters(adjacent):
    """The smallest row in each row's component of a dense or sparse adjacency matrix, by SciPy."""
    _, labels = connected_components(sparse.csr_array(adjacent), directed=False)
    return np.unique(labels, return_index=True)[1][labels]
