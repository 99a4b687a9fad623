"""Times calls on data that is four times a limit on the heap, and on a local Dask cluster.

    python benchmarks/out_of_core.py PART [--gigabytes 4] [--calls 3] [--folder FOLDER]

PART is parquet, dask or estimate. The data are written to a temporary folder. Each row of the
printed table is measured in a new process. Linux only.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import threading
import time
import zlib
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np

import families
import sublinear as sl

DIMS = 384
HEAP_LIMIT = 10**9  # bytes
FILE_ROWS = 50_000  # in each Parquet file
DUPLICATE_RADIUS = 0.1  # the cosine radius at which 90% of the Parquet rows stay
SPARSE_RADIUS = 0.2  # about half of the rows of the `.npy` file survive at this radius
DENSE_RADIUS = 0.92  # few of them do


def in_new_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def print_row(*cells):
    print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells), "|")
    sys.stdout.flush()


def heap_bytes():
    """The resident memory of this process that no file backs."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("RssAnon:")[1].split()[0])


@contextmanager
def watch_heap():
    """Yield a list whose one item is the peak growth of the heap so far, sampled every 5 ms."""
    before = heap_bytes()
    peak = [0]
    done = threading.Event()

    def watch():
        while not done.wait(0.005):
            peak[0] = max(peak[0], heap_bytes() - before)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield peak
    finally:
        done.set()
        thread.join()


@contextmanager
def local_cluster(workers):
    """Start a cluster, and yield a list that collects the sizes of the messages to this process."""
    from distributed import Client, LocalCluster
    from distributed.comm import tcp

    received = []
    decode = tcp.from_frames

    async def count_and_decode(frames, *args, **options):
        received.append(sum(memoryview(frame).nbytes for frame in frames))
        return await decode(frames, *args, **options)

    tcp.from_frames = count_and_decode
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        client.direct_to_workers = True  # so that each result is counted once
        client.run(preload, 1)  # with one thread
        received.clear()
        yield received


