"""Deduplicate and estimate on data of four times the allowed heap, and on a local Dask cluster.

    python benchmarks/out_of_core.py PART [--gigabytes 4] [--calls 3] [--folder FOLDER]

The data go to a temporary folder. Each row of a table is a new process. Linux only.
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
HEAP = 10**9
COPIES = 0.1  # the cosine radius at which 90% of the Parquet rows stay
HALF, DENSE = 0.2, 0.92  # the radii at which about half the mapped rows survive, and few do


def apart(function, *args):
    """Call in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def show(*cells):
    print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells), "|")
    sys.stdout.flush()


def heap():
    """The resident bytes that no file backs."""
    return 1024 * int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0])


@contextmanager
def watching_the_heap():
    """Gives a list that ends with the heap's growth at its peak, as seen every 5 ms."""
    before, peak, done = heap(), [0], threading.Event()

    def watch():
        while not done.wait(0.005):
            peak[0] = max(peak[0], heap() - before)

    (thread := threading.Thread(target=watch)).start()
    try:
        yield peak
    finally:
        done.set()
        thread.join()


@contextmanager
def cluster_of(workers):
    """Gives a list of the sizes of the messages that reach this process, and so the client."""
    from distributed import Client, LocalCluster
    from distributed.comm import tcp

    received, decode = [], tcp.from_frames

    async def counting(frames, *args, **options):
        received.append(sum(memoryview(frame).nbytes for frame in frames))
        return await decode(frames, *args, **options)

    tcp.from_frames = counting
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        client.direct_to_workers = True  # so that each result is counted once
        client.run(warm_up, 1)
        received.clear()
        yield received


def with_copies(n, rng):
    """Embeddings of which a tenth are copies of others, at any cosine distance up to `COPIES`."""
    X, rows = families.embeddings(n, DIMS, rng), rng.permutation(n)
    for copies in np.array_split(rows[: n // 10], n // 2**18 + 1):
        noise = rng.standard_normal((len(copies), DIMS), np.float32) / DIMS**0.5
        noise *= np.tan(np.arccos(1 - rng.uniform(0, COPIES, (len(copies), 1))))
        X[copies] = X[rows[rng.integers(n // 10, n, len(copies))]] + noise
    return X


def write_parquet(folder, size):
    """Float32 lists beside an id, in files of 50,000 rows, as pyarrow writes them by default."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    X = with_copies(size // (4 * DIMS), np.random.default_rng(1))
    for k, at in enumerate(range(0, len(X), 50_000)):
        rows = X[at : at + 50_000]
        vectors = pa.ListArray.from_arrays(DIMS * np.arange(len(rows) + 1), rows.ravel())
        table = pa.table({"id": at + np.arange(len(rows)), "embedding": vectors})
        pq.write_table(table, folder / f"part-{k}.parquet")


def warm_up(workers=None):
    """Load the reader, and the kernels on enough rows for hashing."""
    import pyarrow.parquet  # noqa: F401

    X = np.random.default_rng(0).standard_normal((40_000, DIMS), np.float32)
    X[-99:] = X[:99]
    sl.deduplicate(X, COPIES, "cosine", rng=0, workers=workers)


def best_of(calls, function, *args, **options):
    """The least seconds of some calls, and the last result."""
    times = []
    for _ in range(calls):
        result, start = None, time.perf_counter()  # one result at a time is on the heap
        result = function(*args, rng=0, **options)
        times.append(time.perf_counter() - start)
    return min(times), result


def deduplicated(X, calls, **options):
    """The seconds, a checksum of the result, and the cells of a table."""
    with watching_the_heap() as peak:
        seconds, result = best_of(calls, sl.deduplicate, X, COPIES, "cosine", **options)
    cells = f"{result.mask.mean():.1%}", result.passes, result.temp_bytes // 10**6, peak[0] // 10**6
    return seconds, zlib.crc32(result.representative), cells


def in_memory(folder, calls):
    warm_up()
    return deduplicated(sl.open_rows(folder)[:], calls)


def under_a_limit(folder, calls, memory):
    resource.setrlimit(resource.RLIMIT_DATA, (HEAP, HEAP))
    warm_up()
    return deduplicated(sl.open_rows(folder), calls, memory=memory, temp_dir=folder)


def on_cluster(folder, calls, workers):
    with cluster_of(workers) as received:
        seconds, checksum, cells = deduplicated(sl.open_rows(folder).to_dask(), calls)
        return seconds, checksum, (*cells, sum(received) / calls / 1e6)


def compare(folder, size, calls, runs, *more):
    """Each run must give the result in memory."""
    apart(write_parquet, folder, size)
    print(f"{len(sl.open_rows(folder)):,} rows\n")
    show("Input", "Seconds", "Ratio", "Stay", "Passes", "Temporary MB", "Heap MB", *more)
    base, expected, cells = apart(in_memory, folder, calls)
    show("In memory", base, 1, *cells)
    for name, (function, argument) in runs.items():
        seconds, checksum, cells = apart(function, folder, calls, argument)
        assert checksum == expected
        show(name, seconds, seconds / base, *cells)


def parquet(folder, size, calls):
    memory = min(size // 10, 2**28)
    compare(folder, size, calls, {f"Parquet, memory={memory:,}": (under_a_limit, memory)})


def dask(folder, size, calls):
    runs = {f"Dask, {workers} workers": (on_cluster, workers) for workers in (1, 2)}
    compare(folder, size, calls, runs, "MB to the client")


def estimated(path, calls, radius, place):
    """The cells of a table, for the file in memory, as a map, or on this many workers."""
    if place == "Memory map":
        resource.setrlimit(resource.RLIMIT_DATA, (HEAP, HEAP))
    with cluster_of(place) if isinstance(place, int) else nullcontext([]) as received:
        if isinstance(place, int):
            X = sl.open_rows(path).to_dask()
        else:
            X = np.load(path, mmap_mode="r" if place == "Memory map" else None)
        seconds, result = best_of(calls, sl.estimate_mis, sl.radius_graph(X, radius, "cosine"))
    return (
        seconds,
        result.estimate,
        result.passes,
        1.0 * result.queries,
        sum(received) / calls / 1e6,
    )


def estimate(folder, size, calls):
    path, n = folder / "embeddings.npy", size // (2 * DIMS)
    X = np.lib.format.open_memmap(path, "w+", np.float16, (n, DIMS))
    families.embeddings(n, DIMS, np.random.default_rng(1), out=X).flush()
    del X
    show(
        "Input, or workers", "Radius", "Seconds", "Survive", "Passes", "Queries", "MB to the client"
    )
    for radius, workers in (HALF, (1, 2)), (DENSE, ()):
        for place in "In memory", "Memory map", *workers:
            show(place, radius, *apart(estimated, path, calls, radius, place))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (parquet, dask, estimate)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--gigabytes", type=float, default=4)
    parser.add_argument("--calls", type=int, default=3, help="of which the fastest counts")
    parser.add_argument("--folder", help="a folder on disk, with room for the data twice over")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        parts[args.part](Path(folder), int(args.gigabytes * 1e9), args.calls)
