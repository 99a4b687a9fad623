"""Data that is read in chunks: memory maps, Zarr, HDF5 and Dask."""

import os
import threading
import tracemalloc

import dask.array as da
import h5py
import numpy as np
import pytest
import zarr

import naive
import sublinear as sl
from samples import NAMES, Slices, check_graph, radius_for, rows_for


def mapped(X, folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


def in_zarr(X, folder):
    return zarr.create_array(folder / "X.zarr", data=X, chunks=(700, X.shape[1]))


def in_hdf5(X, folder):
    return h5py.File(folder / "X.h5", "w").create_dataset("X", data=X, chunks=(333, 5))


STORES = {
    "memmap": mapped,
    "memmap, Fortran, big-endian": lambda X, folder: mapped(np.asfortranarray(X, ">f8"), folder),
    "zarr": in_zarr,
    "hdf5": in_hdf5,
    "slices": lambda X, folder: Slices(X),
    "dask": lambda X, folder: da.from_array(X, ((1, 0, len(X) // 3, len(X) - len(X) // 3 - 1), 7)),
}


def half_survive(n, dims, dtype=np.float32):
    """Points in a cube, turned into more dimensions, and a radius that gives degree 2."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(dims, 3)))[0]
    return (rng.random((n, 3)) @ basis.T).astype(dtype), (0.48 / n) ** (1 / 3)


@pytest.mark.parametrize("store", STORES)
def test_answers_equal_those_in_memory(store, tmp_path):
    X, radius = half_survive(4000, 12, np.float64)
    stored, gaps = STORES[store](X, tmp_path), naive.distances(X, "euclidean")
    for r in (2 * radius, 0.3):
        check_graph(sl.radius_graph(stored, r), gaps <= r, memory=2**20)
    assert sl.estimate_mis(sl.radius_graph(stored, 0.3, memory="1 MiB")).passes > 0


@pytest.mark.parametrize("metric", NAMES)
def test_every_metric(metric):
    X = rows_for(metric, 600, 40, np.random.default_rng(0))
    gaps = naive.distances(X, metric)
    radius = radius_for(gaps, 0.01)
    check_graph(sl.radius_graph(da.from_array(X, 250), radius, metric), gaps <= radius)


def test_an_oracle_with_room_for_few_rows():
    X, radius = half_survive(5000, 12)
    order = np.random.default_rng(0).permutation(5000)
    members = sl.greedy_mis(sl.radius_graph(X, 2 * radius), order=order)
    oracle = sl.MISOracle(sl.radius_graph(Slices(X), 2 * radius), order=order, memory=2**16)
    assert np.array_equal(oracle.contains(range(1000)), np.isin(range(1000), members))
    with pytest.raises(ValueError, match="raise memory"):
        sl.greedy_mis(sl.radius_graph(Slices(X), radius), memory=2**16)


@pytest.mark.parametrize(
    "times",
    [1.5, 2.5, 3],
)
@pytest.mark.parametrize("options", [{}, {"order": range(20_000)}, {"max_queries": 10**7}])
@pytest.mark.slow
def test_more_members_than_there_is_room_for(times, options, tmp_path):
    X, radius = half_survive(20_000, 16)
    X[:300] = 0  # in file order, the start suggests that few survive
    graph = sl.radius_graph(mapped(X, tmp_path), times * radius)
    result = sl.estimate_mis(graph, eps=0.3, rng=0, memory=2**18, **options)
    size = len(sl.greedy_mis(graph, order=result.order))
    assert size > 2**18 / 8 / 64 and result.lower <= size <= result.upper
    assert result.converged or "max_queries" in options


@pytest.mark.parametrize("times", [1, 4, 20])
@pytest.mark.slow
def test_passes_and_memory(times, tmp_path):
    X, radius = half_survive(200_000, 128, np.float16)
    size, memory = len(sl.greedy_mis(sl.radius_graph(X, times * radius), rng=0)), X.nbytes // 4
    results = []
    for stored in (mapped(X, tmp_path), slices := Slices(X)):
        graph = sl.radius_graph(stored, times * radius)
        sl.estimate_mis(graph, eps=0.9, rng=0, memory=memory)  # compiles outside the trace
        slices.read.clear()
        tracemalloc.start()
        results.append(sl.estimate_mis(graph, rng=0, memory=memory))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak <= memory + 32 * len(X)
        assert results[-1].lower <= size <= results[-1].upper <= 1.1 * results[-1].lower
    assert sum(slices.read) <= results[1].passes * len(X)
    assert times == 4 or max(result.passes for result in results) <= 12


def test_the_result_depends_on_neither_chunks_nor_workers():
    X, radius = half_survive(60_000, 16)
    results = [
        sl.estimate_mis(sl.radius_graph(data, radius), rng=0, memory="10 MB", workers=workers)
        for data, workers in [(Slices(X), 1), (Slices(X), 3), (da.from_array(X, 7000), None)]
    ]
    assert results[0].samples and results[0].queries == results[1].queries
    assert len({(r.lower, r.estimate, r.upper) for r in results}) == 1


def test_a_query_budget():
    X, radius = half_survive(60_000, 16)
    size = len(sl.greedy_mis(sl.radius_graph(X, radius), rng=0))
    result = sl.estimate_mis(
        sl.radius_graph(Slices(X), radius), rng=0, memory=2**22, max_queries=3e7
    )
    assert result.queries <= 3e7 and not result.converged
    assert result.lower <= size <= result.upper < 3 * result.lower


@pytest.mark.parametrize("memory", [2**18, None])
@pytest.mark.parametrize("store", STORES)
def test_a_nan_deep_in_a_chunk(store, memory, tmp_path):
    X = half_survive(9000, 12)[0]
    X[8765, 3] = np.nan
    with pytest.raises(ValueError, match="NaN in row 8765, column 3"):
        sl.estimate_mis(sl.radius_graph(STORES[store](X, tmp_path), 0.1), memory=memory)


@pytest.mark.parametrize("memory", [2**18, None])
def test_truncated_files(memory, tmp_path):
    X = half_survive(9000, 12)[0]
    memmap, chunks, short = mapped(X, tmp_path), in_zarr(X, tmp_path), Slices(X)
    os.truncate(tmp_path / "X.npy", memmap.offset + 48 * 5000 + 7)
    os.truncate(tmp_path / "X.zarr/c/3/0", 100)
    short.X = X[:6000]
    for stored, message in [
        (memmap, "truncated.* row 5000"),
        (memmap[1000:], "truncated.* row 4000"),
        (chunks, "row 2100 to row 2799.*truncated"),
        (da.from_zarr(chunks), "row 2100 to row 2799.*truncated"),
        (short, "truncated.* row 6000"),
    ]:
        with pytest.raises(ValueError, match=message):
            sl.estimate_mis(sl.radius_graph(stored, 0.1), memory=memory)


def test_a_read_beyond_a_truncated_end_names_the_first_missing_row():
    short = Slices(np.zeros((9000, 12)))
    short.X = short.X[:6000]
    with pytest.raises(ValueError, match="truncated: row 6000 is missing"):
        sl.estimate_steiner_forest(short, [(0, 8000)])


@pytest.mark.parametrize("store", STORES)
def test_a_forest_reads_only_the_terminals(store, tmp_path):
    X, pairs = half_survive(9000, 12, np.float64)[0], np.arange(100, 9000, 89).reshape(-1, 2)
    expected = sl.estimate_steiner_forest(X, pairs, rng=0)
    X[5] = np.nan
    stored = STORES[store](X, tmp_path)
    assert repr(sl.estimate_steiner_forest(stored, pairs, rng=0)) == repr(expected)
    with pytest.raises(ValueError, match=r"9,000 terminals.*exceeds memory"):
        sl.estimate_steiner_forest(stored, groups=[range(9000)], memory=2**16)
    assert store != "slices" or sum(stored.read) == pairs.size
    with pytest.raises(ValueError, match="NaN in row 5,"):
        sl.steiner_forest(stored, [(5, 6)])


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker():
    from distributed import Client, LocalCluster

    X, radius = half_survive(60_000, 16)
    lazy = da.from_array(X, 7000)
    local = sl.estimate_mis(sl.radius_graph(lazy, radius), rng=0)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        graph = sl.radius_graph(lazy.persist(), radius)
        assert repr(sl.estimate_mis(graph, rng=0)) == repr(local)
        victim, killed = min(client.run(os.getpid).values()), threading.Event()

        class Killer:
            """A progress bar that ends a worker once a long pass is over, with more to come."""

            def __init__(self, **options):
                pass

            def update(self, queries):
                if queries > local.queries / 4 and not killed.is_set():
                    killed.set()
                    os.kill(victim, 9)

            def close(self):
                pass

        assert repr(sl.estimate_mis(graph, rng=0, progress=Killer)) == repr(local)
        assert killed.is_set()
