"""A column in files gives the result that it gives in memory, whatever its type, or an error."""

import datetime as dt
import itertools
import pickle
from decimal import Decimal

import geopandas
import numpy as np
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest

import sublinear as sl
from sublinear._storage.detect import is_stored

HEX = ["ff00ff00", "ff00ff01", "01234567", "ff00ff00"]
LAT = [72.0, 72.0, 50.0, 72.0]
LON = [10.0, 10.02, 30.0, 10.0]
TABLE = pa.table(
    {
        "hex": HEX,
        "category": pa.array(HEX).dictionary_encode(),
        "view": pa.array(HEX, pa.string_view()),
        "lon": LON,
        "lat": LAT,
        "place": [{"lon": lon, "lat": lat} for lon, lat in zip(LON, LAT, strict=True)],
        "words": [["a", "b"], ["b", "a", "c"], ["d"], ["a", "b"]],
        "ids": [[1, 2], [2, 1, 3], [], [1, 2]],
        "price": [Decimal("1.5"), Decimal("1.6"), Decimal(9), Decimal("1.5")],
        "count": [1, 1, 7, 1],
        "seen": [dt.datetime(2020, 1, 1, hour) for hour in (3, 4, 20, 3)],
        "time": [dt.datetime(2020, 1, day) for day in (1, 3, 1, 2)],
        "list view": pa.array([[0, 1], [0, 1.1], [5, 5], [0, 1]], pa.list_view(pa.float64())),
    }
)


def difference(a, b):
    return len(set(a) ^ set(b))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("columns")
    for k, part in enumerate([TABLE[:3], TABLE[:0], TABLE[3:]]):
        pq.write_table(part, folder / f"{k}.parquet")
    return folder


@pytest.mark.parametrize(
    ("column", "radius", "metric"),
    [
        *((column, 2, "bit_hamming") for column in ("hex", "category", "view", ["hex"])),
        *((column, 1, "great_circle") for column in (["lon", "lat"], ["lat", "lon"], "place")),
        ("words", 0.5, "jaccard"),
        ("words", 1, difference),
        ("ids", 1, difference),
        ("price", 0.2, "euclidean"),
        ("seen", dt.timedelta(hours=2), "euclidean"),
        (["count", "lat"], 0.2, "euclidean"),
        ("list view", 0.2, "euclidean"),
    ],
)
def test_a_column_works_as_in_memory(column, radius, metric, folder):
    rows = pickle.loads(pickle.dumps(sl.open_rows(folder, column=column)))
    in_memory = TABLE[column] if isinstance(column, str) else TABLE.select(column)
    assert is_stored(rows, metric) == (column == "list view")
    expected = sl.deduplicate(in_memory, radius, metric)
    result = sl.deduplicate(rows, radius, metric)
    assert result.kept.tolist() == expected.kept.tolist() == [0, 2]
    assert np.array_equal(result.distance, expected.distance)
    assert sl.greedy_mis(sl.radius_graph(rows, radius, metric), order=range(4)).tolist() == [0, 2]
    nearest = [0, 0, 2, 0] if column == ["count", "lat"] else [0, 1, 2, 0]  # the first of copies
    for X, against in [(rows, in_memory), (in_memory, rows), (rows, rows)]:
        assert sl.deduplicate(X, radius, metric, against=against).match.tolist() == nearest


@pytest.mark.parametrize("column", ["time", "price", "count"])
def test_a_column_of_scores_sets_the_order(column, folder):
    X = sl.open_rows(folder, column="list view")
    result = sl.deduplicate(X, 0.2, keep=sl.open_rows(folder, column=column))
    assert result.kept.tolist() == ([0, 2] if column == "count" else [1, 2])


def test_columns_that_are_loaded_whole_can_be_indexed_and_written(folder, tmp_path):
    places = sl.open_rows(folder, column=("lat", "lon"))
    assert places.dtype == np.float64
    assert np.array_equal(places, np.column_stack([LAT, LON]))
    assert places[[3, 2], 1].tolist() == [10, 30]
    words = sl.open_rows(folder, column="words")
    assert words.shape == (4, 1)
    assert [row[0] for row in words] == TABLE["words"].to_pylist()
    words.write([1, 3], tmp_path / "out")
    assert sl.open_rows(tmp_path / "out", column="hex")[:, 0].tolist() == HEX[1::2]
    with pytest.raises(TypeError, match="without to_dask"):
        words.to_dask()


def test_unsuitable_lists_of_columns_are_refused(folder, tmp_path):
    for column in ([], ["lat", "lat"], {"lat", "lon"}, 0):
        with pytest.raises(TypeError, match="list of different names"):
            sl.open_rows(folder, column=column)
    with pytest.raises(ValueError, match="no column 'height'"):
        sl.open_rows(folder, column=["lat", "height"])
    np.save(tmp_path / "a.npy", np.ones((2, 2)))
    with pytest.raises(TypeError, match="no named columns"):
        sl.open_rows(tmp_path, column=["lat", "lon"])


