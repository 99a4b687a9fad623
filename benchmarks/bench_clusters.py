"""Times `cluster_duplicates`, and deduplication within keys, with two threads."""

import tracemalloc
from functools import partial

import numpy as np
import pytest

import peers
import real_data
import sublinear as sl

cluster_duplicates = partial(sl.cluster_duplicates, rng=0, workers=2)
deduplicate = partial(sl.deduplicate, rng=0, workers=2)


def compare_with_deduplicate(table, work, X, radius, metric, rounds):
    (clusters, seconds), (result, peer_seconds) = table.time_interleaved(
        lambda: cluster_duplicates(X, radius, metric),
        lambda: deduplicate(X, radius, metric),
        rounds=rounds,
    )
    assert np.array_equal(clusters.cluster, clusters.cluster[result.representative])
    work = f"Clusters of {X.shape[0]:,} {work} at {radius}"
    table.row(work, seconds, peer="deduplicate", peer_seconds=peer_seconds, goal=0.5)
    table.note(f"{work}: {clusters.n_clusters:,}; the largest has {clusters.size.max():,} rows")


@pytest.mark.parametrize("radius", [0.05, 0.1, 0.2])
def test_sentences(table, sized, radius):
    X = real_data.sentences()[: sized(100_000, None)]
    compare_with_deduplicate(table, "sentences", X, radius, "cosine", rounds=2)


@pytest.mark.parametrize(
    ("size", "unit", "radius"),
    [(3, "word", 0.2), (3, "word", 0.3), (3, "word", 0.5), (5, "char", 0.3)],
)
def test_paragraphs(table, sized, size, unit, radius):
    X = sl.shingles(real_data.paragraphs()[:: sized(4, 1)], size, unit=unit)
    compare_with_deduplicate(table, f"paragraphs, {unit} {size}-grams", X, radius, "jaccard", 3)


@pytest.mark.parametrize("km", [1, 5, 25])
def test_places(table, km):
    places = real_data.places()
    (clusters, seconds), (labels, peer_seconds) = table.time_interleaved(
        lambda: cluster_duplicates(places, km, "great_circle"),
        lambda: peers.kdtree_components_on_earth(places, km),
    )
    assert np.array_equal(np.unique(labels, return_index=True)[1][labels], clusters.cluster)
    work = f"Clusters of {len(places):,} places at {km} km"
    table.row(work, seconds, peer="query_pairs, components", peer_seconds=peer_seconds, goal=1)


@pytest.mark.parametrize(("dims", "noise"), [(2, 0), (64, 0), (64, 1e-3)])
def test_copies(table, dims, noise):
    """A ratio of 0.1 is linear time."""
    X = (1 + noise * np.random.default_rng(0).normal(size=(10**6, dims))).astype(np.float32)
    (clusters, seconds), (_, tenth_seconds) = table.time_interleaved(
        lambda: cluster_duplicates(X, 0.1), lambda: cluster_duplicates(X[: len(X) // 10], 0.1)
    )
    assert clusters.n_clusters == 1
    tracemalloc.start()
    cluster_duplicates(X, 0.1)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    work = f"Clusters of 10^6 {'near' if noise else 'exact'} copies of a row of {dims}"
    table.row(work, seconds, peer="a tenth of them", peer_seconds=tenth_seconds)
    table.note(f"{work}: {peak_bytes / len(X):.0f} bytes a row at the peak")


@pytest.mark.parametrize("radius", [0.1, 0.3, 0.6])
def test_small_keys(table, radius):
    rng = np.random.default_rng(0)
    X = rng.random((10**6, 8))
    keys = rng.integers(10**4, size=len(X))
    (result, seconds), (mask, peer_seconds) = table.time_interleaved(
        lambda: deduplicate(X, radius, by=keys), lambda: peers.loop_over_keys(X, radius, keys)
    )
    assert np.array_equal(result.mask, mask)
    work = f"10^6 rows of 8 in 10^4 keys, {len(result.removed):,} removed"
    table.row(work, seconds, peer="a loop with pdist", peer_seconds=peer_seconds, goal=3)


@pytest.mark.parametrize(("dims", "radius"), [(2, 0.001), (8, 0.3)])
def test_one_huge_key(table, dims, radius):
    rng = np.random.default_rng(0)
    X = rng.random((10**6, dims))
    one_key = np.zeros(len(X), int)
    huge_key = np.where(rng.random(len(X)) < 0.9, 0, rng.integers(10**4, size=len(X)))
    (_, peer_seconds), (_, one_seconds), (_, huge_seconds) = table.time_interleaved(
        *(partial(deduplicate, X, radius, by=keys) for keys in (None, one_key, huge_key)), rounds=9
    )
    row = partial(table.row, peer="without by", peer_seconds=peer_seconds, goal=1 / 1.2)
    row(f"10^6 rows of {dims} in one key", one_seconds)
    row(f"10^6 rows of {dims}, 90% in one key of 10^4", huge_seconds)
