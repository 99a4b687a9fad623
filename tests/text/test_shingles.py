"""`shingles` for every container, length and mistake."""

import tracemalloc
from functools import partial

import naive_text
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from naive_text import rows_of
from scipy import sparse

import sublinear as sl
from sublinear._data.items.metrics import ShingleOptions
from sublinear._input import texts as reading
from sublinear._support.run import Run
from sublinear._text.shingles import _EncodedBatch

TEXTS = [f"Text number {k} has wörds, and {'more ' * (k % 7)}of them" for k in range(50)]


@pytest.mark.parametrize("unit", ["word", "char"])
def test_long_texts_with_repeats(unit):
    rng = np.random.default_rng(0)
    words = np.array(["a", "bb", "Straße", "x" * 8, "y" * 17, "0"])
    lengths = [1, 500, 2049, 2050, 2051, 3, 9000, 2]
    texts = [" ".join(rng.choice(words, length)) for length in lengths] + [
        "ab" * 1000,
        "+" * 3000,
        ".?" * 40_000,
    ]
    expected = [naive_text.shingles(text, unit=unit) for text in texts]
    assert rows_of(sl.shingles(texts, unit=unit)) == expected


def test_the_result_is_a_canonical_sparse_array():
    sets = sl.shingles(TEXTS)
    assert isinstance(sets, sparse.csr_array)
    assert (sets.shape[0], sets.dtype) == (50, bool)
    assert sparse.csr_array((sets.data, sets.indices, sets.indptr), sets.shape).has_canonical_format
    assert rows_of(sparse.vstack([sets[[3, 1]], sets[:1]])) == rows_of(sets[[3, 1, 0]])
    assert sl.shingles([]).shape == (0, sets.shape[1])


def test_similar_shingles_do_not_collide():
    identifiers = [f"user_{k:07}_{k % 7}" for k in range(300_000)]
    for options in {"size": 1}, {"size": 14, "unit": "char"}:
        columns = sl.shingles(identifiers, **options).indices
        assert len(np.unique(columns)) == len(identifiers)
        assert np.abs((columns[:, None] >> np.arange(63) & 1).mean(axis=0) - 0.5).max() < 0.005
    assert len(set(sl.shingles(["ab c", "a bc", "c ab"]).indices)) == 3


def in_files(values, folder):
    types = (pa.string(), pa.large_string()) if isinstance(values[1], str) else [pa.binary()] * 2
    for k, part in enumerate([values[:20], [], values[20:]]):
        column = pa.array(part, types[k > 0])
        table = pa.table({"id": range(len(part)), "text": column})
        pq.write_table(table, folder / f"part-{k}.parquet", row_group_size=9)
    return sl.open_rows(folder, column="text")


def shuffled_dataset(values):
    from datasets import Dataset

    return Dataset.from_dict({"text": values[::-1]}).select(range(len(values))[::-1])


CONTAINERS = {
    "tuple": tuple,
    "generator": lambda values: (value for value in values),
    "objects": lambda values: np.array(values, object),
    "column vector": lambda values: np.array(values, object)[:, None],
    "NumPy strings": lambda values: np.array(values, np.dtypes.StringDType(na_object=None)),
    "pandas": lambda values: pd.Series(values, index=np.arange(len(values))[::-1]),
    "pandas with NA": lambda values: pd.Series(values, dtype="string"),
    "pandas categories": lambda values: pd.Series(values, dtype="category"),
    "pandas index": pd.Index,
    "pandas frame": lambda values: pd.DataFrame({"text": values}),
    "polars": pl.Series,
    "polars frame": lambda values: pl.DataFrame({"text": values}),
    "Arrow slice": lambda values: pa.array(["first", *values])[1:],
    "Arrow chunks": lambda values: pa.chunked_array([values[:9], [], values[9:]], pa.string()),
    "Arrow views": lambda values: pa.array(values, pa.string_view()),
    "Arrow dictionary": lambda values: pa.array(values).dictionary_encode(),
    "Arrow table": lambda values: pa.table({"text": values}),
    "Hugging Face column": lambda values: shuffled_dataset(values)["text"],
    "Hugging Face dataset": shuffled_dataset,
}


