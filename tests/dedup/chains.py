"""Shuffled chains whose links are just inside the radius, except for a few just outside it.

Each generator returns the rows, the radius, the metric and the sparse adjacency matrix.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

N_BREAKS = 7


def _is_broken(n, rng):
    """For each row, whether its link to the row before is outside the radius."""
    return np.isin(np.arange(n), rng.choice(np.arange(1, n), N_BREAKS, replace=False))


def _step_factors(n, rng):
    return np.where(_is_broken(n, rng), 1 + 1e-8, 1 - 1e-8)


def _adjacency(X, is_near):
    """`is_near` maps a block of rows to their part of the matrix."""
    blocks = [X[start : start + 1000] for start in range(0, X.shape[0], 1000)]
    return sparse.vstack([sparse.csr_array(is_near(block)) for block in blocks])


def _pairs_within(points, radius, p=2):
    pairs = cKDTree(points).query_pairs(radius, p=p, output_type="ndarray")
    return sparse.coo_array((np.ones(len(pairs)), pairs.T), (len(points), len(points)))


def walk(dims, metric):
    """A walk that moves on along the first axis, so that it never comes back."""
    p = {"euclidean": 2, "manhattan": 1, "chebyshev": np.inf}[metric]

    def generate(n, rng):
        steps = rng.uniform(-1, 1, (n, dims))
        steps[:, 0] = dims
        steps *= (_step_factors(n, rng) / np.linalg.norm(steps, p, axis=1))[:, None]
        X = rng.permutation(steps.cumsum(axis=0))
        return X, 1.0, metric, _pairs_within(X, 1.0, p)

    return generate


def equator(n, rng):
    """Places 1 km apart, across the date line."""
    radians = 3 + (_step_factors(n, rng) / 6371.0088).cumsum()
    longitudes = (np.degrees(radians) + 180) % 360 - 180
    order = rng.permutation(n)
    adjacent = _pairs_within(6371.0088 * radians[order, None], 1.0)
    return np.column_stack([np.zeros(n), longitudes[order]]), 1.0, "great_circle", adjacent


def on_sphere(metric):
    """A random walk of unit vectors in 64 dimensions."""

    def generate(n, rng):
        X = rng.normal(size=(n, 64))
        X[0] /= np.linalg.norm(X[0])
        for row, cosine in enumerate(1 - 0.05 * _step_factors(n, rng)[1:], start=1):
            normal = X[row] - (X[row] @ X[row - 1]) * X[row - 1]
            X[row] = cosine * X[row - 1] + np.sqrt((1 - cosine**2) / (normal @ normal)) * normal
        X = rng.permutation(X)
        radius = {"cosine": 0.05, "euclidean": np.sqrt(0.1)}[metric]
        return X, radius, metric, _adjacency(X, lambda block: block @ X.T >= 0.95)

    return generate


def windows(n, rng):
    """Sets of 18 consecutive members. Each is 2 further on, at a distance of exactly 0.2, or 3."""
    starts = rng.permutation((2 + _is_broken(n, rng)).cumsum())
    columns = (starts[:, None] + np.arange(18)).ravel()
    X = sparse.csr_array((np.ones(len(columns)), columns, 18 * np.arange(n + 1)))
    return X, 0.2, "jaccard", X @ X.T >= 16


def hashes(n, rng):
    """A walk of 128 bits, of which a step flips 4, or 5."""
    flips = rng.permuted(np.arange(128) < 4 + _is_broken(n, rng)[:, None], axis=1)
    bits = rng.permutation(np.logical_xor.accumulate(flips))
    signs = np.where(bits, np.float32(1), np.float32(-1))
    adjacent = _adjacency(signs, lambda block: block @ signs.T >= 128 - 2 * 4)
    return np.packbits(bits, axis=1), 4, "bit_hamming", adjacent


CHAINS = {
    "line": walk(1, "euclidean"),
    "plane": walk(2, "manhattan"),
    "space": walk(3, "chebyshev"),
    "five dimensions": walk(5, "euclidean"),
    "equator": equator,
    "cosine": on_sphere("cosine"),
    "euclidean": on_sphere("euclidean"),
    "windows": windows,
    "hashes": hashes,
}


def chain(name, n, seed=0):
    return CHAINS[name](n, np.random.default_rng(seed))
