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
from sublinear._storage.detect import as_stored
from sublinear._storage.stored import FileReader

X = np.random.default_rng(0).normal(size=(1500, 12)).astype(np.float32)
SPLITS = [1, 1, 400, 1100]  # five files: the first has one row, and the second is empty
LIST_TYPES = {
    "fixed": lambda value_type: pa.list_(value_type, 12),
    "list": pa.list_,
    "large": pa.large_list,
}


def arrow_vectors(rows, kind="fixed"):
    """The rows as an Arrow array of one of the `LIST_TYPES`."""
    fixed = pa.FixedSizeListArray.from_arrays(pa.array(rows.ravel()), rows.shape[1])
    return fixed if kind == "fixed" else fixed.cast(LIST_TYPES[kind](fixed.type.value_type))


def write_dataset(folder, rows=X, kind="fixed", splits=SPLITS, row_group_size=170):
    """Write the rows to several files, beside some others that `open_rows` must skip.

    The files are numbered from 8, so their names sort wrongly as text. The row groups grow by
    `row_group_size` from one Parquet file to the next. Every other .npy file is big-endian and in
    Fortran order.
    """
    folder.mkdir(exist_ok=True, parents=True)
    for k, ids in enumerate(np.split(np.arange(len(rows)), splits), start=8):
        if kind == "npy":
            np.save(folder / f"part-{k}.npy", rows[ids].astype(">f4", "F") if k % 2 else rows[ids])
        else:
            columns = {"id": ids, "text": ids.astype(str), "v": arrow_vectors(rows[ids], kind)}
            path = folder / f"part-{k}.parquet"
            pq.write_table(pa.table(columns), path, row_group_size=row_group_size * (k - 7))
    (folder / "_SUCCESS").touch()
    (folder / ".part-8.parquet.crc").touch()
    (folder / "README.md").write_text("about")
    return folder


@pytest.fixture
def parquet_reads(monkeypatch):
    """A list that records the row groups and the columns of each read from a Parquet file."""
    reads = []
    iter_batches = pq.ParquetFile.iter_batches

    def recording(self, batch_size, row_groups, columns, **options):
        reads.append((row_groups, columns))
        return iter_batches(self, batch_size, row_groups, columns, **options)

    monkeypatch.setattr(pq.ParquetFile, "iter_batches", recording)
    return reads


def test_file_rows_get_the_file_reader(tmp_path):
    """`as_stored` names the module of `FileRows` in a string, which must follow a move."""
    rows = sl.open_rows(write_dataset(tmp_path))
    assert isinstance(as_stored(rows, "euclidean"), FileReader)


@pytest.mark.parametrize("kind", [*LIST_TYPES, "npy"])
def test_answers_equal_those_in_memory(kind, tmp_path):
    rows = sl.open_rows(write_dataset(tmp_path, kind=kind))
    distances = naive.distances(X, "euclidean")
    check_graph(sl.radius_graph(rows, 3.5), distances <= 3.5, memory=200_000)
    expected = sl.greedy_mis(sl.radius_graph(X, 3.5), rng=0)
    for stored in (rows, rows.to_dask(), pickle.loads(pickle.dumps(rows))):
        graph = pickle.loads(pickle.dumps(sl.radius_graph(stored, 3.5)))
        assert np.array_equal(sl.greedy_mis(graph, rng=0), expected)
    pairs = np.arange(0, 1500, 50).reshape(-1, 2)
    assert sl.steiner_forest(rows, pairs).cost == sl.steiner_forest(X, pairs).cost


def test_a_python_metric_gives_the_result_in_memory(tmp_path):
    def chebyshev(x, y):
        return abs(x - y).max()

    rows = sl.open_rows(write_dataset(tmp_path, X[:40], splits=[9]))
    expected = sl.greedy_mis(sl.radius_graph(X[:40], 2.0, chebyshev), rng=0)
    assert np.array_equal(sl.greedy_mis(sl.radius_graph(rows, 2.0, chebyshev), rng=0), expected)


