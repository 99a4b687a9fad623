"""`by` and `against_by` take keys as people have them, and refuse what cannot be keys."""

from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from uuid import UUID

import dask.array as da
import datasets
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from scipy import sparse

import sublinear as sl
from sublinear._data.containers.keys import factorize

X = np.zeros((5, 2))  # all rows are duplicates, so each key keeps its first row
CODES = [0, 1, 0, 2, 1]
REPRESENTATIVES = [0, 1, 0, 3, 1]


def spread(*values):
    return [values[code] for code in CODES]


WORDS = spread("oak", "Oak", "")
DAYS = spread(date(2026, 1, 1), date(2026, 1, 2), date(1900, 1, 1))
FIRST = spread("a", "a", "b")
SECOND = spread(1, 2, 1)

FORMS = {
    "list": CODES,
    "tuple": tuple(WORDS),
    "negative": np.array(spread(-1, 255, 0), np.int16),
    "large integers": np.array(spread(2**63, 2**63 + 1, 0), np.uint64),
    "huge integers": spread(2**80, 2**80 + 1, 1.5),
    "big-endian": np.array(CODES, ">i4"),
    "strided": np.repeat(CODES, 2)[::2],
    "signed zeros": np.array([0.0, 1, -0.0, np.inf, 1]),
    "float16": np.array(CODES, np.float16),
    "long doubles": np.array(CODES, np.longdouble),
    "a number and its text": spread(1, "1", b"1"),
    "strings": np.array(WORDS),
    "bytes": np.array(WORDS, "S"),
    "variable strings": np.array(WORDS, np.dtypes.StringDType()),
    "decimals": spread(*map(Decimal, "123")),
    "UUIDs": spread(*(UUID(int=k) for k in range(3))),
    "frozen sets": spread(frozenset("ab"), frozenset("a"), frozenset()),
    "dates": DAYS,
    "datetime64": np.array(DAYS, "M8[D]"),
    "durations": np.array(CODES, "m8[s]"),
    "unmasked": np.ma.array(CODES),
    "pandas strings": pd.Series(WORDS),
    "pandas objects": pd.Series(WORDS, dtype=object),
    "pandas categories": pd.Series(pd.Categorical(WORDS, ["unused", *set(WORDS)])),
    "Categorical": pd.Categorical(WORDS),
    "nullable": pd.Series(CODES, dtype="Int64"),
    "extension array": pd.array(WORDS, "string"),
    "pandas on Arrow": pd.Series(DAYS, dtype="date32[pyarrow]"),
    "time zone": pd.Series(pd.to_datetime(DAYS)).dt.tz_localize("Asia/Tokyo"),
    "periods": pd.to_datetime(DAYS).to_period("D"),
    "intervals": pd.cut(CODES, 3),
    "Index": pd.Index(WORDS),
    "polars strings": pl.Series(WORDS),
    "polars categories": pl.Series(WORDS, dtype=pl.Categorical),
    "polars dates": pl.Series(DAYS),
    "Arrow": pa.chunked_array([WORDS[:2], WORDS[2:]]),
    "Arrow dictionary": pa.array(WORDS).dictionary_encode(),
    "Arrow categories": pa.chunked_array([pa.array(WORDS).dictionary_encode()]),
    "Arrow categories of numbers": pa.chunked_array([pa.array(CODES).dictionary_encode()]),
    "Arrow string views": pa.chunked_array([WORDS], pa.string_view()),
    "polars enum": pl.Series(WORDS, dtype=pl.Enum(["unused", *set(WORDS)])),
    "Hugging Face": datasets.Dataset.from_dict({"key": WORDS})["key"],
    "tensor": torch.tensor(CODES),
    "Dask": da.from_array(np.array(CODES), 2),
    "one column": np.array(CODES)[:, None],
    "matrix": np.column_stack([FIRST, SECOND]),
    "records": np.rec.fromarrays([FIRST, SECOND]),
    "tuples": list(zip(FIRST, SECOND, strict=True)),
    "lists": list(map(list, zip(FIRST, SECOND, strict=True))),
    "columns": [FIRST, SECOND],
    "columns of libraries": (pd.Series(FIRST), pl.Series(SECOND), np.zeros(5)),
    "as many columns as rows": [np.array(FIRST), np.array(SECOND), *np.zeros((3, 5))],
    "column of tuples": pd.Series(zip(FIRST, SECOND, strict=True)),
    "MultiIndex": pd.MultiIndex.from_arrays([FIRST, SECOND]),
    "pandas frame": pd.DataFrame({"a": pd.Categorical(FIRST), "b": SECOND}),
    "polars frame": pl.DataFrame({"a": FIRST, "b": SECOND}),
    "polars struct": pl.DataFrame({"a": FIRST, "b": SECOND}).to_struct(),
    "Arrow table": pa.table({"a": FIRST, "b": SECOND}),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_of_keys(name):
    keys = FORMS[name]
    assert sl.deduplicate(X, 1, by=keys).representative.tolist() == REPRESENTATIVES
    assert (
        sl.deduplicate(X, 1, by=keys, against=X, against_by=keys).match.tolist() == REPRESENTATIVES
    )


def test_strings_with_equal_hashes_stay_apart(monkeypatch):
    monkeypatch.setattr("sublinear._data.containers.keys.hash_rows", lambda *arguments: None)
    assert sl.deduplicate(X, 1, by=np.array(WORDS)).representative.tolist() == REPRESENTATIVES


def test_a_generator_and_columns_in_files(tmp_path):
    path = tmp_path / "keys.parquet"
    pq.write_table(
        pa.table({"word": WORDS, "code": CODES, "day": DAYS, "a": FIRST, "b": SECOND}), path
    )
    opened = [sl.open_rows(path, column=column) for column in ("word", "code", "day", ["a", "b"])]
    for keys in iter(WORDS), *opened:
        assert sl.cluster_duplicates(X, 1, by=keys).cluster.tolist() == REPRESENTATIVES


NOON = datetime(2026, 1, 2, 12, tzinfo=UTC)


@pytest.mark.parametrize(
    ("by", "against_by"),
    [
        ([5, 7], np.array([7.0, 9.0])),
        (np.array([2**53, 2**53 + 1]), np.array([2**53 + 1, 0], np.uint64)),
        (pd.Categorical(["a", "b"]), pd.Categorical(["b", "c"])),
        (np.array(["a", "b"]), pl.Series(["b", "longer"])),
        (DAYS[:2], pd.to_datetime(["2026-01-02", "2026-01-03"]).as_unit("ns")),
        (np.array(DAYS[:2], "M8[D]"), pl.Series([DAYS[1], DAYS[3]])),
        (
            [NOON - timedelta(1), NOON.astimezone(timezone(timedelta(hours=9)))],
            pd.Series([NOON, NOON + timedelta(1)]).dt.tz_convert("America/Lima"),
        ),
        ([timedelta(1), timedelta(2)], np.array([48, 1], "m8[h]")),
        (pd.DataFrame({"a": [1, 2], "b": [2, 1]}), pl.DataFrame({"b": [1, 3], "a": [2, 3]})),
        (pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}), [(2, "y"), (1, "y")]),
    ],
)
def test_keys_match_by_value_across_containers(by, against_by):
    result = sl.deduplicate(X[:2], 1, by=by, against=X[:2], against_by=against_by)
    assert result.match.tolist() == [-1, 0]


