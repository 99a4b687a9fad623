"""Deduplication beside its peers, and beside our own certain scan. Whole calls are timed.

"Bare BLAS" is the float32 products of each kept row with those before it, at the best rate seen.
"""

import math
import tracemalloc
from functools import partial

import numpy as np
import pytest

import peers
import real_data
import sublinear as sl
from conftest import timed


def certain(X, radius, metric):
    return sl.greedy_mis(sl.radius_graph(X, radius, metric), order=np.arange(len(X)))


@pytest.fixture
def sentences(sized):
    return real_data.sentences()[: sized(100_000, None)]


def test_sentences(table, sentences):
    X, work = sentences, f"{len(sentences):,} sentences, cosine 0.1"
    rates = []
    (result, seconds), (_, tenth), (count, estimate), _ = table.in_turn(
        lambda: sl.deduplicate(X, 0.1, "cosine", rng=0),
        lambda: sl.deduplicate(X[: len(X) // 10], 0.1, "cosine", rng=0),
        lambda: sl.estimate_duplicates(X, 0.1, "cosine", rng=0),
        lambda: rates.append(peers.blas_rate(256)),
        rounds=2,
    )
    kept, scan = timed(lambda: certain(X, 0.1, "cosine"))
    assert np.array_equal(kept, result.kept) and count.lower <= len(X) - len(kept) <= count.upper
    blas = len(kept) ** 2 / 2 / max(*rates, peers.blas_rate(256))
    table.row(f"{work}: deduplicate", seconds, "bare BLAS", blas, 30)
    table.row(f"{work}: estimate_duplicates", estimate, "bare BLAS", blas, 250)
    table.row(f"{work}: greedy_mis", scan, "bare BLAS", blas, 14)
    table.note(f"{work}: {len(X) - len(kept):,} go; exponent {math.log10(seconds / tenth):.2f}")


@pytest.mark.parametrize("peer", [peers.kmeans_recipe, peers.ivf_greedy, peers.semhash_kept])
def test_approximate_recipes(table, sentences, peer):
    X = sentences[:100_000] if peer is peers.semhash_kept else sentences  # it takes many minutes
    result, seconds = table.ours(lambda: sl.deduplicate(X, 0.1, "cosine", rng=0), rounds=1)
    theirs, slow = timed(lambda: peer(X, 0.1))
    left = len(sl.deduplicate(X[theirs], 0.1, "cosine", rng=0).removed)
    work = f"{len(X):,} sentences, of which {len(result.removed):,} go"
    table.row(f"{work}; the peer leaves {left:,} in", seconds, peer.__name__, slow, 1)


def test_a_wide_radius(table, sized):
    X = real_data.sentences()[: sized(50_000, 200_000)]
    before = peers.blas_rate(256)
    kept, seconds = table.ours(lambda: certain(X, 0.35, "cosine"), rounds=1)
    blas = len(kept) ** 2 / 2 / max(before, peers.blas_rate(256))
    table.row(f"{len(X):,} sentences, cosine 0.35: greedy_mis", seconds, "bare BLAS", blas, 2)


def near_hashes(n):
    """Random 64-bit hashes. A tenth are copies of others, with up to 6 bits flipped."""
    rng = np.random.default_rng(0)
    hashes, copies = rng.integers(2**64, size=n, dtype=np.uint64), rng.choice(n, n // 10, False)
    flips = np.uint64(1) << rng.integers(64, size=(len(copies), 6), dtype=np.uint64)
    flips *= rng.random(flips.shape) < 0.5
    hashes[copies] = hashes[rng.integers(n, size=len(copies))] ^ np.bitwise_xor.reduce(flips, 1)
    return hashes.view(np.uint8).reshape(n, 8)


def test_short_hashes(table, sized):
    X = near_hashes(sized(10**6, 10**7))
    result, seconds = table.ours(lambda: sl.deduplicate(X, 4, "bit_hamming", rng=0), rounds=1)
    theirs, slow = timed(lambda: peers.multi_hash_greedy(X, 4, 3, 21, 1))
    assert np.array_equal(result.kept, theirs)
    table.row(f"{len(X):,} 64-bit hashes within 4 bits", seconds, "IndexBinaryMultiHash", slow, 3)


def gaussian(n, dims=128):
    return np.random.default_rng(0).standard_normal((n, dims), np.float32)


def chain(n):
    X = gaussian(n, 32) / 100
    X[:, 0] = 0.6 * np.arange(n)
    return X


def by_first_column(X):
    return X[np.argsort(X[:, 0])]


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
    make, *how = AWKWARD[name]
    X = make(sized(50_000, 200_000))
    (result, seconds), (kept, scan), (count, estimate) = table.in_turn(
        partial(sl.deduplicate, X, *how, rng=0),
        partial(certain, X, *how),
        partial(sl.estimate_duplicates, X, *how, rng=0),
        rounds=3,
    )
    assert np.array_equal(kept, result.kept) and count.lower <= len(X) - len(kept) <= count.upper
    table.row(f"{len(X):,} rows, {name}: deduplicate", seconds, "greedy_mis", scan, 0.87)
    table.row(f"{len(X):,} rows, {name}: estimate", estimate, "deduplicate", seconds, 0.67)


@pytest.mark.parametrize("name", ["sentences", "hashes", "molecules"])
def test_memory(table, sized, name):
    X, *how = {
        "sentences": lambda: (real_data.sentences()[: sized(200_000, None)], 0.1, "cosine"),
        "hashes": lambda: (near_hashes(sized(10**6, 10**7)), 4, "bit_hamming"),
        "molecules": lambda: (real_data.molecules("test"), 0.15, "bit_jaccard"),
    }[name]()
    sl.deduplicate(X[:150_000], *how, rng=0)  # compiles
    tracemalloc.start()
    table.benchmark.pedantic(sl.deduplicate, (X, *how), {"rng": 0}, rounds=1)
    peak, allowed = tracemalloc.get_traced_memory()[1] / len(X), X[0].nbytes + 200
    tracemalloc.stop()
    assert peak <= allowed
    table.note(f"deduplicate, {len(X):,} {name}: {peak:.0f} bytes a row (allowed: {allowed})")
