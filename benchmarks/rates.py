"""Measures the inner loops on one core, for the tables in `sublinear/_scan/rates.py`.

`python benchmarks/cpus.py avx2 python benchmarks/rates.py` measures an older kind of CPU.
"""

import time

import numpy as np

from sublinear._data.items.source import as_source
from sublinear._scan.hashing import cost_model, families, joins, parameters
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.layouts import FlatLayout
from sublinear._scan.quantizers import options
from sublinear._support.arrays import frozen
from sublinear._support.run import Run
from sublinear_kernels.scan import prefilter

RNG = np.random.default_rng(0)
KINDS = {
    "euclidean": ("DOT7", "DOT8", "SQUARE32"),
    "manhattan": ("SUM8",),
    "chebyshev": ("MAX8",),
    "hamming": ("DIFFER8",),
    "bit_hamming": ("XOR",),
}


def nanoseconds(call):
    times = []
    for _ in range(6):
        start = time.thread_time_ns()
        call()
        times.append(time.thread_time_ns() - start)
    return min(times)


def per_pair(metric, name, words):
    X = RNG.standard_normal((17_408, words if name.endswith("32") else 4 * words))
    source = as_source(RNG.integers(256, size=X.shape, dtype="u1") if name == "XOR" else X, metric)
    found = options(source, frozen(np.arange(64)))
    layout = FlatLayout(next(one for one in found if one.kind == getattr(prefilter, name)))
    run, ones = Run.inside(None, 2**60), np.ones(16_384, np.uint32)
    index = InMemoryScanner(source, layout, np.zeros(1)).fixed_index(np.arange(16_384), ones, run)
    return (
        nanoseconds(lambda: index.uncovered(np.arange(16_384, 17_408), ones[:1024], 0, run)) / 2**24
    )


def sketching(X, metric):
    """The family, and its time for each row and bit."""
    source, ids = as_source(X, metric), frozen(np.arange(3072))
    family, out = families.families_for(source, 0.1, ids)[0], np.empty((3, 3072, 4), np.uint64)
    return nanoseconds(lambda: family.sketch(ids, out, RNG, Run(1))) / 3072 / 768


def heads():
    source, n = as_source(RNG.integers(256, size=(8192, 32), dtype="u1"), "bit_hamming"), 8192
    family, run = families.IdentitySketch(source.rows, 4), Run.inside(None, 2**60)
    menu = parameters.FeasibleParams(4, 4, (parameters.TableParams(0, 1),))
    option = cost_model.LSHPlan(family, 4, menu, np.ones(1), np.zeros(1))
    joiner = joins.Joiner(source.rows, 4.0, frozen(np.arange(n)), option, RNG, run)
    entries, work = 2 * np.arange(n, dtype=np.uint32) + 1, cost_model.Work(n, n, n * n / 2)
    return nanoseconds(lambda: joiner.join(entries, n, 1, work, run)) / work.pairs


if __name__ == "__main__":
    multiply = sketching(RNG.standard_normal((3072, 256), np.float32), "cosine") / 256
    ticket = sketching(RNG.random((3072, 1000)) < 0.1, "jaccard") / 100
    print(f"multiply {multiply:.3f}, ticket {ticket:.2f}, head {heads():.2f}")
    for metric, names in KINDS.items():
        for name in names:
            short, long = (per_pair(metric, name, words) for words in (8, 40))
            word = (long - short) / 32
            print(f"{name}: ({word:.3f}, {short - 8 * word:.2f})")
