"""`open_rows`: Parquet and .npy files as one array, and writing the kept rows."""

import errno
import os
import pickle
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import naive
import sublinear as sl
from samples import check_graph, python

X = np.random.default_rng(0).normal(size=(1500, 12)).astype(np.float32)
CUTS = [1, 1, 400, 1100]
LISTS = {"fixed": lambda t: pa.list_(t, 12), "list": pa.list_, "large": pa.large_list}


def vectors(rows, kind="fixed"):
    fixed = pa.FixedSizeListArray.from_arrays(pa.array(rows.ravel()), rows.shape[1])
    return fixed if kind == "fixed" else fixed.cast(LISTS[kind](fixed.type.value_type))


def save(folder, rows=X, kind="fixed", cuts=CUTS, group=170):
    """Files whose numbers sort wrongly as text."""
    folder.mkdir(exist_ok=True, parents=True)
    for k, ids in enumerate(np.split(np.arange(len(rows)), cuts), 8):
        if kind == "npy":
            np.save(folder / f"part-{k}.npy", rows[ids].astype(">f4", "F") if k % 2 else rows[ids])
        else:
            table = pa.table({"id": ids, "text": ids.astype(str), "v": vectors(rows[ids], kind)})
            pq.write_table(table, folder / f"part-{k}.parquet", row_group_size=group * (k - 7))
    (folder / "_SUCCESS").touch()
    (folder / ".part-8.parquet.crc").touch()
    (folder / "README.md").write_text("about")
    return folder


@pytest.fixture
def groups_read(monkeypatch):
    read, original = [], pq.ParquetFile.iter_batches

    def counted(self, size, groups, columns, **options):
        read.append((groups, columns))
        return original(self, size, groups, columns, **options)

    monkeypatch.setattr(pq.ParquetFile, "iter_batches", counted)
    return read


@pytest.mark.parametrize("kind", [*LISTS, "npy"])
def test_answers_equal_those_in_memory(kind, tmp_path):
    rows, gaps = sl.open_rows(save(tmp_path, kind=kind)), naive.distances(X, "euclidean")
    check_graph(sl.radius_graph(rows, 3.5), gaps <= 3.5, memory=200_000)
    expected = sl.greedy_mis(sl.radius_graph(X, 3.5), rng=0)
    for same in (rows, rows.to_dask(), pickle.loads(pickle.dumps(rows))):
        graph = pickle.loads(pickle.dumps(sl.radius_graph(same, 3.5)))
        assert np.array_equal(sl.greedy_mis(graph, rng=0), expected)
    pairs = np.arange(0, 1500, 50).reshape(-1, 2)
    assert sl.steiner_forest(rows, pairs).cost == sl.steiner_forest(X, pairs).cost


def test_a_function_as_the_metric(tmp_path):
    rows = sl.open_rows(save(tmp_path, X[:40], cuts=[9]))
    graphs = (sl.radius_graph(A, 2.0, lambda a, b: abs(a - b).max()) for A in (rows, X[:40]))
    assert np.array_equal(*(sl.greedy_mis(graph, rng=0) for graph in graphs))


@pytest.mark.parametrize("kind", ["fixed", "list"])
@pytest.mark.parametrize("dtype", ["f2", "f8", "i1", "u1", "i2", "u4", "i8", "u8", "?"])
def test_every_width_of_number(dtype, kind, tmp_path):
    values = (abs(X) * 3).astype(int).astype(dtype)
    rows = sl.open_rows(save(tmp_path, values, kind))
    assert rows.dtype == dtype and np.array_equal(rows, values)


def test_other_columns_and_mixed_types(tmp_path):
    tensors = pa.FixedShapeTensorArray.from_numpy_ndarray(X[:9])
    pq.write_table(pa.table({"a.b": tensors, "x": X[:9, 0]}), tmp_path / "0")
    pq.write_table(pa.table({"a.b": pa.array([], pa.null())}), tmp_path / "1")
    pq.write_table(pa.table({"a.b": vectors(X[9:].astype("f8"), "list")}), tmp_path / "2")
    assert np.array_equal(rows := sl.open_rows(tmp_path), X) and rows.dtype == "f8"
    assert np.array_equal(sl.open_rows(tmp_path / "0", column="x"), X[:9, :1])
    assert sl.estimate_mis(sl.radius_graph(sl.open_rows(tmp_path / "1"), 1.0)).estimate == 0


