"""Reading the output of `FileRows.write` gives what reading its input and filtering it gives."""

import datetime as dt
import json
import os
import uuid
from decimal import Decimal
from types import SimpleNamespace

import duckdb
import fastparquet
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sublinear as sl
from samples import python
from sublinear._storage.files import copying, thrift

N = 60
DAY = dt.datetime(2020, 1, 1)
# Arrow types, each with a function from a small integer to a value.
SCALARS = [
    (pa.null(), lambda k: None),
    (pa.bool_(), lambda k: k % 2 == 0),
    *((kind(), lambda k: k - 20) for kind in (pa.int8, pa.int16, pa.int32, pa.int64)),
    (pa.uint8(), lambda k: 5 * k),
    (pa.uint32(), lambda k: k * 10**8),
    (pa.uint64(), lambda k: k * 4 * 10**17),
    (pa.float16(), lambda k: np.float16(k - 20 if k % 6 else np.nan)),
    *((kind(), lambda k: k / 3 - 5 if k % 6 else np.nan) for kind in (pa.float32, pa.float64)),
    *((kind(), lambda k: "é" * k) for kind in (pa.string, pa.large_string, pa.string_view)),
    *((kind(), lambda k: b"\xff" * k) for kind in (pa.binary, pa.large_binary, pa.binary_view)),
    (pa.binary(3), lambda k: bytes([6 * k] * 3)),
    (pa.decimal32(7, 2), lambda k: Decimal(k - 20) / 4),
    (pa.decimal128(15, 2), lambda k: Decimal(k - 20) / 4),
    (pa.decimal256(50, 2), lambda k: Decimal(k - 20) / 4),
    *((kind(), lambda k: DAY.date() + dt.timedelta(k)) for kind in (pa.date32, pa.date64)),
    *((kind, lambda k: dt.time(0, k)) for kind in (pa.time32("s"), pa.time64("ns"))),
    (pa.timestamp("s"), lambda k: DAY + dt.timedelta(k)),
    (pa.timestamp("ns", "Asia/Tokyo"), lambda k: 10**18 + k),
    (pa.duration("ms"), dt.timedelta),
    (pa.uuid(), lambda k: uuid.UUID(int=k << 122).bytes),
    (pa.json_(), lambda k: json.dumps([k])),
    (pa.bool8(), lambda k: k % 2),
    (pa.dictionary(pa.int8(), pa.string()), str),
    (pa.dictionary(pa.int32(), pa.int64()), int),
]


def random_array(rng, n, depth, scalar):
    """Values of one of the `SCALARS`, in `depth` random levels of nesting, with nulls in each."""
    if not depth:
        kind, value = scalar
        values = [value(k) if k % 7 else None for k in rng.integers(40, size=n).tolist()]
        if isinstance(kind, pa.BaseExtensionType):
            return pa.ExtensionArray.from_storage(kind, pa.array(values, kind.storage_type))
        return pa.array(values, kind)
    is_null = rng.random(n) < rng.choice([0, 0.15, 0.15])
    offsets = np.cumsum([0, *rng.integers(4, size=n) * ~is_null]).tolist()
    nesting = rng.integers(5)
    n_children = [n, 2 * n, offsets[-1]][min(nesting, 2)]
    child = random_array(rng, n_children, depth - 1, scalar)
    mask = pa.array(is_null, pa.bool_())
    if nesting == 0:
        # pyarrow cannot read a required list of fixed size within a null struct.
        nullable = child.null_count > 0 or pa.types.is_fixed_size_list(child.type)
        fields = [pa.field("a.b", child.type, nullable), pa.field("id", pa.int64(), nullable=False)]
        return pa.StructArray.from_arrays([child, np.arange(n)], fields=fields, mask=mask)
    if nesting == 1:
        return pa.FixedSizeListArray.from_arrays(child, 2)
    if nesting == 2:
        return pa.MapArray.from_arrays(offsets, np.arange(len(child)), child, mask=mask)
    return (pa.ListArray if nesting == 3 else pa.LargeListArray).from_arrays(
        offsets, child, mask=mask
    )