@pytest.mark.parametrize("kind", ["fixed", "list"])
@pytest.mark.parametrize("dtype", ["f2", "f8", "i1", "u1", "i2", "u4", "i8", "u8", "?"])
def test_every_numeric_dtype_is_preserved(dtype, kind, tmp_path):
    values = (abs(X) * 3).astype(int).astype(dtype)
    rows = sl.open_rows(write_dataset(tmp_path, values, kind))
    assert rows.dtype == dtype
    assert np.array_equal(rows, values)


def test_tensors_scalars_empty_files_and_mixed_dtypes_are_read(tmp_path):
    tensors = pa.FixedShapeTensorArray.from_numpy_ndarray(X[:9])
    pq.write_table(pa.table({"a.b": tensors, "x": X[:9, 0]}), tmp_path / "0")
    pq.write_table(pa.table({"a.b": pa.array([], pa.null())}), tmp_path / "1")
    pq.write_table(pa.table({"a.b": arrow_vectors(X[9:].astype("f8"), "list")}), tmp_path / "2")
    rows = sl.open_rows(tmp_path)
    assert np.array_equal(rows, X)
    assert rows.dtype == "f8"
    assert np.array_equal(sl.open_rows(tmp_path / "0", column="x"), X[:9, :1])
    assert sl.estimate_mis(sl.radius_graph(sl.open_rows(tmp_path / "1"), 1.0)).estimate == 0


@pytest.mark.parametrize(("seed", "kind"), list(enumerate([*LIST_TYPES, "npy"])))
def test_indexing_matches_numpy(seed, kind, tmp_path):
    rng = np.random.default_rng(seed)
    splits = np.sort(rng.integers(1500, size=5))
    write_dataset(tmp_path, kind=kind, splits=splits, row_group_size=int(rng.integers(9, 99)))
    rows = sl.open_rows(tmp_path)
    ids = rng.integers(-1500, 1500, 40)
    slices = [slice(splits[1], splits[3]), slice(9, 3), slice(None, 5, -7)]
    pairs = [(ids, ids % 12), (ids[:, None], [1, 3]), (7, [1, 3]), (7, 2), (ids, None), (3, ...)]
    pairs += [(slices[2], [1, 3]), (X[:, 0] > 1, 4), (slices[0], None, 2), ([], slice(2))]
    for key in (7, -1, ids, [], X[:, 0] > 1, *slices, *pairs):
        assert np.array_equal(rows[key], X[key])
    assert np.array_equal(rows[5:900, 2:4], X[5:900, 2:4])
    assert np.array_equal(list(rows), X)
    for key in (1500, (..., 1), None, (), True, 0.5, np.ones(3, bool)):
        with pytest.raises(IndexError, match="0 to 1499"):
            rows[key]
    rows[7][:] = 0  # changes only a copy
    assert np.array_equal(rows[7], X[7])


def test_globs_and_folders_are_sorted_naturally(tmp_path, monkeypatch):
    monkeypatch.chdir(write_dataset(tmp_path))
    for paths in (".", "*", "part-*.parquet", tmp_path / "**/*.parquet"):
        rows = sl.open_rows(paths, column="v")
        assert np.array_equal(rows, X)
    assert rows.locate(1) == (tmp_path / "part-10.parquet", 0)
    assert rows.locate(1499) == (tmp_path / "part-12.parquet", 399)


def test_a_pickle_holds_the_paths_in_order_and_detects_changed_files(tmp_path, monkeypatch):
    monkeypatch.chdir(write_dataset(tmp_path))
    rows = sl.open_rows(["part-12.parquet", "part-8.parquet"])
    pickled = pickle.dumps(rows)
    monkeypatch.chdir("/")
    assert np.array_equal(pickle.loads(pickled), X[[*range(1100, 1500), 0]])
    assert len(pickled) < 200 + 2 * len(str(tmp_path))
    assert b"sublinear._" not in pickled
    write_dataset(tmp_path, X[:1200])
    with pytest.raises(ValueError, match=r"part-12\.parquet has been changed"):
        rows[:5]
    with pytest.raises(ValueError, match="when they were pickled"):
        pickle.loads(pickled)