@pytest.mark.parametrize("seed", range(4))
def test_indexing_is_that_of_an_array(seed, tmp_path):
    rng = np.random.default_rng(seed)
    cuts = np.sort(rng.integers(1500, size=5))
    rows = sl.open_rows(save(tmp_path, X, [*LISTS, "npy"][seed], cuts, int(rng.integers(9, 99))))
    ids = rng.integers(-1500, 1500, 40)
    for key in (7, -1, ids, [], X[:, 0] > 1, slice(*cuts[1::2]), slice(9, 3), slice(None, 5, -7)):
        assert np.array_equal(rows[key], X[key])
    assert np.array_equal(rows[5:900, 2:4], X[5:900, 2:4]) and np.array_equal(list(rows), X)
    with pytest.raises(IndexError, match="0 to 1499"):
        rows[1500]


def test_the_order_of_files(tmp_path, monkeypatch):
    monkeypatch.chdir(save(tmp_path))
    for paths in (".", "*", "part-*.parquet", tmp_path / "**/*.parquet"):
        assert np.array_equal(rows := sl.open_rows(paths, column="v"), X)
    assert rows.locate(1) == (tmp_path / "part-10.parquet", 0)
    assert rows.locate(1499) == (tmp_path / "part-12.parquet", 399)
    listed = sl.open_rows(["part-12.parquet", "part-8.parquet"])
    saved = pickle.dumps(listed)
    monkeypatch.chdir("/")
    assert np.array_equal(pickle.loads(saved), X[[*range(1100, 1500), 0]])
    assert len(saved) < 200 + 2 * len(str(tmp_path)) and b"sublinear._" not in saved
    save(tmp_path, X[:1200])
    with pytest.raises(ValueError, match=r"part-12\.parquet has been changed"):
        listed[:5]
    with pytest.raises(ValueError, match="when they were pickled"):
        pickle.loads(saved)


def test_only_the_wanted_row_groups_and_column_are_read(tmp_path, groups_read):
    rows = sl.open_rows(save(tmp_path, cuts=[], group=100))
    sl.steiner_forest(rows, [(5, 1250), (1299, 7)])
    assert groups_read == [([0], ["v"]), ([12], ["v"])]
    groups_read.clear()
    passes = sl.estimate_mis(sl.radius_graph(rows, 4.5), memory=200_000, rng=0).passes
    assert 15 <= len(groups_read) <= 15 * passes


@pytest.mark.parametrize("memory", [200_000, None, "dask"])
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (None, r"b\.parquet has a null in row 777"),
        ([None] * 12, r"b\.parquet has a null in row 777"),
        ([1.0], r"b\.parquet is ragged: row 777 has 1 values"),
        ([np.nan] * 12, r"NaN in row 877 \(row 777 of .*b\.parquet|b\.parquet has NaN in row 777"),
    ],
)
def test_a_bad_vector(bad, message, memory, tmp_path):
    lists = X.tolist()
    lists[877] = bad
    for name, some in (("a", lists[:100]), ("b", lists[100:])):
        table = pa.table({"v": pa.array(some, pa.list_(pa.float32()))})
        pq.write_table(table, tmp_path / f"{name}.parquet", row_group_size=300)
    rows = sl.open_rows(tmp_path)
    rows, memory = (rows.to_dask(), None) if memory == "dask" else (rows, memory)
    with pytest.raises(ValueError, match=message):
        sl.estimate_mis(sl.radius_graph(rows, 1.0), memory=memory)
    with pytest.raises(ValueError, match=message):
        sl.steiner_forest(rows, [(0, 877)])


def test_a_null_among_vectors_of_fixed_size(tmp_path):
    column = pa.array([[1, 2]] * 5 + [None, [3, 4]], pa.list_(pa.int8(), 2))
    pq.write_table(pa.table({"v": column}), tmp_path / "a.parquet")
    with pytest.raises(ValueError, match=r"a\.parquet has a null in row 5"):
        sl.open_rows(tmp_path)[:]


def test_bad_files(tmp_path):
    folder, arrays = save(tmp_path / "p"), save(tmp_path / "n", kind="npy")
    with pytest.raises(FileNotFoundError, match=r"matches .*\*\.pq"):
        sl.open_rows(folder / "*.pq")
    with pytest.raises(ValueError, match=r"part-8\.parquet has no column 'w'.*'id'.*'text'.*'v'"):
        sl.open_rows(folder, column="w")
    with pytest.raises(TypeError, match=r"'text' of .*part-8\.parquet must hold"):
        sl.open_rows(folder, column="text")
    pq.write_table(pa.table({"v": vectors(X[:, :5]), "w": vectors(X)}), other := tmp_path / "o.pq")
    with pytest.raises(ValueError, match=r"o\.pq has 2 columns of vectors"):
        sl.open_rows(other)
    with pytest.raises(ValueError, match=r"o\.pq has 5 values.*part-8\.parquet has 12"):
        sl.open_rows([folder, other])
    os.truncate(arrays / "part-12.npy", 128 + 48 * 30 + 5)
    with pytest.raises(ValueError, match=r"part-12\.npy is truncated: it ends in row 30 "):
        sl.open_rows(arrays)
    with (path := folder / "part-11.parquet").open("r+b") as file:
        file.seek(pq.read_metadata(path).row_group(1).column(2).data_page_offset)
        file.write(b"\xff" * 40)
    with pytest.raises(ValueError, match=r"part-11\.parquet cannot be read from row 680"):
        sl.estimate_mis(sl.radius_graph(sl.open_rows(folder), 1.0))
    for size in (900, 0):
        os.truncate(path, size)
        with pytest.raises(ValueError, match=r"part-11\.parquet is truncated"):
            sl.open_rows(folder)


