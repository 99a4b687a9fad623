"""Chunks that differ from what their array declares, pickles of memory maps, and Dask clients."""

import pickle
import tracemalloc

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import zarr

import sublinear as sl
from samples import Slices, python

X = np.random.default_rng(0).normal(size=(2000, 12)).astype(np.float32)
CLIENT_OPTIONS = {
    "n_workers": 1,
    "processes": False,
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
}


def greedy_members(rows, memory=None):
    return sl.greedy_mis(sl.radius_graph(rows, 0.5, "cosine"), rng=0, memory=memory).tolist()


def declared_as(blocks, shape, dtype, axis=0):
    """A Dask array that declares this shape and dtype for each block, whatever the block holds."""
    arrays = [da.from_delayed(dask.delayed(block), shape, dtype) for block in blocks]
    return da.concatenate(arrays, axis)


def test_chunks_of_another_dtype_are_cast_unless_a_value_changes():
    X16 = X.astype("f2")
    assert greedy_members(declared_as(np.split(X16, 4), (500, 12), "f4")) == greedy_members(X16)
    slices = Slices(X16)
    slices.dtype = X.dtype
    assert greedy_members(slices, memory=2**17) == greedy_members(X16)
    column_blocks = [X[:, :6].astype("i1"), X[:, 6:]]
    mixed = declared_as(column_blocks, (2000, 6), "f4", axis=1)
    assert greedy_members(mixed) == greedy_members(np.hstack(column_blocks))
    with pytest.raises(ValueError, match=r"row 0 to row 1999 holds float32.*declared int8"):
        greedy_members(declared_as([X], X.shape, "i1"))


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("memory", [2**18, None])
def test_a_packed_netcdf_variable_is_read_as_floats(memory, tmp_path):
    import netCDF4

    with netCDF4.Dataset(tmp_path / "X.nc", "w") as file:
        dims = [file.createDimension(name, size) for name, size in zip("nd", X.shape, strict=True)]
        packed = file.createVariable("X", "i1", dims)
        packed.scale_factor = 0.05
        packed.add_offset = 0.3
        packed[:] = X
        assert greedy_members(packed, memory) == greedy_members(packed[:].data)


@pytest.mark.parametrize("bad_chunk", [X[:500, :11], X[:501], X[:500, 0]])
def test_a_chunk_of_another_shape_is_an_error(bad_chunk):
    array = declared_as([X[:500], bad_chunk], (500, 12), "f4")
    for call in (lambda: greedy_members(array), lambda: sl.steiner_forest(array, [(0, 600)])):
        with pytest.raises(ValueError, match=r"row 500 to row 999 has shape .*\(500, 12\)"):
            call()


@pytest.mark.slow
def test_tall_chunks_stay_within_the_memory_budget(tmp_path):
    rows = np.random.default_rng(0).normal(size=(50_000, 192)).astype("f4")
    array = zarr.create_array(tmp_path, data=rows, chunks=(16_000, 12))
    graph = sl.radius_graph(array, 1.0, "cosine")
    size = len(sl.greedy_mis(sl.radius_graph(rows, 1.0, "cosine"), rng=0))
    sl.estimate_mis(graph, rng=0, memory="30 MB")  # compiles outside the trace
    tracemalloc.start()
    result = sl.estimate_mis(graph, rng=0, memory="8 MB")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8e6 + 18 * len(rows)  # the permutation and the memo come on top of the budget
    assert result.lower <= size <= result.upper
    with pytest.raises(ValueError, match="at least 4608000 bytes"):
        sl.estimate_mis(graph, memory="4 MB")


@pytest.mark.parametrize(
    "options",
    [
        {"zarr_format": 2},
        {},
        {"shards": (600, 6)},
        {"shards": (1500, 12)},
        {"shards": {"shape": (900, 6), "index_location": "start"}},
    ],
)
def test_unwritten_zarr_rows_are_refused(options, tmp_path):
    array = zarr.create_array(
        tmp_path, name="a/b", shape=X.shape, dtype="f4", chunks=(300, 6), **options
    )
    array[:600] = X[:600]
    array[1200:1800] = X[1200:1800]
    array[1800:, :6] = X[1800:, :6]
    for stored in (array, da.from_zarr(array), 2 * da.from_zarr(array)[:, :3]):
        with pytest.raises(ValueError, match="rows 600 to 1199, which read as 0"):
            sl.radius_graph(stored, 0.1)
    assert sl.radius_graph(da.from_zarr(array)[:600], 0.1).n == 600
    graph = sl.radius_graph(array, 0.1, check=False)
    assert pickle.loads(pickle.dumps(graph)).n == len(X)
    array[:] = X
    assert greedy_members(array) == greedy_members(X)


