"""Rows that are far apart, each with a partner at a chosen distance, for each family of hashes."""

import numpy as np
from scipy import sparse


def _turned(count, angles, rng, dims=64):
    """Unit vectors, and others at these angles from them."""
    rows, aside = rng.standard_normal((2, count, dims))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    aside -= rows * (rows * aside).sum(axis=1, keepdims=True)
    aside /= np.linalg.norm(aside, axis=1, keepdims=True)
    return rows, rows * np.cos(angles)[:, None] + aside * np.sin(angles)[:, None]


def _nudge(outside):
    return np.where(outside, 1 + 1e-9, 1 - 1e-9)


def cosine(outside, rng):
    rows, partners = _turned(len(outside), np.arccos(1 - 0.05 * _nudge(outside)), rng)
    return np.vstack([rows, 3 * partners]), 0.05, "cosine"


def angular(outside, rng):
    return np.vstack(_turned(len(outside), 0.2 * _nudge(outside), rng)), 0.2, "angular"


def euclidean(outside, rng):
    rows, steps = (
        1000 + rng.normal(size=(len(outside), 64)),
        _turned(len(outside), outside * 0, rng)[0],
    )
    return np.vstack([rows, rows + 1.5 * _nudge(outside)[:, None] * steps]), 1.5, "euclidean"


def _spread(rows, partners, rng):
    """Both halves as sparse rows: each pair has its own few of many columns."""
    count, width = rows.shape
    columns = 97 * (40 * np.arange(width) + rng.integers(40, size=(count, width)))
    entries = np.vstack([rows, partners]).ravel(), np.tile(columns.ravel(), 2)
    return sparse.csr_array((*entries, np.arange(2 * count + 1) * width), (2 * count, 10**6))


def sparse_cosine(outside, rng):
    halves = _turned(len(outside), np.arccos(1 - 0.02 * _nudge(outside)), rng, 24)
    return _spread(*halves, rng), 0.02, "cosine"


def sparse_euclidean(outside, rng):
    halves = _turned(len(outside), 2 * np.arcsin(0.075 * _nudge(outside)), rng, 24)
    return _spread(*halves, rng), 0.15, "euclidean"


def _changed(outside, width, most, rng):
    """For each pair, `most` of the columns, or one more."""
    return rng.permuted(np.arange(width) < most + outside[:, None], axis=1)


def sparse_jaccard(outside, rng):
    lost = _changed(outside, 20, 4, rng)
    return _spread(np.ones(lost.shape), 1.0 * ~lost, rng), 0.2, "jaccard"


def weighted_jaccard(outside, rng):
    """Counts that add up to 50. The partner lacks a 4 and a 1, or one more."""
    counts = np.tile([4.0, 3, 2, 1], (len(outside), 5))
    partners = counts * ~np.isin(np.arange(20), [0, 3])
    partners[:, 1] -= outside
    return _spread(counts, partners, rng), 0.1, "weighted_jaccard"


def sparse_hamming(outside, rng):
    changed = _changed(outside, 20, 2, rng)
    return _spread(np.ones(changed.shape), 1.0 + changed, rng), 2e-6, "hamming"


def bit_jaccard(outside, rng):
    rows = sparse_jaccard(outside, rng)[0]
    rows = sparse.csr_array((rows.data != 0, rows.indices // 97, rows.indptr), (rows.shape[0], 800))
    return np.packbits(rows.toarray(), axis=1), 0.2, "bit_jaccard"


def hamming(outside, rng):
    rows = rng.integers(100, size=(len(outside), 40), dtype=np.uint8)
    return np.vstack([rows, rows + _changed(outside, 40, 4, rng)]), 0.1, "hamming"


def bit_hamming(width, radius):
    def make(outside, rng):
        rows = rng.integers(256, size=(len(outside), width // 8), dtype=np.uint8)
        flips = np.packbits(_changed(outside, width, radius, rng), axis=1)
        return np.vstack([rows, rows ^ flips]), radius, "bit_hamming"

    return make


FAMILIES = {
    make.__name__: make
    for make in (
        *(cosine, angular, euclidean, hamming, bit_jaccard),
        *(sparse_cosine, sparse_euclidean, sparse_jaccard, sparse_hamming, weighted_jaccard),
    )
} | {f"{bits} bits": bit_hamming(bits, most) for bits, most in [(64, 4), (192, 20), (512, 30)]}


def planted(name, inside, outside, seed=0):
    """`X`, a radius and a metric. Of its two halves, the first `inside` rows are neighbours."""
    return FAMILIES[name](np.arange(inside + outside) >= inside, np.random.default_rng(seed))
