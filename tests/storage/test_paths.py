"""Which files `open_rows` takes, and how it notices that one has changed."""

import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sublinear as sl
from sublinear._storage.concatenated import ConcatenatedRows
from sublinear._storage.files import rows as rows_module


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def create(*names):
    """Parquet files of one row, whose value is the position of the file's name."""
    for k, name in enumerate(names):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table({"v": [k]}), name)


def values(paths):
    return sl.open_rows(paths)[:, 0].tolist()


@pytest.mark.parametrize("paths", ["in", "in/*", "in/**", "in/**/*", "*/**/*", "i?"])
def test_leftovers_are_skipped_at_any_depth(paths):
    leftovers = ["_temporary/0/a.parquet", ".staging/a.parquet", "k=1/_checkpoints/x/a.parquet"]
    leftovers += [f"a.parquet{end}" for end in (".bak", ".tmp", ".partial", ".crc", "~")]
    data = ["000000_0", "a.parquet", "b.parquet.gzip", "k=1/a.parquet"]
    create(*(f"in/{name}" for name in data + leftovers))
    assert values(paths) == [0, 1, 2, 3]


def test_hidden_names_that_are_spelled_out_are_read():
    create("_a/.b/x.parquet", "c/_d/x.parquet", "c/x.parquet.bak", "e/_k=1/x.parquet")
    assert values("_a/.b") == values("_a/.b/*") == values("_*/.b/*.parquet") == [0]
    assert values("*/_d/*.parquet") == [1]
    assert values("c/*.bak") == values("c/x.parquet.bak") == [2]
    assert values("e") == [3]


def test_files_of_different_kinds_must_be_chosen_among():
    create("a/x.parquet", "b/x.parquet", "b/x.parquet.2024", "c/x.bin", "c/y.bin")
    np.save("a/centroids.npy", [5])
    for paths in ("a", "a/*", "b"):
        with pytest.raises(ValueError, match=r"different kinds.*'\*\.parquet'"):
            sl.open_rows(paths)
    assert values(["a/*.parquet", "a/*.npy", "c"]) == [0, 5, 3, 4]


def test_data_in_a_plain_subfolder_is_not_skipped_silently():
    create("in/a.parquet", "in/more/b.parquet")
    with pytest.raises(ValueError, match=r"more/b\.parquet is in a plain subfolder"):
        sl.open_rows("in")
    assert values("in/**/*.parquet") == values("in/**") == values(["in", "in/more"]) == [0, 1]
    assert values("in/*.parquet") == [0]


def test_a_file_that_is_reached_twice_is_read_once():
    create("in/k=1/a.parquet", "in/k=2/b.parquet")
    os.symlink("k=2", "in/current")
    os.symlink("..", "in/k=1/up=1")
    os.link("in/k=1/a.parquet", "in/k=1/c.parquet")
    overlapping = ["in/k=1", "in/*/[ab].parquet", "in/k=1/../k=1/a.parquet"]
    for paths in ("in", "in/*", overlapping):
        rows = sl.open_rows(paths)
        assert [path.parent.name for path in rows.paths] in (["k=1", "k=2"], ["k=2", "k=1"])
    assert values(["in/k=2/b.parquet", "in/current/b.parquet"]) == [1]
    assert values(["in/k=2/b.parquet"] * 2) == [1, 1]


@pytest.mark.parametrize(
    ("name", "marker"),
    [
        ("Delta", "_delta_log/0.json"),
        ("Iceberg", "metadata/v1.metadata.json"),
        ("Hudi", ".hoodie/hoodie.properties"),
    ],
)
def test_a_table_with_a_log_needs_a_list_of_its_files(name, marker):
    create("t/data/k=1/a.parquet", "t/data/k=1/b.parquet")
    Path("t", marker).parent.mkdir()
    Path("t", marker).touch()
    for paths in (".", "t", "t/data/k=1", "t/**/*.parquet"):
        with pytest.raises(ValueError, match=f"{name} table.*live files"):
            sl.open_rows(paths)
    assert values(["t/data/k=1/b.parquet"]) == [1]


def save(path, rows):
    """Write a file whose size and modification time do not depend on the values."""
    if path.endswith(".npy"):
        np.save(path, rows)
    else:
        pq.write_table(pa.table({"v": rows}), path, compression="none", use_dictionary=False)
    os.utime(path, (1e9, 1e9))


@pytest.mark.parametrize("path", ["a.npy", "a.parquet"])
@pytest.mark.parametrize("in_place", [True, False])
def test_one_changed_value_is_noticed_despite_the_same_size_and_time(path, in_place):
    X = np.arange(200_000.0)
    save(path, X)
    rows = sl.open_rows(path)
    lazy = pickle.loads(pickle.dumps(rows.to_dask()))
    pickled = pickle.dumps(rows)
    assert rows[3] == 3
    X[77_777] = 5
    save(path if in_place else f"new-{path}", X)
    os.replace(path if in_place else f"new-{path}", path)
    for read in (lambda: rows[:9], lambda: rows[3], lambda: pickle.loads(pickled), lazy.compute):
        with pytest.raises(ValueError, match=rf"{path} has been changed"):
            read()


@pytest.mark.parametrize("path", ["a.npy", "a.parquet"])
def test_a_copy_or_new_permissions_are_no_change(path):
    save(path, np.arange(9.0))
    rows = sl.open_rows(path)
    pickled = pickle.dumps(rows)
    os.chmod(path, 0o400)
    assert rows[:2, 0].tolist() == [0, 1]
    os.replace(shutil.copyfile(path, "copy"), path)
    assert pickle.loads(pickled)[:2, 0].tolist() == [0, 1]


def test_a_pickle_knows_a_large_file_by_a_sample_and_its_time(monkeypatch):
    monkeypatch.setattr(rows_module, "_CHECKSUM_BYTES", 2**18)
    X = np.arange(200_000.0)
    save("a.npy", X)
    pickled = pickle.dumps(sl.open_rows("a.npy"))
    np.load("a.npy", "r+")[30_000] = 0  # which is not in the sample
    with pytest.raises(ValueError, match="has been changed"):
        pickle.loads(pickled)
    save("a.npy", X)
    os.replace(shutil.copyfile("a.npy", "copy"), "a.npy")
    assert pickle.loads(pickled)[1] == 1
    save("a.npy", np.append(X[:-1], 0))
    with pytest.raises(ValueError, match="has been changed"):
        pickle.loads(pickled)


@pytest.mark.parametrize("path", ["a.npy", "a.parquet"])
def test_a_change_during_a_read_is_noticed(path):
    X = np.arange(400_000.0)
    save(path, X)
    rows = iter(sl.open_rows(path))
    first = next(rows)
    save(path, X + 1)
    assert first == 0
    with pytest.raises(ValueError, match="has been changed"):
        list(rows)


@pytest.mark.parametrize("call", [sl.deduplicate, sl.estimate_duplicates])
def test_a_change_through_a_memory_map_is_noticed_at_the_end(call, monkeypatch):
    save("a.npy", np.arange(9.0))
    mapped = np.load("a.npy", "r+")
    mapped[0] = 7  # further writes to this page need not change the file's times
    materialise = ConcatenatedRows.materialise

    def materialise_and_change(*args):
        source = materialise(*args)
        mapped[1] = 7
        return source

    monkeypatch.setattr(ConcatenatedRows, "materialise", materialise_and_change)
    with pytest.raises(ValueError, match="has been changed"):
        call(sl.open_rows("a.npy"), 0.5)
