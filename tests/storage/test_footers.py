"""Each field of a footer that `FileRows.write` writes is true of the kept rows, or is absent."""

import base64
import io
import json
import os
import zlib

import duckdb
import fastparquet
import geopandas
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyarrow.parquet.encryption as encryption
import pytest
import shapely
from test_writing import check_filters, fastparquet_frame, random_mask, write

import sublinear as sl
from sublinear._storage.files import thrift
from sublinear._storage.files.thrift import ColumnChunk, ColumnMetaData, FileMetaData, PageHeader

DATA_PAGE_HEADER = 5, thrift.STRUCT
PAGE_STATISTICS = 5, thrift.STRUCT


def edit_footer(path, edit):
    with path.open("r+b") as file:
        footer = thrift.read_footer(file)
        file.seek(-len(thrift.footer_bytes(footer)), os.SEEK_END)
        edit(footer)
        file.write(thrift.footer_bytes(footer))
        file.truncate()


def check_pages(path):
    """Assert that offsets, sizes and checksums fit the pages, and that pages have no statistics."""
    data = path.read_bytes()
    pos = len(thrift.MAGIC)
    for group in map(
        thrift.decode, thrift.read_footer(io.BytesIO(data))[FileMetaData.ROW_GROUPS][1]
    ):
        assert group[thrift.RowGroup.FILE_OFFSET] == pos
        for chunk in map(thrift.decode, group[thrift.RowGroup.COLUMNS][1]):
            assert set(chunk) == {ColumnChunk.FILE_OFFSET, ColumnChunk.META_DATA}  # no page index
            column = thrift.decode(chunk[ColumnChunk.META_DATA])
            end = pos + column[ColumnMetaData.TOTAL_COMPRESSED_SIZE]
            data_pages = []
            n_bytes = 0
            while pos < end:
                header, start = thrift._read_struct(data, pos)
                if DATA_PAGE_HEADER in header:
                    data_pages.append(pos)
                    statistics = thrift.decode(header[DATA_PAGE_HEADER]).get(PAGE_STATISTICS)
                    assert statistics in (None, thrift.encode({}))
                n_bytes += start - pos + header[PageHeader.UNCOMPRESSED_PAGE_SIZE]
                pos = start + header[PageHeader.COMPRESSED_PAGE_SIZE]
                assert zlib.crc32(data[start:pos]) == header[PageHeader.CRC] % 2**32
            assert pos == end
            assert data_pages[0] == column[ColumnMetaData.DATA_PAGE_OFFSET]
            assert n_bytes == column[ColumnMetaData.TOTAL_UNCOMPRESSED_SIZE]


def test_floats_have_bounds_only_if_no_kept_value_is_nan(tmp_path):
    values = [1, np.nan, 3, None]
    columns = {
        "double": values,
        "float": pa.array(values, pa.float32()),
        "struct": [{"a": value} for value in values],
        "list": [[value] for value in values],
        "map": pa.array([{"a": value} for value in values], pa.map_(pa.string(), pa.float64())),
        "v": range(4),
    }
    source = tmp_path / "a.parquet"
    pq.write_table(pa.table(columns), source, write_page_index=True)
    for kept, bounds in [([0, 1, 2, 3], (None, None)), ([0, 2, 3], (1, 3))]:
        _, (path,) = write(source, kept)
        check_filters(path)
        check_pages(path)
        for k in 0, 1, 2, 3, 5:
            statistics = pq.read_metadata(path).row_group(0).column(k).statistics
            assert (statistics.min, statistics.max, statistics.null_count) == (*bounds, 1)


def test_a_nan_in_a_npy_file_is_not_hidden(tmp_path):
    np.save(tmp_path / "a.npy", [1, np.nan])
    (path,) = sl.open_rows(tmp_path / "a.npy").write([0, 1], tmp_path / "out")
    assert duckdb.sql(f"select count(*) from '{path}' where embedding[1] > 5").fetchall() == [(1,)]
    assert not pq.read_metadata(path).row_group(0).column(0).is_stats_set