@pytest.mark.slow
def test_a_row_group_far_larger_than_memory(tmp_path):
    big = np.random.default_rng(0).random((150_000, 128), np.float32)
    save(tmp_path / "in", big, "list", [], len(big))
    code = f"""
import tracemalloc, pyarrow as pa, sublinear as sl
rows = sl.open_rows({str(tmp_path / "in")!r})
sl.estimate_mis(sl.radius_graph(rows, 6.0), eps=0.9, memory="16 MB", rng=0)  # loads the kernels
tracemalloc.start()
sl.estimate_mis(sl.radius_graph(rows, 6.0), memory="16 MB", rng=0)
print(tracemalloc.get_traced_memory()[1] + pa.default_memory_pool().max_memory())
tracemalloc.reset_peak()
rows.write(range(0, len(rows), 2), {str(tmp_path / "out")!r}, memory="16 MB")
print(tracemalloc.get_traced_memory()[1] + pa.default_memory_pool().max_memory())
"""
    assert max(map(int, python(code).split())) < 16e6 + 32 * len(big) < big.nbytes / 3
    assert np.array_equal(sl.open_rows(tmp_path / "out"), big[::2])


@pytest.mark.parametrize("kind", ["list", "npy"])
def test_writing_the_kept_rows(kind, tmp_path):
    rows, mask = sl.open_rows(save(tmp_path / "in", kind=kind)), X[:, 0] > 0
    (tmp_path / "0").mkdir()
    for k, kept in enumerate([mask, np.flatnonzero(mask)[::-1], SimpleNamespace(mask=mask)]):
        paths = rows.write(kept, tmp_path / str(k), memory=2**16)
        assert paths == sorted((tmp_path / str(k)).iterdir())
        assert np.array_equal(sl.open_rows(paths), X[mask])
    if kind != "npy":
        assert pq.read_table(tmp_path / "0").equals(pq.read_table(list(rows.paths)).filter(mask))
    assert sl.open_rows(rows.write([], tmp_path / "none")).shape[0] == 0
    for used in (tmp_path / "in", paths[0]):
        with pytest.raises(FileExistsError, match="never overwritten"):
            rows.write(mask, used)
    for kept, message in [(mask[1:], r"shape \(1500,\)"), ([1500], "from 0 to 1499")]:
        with pytest.raises(ValueError, match=message):
            rows.write(kept, tmp_path / "bad")


def test_partitions_are_read_and_kept(tmp_path):
    save(tmp_path / "in/lang=de", X[:600], cuts=[])
    save(tmp_path / "in/lang=en", X[600:], cuts=[])
    sl.open_rows(tmp_path / "in").write([5, 700], tmp_path / "out")
    assert pq.read_table(tmp_path / "out")["lang"].to_pylist() == ["de", "en"]


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "no space")])
def test_a_failed_write_leaves_nothing(error, tmp_path, monkeypatch):
    def fail(descriptor):
        raise error

    rows = sl.open_rows(save(tmp_path / "in"))
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(error), match="disk is full" if error.args else None):
        rows.write(range(1500), tmp_path / "out")
    assert os.listdir(tmp_path) == ["in"]


@pytest.mark.slow
def test_a_killed_write_leaves_nothing_that_looks_whole(tmp_path):
    code = """
import os, sys, sublinear as sl
done = []
os.fsync = lambda file: os.kill(os.getpid(), 9) if done else done.append(file)
sl.open_rows(sys.argv[1] + "/in").write(range(1500), sys.argv[1] + "/out", workers=1)
"""
    save(tmp_path / "in")
    assert subprocess.run([sys.executable, "-c", code, tmp_path]).returncode == -9
    left = [path.name for path in tmp_path.rglob("*") if "in" not in path.parts]
    assert len(left) == 3 and all(re.fullmatch(r"\..*\.partial", name) for name in left)
