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
from samples import TYPICAL_METRICS, Slices, check_graph, radius_for, rows_for


def as_memmap(X, folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


def as_zarr(X, folder):
    return zarr.create_array(folder / "X.zarr", data=X, chunks=(700, X.shape[1]))


def as_hdf5(X, folder):
    return h5py.File(folder / "X.h5", "w").create_dataset("X", data=X, chunks=(333, 5))


def as_uneven_dask(X, folder):
    heights = (1, 0, len(X) // 3, len(X) - len(X) // 3 - 1)
    return da.from_array(X, chunks=(heights, 7))


STORES = {
    "memmap": as_memmap,
    "memmap, Fortran, big-endian": lambda X, folder: as_memmap(np.asfortranarray(X, ">f8"), folder),
    "zarr": as_zarr,
    "hdf5": as_hdf5,
    "slices": lambda X, folder: Slices(X),
    "dask": as_uneven_dask,
}


def embedded_cube(n, dims, dtype=np.float32):
    """Points of the unit cube, rotated into `dims` dimensions, and a radius for mean degree 2.

    At that radius, the greedy MIS has about half of the points.
    """
    rng = np.random.default_rng(0)
    basis, _ = np.linalg.qr(rng.normal(size=(dims, 3)))
    points = rng.random((n, 3)) @ basis.T
    return points.astype(dtype), (0.48 / n) ** (1 / 3)


@pytest.mark.parametrize("store", STORES)
def test_answers_equal_those_in_memory(store, tmp_path):
    X, base_radius = embedded_cube(4000, 12, np.float64)
    stored = STORES[store](X, tmp_path)
    distances = naive.distances(X, "euclidean")
    for radius in (2 * base_radius, 0.3):
        check_graph(sl.radius_graph(stored, radius), distances <= radius, memory=2**20)
    assert sl.estimate_mis(sl.radius_graph(stored, 0.3, memory="1 MiB")).passes > 0


@pytest.mark.parametrize("metric", TYPICAL_METRICS)
def test_each_kind_of_metric_works_on_chunks(metric):
    X = rows_for(metric, 600, 40, np.random.default_rng(0))
    distances = naive.distances(X, metric)
    radius = radius_for(distances, 0.01)
    check_graph(sl.radius_graph(da.from_array(X, chunks=250), radius, metric), distances <= radius)


def test_the_oracle_works_in_a_budget_that_is_too_small_for_greedy_mis():
    X, radius = embedded_cube(5000, 12)
    order = np.random.default_rng(0).permutation(5000)
    members = sl.greedy_mis(sl.radius_graph(X, 2 * radius), order=order)
    oracle = sl.MISOracle(sl.radius_graph(Slices(X), 2 * radius), order=order, memory=2**16)
    assert np.array_equal(oracle.contains(range(1000)), np.isin(range(1000), members))
    with pytest.raises(ValueError, match="raise memory"):
        sl.greedy_mis(sl.radius_graph(Slices(X), radius), memory=2**16)


@pytest.mark.parametrize("radius_factor", [1.5, 3])
@pytest.mark.parametrize("options", [{}, {"order": range(20_000)}, {"max_queries": 10**7}])
@pytest.mark.slow
def test_the_estimate_holds_when_the_members_exceed_the_budget(radius_factor, options, tmp_path):
    X, radius = embedded_cube(20_000, 16)
    X[:300] = 0  # in file order, these duplicates suggest that the MIS is small
    graph = sl.radius_graph(as_memmap(X, tmp_path), radius_factor * radius)
    memory = 2**18
    result = sl.estimate_mis(graph, eps=0.3, rng=0, memory=memory, **options)
    size = len(sl.greedy_mis(graph, order=result.order))
    assert size > memory / 8 / X[0].nbytes  # the members get an eighth of the budget
    assert result.lower <= size <= result.upper
    assert result.converged or "max_queries" in options


@pytest.mark.parametrize("radius_factor", [1, 4, 20])
@pytest.mark.slow
def test_an_estimate_takes_few_passes_and_bounded_memory(radius_factor, tmp_path):
    X, base_radius = embedded_cube(200_000, 128, np.float16)
    radius = radius_factor * base_radius
    size = len(sl.greedy_mis(sl.radius_graph(X, radius), rng=0))
    memory = X.nbytes // 4
    slices = Slices(X)
    passes = []
    for stored in (as_memmap(X, tmp_path), slices):
        graph = sl.radius_graph(stored, radius)
        sl.estimate_mis(graph, eps=0.9, rng=0, memory=memory)  # compiles outside the trace
        slices.read.clear()
        tracemalloc.start()
        result = sl.estimate_mis(graph, rng=0, memory=memory)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert peak <= memory + 32 * len(X)
        assert result.lower <= size <= result.upper <= 1.1 * result.lower
        passes.append(result.passes)
    assert sum(slices.read) <= passes[1] * len(X)
    assert radius_factor == 4 or max(passes) <= 12


def test_the_result_depends_on_neither_chunks_nor_workers():
    X, radius = embedded_cube(60_000, 16)
    cases = [(Slices(X), 1), (Slices(X), 3), (da.from_array(X, chunks=7000), None)]
    results = [
        sl.estimate_mis(sl.radius_graph(stored, radius), rng=0, memory="10 MB", workers=workers)
        for stored, workers in cases
    ]
    assert results[0].samples
    assert results[0].queries == results[1].queries
    assert len({(result.lower, result.estimate, result.upper) for result in results}) == 1


def test_max_queries_is_respected_and_the_bounds_still_hold():
    X, radius = embedded_cube(60_000, 16)
    size = len(sl.greedy_mis(sl.radius_graph(X, radius), rng=0))
    graph = sl.radius_graph(Slices(X), radius)
    result = sl.estimate_mis(graph, rng=0, memory=2**22, max_queries=3e7)
    assert result.queries <= 3e7
    assert not result.converged
    assert result.lower <= size <= result.upper < 3 * result.lower


@pytest.mark.parametrize("memory", [2**18, None])
@pytest.mark.parametrize("store", STORES)
def test_the_error_for_a_nan_names_its_row_and_column(store, memory, tmp_path):
    X, _ = embedded_cube(9000, 12)
    X[8765, 3] = np.nan
    with pytest.raises(ValueError, match="NaN in row 8765, column 3"):
        sl.estimate_mis(sl.radius_graph(STORES[store](X, tmp_path), 0.1), memory=memory)


@pytest.mark.parametrize("memory", [2**18, None])
def test_the_error_for_a_truncated_file_names_the_missing_rows(memory, tmp_path):
    X, _ = embedded_cube(9000, 12)
    memmap = as_memmap(X, tmp_path)
    os.truncate(tmp_path / "X.npy", memmap.offset + 5000 * X[0].nbytes + 7)
    zarr_array = as_zarr(X, tmp_path)
    os.truncate(tmp_path / "X.zarr/c/3/0", 100)
    slices = Slices(X)
    slices.X = X[:6000]
    for stored, message in [
        (memmap, "truncated.* row 5000"),
        (memmap[1000:], "truncated.* row 4000"),
        (zarr_array, r"from row \d+ to row \d+, so it may be truncated"),
        (slices, "truncated.* row 6000"),
    ]:
        with pytest.raises(ValueError, match=message):
            sl.estimate_mis(sl.radius_graph(stored, 0.1), memory=memory)
    with pytest.raises(Exception, match="while Dask computed the chunks of X"):
        sl.estimate_mis(sl.radius_graph(da.from_zarr(zarr_array), 0.1), memory=memory)


def test_a_read_beyond_a_truncated_end_names_the_first_missing_row():
    slices = Slices(np.zeros((9000, 12)))
    slices.X = slices.X[:6000]
    with pytest.raises(ValueError, match="truncated: row 6000 is missing"):
        sl.estimate_steiner_forest(slices, [(0, 8000)])


@pytest.mark.parametrize("store", STORES)
def test_a_forest_reads_only_the_terminals(store, tmp_path):
    X, _ = embedded_cube(9000, 12, np.float64)
    pairs = np.arange(100, 9000, 89).reshape(-1, 2)
    expected = sl.estimate_steiner_forest(X, pairs, rng=0)
    X[5] = np.nan  # not a terminal of `pairs`
    stored = STORES[store](X, tmp_path)
    assert repr(sl.estimate_steiner_forest(stored, pairs, rng=0)) == repr(expected)
    with pytest.raises(ValueError, match=r"9,000 terminals.*exceeds memory"):
        sl.estimate_steiner_forest(stored, groups=[range(9000)], memory=2**16)
    assert store != "slices" or sum(stored.read) == pairs.size
    with pytest.raises(ValueError, match="NaN in row 5,"):
        sl.steiner_forest(stored, [(5, 6)])


@pytest.mark.slow
def test_losing_a_dask_worker_does_not_change_the_result():
    from distributed import Client, LocalCluster

    X, radius = embedded_cube(60_000, 16)
    array = da.from_array(X, chunks=7000)
    expected = sl.estimate_mis(sl.radius_graph(array, radius), rng=0)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        graph = sl.radius_graph(array.persist(), radius)
        assert repr(sl.estimate_mis(graph, rng=0)) == repr(expected)
        worker_pid = min(client.run(os.getpid).values())
        killed = threading.Event()

        class WorkerKiller:
            """A progress bar that kills a worker after a long pass, while more are to come."""

            def __init__(self, **options):
                pass

            def update(self, queries):
                if queries > expected.queries / 4 and not killed.is_set():
                    killed.set()
                    os.kill(worker_pid, 9)

            def close(self):
                pass

        assert repr(sl.estimate_mis(graph, rng=0, progress=WorkerKiller)) == repr(expected)
        assert killed.is_set()
