"""Stored rows of a dtype that another library adds to NumPy give the result that float32 gives."""

import pickle

import dask.array as da
import ml_dtypes
import numpy as np
import pytest

import sublinear as sl


@pytest.mark.parametrize("dtype", [ml_dtypes.bfloat16, ml_dtypes.float8_e5m2])
def test_added_dtypes_are_read_as_float32(dtype, tmp_path, monkeypatch):
    X = np.random.default_rng(0).normal(size=(2000, 4)).astype(dtype)
    X.tofile(tmp_path / "X")
    mapped = np.memmap(tmp_path / "X", dtype, "r", shape=X.shape)
    expected = sl.deduplicate(X.astype(np.float32), 0.3).kept
    for stored in mapped, da.from_array(X, chunks=700):
        assert np.array_equal(sl.deduplicate(stored, 0.3).kept, expected)
        assert not len(sl.deduplicate(stored, 0.3, against=X.astype(np.float64)).kept)
    monkeypatch.setattr("sublinear._storage.stored._MAX_PICKLED_BYTES", 0)
    pickled = pickle.dumps(sl.radius_graph(mapped, 0.3))
    assert len(pickled) < X.nbytes
    oracle = sl.MISOracle(pickle.loads(pickled), order=range(2000), memory=2**16)
    assert np.array_equal(oracle.contains(range(300)), np.isin(range(300), expected))