@pytest.mark.parametrize("name", [*CONTAINERS, "files"])
def test_each_container_is_read_in_batches(name, monkeypatch, tmp_path):
    contain = CONTAINERS.get(name, lambda values: in_files(values, tmp_path))
    expected = rows_of(sl.shingles(TEXTS, workers=1))
    monkeypatch.setattr(reading, "_READ_ROWS", 8)
    monkeypatch.setattr(reading, "_BATCH_CHARACTERS", 100)
    assert rows_of(sl.shingles(contain(TEXTS), workers=3)) == expected
    missing = 0, 32, 33, 49
    values = [None if k in missing else text for k, text in enumerate(TEXTS)]
    assert rows_of(sl.shingles(contain(values))) == [
        [] if k in missing else row for k, row in enumerate(expected)
    ]


def test_missing_texts_duplicate_nothing():
    sets = sl.shingles([None, np.nan, pd.NA, np.ma.masked, "", None, ""])
    assert sl.deduplicate(sets, 0.5).removed.tolist() == [6]
    assert sl.shingles([None] * 3).shape[0] == 3


@pytest.mark.parametrize("contain", [list, np.array, pd.Series, pl.Series, pa.array, "files"])
def test_bytes_are_utf8(contain, tmp_path):
    where = r"row 33 \(row 13 of .*part-2.parquet\)" if contain == "files" else "row 33"
    contain = partial(in_files, folder=tmp_path) if contain == "files" else contain
    values = [text.encode("utf-8-sig" if k % 2 else "utf-8") for k, text in enumerate(TEXTS)]
    assert rows_of(sl.shingles(contain(values))) == rows_of(sl.shingles(TEXTS))
    values[33] = TEXTS[33].encode("latin-1")
    with pytest.raises(ValueError, match=f"{where} that are not UTF-8, at byte 20"):
        sl.shingles(contain(values))


def test_files_are_not_loaded_whole(tmp_path):
    texts = [f"{k} " + "word " * 100 for k in range(60_000)]
    pq.write_table(pa.table({"text": texts}), tmp_path / "texts.parquet")
    files = sl.open_rows(tmp_path)
    sl.shingles(texts[:1])  # compiles
    tracemalloc.start()
    sets = sl.shingles(files, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sets.nnz == 2 * len(texts)
    assert peak < 0.8 * sum(map(len, texts))


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        ("one text", r"give \[text\]"),
        ({"a", "b"}, "list or a column"),
        ({"text": ["a"]}, "list or a column"),
        (3, "list or a column"),
        (pl.LazyFrame({"text": ["a"]}), "collect"),
        (pd.DataFrame({"id": [1], "text": ["a"]}), "one column.*'id', 'text'"),
        (pl.DataFrame({"id": [1], "text": ["a"]}), "one column.*'id', 'text'"),
        ([["a", "b"]], "row 0.*join"),
        ([{"text": "a"}], "row 0.*field"),
        (pd.Series([1, 2]), "row 0, which is no string"),
    ],
)
def test_what_is_no_column_of_texts_is_refused(texts, words):
    with pytest.raises((TypeError, ValueError), match=words):
        sl.shingles(texts)


def test_files_without_one_text_column_are_refused(tmp_path):
    in_files(TEXTS, tmp_path)
    for column in "id", ["id", "text"]:
        with pytest.raises(TypeError, match="not one column of text"):
            sl.shingles(sl.open_rows(tmp_path, column=column))


@pytest.mark.parametrize(
    "options",
    [
        {"size": 0},
        {"size": 2.5},
        {"unit": "words"},
        {"lowercase": "no"},
        {"workers": 0},
        {"version": 3},
        {"version": "2"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        sl.shingles(TEXTS, **options)


def test_raw_text_under_jaccard_points_to_shingles():
    with pytest.raises(TypeError, match="shingles"):
        sl.deduplicate(TEXTS, 0.2, "jaccard")


def test_a_huge_size_needs_shorter_texts():
    assert sl.shingles(["ab" * 50_000], 10**30, unit="char").nnz == 1
    with pytest.raises(ValueError, match="size must be at most 65,536"):
        sl.shingles(["ab" * 50_000], 70_000, unit="char")


def test_the_kernel_stops_when_asked():
    run = Run()
    run.stop[0] = 1
    options = ShingleOptions(version=2, size=2, by_word=False, lowercase=False)
    counts, _ = _EncodedBatch(reading.TextBatch(["abc"]), options).shingle(run)
    assert counts.tolist() == [0]


def test_a_text_beyond_32_bit_offsets_is_refused(monkeypatch):
    monkeypatch.setattr("sublinear._text.shingles.kernels.MAX_BYTES", 100)
    with pytest.raises(ValueError, match="over 4 GiB"):
        sl.shingles(["a" * 100])