def test_pandas_keys_are_aligned_by_their_index():
    frame = pd.DataFrame(X, index=list("vwxyz"))
    keys = pd.Series(WORDS, index=frame.index)[::-1]
    for by in keys, keys.to_frame(), [keys, np.zeros(5)]:
        assert sl.deduplicate(frame, 1, by=by).representative.tolist() == REPRESENTATIVES
    result = sl.deduplicate(X, 1, by=WORDS, against=frame, against_by=keys)
    assert result.match.tolist() == REPRESENTATIVES
    graph = nx.path_graph(frame.index)
    assert (
        sl.cluster_duplicates(graph, 9, "shortest_path", by=keys).cluster.tolist()
        == REPRESENTATIVES
    )


@pytest.mark.parametrize(
    "keys",
    [
        ["a", "b", "a", None, None],
        [1.0, 2, 1, float("nan"), 1],
        ["a", "b", "a", pd.NA, "a"],
        [*DAYS[:3], pd.NaT, DAYS[0]],
        np.array([1, 2, 1, np.nan, 1]),
        np.array([1, 2, 1, "NaT", 1], "M8[D]"),
        np.ma.array(CODES, mask=[0, 0, 0, 1, 0]),
        pd.Series(["a", "b", "a", None, "a"]),
        pd.Series([1, 2, 1, None, 1], dtype="Int64"),
        pd.Categorical(["a", "b", "a", None, "a"]),
        pl.Series(["a", "b", "a", None, "a"]),
        pl.Series([1, 2, 1, np.nan, 1], dtype=float),
        pa.array([1, 2, 1, None, 1]),
        pd.DataFrame({"a": CODES, "b": [1, 2, 1, None, 1]}),
        pd.Series([(1, 1), (1, 1), (1, 1), (1, None), (1, 1)]),
        [(1, 1), (1, 1), (1, 1), (1, None), (1, 1)],
    ],
)
def test_a_missing_key_names_its_row(keys):
    with pytest.raises(ValueError, match=r"\bby has a missing value.* in row 3"):
        sl.deduplicate(X, 1, by=keys)
    with pytest.raises(ValueError, match=r"against_by has a missing value.* in row 3"):
        sl.estimate_duplicates(X, 1, by=CODES, against=X, against_by=keys)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"by": CODES[:4]}, ValueError, "each of the 5 rows of X, but its length is 4"),
        ({"by": []}, ValueError, "its length is 0"),
        ({"by": [np.zeros(5), np.zeros(6)]}, ValueError, "its length is 6"),
        ({"by": ["species", "year"]}, ValueError, "not their names"),
        ({"by": "species"}, TypeError, "pass the column 'species' itself"),
        ({"by": 3}, TypeError, "not int"),
        ({"by": np.int64(3)}, ValueError, "must have shape"),
        ({"by": set(range(5))}, TypeError, "not set"),
        ({"by": dict(enumerate(CODES))}, TypeError, "cannot be a mapping"),
        ({"by": sparse.csr_array(X)}, TypeError, "not csr_array"),
        ({"by": pl.LazyFrame({"a": CODES})}, TypeError, "not LazyFrame"),
        ({"by": np.zeros((5, 0))}, ValueError, "no columns"),
        ({"by": np.zeros((5, 1, 1))}, ValueError, "must have shape"),
        ({"by": [(1, 2)] * 4 + [(1,)]}, ValueError, "in row 4, but 2 keys in row 0"),
        ({"by": pd.Series([1, 2, [3], 4, 5])}, TypeError, "in row 2, which cannot be a key"),
        ({"by": CODES, "against": X}, ValueError, "as against_by"),
        ({"by": CODES, "against_by": CODES}, ValueError, "only with both"),
        ({"against": X, "against_by": CODES}, ValueError, "only with both"),
        ({"by": CODES, "against": X[:2], "against_by": CODES}, ValueError, "2 rows of against"),
        ({"by": CODES, "against": X, "against_by": X}, ValueError, "as many columns"),
        ({"by": CODES, "against": X, "against_by": WORDS}, TypeError, "numbers.*strings"),
        ({"by": DAYS, "against": X, "against_by": WORDS}, TypeError, "times.*strings"),
    ],
)
def test_bad_keys(options, error, message):
    with pytest.raises(error, match=message):
        sl.deduplicate(X, 1, **options)


def test_empty_inputs():
    assert sl.deduplicate(X[:0], 1, by=[], against=X, against_by=CODES).kept.tolist() == []
    assert sl.deduplicate(X, 1, by=CODES, against=X[:0], against_by=[]).kept.tolist() == [0, 1, 3]
    pairs = FORMS["tuples"]
    assert sl.deduplicate(X, 1, by=pairs, against=X[:0], against_by=[]).kept.tolist() == [0, 1, 3]


@pytest.mark.parametrize(("n", "n_values"), [(0, 1), (1, 1), (500, 7), (60_000, 10**5)])
def test_factorize_numbers_values_in_order_of_appearance(n, n_values):
    values = np.random.default_rng(n).integers(n_values, size=n) << 40
    codes, firsts = factorize(values)
    assert np.array_equal(codes, pd.factorize(values)[0])
    assert np.array_equal(firsts, np.sort(np.unique(values, return_index=True)[1]))


def test_an_error_in_comparing_keys_comes_through():
    class Incomparable:
        def __hash__(self):
            return 0

        def __eq__(self, other):
            raise TypeError("cannot compare")

    with pytest.raises(TypeError, match="cannot compare"):
        sl.deduplicate([0, 1], 0.5, by=[Incomparable(), Incomparable()])