@pytest.mark.parametrize("writer", [b"parquet-mr version 1.13.1", b"impala version 4.0", None])
def test_the_writer_is_kept(writer, tmp_path):
    def set_writer(footer):
        del footer[FileMetaData.CREATED_BY]
        footer |= {FileMetaData.CREATED_BY: writer} if writer else {}

    source = tmp_path / "a.parquet"
    pq.write_table(pa.table({"v": [0, 1]}), source)
    edit_footer(source, set_writer)
    for kept in [0], []:
        with write(source, kept)[1][0].open("rb") as file:
            assert thrift.read_footer(file).get(FileMetaData.CREATED_BY) == writer


@pytest.mark.parametrize("sorted_group", range(3))
def test_only_rows_of_a_sorted_row_group_are_declared_sorted(sorted_group, tmp_path):
    def declare_one(footer):
        groups = footer[FileMetaData.ROW_GROUPS][1]
        for k in {0, 1, 2} - {sorted_group}:
            group = thrift.decode(groups[k])
            del group[thrift.RowGroup.SORTING_COLUMNS]
            groups[k] = thrift.encode(group)

    values = [[7, 8] if k == sorted_group else [5, 4] for k in range(3)]
    source = tmp_path / "a.parquet"
    table = pa.table({"v": np.ravel(values)})
    pq.write_table(table, source, row_group_size=2, sorting_columns=[pq.SortingColumn(0)])
    edit_footer(source, declare_one)
    for groups in [0, 1, 2], [1, 2], [0, 2], [2]:
        file = pq.ParquetFile(write(source, np.isin(np.arange(6) // 2, groups))[1][0])
        declared = [
            file.read_row_group(k)["v"].to_pylist()
            for k in range(file.num_row_groups)
            if file.metadata.row_group(k).sorting_columns
        ]
        assert declared == [[7, 8]] * (sorted_group in groups)


def categorical_frame(n):
    rng = np.random.default_rng(0)
    labels = {
        "text": ["low", "high", "é", "unused"],
        "int": [30, 10, 20, 5],
        "nullable": pd.array([3, 1, 2], "Int64"),
        "float": np.float32([2.5, -1, 9]),
        "time": pd.to_datetime(["2021", "2020", "2019"]),
        "many": rng.permutation(300),
    }
    columns = {
        name: pd.Categorical.from_codes(rng.integers(-1, len(each) - 1, n), each, ordered=True)
        for name, each in labels.items()
    }
    return pd.DataFrame(columns | {"v": range(n), "unsigned": np.arange(n, dtype="u8")})


@pytest.mark.parametrize("codec", [None, "snappy", "gzip", "zstd", "lz4", "brotli"])
@pytest.mark.parametrize("scheme", ["simple", "hive"])
def test_fastparquet_reads_its_categories_of_any_type(codec, scheme, tmp_path):
    source = tmp_path / "in"
    options = {"compression": codec, "file_scheme": scheme, "row_group_offsets": 20}
    fastparquet.write(str(source), categorical_frame(60), **options)
    mask = random_mask(0) & (np.arange(60) >= 20)
    folder, paths = write(source, mask)
    for read in fastparquet_frame, pd.read_parquet:
        pd.testing.assert_frame_equal(read(folder), read(source)[mask])
    check_pages(paths[0])


@pytest.mark.parametrize("writer", ["fastparquet", "pyarrow"])
def test_categories_are_the_same_in_all_parts_of_a_split_row_group(writer, tmp_path):
    source = tmp_path / "a.parquet"
    frame = categorical_frame(70_000)
    if writer == "pyarrow":
        frame.to_parquet(source, data_page_version="1.0")
    else:
        fastparquet.write(str(source), frame)
    mask = random_mask(1, len(frame))
    _, (path,) = write(source, mask, memory="1 MB")
    assert pq.read_metadata(path).num_row_groups > 1
    pd.testing.assert_frame_equal(fastparquet_frame(path), fastparquet_frame(source)[mask])


def test_boolean_categories_are_refused_but_not_called_damaged(tmp_path):
    frame = pd.DataFrame({"v": [0, 1], "flag": pd.Categorical([True, False])})
    fastparquet.write(str(tmp_path / "a.parquet"), frame)
    with pytest.raises(TypeError, match=r"pyarrow cannot read .* for boolean"):
        write(tmp_path / "a.parquet", [0])


def test_fastparquet_reads_labels_that_are_far_apart(tmp_path):
    frame = pd.DataFrame({"v": range(600)}, pd.RangeIndex(0, 600 * 10**9, 10**9))
    fastparquet.write(str(tmp_path / "a.parquet"), frame)
    mask = random_mask(0, 600)
    folder, _ = write(tmp_path / "a.parquet", mask)
    pd.testing.assert_frame_equal(fastparquet_frame(folder), frame[mask])


def test_a_range_index_of_all_partitions_is_kept(tmp_path):
    frame = pd.DataFrame({"v": range(6), "k": list("aaabbb")}, pd.RangeIndex(100, 106, name="id"))
    frame.to_parquet(tmp_path / "in", partition_cols=["k"])
    assert pd.read_parquet(tmp_path / "in").index.tolist() == frame.index.tolist()
    folder, _ = write(tmp_path / "in", [1, 3, 4])
    pd.testing.assert_index_equal(pd.read_parquet(folder).index, frame.index[[1, 3, 4]])


@pytest.mark.parametrize(
    ("shape", "kept", "types"),
    [(shapely.box(5, 5, 6, 6), [0], []), (shapely.Point(5, 5), [0], ["Point"])],
)
def test_geoparquet_says_nothing_of_removed_shapes(shape, kept, types, tmp_path):
    frame = geopandas.GeoDataFrame({"v": [0, 1]}, geometry=[shapely.Point(0, 0), shape], crs=3857)
    source = tmp_path / "a.parquet"
    frame.to_parquet(source)
    _, (path,) = write(source, kept)
    for metadata in pq.read_metadata(path).metadata, pq.read_schema(path).metadata:
        column = json.loads(metadata[b"geo"])["columns"]["geometry"]
        assert "bbox" not in column and column["geometry_types"] == types
    copy = geopandas.read_parquet(path)
    assert copy.crs == frame.crs and copy.equals(frame.iloc[kept])
    _, (path,) = write(source, [0, 1])
    assert pq.read_metadata(path).metadata == pq.read_metadata(source).metadata


def test_a_fingerprint_is_dropped_and_unknown_metadata_is_kept(tmp_path):
    metadata = {b"huggingface": b'{"info": {}, "fingerprint": "ab"}', b"geo": b"\xff", b"a": b"1"}
    pq.write_table(pa.table({"v": [0, 1]}, metadata=metadata), tmp_path / "a.parquet")
    _, (path,) = write(tmp_path / "a.parquet", [0])
    assert pq.read_schema(path).metadata == metadata | {b"huggingface": b'{"info": {}}'}


class PlainKeys(encryption.KmsClient):
    def wrap_key(self, key, name):
        return base64.b64encode(key)

    def unwrap_key(self, wrapped, name):
        return base64.b64decode(wrapped)


@pytest.mark.parametrize("plaintext_footer", [True, False])
def test_encrypted_files_are_refused_before_anything_is_written(plaintext_footer, tmp_path):
    options = encryption.EncryptionConfiguration(
        "footer", column_keys={"key": ["secret"]}, plaintext_footer=plaintext_footer
    )
    factory = encryption.CryptoFactory(lambda _: PlainKeys())
    properties = factory.file_encryption_properties(encryption.KmsConnectionConfig(), options)
    table = pa.table({"v": [0, 1], "secret": [2, 3]})
    pq.write_table(table, tmp_path / "0")
    pq.write_table(table, tmp_path / "1", encryption_properties=properties)
    with pytest.raises(ValueError, match="1 is encrypted; read it with pyarrow"):
        sl.open_rows(tmp_path, column="v").write([0, 2], tmp_path / "new/out")
    with pytest.raises(ValueError, match="1 is encrypted"):
        sl.open_rows(tmp_path, column="secret")[:]
    assert sorted(os.listdir(tmp_path)) == ["0", "1"]


def test_an_old_pyarrow_is_refused(tmp_path, monkeypatch):
    pq.write_table(pa.table({"v": [0, 1]}), tmp_path / "a.parquet")
    monkeypatch.setattr(pa, "__version__", "19.0.1")
    with pytest.raises(ImportError, match=r"pyarrow 20 or later, not 19\.0\.1: pip install"):
        write(tmp_path / "a.parquet", [0])
    assert os.listdir(tmp_path) == ["a.parquet"]