def with_copies(n, rng):
    """Embeddings of which a tenth are noisy copies of others, up to `DUPLICATE_RADIUS` away."""
    X = families.embeddings(n, DIMS, rng)
    rows = rng.permutation(n)
    for copies in np.array_split(rows[: n // 10], n // 2**18 + 1):
        noise = rng.standard_normal((len(copies), DIMS), np.float32) / DIMS**0.5  # of norm about 1
        cosine_dist = rng.uniform(0, DUPLICATE_RADIUS, (len(copies), 1))
        noise *= np.tan(np.arccos(1 - cosine_dist))  # the noise is nearly orthogonal to its row
        originals = rows[rng.integers(n // 10, n, len(copies))]
        X[copies] = X[originals] + noise
    return X


def write_parquet(folder, n_bytes):
    """Write files with an id column and a column of float32 lists, with pyarrow's defaults."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    X = with_copies(n_bytes // (4 * DIMS), np.random.default_rng(1))
    for k, start in enumerate(range(0, len(X), FILE_ROWS)):
        rows = X[start : start + FILE_ROWS]
        vectors = pa.ListArray.from_arrays(DIMS * np.arange(len(rows) + 1), rows.ravel())
        table = pa.table({"id": start + np.arange(len(rows)), "embedding": vectors})
        pq.write_table(table, folder / f"part-{k}.parquet")


def preload(workers=None):
    """Import pyarrow, and load the kernels by deduplicating enough rows to use LSH."""
    import pyarrow.parquet  # noqa: F401

    X = np.random.default_rng(0).standard_normal((40_000, DIMS), np.float32)
    X[-99:] = X[:99]
    sl.deduplicate(X, DUPLICATE_RADIUS, "cosine", rng=0, workers=workers)


def best_of(n_calls, function, *args, **options):
    """The best time of `n_calls` calls, and the last result."""
    times = []
    for _ in range(n_calls):
        result = None  # so that only one result at a time is on the heap
        start = time.perf_counter()
        result = function(*args, rng=0, **options)
        times.append(time.perf_counter() - start)
    return min(times), result


def measure_deduplicate(X, n_calls, **options):
    """The seconds, a checksum of the result, and the remaining cells of its table row."""
    with watch_heap() as peak:
        seconds, result = best_of(n_calls, sl.deduplicate, X, DUPLICATE_RADIUS, "cosine", **options)
    cells = f"{result.mask.mean():.1%}", result.passes, result.temp_bytes // 10**6, peak[0] // 10**6
    return seconds, zlib.crc32(result.representative), cells


def in_memory(folder, n_calls):
    preload()
    return measure_deduplicate(sl.open_rows(folder)[:], n_calls)


def under_a_limit(folder, n_calls, memory):
    resource.setrlimit(resource.RLIMIT_DATA, (HEAP_LIMIT, HEAP_LIMIT))
    preload()
    return measure_deduplicate(sl.open_rows(folder), n_calls, memory=memory, temp_dir=folder)


def on_cluster(folder, n_calls, workers):
    with local_cluster(workers) as received:
        seconds, checksum, cells = measure_deduplicate(sl.open_rows(folder).to_dask(), n_calls)
        return seconds, checksum, (*cells, sum(received) / n_calls / 1e6)


def compare(folder, n_bytes, n_calls, runs, *extra_columns):
    """Print a row for the data in memory, and one for each run, which must give the same result."""
    in_new_process(write_parquet, folder, n_bytes)
    print(f"{len(sl.open_rows(folder)):,} rows\n")
    print_row(
        "Input", "Seconds", "Ratio", "Stay", "Passes", "Temporary MB", "Heap MB", *extra_columns
    )
    base_seconds, expected, cells = in_new_process(in_memory, folder, n_calls)
    print_row("In memory", base_seconds, 1, *cells)
    for name, (function, argument) in runs.items():
        seconds, checksum, cells = in_new_process(function, folder, n_calls, argument)
        assert checksum == expected
        print_row(name, seconds, seconds / base_seconds, *cells)


def parquet(folder, n_bytes, n_calls):
    """Time `deduplicate` on Parquet files, under the limit on the heap."""
    memory = min(n_bytes // 10, 2**28)
    compare(folder, n_bytes, n_calls, {f"Parquet, memory={memory:,}": (under_a_limit, memory)})


def dask(folder, n_bytes, n_calls):
    """Time `deduplicate` on Parquet files, on one Dask worker and on two."""
    runs = {f"Dask, {workers} workers": (on_cluster, workers) for workers in (1, 2)}
    compare(folder, n_bytes, n_calls, runs, "MB to the client")


def measure_estimate(path, n_calls, radius, mode):
    """The cells of a table row. `mode` is "In memory", "Memory map" or a number of Dask workers."""
    if mode == "Memory map":
        resource.setrlimit(resource.RLIMIT_DATA, (HEAP_LIMIT, HEAP_LIMIT))
    on_dask = isinstance(mode, int)
    with local_cluster(mode) if on_dask else nullcontext([]) as received:
        if on_dask:
            X = sl.open_rows(path).to_dask()
        else:
            X = np.load(path, mmap_mode="r" if mode == "Memory map" else None)
        seconds, result = best_of(n_calls, sl.estimate_mis, sl.radius_graph(X, radius, "cosine"))
    received_mb = sum(received) / n_calls / 1e6
    return seconds, result.estimate, result.passes, float(result.queries), received_mb


def estimate(folder, n_bytes, n_calls):
    """Time `estimate_mis` on a float16 file: in memory, as a memory map, and on Dask."""
    path = folder / "embeddings.npy"
    n = n_bytes // (2 * DIMS)
    X = np.lib.format.open_memmap(path, "w+", np.float16, (n, DIMS))
    families.embeddings(n, DIMS, np.random.default_rng(1), out=X).flush()
    del X
    print_row(
        "Input, or workers", "Radius", "Seconds", "Survive", "Passes", "Queries", "MB to the client"
    )
    for radius, worker_counts in (SPARSE_RADIUS, (1, 2)), (DENSE_RADIUS, ()):
        for mode in "In memory", "Memory map", *worker_counts:
            print_row(mode, radius, *in_new_process(measure_estimate, path, n_calls, radius, mode))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (parquet, dask, estimate)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--gigabytes", type=float, default=4)
    parser.add_argument("--calls", type=int, default=3, help="of which the fastest counts")
    parser.add_argument("--folder", help="a folder on disk, with space for the data twice over")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        parts[args.part](Path(folder), int(args.gigabytes * 1e9), args.calls)