def test_only_the_wanted_row_groups_and_column_are_read(tmp_path, parquet_reads):
    rows = sl.open_rows(write_dataset(tmp_path, splits=[], row_group_size=100))  # 15 row groups
    sl.steiner_forest(rows, [(5, 1250), (1299, 7)])
    assert parquet_reads == [([0], ["v"]), ([12], ["v"])]
    parquet_reads.clear()
    passes = sl.estimate_mis(sl.radius_graph(rows, 4.5), memory=200_000, rng=0).passes
    assert 15 <= len(parquet_reads) <= 15 * passes


@pytest.mark.parametrize(("memory", "on_dask"), [(200_000, False), (None, False), (None, True)])
@pytest.mark.parametrize(
    ("bad_vector", "message"),
    [
        (None, r"b\.parquet has a null in row 777"),
        ([None] * 12, r"b\.parquet has a null in row 777"),
        ([1.0], r"b\.parquet is ragged: row 777 has 1 values"),
        ([np.nan] * 12, r"NaN in row 877 \(row 777 of .*b\.parquet|b\.parquet has NaN in row 777"),
    ],
)
def test_the_error_for_a_bad_vector_names_its_file(bad_vector, message, memory, on_dask, tmp_path):
    vectors = X.tolist()
    vectors[877] = bad_vector
    for name, part in (("a", vectors[:100]), ("b", vectors[100:])):
        table = pa.table({"v": pa.array(part, pa.list_(pa.float32()))})
        pq.write_table(table, tmp_path / f"{name}.parquet", row_group_size=300)
    rows = sl.open_rows(tmp_path)
    if on_dask:
        rows = rows.to_dask()
    with pytest.raises(ValueError, match=message):
        sl.estimate_mis(sl.radius_graph(rows, 1.0), memory=memory)
    with pytest.raises(ValueError, match=message):
        sl.steiner_forest(rows, [(0, 877)])


def test_a_null_among_fixed_size_lists_is_an_error(tmp_path):
    column = pa.array([[1, 2]] * 5 + [None, [3, 4]], pa.list_(pa.int8(), 2))
    pq.write_table(pa.table({"v": column}), tmp_path / "a.parquet")
    with pytest.raises(ValueError, match=r"a\.parquet has a null in row 5"):
        sl.open_rows(tmp_path)[:]


def test_errors_name_missing_files_and_unsuitable_columns(tmp_path):
    folder = write_dataset(tmp_path / "parquet")
    with pytest.raises(FileNotFoundError, match=r"matches .*\*\.pq"):
        sl.open_rows(folder / "*.pq")
    with pytest.raises(ValueError, match=r"part-8\.parquet has no column 'w'.*'id'.*'text'.*'v'"):
        sl.open_rows(folder, column="w")
    with pytest.raises(TypeError, match=r"must hold real numbers, but has '0' in row 0"):
        sl.deduplicate(sl.open_rows(folder, column="text"), 1.0)
    two_columns = tmp_path / "o.pq"
    pq.write_table(pa.table({"v": arrow_vectors(X[:, :5]), "w": arrow_vectors(X)}), two_columns)
    with pytest.raises(ValueError, match=r"o\.pq has 2 columns of vectors"):
        sl.open_rows(two_columns)
    with pytest.raises(ValueError, match=r"o\.pq has 5 values.*part-8\.parquet has 12"):
        sl.open_rows([folder, two_columns])


def test_errors_name_truncated_and_damaged_files(tmp_path):
    npy_folder = write_dataset(tmp_path / "npy", kind="npy")
    os.truncate(npy_folder / "part-12.npy", 128 + 48 * 30 + 5)  # the header, 30 rows and 5 bytes
    with pytest.raises(ValueError, match=r"part-12\.npy is truncated: it ends in row 30 "):
        sl.open_rows(npy_folder)
    folder = write_dataset(tmp_path / "parquet")
    path = folder / "part-11.parquet"
    with path.open("r+b") as file:
        file.seek(pq.read_metadata(path).row_group(1).column(2).data_page_offset)
        file.write(b"\xff" * 40)
    with pytest.raises(ValueError, match=r"part-11\.parquet cannot be read from row 680"):
        sl.estimate_mis(sl.radius_graph(sl.open_rows(folder), 1.0))
    for size in (900, 0):
        os.truncate(path, size)
        with pytest.raises(ValueError, match=r"part-11\.parquet is truncated"):
            sl.open_rows(folder)


