"""Times each refinement of the search on the input that it is for, with it and without it.

A refinement that gains under 1.3 times on every CPU should be deleted.
"""

from functools import partial

import numpy as np
import pytest
from scipy import sparse

import peers
import real_data
import sublinear as sl
from families import LARGE, one_group, paired_halves
from sublinear._dedup import clusters, engines, matches
from sublinear._forest import area, calls, metric_forest, neighbours, terminals
from sublinear._mis import curve
from sublinear._mis.engines import joins, scans
from sublinear._mis.engines.joins import JoinEngine
from sublinear._mis.engines.scans import ScanEngine
from sublinear._scan import quantizers, tuning
from sublinear._scan.hashing import families, planning
from sublinear._scan.hashing.bitmaps import BitmapSearch
from sublinear._scan.streaming import query_tables, scanner
from sublinear._support.run import Run

deduplicate = partial(sl.deduplicate, rng=0)
estimate_forest = partial(sl.estimate_steiner_forest, rng=0)


def estimate_mis(X, radius, metric=None, **options):
    return sl.estimate_mis(sl.radius_graph(X, radius, metric), rng=0, **options)


class Stored:
    """Rows that can be read only in passes."""

    def __init__(self, rows):
        self.shape = rows.shape
        self.dtype = rows.dtype
        self._rows = rows

    def __getitem__(self, key):
        return self._rows[key]


def stored_sentences(n, dims):
    return Stored(real_data.sentences()[:n, :dims].copy())


def near_the_centre(rng):
    X = peers.normalised(rng.standard_normal((300_000, 128), np.float32))
    X[::30] *= 0.45
    return partial(deduplicate, X + 5, 0.25)


def hashes_in_clusters(rng):
    X = rng.integers(2**64, size=10**6, dtype=np.uint64)
    copies = np.flatnonzero(rng.random(len(X)) < 0.4)
    flips = np.uint64(1) << rng.integers(64, size=(2, len(copies)), dtype=np.uint64)
    X[copies] = X[rng.integers(20, size=len(copies))] ^ (flips[0] | flips[1])
    return partial(deduplicate, X, 4, "bit_hamming")


def long_hashes(rng):
    return partial(
        deduplicate, rng.integers(256, size=(300_000, 64), dtype="u1"), 16, "bit_hamming"
    )


def large_sets(rng):
    n = 200_000
    columns = rng.integers(10_000, size=200 * n)
    X = sparse.csr_array((np.ones(len(columns), bool), columns, 200 * np.arange(n + 1)))
    return partial(deduplicate, X, 0.3, "jaccard")


def counts(rng):
    X = rng.poisson(2, (200_000, 256)) * (rng.random((200_000, 256)) < 0.15)
    return partial(deduplicate, X.astype(np.uint8), 0.2, "weighted_jaccard")


def vectors_in_clusters(rng):
    X = rng.standard_normal((800_000, 128), np.float32)
    copies = rng.random(len(X)) < 0.4
    X[copies] = X[rng.integers(200, size=copies.sum())] + 0.4 * X[copies]
    return partial(deduplicate, X, 0.15, "cosine")


def wide_vectors(rng):
    return partial(deduplicate, rng.standard_normal((200_000, 1024), np.float32), 0.1, "cosine")


def low_rank(rng):
    X = rng.normal(size=(60_000, 32)) @ rng.normal(size=(32, 384))
    X += 0.3 * rng.normal(size=X.shape)
    return partial(deduplicate, X.astype(np.float32), 0.3, "cosine", delta=0)


def character_shingles(rng):
    return partial(estimate_mis, sl.shingles(real_data.paragraphs()[::2], 5, unit="char"), 0.3)


def chain(rng):
    X = np.column_stack([0.6 * np.arange(10**6), 0.1 * rng.random(10**6)])
    return partial(sl.estimate_duplicates, X, 1, rng=0)


def wide_curve(rng):
    radii = np.linspace(0.2, 0.8, 20)
    return partial(sl.mis_curve, real_data.sentences()[:100_000], radii, metric="cosine", rng=0)


def leaks_in_clusters(rng):
    X = rng.normal(size=(30, 128))[rng.integers(30, size=90_000)]
    X = (X + 0.02 * rng.normal(size=X.shape)).astype(np.float32)
    return partial(deduplicate, X[:20_000], 0.05, "cosine", against=X[20_000:], within=False)


def leaks_in_one_spot(rng):
    X = rng.random((1_100_000, 2))
    X[::3000] = 0.5 + 1e-4 * rng.normal(size=X[::3000].shape)
    return partial(deduplicate, X[:100_000], 5e-4, against=X[100_000:], within=False)


def forest(call, make_points, make_pairs, **options):
    def make(rng):
        X = make_points(rng)
        return partial(call, X, make_pairs(len(X)), **options)

    return make


def plane(rng):
    return rng.random((300_000, 2))


def gaussian(rng):
    return rng.normal(size=(50_000, 64))


def tight_clusters(rng):
    return rng.random((20, 6)).repeat(5000, axis=0) + 1e-5 * rng.normal(size=(100_000, 6))


def in_random_pairs(m):
    return np.random.default_rng(1).permutation(m).reshape(-1, 2)


def dense_keys(rng):
    X = rng.random((400_000, 8))
    return partial(sl.cluster_duplicates, X, 10, by=np.arange(len(X)) % 100, check=False)