def write(source, kept, **options):
    """Copy the kept rows of a file or folder that has a column `v` to a new folder beside it."""
    folder = source.with_name(f"out-{len(os.listdir(source.parent))}")
    return folder, sl.open_rows(source, column="v").write(kept, folder, **options)


def read_with_pyarrow(path, ids, **options):
    table = pq.read_table(path, **options)
    rows = table.to_pylist()
    return table.schema.to_string(truncate_metadata=False), repr([rows[i] for i in ids])


def read_with_polars(path, ids):
    frame = pl.read_parquet(path)[ids]
    return frame.schema, repr(frame.rows())


def read_with_duckdb(path, ids):
    relation = duckdb.read_parquet(str(path))
    rows = relation.select("columns(*)::varchar").fetchall()
    return relation.columns, relation.types, [rows[i] for i in ids]


def fastparquet_frame(path):
    return fastparquet.ParquetFile(str(path)).to_pandas()


def read_with_fastparquet(path, ids):
    frame = fastparquet_frame(path)
    return frame.dtypes.map(repr).to_dict(), repr(frame.iloc[ids].to_numpy(object).tolist())


def check_filters(path):
    """Assert that DuckDB selects the same rows from the file as from a table without statistics.

    The filters compare each leaf that is in no list with its least, median and greatest value.
    """
    relation = duckdb.read_parquet(str(path))
    leaves = list(zip(map('"{}"'.format, relation.columns), relation.types, strict=True))
    duckdb.execute(f"create or replace temp table loaded as from '{path}'")
    for leaf, kind in leaves:
        if kind.id == "struct":
            leaves += [(f'{leaf}."{name}"', child) for name, child in kind.children]
        elif kind.id not in ("list", "map", "array"):
            query = f"select {leaf}::varchar from loaded where {leaf} is not null order by {leaf}"
            values = [value for (value,) in duckdb.sql(query).fetchall()]
            values = {*values[:1], *values[len(values) // 2 :][:1], *values[-1:]}
            tests = [f"{sign} '{value}'::{kind}" for value in values for sign in "<=>"]
            for test in ["is null", "is not null", *tests]:
                found, expected = (
                    duckdb.sql(f"select v from {table} where {leaf} {test} order by v").fetchall()
                    for table in (f"'{path}'", "loaded")
                )
                assert found == expected, f"{leaf} {test}"


def check_copy(source, mask, readers=(read_with_pyarrow, read_with_polars, read_with_duckdb)):
    """Assert that the readers, the Parquet schema and the metadata show only the filter."""
    _, (path,) = write(source, mask)
    ids = np.flatnonzero(mask).tolist()
    for read in readers:
        assert read(path, list(range(len(ids)))) == read(source, ids)
    before, after = map(pq.read_metadata, (source, path))
    assert after.num_rows == len(ids)
    assert after.metadata == before.metadata
    schemas = [str(metadata.schema).partition("\n")[2] for metadata in (before, after)]
    assert schemas[0] == schemas[1]
    return path


def random_mask(seed, n=N):
    return np.random.default_rng(seed).random(n) < 0.6


@pytest.mark.parametrize("k", range(len(SCALARS)), ids=[str(kind) for kind, _ in SCALARS])
def test_every_arrow_type_is_kept_at_any_depth(k, tmp_path):
    rng = np.random.default_rng(k)
    depths = [0, 1, 1, 2, 2, 3]
    columns = {f"c{j}": random_array(rng, N, depth, SCALARS[k]) for j, depth in enumerate(depths)}
    table = pa.table(columns | {"v": np.arange(N)}, metadata={"huggingface": '{"info": {}}'})
    for store_schema in (True, False):
        source = tmp_path / f"{store_schema}.parquet"
        options = {
            "compression": rng.choice(["none", "snappy", "zstd", "gzip", "lz4", "brotli"]).item(),
            "data_page_version": rng.choice(["1.0", "2.0"]).item(),
            "row_group_size": int(rng.integers(5, 2 * N)),
            "use_dictionary": bool(rng.integers(2)),
            "use_compliant_nested_type": bool(rng.integers(2)),
            "store_decimal_as_integer": bool(rng.integers(2)),
        }
        pq.write_table(table, source, store_schema=store_schema, **options)
        path = check_copy(source, random_mask(k), [read_with_pyarrow, read_with_duckdb])
    check_filters(path)
    flat = tmp_path / "flat.parquet"  # as fastparquet misreads most nested types
    pq.write_table(table.select(["c0", "v"]), flat, row_group_size=25, data_page_version="1.0")
    check_copy(flat, random_mask(k), [read_with_fastparquet])


def test_files_of_duckdb_are_kept(tmp_path):
    columns = """
        i::double v, i::tinyint a, i::ubigint * 100000000000000000 b, i::hugeint c,
        (i / 8)::decimal(4, 1) d, (-i / 8)::decimal(30, 3) e, uuid() f, to_json([i]) g,
        (['x', 'y'])[i % 3]::enum('y', 'x') h, to_months(i::int) + to_seconds(i) j,
        '12:00:00+02'::timetz k, make_timestamp(i * 1000000)::timestamptz l, date '1500-01-01' m,
        map([i], [{'p': [to_days(i::int), null]}]) n, [i, i]::float[2] o, 'ab'::blob p
    """
    for version in ("v1", "v2"):
        source = tmp_path / f"{version}.parquet"
        options = f"parquet_version {version}, field_ids 'auto', kv_metadata {{a: 'b'}}"
        duckdb.sql(f"copy (select {columns} from range({N}) t(i)) to '{source}' ({options})")
        check_copy(source, random_mask(0), [read_with_pyarrow, read_with_duckdb])


@pytest.mark.parametrize(
    ("value", "logical_type"),
    [("{'a': i}::variant", "Variant"), ("format('POINT({} 2)', i)::geometry", "Geometry")],
)
def test_variants_and_geometries_are_kept(value, logical_type, tmp_path):
    source = tmp_path / "a.parquet"
    query = f"select i v, {value} c from range({N}) t(i)"
    duckdb.sql(f"copy ({query}) to '{source}' (geoparquet_version 'none')")
    path = check_copy(source, random_mask(0), [read_with_pyarrow, read_with_duckdb])
    assert logical_type in str(pq.read_metadata(path).schema)


def test_files_of_polars_are_kept(tmp_path):
    v = pl.col("v")
    frame = pl.DataFrame({"v": range(N)}).with_columns(
        text=v.cast(pl.String),
        category=(v % 5).cast(pl.String).cast(pl.Categorical),
        enum=(v % 2).cast(pl.String).cast(pl.Enum(["1", "unused", "0"])),
        array=pl.concat_list(v, v).cast(pl.Array(pl.Float32, 2)),
        nested=pl.struct(a=pl.when(v % 3 > 0).then(pl.int_ranges(v % 4)), b=v.cast(pl.Date)),
        time=v.cast(pl.Datetime("ms", "Europe/Paris")),
    )
    frame.write_parquet(tmp_path / "a.parquet", row_group_size=25)
    check_copy(tmp_path / "a.parquet", random_mask(1))


def test_int96_keeps_far_dates_and_nanoseconds(tmp_path):
    far = pa.array([dt.datetime(1 + 166 * k, 1, 1) for k in range(N)])
    exact = pa.array(10**18 + np.arange(N), pa.timestamp("ns"))
    nested = pa.ListArray.from_arrays(np.arange(N + 1), far)
    table = pa.table({"far": far, "exact": exact, "nested": nested, "v": np.arange(N)})
    source = tmp_path / "a.parquet"
    with pq.ParquetWriter(source, table.schema, flavor="spark", store_schema=False) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"org.apache.spark.version": "3.5.0"})
    mask = random_mask(2)
    path = check_copy(source, mask, [read_with_pyarrow, read_with_duckdb])
    assert pq.read_metadata(path).row_group(0).column(0).physical_type == "INT96"
    in_microseconds = pq.read_table(path, coerce_int96_timestamp_unit="us")
    assert in_microseconds["far"].to_pylist() == far.filter(mask).to_pylist()
    assert pq.read_table(path)["exact"].combine_chunks() == exact.filter(mask)


