"""Measures exact search against the machine's limits, and also start-up time and memory."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

import peers
from conftest import timed
from sublinear._data.items.source import as_source
from sublinear._scan.index import InMemoryScanner
from sublinear._scan.layouts import FlatLayout
from sublinear._scan.quantizers import candidate_quantizers
from sublinear._support.arrays import frozen
from sublinear._support.run import Run
from sublinear_kernels.compiler.intrinsics import popcount


@numba.njit(nogil=True)
def count_bits(words, rounds):
    total = 0
    for repeat in range(rounds):  # the XOR stops the compiler from reusing one round's sum
        for k in range(len(words)):
            total += popcount(words[k] ^ np.uint64(repeat))
    return total


def popcount_rate(bits):
    """Pairs of `bits`-bit rows a second, if two cores only XORed and counted words in L1 cache."""
    rounds = 10**6
    buffer = np.arange(2048 + 8, dtype=np.uint64)
    offset = -buffer.ctypes.data % 64 // 8  # to the start of a cache line
    words = buffer[offset : offset + 2048]
    count_bits(words, 1)  # compiles
    with Run(workers=2) as run:
        _, seconds = timed(
            lambda: run.map(lambda _: count_bits(words, rounds), range(2), long=True)
        )
    return 2 * rounds * len(words) * 64 / bits / seconds


SCANS = [("cosine", 384), ("euclidean", 64), ("euclidean", 4), ("manhattan", 64)]
SCANS += [("chebyshev", 64), ("hamming", 64), ("bit_jaccard", 2048)]


@pytest.mark.parametrize(("metric", "dims"), SCANS)
def test_scan(table, sized, metric, dims):
    """Search 100,000 database points for query points that have no neighbour.

    The prefilter uses all the columns.
    """
    n = 100_000
    n_query_points = sized(4096, 16_384)
    X = np.random.default_rng(0).standard_normal((n + n_query_points, dims), np.float32)
    if metric == "bit_jaccard":
        X = np.packbits(X > 0, axis=1)
    source = as_source(X, metric)
    sample_ids = frozen(np.arange(48))
    layout = FlatLayout(next(candidate_quantizers(source, sample_ids)))
    scanner = InMemoryScanner(source, layout, radii=np.zeros(1))
    with Run() as run:
        index = scanner.fixed_index(np.arange(n), radius_masks=np.ones(n, np.uint32), run=run)

    def scan(workers):
        with Run(workers) as run:
            _, hits = index.first(n + np.arange(n_query_points), start=0, end=n, pending=1, run=run)
            assert not hits.any()

    limit_name = "popcount" if metric == "bit_jaccard" else "BLAS"
    measure_limit = popcount_rate if metric == "bit_jaccard" else peers.blas_rate
    limits = []
    (_, two_thread_seconds), _, (_, one_thread_seconds) = table.time_interleaved(
        lambda: scan(workers=2),
        lambda: limits.append(measure_limit(dims)),
        lambda: scan(workers=1),
        rounds=sized(2, 8),
    )
    rate = n * n_query_points / two_thread_seconds
    table.note(
        f"{metric}, {dims} columns: {rate / 1e9:.2f} G pairs/s, "
        f"{rate / max(limits):.0%} of {limit_name}, "
        f"{one_thread_seconds / two_thread_seconds:.2f}× on two threads"
    )


def test_faiss_per_pair(table):
    import faiss

    X = np.random.default_rng(0).standard_normal((60_000, 300), np.float32)
    faiss.normalize_L2(X)
    index = faiss.IndexFlatIP(300)
    index.add(X[4096:])
    (_, _, found), seconds = table.time(lambda: index.range_search(X[:4096], 0.65), rounds=2)
    assert len(found) == 0
    fraction = 4096 * index.ntotal / seconds / peers.blas_rate(dims=300)
    table.note(f"faiss range_search, on its own BLAS, 300 columns: {fraction:.0%} of NumPy's BLAS")


def run_python(code, **env):
    """Run code in a new process, and return the words that it prints."""
    process = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | env, capture_output=True, check=True
    )
    return process.stdout.decode().split()


FIRST_CALL = """
import time, numpy as np, sublinear as sl
X = np.random.default_rng(0).random((20_000, {dims}))
X = np.where(X < 0.5, 0, X).astype("{dtype}")
start = time.perf_counter()
result = sl.estimate_mis(sl.radius_graph(X, 0.002, "{metric}"), rng=0)
print(time.perf_counter() - start, result.estimate)
"""


@pytest.mark.parametrize(
    ("metric", "dims", "dtype"),
    [("cosine", 64, "f4"), ("great_circle", 2, "f8"), ("jaccard", 64, "bool")],
)
def test_first_call(table, tmp_path, metric, dims, dtype):
    code = FIRST_CALL.format(metric=metric, dims=dims, dtype=dtype)
    cold_seconds, cold_estimate = run_python(code, NUMBA_CACHE_DIR=str(tmp_path))
    (cached_seconds, cached_estimate), _ = table.time(
        lambda: run_python(code, NUMBA_CACHE_DIR=str(tmp_path)), rounds=1
    )
    assert cold_estimate == cached_estimate
    table.note(
        f"First call, {metric}: {float(cold_seconds):.1f} s, "
        f"and once cached {float(cached_seconds):.2f} s"
    )


def test_import(table):
    _, seconds = table.time(lambda: run_python("import sublinear"))
    _, numba_seconds = timed(lambda: run_python("import numba"))
    table.note(f"import sublinear: {seconds / numba_seconds:.2f}× import numba")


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
    seconds, peak, size = map(float, table.benchmark.pedantic(run_python, args=(code,), rounds=1))
    allowed = 4 * dims + 64
    assert peak <= n * allowed
    table.note(
        f"{call}, {n:,} × {dims} float32, {size / n:.0%} survive: {seconds:.2f} s, "
        f"{peak / n:.0f} bytes a vertex (allowed: {allowed})"
    )
