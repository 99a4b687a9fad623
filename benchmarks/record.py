"""Prints a digest of the result, the queries, the passes and the time of a call on each route.

The seeds are fixed, so on one CPU a change that should not be visible moves only the last column.
"""

import hashlib
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial.distance import pdist

import families
import real_data
import sublinear as sl

FIELDS = "representative", "match", "cluster", "estimate", "lower", "upper", "radius", "edges"


def calls_on(name, X, radius, metric, **options):
    options["rng"] = 0
    n = X.shape[0]
    dedup = partial(sl.deduplicate, X, radius, metric, **options)
    count = partial(sl.estimate_duplicates, X, radius, metric, **options)
    size = partial(sl.estimate_mis, sl.radius_graph(X, radius, metric), **options)
    yield f"{name}: deduplicate", dedup
    yield f"{name}: recall", partial(dedup, recall=0.9, keep="random")
    yield f"{name}: by", partial(dedup, by=np.arange(n) % 3)
    yield f"{name}: clusters", partial(sl.cluster_duplicates, X, radius, metric, **options)
    yield f"{name}: estimate_duplicates", count
    yield f"{name}: the same on a budget", partial(count, max_queries=20 * n)
    yield f"{name}: estimate_mis", size
    yield f"{name}: the same on a budget", partial(size, max_queries=20 * n)
    radii = radius * np.array([0.5, 1, 2])
    yield f"{name}: mis_curve", partial(sl.mis_curve, X, radii, metric=metric, **options)
    if metric not in ("precomputed", "shortest_path"):
        leaks = partial(sl.deduplicate, X[: n // 2], radius, metric, against=X[n // 2 :], **options)
        yield f"{name}: against", leaks


def all_calls(folder):
    rng = np.random.default_rng(0)
    vectors = families.near_vectors(150_000, 64, 0.1)
    points = rng.random((2**21, 2))
    np.save(folder / "vectors.npy", vectors[:60_000])
    stored = np.load(folder / "vectors.npy", mmap_mode="r")
    yield from calls_on("vectors", vectors, 0.1, "cosine")
    yield from calls_on("stored", stored, 0.1, "cosine", memory="8 MB")
    yield from calls_on("hashes", families.near_hashes(300_000, 0.2, 3), 3, "bit_hamming")
    yield from calls_on("points", points, 3e-4, "euclidean")
    yield from calls_on("shingles", sl.shingles(real_data.paragraphs()[::4]), 0.3, "jaccard")
    yield "matrix", partial(sl.deduplicate, pdist(points[:2000]), 0.01, "precomputed")
    search = partial(sl.radius_for_size, size=30_000, metric="cosine", rng=0)
    yield "vectors: radius_for_size", partial(search, vectors[:60_000])
    yield "stored: radius_for_size", partial(search, stored, memory="8 MB")
    pairs = families.paired_halves(20_000)
    for name, X in ("points", points[:20_000]), ("vectors", vectors[:20_000, :6]):
        yield f"{name}: forest estimate", partial(sl.estimate_steiner_forest, X, pairs, rng=0)
    yield "points: forest", partial(sl.steiner_forest, points[:20_000], pairs)


def main():
    with tempfile.TemporaryDirectory() as folder:
        for name, call in all_calls(Path(folder)):
            call()  # compiles
            start = time.perf_counter()
            result = call()
            seconds = time.perf_counter() - start
            values = [np.asarray(getattr(result, field, 0)).tobytes() for field in FIELDS]
            digest = hashlib.sha256(b"".join(values)).hexdigest()[:8]
            passes = getattr(result, "passes", 0)
            print(f"{name:36}{digest}{result.queries:16,}{passes:4}{seconds:8.3f}", flush=True)


if __name__ == "__main__":
    main()