def test_legacy_lists_and_annotations_that_arrow_lacks_are_kept(tmp_path):
    """pyarrow writes neither, so the footer of one of its files is edited."""
    lists = pa.list_(pa.field("element", pa.int32(), nullable=False))
    schema = pa.schema({"enum": pa.binary(), "bson": pa.binary(), "v": pa.int64(), "old": lists})
    texts = [b"%d" % k for k in range(N)]
    values = [texts, texts, range(N), [[k] * (k % 3) if k % 5 else None for k in range(N)]]
    source = tmp_path / "a.parquet"
    pq.write_table(pa.table(values, schema=schema), source, store_schema=False)
    with source.open("r+b") as file:
        footer = thrift.read_footer(file)
        file.seek(-len(thrift.footer_bytes(footer)), os.SEEK_END)
        *elements, _, item = map(thrift.decode, footer[thrift.FileMetaData.SCHEMA][1])
        elements[1][6, thrift.I32] = 4  # the converted type ENUM
        elements[2][6, thrift.I32] = 20  # BSON
        item[thrift.SchemaElement.REPETITION_TYPE] = 2  # a list of two levels
        encoded = list(map(thrift.encode, [*elements, item]))
        file.write(
            thrift.footer_bytes(footer | {thrift.FileMetaData.SCHEMA: (thrift.STRUCT, encoded)})
        )
        file.truncate()
    path = check_copy(source, random_mask(3), [read_with_pyarrow])
    text = str(pq.read_metadata(path).schema)
    assert "Enum" in text and "BSON" in text and "repeated int32" in text