def distinct_reference_rows(rng):
    X = rng.random((2_100_000, 2))
    return partial(deduplicate, X[:100_000], 1e-4, against=X[100_000:], within=False)


def never_enough(stacks, tops, rounds_left, enough, should_stop=scans._should_stop):
    return should_stop(stacks, tops, rounds_left, lambda: False)


def inverted_at_once(flat, prefix_filter, times):
    return prefix_filter.layout(times.pair_ns, constant_time=False, run=Run.nested())


def project_twice(search, join, positions, run, sketch=BitmapSearch._sketch_earlier):
    sketch(search, join, positions[-1:], run)


def without_cache(index, *args, uncovered=scanner.StreamingIndex.uncovered, **options):
    index._clear_cache()
    return uncovered(index, *args, **options)


# For each refinement: what makes the call, and the replacement that turns the refinement off.
REFINEMENTS = {
    "inner rows": (near_the_centre, families, "_INNER_FRACTIONS", ()),
    "the partial join": (hashes_in_clusters, JoinEngine, "_remove_covered", lambda *args: None),
    "column sampling": (long_hashes, families, "_hamming_families", lambda *args: []),
    "bitmaps": (
        lambda rng: partial(
            sl.estimate_duplicates, real_data.sentences()[:300_000], 0.1, "cosine", rng=0
        ),
        families.RandomProjection,
        "is_dense_simhash",
        False,
    ),
    "a self-join in steps": (vectors_in_clusters, joins, "_MIN_BITMAP_STEP", 2**30),
    "one projection a row": (wide_vectors, BitmapSearch, "_sketch_earlier", project_twice),
    "MinHash values of 4 bits": (large_sets, families, "KEY_BITS", [1]),
    "weighted MinHash": (counts, planning, "families_for", lambda *args: []),
    "Bloom filters": (
        lambda rng: partial(sl.estimate_duplicates, *LARGE["hashes"](10**8), rng=0),
        query_tables,
        "_MAX_FILTER_LOAD",
        0,
    ),
    "principal axes": (low_rank, quantizers, "axis_counts", lambda source: []),
    "flat until inverted": (character_shingles, tuning, "_FlatUntilInverted", inverted_at_once),
    "the test for sorted rows": (chain, ScanEngine, "_looks_sorted", lambda *args: False),
    "several neighbours a scan": (
        lambda rng: partial(estimate_mis, rng.random((10**6, 5)), 0.2),
        ScanEngine,
        "_lookahead",
        lambda engine: 1,
    ),
    "bands of radii": (
        wide_curve,
        curve,
        "_density_bands",
        lambda data, order, radii, run: [radii],
    ),
    "members on a pass": (
        lambda rng: partial(
            estimate_mis, stored_sentences(200_000, 64), 0.5, "cosine", memory="24 MB"
        ),
        scanner,
        "_DENSE",
        0,
    ),
    "the cache of uncovered rows": (
        lambda rng: partial(
            estimate_mis, stored_sentences(100_000, 32), 0.35, "cosine", memory="2 MB"
        ),
        scanner.StreamingIndex,
        "uncovered",
        without_cache,
    ),
    "groups of crowded rows": (leaks_in_clusters, matches, "_MIN_GROUP", np.inf),
    "searching again": (leaks_in_one_spot, engines, "_OFFERS_PER_SETUP", 0),
    "the sample for copies": (distinct_reference_rows, matches, "_FREQUENT", 0),
    "samples of small keys": (dense_keys, clusters, "_MAX_UNSAMPLED", 10**9),
    "leaving the slowest stacks": (
        lambda rng: partial(
            estimate_mis, stored_sentences(200_000, 64), 0.3, "cosine", memory="24 MB"
        ),
        scans,
        "_should_stop",
        never_enough,
    ),
    "the pruned spanning forest": (
        forest(sl.steiner_forest, plane, paired_halves),
        metric_forest._Builder,
        "pruned_spanning_forest",
        lambda *args: None,
    ),
    "terminals in the tree's order": (
        forest(sl.steiner_forest, plane, one_group),
        neighbours.KDTreeSearch,
        "renumber",
        lambda search: np.arange(len(search.ids)),
    ),
    "levels in cells": (
        forest(estimate_forest, plane, paired_halves, build=True),
        calls,
        "_MAX_TERMINALS_FLAT",
        np.inf,
    ),
    "a layout for short distances": (
        forest(estimate_forest, gaussian, paired_halves),
        terminals,
        "_MIN_QUERIES_TO_TUNE",
        np.inf,
    ),
    "restarts of the pilot": (
        forest(estimate_forest, tight_clusters, in_random_pairs),
        area,
        "_MAX_PILOT_RESTARTS",
        0,
    ),
}


@pytest.mark.parametrize("name", REFINEMENTS)
def test_refinement(request, name):
    if request.config.getoption("size") != "full":
        pytest.skip("they gain only at the full size")
    table = request.getfixturevalue("table")
    make, *replacement = REFINEMENTS[name]
    call = make(np.random.default_rng(0))

    def without():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(*replacement)
            return call()

    (_, seconds), (_, seconds_without) = table.time_interleaved(call, without, rounds=1)
    table.row(name, seconds, peer="without it", peer_seconds=seconds_without, goal=1.3)
