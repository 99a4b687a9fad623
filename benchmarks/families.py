"""Synthetic inputs for benchmarks and tests. `m` is the number of terminals, as in the paper."""

from pathlib import Path

import numpy as np

import sublinear as sl

FOLDER = Path(__file__).parent


def random_pairs(m, rng):
    """A random perfect matching of `m` points."""
    return rng.permutation(m)[: m // 2 * 2].reshape(-1, 2)


def mixed_scales(m, rng):
    """Points in the unit square, each with a partner at a log-uniform distance of 1e-5 to 0.1."""
    first = rng.random((m // 2, 2))
    angle = rng.uniform(0, 2 * np.pi, m // 2)
    dist = 10 ** rng.uniform(-5, -1, (m // 2, 1))
    partners = first + dist * np.column_stack([np.cos(angle), np.sin(angle)])
    return np.concatenate([first, partners]), paired_halves(m)


def forest_families(m, rng, places=None):
    """Yield `(name, X, pairs, metric)` for the standard families, with about `m` terminals each.

    If `places` (latitudes and longitudes) are given, one family is a sample of them.
    """
    yield "uniform in the plane", rng.random((m, 2)), random_pairs(m, rng), "euclidean"
    if places is not None:
        sample = places[rng.permutation(len(places))[:m]]
        yield "world places", sample, random_pairs(len(sample), rng), "great_circle"
    yield "Gaussian, 64 dimensions", rng.normal(size=(m, 64)), random_pairs(m, rng), "euclidean"
    yield "partners close by, mixed scales", *mixed_scales(m, rng), "euclidean"
    clusters = rng.random((20, 2))[rng.integers(20, size=m)] + 1e-5 * rng.normal(size=(m, 2))
    yield "20 tight, distant clusters", clusters, random_pairs(m, rng), "euclidean"
    repeated = rng.random((m // 10, 2)).repeat(10, axis=0)
    yield "each location 10 times", repeated, random_pairs(len(repeated), rng), "euclidean"
    for name, make in ("I1", sl.paper.instance_i1), ("I2", sl.paper.instance_i2):
        instance = make(levels=(m - 1).bit_length())
        yield name, instance.X, instance.pairs, "euclidean"


def one_group(m):
    """Pair point 0 with each other point, so that all `m` must be connected."""
    return np.column_stack([np.zeros(m - 1, np.int64), np.arange(1, m)])


def paired_halves(m):
    """Pair each point `i` of the first half with the point `i + m // 2`."""
    return np.arange(m // 2 * 2).reshape(2, -1).T


def hard_forests(m, rng):
    """Like `forest_families`, for inputs whose cost is hard to infer from local samples."""
    n_pairs = m // 2
    yield "one group in the plane", rng.random((m, 2)), one_group(m), "euclidean"
    hubs = np.column_stack([100.0 * (np.arange(n_pairs) // 4), np.zeros(n_pairs)])  # each 4 times
    angle = np.pi / 2 * np.arange(n_pairs)
    ends = hubs + np.column_stack([np.cos(angle), np.sin(angle)])
    yield "trips, a row for each end", np.vstack([hubs, ends]), paired_halves(m), "euclidean"
    with_outlier = rng.random((m, 2))
    with_outlier[0] = (60, 0)
    yield "one remote terminal", with_outlier, paired_halves(m), "euclidean"
    yield "Cauchy tails", rng.standard_cauchy((m, 2)), random_pairs(m, rng), "euclidean"
    line = rng.random(50)[rng.integers(50, size=m)] + 2e-3 * rng.normal(size=m)
    yield "clusters on a line", line[:, None], random_pairs(m, rng), "euclidean"
    first = rng.random(n_pairs)
    line = np.append(first, first + 10 ** rng.uniform(-5, -1, n_pairs))
    yield "mixed scales on a line", line[:, None], paired_halves(m), "euclidean"
    repeated = rng.normal(size=(m // 4, 16)).repeat(4, axis=0)
    yield "each pair 4 times, 16 dimensions", repeated, paired_halves(len(repeated)), "euclidean"
    cluster = np.arange(m) % 40
    X = 4 * rng.normal(size=(40, 64))[cluster] + rng.normal(size=(m, 64))
    pairs = np.column_stack([cluster, np.arange(m)])
    yield "a group for each cluster, 64 dimensions", X, pairs, "euclidean"


def embeddings(n, dims, rng, dtype=np.float32, out=None):
    """Unit vectors in topics of Poisson size, so that about half survive at cosine distance 0.2.

    Two rows of one topic are about 0.2 apart, so about half of such pairs are adjacent. The rows
    are made in batches, so `out` may be a memory map that is larger than memory.
    """
    out = np.empty((n, dims), dtype) if out is None else out
    order = rng.permutation(n)
    batch_size = 2**15
    for start in range(0, n, batch_size):
        rows = order[start : start + batch_size]
        topics = rng.standard_normal((max(len(rows) // 4, 1), dims), np.float32)
        vectors = topics[rng.integers(len(topics), size=len(rows))]
        vectors += 0.5 * rng.standard_normal((len(rows), dims), np.float32)
        out[rows] = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return out


def _copies_by_batch(n, fraction, rng):
    """Yield the rows that are to become copies, and their originals, a million rows at a time."""
    for start in range(0, n, 10**6):
        copies = start + np.flatnonzero(rng.random(min(10**6, n - start)) < fraction)
        yield copies, rng.integers(n, size=len(copies))


def near_hashes(n, fraction, max_flips):
    """Random 64-bit hashes. A `fraction` are copies of others, with a few bits flipped."""
    rng = np.random.default_rng(0)
    hashes = rng.integers(2**64, size=n, dtype=np.uint64)
    for copies, originals in _copies_by_batch(n, fraction, rng):
        flips = np.uint64(1) << rng.integers(64, size=(len(copies), max_flips), dtype=np.uint64)
        flips *= rng.random(flips.shape) < 0.5  # drops each flip with probability one half
        hashes[copies] = hashes[originals] ^ np.bitwise_xor.reduce(flips, axis=1)
    return hashes.view(np.uint8).reshape(n, 8)


def near_vectors(n, dims, radius, fraction=0.165):
    """Gaussian rows. A `fraction` are noisy copies of others, within about a cosine `radius`."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, dims), np.float32)
    for copies, originals in _copies_by_batch(n, fraction, rng):
        scales = np.tan(np.arccos(1 - radius * rng.random((len(copies), 1), np.float32) / 1.2))
        X[copies] = X[originals] + scales * rng.standard_normal((len(copies), dims), np.float32)
    return X


# Inputs of any size, with their radius and metric. About 15% and 30% of the rows are removed.
LARGE = {
    "hashes": lambda n: (near_hashes(n, fraction=0.165, max_flips=3), 3, "bit_hamming"),
    "points in the plane": lambda n: (
        np.random.default_rng(0).random((n, 2)),
        0.52 / n**0.5,
        "euclidean",
    ),
}


def road_graph(n, rng):
    """A planar graph with about 1.4 edges a node, whose edges are up to 30% longer than straight.

    It has a spanning tree of the Delaunay triangulation of uniform points, and some of its other
    edges, which are mostly short.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import minimum_spanning_tree
    from scipy.spatial import Delaunay

    X = rng.random((n, 2))
    triangles = Delaunay(X).simplices.astype(np.int64)
    sides = np.column_stack([triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()])
    tails, heads = np.unique(np.sort(sides, axis=1), axis=0).T
    lengths = np.linalg.norm(X[tails] - X[heads], axis=1) * rng.uniform(1, 1.3, len(tails))
    tree = minimum_spanning_tree(coo_array((lengths, (tails, heads)), (n, n))).tocoo()
    is_kept = np.isin(tails * n + heads, tree.row.astype(int) * n + tree.col)
    is_kept |= (rng.random(len(tails)) < 0.25) & (lengths < np.quantile(lengths, 0.85))
    return coo_array((lengths[is_kept], (tails[is_kept], heads[is_kept])), (n, n)).tocsr()