def test_files_may_differ_in_a_type_only_if_its_meaning_is_the_same(tmp_path):
    for k, kind in enumerate(
        [pa.string(), pa.string_view(), pa.dictionary(pa.int8(), pa.string())]
    ):
        columns = {"hash": pa.array([HEX[k]], kind), "a": np.ones(1, f"i{2**k}")}
        pq.write_table(pa.table(columns), tmp_path / f"{k}.parquet")
    assert sl.open_rows(tmp_path, column="hash")[:, 0].tolist() == HEX[:3]
    with pytest.raises(TypeError, match=r"'a' is int8 in .*0\.parquet, but int16"):
        sl.open_rows(tmp_path, column=["hash", "a"])


def shards(folder, *arrays):
    folder.mkdir(exist_ok=True)
    for k, array in enumerate(arrays):
        np.save(folder / f"{k}.npy", array)
    return sl.open_rows(folder)


@pytest.mark.parametrize("other", ["u8", "f8", "f4"])
def test_promotion_never_rounds_an_integer(other, tmp_path):
    rows = shards(tmp_path, np.array([1, 2**53 + 1]), np.ones(2, other))
    assert rows[[0, 2], 0].tolist() == [1, 1]
    for read in (lambda: rows[:], lambda: rows[[1]], rows.to_dask().compute):
        with pytest.raises(ValueError, match=r"0\.npy has int64 values beyond 2\*\*53"):
            read()


@pytest.mark.parametrize("dtypes", [("i1", "i2"), ("i1", "u1"), ("?", "u1"), ("i8", "u8")])
def test_promotion_never_changes_bits(dtypes, tmp_path):
    rows = shards(tmp_path, *(np.ones((1, 2), dtype) for dtype in dtypes))
    for X in (rows, rows.to_dask()):
        with pytest.raises(TypeError, match=rf"{np.dtype(dtypes[0])}.*change their bits"):
            sl.deduplicate(X, 0, "bit_hamming")
    assert sl.deduplicate(rows, 0).kept.tolist() == [0]


def test_unsigned_shards_of_different_widths_keep_their_bits(tmp_path):
    rows = shards(tmp_path, np.array([255], "u1"), np.array([511], "u2"))
    assert sl.deduplicate(rows, 1, "bit_hamming").distance.tolist() == [0, 1]


def test_stored_bits_of_two_types_have_the_distances_in_memory(tmp_path):
    pools = {"i1": [-1, 127], "u1": [255, 1], ">i2": [-2, 3], "i4": [-1, 2**20], "u8": [127, 5]}
    arrays = [np.array([pool, pool[::-1]], dtype) for dtype, pool in pools.items()]
    stored = [shards(tmp_path / str(k), array) for k, array in enumerate(arrays)]
    for i, j in itertools.permutations(range(len(arrays)), 2):
        options = {"radius": 200, "metric": "bit_hamming", "check": False}
        expected = sl.deduplicate(arrays[i], against=arrays[j], **options).distance
        for X, against in [(stored[i], arrays[j]), (arrays[i], stored[j]), (stored[i], stored[j])]:
            assert np.array_equal(sl.deduplicate(X, against=against, **options).distance, expected)


def test_a_frame_of_integers_keeps_its_bits_against_stored_rows(tmp_path):
    X = pa.table({"a": np.array([-1], "i1"), "b": np.array([3], "u1")})
    against = shards(tmp_path, np.array([[255, 1]], "u1"))
    assert sl.deduplicate(X, 8, "bit_hamming", against=against, check=False).distance.tolist() == [
        1
    ]


def test_strings_are_not_compared_with_stored_numbers(tmp_path):
    np.save(tmp_path / "a.npy", np.full((2, 4), ord("A")))
    with pytest.raises(TypeError, match="against holds strings, so X must hold them too"):
        sl.deduplicate(sl.open_rows(tmp_path / "a.npy"), 0.1, "hamming", against=["AAAA", "ACGT"])


