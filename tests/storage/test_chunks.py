"""Stored arrays that are not what they declare, or that outlive a process or a client."""

import pickle
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import zarr

import sublinear as sl
from samples import Slices, python

X = np.random.default_rng(0).normal(size=(2000, 12)).astype(np.float32)
CLUSTER = {
    "n_workers": 1,
    "processes": False,
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
}


def kept(rows, memory=None):
    return sl.greedy_mis(sl.radius_graph(rows, 0.5, "cosine"), rng=0, memory=memory).tolist()


def declared(parts, shape, dtype, axis=0):
    return da.concatenate([da.from_delayed(dask.delayed(p), shape, dtype) for p in parts], axis)


def test_chunks_of_another_type():
    halves, slices = X.astype("f2"), Slices(X.astype("f2"))
    slices.dtype = X.dtype
    assert kept(declared(np.split(halves, 4), (500, 12), "f4")) == kept(halves)
    assert kept(slices, 2**17) == kept(halves)
    sides = X[:, :6].astype("i1"), X[:, 6:]
    assert kept(declared(sides, (2000, 6), "f4", axis=1)) == kept(np.hstack(sides))
    with pytest.raises(ValueError, match=r"row 0 to row 1999 holds float32.*declared int8"):
        kept(declared([X], X.shape, "i1"))


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("memory", [2**18, None])
def test_a_packed_netcdf_variable(memory, tmp_path):
    import netCDF4

    with netCDF4.Dataset(tmp_path / "X.nc", "w") as file:
        sides = [file.createDimension(name, size) for name, size in zip("nd", X.shape, strict=True)]
        packed = file.createVariable("X", "i1", sides)
        packed.scale_factor, packed.add_offset = 0.05, 0.3
        packed[:] = X
        assert kept(packed, memory) == kept(packed[:].data)


@pytest.mark.parametrize("odd", [X[:500, :11], X[:501], X[:500, 0]])
def test_a_chunk_of_another_shape(odd):
    lazy = declared([X[:500], odd], (500, 12), "f4")
    for call in (lambda: kept(lazy), lambda: sl.steiner_forest(lazy, [(0, 600)])):
        with pytest.raises(ValueError, match=r"row 500 to row 999 has shape .*\(500, 12\)"):
            call()


@pytest.mark.slow
def test_tall_chunks_stay_within_memory(tmp_path):
    rows = np.random.default_rng(0).normal(size=(50_000, 192)).astype("f4")
    graph = sl.radius_graph(
        zarr.create_array(tmp_path, data=rows, chunks=(16_000, 12)), 1.0, "cosine"
    )
    size = len(sl.greedy_mis(sl.radius_graph(rows, 1.0, "cosine"), rng=0))
    sl.estimate_mis(graph, rng=0, memory="30 MB")  # compiles outside the trace
    tracemalloc.start()
    result = sl.estimate_mis(graph, rng=0, memory="8 MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6 + 21 * len(rows) and result.lower <= size <= result.upper
    with pytest.raises(ValueError, match="at least 4608000 bytes"):
        sl.estimate_mis(graph, memory="4 MB")


@pytest.mark.parametrize("options", [{"zarr_format": 2}, {}, {"shards": (600, 6)}])
def test_chunks_that_were_never_written(options, tmp_path):
    array = zarr.create_array(
        tmp_path, name="a/b", shape=X.shape, dtype="f4", chunks=(300, 6), **options
    )
    array[:600], array[1200:1800], array[1800:, :6] = X[:600], X[1200:1800], X[1800:, :6]
    for stored in (array, da.from_zarr(array)):
        with pytest.warns(sl.InputWarning, match="rows 600 to 1199, 1800 to 1999") as caught:
            sl.radius_graph(stored, 0.1)
        assert caught[0].filename == __file__
    array[:] = X
    assert kept(array) == kept(X)


def test_a_small_memory_map_pickles_with_its_rows(tmp_path):
    np.save(path := tmp_path / "X.npy", X)
    saved = pickle.dumps(sl.radius_graph(np.load(path, mmap_mode="r"), 0.5, "cosine"))
    path.unlink()
    assert sl.greedy_mis(pickle.loads(saved), rng=0).tolist() == kept(X)


@pytest.mark.slow
def test_a_large_memory_map_pickles_as_its_file(tmp_path):
    np.save(path := tmp_path / "X.npy", np.random.default_rng(0).random((90_000, 128), "f4"))
    graph = sl.radius_graph(np.load(path, mmap_mode="r")[:5:-1, 3::2], 4.0)
    (copy := tmp_path / "graph").write_bytes(saved := pickle.dumps(graph))
    assert len(saved) < 1000
    code = f"""
import pickle, sublinear as sl
graph = pickle.loads(pickle.dumps(pickle.load(open({str(copy)!r}, "rb"))))
print(sl.greedy_mis(graph, rng=0, memory="32 MB").tolist())
"""
    assert python(code) == str(sl.greedy_mis(graph, rng=0).tolist())
    private = sl.radius_graph(np.load(path, mmap_mode="c"), 4.0)
    assert len(pickle.dumps(private)) > 90_000 * 128 * 4
    np.load(path, mmap_mode="r+")[:] = 0
    with pytest.raises(ValueError, match=r"X\.npy as it was"):
        pickle.loads(saved)


@pytest.mark.slow
def test_an_oracle_outlives_its_client():
    from distributed import Client

    oracle = sl.MISOracle(sl.radius_graph(da.from_array(X, 500), 0.3, "cosine"), rng=0)
    members = sl.greedy_mis(sl.radius_graph(X, 0.3, "cosine"), rng=0)
    for ids in (range(0, 2000, 97), range(0, 2000, 41)):
        with Client(**CLUSTER):
            assert np.array_equal(oracle.contains(ids), np.isin(ids, members))
    assert np.array_equal(oracle.contains(range(2000)), np.isin(range(2000), members))


@pytest.mark.slow
def test_many_askers_make_no_large_task_graph(tmp_path):
    from distributed import Client

    rows = np.random.default_rng(0).random((4000, 1024), "f4")
    np.save(tmp_path / "X.npy", rows)
    with Client(**CLUSTER):  # its warning would be an error
        graph = sl.radius_graph(sl.open_rows(tmp_path).to_dask(), 0.1)
        assert sl.MISOracle(graph, rng=0).contains(range(4000)).all()
