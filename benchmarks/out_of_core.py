"""Estimate on a file four times the allowed heap, and on a local Dask cluster.

    python benchmarks/out_of_core.py FOLDER [GIGABYTES]

Writes a float16 file of that size (default 4) in FOLDER, and removes it at the end. Linux only.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import families
import sublinear as sl

DIMS = 384
CALLS = 4
HALF, DENSE = 0.2, 0.92  # cosine radii: about half survive, and few do


def estimate(X, radius):
    """The result, and the best time of some calls. The first may compile."""
    times = []
    for _ in range(CALLS):
        start = time.perf_counter()
        result = sl.estimate_mis(sl.radius_graph(X, radius, "cosine"), rng=0)
        times.append(time.perf_counter() - start)
    return result, min(times)


def summary(result, seconds):
    return repr(result), result.passes, result.queries, seconds


def in_memory(path, radius):
    return summary(*estimate(np.load(path), radius))


def limited(path, radius, heap):
    resource.setrlimit(resource.RLIMIT_DATA, (heap, heap))
    return summary(*estimate(np.load(path, mmap_mode="r"), radius))


def apart(function, *args):
    """Call in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def read_rows(path, start, end):
    return np.load(path, mmap_mode="r")[start:end].view(np.ndarray)


def lazy_array(path, step=2**17):
    import dask
    import dask.array as da

    n = len(np.load(path, mmap_mode="r"))
    spans = [(at, min(at + step, n)) for at in range(0, n, step)]
    parts = [(dask.delayed(read_rows)(path, a, b), (b - a, DIMS)) for a, b in spans]
    return da.concatenate([da.from_delayed(*part, np.float16) for part in parts])


def on_cluster(path, workers):
    """Also returns the bytes that each call received from the scheduler and the workers."""
    from distributed import Client, LocalCluster
    from distributed.comm import tcp

    received, decode = [], tcp.from_frames

    async def counting(frames, *args, **options):
        received.append(sum(memoryview(frame).nbytes for frame in frames))
        return await decode(frames, *args, **options)

    tcp.from_frames = counting
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        client.direct_to_workers = True  # so that each result is counted once
        received.clear()
        return summary(*estimate(lazy_array(path), HALF)), sum(received) / CALLS


def main(folder, gigabytes=4.0):
    path, size = Path(folder) / "embeddings.npy", int(float(gigabytes) * 1e9)
    n = size // (2 * DIMS)
    X = np.lib.format.open_memmap(path, "w+", np.float16, (n, DIMS))
    families.embeddings(n, DIMS, np.random.default_rng(1), out=X).flush()
    del X
    row = "| {} | {} | {} | {:.3g} | {:.3g} |".format
    try:
        print("| Input | Result | Passes | Queries | Seconds |\n|---|---|--:|--:|--:|")
        for radius in (HALF, DENSE):
            inside = apart(in_memory, path, radius)
            outside = apart(limited, path, radius, max(size // 4, 10**9))
            print(row(f"in memory, cosine {radius}", *inside))
            print(row(f"memory map, {outside[3] / inside[3]:.1f}× the time", *outside), flush=True)
        for workers in (1, 2):
            figures, received = apart(on_cluster, path, workers)
            print(row(f"Dask, {workers} workers, {received / 1e6:.0f} MB in", *figures), flush=True)
    finally:
        path.unlink()


if __name__ == "__main__":
    main(*sys.argv[1:])