@pytest.fixture(scope="module")
def partitioned(tmp_path_factory):
    """A folder below one that only looks like a partition, and the table that pyarrow reads."""
    folder = tmp_path_factory.mktemp("nested") / "run=1/data"
    texts = ["the ferry leaves at nine"] * 3 + ["snow on the high passes"]
    meta = [
        {"site": site, "size": size, "body": {"text": text, "v": [size // 5, 0.5]}, "a.b": size}
        for site, size, text in zip("nsnn", [1, 2, 3, 9], texts, strict=True)
    ]
    columns = {
        "meta": meta,
        "meta.size": [4, 3, 2, 1],
        "maybe": [{"x": 1}, None, {"x": None}, {"x": 1}],
        "lang": ["d/é =", "d/é =", "en", "en"],
        "year": [9, 10, 10, -1],
        "rare": [None, 1, 1, 1],
    }
    pq.write_to_dataset(pa.table(columns), folder, partition_cols=["lang", "year", "rare"])
    files = list(map(str, sl.open_rows(folder, column="meta").paths))
    options = {"partitioning": "hive", "partition_base_dir": str(folder)}
    return folder, pyarrow.dataset.dataset(files, **options).to_table()


@pytest.mark.parametrize("column", ["lang", "year", "meta.site", "meta.size", "meta.body.text"])
def test_partitions_and_fields_have_the_values_that_pyarrow_reads(column, partitioned, tmp_path):
    folder, table = partitioned
    expected = table[column] if column in table.column_names else table.flatten().flatten()[column]
    rows = pickle.loads(pickle.dumps(sl.open_rows(folder, column=column)))
    assert rows[:, 0].tolist() == expected.to_pylist()
    assert rows[[3, 1], 0].tolist() == expected.take([3, 1]).to_pylist()
    X = sl.open_rows(folder, column="meta.body.v")
    if pa.types.is_string(expected.type):
        assert (sl.shingles(rows, 1) != sl.shingles(expected, 1)).nnz == 0
    else:
        assert rows.dtype == expected.to_numpy().dtype
        assert np.array_equal(pickle.loads(pickle.dumps(rows.to_dask())).compute(), rows)
        assert np.array_equal(sl.deduplicate(rows, 1).kept, sl.deduplicate(expected, 1).kept)
        kept = [sl.deduplicate(X, 0.1, keep=keep).kept.tolist() for keep in (rows, expected)]
        assert kept[0] == kept[1]
    kept = [sl.deduplicate(X, 0.1, by=by).kept.tolist() for by in (rows, expected)]
    assert kept[0] == kept[1]
    rows.write([1, 2], tmp_path / "out")
    assert np.array_equal(sl.open_rows(tmp_path / "out", column=column), rows[1:3])


def test_partitions_and_fields_mix_with_other_columns(partitioned):
    folder, table = partitioned
    rows = sl.open_rows(folder, column=["lang", "meta.a.b", "year", "meta", "maybe.x", "rare"])
    assert rows[:].tolist() == [
        [row["lang"], row["meta"]["a.b"], row["year"], row["meta"], x, row["rare"]]
        for row in table.to_pylist()
        for x in [row["maybe"] and row["maybe"]["x"]]
    ]
    keys = sl.open_rows(folder, column=["lang", "year"])
    assert len(sl.deduplicate(np.zeros((4, 2)), 1, by=keys).kept) == 4


def test_null_and_unknown_partitions_and_fields_are_refused(partitioned):
    folder, _ = partitioned
    for column in "rare", "maybe.x":
        with pytest.raises(ValueError, match=f"a null in row 0 of column '{column}'"):
            sl.deduplicate(np.zeros((4, 2)), 1, by=sl.open_rows(folder, column=column))
    for column in "run", "meta.nothing", "meta.body.v.list", "lang.x":
        with pytest.raises(ValueError, match=rf"no column '{column}'.*'year' \(int32\)"):
            sl.open_rows(folder, column=column)


def test_a_partition_has_one_type_and_may_lie_above_a_plain_folder(tmp_path):
    for name, n_rows in [("k=1/x", 4), ("k=one/x", 0)]:
        (tmp_path / name).mkdir(parents=True)
        pq.write_table(TABLE.select(["lat"])[:n_rows], tmp_path / name / "0.parquet")
    for paths, value in [(tmp_path, "1"), (tmp_path / "*1/x/*", 1)]:
        rows = pickle.loads(pickle.dumps(sl.open_rows(paths, column="k")))
        assert rows[:, 0].tolist() == [value] * 4


def test_the_rows_of_npy_files_do_not_stand_in_for_a_partition(tmp_path):
    shards(tmp_path / "k=1", np.ones(2))
    with pytest.raises(TypeError, match="give the values of 'k' as an array"):
        sl.open_rows(tmp_path, column="k")


def test_int96_times_keep_their_nanoseconds_or_far_dates(tmp_path):
    columns = {
        "exact": pa.array([10**18, 10**18 + 1, 10**18], pa.timestamp("ns")),
        "far": [dt.datetime(year, 1, 1) for year in (1, 9999, 1)],
    }
    pq.write_table(pa.table(columns), tmp_path / "a.parquet", flavor="spark", store_schema=False)
    for column in columns:
        times = sl.open_rows(tmp_path, column=column)
        assert sl.deduplicate(np.zeros((3, 2)), 1, by=times).kept.tolist() == [0, 1]
    assert times[:, 0].tolist() == columns["far"]


def test_geometries_in_geoparquet_are_left_to_geopandas(tmp_path):
    frame = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(LON, LAT), crs=4326)
    for encoding in "WKB", "geoarrow":
        frame.to_parquet(tmp_path / "a", geometry_encoding=encoding)
        with pytest.raises(TypeError, match=r"geopandas\.read_parquet"):
            sl.deduplicate(sl.open_rows(tmp_path), 1, "great_circle")
    coordinates = sl.open_rows(tmp_path, column=["geometry.x", "geometry.y"])
    assert np.array_equal(coordinates, np.column_stack([LON, LAT]))
