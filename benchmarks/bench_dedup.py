"""Times whole deduplication calls against their peers, and against our own exact search.

"Bare BLAS" is the time for the float32 products of each kept row with the kept rows before it,
extrapolated from the best rate that a large matrix product reached.
"""

import math
import tracemalloc
from functools import partial

import numpy as np
import pytest

import families
import peers
import real_data
import sublinear as sl
from conftest import timed


def exact_kept(X, radius, metric):
    """The rows that `deduplicate` should keep, found by exact search."""
    return sl.greedy_mis(sl.radius_graph(X, radius, metric), order=np.arange(len(X)))


@pytest.fixture
def sentences(sized):
    return real_data.sentences()[: sized(100_000, None)]


def test_sentences(table, sentences):
    X = sentences
    blas_rates = []
    (result, seconds), (_, tenth_seconds), (count, estimate_seconds), _ = table.time_interleaved(
        lambda: sl.deduplicate(X, 0.1, "cosine", rng=0),
        lambda: sl.deduplicate(X[: len(X) // 10], 0.1, "cosine", rng=0),
        lambda: sl.estimate_duplicates(X, 0.1, "cosine", rng=0),
        lambda: blas_rates.append(peers.blas_rate(dims=256)),
        rounds=2,
    )
    kept, exact_seconds = timed(lambda: exact_kept(X, 0.1, "cosine"))
    n_removed = len(X) - len(kept)
    assert np.array_equal(kept, result.kept)
    assert count.lower <= n_removed <= count.upper
    blas_seconds = len(kept) ** 2 / 2 / max(*blas_rates, peers.blas_rate(dims=256))
    work = f"{len(X):,} sentences, cosine 0.1"
    row = partial(table.row, peer="bare BLAS", peer_seconds=blas_seconds)
    row(f"{work}: deduplicate", seconds, goal=30)
    row(f"{work}: estimate_duplicates", estimate_seconds, goal=250)
    row(f"{work}: greedy_mis", exact_seconds, goal=14)
    table.note(f"{work}: {n_removed:,} removed; exponent {math.log10(seconds / tenth_seconds):.2f}")


def n_left(X, kept, radius):
    """The duplicates that a result leaves in: the rows that `deduplicate` still removes from it."""
    return len(sl.deduplicate(X[kept], radius, "cosine", rng=0).removed)


def compare_with_kmeans(table, work, X, radius, goals, n_clusters=2048):
    """Add rows for a recall of 0.95 and for the exact result, beside the k-means recipe."""
    deduplicate = partial(sl.deduplicate, X, radius, "cosine", rng=0)
    *ours, (peer_kept, peer_seconds) = table.time_interleaved(
        partial(deduplicate, recall=0.95),
        partial(deduplicate, delta=0.001),
        deduplicate,
        lambda: peers.kmeans_recipe(X, radius, n_clusters),
        rounds=3,
    )
    (fast, fast_seconds), (_, likely_seconds), (exact, seconds) = ours
    work = f"{len(X):,} {work}, cosine {radius}"
    row = partial(table.row, peer="SuperKMeans recipe", peer_seconds=peer_seconds)
    row(f"{work}: recall 0.95", fast_seconds, goal=goals[0])
    row(f"{work}: exact, at delta=0.001", likely_seconds, goal=goals[1])
    row(f"{work}: exact", seconds)
    table.note(
        f"{work}: of {len(exact.removed):,} duplicates, recall 0.95 leaves "
        f"{n_left(X, fast.kept, radius):,}, and the recipe {n_left(X, peer_kept, radius):,}"
    )


@pytest.mark.parametrize(("radius", "goals"), [(0.05, (3, 1)), (0.1, (3, 1)), (0.2, (1.5, None))])
def test_recall(table, sentences, radius, goals):
    compare_with_kmeans(table, "sentences", sentences, radius, goals)


def test_transformer_embeddings(table):
    pytest.importorskip("sentence_transformers")
    X = real_data.transformer_sentences(100_000)
    compare_with_kmeans(table, "MiniLM embeddings", X, 0.1, goals=(None, None), n_clusters=512)


def test_a_common_direction(table, sentences):
    """Adding twice a fixed unit vector gives nearly the same duplicates at a fifth the radius."""
    direction = gaussian(1, dims=256)
    in_a_cone = peers.normalised(sentences) + 2 * peers.normalised(direction)
    (result, seconds), (plain, plain_seconds) = table.time_interleaved(
        lambda: sl.deduplicate(in_a_cone, 0.02, "cosine", rng=0),
        lambda: sl.deduplicate(sentences, 0.1, "cosine", rng=0),
        rounds=2,
    )
    assert len(result.removed) == pytest.approx(len(plain.removed), rel=0.05)
    work = f"{len(sentences):,} sentences with a common direction"
    table.row(work, seconds, peer="without it", peer_seconds=plain_seconds, goal=1 / 1.2)


@pytest.mark.parametrize("peer", [peers.ivf_greedy, peers.semhash_kept])
def test_approximate_recipes(table, sentences, peer):
    X = sentences[:100_000] if peer is peers.semhash_kept else sentences  # all would take minutes
    result, seconds = table.time(lambda: sl.deduplicate(X, 0.1, "cosine", rng=0), rounds=1)
    peer_kept, peer_seconds = timed(lambda: peer(X, 0.1))
    n_missed = n_left(X, peer_kept, 0.1)
    work = f"{len(X):,} sentences, {len(result.removed):,} duplicates; the peer misses {n_missed:,}"
    table.row(work, seconds, peer=peer.__name__, peer_seconds=peer_seconds, goal=1)


def test_a_wide_radius(table, sized):
    X = real_data.sentences()[: sized(50_000, 200_000)]
    rate_before = peers.blas_rate(dims=256)
    kept, seconds = table.time(lambda: exact_kept(X, 0.35, "cosine"), rounds=1)
    blas_seconds = len(kept) ** 2 / 2 / max(rate_before, peers.blas_rate(dims=256))
    work = f"{len(X):,} sentences, cosine 0.35: greedy_mis"
    table.row(work, seconds, peer="bare BLAS", peer_seconds=blas_seconds, goal=2)


def near_hashes(n):
    return families.near_hashes(n, fraction=0.1, max_flips=6)


def test_short_hashes(table, sized):
    X = near_hashes(sized(10**6, 10**7))
    result, seconds = table.time(lambda: sl.deduplicate(X, 4, "bit_hamming", rng=0), rounds=1)
    peer_kept, peer_seconds = timed(
        lambda: peers.multi_hash_greedy(X, radius=4, n_tables=3, key_bits=21, n_flips=1)
    )
    assert np.array_equal(result.kept, peer_kept)
    work = f"{len(X):,} 64-bit hashes within 4 bits"
    table.row(work, seconds, peer="IndexBinaryMultiHash", peer_seconds=peer_seconds, goal=3)


def gaussian(n, dims=128):
    return np.random.default_rng(0).standard_normal((n, dims), np.float32)


def chain(n):
    """Rows along a line, 0.6 apart. At radius 1, whether a row stays depends on the row before."""
    X = gaussian(n, dims=32) / 100
    X[:, 0] = 0.1 + 0.6 * np.arange(n)
    return X


def by_first_column(X):
    return X[np.argsort(X[:, 0])]


# For each input: a function that makes it from a nominal size, the radius, and the metric.
AWKWARD = {
    "a wide radius": (lambda n: real_data.sentences()[: n // 2], 0.35, "cosine"),
    "a common direction": (lambda n: gaussian(n) + 3, 0.02, "cosine"),
    "copies of one row": (lambda n: gaussian(1).repeat(5 * n, axis=0), 0.1, "cosine"),
    "sorted sentences": (lambda n: by_first_column(real_data.sentences()[:n]), 0.1, "cosine"),
    "a chain": (lambda n: chain(n // 2), 1, "euclidean"),
    "a chain in the plane": (lambda n: chain(5 * n)[:, :2].copy(), 1, "euclidean"),
    "world places": (lambda n: real_data.places(), 10, "great_circle"),
    "molecules": (lambda n: real_data.molecules("test")[:n], 0.3, "bit_jaccard"),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_input(table, sized, name):
    make, radius, metric = AWKWARD[name]
    X = make(sized(50_000, 200_000))
    (result, seconds), (kept, exact_seconds), (count, estimate_seconds) = table.time_interleaved(
        partial(sl.deduplicate, X, radius, metric, rng=0),
        partial(exact_kept, X, radius, metric),
        partial(sl.estimate_duplicates, X, radius, metric, rng=0),
        rounds=3,
    )
    assert np.array_equal(kept, result.kept)
    assert count.lower <= len(X) - len(kept) <= count.upper
    work = f"{len(X):,} rows, {name}"
    table.row(
        f"{work}: deduplicate", seconds, peer="greedy_mis", peer_seconds=exact_seconds, goal=0.87
    )
    table.row(
        f"{work}: estimate", estimate_seconds, peer="deduplicate", peer_seconds=seconds, goal=0.67
    )


def half_in_a_cluster(n, spread):
    """Rows of which every other one lies within about `spread` of one point."""
    X = gaussian(n)
    X[::2] = X[0] + spread * X[::2]
    return X


# For each input: a function that makes its rows, and the radius under the cosine distance.
LEAKS = {
    "sentences": (lambda n: real_data.sentences()[:n], 0.1),
    "sentences at a wide radius": (lambda n: real_data.sentences()[:n], 0.35),
    "copies of one row": (lambda n: half_in_a_cluster(n, 0), 0.05),
    "near copies of one row": (lambda n: half_in_a_cluster(n, 0.02), 0.05),
}


@pytest.mark.parametrize("name", LEAKS)
def test_the_nearest_match(table, sized, name):
    """The peer is an exact count of the leaks, which stops at each row's first match."""
    make, radius = LEAKS[name]
    rows = np.random.default_rng(0).permutation(make(sized(60_000, 300_000)))
    X, reference = np.split(rows, [len(rows) // 5])
    X = X + 1e-3 * X.std() * gaussian(*X.shape)  # an exact copy would end its search early
    options = {"against": reference, "within": False, "delta": 1e-6, "rng": 0}
    (result, seconds), (count, count_seconds) = table.time_interleaved(
        partial(sl.deduplicate, X, radius, "cosine", **options),
        partial(sl.estimate_duplicates, X, radius, "cosine", eps=1e-9, **options),
        rounds=3,
    )
    assert count.lower == len(result.removed) == count.upper
    leaks = result.removed[:200]
    cosines = peers.normalised(X[leaks]) @ peers.normalised(reference).T
    assert np.allclose(result.distance[leaks], 1 - cosines.max(axis=1), atol=1e-5)
    work = f"{len(X):,} rows against {len(reference):,}, {name}: {len(result.removed):,} leaks"
    goal = None if name.startswith("near") else 1 / 1.5
    table.row(work, seconds, peer="any match", peer_seconds=count_seconds, goal=goal)


@pytest.mark.parametrize("name", ["sentences", "hashes", "molecules"])
def test_memory(table, sized, name):
    X, radius, metric = {
        "sentences": lambda: (real_data.sentences()[: sized(200_000, None)], 0.1, "cosine"),
        "hashes": lambda: (near_hashes(sized(10**6, 10**7)), 4, "bit_hamming"),
        "molecules": lambda: (real_data.molecules("test"), 0.15, "bit_jaccard"),
    }[name]()
    sl.deduplicate(X[:150_000], radius, metric, rng=0)  # compiles
    tracemalloc.start()
    table.benchmark.pedantic(sl.deduplicate, args=(X, radius, metric), kwargs={"rng": 0}, rounds=1)
    peak = tracemalloc.get_traced_memory()[1] / len(X)
    tracemalloc.stop()
    allowed = X[0].nbytes + 200
    assert peak <= allowed
    table.note(f"deduplicate, {len(X):,} {name}: {peak:.0f} bytes a row (allowed: {allowed})")
