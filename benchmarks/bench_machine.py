"""How near the scans come to the machine's limits, and what the package costs to start and hold."""

import os
import subprocess
import sys
import time

import numba
import numpy as np
import pytest

import peers
from conftest import timed
from sublinear._data.items.source import as_source
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.layouts import FlatLayout
from sublinear._scan.quantizers import options
from sublinear._support.arrays import frozen
from sublinear._support.run import Run
from sublinear_kernels.compiler.intrinsics import popcount


@numba.njit(nogil=True)
def count_bits(words, rounds):
    total = 0
    for turn in range(rounds):
        for k in range(len(words)):
            total += popcount(words[k] ^ np.uint64(turn))
    return total


def popcount_rate(bits):
    """Pairs a second, if both cores did nothing but XOR and count words in the L1 cache."""
    words = np.arange(2056, dtype=np.uint64)
    words = words[-words.ctypes.data % 64 // 8 :][:2048]
    count_bits(words, 1)
    with Run(2) as run:
        seconds = timed(lambda: run.map(lambda _: count_bits(words, 10**6), range(2), long=True))[1]
    return 2 * 10**6 * len(words) * 64 / bits / seconds


SCANS = [("cosine", 384), ("euclidean", 64), ("euclidean", 4), ("manhattan", 64)]
SCANS += [("chebyshev", 64), ("hamming", 64), ("bit_jaccard", 2048)]


@pytest.mark.parametrize(("metric", "dims"), SCANS)
def test_scan(table, sized, metric, dims):
    """Askers with no neighbour pass over 100,000 targets, with a sieve on all the columns."""
    rng, n, askers = np.random.default_rng(0), 100_000, sized(4096, 16_384)
    X = rng.standard_normal((n + askers, dims), np.float32)
    X = np.packbits(X > 0, axis=1) if metric == "bit_jaccard" else X
    source = as_source(X, metric)
    layout = FlatLayout(options(source, frozen(np.arange(48)))[0])
    with Run() as run:
        index = InMemoryScanner(source, layout, np.zeros(1)).fixed_index(
            np.arange(n), np.ones(n, np.uint32), run
        )

    def scan(workers):
        with Run(workers) as run:
            assert not index.first(n + np.arange(askers), 0, n, 1, run)[1].any()

    name, limit = (
        ("popcount", popcount_rate) if metric == "bit_jaccard" else ("BLAS", peers.blas_rate)
    )
    limits = []
    (_, two), _, (_, one) = table.in_turn(
        lambda: scan(2), lambda: limits.append(limit(dims)), lambda: scan(1), rounds=sized(2, 8)
    )
    rate = n * askers / two
    table.note(
        f"{metric}, {dims} columns: {rate / 1e9:.2f} G pairs/s, "
        f"{rate / max(limits):.0%} of {name}, {one / two:.2f}× on two threads"
    )


def test_faiss_per_pair(table):
    import faiss

    X = np.random.default_rng(0).standard_normal((60_000, 300), np.float32)
    faiss.normalize_L2(X)
    index = faiss.IndexFlatIP(300)
    index.add(X[4096:])
    (_, _, found), seconds = table.ours(lambda: index.range_search(X[:4096], 0.65), rounds=2)
    assert len(found) == 0
    share = 4096 * index.ntotal / seconds / peers.blas_rate(300)
    table.note(f"faiss range_search, on its own BLAS, 300 columns: {share:.0%} of NumPy's BLAS")


def python(code, **env):
    """What a new process prints, and how long it takes."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | env, capture_output=True, check=True
    )
    return done.stdout.decode().split(), time.perf_counter() - start


FIRST_CALL = """
import time, numpy as np, sublinear as sl
X = np.random.default_rng(0).random((20_000, {dims})).astype("{dtype}")
X[X < 0.5] = 0
start = time.perf_counter()
result = sl.estimate_mis(sl.radius_graph(X, 0.002, "{metric}"), rng=0)
print(time.perf_counter() - start, result.estimate)
"""


@pytest.mark.parametrize(
    ("metric", "dims", "dtype"),
    [("cosine", 64, "f4"), ("great_circle", 2, "f8"), ("jaccard", 64, "f8")],
)
def test_first_call(table, tmp_path, metric, dims, dtype):
    code = FIRST_CALL.format(metric=metric, dims=dims, dtype=dtype)
    cold = python(code, NUMBA_CACHE_DIR=str(tmp_path))[0]
    warm = table.ours(lambda: python(code, NUMBA_CACHE_DIR=str(tmp_path))[0], rounds=1)[0]
    assert cold[1] == warm[1]
    table.note(
        f"First call, {metric}: {float(cold[0]):.1f} s, and once cached {float(warm[0]):.2f} s"
    )


def test_import(table):
    ours = table.ours(lambda: python("import sublinear"))[1]
    table.note(
        f"import sublinear: {ours / timed(lambda: python('import numba'))[1]:.2f}× import numba"
    )


MEMORY = """
import time, tracemalloc, numpy as np, sublinear as sl
X = np.random.default_rng(0).random(({n}, {dims}), np.float32)
sl.{call}(sl.radius_graph(X[:200_000], {radius}), rng=0)
tracemalloc.start()
start = time.perf_counter()
result = sl.{call}(sl.radius_graph(X, {radius}), rng=0)
size = getattr(result, "estimate", None) or len(result)
print(time.perf_counter() - start, tracemalloc.get_traced_memory()[1], size)
"""


@pytest.mark.parametrize(
    ("call", "dims", "radius"),
    [("estimate_mis", 3, 0.0037), ("greedy_mis", 3, 0.0037), ("estimate_mis", 16, 0.47)],
)
def test_memory(table, sized, call, dims, radius):
    n = sized(10**6, 10**7)
    code = MEMORY.format(n=n, dims=dims, call=call, radius=radius)
    seconds, peak, size = map(float, table.benchmark.pedantic(python, (code,), rounds=1)[0])
    assert peak <= n * (4 * dims + 64)
    table.note(
        f"{call}, {n:,} × {dims} float32, {size / n:.0%} survive: {seconds:.2f} s, "
        f"{peak / n:.0f} bytes a vertex (allowed: {4 * dims + 64})"
    )
