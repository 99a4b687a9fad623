"""Inputs with planted pairs, for each LSH family.

The rows of the first half are far apart, and row `i` of the second half is the partner of row `i`.
A partner lies just within the radius, or just beyond it where the mask `outside` is set. Each
generator returns the rows, the radius and the metric.
"""

import numpy as np
from scipy import sparse


def unit_pairs(angles, rng, dims=64):
    """Random unit vectors, and partners at these angles from them."""
    rows, normals = rng.standard_normal((2, len(angles), dims))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    normals -= rows * (rows * normals).sum(axis=1, keepdims=True)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return rows, rows * np.cos(angles)[:, None] + normals * np.sin(angles)[:, None]


def _radius_factors(outside):
    return np.where(outside, 1 + 1e-9, 1 - 1e-9)


def cosine(outside, rng):
    rows, partners = unit_pairs(np.arccos(1 - 0.05 * _radius_factors(outside)), rng)
    return np.vstack([rows, 3 * partners]), 0.05, "cosine"


def common_direction(outside, rng):
    """Unit vectors in a narrow cone, whose rows all have the same distance from their centre."""
    rows = np.vstack(unit_pairs(np.arccos(1 - 0.05 * _radius_factors(outside)), rng))
    return np.column_stack([rows, np.full(len(rows), 2.0)]), 0.01, "cosine"


def angular(outside, rng):
    return np.vstack(unit_pairs(0.2 * _radius_factors(outside), rng)), 0.2, "angular"


def euclidean(outside, rng):
    rows = 1000 + rng.normal(size=(len(outside), 64))
    directions, _ = unit_pairs(np.zeros(len(outside)), rng)
    partners = rows + 1.5 * _radius_factors(outside)[:, None] * directions
    return np.vstack([rows, partners]), 1.5, "euclidean"


def _as_sparse(rows, partners, rng):
    """Both halves as sparse rows. Each pair uses its own few of a million columns."""
    n_pairs, width = rows.shape
    columns = 97 * (40 * np.arange(width) + rng.integers(40, size=(n_pairs, width)))
    data = np.vstack([rows, partners]).ravel()
    indices = np.tile(columns.ravel(), 2)
    indptr = np.arange(2 * n_pairs + 1) * width
    return sparse.csr_array((data, indices, indptr), shape=(2 * n_pairs, 10**6))


def sparse_cosine(outside, rng):
    rows, partners = unit_pairs(np.arccos(1 - 0.02 * _radius_factors(outside)), rng, dims=24)
    return _as_sparse(rows, partners, rng), 0.02, "cosine"


def sparse_euclidean(outside, rng):
    rows, partners = unit_pairs(2 * np.arcsin(0.075 * _radius_factors(outside)), rng, dims=24)
    return _as_sparse(rows, partners, rng), 0.15, "euclidean"


def _changed_columns(outside, width, n_changed, rng):
    """For each pair, a mask of `n_changed` random columns, or of one more if it is `outside`."""
    counts = np.where(outside, n_changed + 1, n_changed)
    return rng.permuted(np.arange(width) < counts[:, None], axis=1)


def sparse_jaccard(outside, rng):
    dropped = _changed_columns(outside, width=20, n_changed=4, rng=rng)
    return _as_sparse(np.ones(dropped.shape), np.where(dropped, 0.0, 1.0), rng), 0.2, "jaccard"


def weighted_jaccard(outside, rng):
    """Counts that add up to 50. A partner lacks 5 of those, or 6 if it is `outside`."""
    counts = np.tile([4.0, 3, 2, 1], (len(outside), 5))
    partners = counts.copy()
    partners[:, [0, 3]] = 0
    partners[outside, 1] -= 1
    return _as_sparse(counts, partners, rng), 0.1, "weighted_jaccard"


def sparse_hamming(outside, rng):
    changed = _changed_columns(outside, width=20, n_changed=2, rng=rng)
    return _as_sparse(np.ones(changed.shape), np.where(changed, 2.0, 1.0), rng), 2e-6, "hamming"


def bit_jaccard(outside, rng):
    rows, _, _ = sparse_jaccard(outside, rng)
    rows = sparse.csr_array((rows.data != 0, rows.indices // 97, rows.indptr), (rows.shape[0], 800))
    return np.packbits(rows.toarray(), axis=1), 0.2, "bit_jaccard"


def hamming(outside, rng):
    rows = rng.integers(100, size=(len(outside), 40), dtype=np.uint8)
    changed = _changed_columns(outside, width=40, n_changed=4, rng=rng)
    return np.vstack([rows, np.where(changed, rows + 1, rows)]), 0.1, "hamming"


def bit_hamming(width, radius):
    def generate(outside, rng):
        rows = rng.integers(256, size=(len(outside), width // 8), dtype=np.uint8)
        flips = np.packbits(_changed_columns(outside, width, radius, rng), axis=1)
        return np.vstack([rows, rows ^ flips]), radius, "bit_hamming"

    return generate


FAMILIES = {
    "cosine": cosine,
    "common direction": common_direction,
    "angular": angular,
    "euclidean": euclidean,
    "hamming": hamming,
    "bit_jaccard": bit_jaccard,
    "sparse_cosine": sparse_cosine,
    "sparse_euclidean": sparse_euclidean,
    "sparse_jaccard": sparse_jaccard,
    "sparse_hamming": sparse_hamming,
    "weighted_jaccard": weighted_jaccard,
    "64 bits": bit_hamming(width=64, radius=4),
    "192 bits": bit_hamming(width=192, radius=20),
    "512 bits": bit_hamming(width=512, radius=30),
}


def planted(name, n_inside, n_outside, seed=0):
    """`X`, a radius and a metric. Only the first `n_inside` pairs are within the radius."""
    outside = np.arange(n_inside + n_outside) >= n_inside
    return FAMILIES[name](outside, np.random.default_rng(seed))