def test_thrift_structs_have_their_documented_bytes():
    struct = {
        (1, thrift.I32): -65,
        (2, 1): None,
        (40, thrift.LIST): (thrift.BINARY, [b"a"] * 15),
        (41, thrift.STRUCT): b"\x16\x02\0",
    }
    encoded = b"\x15\x81\x01" + b"\x11" + b"\x09\x50\xf8\x0f" + b"\x01a" * 15 + b"\x1c\x16\x02\0\0"
    assert thrift.encode(struct) == encoded
    assert thrift.decode(encoded) == struct


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(N),
        pd.RangeIndex(100, 100 + N, name="id"),
        pd.RangeIndex(0, -3 * N, -3, name="v"),
        pd.Index([f"k{k}" for k in range(N)], name="key"),
        pd.MultiIndex.from_product([range(6), list("abcdefghij")]),
        pd.date_range("2020", periods=N, tz="UTC"),
    ],
)
def test_pandas_reads_the_filtered_frame(index, tmp_path):
    columns = {
        "v": np.arange(N) / 2,
        "size": pd.Categorical(["S", "L"] * (N // 2), ["S", "M", "L"], ordered=True),
        "count": pd.array([1, None, 3] * (N // 3), "Int16"),
        "month": pd.period_range("2020", periods=N, freq="M"),
        "span": pd.interval_range(0, N),
    }
    frame = pd.DataFrame(columns, index)
    frame.attrs = {"unit": "m"}
    source = tmp_path / "a.parquet"
    frame.to_parquet(source, row_group_size=16)
    rows = np.arange(N)
    for mask in (random_mask(4), rows >= 0, rows % 7 == 3, rows == 40, (rows > 50) | (rows == 1)):
        folder, _ = write(source, mask)
        written = pd.read_parquet(folder)
        pd.testing.assert_frame_equal(written, pd.read_parquet(source)[mask], check_freq=False)
        assert written.attrs == frame.attrs
    folder, _ = write(source, rows % 7 == 3)  # whose labels are a range, and need no column
    assert pq.read_table(folder).column_names == pq.read_table(source).column_names


@pytest.mark.parametrize("starts", [(0, 0, 0), (0, 20, 40), (500, 7, 100)])
def test_range_indexes_of_several_files_are_kept(starts, tmp_path):
    (tmp_path / "in").mkdir()
    frames = [pd.DataFrame({"v": range(20)}, range(start, start + 20)) for start in starts]
    for k, frame in enumerate(frames):
        frame.to_parquet(tmp_path / f"in/{k}.parquet")
    expected = pd.concat(frames) if any(starts) else pd.read_parquet(tmp_path / "in")
    for mask in (random_mask(5), np.arange(N) >= 20):
        folder, _ = write(tmp_path / "in", mask)
        pd.testing.assert_frame_equal(pd.read_parquet(folder), expected[mask])


def test_categories_of_removed_row_groups_are_kept_in_order(tmp_path):
    source = tmp_path / "a.parquet"
    words = pa.chunked_array([pa.array(list(w)).dictionary_encode() for w in ("zy", "ay", "bc")])
    pq.write_table(pa.table({"word": words, "v": range(6)}), source, row_group_size=2)
    folder, _ = write(source, [3])
    assert pd.read_parquet(folder)["word"].cat.categories.tolist() == list("zyabc")


def test_removed_text_is_not_left_in_a_dictionary(tmp_path):
    table = pa.table({"text": ["public", "private"], "v": [0, 1]})
    pq.write_table(table, tmp_path / "a.parquet", compression="none")
    _, (path,) = write(tmp_path / "a.parquet", [0])
    assert b"public" in path.read_bytes() and b"private" not in path.read_bytes()


def test_statistics_never_hide_a_row_from_a_filter(tmp_path):
    columns = {
        "unsigned": pa.array([1, 2**63 + 1, 5], pa.uint64()),
        "decimal": pa.array([Decimal(-1), Decimal(1), Decimal(5)]),
        "text": ["a", "é", "z"],
        "v": [-1, 1, 5],
    }
    pq.write_table(pa.table(columns), tmp_path / "a.parquet", sorting_columns=[pq.SortingColumn(3)])
    _, (path,) = write(tmp_path / "a.parquet", [0, 1])
    for name, column in pq.read_table(path).to_pydict().items():
        for value in column:
            query = f'select count(*) from "{path}" where "{name}" = ?'
            assert duckdb.execute(query, [value]).fetchall() == [(1,)]
    row_group = pq.read_metadata(path).row_group(0)
    assert (row_group.column(3).statistics.min, row_group.column(3).statistics.max) == (-1, 1)
    assert row_group.sorting_columns == (pq.SortingColumn(3),)


def test_partitions_at_any_depth_are_kept_with_all_their_values(tmp_path):
    source = tmp_path / "lr=0.1/in"
    for k, name in enumerate(["a=1/x/b=de/y", "a=2/x/b=en/y", "a=none/x/b=de/y"]):
        (source / name).mkdir(parents=True)
        pq.write_table(pa.table({"v": [k, k]}), source / name / "0.parquet")
    mask = np.array([True, False, True, True, False, False])
    folder, paths = write(source, mask)
    assert paths[0] == folder / "a=1/b=de/part-00000.parquet"
    expected = pd.read_parquet(source)[mask].reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_parquet(folder), expected)
    again, _ = write(folder, [0, 1, 2])  # where the partition "none" has only an empty file
    pd.testing.assert_frame_equal(pd.read_parquet(again), expected)


def test_a_file_without_kept_rows_is_written_only_for_its_schema(tmp_path):
    (tmp_path / "in").mkdir()
    for k, columns in enumerate([{"extra": ["x"]}, {}, {}]):
        pq.write_table(pa.table({"v": [k]} | columns), tmp_path / f"in/{k}.parquet")
    folder, paths = write(tmp_path / "in", [1])
    assert len(paths) == 2
    assert pq.read_table(folder).to_pylist() == [{"v": 1, "extra": None}]
    for read in (read_with_pyarrow, read_with_polars, read_with_duckdb):
        assert read(paths[0], []) == read(tmp_path / "in/0.parquet", [])


@pytest.mark.parametrize("dtype", ["?", "i1", "u8", "f2", ">f4"])
def test_flat_npy_files_are_written(dtype, tmp_path):
    values = np.arange(9).astype(dtype)
    np.save(tmp_path / "a.npy", values)
    written = sl.open_rows(sl.open_rows(tmp_path / "a.npy").write([0, 4], tmp_path / "out"))
    assert written.dtype == values.dtype.newbyteorder("=")
    assert np.array_equal(written, values[[0, 4], None])


@pytest.mark.skipif(np.dtype(np.longdouble).itemsize == 8, reason="long double is double")
def test_long_doubles_are_refused_before_anything_is_written(tmp_path):
    np.save(tmp_path / "a.npy", np.ones(3, np.longdouble))
    with pytest.raises(TypeError, match=r"'embedding'.*long double"):
        sl.open_rows(tmp_path).write([0], tmp_path / "out")
    assert os.listdir(tmp_path) == ["a.npy"]


def test_kept_is_a_mask_of_any_type_or_rows_that_do_not_repeat(tmp_path):
    flags = np.array([0, 0, 1, 1, 0, 1])
    source = tmp_path / "a.parquet"
    pq.write_table(pa.table({"v": range(6), "flag": flags == 1}), source)
    masks = [flags, flags * 1.0, flags[:, None], pd.Series(flags, dtype="boolean")]
    masks += [pl.Series(flags), pa.array(flags == 1), sl.open_rows(source, column="flag")]
    for kept in [*masks, {5, 2, 3}, iter([2, 3, 5]), np.nonzero(flags)]:
        assert pq.read_table(write(source, kept)[0])["v"].to_pylist() == [2, 3, 5]
    for kept in (flags[1:], [2, 2, 3]):
        with pytest.raises(ValueError, match=r"repeats row.*np\.unique"):
            write(source, kept)
    with pytest.raises(ValueError, match=r"mask of shape \(6,\)"):
        write(source, SimpleNamespace(mask=np.ones(5, bool)))


def test_compression_and_size_follow_the_source(tmp_path):
    rng = np.random.default_rng(0)
    n = 50_000
    small_integers = pa.array(rng.integers(-128, 128, 8 * n, np.int8))
    columns = {
        "v": np.arange(n),
        "label": rng.choice(["a long label", "another long label"], n),
        "codes": pa.FixedSizeListArray.from_arrays(small_integers, 8),
        "score": rng.random(n),
    }
    codecs = {"v": "zstd", "label": "none", "codes.list.element": "gzip", "score": "lz4"}
    source = tmp_path / "a.parquet"
    pq.write_table(
        pa.table(columns),
        source,
        compression=codecs,
        use_dictionary=["label", "codes.list.element"],
        column_encoding={"v": "DELTA_BINARY_PACKED", "score": "BYTE_STREAM_SPLIT"},
    )
    _, (path,) = write(source, np.ones(n, bool))
    before, after = (pq.read_metadata(file).row_group(0) for file in (source, path))
    for k in range(4):
        assert after.column(k).compression == before.column(k).compression
        assert (
            after.column(k).total_compressed_size
            < 1.1 * before.column(k).total_compressed_size + 99
        )


def test_a_column_that_is_larger_than_it_looks_gets_smaller_row_groups(tmp_path, monkeypatch):
    n = 4000
    texts = pa.array(["x" * 2000 + str(k) for k in range(n)])
    vectors = list(np.random.default_rng(0).random((n, 32)))
    source = tmp_path / "a.parquet"
    pq.write_table(
        pa.table({"text": texts, "v": vectors}),
        source,
        row_group_size=3000,
        use_dictionary=False,
        column_encoding={"text": "DELTA_BYTE_ARRAY"},
    )
    encoded = []
    encode = copying._encode
    monkeypatch.setattr(
        copying, "_encode", lambda *args: encoded.append(args[1].name) or encode(*args)
    )
    mask = random_mask(6, n)
    _, (path,) = write(source, mask, memory="2 MB")
    assert encoded[:3] == ["v.list.element", "text", "v.list.element"]
    assert pq.read_metadata(path).num_row_groups > 8
    assert pq.read_table(path) == pq.read_table(source).filter(mask)
    for read in (read_with_polars, read_with_duckdb):
        assert read(path, range(mask.sum())) == read(source, np.flatnonzero(mask))


def large_table(kind):
    """At least 80 MB when decoded, and the options to write it with."""
    n = 3000
    long_texts = pa.DictionaryArray.from_arrays(np.arange(n) % 2, ["a" * 50_000, "b" * 50_000])
    if kind == "dictionary":
        lists = pa.ListArray.from_arrays(np.arange(n + 1), long_texts)
        return {"text": long_texts, "texts": lists}, {"store_schema": False}
    if kind == "delta":
        options = {"use_dictionary": False, "column_encoding": {"text": "DELTA_BYTE_ARRAY"}}
        return {"text": pa.array(["a" * 50_000] * n)}, options
    if kind == "uneven":
        offsets = np.concatenate([np.zeros(50_000, int), 60_000 * np.arange(301)])
        return {"lists": pa.ListArray.from_arrays(offsets, np.zeros(offsets[-1]))}, {}
    return dict.fromkeys(map(str, range(200)), np.random.default_rng(0).random(50_000)), {}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dictionary", "delta", "uneven", "many columns"])
def test_memory_is_bounded_whatever_the_decoded_size(kind, tmp_path):
    columns, options = large_table(kind)
    n = len(next(iter(columns.values())))
    source = tmp_path / "a.parquet"
    pq.write_table(pa.table(columns | {"v": np.arange(n)}), source, **options)
    code = f"""
import pyarrow as pa, sublinear as sl
rows = sl.open_rows([{str(source)!r}] * 2, column="v")
rows.write(range(1, len(rows)), {str(tmp_path / "out")!r}, memory="16 MB", workers=8)
print(pa.default_memory_pool().max_memory())
"""
    peak = int(python(code))
    assert peak < 2 * 16e6
    assert len(sl.open_rows(tmp_path / "out", column="v")) == 2 * n - 1


@pytest.mark.parametrize("suffix", ["parquet", "npy"])
def test_a_source_that_changes_during_the_write_is_an_error(suffix, tmp_path, monkeypatch):
    source = tmp_path / f"a.{suffix}"

    def save(values):
        if suffix == "npy":
            return np.save(source, values)
        pq.write_table(pa.table({"v": values}), source, compression="none")

    save(np.arange(9.0))
    rows = sl.open_rows(source)
    modified = source.stat().st_mtime_ns

    def overwrite(descriptor):
        save(np.arange(9.0) + 1)
        os.utime(source, ns=(modified, modified))

    monkeypatch.setattr(os, "fsync", overwrite)
    with pytest.raises(ValueError, match="has been changed"):
        rows.write([1], tmp_path / "out")
    assert os.listdir(tmp_path) == [source.name]


def test_an_array_without_rows_or_columns(tmp_path):
    np.save(tmp_path / "empty.npy", np.empty((0, 0)))
    (path,) = sl.open_rows(tmp_path / "empty.npy").write([], tmp_path / "out")
    assert pq.read_table(path).num_rows == 0
