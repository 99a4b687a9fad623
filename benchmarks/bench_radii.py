"""Sweeps the radius of `deduplicate` for each metric on real data, to show any jump in its time."""

from functools import partial

import numpy as np
import pytest

import peers
import real_data
import sublinear as sl
from conftest import timed


def unit_sentences(n):
    return peers.normalised(real_data.sentences()[:n])


def sentence_hashes():
    """64-bit SimHashes. The embeddings have been rotated, so their signs are random projections."""
    return np.packbits(real_data.sentences()[:, :64] > 0, axis=1)


def sentence_codes():
    """32 columns of one byte, each of which holds the signs of two columns of an embedding."""
    signs = (real_data.sentences()[:200_000, :64] > 0).astype(np.uint8)
    return 2 * signs[:, ::2] + signs[:, 1::2]


# A radius as wide as 0.9 joins unrelated rows, and is refused by default.
deduplicate = partial(sl.deduplicate, rng=0, check=False)

TENTHS = [0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]

# For each sweep: the metric, a function that makes the rows, and the radii.
SWEEPS = {
    "word 3-grams": ("jaccard", lambda: sl.shingles(real_data.paragraphs()), TENTHS),
    "character 5-grams": (
        "jaccard",
        lambda: sl.shingles(real_data.paragraphs(), 5, unit="char"),
        TENTHS[:7],
    ),
    "word counts": ("weighted_jaccard", real_data.word_counts, TENTHS[:7]),
    "TF-IDF": ("cosine", real_data.tf_idf, [0.02, *TENTHS[:6]]),
    "molecules": ("bit_jaccard", partial(real_data.molecules, "test"), TENTHS[:8]),
    "molecules, in bits": (
        "bit_hamming",
        partial(real_data.molecules, "test"),
        [0, 4, 8, 16, 24, 32, 48],
    ),
    "sentence hashes": ("bit_hamming", sentence_hashes, [0, 2, 4, 6, 8, 10, 12, 14, 16]),
    "sentence codes": ("hamming", sentence_codes, [k / 32 for k in (0, 2, 4, 6, 8, 10, 12)]),
    "sentences": ("cosine", real_data.sentences, [0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4]),
    "sentences, angles": (
        "angular",
        partial(unit_sentences, 200_000),
        [0.1, 0.2, 0.3, 0.45, 0.6, 0.8],
    ),
    "sentences, L2": (
        "euclidean",
        partial(unit_sentences, 200_000),
        [0.1, 0.2, 0.3, 0.45, 0.6, 0.8],
    ),
    "sentences, L1": ("manhattan", partial(unit_sentences, 100_000), [0.5, 1, 2, 4, 6, 8, 10]),
    "sentences, max": (
        "chebyshev",
        partial(unit_sentences, 100_000),
        [0.01, 0.02, 0.04, 0.08, 0.12, 0.16],
    ),
    "places": ("great_circle", real_data.places, [0.01, 0.1, 1, 10, 100, 1000]),
}


@pytest.mark.parametrize("name", SWEEPS)
def test_sweep(table, sized, name):
    metric, make, radii = SWEEPS[name]
    X = make()
    X = X[: X.shape[0] // sized(8, 1)]

    def sweep():
        # The first call may compile, so all but the longest are repeated.
        calls = [partial(deduplicate, X, radius, metric) for radius in radii]
        return [timed(call, max_seconds=20, max_calls=2) for call in calls]

    results, seconds = zip(*table.benchmark.pedantic(sweep, rounds=1), strict=True)
    steps = ", ".join(
        f"{radius:.3g}: {time:.2g} s ({1 - result.mask.mean():.0%})"
        for radius, time, result in zip(radii, seconds, results, strict=True)
    )
    largest_step = max(np.divide(seconds[1:], seconds[:-1]))
    table.note(f"{X.shape[0]:,} {name}, {metric}: largest step {largest_step:.1f}×; {steps}")