@pytest.mark.parametrize(
    ("chunks", "n_written", "rows"),
    [((300, 6), 600, "600 to 1999"), (None, 0, "0 to 1999"), (None, 600, "up to 1999")],
)
def test_unwritten_hdf5_rows_are_refused(chunks, n_written, rows, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        dataset = file.create_dataset("X", X.shape, "f4", chunks=chunks, fillvalue=-1)
        dataset[:n_written] = X[:n_written]
        with pytest.raises(ValueError, match=f"against seems to lack the rows {rows}, .* as -1"):
            sl.deduplicate(X, 0.1, against=dataset)
        dataset[:] = X
        assert greedy_members(dataset) == greedy_members(X)


def test_a_small_memory_map_pickles_with_its_rows(tmp_path):
    path = tmp_path / "X.npy"
    np.save(path, X)
    pickled = pickle.dumps(sl.radius_graph(np.load(path, mmap_mode="r"), 0.5, "cosine"))
    path.unlink()
    assert sl.greedy_mis(pickle.loads(pickled), rng=0).tolist() == greedy_members(X)


@pytest.mark.slow
def test_a_large_memory_map_pickles_as_a_reference_to_its_file(tmp_path):
    path = tmp_path / "X.npy"
    np.save(path, np.random.default_rng(0).random((90_000, 128), "f4"))
    graph = sl.radius_graph(np.load(path, mmap_mode="r")[:5:-1, 3::2], 4.0)
    pickled = pickle.dumps(graph)
    assert len(pickled) < 1000
    pickle_path = tmp_path / "graph"
    pickle_path.write_bytes(pickled)
    code = f"""
import pickle, sublinear as sl
graph = pickle.loads(pickle.dumps(pickle.load(open({str(pickle_path)!r}, "rb"))))
print(sl.greedy_mis(graph, rng=0, memory="32 MB").tolist())
"""
    assert python(code) == str(sl.greedy_mis(graph, rng=0).tolist())
    copy_on_write = sl.radius_graph(np.load(path, mmap_mode="c"), 4.0)
    assert len(pickle.dumps(copy_on_write)) > 90_000 * 128 * 4
    np.load(path, mmap_mode="r+")[:] = 0
    with pytest.raises(ValueError, match=r"X\.npy as it was"):
        pickle.loads(pickled)


@pytest.mark.slow
def test_an_oracle_outlives_its_client():
    from distributed import Client

    oracle = sl.MISOracle(sl.radius_graph(da.from_array(X, chunks=500), 0.3, "cosine"), rng=0)
    members = sl.greedy_mis(sl.radius_graph(X, 0.3, "cosine"), rng=0)
    for ids in (range(0, 2000, 97), range(0, 2000, 41)):
        with Client(**CLIENT_OPTIONS):
            assert np.array_equal(oracle.contains(ids), np.isin(ids, members))
    assert np.array_equal(oracle.contains(range(2000)), np.isin(range(2000), members))


@pytest.mark.slow
def test_many_query_points_make_no_large_task_graph(tmp_path):
    from distributed import Client

    rows = np.random.default_rng(0).random((4000, 1024), "f4")
    np.save(tmp_path / "X.npy", rows)
    with Client(**CLIENT_OPTIONS):  # Dask's warning about a large graph would fail the test
        graph = sl.radius_graph(sl.open_rows(tmp_path).to_dask(), 0.1)
        assert sl.MISOracle(graph, rng=0).contains(range(4000)).all()


def test_a_warning_that_is_an_error_is_not_taken_for_damage():
    def warning_scheduler(graph, keys, **options):
        if len(graph.__dask_graph__()) > 2:  # as a client does for a large graph
            raise UserWarning("Sending large graph")
        return dask.get(graph.__dask_graph__(), keys)

    with dask.config.set(scheduler=warning_scheduler), pytest.raises(UserWarning, match="large"):
        sl.deduplicate(da.from_array(X, chunks=500), 0.1)
