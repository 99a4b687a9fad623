"""Times the inner loops on one core, for the cost tables in `sublinear/_scan/layouts.py`.

`python benchmarks/cpus.py avx2 python benchmarks/rates.py` measures an older kind of CPU.
"""

import time

import numpy as np

from sublinear._data.items.source import as_source
from sublinear._scan.hashing import bitmaps, families, joins, parameters, planning
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.layouts import FlatLayout
from sublinear._scan.quantizers import candidate_quantizers
from sublinear._support.arrays import frozen
from sublinear._support.run import UNLIMITED, Run
from sublinear_kernels.scan import prefilter

RNG = np.random.default_rng(0)
PREFILTERS = {  # the kinds of prefilter that are timed under each metric
    "euclidean": ("DOT7", "DOT8", "SQUARE32"),
    "manhattan": ("SUM8",),
    "chebyshev": ("MAX8",),
    "hamming": ("DIFFER8",),
    "bit_hamming": ("XOR",),
}


def best_ns(call):
    """The least CPU time of six calls on this thread, in nanoseconds."""
    times = []
    for _ in range(6):
        start = time.thread_time_ns()
        call()
        times.append(time.thread_time_ns() - start)
    return min(times)


def prefilter_ns(metric, name, n_words):
    """Nanoseconds for each pair in the prefilter `name`, on codes of `n_words` 32-bit words."""
    n_db = 16_384
    n_query_points = 1024
    dims = n_words if name.endswith("32") else 4 * n_words  # a float32, or four bytes, in a word
    X = RNG.standard_normal((n_db + n_query_points, dims))
    if name == "XOR":
        X = RNG.integers(256, size=X.shape, dtype=np.uint8)
    source = as_source(X, metric)
    sample_ids = frozen(np.arange(64))
    kind = getattr(prefilter, name)
    quantizer = next(
        option for option in candidate_quantizers(source, sample_ids) if option.kind == kind
    )
    scanner = InMemoryScanner(source, FlatLayout(quantizer), radii=np.zeros(1))
    run = Run.nested(stop=None, limit=UNLIMITED)
    masks = np.ones(n_db, np.uint32)
    index = scanner.fixed_index(np.arange(n_db), masks, run)

    def search():
        index.uncovered(np.arange(n_db, len(X)), masks[:n_query_points], start=0, run=run)

    return best_ns(search) / (n_db * n_query_points)


def sketch_bit_ns(X, metric):
    """Nanoseconds for each row and sketch bit, in the metric's first family of hash functions."""
    ids = frozen(np.arange(len(X)))
    family = families.families_for(as_source(X, metric), radius=0.1, sample=ids, run=Run(1))[0]
    sketches = np.empty((3, len(X), 4), np.uint64)  # 12 words for each row
    return best_ns(lambda: family.sketch(ids, sketches, RNG, Run(workers=1))) / (64 * sketches.size)


def self_join_ns(source, radius, plan):
    """Nanoseconds for each pair in a self-join."""
    n = source.n
    run = Run.nested(stop=None, limit=UNLIMITED)
    joiner = joins.Joiner.of_items(source.rows, float(radius), frozen(np.arange(n)), plan, RNG, run)
    # An entry is a position, and a bit that marks a query point.
    entries = 2 * np.arange(n, dtype=np.uint32) + 1
    n_pairs = n * n / 2
    work = planning.Work(n, n, n_pairs)
    n_neighbours = 1
    return best_ns(lambda: joiner.join(entries, 0, n, n_neighbours, work, run)) / n_pairs


def sketch_prefix_ns():
    """Nanoseconds to compare two sketch prefixes, in a join whose one bucket holds all rows."""
    n_words = 4
    radius = 4  # bits
    source = as_source(RNG.integers(256, size=(8192, 8 * n_words), dtype=np.uint8), "bit_hamming")
    family = families.IdentitySketch(source.rows, radius)
    one_bucket = parameters.TableParams(key_bits=0, rounds=1)
    params = parameters.FeasibleParams(radius, radius, (one_bucket,))
    plan = planning.TablePlan(family, n_words, params, np.ones(1), np.zeros(1))
    return self_join_ns(source, radius, plan)


def bitmap_ns():
    """Nanoseconds for each pair and selected bit, from two joins that find no candidates."""
    source = as_source(RNG.standard_normal((100_000, 128), np.float32), "cosine")
    family = families.families_for(source, 0.01, frozen(np.arange(500)), Run(1))[0]
    times = []
    for n_selected in 32, 64:
        tests = bitmaps.BitmapFilter(n_selected, 0, 1.0, bitmaps.flip_probabilities(0.1, family), 0)
        times.append(self_join_ns(source, 0.01, planning.BitmapPlan(family, 4, (tests,), 0.0)))
    return (times[1] - times[0]) / 32


if __name__ == "__main__":
    # A sketch bit takes one multiplication for each of 256 columns, or one hash for each of about
    # 100 set elements.
    multiply = sketch_bit_ns(RNG.standard_normal((3072, 256), np.float32), "cosine") / 256
    minhash = sketch_bit_ns(RNG.random((3072, 1000)) < 0.1, "jaccard") / 100
    print(f"multiply {multiply:.3f}, minhash {minhash:.2f}, sketch prefix {sketch_prefix_ns():.2f}")
    print(f"bitmap {bitmap_ns():.5f}")
    for metric, names in PREFILTERS.items():
        for name in names:  # fit a line through the times for two lengths of code
            short_ns = prefilter_ns(metric, name, n_words=8)
            long_ns = prefilter_ns(metric, name, n_words=40)
            word_ns = (long_ns - short_ns) / (40 - 8)
            print(f"{name}: ({word_ns:.3f}, {short_ns - 8 * word_ns:.2f})")