@pytest.mark.slow
def test_a_huge_row_group_is_read_and_written_within_the_memory_budget(tmp_path):
    large = np.random.default_rng(0).random((150_000, 128), np.float32)
    write_dataset(tmp_path / "in", large, kind="list", splits=[], row_group_size=len(large))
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
    peak = max(map(int, python(code).split()))
    assert peak < 16e6 + 32 * len(large) < large.nbytes / 3
    assert np.array_equal(sl.open_rows(tmp_path / "out"), large[::2])


@pytest.mark.parametrize("kind", ["list", "npy"])
def test_write_copies_the_kept_rows_and_never_overwrites(kind, tmp_path):
    rows = sl.open_rows(write_dataset(tmp_path / "in", kind=kind))
    mask = X[:, 0] > 0
    (tmp_path / "0").mkdir()  # the first write goes to an empty folder, and the others to new ones
    for k, kept in enumerate([mask, np.flatnonzero(mask)[::-1], SimpleNamespace(mask=mask)]):
        paths = rows.write(kept, tmp_path / str(k), memory=2**16)
        assert paths == sorted((tmp_path / str(k)).iterdir())
        assert np.array_equal(sl.open_rows(paths), X[mask])
    if kind != "npy":
        assert pq.read_table(tmp_path / "0").equals(pq.read_table(list(rows.paths)).filter(mask))
    assert sl.open_rows(rows.write([], tmp_path / "none")).shape[0] == 0
    for existing in (tmp_path / "in", paths[0]):
        with pytest.raises(FileExistsError, match="never overwritten"):
            rows.write(mask, existing)
    for kept, message in [(mask[1:], r"shape \(1500,\)"), ([1500], "from 0 to 1499")]:
        with pytest.raises(ValueError, match=message):
            rows.write(kept, tmp_path / "bad")


def test_partitions_are_read_and_preserved(tmp_path):
    write_dataset(tmp_path / "in/lang=de", X[:600], splits=[])
    write_dataset(tmp_path / "in/lang=en", X[600:], splits=[])
    sl.open_rows(tmp_path / "in").write([5, 700], tmp_path / "out")
    assert pq.read_table(tmp_path / "out")["lang"].to_pylist() == ["de", "en"]


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "no space")])
def test_a_failed_write_leaves_nothing(error, tmp_path, monkeypatch):
    def failing_fsync(descriptor):
        raise error

    rows = sl.open_rows(write_dataset(tmp_path / "in"))
    monkeypatch.setattr(os, "fsync", failing_fsync)
    with pytest.raises(type(error), match="disk is full" if error.args else None):
        rows.write(range(1500), tmp_path / "out")
    assert os.listdir(tmp_path) == ["in"]


@pytest.mark.slow
def test_a_killed_write_leaves_only_hidden_partial_files(tmp_path):
    # The process kills itself as it flushes its second file.
    code = """
import os, sys, sublinear as sl
flushed = []
os.fsync = lambda file: os.kill(os.getpid(), 9) if flushed else flushed.append(file)
sl.open_rows(sys.argv[1] + "/in").write(range(1500), sys.argv[1] + "/out", workers=1)
"""
    write_dataset(tmp_path / "in")
    assert subprocess.run([sys.executable, "-c", code, tmp_path]).returncode == -9
    leftovers = [path.name for path in tmp_path.rglob("*") if "in" not in path.parts]
    assert len(leftovers) == 3  # the staging folder and two files
    assert all(re.fullmatch(r"\..*\.partial", name) for name in leftovers)
